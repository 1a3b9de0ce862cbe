"""Resolving shapes that overlap each other, or their own periodic images, into disjoint regions.

Lengths are Cartesian, in periods, except that lattice coordinates (s1, s2) stand for the point s1 a1 + s2 a2.
"""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.cell import Cell, EllipticRegion, PolygonRegion, Region
from fabkit.geometry.zone import nearest_images, shortest_vectors

ELLIPSE_VERTICES = 240
"""The number of vertices of the polygon that replaces an ellipse where one is needed.

The polygon has the same area, and its radius is within 0.006% of the ellipse's. That error falls as the
inverse square of the number, while the cost of a Fourier transform grows in proportion to it.
"""


@dataclass(frozen=True, eq=False)
class Ring:
    """A closed boundary with `vertices` (n, 2) in lattice coordinates.

    It runs anticlockwise around a region of permittivity `epsilon`, or clockwise around a hole in that
    region.
    """

    vertices: Floats
    epsilon: float


def disjoint_regions(cell: Cell) -> tuple[tuple[EllipticRegion, ...], tuple[Ring, ...]]:
    """Return the whole ellipses and the polygonal rings that make up a cell, with no overlap between them.

    Each therefore lies directly on the background. A shape is kept as it is if its bounding circle meets no
    other shape's, nor that of its own periodic image. All other shapes are cut against each other as
    polygons.
    """
    if not cell.shapes:
        return (), ()
    outlines = [outline_of(shape) for shape in cell.shapes]
    centers = np.array([outline.mean(axis=0) for outline in outlines])
    radii = np.array([np.linalg.norm(outline - outline.mean(axis=0), axis=1).max() for outline in outlines])
    offsets, _ = nearest_images((centers[:, None] - centers).reshape(-1, 2), cell.vectors)
    distances = np.linalg.norm(offsets, axis=1).reshape(len(centers), -1)
    np.fill_diagonal(distances, np.linalg.norm(shortest_vectors(cell.vectors), axis=1).min())
    isolated = (distances > radii[:, None] + radii).all(axis=1)

    ellipses, rings, overlapping = [], [], []
    for shape, is_isolated in zip(cell.shapes, isolated, strict=True):
        if not is_isolated:
            overlapping.append(shape)
        elif isinstance(shape, EllipticRegion):
            ellipses.append(shape)
        else:
            boundaries = [ring @ cell.reciprocal.T for ring in (shape.vertices, *shape.holes)]
            rings += _oriented_rings(boundaries, shape.epsilon)
    if overlapping:
        rings += _visible_rings(cell, overlapping)
    return tuple(ellipses), tuple(rings)


def outline_of(shape: Region) -> Floats:
    """Return the Cartesian vertices (n, 2) of a shape's outer boundary."""
    return shape.outline(ELLIPSE_VERTICES) if isinstance(shape, EllipticRegion) else shape.vertices


def beam_vectors(shapes: Iterable[Region], length: float = 1.0) -> Floats:
    """Return the lattice vectors of a rectangular cell that encloses a nanobeam.

    The cell is `length` long along x. Along y it holds the shapes with one period to spare on each side.
    """
    half_width = max((np.abs(outline_of(shape)[:, 1]).max() for shape in shapes), default=0.0)
    return np.diag([length, 2 * half_width + 2])


def cells_spanned(outline: Floats) -> tuple[Ints, Ints]:
    """Return the indices (i, j) of the first cell that an outline overlaps, and of the one past the last.

    The outline (n, 2) is in lattice coordinates.
    """
    return np.floor(outline.min(axis=0)).astype(np.int64), np.ceil(outline.max(axis=0)).astype(np.int64)


def interface_size(
    cell: Cell, ellipses: tuple[EllipticRegion, ...], rings: tuple[Ring, ...]
) -> tuple[float, float]:
    """Return the total length of a cell's interfaces, in periods, and their total turning, in right angles.

    The turning is the sum of the absolute changes of direction along the interfaces, so it is 4 for a
    rectangle or an ellipse. For pixels, it is the number of corners. The perimeter of an ellipse is
    approximated as π (r1 + r2).
    """
    if cell.pixels is not None:
        across = [cell.pixels != np.roll(cell.pixels, 1, axis) for axis in (1, 0)]
        sides = np.linalg.norm(cell.vectors, axis=1) / cell.pixels.shape
        jumps = cell.pixels - np.roll(cell.pixels, 1, 0)
        return float(sides @ np.sum(across, axis=(1, 2))), float((jumps != np.roll(jumps, 1, 1)).sum())
    length, turning = sum(np.pi * sum(ellipse.radii) for ellipse in ellipses), 2 * np.pi * len(ellipses)
    for ring in rings:
        edges = (np.roll(ring.vertices, -1, axis=0) - ring.vertices) @ cell.vectors @ (1, 1j)
        length += np.abs(edges).sum()
        turning += np.abs(np.angle(edges * np.roll(edges, 1).conj())).sum()
    return length, turning / (np.pi / 2)


def _oriented_rings(outlines: list[Floats], epsilon: float) -> list[Ring]:
    """Return the first outline as an anticlockwise ring, and the others (its holes) as clockwise rings."""
    rings = []
    for index, outline in enumerate(outlines):
        x, y = outline.T
        anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)  # The sign of the shoelace formula.
        rings.append(Ring(outline if anticlockwise == (index == 0) else outline[::-1], epsilon))
    return rings


def _visible_rings(cell: Cell, shapes: list[Region]) -> list[Ring]:
    """Return the rings of what later shapes leave uncovered of each shape, wrapped into the unit square."""
    import shapely

    square, covered, rings = shapely.box(0, 0, 1, 1), shapely.Polygon(), []
    for shape in reversed(shapes):
        outer = outline_of(shape) @ cell.reciprocal.T
        holes = [hole @ cell.reciprocal.T for hole in shape.holes] if isinstance(shape, PolygonRegion) else []
        images = [
            shapely.Polygon(outer - step, [hole - step for hole in holes])
            for step in itertools.product(*map(range, *cells_spanned(outer)))
        ]
        pieces = shapely.intersection(shapely.make_valid(images), square)
        wrapped = shapely.union_all([part for part in shapely.get_parts(pieces) if part.area > 0])
        for part in shapely.get_parts(shapely.difference(wrapped, covered)):
            if part.area > 0:
                outlines = [shapely.get_coordinates(ring)[:-1] for ring in shapely.get_rings(part)]
                rings += _oriented_rings(outlines, shape.epsilon)
        covered = shapely.union(covered, wrapped)
    return rings
