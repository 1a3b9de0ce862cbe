"""Standard errors that allow for uneven noise and for correlated residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from fabkit.core.arrays import Bools, Floats

_WHITE_LAGS = 12
_FEWEST_POINTS = 100
_FALSE_ALARM = 1e-3
_RANK = 2e-6  # singular values below this share of the largest are the error of the finite differences
_WINDOW = 31
_POOLED = 10  # how many points' worth of say the pooled variance has beside the local ones


@dataclass(frozen=True, eq=False)
class Uncertainty:
    covariance: Floats
    undetermined: Bools
    """Parameters that can change, alone or with others, and leave the spectra as they are."""
    inflation: tuple[float, ...]
    """For each spectrum, the factor that correlated residuals put on its variance."""


def autocorrelation(residuals: Floats) -> Floats:
    """About zero rather than the mean, since an offset is an error that all points share."""
    power = np.abs(fft.rfft(residuals, 2 * len(residuals))) ** 2
    sums = fft.irfft(power)[: len(residuals)]
    return np.asarray(sums / (sums[0] or 1))


def is_white(residuals: Floats) -> bool:
    """Ljung and Box's test, on residuals divided by their local size so that uneven noise passes."""
    points = len(residuals)
    lags = min(_WHITE_LAGS, points // 4)
    if not lags:
        return True
    correlation = autocorrelation(np.sign(residuals))[1 : lags + 1]
    statistic = points * (points + 2) * np.sum(correlation**2 / (points - np.arange(1, lags + 1)))
    return bool(special.chdtrc(lags, statistic) > _FALSE_ALARM)


def is_noise(values: Floats) -> bool:
    """Whether they are shown to be white. A few points may skip from feature to feature, and look so."""
    return len(values) >= _FEWEST_POINTS and is_white(values)


def correlation_length(residuals: Floats) -> float:
    """How many neighbouring points count as one: 1 + 2 Σ ρ, summed until ρ first falls to zero."""
    if is_white(residuals):
        return 1.0
    correlation = np.append(autocorrelation(residuals)[1:], 0)
    return float(1 + 2 * correlation[: np.argmax(correlation <= 0)].sum())


def estimate(slopes: Floats, residuals: Sequence[Floats]) -> Uncertainty:
    """The sandwich J⁺ diag(v) J⁺ᵀ, for a Jacobian J of shape (all points, parameters).

    v is each point's squared residual, corrected for its leverage (HC3), which holds however the noise
    varies along a spectrum. Where a few points carry a parameter, their squares say little, so v is drawn
    towards the mean of its neighbours. It is then multiplied by the spectrum's correlation length.
    """
    scale = np.linalg.norm(slopes, axis=0)
    scale = np.where(scale > 1e-7 * np.sqrt(len(slopes)), scale, np.inf)
    left, singular, right = np.linalg.svd(slopes / scale, full_matrices=False)
    kept = singular > _RANK * singular[0]
    influence = (right[kept].T / singular[kept]) @ left[:, kept].T / scale[:, None]
    leverage = (left[:, kept] ** 2).sum(axis=1)

    squares = influence**2
    carriers = np.min((squares.sum(axis=1) ** 2 + 1e-300) / ((squares**2).sum(axis=1) + 1e-300 / len(slopes)))
    local = (np.concatenate(residuals) / np.maximum(1 - leverage, 0.1)) ** 2
    sizes = [len(part) for part in residuals]
    parts = np.split(local, np.cumsum(sizes)[:-1])
    pooled = np.concatenate([ndimage.uniform_filter1d(part, _WINDOW).clip(0) for part in parts])
    inflation = tuple(correlation_length(part) for part in residuals)
    variance = (carriers * local + _POOLED * pooled) / (carriers + _POOLED) * np.repeat(inflation, sizes)
    return Uncertainty(
        (influence * variance) @ influence.T, (right[~kept] ** 2).sum(axis=0) > 1e-4, inflation
    )
