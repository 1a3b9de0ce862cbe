"""The peaks and valleys of a chip's transmission sweep that stand out from its noise and its fringes.

Candidates are found at every scale, by repeatedly averaging the points in pairs. Each is then measured and
compared with its surroundings. A "sweep" is the transmitted power at ascending wavelengths, and "ripple" is
any irregular oscillation of its background. Throughout, `sign` is 1 for peaks and −1 for valleys, `power` is
linear, a "level" is a power in dB, and a width in `points` counts samples of the original sweep.

The thresholds are heuristics. They are tested on measured sweeps and on simulated ones with known features.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import signal

from fabkit.core.arrays import Floats
from fabkit.spectra.noise import bin_average, local_noise_std, noise_std, robust_std, running_median
from fabkit.spectra.peaks import center_and_width, half_height_crossings

STOP_BAND_SQUARENESS = 0.45
"""A valley of greater `squareness` is a stop band. It leaves room for noise above a Lorentzian's 1/3."""
_MIN_PROMINENCE_DB = 1.5
"""The smallest prominence that counts. A lower value admits ripple, and a higher one misses shallow dips."""
_MIN_SNR = 5.0
"""The least height of a candidate, in standard deviations of the noise. Gaussian noise exceeds it at 3 points
in 10 million.
"""
_MIN_HEIGHT_OVER_RIPPLE = 4.0
"""The least ratio of an extremum's height to the amplitude of the ripple beside it. A lower ratio lets ripple
pass for a resonance, and a higher one hides resonances in ripple.
"""
_MAX_WIDTH_POINTS = 12
"""A wider extremum is left to the next coarser scale, where averaging has reduced the noise."""
_FRINGE_SPACING_WIDTHS = 8
"""Similar lines within this many widths of each other are taken for Fabry–Pérot fringes of low finesse. A
larger value would also reject the closely spaced modes of a cavity."""


@dataclass(frozen=True)
class PeakOrValley:
    """An extremum of a sweep, before any line shape is fitted to it."""

    is_peak: bool
    wavelength_nm: float
    width_nm: float
    """The full width at half the prominence in linear power."""
    points: float
    """The same width, in samples."""
    level_db: float
    """The level at the tip."""
    prominence_db: float
    squareness: float
    """The width at 25% of the way from the tip to the base, divided by the width at 75%. It is at most 1/3
    for a Lorentzian, and 1 for a rectangle.
    """
    has_competing_peak: bool
    """Whether one extremum of similar height and width lies within about `_FRINGE_SPACING_WIDTHS` widths."""


def find_extrema(wavelength_nm: Floats, level_db: Floats, sign: int) -> list[PeakOrValley]:
    """Return the peaks or valleys that are not noise, single bad readings or fringes."""
    power = 10 ** (level_db / 10)
    extrema = []
    examined_width = np.zeros(power.size)
    with warnings.catch_warnings():
        # SciPy warns of zero widths for flat tops, and for peaks at the level of rounding.
        warnings.filterwarnings("ignore", "some peaks have")
        candidates = list(_candidates(power, sign))
    for index, points in candidates:
        # One extremum appears at several scales, so a candidate at the same place is new only if it is 2.5
        # times as wide.
        if points < 2.5 * examined_width[index] or (points < 2 and _is_glitch(level_db, index, sign)):
            continue
        examined_width[max(0, index - int(points / 2)) : index + int(points / 2) + 1] = points
        if extremum := _measure_candidate(wavelength_nm, power, index, points, sign):
            extrema.append(extremum)
    return extrema


