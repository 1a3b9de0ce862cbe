"""Moving every edge of a cell by one distance, as an exposure or an etch that is a little off does."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import shapely

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Cell, EllipticRegion, PolygonRegion, Region
from fabkit.geometry.motif import polygon_of, regions_of
from fabkit.geometry.regions import outline_of

_TOUCH = 1e-9
_SMALLEST = 1e-4
_CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])


def moved_edges(cell: Cell, distance: float) -> Cell:
    """The denser material grows by `distance`, in periods, at every interface. Corners stay sharp.

    An ellipse stays one, with both radii changed. A shape that shrinks to nothing is left out.
    """
    if cell.pixels is not None:
        tiles = (np.argwhere(cell.pixels > cell.epsilons[0])[:, None] + _CORNERS) / cell.pixels.shape
        solid = tuple(PolygonRegion(tile @ cell.vectors, cell.epsilons[-1]) for tile in tiles)
        cell = Cell(cell.vectors, cell.epsilons[0], solid)
    shapes: list[Region] = []
    for _, places in itertools.groupby(range(len(cell.shapes)), lambda place: cell.shapes[place].epsilon):
        first, *others = places
        alike = cell.shapes[first : first + 1 + len(others)]
        growths = [distance * np.sign(shape.epsilon - _beneath(cell, first, shape)) for shape in alike]
        for shape, growth in zip(alike, growths, strict=True):
            if isinstance(shape, EllipticRegion) and min(shape.radii) + growth > _SMALLEST:
                shapes.append(replace(shape, radii=(shape.radii[0] + growth, shape.radii[1] + growth)))
        for growth in dict.fromkeys(growths):
            polygons = [
                shape
                for shape, its in zip(alike, growths, strict=True)
                if its == growth and isinstance(shape, PolygonRegion)
            ]
            shapes += _grown(polygons, growth, cell.vectors)
    return replace(cell, shapes=tuple(shapes))


def _beneath(cell: Cell, count: int, shape: Region) -> float:
    """The ε under the middle of a shape, when only the first `count` shapes are laid down."""
    if not count:
        return cell.background
    middle = shapely.get_coordinates(shapely.Polygon(outline_of(shape)).representative_point())
    points = middle + _steps(cell.vectors, 2)
    covering = (
        one for one in cell.shapes[:count][::-1] if shapely.intersects_xy(polygon_of(one), points).any()
    )
    return next((one.epsilon for one in covering), cell.background)


def _steps(vectors: Floats, reach: int) -> Floats:
    return np.array(list(itertools.product(range(-reach, reach + 1), repeat=2))) @ vectors


def _grown(polygons: Sequence[PolygonRegion], growth: float, vectors: Floats) -> Iterator[PolygonRegion]:
    """Polygons that touch each other or their own repeats have no edge there, so they are joined first."""
    if not polygons:
        return
    joined = shapely.union_all(
        shapely.buffer([polygon_of(one) for one in polygons], _TOUCH, join_style="mitre")
    )
    reach = int(np.abs(shapely.get_coordinates(joined) @ np.linalg.inv(vectors)).max()) + 2
    images = [shapely.transform(joined, step.__add__) for step in _steps(vectors, reach)]
    repeats = shapely.intersects(joined, images).sum() > 1
    grown = (shapely.union_all(images) if repeats else joined).buffer(growth - _TOUCH, join_style="mitre")
    if repeats:
        grown = grown.intersection(shapely.Polygon((_CORNERS - 0.5) @ vectors))
    for part in shapely.get_parts(shapely.simplify(grown, 100 * _TOUCH)):
        if part.area > _SMALLEST**2:
            yield from regions_of(part, polygons[0].epsilon)
