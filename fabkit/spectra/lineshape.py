"""The fit of one resonance: a Fano line on a smooth background, in linear power.

    P(λ) = b₀ + b₁ε + b₂ε² + (A + Bε) ÷ (1 + ε²),    ε = 2 (λ − λ₀) ÷ width

This is (q + ε)² ÷ (1 + ε²) with any share of incoherent light, and B = 0 is a Lorentzian. It stays exact when
a parabola, such as a stretch of ripple or of the couplers' envelope, multiplies a line. A, B and the b
are linear, so only λ₀ and the width are searched for.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import least_squares

from fabkit.core.arrays import Floats
from fabkit.spectra.noise import bin_average, noise_std

_REACH = 3.5
"""The fit takes in this many widths on each side."""
_MOST_POINTS = 300


@dataclass(frozen=True)
class FanoLine:
    wavelength_nm: float
    uncertainty_nm: float
    width_nm: float
    """The full width at half maximum of the Lorentzian: λ₀ ÷ Q."""
    is_peak: bool
    asymmetry: float
    """The smaller of the line's two lobes over the larger: 0 for a Lorentzian, and 1 for q = ±1."""
    misfit: float
    """The RMS residual beyond the noise, over the line's height."""
    significance: float
    """How many deviations of the noise the whole line amounts to."""


def fit_fano_line(wavelength_nm: Floats, power: Floats, centre_nm: float, width_nm: float) -> FanoLine | None:
    """The line near a first guess; None if the points around it are too few, or hold no such line."""
    line = _fit(wavelength_nm, power, centre_nm, width_nm)
    if line is not None and not 0.7 < line.width_nm / width_nm < 1.4:
        return _fit(wavelength_nm, power, line.wavelength_nm, line.width_nm)
    return line


def _fit(wavelength_nm: Floats, power: Floats, centre_nm: float, width_nm: float) -> FanoLine | None:
    start, middle, stop = np.searchsorted(wavelength_nm, centre_nm + _REACH * width_nm * np.array([-1, 0, 1]))
    window = slice(max(0, min(start, middle - 7)), max(stop, middle + 8))
    count = wavelength_nm[window].size // _MOST_POINTS + 1
    x, y = (
        (bin_average(wavelength_nm[window], count) - centre_nm) / width_nm,
        bin_average(power[window], count),
    )
    if x.size < 10:
        return None
    y = y / y.max()
    # Between noise that is a constant power, and noise that is a constant share.
    weights = 1 / np.sqrt(np.convolve(np.pad(y, 1, "edge"), [0.25, 0.5, 0.25], "valid") + 0.1)

    def solve(guess: Floats) -> tuple[Floats, Floats]:
        detuning, t = 2 * (x - guess[0]) / np.exp(guess[1]), x / np.abs(x).max()
        lorentzian = 1 / (1 + detuning**2)
        basis = np.array([lorentzian, detuning * lorentzian, t**0, t, t**2]).T * weights[:, None]
        return basis, np.linalg.lstsq(basis, y * weights, rcond=None)[0]

    def residuals(guess: Floats) -> Floats:
        basis, amounts = solve(guess)
        return np.asarray(basis @ amounts - y * weights)

    found = least_squares(residuals, [0.01, 0.01], bounds=([-1.5, -3], [1.5, 1.5]), max_nfev=40)
    basis, amounts = solve(found.x)
    even, odd = amounts[:2]
    height = float(np.hypot(even, odd))
    if found.active_mask[0] or found.active_mask[1] > 0 or height == 0:
        return None
    left, noise = found.fun, max(noise_std(found.fun), 1e-9)
    shown = basis[:, :2] @ amounts[:2]
    shown = shown - basis[:, 2:] @ np.linalg.lstsq(basis[:, 2:], shown, rcond=None)[0]
    excess = np.sqrt(max(np.mean((left / weights) ** 2) - noise_std(left / weights) ** 2, 0))
    return FanoLine(
        wavelength_nm=float(centre_nm + found.x[0] * width_nm),
        uncertainty_nm=_deviation(found.jac, left) * width_nm,
        width_nm=float(np.exp(found.x[1]) * width_nm),
        is_peak=bool(even > 0),
        asymmetry=float((height - abs(even)) / (height + abs(even))),
        misfit=float(excess / min(height, np.ptp(y))),
        significance=float(np.linalg.norm(shown) / noise),
    )


def _deviation(jacobian: Floats, residuals: Floats) -> float:
    """Of the first parameter. Residuals that follow each other, as ripple's do, count as fewer points."""
    influence = np.linalg.pinv(jacobian)[0]
    squares = float(residuals @ residuals)
    variance = max(influence @ influence * squares / residuals.size, np.sum((influence * residuals) ** 2))
    correlation = np.clip(residuals[1:] @ residuals[:-1] / max(squares, 1e-300), 0, 0.99)
    together = min((1 + correlation) / (1 - correlation), residuals.size / 4)
    return float(np.sqrt(variance * together * residuals.size / (residuals.size - 7)))
