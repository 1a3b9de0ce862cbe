"""Lattices and their Brillouin zones. Wave vectors are Cartesian, in units of 2π/a."""

import itertools

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.geometry.cell import reciprocal_of

_STEPS = np.array(sorted(itertools.product((-1, 0, 1), repeat=2), key=lambda step: np.abs(step).sum()))
_UNIT_MATRICES = np.array(list(itertools.product((1, 0, -1), repeat=4))).reshape(-1, 2, 2)
_TIE = 1e-9

WEDGE_DIRECTION = np.array([np.cos(0.3), np.sin(0.3)])
"""Of equivalent wave vectors, the one furthest along this direction stands for all."""


def shortest_vectors(vectors: Floats) -> Floats:
    """The two shortest vectors that span the same lattice, by Lagrange's reduction."""
    pair = np.array(vectors, dtype=float)
    while True:
        gram = pair @ pair.T
        short = int(gram[1, 1] < gram[0, 0])
        ratio = gram[0, 1] / gram[short, short]
        if abs(ratio) <= 0.5 + 1e-6:
            return pair
        pair[1 - short] -= np.rint(ratio) * pair[short]


def nearest_images(points: Floats, vectors: Floats) -> tuple[Floats, Bools]:
    """Move `points` (n, 2) by lattice vectors into the Wigner–Seitz cell. Also says which lie on its edge."""
    images, lengths = _images(points, shortest_vectors(vectors))
    tied = (lengths <= lengths.min(axis=1, keepdims=True) * (1 + _TIE)).sum(axis=1) > 1
    return images[np.arange(len(points)), lengths.argmin(axis=1)], tied


def _images(points: Floats, shortest: Floats) -> tuple[Floats, Floats]:
    """Nine images (n, 9, 2) of each point, the shortest among them, and their squared lengths."""
    near = points - np.rint(points @ np.linalg.inv(shortest)) @ shortest
    images = near[:, None] + _STEPS @ shortest
    return images, images[..., 0] ** 2 + images[..., 1] ** 2


def point_group(vectors: Floats) -> Floats:
    """The rotations and reflections (n, 2, 2) that map the bare lattice onto itself."""
    shortest = shortest_vectors(vectors)
    maps = shortest.T @ _UNIT_MATRICES @ np.linalg.inv(shortest.T)
    return maps[np.abs(maps @ maps.transpose(0, 2, 1) - np.eye(2)).max(axis=(1, 2)) < 1e-7]


def fold(k_points: Floats, reciprocal: Floats, rotations: Floats) -> tuple[Floats, Floats]:
    """Each k-point's equivalent in the irreducible zone (n, 2), and the rotation (n, 2, 2) to it."""
    images, lengths = _images(k_points, shortest_vectors(reciprocal))
    reach = images @ (WEDGE_DIRECTION @ rotations).T
    reach[lengths > lengths.min(axis=1, keepdims=True) * (1 + _TIE)] = -np.inf
    image, rotation = np.divmod(reach.reshape(len(k_points), -1).argmax(axis=1), len(rotations))
    turns = rotations[rotation]
    return np.einsum("nij,nj->ni", turns, images[np.arange(len(k_points)), image]), turns


def zone_corners(reciprocal: Floats, rotations: Floats | None = None) -> Floats:
    """The anticlockwise corners of the first Brillouin zone, or of its irreducible part under `rotations`."""
    neighbours = _STEPS[1:] @ shortest_vectors(reciprocal)
    limits = [(normal, normal @ normal / 2) for normal in neighbours]
    if rotations is not None:
        limits += [(WEDGE_DIRECTION @ rotation - WEDGE_DIRECTION, 0.0) for rotation in rotations]
    scale = np.abs(neighbours).max()
    corners = 2 * scale * np.array([[1.0, -1.0], [1.0, 1.0], [-1.0, 1.0], [-1.0, -1.0]])
    for normal, limit in limits:
        excess = corners @ normal - limit
        excess[np.abs(excess) < 1e-7 * scale] = 0
        kept = []
        for here in range(len(corners)):
            there = (here + 1) % len(corners)
            if excess[here] <= 0:
                kept.append(corners[here])
            if excess[here] * excess[there] < 0:
                share = excess[here] / (excess[here] - excess[there])
                kept.append(corners[here] + share * (corners[there] - corners[here]))
        corners = np.array(kept)
    return corners


def zone_middles(reciprocal: Floats) -> Floats:
    """The middle of the zone's edge before each of its corners."""
    corners = zone_corners(reciprocal)
    return (corners + np.roll(corners, 1, axis=0)) / 2


def usual_path(vectors: Floats) -> tuple[tuple[str, ...], Floats]:
    """Names and reduced coordinates of the corners of the bare lattice's irreducible zone, from Γ to Γ."""
    reciprocal = reciprocal_of(vectors)
    corners = zone_corners(reciprocal)
    rim = np.stack([zone_middles(reciprocal), corners], axis=1).reshape(-1, 2)
    if np.linalg.det(vectors) < 0:
        rim = np.roll(rim[::-1], 1, axis=0)
    start = 2 * int(np.argmax(rim[::2] @ reciprocal[0] / np.linalg.norm(rim[::2], axis=1)))
    names = {(12, 6): "M K", (8, 4): "X M", (4, 4): "X S Y"}.get(
        (len(point_group(vectors)), len(corners)), "X H C H₁ Y H₂"
    )
    points = np.roll(rim, -start, axis=0)[: len(names.split())] @ vectors.T
    exact = np.rint(6 * points) / 6
    points = np.where(np.abs(points - exact) < 1e-12, exact, points) + 0.0
    return ("Γ", *names.split(), "Γ"), np.vstack([[0.0, 0.0], points, [0.0, 0.0]])
