"""The edge error of a unit cell: a uniform offset of all interfaces, as from over-exposure or over-etch."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Cell, EllipticRegion, PolygonRegion, Region
from fabkit.geometry.motif import polygon_of, regions_of
from fabkit.geometry.regions import outline_of

_CONTACT_GAP = 1e-9
"""Polygons are grown by this many periods before they are merged, so that rounding leaves no slits."""
_MIN_SIZE = 1e-4
"""The length, in periods, below which a shape counts as vanished.

It applies to an ellipse's smaller radius, and to the square root of a polygon's area. The value is a
heuristic: such a shape is far below the resolution of any solver.
"""
_UNIT_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def offset_edges(cell: Cell, distance: float) -> Cell:
    """Return the cell with the higher-index material grown by `distance`, in periods, at every interface.

    A negative distance shrinks it. Corners stay sharp, an ellipse remains an ellipse with both radii changed,
    and a shape that shrinks to nothing is dropped. Pixels, which must be of two materials, are first
    converted to polygons. Whether a shape grows or shrinks depends on whether its ε is above or below that of
    the material beneath it.
    """
    if cell.pixels is not None:
        tiles = (np.argwhere(cell.pixels > cell.epsilons[0])[:, None] + _UNIT_CORNERS) / cell.pixels.shape
        solid = tuple(PolygonRegion(tile @ cell.vectors, cell.epsilons[-1]) for tile in tiles)
        cell = Cell(cell.vectors, cell.epsilons[0], solid)
    shapes: list[Region] = []
    for _, indices in itertools.groupby(range(len(cell.shapes)), lambda index: cell.shapes[index].epsilon):
        first, *others = indices
        group = cell.shapes[first : first + 1 + len(others)]
        contrasts = [shape.epsilon - _epsilon_beneath(cell, first, shape) for shape in group]
        growths = distance * np.sign(contrasts)
        for shape, growth in zip(group, growths, strict=True):
            if isinstance(shape, EllipticRegion) and min(shape.radii) + growth > _MIN_SIZE:
                shapes.append(replace(shape, radii=(shape.radii[0] + growth, shape.radii[1] + growth)))
        for growth in dict.fromkeys(growths):
            equally_grown = [shape for shape, amount in zip(group, growths, strict=True) if amount == growth]
            polygons = [shape for shape in equally_grown if isinstance(shape, PolygonRegion)]
            shapes += _offset_polygons(polygons, growth, cell.vectors)
    return replace(cell, shapes=tuple(shapes))


def _epsilon_beneath(cell: Cell, count: int, shape: Region) -> float:
    """Return the ε at an interior point of `shape`, counting only the cell's first `count` shapes.

    Their periodic images up to two cells away count too.
    """
    if not count:
        return cell.background
    interior_point = shapely.get_coordinates(shapely.Polygon(outline_of(shape)).representative_point())
    points = interior_point + _lattice_translations(cell.vectors, 2)
    for earlier in reversed(cell.shapes[:count]):
        if shapely.intersects_xy(polygon_of(earlier), points).any():
            return earlier.epsilon
    return cell.background


def _lattice_translations(vectors: Floats, max_index: int) -> Floats:
    """Return the lattice vectors i a1 + j a2 with |i| and |j| up to `max_index`, as an (n, 2) array."""
    return np.array(list(itertools.product(range(-max_index, max_index + 1), repeat=2))) @ vectors


def _offset_polygons(
    polygons: Sequence[PolygonRegion], growth: float, vectors: Floats
) -> Iterator[PolygonRegion]:
    """Yield the polygons, which share one ε, with their edges moved outward by `growth` periods.

    There is no interface where polygons touch each other or their periodic images, so they are merged first.
    If they touch their images, the result is clipped to the unit cell centred on the origin.
    """
    if not polygons:
        return
    touching = shapely.buffer([polygon_of(polygon) for polygon in polygons], _CONTACT_GAP, join_style="mitre")
    joined = shapely.union_all(touching)
    max_index = int(np.abs(shapely.get_coordinates(joined) @ np.linalg.inv(vectors)).max()) + 2
    images = [shapely.transform(joined, step.__add__) for step in _lattice_translations(vectors, max_index)]
    touches_images = shapely.intersects(joined, images).sum() > 1
    whole = shapely.union_all(images) if touches_images else joined
    grown = whole.buffer(growth - _CONTACT_GAP, join_style="mitre")
    if touches_images:
        grown = grown.intersection(shapely.Polygon((_UNIT_CORNERS - 0.5) @ vectors))
    # Simplifying removes the tiny steps that growing by `_CONTACT_GAP` leaves along the edges.
    for part in shapely.get_parts(shapely.simplify(grown, 100 * _CONTACT_GAP)):
        if part.area > _MIN_SIZE**2:
            yield from regions_of(part, polygons[0].epsilon)