def _candidates(power: Floats, sign: int) -> Iterator[tuple[int, float]]:
    """Yield the index and the width in points of each extremum above the noise, finest scale first.

    Prominences are measured within a window of eight times `_MAX_WIDTH_POINTS`, and the background is a
    running median over six times that width, so that the extremum itself hardly affects either.
    """
    bin_size, window = 1, 8 * _MAX_WIDTH_POINTS + 1
    while power.size >= _MAX_WIDTH_POINTS:
        level = 10 * np.log10(power)
        indices, properties = signal.find_peaks(
            sign * level, plateau_size=(1, _MAX_WIDTH_POINTS), prominence=_MIN_PROMINENCE_DB, wlen=window
        )
        background = running_median(power, 6 * _MAX_WIDTH_POINTS)[indices]
        noise_db = local_noise_std(level)[indices]
        is_high = sign * (level[indices] - 10 * np.log10(background)) > _MIN_SNR * noise_db
        # Noise in dB has a long tail downward, and noise in power may have one upward, so both are tested. In
        # power, a peak needs five standard deviations and a valley three.
        is_high &= sign * (power[indices] - background) > (4 + sign) * local_noise_std(power)[indices]
        # A peak in a narrow stop band is no higher than the pass bands around it, but it is prominent.
        is_high |= properties["prominences"] > 3 * _MIN_SNR * noise_db
        indices = indices[is_high]
        left, right = half_height_crossings(sign * power, indices, are_dips=sign < 0, wlen=window)
        for index, width, center in zip(indices, right - left, (left + right) / 2, strict=True):
            # An extremum under three bins wide has been seen at a finer scale, if there is one.
            if 0 < width <= _MAX_WIDTH_POINTS and (bin_size == 1 or width >= 3):
                yield (int(index) if width < 3 else int((center + 0.5) * bin_size)), float(width * bin_size)
        power, bin_size = bin_average(power, 2), 2 * bin_size


def _is_glitch(level_db: Floats, index: int, sign: int) -> bool:
    """Return whether a point is a single bad reading, which unlike even a very narrow line has no wings.

    There are wings if the curve approaches the extremum in three steps on each side that all exceed three
    standard deviations of the noise. There are also wings if a neighbouring point departs by four standard
    deviations, and at least 0.2 dB, from a parabola through the surrounding 25 points.
    """
    around = level_db[max(0, index - 12) : index + 13]
    offsets = np.arange(around.size) - min(index, 12)
    is_far = np.abs(offsets) > 1
    residuals = sign * (around - np.polyval(np.polyfit(offsets[is_far], around[is_far], 2), offsets))
    steps = np.diff(sign * level_db[max(0, index - 3) : index + 4])
    if steps.size == 6 and min(steps[:3].min(), -steps[3:].max()) > 3 * noise_std(around):
        return False
    return bool(residuals[np.abs(offsets) == 1].max() < max(4 * float(robust_std(residuals[is_far])), 0.2))


def _measure_candidate(
    wavelength_nm: Floats, power: Floats, index: int, points: float, sign: int
) -> PeakOrValley | None:
    """Return the shape of a candidate, or None if it is too weak or is one of a train of similar extrema.

    The candidate lies at `index` and is `points` wide. The sweep around it is binned to about eight points
    across that width, and every extremum of at least 0.2 dB in it is compared with the candidate. The result
    is also None if binning leaves no extremum there, or one more than 2.5 times as wide.
    """
    bin_size, extent = max(1, int(points / 8)), int((_FRINGE_SPACING_WIDTHS + 1) * max(points, 1.5))
    window = slice(max(0, index - extent), index + extent + 1)
    y = bin_average(power[window], bin_size)
    level = 10 * np.log10(y)
    tips, properties = signal.find_peaks(sign * level, prominence=0.2)
    heights_db = properties["prominences"]
    is_near = np.abs((tips + 0.5) * bin_size - 0.5 + window.start - index) <= max(points / 2, 1)
    if not is_near.any():
        return None
    best = int(np.argmax(heights_db * is_near))
    tip_db, height_db = float(level[tips[best]]), float(heights_db[best])
    bases = properties["left_bases"], properties["right_bases"]
    heights = sign * y[tips] - np.maximum(sign * y[bases[0]], sign * y[bases[1]])
    left, right = half_height_crossings(sign * y, tips, are_dips=sign < 0, prominence_data=(heights, *bases))
    widths = right - left
    fwhm_points = float(widths[best] * bin_size)
    # A much wider extremum is measured from its own candidate, at a coarser scale.
    if height_db < _MIN_PROMINENCE_DB or fwhm_points > 2.5 * points:
        return None

    # A dip is a Lorentzian in power, but it differs most from a stop band in dB.
    shape, prominences = (y, heights) if sign > 0 else (-level, heights_db)
    tip_width = signal.peak_widths(shape, tips, 0.25, (prominences, *bases))[0][best]
    base_width = signal.peak_widths(shape, tips, 0.75, (prominences, *bases))[0][best]
    squareness = float(tip_width / base_width)
    # The five-point median that smooths the bottom of a valley needs a valley wider than itself.
    if sign < 0 and widths[best] >= 6:
        bottom_db = running_median(level, 5)[max(0, int(left[best]) - 1) : int(right[best]) + 3]
        squareness = max(squareness, _deep_valley_squareness(bottom_db, tip_db + height_db))
    is_stop_band = sign < 0 and squareness > STOP_BAND_SQUARENESS

    # Another extremum competes if its prominence exceeds, by three standard deviations of the noise, half
    # that of a peak, 40% that of a stop band, or a third that of a dip (at most 4 dB). It must be more than a
    # quarter as wide and, for valleys, less than four times as wide.
    min_valley_db = height_db / 2.5 if is_stop_band else min(height_db / 3, 4.0)
    competes = heights_db > (height_db / 2 if sign > 0 else min_valley_db) + 3 * noise_std(level)
    competes &= (widths > widths[best] / 4) & ((widths < 4 * widths[best]) | (sign > 0))
    competes[best] = False
    if competes.sum() > 1 or not _exceeds_ripple(power, index, max(points, fwhm_points), sign, is_stop_band):
        return None
    x = bin_average(wavelength_nm[window], bin_size)
    center_nm, width_nm = center_and_width(x, np.array([left[best], right[best]]))
    return PeakOrValley(
        sign > 0, center_nm, width_nm, fwhm_points, tip_db, height_db, squareness, bool(competes.any())
    )


