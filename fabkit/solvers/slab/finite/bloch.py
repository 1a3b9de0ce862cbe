"""The S-matrix of a device with long mirrors, from short devices and the mirrors' Bloch mode.

Let M be the transfer matrix from the amplitudes (forward, backward) in the right lead to those in the left.
If one Bloch mode carries the light between the ends of a uniform row of n cells, then Mₙ = E Pⁿ E′, where P
belongs to one cell, and E and E′ to the lossy junctions with the leads. Two such rows therefore give

    A = Mₙ₊₁ Mₙ⁻¹ = E P E⁻¹    and    B = Mₙ⁻¹ Mₙ₊₁ = E′⁻¹ P E′,

which add one cell to the left and to the right end of any device that ends in those cells. Their eigenvalues
are exp(±iK), for the Bloch phase K of one cell. Radiation that leaves one end of a short row and enters the
other perturbs A and B by about 1%. That error would accumulate in K, so the caller may supply an exact cos K.
Arrays of matrices have the shape (frequencies, 2, 2).
"""

import numpy as np

from fabkit.core.arrays import Complexes

_PROJECTION_STEPS = 5
"""The number of Newton steps that impose the eigenvalues. Each squares an error that starts near 0.01."""


def transfer_matrices(scattering: Complexes) -> Complexes:
    """Return the transfer matrices M of reciprocal two-ports, which have unit determinant."""
    (left, _), (t, right) = np.moveaxis(scattering, 0, -1)
    return np.moveaxis(np.array([[np.ones_like(t), -right], [left, t**2 - left * right]]) / t, -1, 0)


def cell_matrices(shorter: Complexes, longer: Complexes) -> tuple[Complexes, Complexes]:
    """Return A and B, from the S-matrices of two uniform rows that differ by one cell."""
    inverse, transfer = np.linalg.inv(transfer_matrices(shorter)), transfer_matrices(longer)
    return transfer @ inverse, inverse @ transfer


def extend_mirrors(
    scattering: Complexes, cells: tuple[Complexes, Complexes], cosine: Complexes, counts: tuple[int, int]
) -> Complexes:
    """Return the S-matrices of a device with `counts` more cells at its left and its right end.

    `cells` holds A and B, and `cosine` is cos K. The powers are scaled by exp(iK) for each cell, with
    Im K ≥ 0, so that a mirror of any length does not overflow.
    """
    phase = np.arccos(cosine.astype(complex))
    phase = np.where(phase.imag < 0, -phase, phase)
    left, right = (_scaled_power(cell, phase, count) for cell, count in zip(cells, counts, strict=True))
    (total, upper), (lower, _) = np.moveaxis(left @ transfer_matrices(scattering) @ right, 0, -1)
    t = np.exp(1j * sum(counts) * phase)
    return np.moveaxis(np.array([[lower, t], [t, -upper]]) / total, -1, 0)


def _scaled_power(cell: Complexes, phase: Complexes, count: int) -> Complexes:
    """Return exp(inK) Aⁿ for n = `count`, after the least change of A that makes its eigenvalues exp(±iK).

    With A = cos K + A₀, the traceless part A₀ = [[p, q], [r, −p]] must satisfy p² + qr = −sin² K. Chebyshev's
    identity then gives Aⁿ = cos nK + A₀ sin nK / sin K.
    """
    p, q, r = (cell[:, 0, 0] - cell[:, 1, 1]) / 2, cell[:, 0, 1], cell[:, 1, 0]
    sine = np.sin(phase) + 1e-30
    for _ in range(_PROJECTION_STEPS):
        gradient = np.array([2 * p, r, q])
        step = (p**2 + q * r + sine**2) / ((np.abs(gradient) ** 2).sum(axis=0) + 1e-30)
        p, q, r = np.array([p, q, r]) - step * gradient.conj()
    change = np.expm1(2j * count * phase)
    diagonal, ratio = 1 + change / 2, change / (2j * sine)
    return np.moveaxis(np.array([[diagonal + ratio * p, ratio * q], [ratio * r, diagonal - ratio * p]]), -1, 0)
