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

from fabkit.core.arrays import Complexes, Floats

MAX_DECAY = 250.0
"""The largest exponent by which the added cells attenuate t, which is over 2,000 dB.

Beyond it t would underflow, and would no longer show the resonance of a cavity between such mirrors.
"""


def trace_cosine(shorter: Complexes, longer: Complexes) -> Complexes:
    """Return cos K as half the trace of A, from the S-matrices of the two uniform rows."""
    cell = np.linalg.solve(_transfer_matrices(shorter), _transfer_matrices(longer))
    return np.asarray(np.trace(cell, axis1=1, axis2=2) / 2)


def extend_row(shorter: Complexes, longer: Complexes, cosine: Complexes, count: int) -> Complexes:
    """Return the S-matrices of a uniform row with `count` more cells than the `shorter` one."""
    phase = _bloch_phase(cosine)
    power = _scaled_power(_transfer_matrices(shorter), _transfer_matrices(longer), phase, count)
    return _scattering_matrices(power, phase * count)


def extend_mirrors(
    device: Complexes, shorter: Complexes, longer: Complexes, cosine: Complexes, counts: tuple[int, int]
) -> Complexes:
    """Return the S-matrices of a `device` with `counts` more cells at its left and its right end."""
    phase, rows = _bloch_phase(cosine), (_transfer_matrices(shorter), _transfer_matrices(longer))
    cells = _cell_matrices(*rows, phase), _cell_matrices(rows[0].mT, rows[1].mT, phase).mT
    left, right = (_scaled_power(np.eye(2), *pair) for pair in zip(cells, [phase] * 2, counts, strict=True))
    return _scattering_matrices(left @ _transfer_matrices(device) @ right, phase * sum(counts))


def _bloch_phase(cosine: Complexes) -> Complexes:
    """Return K of the Bloch mode that decays toward the right, with the shape (frequencies, 1, 1)."""
    phase = np.arccos(cosine.astype(complex))
    return np.where(phase.imag < 0, -phase, phase)[:, None, None]


def _transfer_matrices(scattering: Complexes) -> Complexes:
    """Return the transfer matrices M of reciprocal two-ports, which have unit determinant."""
    (left, _), (t, right) = np.moveaxis(scattering, 0, -1)
    return np.moveaxis(np.array([[np.ones_like(t), -right], [left, t**2 - left * right]]) / t, -1, 0)


def _scattering_matrices(scaled: Complexes, phase: Complexes) -> Complexes:
    """Return the S-matrices of reciprocal two-ports, from their transfer matrices times exp(i `phase`)."""
    (total, upper), (lower, _) = np.moveaxis(scaled, 0, -1)
    t = np.exp(1j * phase.real - np.minimum(phase.imag, MAX_DECAY))[:, 0, 0]
    return np.moveaxis(np.array([[lower, t], [t, -upper]]) / total, -1, 0)


def _cell_matrices(shorter: Complexes, longer: Complexes, phase: Complexes) -> Complexes:
    """Return the matrix nearest to Mₙ₊₁ Mₙ⁻¹ that has the eigenvalues exp(±iK) and the eigenvector u.

    The first column u of Mₙ₊₁ − exp(iK) Mₙ is the eigenvector of exp(−iK), and gives the reflection of an
    infinite mirror. It is accurate even deep in the stop band, where the product is not. So the result is
    exp(−iK) + y nᵀ, where nᵀ u = 0, and y is a least-squares fit under the constraint nᵀ y = 2i sin K.
    """
    normal = (longer - np.exp(1j * phase) * shorter)[:, ::-1, :1] * [[-1], [1]]
    normal /= np.linalg.norm(normal, axis=1, keepdims=True)
    diagonal = np.exp(-1j * phase) * np.eye(2)
    fitted = (longer @ np.linalg.inv(shorter) - diagonal) @ normal.conj()
    fitted += normal.conj() * (2j * np.sin(phase) - normal.mT @ fitted)
    return np.asarray(diagonal + fitted @ normal.mT)


def _scaled_power(first: Complexes | Floats, second: Complexes, phase: Complexes, count: int) -> Complexes:
    """Return exp(inK) Xₙ for n = `count`, where Xₙ₊₁ = 2 cos K Xₙ − Xₙ₋₁ starts from X₀ and X₁.

    Chebyshev's identity gives Xₙ = X₀ cos nK + (X₁ − X₀ cos K) sin nK / sin K. The factor keeps a mirror of
    any length from overflowing.
    """
    change = np.expm1(2j * count * phase)
    ratio = change / (2j * np.sin(phase))
    return np.asarray((1 + change / 2) * first + ratio * (second - np.cos(phase) * first))
