"""The noise at the frequency of a film's fringes, which sets the standard error of their phase.

One spectrum gives the level of white noise, which follows changes of the exposure. That level is too low if
the noise is correlated between neighbouring points, as after a spectrometer's boxcar smoothing, and too high
if the lamp has ripple or the fringes have strong harmonics. Ripple and harmonics cancel between consecutive
spectra, so the difference of their residuals calibrates the level as the series goes on.
"""

from collections import deque
from dataclasses import replace
from math import log, sqrt
from statistics import median

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.spectra.fringes import FringeTerm

_SIDEBAND_OFFSETS = np.r_[-14:-4, 5:15]
"""The frequency bins, counted from the fringes', that are compared. The fit has emptied the nearer ones."""
_MAX_LEAKAGE = 0.1
"""The tolerated fraction of a difference's power that is not noise. It raises a standard error by 5%."""
_MAX_PAIRS = 100
"""The pairs of spectra that are pooled, which calibrate the standard error to about 2%."""
_PAIR_SCATTER, _TOLERATED_BIAS = 0.45, 0.1
"""The standard deviation and the bias of the logarithm of one pair's ratio, in simulations with white noise.
The calibration is applied only if it departs from 1 by more than the bias and three standard errors.
"""
_MEAN_OVER_MEDIAN = 1.05
"""The ratio of the mean to the median of χ² with about 14 degrees of freedom, as the bins of one pair have.
The median is pooled because it ignores a disturbance, such as a bubble.
"""


class PhaseNoise:
    """An estimator of the noise beside one fringe term, from each spectrum and those before it."""

    def __init__(self) -> None:
        self._last: tuple[FringeTerm, float, float] | None = None
        self._ratios: deque[float] = deque(maxlen=_MAX_PAIRS)
        """For each pair, the power of the difference divided by that which white noise would give."""

    def variance(self, term: FringeTerm, total_variance: float, transfer: Floats) -> float:
        """Return the part of the variance of the next term's order that is due to noise, in fringes².

        `total_variance` is that from the term's `covariance`, and `transfer` the grid's `noise_transfer`.
        """
        white = total_variance * term.white_noise_fraction(transfer)
        if (
            self._last
            and white > 0
            and (power := _difference_power(term, total_variance, *self._last[:2], transfer))
        ):
            self._ratios.append(power / (white + self._last[2]))
        self._last = term, total_variance, white
        ratio = median(self._ratios or [1.0])
        tolerance = _TOLERATED_BIAS + 3 * _PAIR_SCATTER / sqrt(max(len(self._ratios), 1))
        return white * ratio if abs(log(ratio)) > tolerance else white


def _difference_power(
    term: FringeTerm, variance: float, last: FringeTerm, last_variance: float, transfer: Floats
) -> float:
    """Return the variance of the difference of two orders, from the difference of their terms' residuals.

    `variance` and `last_variance` are those from the terms' covariances. The bins beside the fringes' are
    used, unless the fringes have moved so far that their misfit could give over `_MAX_LEAKAGE` of the power
    there. The white level of the difference serves then. The result is 0 if the terms are on different
    grids, or if one spectrum is a copy of the other.
    """
    if term.envelope.size != last.envelope.size:
        return 0.0
    difference = term.residual_transform * sqrt(variance) - last.residual_transform * sqrt(last_variance)
    white = replace(term, residual_transform=difference).white_noise_fraction(transfer)
    if white < 1e-12 * variance:
        return 0.0
    center, (phase_step, count_step) = round(term.count), term.order[:2] - last.order[:2]
    bins = center + _SIDEBAND_OFFSETS
    # The fit has also emptied the bins of its baseline and of the second harmonic.
    bins = bins[(bins > 0.7 * center + 1) & (np.abs(bins - 2 * center) > 2) & (bins < len(transfer))]
    if abs(count_step) > 0.5 or bins.size < 4:
        return white
    power = float(np.mean(np.abs(difference[bins]) ** 2 / transfer[bins]) * transfer[center])
    leakage = variance * (4 * np.pi * (phase_step - round(phase_step))) ** 2  # as for the second harmonic
    return power * _MEAN_OVER_MEDIAN if leakage < _MAX_LEAKAGE * power else white
