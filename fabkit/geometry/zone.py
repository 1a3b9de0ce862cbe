"""Two-dimensional lattices and their Brillouin zones. Wave vectors are Cartesian, in units of 2π/a.

A lattice is given by its two basis vectors, as the rows of a (2, 2) array. Reduced coordinates are those in
the basis of the reciprocal lattice vectors.
"""

import itertools

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.geometry.cell import reciprocal_of

_NEIGHBOURS = np.array(sorted(itertools.product((-1, 0, 1), repeat=2), key=lambda step: np.abs(step).sum()))
"""The indices (9, 2) of a lattice point and its eight neighbours, with the point itself first."""
_INTEGER_MATRICES = np.array(list(itertools.product((1, 0, -1), repeat=4))).reshape(-1, 2, 2)
"""All 2 × 2 matrices with entries of −1, 0 and 1.

In the basis of its two shortest vectors, every symmetry of a lattice is one of them.
"""
_TIE_TOLERANCE = 1e-9
"""Squared lengths whose relative difference is below this differ only by rounding."""

WEDGE_DIRECTION = np.array([np.cos(0.3), np.sin(0.3)])
"""Of symmetry-equivalent wave vectors, the one furthest along this direction lies in the irreducible zone.

The angle of 0.3 rad is arbitrary, except that it avoids the mirror lines of the square and triangular
lattices and lies between 0° and 30°, within their conventional irreducible zones.
"""


def shortest_vectors(vectors: Floats) -> Floats:
    """Return the two shortest vectors that span the same lattice, by Lagrange's reduction.

    A margin of 1e-6 keeps a basis that is already reduced, such as the triangular one, despite rounding.
    """
    pair = np.array(vectors, dtype=float)
    while True:
        gram = pair @ pair.T
        short = int(gram[1, 1] < gram[0, 0])
        ratio = gram[0, 1] / gram[short, short]
        if abs(ratio) <= 0.5 + 1e-6:
            return pair
        pair[1 - short] -= np.rint(ratio) * pair[short]


def nearest_images(points: Floats, vectors: Floats) -> tuple[Floats, Bools]:
    """Return the points (n, 2) moved into a lattice's Wigner–Seitz cell, and whether each is on its edge."""
    images, lengths = _nearby_images(points, shortest_vectors(vectors))
    tied = (lengths <= lengths.min(axis=1, keepdims=True) * (1 + _TIE_TOLERANCE)).sum(axis=1) > 1
    return images[np.arange(len(points)), lengths.argmin(axis=1)], tied


def _nearby_images(points: Floats, shortest: Floats) -> tuple[Floats, Floats]:
    """Return nine periodic images (n, 9, 2) of each point, and their squared lengths (n, 9).

    `shortest` holds the lattice's two shortest vectors. The image nearest to the origin is among the nine.
    """
    near = points - np.rint(points @ np.linalg.inv(shortest)) @ shortest
    images = near[:, None] + _NEIGHBOURS @ shortest
    return images, images[..., 0] ** 2 + images[..., 1] ** 2


def point_group(vectors: Floats) -> Floats:
    """Return the rotations and reflections (n, 2, 2) that map the Bravais lattice onto itself.

    They must be orthogonal to 1e-7, so lattice vectors need about eight digits to count as triangular.
    """
    shortest = shortest_vectors(vectors)
    maps = shortest.T @ _INTEGER_MATRICES @ np.linalg.inv(shortest.T)
    return maps[np.abs(maps @ maps.transpose(0, 2, 1) - np.eye(2)).max(axis=(1, 2)) < 1e-7]


