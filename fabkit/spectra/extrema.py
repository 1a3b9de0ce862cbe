"""Peaks and valleys of any width that stand out from the noise, and from the fringes around them."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from fabkit.core.arrays import Floats, Ints
from fabkit.spectra.noise import binned, local_noise_std, noise_std, running_median

LEAST_DB = 1.5
BOX = 0.45
"""A valley of greater squareness is a stop band."""
_DEVIATIONS = 5.0
_RIPPLES = 4.0
_WIDEST = 12
"""A wider extremum is looked at with the points averaged in pairs once more."""
_FRINGE_REACH = 8
"""Lines that follow each other within this many widths are fringes: their finesse is lower."""


@dataclass(frozen=True)
class PeakOrValley:
    is_peak: bool
    wavelength_nm: float
    width_nm: float
    """At half its height in linear power."""
    points: float
    """That width, in points."""
    level_db: float
    height_db: float
    """Its prominence: from the tip to the nearer of its two bases."""
    squareness: float
    """Its width near the tip over that near the base: up to 1/3 for a Lorentzian, and 1 for a box."""
    has_rival: bool
    """Whether one like it lies within the reach of fringes."""


def find_extrema(wavelength_nm: Floats, level_db: Floats, sign: int) -> list[PeakOrValley]:
    """The peaks (`sign` 1) or valleys (−1) that are no noise, no lone bad point and no fringe."""
    power = 10 ** (level_db / 10)
    found: list[PeakOrValley] = []
    seen = np.zeros(power.size)
    with warnings.catch_warnings():
        # Of a flat top, and of peaks within rounding, SciPy warns that they have no width.
        warnings.filterwarnings("ignore", "some peaks have")
        candidates = list(_candidates(power, sign))
    for place, points in candidates:
        if points < 2.5 * seen[place] or (points < 2 and _is_glitch(level_db, place, sign)):
            continue
        seen[max(0, place - int(points / 2)) : place + int(points / 2) + 1] = points
        one = _examine(wavelength_nm, power, place, points, sign)
        if one is not None:
            found.append(one)
    return found


def _candidates(power: Floats, sign: int) -> Iterator[tuple[int, float]]:
    """The place and width, in points, of what stands out of the noise at each scale, from fine to coarse."""
    count = 1
    while power.size >= 12:
        level = 10 * np.log10(power)
        places, found = signal.find_peaks(
            sign * level, plateau_size=(1, _WIDEST), prominence=LEAST_DB, wlen=8 * _WIDEST + 1
        )
        usual, noise = running_median(power, 6 * _WIDEST)[places], local_noise_std(level)[places]
        is_high = sign * (level[places] - 10 * np.log10(usual)) > _DEVIATIONS * noise
        # Noise in dB has a long tail downward, and noise in power may have one upward.
        is_high &= sign * (power[places] - usual) > (4 + sign) * local_noise_std(power)[places]
        # A peak in a narrow stop band is no higher than the pass bands around it.
        is_high |= found["prominences"] > 3 * _DEVIATIONS * noise
        places = places[is_high]
        widths, left, right = _widths(power, places, sign, wlen=8 * _WIDEST + 1)
        for place, width, middle in zip(places, widths, (left + right) / 2, strict=True):
            if 0 < width <= _WIDEST and (count == 1 or width >= 3):
                yield (int(place) if width < 3 else int((middle + 0.5) * count)), float(width * count)
        power, count = binned(power, 2), 2 * count


def _widths(power: Floats, places: Ints, sign: int, **bases: Any) -> Floats:
    """Rows of the widths at half height, and of their left and right ends, in points.

    At half its depth a dip may merge with a fringe's trough. A Lorentzian is half as wide at a fifth of the
    way from its tip, which then gives the width.
    """
    half, fifth = (np.array(signal.peak_widths(sign * power, places, share, **bases)) for share in (0.5, 0.2))
    outward = fifth[0] / 2 * np.array([[2], [0], [-1], [1]])
    return np.where((sign < 0) & (half[0] > 2.3 * fifth[0]), fifth + outward, half)[[0, 2, 3]]


def _is_glitch(level_db: Floats, place: int, sign: int) -> bool:
    """Whether one point stands out alone. Even a line far narrower than the step has wings."""
    around = level_db[max(0, place - 12) : place + 13]
    offsets = np.arange(around.size) - min(place, 12)
    far = np.abs(offsets) > 1
    trend = np.polyfit(offsets[far], around[far], 2)
    left = sign * (around - np.polyval(trend, offsets))
    nearest = np.sort(left[np.abs(offsets) == 1])
    near = sign * level_db[max(0, place - 3) : place + 4]
    has_wings = near.size == 7 and min(np.diff(near[:4]).min(), -np.diff(near[3:]).max()) > 3 * noise_std(
        around
    )
    return not has_wings and bool(nearest[-1] < max(4 * np.median(np.abs(left[far])) / 0.67, 0.2))


def _examine(
    wavelength_nm: Floats, power: Floats, place: int, points: float, sign: int
) -> PeakOrValley | None:
    """An extremum's shape, from some eight points across its width; None if it is one of many like it."""
    count, reach = max(1, int(points / 8)), int((_FRINGE_REACH + 1) * max(points, 1.5))
    start = max(0, place - reach)
    x, y = (binned(values[start : place + reach + 1], count) for values in (wavelength_nm, power))
    level = 10 * np.log10(y)
    places, found = signal.find_peaks(sign * level, prominence=0.2)
    heights = found["prominences"]
    is_near = np.abs((places + 0.5) * count - 0.5 + start - place) <= max(points / 2, 1)
    if not is_near.any():
        return None
    own = int(np.argmax(heights * is_near))
    tip, height = places[own], float(heights[own])
    bases = found["left_bases"], found["right_bases"]
    rises = sign * y[places] - np.maximum(sign * y[bases[0]], sign * y[bases[1]])
    widths, left, right = _widths(y, places, sign, prominence_data=(rises, *bases))
    if height < LEAST_DB or widths[own] * count > 2.5 * points:
        return None
    # A dip is a Lorentzian in power, but a stop band is told from it best in dB.
    shape = y if sign > 0 else -level
    near_tip, near_base = (
        signal.peak_widths(shape, places, share, (rises if sign > 0 else heights, *bases))[0][own]
        for share in (0.25, 0.75)
    )
    squareness = float(near_tip / near_base)
    if sign < 0 and widths[own] >= 6:
        # At the bottom of a stop band, noise has spikes that would pass for a tip.
        depth = running_median(level, 5)[max(0, int(left[own]) - 1) : int(right[own]) + 3]
        base = level[tip] + height
        low, high = (np.sum(depth < base - share * (base - depth.min())) for share in (0.75, 0.25))
        squareness = max(squareness, float(low / max(high, 1))) if base - depth.min() > 20 else squareness
    is_box = sign < 0 and squareness > BOX
    least = height / 2 if sign > 0 else height / 2.5 if is_box else min(height / 3, 4.0)
    is_rival = (heights > least + 3 * noise_std(level)) & ((widths < 4 * widths[own]) | (sign > 0))
    is_rival &= widths > widths[own] / 4
    is_rival[own] = False
    if is_rival.sum() > 1 or not _stands_out(power, place, max(points, widths[own] * count), sign, is_box):
        return None
    low, high = np.interp([left[own], right[own]], np.arange(x.size), x)
    return PeakOrValley(
        is_peak=sign > 0,
        wavelength_nm=float(low + high) / 2,
        width_nm=float(high - low),
        points=float(widths[own] * count),
        level_db=float(level[tip]),
        height_db=height,
        squareness=squareness,
        has_rival=bool(is_rival.any()),
    )


