"""Finding the peaks of a sampled curve, and measuring their centres and widths.

Transmission spectra of chips (`extrema`), series of spectra (`series.line`) and measured films all use these
functions, and differ in which peaks they accept. A dip is a peak of the negated curve. A peak's prominence is
its height above the higher of its two bases, as in `scipy.signal.peak_prominences`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import signal

from fabkit.core.arrays import Floats, Ints
from fabkit.spectra.noise import moving_average, noise_std

_MERGED_WIDTH_RATIO = 2.3
"""A dip has merged with a fringe if its FWHM exceeds this multiple of its width at 20% of the way from its
tip to its base. The ratio is exactly 2 for a Lorentzian, and the remainder is a heuristic allowance for
noise.
"""


@dataclass(frozen=True)
class SpectralPeak:
    """One peak of a smoothed curve."""

    wavelength_nm: float
    """The midpoint between the two crossings of half the prominence."""
    width_nm: float
    """The full width at half the prominence."""
    prominence: float
    base: float
    """The value of the curve at the higher of the peak's two bases."""


def half_height_crossings(values: Floats, indices: Ints, *, are_dips: bool = False, **options: Any) -> Floats:
    """Return the fractional indices at which each peak crosses half its prominence, with shape (2, peaks).

    The rows are the left and the right crossings, and `options` go to `scipy.signal.peak_widths`. Set
    `are_dips` if `values` is a negated power in which a dip may merge with the trough of a fringe at half its
    depth. The width of such a dip is measured 20% of the way from its tip to its base and doubled, which
    gives the FWHM of a Lorentzian.
    """
    width, _, *at_half = signal.peak_widths(values, indices, 0.5, **options)
    if not are_dips:
        return np.array(at_half)
    tip_width, _, left, right = signal.peak_widths(values, indices, 0.2, **options)
    extrapolated = [left - tip_width / 2, right + tip_width / 2]
    return np.where(width > _MERGED_WIDTH_RATIO * tip_width, extrapolated, at_half)


def center_and_width(wavelength_nm: Floats, crossings: Floats) -> tuple[float, float]:
    """Return the midpoint and the distance in nm of a peak's two crossings, given as fractional indices."""
    left_nm, right_nm = np.interp(crossings, np.arange(len(wavelength_nm)), wavelength_nm).tolist()
    return (left_nm + right_nm) / 2, right_nm - left_nm


def find_spectral_peaks(
    wavelength_nm: Floats, values: Floats, smoothing_points: int, min_snr: float, min_prominence: float
) -> list[SpectralPeak]:
    """Return the peaks that stand out from the noise after a moving average, by ascending wavelength.

    A peak's prominence must reach both `min_prominence` and `min_snr` standard deviations of the noise that
    remains after averaging over `smoothing_points`.
    """
    smooth = moving_average(values, smoothing_points)
    threshold = max(min_snr * noise_std(values) / np.sqrt(smoothing_points), min_prominence)
    indices, properties = signal.find_peaks(smooth, prominence=threshold)
    crossings = half_height_crossings(smooth, indices).T
    prominences = properties["prominences"].tolist()
    return [
        SpectralPeak(*center_and_width(wavelength_nm, pair), prominence, tip - prominence)
        for pair, prominence, tip in zip(crossings, prominences, smooth[indices].tolist(), strict=True)
    ]
