"""Small operations on shapely regions."""

from collections.abc import Callable, Iterable

import numpy as np
import shapely
from numpy.typing import ArrayLike
from shapely import Geometry

from fabkit.core.arrays import Floats, Ints

Box = tuple[float, float, float, float]
"""Left, bottom, right, top."""

TIE = 1e-3
"""Added before rounding, so that a half rounds upward in every cell, whatever its floating-point noise."""


def polygons_of(region: Geometry) -> list[shapely.Polygon]:
    """The connected pieces of a region, without the lines and points that an overlay may leave."""
    parts = shapely.get_parts(shapely.get_parts(region))
    return [part for part in parts if isinstance(part, shapely.Polygon) and not part.is_empty]


def areal(region: Geometry) -> Geometry:
    return shapely.MultiPolygon(polygons_of(region))


def topology(region: Geometry) -> list[int]:
    """How many holes each piece has."""
    return sorted(len(polygon.interiors) for polygon in polygons_of(region))


def united(regions: Iterable[Geometry]) -> Geometry:
    return areal(shapely.union_all(list(regions)))


def overlaid(operation: Callable[..., Geometry], *regions: ArrayLike) -> Geometry:
    """A shapely overlay in fixed precision, 42 bits.

    In floating point, edges that all but coincide can silently cost the result a whole face.
    """
    size = max(np.abs(shapely.get_coordinates(region)).max(initial=1) for region in regions)
    result = operation(*regions, grid_size=2.0 ** (np.ceil(np.log2(size)) - 42))
    return areal(shapely.set_precision(result, 0))


def moved(region: Geometry, offset: ArrayLike) -> Geometry:
    return shapely.transform(region, lambda points: points + offset)


def mapped(region: Geometry, matrix: ArrayLike) -> Geometry:
    """The region with each point, as a row, multiplied by `matrix`."""
    return shapely.transform(region, lambda points: points @ matrix)


def flipped(region: Geometry, axis: int, line: float) -> Geometry:
    """The mirror image in the line where the coordinate `axis` is `line`."""
    along = np.arange(2) == axis
    return shapely.transform(region, lambda points: np.where(along, 2 * line - points, points))


def symmetrised(region: Geometry, axis: int, line: float) -> Geometry:
    """The half of a region above that line, and the half's mirror image."""
    corners = np.reshape(padded(region.bounds, 1), (2, 2))
    corners[0, axis] = line
    half = areal(region.intersection(shapely.box(*corners.ravel())))
    return straightened(united([half, flipped(half, axis, line)]))


def padded(box: Box, margin: float) -> Box:
    return box[0] - margin, box[1] - margin, box[2] + margin, box[3] + margin


def corners_of(box: Box) -> Floats:
    return np.array([[box[0], box[1]], [box[2], box[1]], [box[2], box[3]], [box[0], box[3]]], dtype=float)


def nearest_step(values: ArrayLike) -> Floats:
    return np.floor(np.asarray(values) + 0.5 + TIE)


def straightened(region: Geometry, tolerance: float = 1e-6) -> Geometry:
    """The same region without the vertices that lie on a straight edge."""
    return areal(shapely.simplify(region, tolerance))


def snapped(region: Geometry) -> Geometry:
    """A valid region with every vertex on the grid. Whatever collapses is dropped."""
    rounded = shapely.set_precision(moved(areal(region), TIE), 1.0)
    return shapely.normalize(straightened(shapely.set_precision(rounded, 0)))


def edges_of(region: Geometry) -> tuple[Floats, Floats, Ints]:
    """The starts and ends (n, 2) of all edges, with the region on their left, and the edge before each."""
    rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(areal(region))))
    points, ring = shapely.get_coordinates(rings, return_index=True)
    within_ring = ring[:-1] == ring[1:]
    ring = ring[:-1][within_ring]
    previous = np.arange(len(ring)) - 1
    first = np.flatnonzero(np.diff(ring, prepend=-1))
    previous[first] += np.diff(first, append=len(ring))
    return points[:-1][within_ring], points[1:][within_ring], previous


def cross(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]


def dot(first: Floats, second: Floats) -> Floats:
    return first[..., 0] * second[..., 0] + first[..., 1] * second[..., 1]


def unit(vectors: Floats) -> Floats:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def thickness(polygon: shapely.Polygon) -> float:
    """The diameter of the largest circle that fits inside."""
    return 2 * float(shapely.maximum_inscribed_circle(polygon, 0.02).length)


def contact_points(region: Geometry) -> Floats:
    """The points (n, 2) where the boundary meets itself, as between pixels that share only a corner."""
    starts, _, _ = edges_of(shapely.union(region, region))  # the overlay puts a vertex wherever rings touch
    points, counts = np.unique(starts, axis=0, return_counts=True)
    return points[counts > 1]


def inside(points: Floats, box: Box) -> Ints:
    """The indices of the points in `box`. Its right and top sides belong to the next box."""
    return np.flatnonzero(np.all((points >= box[:2]) & (points < box[2:]), axis=1))
