"""Mirrors that map a k-point onto itself, as they act on plane-wave amplitudes."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.cell import Cell
from fabkit.geometry.symmetry import Operation
from fabkit.solvers.numerics.convolution import basis_positions
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.pwe.extrema import BandSurfaces


@dataclass(frozen=True, eq=False)
class Reflection:
    """The mirror image of a field has the amplitudes `phases * field[partners]`.

    A wave whose image lies outside the basis has the partner −1 and the phase 0.
    """

    partners: Ints
    phases: Fields


def mirror_choices(cell: Cell, mirrors: tuple[Operation, ...], k_points: Floats, directions: Floats) -> Ints:
    """For each k-point, the index of a mirror that maps it to itself or to k + G, or else −1.

    Of several, the one whose line is closest to the k-point's direction is chosen.
    """
    if not mirrors:
        return np.full(len(k_points), -1)
    rotations = np.array([mirror.rotation for mirror in mirrors])
    moves = (np.einsum("mij,nj->nmi", rotations, k_points) - k_points[:, None]) @ cell.vectors.T
    keeps = np.abs(moves - np.rint(moves)).max(axis=2) < 1e-9
    alignment = np.einsum("ni,mij,nj->nm", directions, rotations, directions).round(12)
    return np.where(keeps.any(axis=1), np.where(keeps, alignment, -np.inf).argmax(axis=1), -1)


def fold_with_mirrors(
    bands: BandSurfaces, k_points: Floats, directions: Floats | None
) -> tuple[Floats, Ints]:
    folded, rotations = bands.folded(k_points)
    if directions is None:
        return folded, np.full(len(folded), -1)
    rotated = np.einsum("nij,nj->ni", rotations, directions)
    return folded, mirror_choices(bands.medium.cell, bands.symmetry.mirrors, folded, rotated)


def reflection(cell: Cell, mirror: Operation, indices: Ints, k_point: Floats) -> Reflection:
    """The wave q = k + G goes to Rq, with the phase exp(−2πi Rq·t)."""
    q = indices @ cell.reciprocal + k_point
    image_indices = np.rint((q @ mirror.rotation.T - k_point) @ cell.vectors.T).astype(np.int64)
    partners = basis_positions(image_indices, indices)
    phases = np.exp(-2j * np.pi * (q @ mirror.shift)) * (partners >= 0)
    return Reflection(partners, np.rint(phases.real) if np.abs(phases.imag).max() < 1e-6 else phases)


def merged(even: Floats, odd: Floats, count: int) -> tuple[Floats, Ints]:
    """The lowest eigenvalues of both blocks in order, and the parity ±1 of each."""
    values = np.concatenate([even, odd], axis=-1)
    order = np.argsort(values, axis=-1, kind="stable")[..., :count]
    return np.take_along_axis(values, order, axis=-1), np.where(order < even.shape[-1], 1, -1)
