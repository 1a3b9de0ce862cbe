"""Recognising the artifacts of a measurement that distort a line or fringes: gaps, clipping and glitches.

A *gap* is a run of points that were undefined or saturated, and so were left out. A *glitch* is a run of up
to three bad readings. `x` is the ascending wavelength in nm, and lines are peaks of `y`.
"""

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.spectra.noise import noise_std, running_median
from fabkit.spectra.peaks import SpectralPeak

_GAP_RATIO = 1.7
"""A step this many times the usual one has lost a point. A smaller ratio would admit a rounded axis."""
_MAX_GLITCH_POINTS = 3
"""The most consecutive readings that count as a glitch. A longer run cannot be told from a narrow line."""


def step_at(x: Floats, line: SpectralPeak) -> float:
    """Return the spacing of the points at a line in nm, whether or not it has a gap."""
    center = int(np.searchsorted(x, line.wavelength_nm))
    return float(np.median(np.diff(x[max(center - 5, 0) : center + 5])))


def find_gaps(x: Floats) -> Floats:
    """Return the first and the last wavelength that each gap lacks, in nm, with shape (gaps, 2)."""
    steps = np.diff(x)
    if np.all(np.abs(np.diff(np.log(steps))) < np.log(_GAP_RATIO)):  # This saves time for most spectra.
        return np.empty((0, 2))
    usual = running_median(steps, 9)
    rows = np.flatnonzero(steps > _GAP_RATIO * usual)
    return np.column_stack([x[rows] + usual[rows] / 2, x[rows + 1] - usual[rows] / 2])


def missing_nm(x: Floats, low_nm: float, high_nm: float) -> float:
    """Return how much of a range of wavelengths lies in gaps, in nm."""
    return float(np.diff(find_gaps(x).clip(low_nm, high_nm)).sum())


def has_flat_top(x: Floats, y: Floats, line: SpectralPeak) -> bool:
    """Return whether a line ends in a plateau of equal values, as at the limit of a detector's range.

    The plateau must have three points in a row, and end in a drop of over four rounding steps, since rounding
    also flattens a smooth line.
    """
    start, stop = np.searchsorted(x, line.wavelength_nm + line.width_nm * np.array([-1, 1]))
    at_top = y[start:stop] == y[start:stop].max(initial=-np.inf)
    if at_top.all() or not np.any(at_top[:-2] & at_top[1:-1] & at_top[2:]):
        return False
    drop = np.abs(np.diff(y[start:stop])[np.diff(at_top)]).mean()
    return bool(drop > max(4 * np.diff(np.unique(y)).min(), 1e-4 * np.ptp(y)))


def may_be_glitch(x: Floats, y: Floats, line: SpectralPeak) -> bool:
    """Return whether a line lacks wings, so that at most `_MAX_GLITCH_POINTS` stand above its surroundings.

    A point does so if it exceeds a straight baseline by both 3% of the line's height and three standard
    deviations of the local noise. A true line that is narrow and weak may also lack visible wings.
    """
    center = int(np.searchsorted(x, line.wavelength_nm))
    indices = np.arange(max(center - 16, 0), min(center + 16, len(x)))
    is_far = np.abs(indices + 0.5 - center) > 4
    if line.width_nm > (_MAX_GLITCH_POINTS + 1) * step_at(x, line) or is_far.sum() < 6:
        return False
    height = y[indices] - np.polyval(np.polyfit(indices[is_far], y[indices[is_far]], 1), indices)
    threshold = max(0.03 * height[~is_far].max(), 3 * noise_std(height[is_far]))
    return bool(np.count_nonzero(height[~is_far] > threshold) <= _MAX_GLITCH_POINTS)


def without_glitches(x: Floats, y: Floats, line: SpectralPeak, width_points: float) -> Floats:
    """Return a spectrum interpolated across spikes of one or two points that are too sharp for this line.

    A five-point median lowers a Lorentzian of w points by at most about 8/w² of its height. The threshold is
    2.5 times that, to allow for the line's narrowing, but at least a tenth of the height.
    """
    median = running_median(y, 5)
    threshold = max(line.prominence * max(20 / width_points**2, 0.1), 8 * noise_std(y))
    is_good = np.abs(y - median) <= threshold
    return y if is_good.all() else np.interp(x, x[is_good], y[is_good])