def fold_to_irreducible_zone(
    k_points: Floats, reciprocal: Floats, rotations: Floats
) -> tuple[Floats, Floats]:
    """Return the k-points (n, 2) mapped into the irreducible Brillouin zone, and the rotations used.

    Each of those rotations (n, 2, 2) is one of `rotations`, and is applied after a translation into the first
    zone.
    """
    images, lengths = _nearby_images(k_points, shortest_vectors(reciprocal))
    projections = images @ (WEDGE_DIRECTION @ rotations).T
    projections[lengths > lengths.min(axis=1, keepdims=True) * (1 + _TIE_TOLERANCE)] = -np.inf
    image, rotation = np.divmod(projections.reshape(len(k_points), -1).argmax(axis=1), len(rotations))
    matrices = rotations[rotation]
    return np.einsum("nij,nj->ni", matrices, images[np.arange(len(k_points)), image]), matrices


def zone_corners(reciprocal: Floats, rotations: Floats | None = None) -> Floats:
    """Return the anticlockwise corners (n, 2) of the first Brillouin zone, or of its irreducible part.

    A large square is clipped by the bisector of each nearby reciprocal lattice vector (the Sutherland–Hodgman
    algorithm). With `rotations`, it is also clipped to the wedge around `WEDGE_DIRECTION`. A corner within a
    relative 1e-7 of a clipping line lies on it, which avoids duplicate corners.
    """
    neighbours = _NEIGHBOURS[1:] @ shortest_vectors(reciprocal)
    half_planes = [(normal, normal @ normal / 2) for normal in neighbours]
    if rotations is not None:
        half_planes += [(WEDGE_DIRECTION @ rotation - WEDGE_DIRECTION, 0.0) for rotation in rotations]
    scale = np.abs(neighbours).max()
    corners = 2 * scale * np.array([[1.0, -1.0], [1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]])
    for normal, limit in half_planes:
        excess = corners @ normal - limit
        excess[np.abs(excess) < 1e-7 * scale] = 0
        kept = []
        for here in range(len(corners)):
            there = (here + 1) % len(corners)
            if excess[here] <= 0:
                kept.append(corners[here])
            if excess[here] * excess[there] < 0:
                fraction = excess[here] / (excess[here] - excess[there])
                kept.append(corners[here] + fraction * (corners[there] - corners[here]))
        corners = np.array(kept)
    return corners


def zone_edge_midpoints(reciprocal: Floats) -> Floats:
    """Return the midpoints (n, 2) of the Brillouin zone's edges.

    Edge i ends at corner i of `zone_corners`.
    """
    corners = zone_corners(reciprocal)
    return (corners + np.roll(corners, 1, axis=0)) / 2


def high_symmetry_path(vectors: Floats) -> tuple[tuple[str, ...], Floats]:
    """Return the names and reduced coordinates (n, 2) of the points of the conventional path from Γ to Γ.

    The path runs around the irreducible zone of the Bravais lattice. The order of the point group and the
    number of zone corners identify a triangular (12 and 6), square (8 and 4) or rectangular (4 and 4)
    lattice. Any other gets the path of an oblique lattice.
    """
    reciprocal = reciprocal_of(vectors)
    corners = zone_corners(reciprocal)
    boundary = np.stack([zone_edge_midpoints(reciprocal), corners], axis=1).reshape(-1, 2)
    if np.linalg.det(vectors) < 0:
        boundary = np.roll(boundary[::-1], 1, axis=0)
    start = 2 * int(np.argmax(boundary[::2] @ reciprocal[0] / np.linalg.norm(boundary[::2], axis=1)))
    lattice_type = len(point_group(vectors)), len(corners)
    names = {(12, 6): "M K", (8, 4): "X M", (4, 4): "X S Y"}.get(lattice_type, "X H C H₁ Y H₂")
    points = np.roll(boundary, -start, axis=0)[: len(names.split())] @ vectors.T
    # Halves and thirds are freed of their rounding errors.
    exact = np.rint(6 * points) / 6
    points = np.where(np.abs(points - exact) < 1e-12, exact, points) + 0.0
    return ("Γ", *names.split(), "Γ"), np.vstack([[0.0, 0.0], points, [0.0, 0.0]])