def _stands_out(power: Floats, place: int, points: float, sign: int, is_box: bool) -> bool:
    """Whether an extremum is well above the noise and the irregular ripple of its own width around it."""
    count = max(1, int(points / 3))
    width, reach = max(points / count, 1.5), max(int(2 * _FRINGE_REACH * points), 40)
    start = max(0, place - reach)
    y = binned(power[start : place + reach + 1], count)
    level, offset = 10 * np.log10(y), (np.arange(y.size) + 0.5 - (place + 0.5 - start) / count) / width
    flank = np.abs(offset) > (0.8 if is_box else 2)
    left, right = flank & (offset < 0), flank & (offset > 0)
    if not (left.any() and right.any()):
        return False
    trend, bases = level.copy(), []
    for side in (left, right):
        trend[side] = running_median(level[side], (6 if sign > 0 or is_box else 4.5) * width)
        near = side & (np.abs(offset) < (2 if is_box else _FRINGE_REACH))
        bases.append(np.min(sign * running_median(level[near], 2 * width), initial=np.inf))
    height = float(np.max(sign * level[np.abs(offset) <= 0.7]) - max(bases))
    ripple = float(np.quantile(np.abs(level - trend)[flank], 0.9))
    if height < LEAST_DB:
        return False
    if sign > 0 or is_box:
        return height > _RIPPLES * ripple
    # Where two waves cancel, ripple has nulls of any depth in dB, so a dip is judged in power.
    return 1 - 10 ** (-height / 10) > _RIPPLES * 0.23 * ripple or (ripple < 1.5 and height > 8 * ripple)
