"""Reducing plots that have more points than a screen can show. The CSV tables keep all the points."""

from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.report.blocks import Chart, Series

MAX_CHART_POINTS = 200_000
"""The most points in a chart's curves together. More allow deeper zooming, but each adds about 21 bytes to
the page, so this limit holds a chart to about 4 MB.
"""
MAX_MAP_SIDE = 1000
"""The most cells along one side of a colour map, which is about the width of its image in pixels."""


def decimate_chart(chart: Chart) -> Chart:
    """Return the chart with about `MAX_CHART_POINTS` points at most.

    Each curve keeps its minimum and maximum in every bin, so no narrow resonance is lost.
    """
    curves = [series for series in chart.series if _is_curve(series)]
    if sum(len(series.x) for series in curves) <= MAX_CHART_POINTS:
        return chart
    bin_count = max(MAX_CHART_POINTS // (2 * len(curves)), 1)
    return replace(
        chart,
        caption=f"{chart.caption} Only the highest and lowest of neighbouring points are drawn.",
        series=[_bin_extremes(series, bin_count) if _is_curve(series) else series for series in chart.series],
    )


def _is_curve(series: Series) -> bool:
    """Return whether a series may be decimated, which steps and filled bands may not."""
    return series.style != "steps" and series.upper is None


def _bin_extremes(series: Series, bin_count: int) -> Series:
    """Return a series reduced to its ends and the extremes in about `bin_count` bins, ignoring NaN."""
    count = len(series.y)
    if count <= 2 * bin_count:
        return series
    bin_size = -(-count // bin_count)  # division, rounded up
    bins = np.pad(series.y, (0, -count % bin_size), mode="edge").reshape(-1, bin_size)
    bin_starts = np.arange(0, count, bin_size)
    # `fmax` turns NaN into −∞, so it is chosen only in a bin without any number.
    extremes = [bin_starts + np.fmax(sign * bins, -np.inf).argmax(axis=1) for sign in (1, -1)]
    kept = np.unique(np.concatenate([[0, count - 1], *extremes]))
    return replace(series, x=series.x[kept], y=series.y[kept])


def downsample_map(values: Floats) -> Floats:
    """Return a map, or one of its axes, averaged over bins so that no side exceeds `MAX_MAP_SIDE`."""
    for axis, count in enumerate(values.shape):
        if count > MAX_MAP_SIDE:
            edges = np.linspace(0, count, MAX_MAP_SIDE + 1).astype(int)
            sums = np.add.reduceat(values, edges[:-1], axis)
            values = np.moveaxis(np.moveaxis(sums, axis, -1) / np.diff(edges), -1, axis)
    return values
