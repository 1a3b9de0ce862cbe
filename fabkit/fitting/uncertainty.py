"""Standard errors of a least-squares fit that allow for non-uniform noise and correlated residuals."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, special

from fabkit.core.arrays import Bools, Floats

_LJUNG_BOX_LAGS = 12
"""The number of lags in the whiteness test, a conventional choice. More lags dilute a short-range
correlation, and fewer miss a slow ripple.
"""
_MIN_NOISE_POINTS = 100
"""The fewest points that can be declared pure noise. This heuristic guards against sparse spectra, whose
points skip from feature to feature and so look uncorrelated.
"""
_SIGNIFICANCE_LEVEL = 1e-3
"""The probability that white noise fails the whiteness test. It is small so that standard errors are seldom
widened by chance, at the price of missing a weak correlation.
"""
_RANK_TOLERANCE = 2e-6
"""Singular values of the Jacobian below this fraction of the largest are taken as zero, since the finite
differences are no more accurate. A larger value would call weakly determined parameters undetermined.
"""
_VARIANCE_WINDOW = 31
"""The number of neighbouring points over which squared residuals are pooled. It is a heuristic: a wider
window gives a steadier variance, but follows changes of the noise along the spectrum less closely.
"""
_POOLED_WEIGHT = 10
"""The weight of the pooled variance, as an equivalent number of points. The round value lets it dominate only
when a parameter rests on fewer than about ten points.
"""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance matrix of the fitted parameters, with the caveats that apply to it."""

    covariance: Floats
    undetermined: Bools
    """Which parameters can change, alone or together with others, without changing the spectra."""
    variance_inflation: tuple[float, ...]
    """Each spectrum's `correlation_length`, the factor by which correlated residuals inflate its variance."""


def autocorrelation(residuals: Floats) -> Floats:
    """Return the normalised autocorrelation at every lag from 0.

    The mean is not subtracted, since an offset is an error that all points share.
    """
    power = np.abs(fft.rfft(residuals, 2 * len(residuals))) ** 2
    sums = fft.irfft(power)[: len(residuals)]
    return np.asarray(sums / (sums[0] or 1))


def is_white(residuals: Floats) -> bool:
    """Return whether the residuals pass the Ljung–Box test for white noise.

    The test is applied to their signs, so that noise whose level varies along the spectrum also passes. Fewer
    than four points cannot be tested, and always pass.
    """
    points = len(residuals)
    lags = min(_LJUNG_BOX_LAGS, points // 4)
    if not lags:
        return True
    correlation = autocorrelation(np.sign(residuals))[1 : lags + 1]
    statistic = points * (points + 2) * np.sum(correlation**2 / (points - np.arange(1, lags + 1)))
    return bool(special.chdtrc(lags, statistic) > _SIGNIFICANCE_LEVEL)


def is_noise(values: Floats) -> bool:
    """Return whether the values are white noise, and are numerous enough to show it."""
    return len(values) >= _MIN_NOISE_POINTS and is_white(values)


def correlation_length(residuals: Floats) -> float:
    """Return the number of neighbouring points that count as one independent point.

    This is 1 + 2 Σ ρ, with the autocorrelation ρ summed until it first falls to zero. It is 1 for white
    noise.
    """
    if is_white(residuals):
        return 1.0
    correlation = np.append(autocorrelation(residuals)[1:], 0)
    return float(1 + 2 * correlation[: np.argmax(correlation <= 0)].sum())


def sandwich_covariance(jacobian: Floats, residuals: Sequence[Floats], prior_std: float = 0.0) -> Uncertainty:
    """Return the sandwich estimate of the covariance, J⁺ diag(v) J⁺ᵀ.

    The Jacobian J has shape (all points, parameters), J⁺ is its pseudoinverse, and `residuals` holds one
    array for each spectrum. v is each point's squared residual corrected for its leverage (the HC3
    estimator), which is valid however the noise varies along a spectrum. If a parameter rests on a few
    points, their squares estimate the variance poorly, so v is shrunk towards the mean of its neighbours. It
    is then multiplied by the spectrum's correlation length.

    Any rows of J beyond the measured points are Gaussian priors, whose residuals have the known standard
    deviation `prior_std`.
    """
    sizes = [len(part) for part in residuals]
    points = sum(sizes)
    # A column whose RMS is under 1e-7 is rounding error: that parameter has no effect.
    norms = np.linalg.norm(jacobian, axis=0)
    norms = np.where(norms > 1e-7 * np.sqrt(len(jacobian)), norms, np.inf)
    left, singular, right = np.linalg.svd(jacobian / norms, full_matrices=False)
    kept = singular > _RANK_TOLERANCE * singular[0]
    pseudoinverse = (right[kept].T / singular[kept]) @ left[:, kept].T / norms[:, None]
    leverage = (left[:points, kept] ** 2).sum(axis=1)
    # A parameter is undetermined if over 1% of its unit vector lies in the null space.
    undetermined = (right[~kept] ** 2).sum(axis=0) > 1e-4

    # The effective number of points on which a parameter rests is (Σ w)² / Σ w². The smallest is used.
    w = pseudoinverse[:, :points] ** 2
    support = np.min((w.sum(axis=1) ** 2 + 1e-300) / ((w**2).sum(axis=1) + 1e-300 / len(jacobian)))
    # The correction for leverage is limited to a factor of 10.
    local = (np.concatenate(residuals) / np.maximum(1 - leverage, 0.1)) ** 2
    parts = np.split(local, np.cumsum(sizes)[:-1])
    pooled = np.concatenate([ndimage.uniform_filter1d(part, _VARIANCE_WINDOW).clip(0) for part in parts])
    inflation = tuple(correlation_length(part) for part in residuals)
    variance = (support * local + _POOLED_WEIGHT * pooled) / (support + _POOLED_WEIGHT)
    variance = np.append(variance * np.repeat(inflation, sizes), [prior_std**2] * (len(jacobian) - points))
    return Uncertainty((pseudoinverse * variance) @ pseudoinverse.T, undetermined, inflation)
