"""Mirror symmetries that leave a k-point invariant, and how they act on plane-wave amplitudes.

Such a mirror splits the modes at that k-point into even ones (parity +1) and odd ones (parity −1). K-points
are Cartesian, in units of 2π/a, and `k_points` and `directions` are arrays (n, 2). `indices` (plane waves, 2)
holds the Fourier orders of each G.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.cell import Cell
from fabkit.geometry.symmetry import SymmetryOperation
from fabkit.solvers.numerics.convolution import basis_positions
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.pwe.extrema import BandSurfaces


@dataclass(frozen=True, eq=False)
class Reflection:
    """A mirror's action in one basis, which maps a field's amplitudes to `phases * field[partners]`.

    A plane wave whose image lies outside the basis has the partner −1 and the phase 0.
    """

    partners: Ints
    phases: Fields


def choose_mirrors(
    cell: Cell, mirrors: tuple[SymmetryOperation, ...], k_points: Floats, directions: Floats
) -> Ints:
    """Return for each k-point the index of a mirror that maps it to itself or to k + G, or −1 if none does.

    Of several such mirrors, the one whose line is closest to the k-point's entry of `directions` is chosen.
    """
    if not mirrors:
        return np.full(len(k_points), -1)
    rotations = np.array([mirror.rotation for mirror in mirrors])
    shifts = (np.einsum("mij,nj->nmi", rotations, k_points) - k_points[:, None]) @ cell.vectors.T
    invariant = np.abs(shifts - np.rint(shifts)).max(axis=2) < 1e-9
    alignment = np.einsum("ni,mij,nj->nm", directions, rotations, directions).round(12)
    return np.where(invariant.any(axis=1), np.where(invariant, alignment, -np.inf).argmax(axis=1), -1)


def fold_with_mirrors(
    bands: BandSurfaces, k_points: Floats, directions: Floats | None
) -> tuple[Floats, Ints]:
    """Return the k-points folded into the irreducible zone, and each one's mirror index (−1 if none).

    `directions` are those of the path at the unfolded k-points. If they are None, no mirror is chosen.
    """
    folded, rotations = bands.fold(k_points)
    if directions is None:
        return folded, np.full(len(folded), -1)
    rotated = np.einsum("nij,nj->ni", rotations, directions)
    return folded, choose_mirrors(bands.medium.cell, bands.symmetry.mirrors, folded, rotated)


def reflection(cell: Cell, mirror: SymmetryOperation, indices: Ints, k_point: Floats) -> Reflection:
    """Return the action of the mirror or glide r → R r + t on the plane waves `indices` at one k-point.

    The plane wave q = k + G goes to Rq, with the phase exp(−2πi Rq·t). If all phases are ±1, they are real.
    """
    q = indices @ cell.reciprocal + k_point
    image_indices = np.rint((q @ mirror.rotation.T - k_point) @ cell.vectors.T).astype(np.int64)
    partners = basis_positions(image_indices, indices)
    phases = np.exp(-2j * np.pi * (q @ mirror.shift)) * (partners >= 0)
    return Reflection(partners, np.rint(phases.real) if np.abs(phases.imag).max() < 1e-6 else phases)


def merge_parity_blocks(even: Floats, odd: Floats, count: int) -> tuple[Floats, Ints]:
    """Return the lowest `count` of the even and odd eigenvalues (last axis), and their parities ±1."""
    values = np.concatenate([even, odd], axis=-1)
    order = np.argsort(values, axis=-1, kind="stable")[..., :count]
    return np.take_along_axis(values, order, axis=-1), np.where(order < even.shape[-1], 1, -1)
