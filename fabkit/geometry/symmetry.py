"""The symmetry of a crystal, found from its Fourier coefficients, wherever the origin of the cell lies.

Let c(G) be the Fourier coefficients of ε. If ε(R r + t) = ε(r) for a rotation or reflection R and a shift t,
then c(RG) = c(G) exp(−2πi RG·t). For each R in the point group of the Bravais lattice, the phases of two
strong coefficients leave a few candidates for t, and all the other coefficients test them. Lengths are in
periods, and G is in units of 2π/a.
"""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.fourier import Medium, coefficients, max_orders_for, table_indices
from fabkit.geometry.zone import nearest_images, point_group, shortest_vectors

TOLERANCE = 1e-6
"""Coefficients that differ by less than this fraction of the mean ε count as equal.

The value is a heuristic, well above the quadrature error of the coefficients. A larger one could miss a real
asymmetry, such as one pixel among thousands, and a smaller one would lose symmetries to rounded input.
"""

_NEIGHBOUR_INDICES = np.array(list(itertools.product((0, 1, -1), repeat=2)))


@dataclass(frozen=True, eq=False)
class SymmetryOperation:
    """The map r → rotation · r + shift, in Cartesian coordinates. `rotation` may be a reflection."""

    rotation: Floats
    shift: Floats


@dataclass(frozen=True, eq=False)
class Symmetry:
    """The symmetry operations of a crystal.

    Attributes:
        rotations: all rotations and reflections (n, 2, 2) of k that leave the bands unchanged. Time reversal
            adds k → −k to the crystal's own point group.
        mirrors: for each direction of mirror line, the line nearest to the cell's origin. Glides are left
            out. The mirrors' shifts are for coordinates measured from `center`.
        center: the point of highest symmetry, which is a centre of inversion if there is one.
        order: the number of proper rotations, the identity included, that map the crystal onto itself.
        has_reflection: whether the crystal has a mirror or a glide.
    """

    rotations: Floats
    mirrors: tuple[SymmetryOperation, ...]
    center: Floats
    order: int
    has_reflection: bool

    @property
    def has_inversion(self) -> bool:
        """Whether the crystal has a centre of inversion, which in two dimensions is a rotation by 180°."""
        return self.order % 2 == 0

    @property
    def name(self) -> str:
        """The point group, in Schoenflies notation."""
        if not self.has_reflection:
            return f"C{self.order}"
        return "Cs" if self.order == 1 else f"C{self.order}v"


def find_symmetry(medium: Medium) -> tuple[Medium, Symmetry]:
    """Return the medium with its origin at the point of highest symmetry, and the crystal's symmetry."""
    vectors = shortest_vectors(medium.cell.vectors)
    operations = _find_operations(medium)
    center = _symmetry_center(operations, vectors)
    mirrors = []
    for rotation, shifts in operations:
        if np.linalg.det(rotation) < 0:
            candidates = (shifts[:, None] + _NEIGHBOUR_INDICES @ vectors).reshape(-1, 2)
            # A mirror, unlike a glide, has no shift along its line, so that t + R t = 0.
            candidates = candidates[np.linalg.norm(candidates + candidates @ rotation.T, axis=1) < 1e-5]
            if len(candidates):
                shift = candidates[np.linalg.norm(candidates, axis=1).round(9).argmin()]
                centred_shift = (shift - rotation @ shift) / 2 + rotation @ center - center
                mirrors.append(SymmetryOperation(rotation, centred_shift))
    rotations = np.array([rotation for rotation, _ in operations])
    order = int((np.linalg.det(rotations) > 0).sum())
    if order % 2:
        rotations = np.concatenate([rotations, -rotations])
    symmetry = Symmetry(rotations, tuple(mirrors), center, order, len(operations) > order)
    return replace(medium, origin=center, is_real=symmetry.has_inversion), symmetry


