"""A crystal's true symmetry, read from its Fourier coefficients, wherever the origin lies.

If ε(R r + t) = ε(r), then c(RG) = c(G) exp(−2πi RG·t). Two strong coefficients leave a few
candidates for t, and all the others test them.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.fourier import Medium, coefficients, reach_of, table_indices
from fabkit.geometry.zone import nearest_images, point_group, shortest_vectors

TOLERANCE = 1e-6
"""A mismatch below this share of the mean ε is no breach of symmetry."""

_NEARBY = np.array(list(itertools.product((0, 1, -1), repeat=2)))


@dataclass(frozen=True, eq=False)
class Operation:
    """r → rotation · r + shift."""

    rotation: Floats
    shift: Floats


@dataclass(frozen=True, eq=False)
class Symmetry:
    """What maps a crystal onto itself.

    Attributes:
        rotations: (n, 2, 2), all that leave the bands unchanged. Time reversal adds k → −k to the
            crystal's own point group.
        mirrors: for each direction of mirror line, the line nearest to the cell's origin. Glides are left
            out. Shifts refer to `center`.
        center: the most symmetric point, and an inversion centre if there is one.
        order: how many turns, the identity included, map the crystal onto itself.
        reflects: whether it has a mirror or a glide.
    """

    rotations: Floats
    mirrors: tuple[Operation, ...]
    center: Floats
    order: int
    reflects: bool

    @property
    def inversion(self) -> bool:
        return self.order % 2 == 0

    @property
    def name(self) -> str:
        """The point group, in Schoenflies notation."""
        if not self.reflects:
            return f"C{self.order}"
        return "Cs" if self.order == 1 else f"C{self.order}v"


def centred(medium: Medium) -> tuple[Medium, Symmetry]:
    """The medium with its origin on its most symmetric point, and its symmetry."""
    vectors = shortest_vectors(medium.cell.vectors)
    found = _operations(medium)
    center = _center([Operation(rotation, shifts[0]) for rotation, shifts in found], vectors)
    mirrors = []
    for rotation, shifts in found:
        if np.linalg.det(rotation) < 0:
            options = (shifts[:, None] + _NEARBY @ vectors).reshape(-1, 2)
            options = options[np.linalg.norm(options + options @ rotation.T, axis=1) < 1e-5]
            if len(options):
                shift = options[np.linalg.norm(options, axis=1).round(9).argmin()]
                mirrors.append(
                    Operation(rotation, (shift - rotation @ shift) / 2 + rotation @ center - center)
                )
    rotations = np.array([rotation for rotation, _ in found])
    order = int((np.linalg.det(rotations) > 0).sum())
    if order % 2:
        rotations = np.concatenate([rotations, -rotations])
    symmetry = Symmetry(rotations, tuple(mirrors), center, order, len(found) > order)
    return replace(medium, origin=center, real=symmetry.inversion), symmetry


def _operations(medium: Medium) -> list[tuple[Floats, Floats]]:
    """Each rotation or reflection of the crystal, with all its shifts (n, 2), the shortest first."""
    cell = medium.cell
    radius = (10 + 2 * math.sqrt(len(cell.shapes))) / math.sqrt(cell.area)
    if cell.pixels is not None:
        radius = max(radius, min(3 * radius + 60, 0.75 * max(cell.pixels.shape / np.hypot(*cell.vectors.T))))
    reach = reach_of(cell.vectors, 1.001 * radius)
    table, _ = coefficients(medium, reach)
    tolerance = TOLERANCE * table[reach].real
    indices = table_indices(reach).reshape(-1, 2)
    lengths = np.linalg.norm(indices @ cell.reciprocal, axis=1)
    inside = (lengths > 0) & (lengths < radius)
    indices, values = indices[inside], table.ravel()[inside]
    strongest = np.argsort(-np.abs(values) / lengths[inside], kind="stable")
    indices, values = indices[strongest], values[strongest]

    found = []
    for rotation in point_group(cell.vectors):
        turned = indices @ np.rint(cell.reciprocal @ rotation.T @ cell.vectors.T).astype(np.int64)
        targets = table[tuple((turned + reach).T)]
        if np.abs(np.abs(targets) - np.abs(values)).max() > tolerance:
            continue
        shifts = _candidate_shifts(turned, values, targets, tolerance, cell.reciprocal)
        for count in (24, len(values)):
            moved = values[:count] * np.exp(-2j * np.pi * (shifts @ turned[:count].T))
            shifts = shifts[np.abs(moved - targets[:count]).max(axis=1) <= tolerance][:64]
        if len(shifts):
            shifts, _ = nearest_images(shifts @ cell.vectors, cell.vectors)
            found.append((rotation, shifts[np.argsort(np.hypot(*shifts.T), kind="stable")]))
    return found


def _candidate_shifts(
    turned: Ints, values: Complexes, targets: Complexes, tolerance: float, reciprocal: Floats
) -> Floats:
    """Every shift, in lattice coordinates, that matches the phases of two independent strong waves."""
    strong = np.flatnonzero(np.abs(values) > 2 * tolerance)
    if not len(strong):
        return np.zeros((1, 2))
    first = turned[strong[0]]
    across = strong[turned[strong] @ (first[1], -first[0]) != 0]
    chosen = [strong[0], *across[:1]]
    turns = np.angle(values[chosen] / targets[chosen]) / (2 * np.pi)
    if not len(across):  # stripes: only the shift across them matters
        wave = first @ reciprocal
        return np.outer(turns[0] + np.arange(math.gcd(*first)), reciprocal @ wave / (wave @ wave))
    matrix = turned[chosen]
    rows = math.gcd(*first)
    columns = round(abs(np.linalg.det(matrix))) // rows
    return (turns + np.indices((rows, columns)).reshape(2, -1).T) @ np.linalg.inv(matrix).T


def _center(operations: list[Operation], vectors: Floats) -> Floats:
    """The point that the most operations leave in place, an inversion outweighing all others."""
    rotations = np.array([operation.rotation for operation in operations])
    shifts = np.array([operation.shift for operation in operations])
    solvers = np.linalg.pinv(np.eye(2) - rotations, rcond=1e-6)
    solvers[np.trace(rotations, axis1=1, axis2=2) > 1.99] = 0
    fixed = np.einsum("nij,nmj->nmi", solvers, shifts[:, None] + _NEARBY @ vectors).reshape(-1, 2)
    points = np.vstack([np.zeros(2), fixed])
    moved = (np.einsum("nij,pj->pni", rotations, points) + shifts - points[:, None]) @ np.linalg.inv(vectors)
    stays = np.abs(moved - np.rint(moved)).max(axis=2) < 1e-7
    return points[np.argmax(stays @ np.where(np.trace(rotations, axis1=1, axis2=2) < -1.99, 100, 1))]
