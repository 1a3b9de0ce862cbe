"""Turns shapes that overlap each other, or their own repeats, into regions that do not."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.cell import Cell, EllipticRegion, PolygonRegion, Region
from fabkit.geometry.zone import nearest_images, shortest_vectors

ELLIPSE_VERTICES = 240
"""An ellipse that must be cut becomes this polygon, of equal area and within 0.006% of it in radius."""


@dataclass(frozen=True, eq=False)
class Ring:
    """A closed outline in lattice coordinates: anticlockwise around `epsilon`, or clockwise as a hole."""

    vertices: Floats
    epsilon: float


def disjoint_regions(cell: Cell) -> tuple[tuple[EllipticRegion, ...], tuple[Ring, ...]]:
    """Whole ellipses and polygonal rings that lie directly on the background."""
    if not cell.shapes:
        return (), ()
    outlines = [outline_of(shape) for shape in cell.shapes]
    centers = np.array([outline.mean(axis=0) for outline in outlines])
    radii = np.array([np.linalg.norm(o - c, axis=1).max() for o, c in zip(outlines, centers, strict=True)])
    offsets, _ = nearest_images((centers[:, None] - centers).reshape(-1, 2), cell.vectors)
    distances = np.linalg.norm(offsets, axis=1).reshape(len(centers), -1)
    np.fill_diagonal(distances, np.linalg.norm(shortest_vectors(cell.vectors), axis=1).min())
    alone = (distances > radii[:, None] + radii).all(axis=1)

    ellipses, rings, crowded = [], [], []
    for shape, is_alone in zip(cell.shapes, alone, strict=True):
        if not is_alone:
            crowded.append(shape)
        elif isinstance(shape, EllipticRegion):
            ellipses.append(shape)
        else:
            rings += _rings(
                [ring @ cell.reciprocal.T for ring in (shape.vertices, *shape.holes)], shape.epsilon
            )
    if crowded:
        rings += _visible_rings(cell, crowded)
    return tuple(ellipses), tuple(rings)


def outline_of(shape: Region) -> Floats:
    """The Cartesian vertices of a shape's outer edge."""
    return shape.outline(ELLIPSE_VERTICES) if isinstance(shape, EllipticRegion) else shape.vertices


def beam_vectors(shapes: Iterable[Region], length: float = 1.0) -> Floats:
    """A beam's cell: `length` along x, and along y its shapes with a period to spare on each side."""
    reach = max((np.abs(outline_of(shape)[:, 1]).max() for shape in shapes), default=0.0)
    return np.diag([length, 2 * reach + 2])


def cells_spanned(outline: Floats) -> tuple[Ints, Ints]:
    """The first cell, and the one past the last, that an outline in lattice coordinates reaches."""
    return np.floor(outline.min(axis=0)).astype(np.int64), np.ceil(outline.max(axis=0)).astype(np.int64)


def interface_size(
    cell: Cell, ellipses: tuple[EllipticRegion, ...], rings: tuple[Ring, ...]
) -> tuple[float, float]:
    """The length of all interfaces, and how many right angles they turn through."""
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


def _rings(outlines: list[Floats], epsilon: float) -> list[Ring]:
    """The outer outline and its holes, each turned the right way round."""
    rings = []
    for index, outline in enumerate(outlines):
        x, y = outline.T
        anticlockwise = x @ np.roll(y, -1) > y @ np.roll(x, -1)
        rings.append(Ring(outline if anticlockwise == (index == 0) else outline[::-1], epsilon))
    return rings


def _visible_rings(cell: Cell, shapes: list[Region]) -> list[Ring]:
    """Wrap each shape into the unit square, and keep what no later shape covers."""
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
                rings += _rings(outlines, shape.epsilon)
        covered = shapely.union(covered, wrapped)
    return rings
