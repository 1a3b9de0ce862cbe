"""An eigensolver for the lowest modes at several k-points at once, in single precision, for the pixel search.

This is LOBPCG (Knyazev, SIAM J. Sci. Comput. 23, 517) for a real symmetric operator A, with the k-point as
the leading axis of every array. A search changes a few pixels at a time, so the previous cell's modes
converge in two or three iterations.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from fabkit.core.arrays import Floats

Amplitudes = NDArray[np.float32]
"""Real plane-wave amplitudes, (k-points, modes, plane waves)."""
Operator = Callable[[Amplitudes], Amplitudes]

GUARD_MODES = 1
"""The number of extra modes iterated, so that a band descending from above the wanted ones is found.

Each one costs as much as a wanted mode, so the minimum is used.
"""
PRECONDITIONER_SHIFT = 0.02
"""The shift added to |k + G|² in a preconditioner, in units of (2π/a)², which keeps it finite at Γ.

It should be small beside the 0.25 at the zone's edge. Its value matters only to the rate of convergence.
"""
_MAX_ITERATIONS = 30
"""A limit that ends a stalled iteration. It is about ten times what a start from the previous cell needs."""
_RIDGE = 2e-5
"""The relative regularization of the search directions in the Rayleigh–Ritz step.

Directions that are linearly dependent to within this fraction get a high eigenvalue, and so are not used. It
must exceed the single-precision rounding of their inner products, and a much larger one would slow
convergence.
"""


def initial_fields(wavenumbers: Floats, count: int) -> Amplitudes:
    """Return orthonormal starting fields for `count` modes and the guard modes.

    They are the plane waves of smallest |k + G|, with seeded noise that decays as |k + G|⁻⁴. The noise breaks
    any symmetry, which would otherwise keep some modes out of the iteration.
    """
    noise = np.random.default_rng(0).standard_normal((count + GUARD_MODES, wavenumbers.shape[1]))
    fields = 0.2 * noise / (1 + wavenumbers[:, None] ** 2) ** 2
    shortest = np.argsort(wavenumbers, axis=1, kind="stable")[:, : len(noise)]
    np.put_along_axis(fields, shortest[..., None], 1, axis=2)
    return np.linalg.qr(fields.mT).Q.mT.astype(np.float32, order="C")


def block_matmul(fields: Amplitudes, matrix: Amplitudes) -> Amplitudes:
    """Return `fields @ matrix`, computed as one large product instead of one for each k-point."""
    return (fields.reshape(-1, len(matrix)) @ matrix).reshape(*fields.shape[:-1], -1)


def cholesky_inverse(matrix: Amplitudes) -> Amplitudes:
    """Return the inverse of a symmetric, positive definite matrix, from its Cholesky factor."""
    inverse_factor = lapack.strtri(lapack.spotrf(matrix.T, lower=1)[0], lower=1, overwrite_c=1)[0]
    return inverse_factor.T @ inverse_factor


def batched_lobpcg(
    stiffness: Operator, precondition: Operator, fields: Amplitudes, tolerance: float
) -> tuple[Floats, Amplitudes]:
    """Return the eigenvalues (k-points, modes) and orthonormal eigenvectors of the operator `stiffness`.

    The iteration starts from the orthonormal `fields`, and `precondition` approximates the operator's
    inverse. It stops when a step lowers no wanted eigenvalue by more than `tolerance` times the highest of
    them.
    """
    points, count, plane_waves = fields.shape
    basis, products = np.empty((2, points, 3 * count, plane_waves), dtype=np.float32)
    modes, trials, directions = (slice(part * count, (part + 1) * count) for part in range(3))
    basis[:, modes], products[:, modes] = fields, stiffness(fields)
    projected = products[:, modes] @ fields.mT
    values = np.sort(projected.diagonal(axis1=1, axis2=2)).astype(float)
    residuals = products[:, modes] - projected @ fields
    for step in range(_MAX_ITERATIONS):
        trial = precondition(residuals)
        trial -= trial @ basis[:, modes].mT @ basis[:, modes]
        basis[:, trials], products[:, trials] = trial, stiffness(trial)
        used = (3 if step else 2) * count
        previous = values
        values, coefficients = _rayleigh_ritz(basis[:, :used], products[:, :used], count, previous.max())
        wanted = slice(count - GUARD_MODES)
        if (previous - values)[:, wanted].max() < tolerance * values[:, wanted].max():
            return values, coefficients @ basis[:, :used]
        coefficients = np.concatenate([coefficients, coefficients], axis=1)
        coefficients[:, count:, modes] = 0
        for vectors in (basis, products):
            mixed = coefficients @ vectors[:, :used]
            vectors[:, modes], vectors[:, directions] = mixed[:, :count], mixed[:, count:]
        residuals = products[:, modes] - values[..., None].astype(np.float32) * basis[:, modes]
    return values, basis[:, modes].copy()


def _rayleigh_ritz(
    basis: Amplitudes, products: Amplitudes, count: int, max_value: float
) -> tuple[Floats, Amplitudes]:
    """Return the lowest `count` Ritz values in the span of `basis`, and their vectors' coefficients.

    `products` is A applied to `basis`, whose first `count` rows are the current modes. The ridge gives
    dependent directions among the other rows an eigenvalue of four times `max_value`, well above the wanted
    ones.
    """
    mass, stiffness = (basis @ basis.mT).astype(float), (basis @ products.mT).astype(float)
    new = np.arange(count, basis.shape[1])
    ridge = _RIDGE * mass[:, new, new] + 1e-24
    mass[:, new, new] += ridge
    stiffness[:, new, new] = (1 + _RIDGE) * stiffness[:, new, new] + 4 * max_value * ridge
    inverse_factor = np.linalg.inv(np.linalg.cholesky(mass))
    values, vectors = np.linalg.eigh(inverse_factor @ stiffness @ inverse_factor.mT)
    return values[:, :count], (vectors[..., :count].mT @ inverse_factor).astype(np.float32)


plane_waves = initial_fields  # ALIAS
