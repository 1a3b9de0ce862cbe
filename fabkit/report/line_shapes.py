"""Plotting resonances: the extra wavelengths that resolve their line shapes, and the decibel scale."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from fabkit.core.arrays import Floats
from fabkit.report.blocks import Chart

_RESOLVED_STEPS = 20
"""With this many samples across its full width, a line is drawn within 0.25% of its height as it is."""
_PHASE_STEPS = 128
"""The number of added points over which the phase of a resonance turns by π.

A Lorentzian or Fano line is a sinusoid in twice that phase, so evenly spaced phases miss its maximum and its
minimum by at most sin²(π / 2N) = 1.5e-4 of its height, wherever they lie.
"""
_DETUNINGS = np.concatenate([np.tan(np.pi * np.arange(58) / _PHASE_STEPS), 7 * 1.15 ** np.arange(140)])
"""The offsets of the added points from the centre, in half widths.

From 7 half widths on, each is 15% beyond the last, which is finer than equal steps of phase. They reach the
ends of any spectrum for a Q of up to 10⁹.
"""
FLOOR_DB = -100.0
"""The lowest level on a decibel chart, which keeps a power of exactly zero on the axis."""


def resonance_points(wavelength_nm: Floats, centres_nm: ArrayLike, widths_nm: ArrayLike) -> Floats:
    """Return the wavelengths to add to a plot of `wavelength_nm`, so that each resonance has its true height.

    `widths_nm` are full widths at half maximum. A resonance that the samples resolve gets no points. Any
    other gets its centre, and points that spread out on both sides until they are as far apart as the
    samples. The result is sorted, lies within the range of the samples and repeats none of them, so a plot's
    whole axis is `np.union1d(wavelength_nm, result)`. The samples may be uneven, and in any order.
    """
    grid = np.unique(wavelength_nm)
    if len(grid) < 2:
        return np.empty(0)

    def step_at(position_nm: Floats) -> Floats:
        return np.diff(grid)[np.searchsorted(grid[1:-1], position_nm)]

    detunings = np.concatenate([-_DETUNINGS[:0:-1], _DETUNINGS])
    added = [np.empty(0)]
    for centre, width in zip(np.ravel(centres_nm), np.ravel(widths_nm), strict=True):
        if _RESOLVED_STEPS * step_at(centre + width * np.array([-0.5, 0, 0.5])).max() > width:
            points = centre + width / 2 * detunings
            is_inside = (grid[0] < points) & (points < grid[-1])
            added.append(points[is_inside & (np.gradient(points) < step_at(points))])
    return np.setdiff1d(np.concatenate(added), grid)


def decibels(power: Floats) -> Floats:
    """Return 10 log₁₀ of a fraction of the incident power, but no less than `FLOOR_DB`."""
    return 10 * np.log10(np.maximum(power, 10 ** (FLOOR_DB / 10)))


def decibel_chart(chart: Chart) -> Chart:
    """Return a chart of power fractions on a decibel scale, named `<name>_db`."""
    series = [
        replace(curve, y=decibels(curve.y), upper=None if curve.upper is None else decibels(curve.upper))
        for curve in chart.series
    ]
    caption = f"{chart.caption.removesuffix('.')}, in dB."
    return Chart(f"{chart.name}_db", caption, chart.x_label, f"{chart.y_label} (dB)", series)
