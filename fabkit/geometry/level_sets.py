"""The level sets of a unit cell, which describe its materials independently of how they were drawn.

A cell's values are permittivities or ordered labels. The *level set* of a value v is the region in which the
value is at least v, so with two materials the only one is the solid. Lengths are in periods, and a *periodic
region* is stored as in `fabkit.geometry.periodic`.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import periodic
from fabkit.geometry.cell import Cell, Region
from fabkit.geometry.motif import polygon_of, regions_of, wrapped_region
from fabkit.geometry.planar import transform, translate
from fabkit.geometry.regions import outline_of
from fabkit.geometry.zone import nearest_images, shortest_vectors

MIN_FEATURE = 1e-4
"""The length, in periods, below which a shape counts as vanished.

It applies to an ellipse's smaller radius, and to the square root of a polygon's area. The value is a
heuristic: such a shape is far below the resolution of any solver.
"""


@dataclass(frozen=True, eq=False)
class LevelSets:
    """A cell as a background under nested regions, of which later ones cover earlier ones.

    Attributes:
        corner: the Cartesian position of the corner of the unit square that holds the regions.
        regions: a periodic region for each value but the background. It is the value's level set if the value
            is above the background, and otherwise the region in which the cell's value is at most that one.
    """

    vectors: Floats
    background: float
    corner: Floats
    regions: dict[float, Geometry]

    def map(self, operation: Callable[[Geometry, float], Geometry]) -> Cell:
        """Return the cell in which each periodic region is replaced by `operation(region, sign)`.

        The sign is +1 for a level set and −1 for the complement of one. The cell's shapes are whole connected
        components, so a nanobeam stays in one piece around its axis.
        """
        background, shapes = self.background, list[Region]()
        for value, region in self.regions.items():
            result = operation(region, np.sign(value - self.background))
            if result.area > 1 - MIN_FEATURE**2:
                background, shapes = value, []
                continue
            for piece in periodic.whole_components(result):
                piece = translate(transform(piece, self.vectors), self.corner)
                shapes += regions_of(piece, value) if piece.area > MIN_FEATURE**2 else ()
        return Cell(self.vectors, background, tuple(shapes))


def level_sets(cell: Cell) -> LevelSets:
    """Return the level sets of a cell, in a unit square that is centred on its shapes.

    The margin of a nanobeam's cell therefore lies along the edge of the square.
    """
    outlines = [transform(polygon_of(shape), cell.reciprocal.T) for shape in cell.shapes]
    corner = shapely.total_bounds(outlines).reshape(2, 2).mean(axis=0) - 0.5 if outlines else np.zeros(2)
    corner = np.rint(corner / periodic.PRECISION) * periodic.PRECISION  # Opposite seams then round alike.
    outlines = [translate(outline, -corner) for outline in outlines]
    values = cell.epsilons
    background = cell.background if cell.pixels is None else values[0]
    position, regions = values.index(background), {}
    for side in (values[position + 1 :], values[:position][::-1]):
        for index, value in enumerate(side):
            merged = cell.with_epsilons(dict.fromkeys(side[index:], value))
            regions[value] = wrapped_region(merged, cell.vectors, value, outlines)
    return LevelSets(cell.vectors, background, corner @ cell.vectors, regions)


@lru_cache(maxsize=8)
def split_isolated(
    cell: Cell, clearance: float, accept: Callable[[Region], bool] | None = None
) -> tuple[LevelSets, Sequence[tuple[Region, float]]]:
    """Return the level sets of a cell without its isolated shapes, and each such shape with its host's value.

    A shape is *isolated* if nothing covers it, and no other outline or periodic image lies in it or within
    `clearance` of it. It can then be processed alone, which is faster and lets an ellipse remain one. If
    `accept` is given, only the shapes that pass that test are split off.
    """
    hosts = [
        host if accept is None or accept(shape) else None
        for shape, host in zip(cell.shapes, _host_values(cell, clearance), strict=True)
    ]
    pairs = list(zip(cell.shapes, hosts, strict=True))
    remainder = replace(cell, shapes=tuple(shape for shape, host in pairs if host is None))
    isolated = [(shape, host) for shape, host in pairs if host is not None and host != shape.epsilon]
    return level_sets(remainder), isolated


def _host_values(cell: Cell, clearance: float) -> list[float | None]:
    """Return the uniform value on which each shape lies, or None for a shape that is not isolated."""
    if not cell.shapes:
        return []
    outlines, polygons = list(map(outline_of, cell.shapes)), list(map(polygon_of, cell.shapes))
    centers = np.array([outline.mean(axis=0) for outline in outlines])
    radii = np.array([np.hypot(*(outline - outline.mean(axis=0)).T).max() for outline in outlines])
    vectors = shortest_vectors(cell.vectors)
    counts = np.ceil((2 * radii.max() + clearance) * np.hypot(*np.linalg.inv(vectors))).astype(int) + 1
    steps = np.array(list(itertools.product(*(range(-n, n + 1) for n in counts)))) @ vectors

    def host_of(index: int) -> float | None:
        separations = nearest_images(centers - centers[index], vectors)[0][:, None] + steps
        near = np.linalg.norm(separations, axis=-1) <= radii[index] + radii[:, None] + clearance
        filled, host = shapely.Polygon(outlines[index]), cell.background
        shapely.prepare(filled)
        for other, step in np.argwhere(near):
            if other == index and not steps[step].any():
                continue
            image = translate(polygons[other], centers[index] + separations[other, step] - centers[other])
            if filled.dwithin(image.boundary, clearance):
                return None
            if filled.intersects(image):
                if other > index:
                    return None
                host = cell.shapes[other].epsilon
        return host

    return [host_of(index) for index in range(len(outlines))]
