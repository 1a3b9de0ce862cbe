"""The fit of one resonance: a Fano line on a smooth background, in linear power.

    P(λ) = b₀ + b₁ε + b₂ε² + (A + Bε) / (1 + ε²),    ε = 2 (λ − λ₀) / FWHM

This is the Fano profile (q + ε)² / (1 + ε²), with the Fano parameter q, plus any incoherent background, and B
= 0 gives a Lorentzian. The form stays exact when a parabola, such as a stretch of ripple or of the grating
couplers' response, multiplies the line. A, B and the b enter linearly, so only λ₀ and the FWHM are searched
for (variable projection).
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from fabkit.core.arrays import Floats
from fabkit.spectra.noise import bin_average, noise_std

_FIT_EXTENT_WIDTHS = 3.5
"""The extent of the fit on each side of the centre, in linewidths. A Lorentzian has fallen to 2% there, and
over a wider window the background would no longer be a parabola.
"""
_MAX_POINTS = 300
"""A longer window is binned down to this many points, which saves time and leaves at least about 20 points
per linewidth.
"""


@dataclass(frozen=True)
class FanoLine:
    """A fitted Fano line. `uncertainty_nm` is the standard error of its centre."""

    wavelength_nm: float
    uncertainty_nm: float
    width_nm: float
    """The full width at half maximum of the Lorentzian: λ₀ ÷ Q."""
    is_peak: bool
    asymmetry: float
    """The ratio of the smaller of the line's two lobes to the larger. It is min(q², 1/q²), which is 0 for a
    Lorentzian and 1 for q = ±1.
    """
    misfit: float
    """The RMS residual in excess of the noise, as a fraction of the line's height."""
    significance: float
    """The norm of the line's profile over all the points, in standard deviations of the noise."""


def fit_fano_line(wavelength_nm: Floats, power: Floats, center_nm: float, width_nm: float) -> FanoLine | None:
    """Return the line near a guessed centre and FWHM, or None if there are too few points or no such line.

    If the fitted width differs from the guess by more than a factor of about 1.4, the fit is repeated in a
    window that suits it.
    """
    line = _fit_in_window(wavelength_nm, power, center_nm, width_nm)
    if line is not None and not 0.7 < line.width_nm / width_nm < 1.4:
        return _fit_in_window(wavelength_nm, power, line.wavelength_nm, line.width_nm)
    return line


def _fit_in_window(
    wavelength_nm: Floats, power: Floats, center_nm: float, width_nm: float
) -> FanoLine | None:
    """Return the fit in a window around the guess, which is widened to 15 points if necessary.

    The centre may move by 1.5 widths, and the width may change by a factor between exp(−3) and exp(1.5). None
    means that the window has under ten points, that the centre reached a bound, that the width reached its
    upper bound, or that the line has no height.
    """
    extent_nm = _FIT_EXTENT_WIDTHS * width_nm
    start, center, stop = np.searchsorted(wavelength_nm, center_nm + extent_nm * np.array([-1, 0, 1]))
    window = slice(max(0, min(start, center - 7)), max(stop, center + 8))
    bin_size = wavelength_nm[window].size // _MAX_POINTS + 1
    x = (bin_average(wavelength_nm[window], bin_size) - center_nm) / width_nm
    y = bin_average(power[window], bin_size)
    if x.size < 10:
        return None
    y = y / y.max()
    # These weights are a compromise between noise of constant power and noise proportional to the signal.
    weights = 1 / np.sqrt(np.convolve(np.pad(y, 1, "edge"), [0.25, 0.5, 0.25], "valid") + 0.1)

    def solve(parameters: Floats) -> tuple[Floats, Floats]:
        """Return the weighted basis and its best coefficients A, B, b₀, b₁, b₂ for a centre and log width."""
        detuning, t = 2 * (x - parameters[0]) / np.exp(parameters[1]), x / np.abs(x).max()
        lorentzian = 1 / (1 + detuning**2)
        basis = np.array([lorentzian, detuning * lorentzian, t**0, t, t**2]).T * weights[:, None]
        return basis, np.linalg.lstsq(basis, y * weights, rcond=None)[0]

    def residuals(parameters: Floats) -> Floats:
        basis, coefficients = solve(parameters)
        return np.asarray(basis @ coefficients - y * weights)

    # The parameters are the shift of the centre in guessed widths, and ln(width / guessed width).
    solution = least_squares(residuals, [0.01, 0.01], bounds=([-1.5, -3], [1.5, 1.5]), max_nfev=40)
    basis, coefficients = solve(solution.x)
    even, odd = coefficients[:2]
    height = float(np.hypot(even, odd))
    if solution.active_mask[0] or solution.active_mask[1] > 0 or height == 0:
        return None
    errors, noise = solution.fun, max(noise_std(solution.fun), 1e-9)
    # Only the part of the line that the background cannot imitate counts towards its significance.
    profile = basis[:, :2] @ coefficients[:2]
    profile = profile - basis[:, 2:] @ np.linalg.lstsq(basis[:, 2:], profile, rcond=None)[0]
    excess = np.sqrt(max(np.mean((errors / weights) ** 2) - noise_std(errors / weights) ** 2, 0))
    return FanoLine(
        wavelength_nm=float(center_nm + solution.x[0] * width_nm),
        uncertainty_nm=_center_standard_error(solution.jac, errors) * width_nm,
        width_nm=float(np.exp(solution.x[1]) * width_nm),
        is_peak=bool(even > 0),
        asymmetry=float((height - abs(even)) / (height + abs(even))),
        misfit=float(excess / min(height, np.ptp(y))),
        significance=float(np.linalg.norm(profile) / noise),
    )


def _center_standard_error(jacobian: Floats, residuals: Floats) -> float:
    """Return the standard error of the line's centre, in units of the guessed width.

    It is the larger of the ordinary and the heteroscedastic (sandwich) estimate, for a fit of seven
    parameters: the centre, the width and five linear coefficients. Correlated residuals, such as ripple,
    inflate the variance by (1 + ρ) / (1 − ρ), where ρ is their lag-one autocorrelation. That factor is
    limited to a quarter of the number of points.
    """
    influence = np.linalg.pinv(jacobian)[0]
    squares = float(residuals @ residuals)
    variance = max(influence @ influence * squares / residuals.size, np.sum((influence * residuals) ** 2))
    correlation = np.clip(residuals[1:] @ residuals[:-1] / max(squares, 1e-300), 0, 0.99)
    correlated_points = min((1 + correlation) / (1 - correlation), residuals.size / 4)
    return float(np.sqrt(variance * correlated_points * residuals.size / (residuals.size - 7)))