def _deep_valley_squareness(level_db: Floats, base_db: float) -> float:
    """Return a valley's squareness from the count of points below each level, or 0 if it is under 20 dB deep.

    Counting points ignores the spikes of noise at the bottom of a stop band, which would pass for a tip.
    """
    depth_db = base_db - level_db.min()
    near_tip, near_base = (np.sum(level_db < base_db - fraction * depth_db) for fraction in (0.75, 0.25))
    return float(near_tip / max(near_base, 1)) if depth_db > 20 else 0.0


def _exceeds_ripple(power: Floats, index: int, points: float, sign: int, is_stop_band: bool) -> bool:
    """Return whether an extremum stands well above the noise and the irregular ripple of its own width.

    The sweep is binned to about three points across the extremum. The ripple is the 90th percentile of the
    flanks' deviation from their running median, and the height is measured from the higher flank's base.

    The flanks start two widths from the centre, or 0.8 widths for a flat-bottomed stop band, and the result
    is False if either is missing. The height must exceed `_MIN_HEIGHT_OVER_RIPPLE` times the ripple, in dB
    for a peak or a stop band and in linear power for a dip. A dip also passes if the ripple is under 1.5 dB
    and the dip is eight times as deep.
    """
    bin_size = max(1, int(points / 3))
    width, extent = max(points / bin_size, 1.5), max(int(2 * _FRINGE_SPACING_WIDTHS * points), 40)
    start = max(0, index - extent)
    level = 10 * np.log10(bin_average(power[start : index + extent + 1], bin_size))
    # The distance from the extremum, in units of its width.
    offset = (np.arange(level.size) + 0.5 - (index + 0.5 - start) / bin_size) / width
    is_flank = np.abs(offset) > (0.8 if is_stop_band else 2)
    trend, bases = level.copy(), []
    for side in (is_flank & (offset < 0), is_flank & (offset > 0)):
        if not side.any():
            return False
        trend[side] = running_median(level[side], (6 if sign > 0 or is_stop_band else 4.5) * width)
        near = side & (np.abs(offset) < (2 if is_stop_band else _FRINGE_SPACING_WIDTHS))
        bases.append(np.min(sign * running_median(level[near], 2 * width), initial=np.inf))
    height_db = float(np.max(sign * level[np.abs(offset) <= 0.7]) - max(bases))
    ripple_db = float(np.quantile(np.abs(level - trend)[is_flank], 0.9))
    if height_db < _MIN_PROMINENCE_DB:
        return False
    if sign > 0 or is_stop_band:
        return height_db > _MIN_HEIGHT_OVER_RIPPLE * ripple_db
    # Where two waves cancel, ripple has nulls of any depth in dB, so a dip is judged in power (23% per dB).
    is_deep = 1 - 10 ** (-height_db / 10) > _MIN_HEIGHT_OVER_RIPPLE * 0.23 * ripple_db
    return is_deep or (ripple_db < 1.5 and height_db > 8 * ripple_db)
