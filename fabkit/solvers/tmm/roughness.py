"""The effect of a rough interface on the specular beam, by scalar scattering theory.

The interface's height is Gaussian with RMS σ, and varies slowly on the scale of a wavelength. Averaging the
phases that a height adds multiplies the Fresnel coefficients between media 1 (above) and 2 (below) by

    r₁₂: exp(−2 φ₁²),    r₂₁: exp(−2 φ₂²),    t₁₂ and t₂₁: exp(−½ (φ₁ − φ₂)²),    φ = 2π σ Re(n cos θ) / λ.

The power that they lose is scattered out of the beam. Between transparent media this is a mean of unitary
matrices, so it cannot give gain. Beside an absorber it can give a slight gain, which is divided out.
"""

import numpy as np

from fabkit.core.arrays import Complexes, Floats

Matrix = tuple[Complexes, Complexes, Complexes, Complexes]
"""The entries of a 2 × 2 matrix, by rows."""

_MIN_ADMITTANCE = 1e-7
"""The least |Y|. At a critical angle Y vanishes, and the upward and downward waves cannot be told apart."""


def rough_interface_matrix(
    above: Complexes, below: Complexes, phase_above: Floats, phase_below: Floats
) -> tuple[Matrix, Floats]:
    """Return (M, g), such that M exp(g) carries the tangential fields up across the interface.

    `above` and `below` are the media's admittances, and the phases are φ₁ and φ₂.
    """
    above, below = (np.where(abs(y) < _MIN_ADMITTANCE, _MIN_ADMITTANCE, y) for y in (above, below))
    total = above + below
    r = (above - below) / np.where(total == 0, _MIN_ADMITTANCE, total)
    log_scale = 0.5 * (phase_above - phase_below) ** 2
    r_down, r_up = r * np.exp(-2 * phase_above**2), -r * np.exp(-2 * phase_below**2)
    matrix = _transfer_matrix(above, below, r_down, r_up, 1 + r, (1 - r * r) * np.exp(-2 * log_scale))
    if not (above.imag.any() or below.imag.any()):
        return matrix, log_scale
    return _limit_gain(matrix, log_scale, np.abs(above), np.abs(below))


def _transfer_matrix(
    above: Complexes | Floats,
    below: Complexes | Floats,
    r_down: Complexes,
    r_up: Complexes,
    t_down: Complexes,
    round_trip: Complexes,
) -> Matrix:
    """Return the matrix that carries the tangential fields up, from an interface's Fresnel coefficients.

    `above` and `below` are admittances. `r_down` is r₁₂, `r_up` is r₂₁, `t_down` is t₁₂, and `round_trip` is
    t₁₂ t₂₁.
    """
    rest, half = round_trip - r_down * r_up, 0.5 / t_down
    return (
        (1 + r_down - r_up + rest) * half,
        (1 + r_down + r_up - rest) * half / below,
        (1 - r_down - r_up - rest) * half * above,
        (1 - r_down + r_up + rest) * half * above / below,
    )


def _limit_gain(matrix: Matrix, log_scale: Floats, above: Floats, below: Floats) -> tuple[Matrix, Floats]:
    """Return (M, g) after scaling the interface's scattering matrix to a spectral norm of at most 1.

    That matrix is taken between media of the real admittances `above` and `below`, where power is well
    defined.
    """
    a, b, c, d = above * matrix[0], above * below * matrix[1], matrix[2], below * matrix[3]
    incoming = a + b + c + d
    r_down, r_up = (a + b - c - d) / incoming, (b + d - a - c) / incoming
    t = 2 * np.sqrt(above * below) * np.exp(-log_scale) / incoming
    first, second = abs(r_down) ** 2 + abs(t) ** 2, abs(r_up) ** 2 + abs(t) ** 2
    largest = (first + second) / 2 + np.hypot((first - second) / 2, abs(r_down.conj() * t + t.conj() * r_up))
    scale = 1 / np.sqrt(np.maximum(largest, 1))
    t_down = 2 * above * scale / incoming
    return _transfer_matrix(above, below, r_down * scale, r_up * scale, t_down, (t * scale) ** 2), log_scale