def _find_operations(medium: Medium) -> list[tuple[Floats, Floats]]:
    """Return each rotation or reflection (2, 2) of the crystal, with its shifts (n, 2) from the shortest up.

    Coefficients are compared up to a cutoff in |G|, which is chosen heuristically to resolve the cell's
    details. For n shapes it spans 10 + 2√n Fourier orders. For pixels it is raised to 0.75 cycles per pixel,
    but to no more than three times that first cutoff plus 60. A higher cutoff costs time, and a lower one
    could overlook a small asymmetry.
    """
    cell = medium.cell
    cutoff = (10 + 2 * math.sqrt(len(cell.shapes))) / math.sqrt(cell.area)
    if cell.pixels is not None:
        cutoff = max(cutoff, min(3 * cutoff + 60, 0.75 * max(cell.pixels.shape / np.hypot(*cell.vectors.T))))
    max_orders = max_orders_for(cell.vectors, 1.001 * cutoff)
    table, _ = coefficients(medium, max_orders)
    tolerance = TOLERANCE * table[max_orders].real
    indices = table_indices(max_orders).reshape(-1, 2)
    lengths = np.linalg.norm(indices @ cell.reciprocal, axis=1)
    inside = (lengths > 0) & (lengths < cutoff)
    indices, values = indices[inside], table.ravel()[inside]
    strongest = np.argsort(-np.abs(values) / lengths[inside], kind="stable")
    indices, values = indices[strongest], values[strongest]

    operations = []
    for rotation in point_group(cell.vectors):
        rotated = indices @ np.rint(cell.reciprocal @ rotation.T @ cell.vectors.T).astype(np.int64)
        targets = table[tuple((rotated + max_orders).T)]
        if np.abs(np.abs(targets) - np.abs(values)).max() > tolerance:
            continue
        shifts = _candidate_shifts(rotated, values, targets, tolerance, cell.reciprocal)
        # The 24 leading coefficients cheaply reject most candidates. At most 64 go on, to bound the cost.
        for count in (24, len(values)):
            shifted = values[:count] * np.exp(-2j * np.pi * (shifts @ rotated[:count].T))
            shifts = shifts[np.abs(shifted - targets[:count]).max(axis=1) <= tolerance][:64]
        if len(shifts):
            shifts, _ = nearest_images(shifts @ cell.vectors, cell.vectors)
            operations.append((rotation, shifts[np.argsort(np.hypot(*shifts.T), kind="stable")]))
    return operations


def _candidate_shifts(
    rotated: Ints, values: Complexes, targets: Complexes, tolerance: float, reciprocal: Floats
) -> Floats:
    """Return every shift (n, 2), in lattice coordinates, that matches the phases of two strong coefficients.

    `rotated` holds the orders of RG, `values` holds c(G) and `targets` holds c(RG), all in descending order
    of |c(G)| / |G|. The first two that exceed twice the `tolerance` and have linearly independent G are used.
    For a uniform medium, which has none, only the zero shift is returned.
    """
    strong = np.flatnonzero(np.abs(values) > 2 * tolerance)
    if not len(strong):
        return np.zeros((1, 2))
    first = rotated[strong[0]]
    independent = strong[rotated[strong] @ (first[1], -first[0]) != 0]
    chosen = [strong[0], *independent[:1]]
    phases = np.angle(values[chosen] / targets[chosen]) / (2 * np.pi)
    if not len(independent):  # For stripes, only the shift across them matters.
        g_vector = first @ reciprocal
        wavelength = reciprocal @ g_vector / (g_vector @ g_vector)
        return np.outer(phases[0] + np.arange(math.gcd(*first)), wavelength)
    matrix = rotated[chosen]
    rows = math.gcd(*first)
    columns = round(abs(np.linalg.det(matrix))) // rows
    return (phases + np.indices((rows, columns)).reshape(2, -1).T) @ np.linalg.inv(matrix).T


def _symmetry_center(operations: list[tuple[Floats, Floats]], vectors: Floats) -> Floats:
    """Return the point that the most operations leave fixed, up to a lattice vector.

    The inversion has a weight of 100, more than all other operations together, because a centre of inversion
    makes the Fourier coefficients real. In a tie the origin is preferred.

    The point is Cartesian. `operations` holds each rotation or reflection with its shifts, the shortest
    first.
    """
    rotations = np.array([rotation for rotation, _ in operations])
    shifts = np.array([all_shifts[0] for _, all_shifts in operations])
    inverses = np.linalg.pinv(np.eye(2) - rotations, rcond=1e-6)
    # The trace is 2 for the identity, which singles out no point, and −2 for the inversion.
    inverses[np.trace(rotations, axis1=1, axis2=2) > 1.99] = 0
    fixed = np.einsum("nij,nmj->nmi", inverses, shifts[:, None] + _NEIGHBOUR_INDICES @ vectors).reshape(-1, 2)
    points = np.vstack([np.zeros(2), fixed])
    images = np.einsum("nij,pj->pni", rotations, points) + shifts
    displacements = (images - points[:, None]) @ np.linalg.inv(vectors)
    is_fixed = np.abs(displacements - np.rint(displacements)).max(axis=2) < 1e-7
    return points[np.argmax(is_fixed @ np.where(np.trace(rotations, axis1=1, axis2=2) < -1.99, 100, 1))]
