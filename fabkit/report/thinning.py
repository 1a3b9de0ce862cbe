"""Fewer points for plots of more than a screen can show. The tables keep them all."""

from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.report.blocks import Chart, Series

MAX_CHART_POINTS = 200_000
MAX_MAP_SIDE = 1000


def thinned(chart: Chart) -> Chart:
    """The chart within `MAX_CHART_POINTS`. Each curve keeps its extremes, so no narrow line is lost."""
    curves = [series for series in chart.series if _is_curve(series)]
    if sum(len(series.x) for series in curves) <= MAX_CHART_POINTS:
        return chart
    stretches = max(MAX_CHART_POINTS // (2 * len(curves)), 1)
    return replace(
        chart,
        caption=f"{chart.caption} Only the highest and lowest of neighbouring points are drawn.",
        series=[_extremes(series, stretches) if _is_curve(series) else series for series in chart.series],
    )


def _is_curve(series: Series) -> bool:
    return series.style != "steps" and series.upper is None


def _extremes(series: Series, stretches: int) -> Series:
    """The ends, and the lowest and the highest point in each of about that many stretches."""
    count = len(series.y)
    if count <= 2 * stretches:
        return series
    length = -(-count // stretches)
    rows = np.pad(series.y, (0, -count % length), mode="edge").reshape(-1, length)
    peaks = [np.fmax(sign * rows, -np.inf).argmax(axis=1) + np.arange(0, count, length) for sign in (1, -1)]
    kept = np.unique(np.concatenate([[0, count - 1], *peaks]))
    return replace(series, x=series.x[kept], y=series.y[kept])


def averaged(values: Floats) -> Floats:
    """Means over neighbours, along each axis of a map or its scale that is longer than `MAX_MAP_SIDE`."""
    for axis, count in enumerate(values.shape):
        if count > MAX_MAP_SIDE:
            edges = np.linspace(0, count, MAX_MAP_SIDE + 1).astype(int)
            sums = np.add.reduceat(values, edges[:-1], axis)
            values = np.moveaxis(np.moveaxis(sums, axis, -1) / np.diff(edges), -1, axis)
    return values
