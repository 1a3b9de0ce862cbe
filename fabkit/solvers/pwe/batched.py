"""The lowest modes at several k-points at once, in single precision, for searches.

This is LOBPCG (Knyazev, SIAM J. Sci. Comput. 23, 517), with the k-point as the leading axis of every
array. A search changes a few pixels at a time, so the last cell's modes are two or three steps away.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from fabkit.core.arrays import Floats

Amplitudes = NDArray[np.float32]
"""Real plane-wave amplitudes, (k-points, modes, waves)."""
Operator = Callable[[Amplitudes], Amplitudes]

SPARE_MODES = 1
"""Iterated above the wanted modes, so that a band that comes down through them is not missed."""
SOFTENING = 0.02
"""Added to |k + G|² in a preconditioner, to keep it finite at Γ."""
_MOST_STEPS = 30
_RIDGE = 2e-5
"""Directions that are dependent to within this share are pushed up out of the way."""


def plane_waves(lengths: Floats, count: int) -> Amplitudes:
    """A start from nothing: the waves of least |k + G| (k-points, waves), stirred to break any symmetry."""
    stir = np.random.default_rng(0).standard_normal((count + SPARE_MODES, lengths.shape[1]))
    fields = 0.2 * stir / (1 + lengths[:, None] ** 2) ** 2
    shortest = np.argsort(lengths, axis=1, kind="stable")[:, : len(stir)]
    np.put_along_axis(fields, shortest[..., None], 1, axis=2)
    return np.linalg.qr(fields.mT).Q.mT.astype(np.float32, order="C")


def times(fields: Amplitudes, matrix: Amplitudes) -> Amplitudes:
    """`fields @ matrix`, as one large product instead of many small ones."""
    return (fields.reshape(-1, len(matrix)) @ matrix).reshape(*fields.shape[:-1], -1)


def inverse_of(matrix: Amplitudes) -> Amplitudes:
    """Of a symmetric, positive definite matrix."""
    root = lapack.strtri(lapack.spotrf(matrix.T, lower=1)[0], lower=1, overwrite_c=1)[0]
    return root.T @ root


def relax(
    stiffness: Operator, precondition: Operator, fields: Amplitudes, tolerance: float
) -> tuple[Floats, Amplitudes]:
    """Eigenvalues (k-points, modes) and orthonormal modes, from orthonormal `fields`.

    It stops when a step lowers no wanted eigenvalue by more than `tolerance` times the highest.
    """
    points, count, waves = fields.shape
    basis, image = np.empty((2, points, 3 * count, waves), dtype=np.float32)
    modes, trials, last_steps = (slice(part * count, (part + 1) * count) for part in range(3))
    basis[:, modes], image[:, modes] = fields, stiffness(fields)
    projected = image[:, modes] @ fields.mT
    values = np.sort(projected.diagonal(axis1=1, axis2=2)).astype(float)
    residuals = image[:, modes] - projected @ fields
    for step in range(_MOST_STEPS):
        trial = precondition(residuals)
        trial -= trial @ basis[:, modes].mT @ basis[:, modes]
        basis[:, trials], image[:, trials] = trial, stiffness(trial)
        used = (3 if step else 2) * count
        before = values
        values, mixtures = _ritz(basis[:, :used], image[:, :used], count, before.max())
        wanted = slice(count - SPARE_MODES)
        if (before - values)[:, wanted].max() < tolerance * values[:, wanted].max():
            return values, mixtures @ basis[:, :used]
        mixtures = np.concatenate([mixtures, mixtures], axis=1)
        mixtures[:, count:, modes] = 0
        for vectors in (basis, image):
            mixed = mixtures @ vectors[:, :used]
            vectors[:, modes], vectors[:, last_steps] = mixed[:, :count], mixed[:, count:]
        residuals = image[:, modes] - values[..., None].astype(np.float32) * basis[:, modes]
    return values, basis[:, modes].copy()


def _ritz(basis: Amplitudes, image: Amplitudes, count: int, top: float) -> tuple[Floats, Amplitudes]:
    """The lowest `count` eigenvalues within the span of `basis`, and the mixtures of it that give them."""
    mass, stiffness = (basis @ basis.mT).astype(float), (basis @ image.mT).astype(float)
    new = np.arange(count, basis.shape[1])
    ridge = _RIDGE * mass[:, new, new] + 1e-24
    mass[:, new, new] += ridge
    stiffness[:, new, new] = (1 + _RIDGE) * stiffness[:, new, new] + 4 * top * ridge
    whiten = np.linalg.inv(np.linalg.cholesky(mass))
    values, vectors = np.linalg.eigh(whiten @ stiffness @ whiten.mT)
    return values[:, :count], (vectors[..., :count].mT @ whiten).astype(np.float32)
