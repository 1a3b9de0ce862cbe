"""Snapping features to the grid, such that curved ones keep their area. Lengths are in grid steps."""

from collections.abc import Callable

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry.planar import TIE_BREAK, cross, dot, normalise, polygons_of, round_to_grid, snap_to_grid

_CORNER_ANGLE = np.radians(50)
"""A boundary that turns by more than this at a vertex has a corner there, and by less than
half of it is smooth.

The angle is a heuristic. It lies between the 15° of the coarsest circle and the 60° of a hexagon.
"""
_MIN_CURVE_VERTICES = 24
"""The fewest vertices of a ring that is treated as a curve. No circle is drawn with fewer."""
_AREA_TOLERANCE = 3e-4
"""The relative error in area at which correcting a curve stops. A tighter one would move more vertices."""
_SHORT_EDGE = 4
"""An edge shorter than this many steps tilts by about 14° or more when one end moves by a step."""


def drop_short_edges(features: Geometry) -> Geometry:
    """Return the features without those vertices of curves that lie right beside a corner.

    Snapping would tilt so short an edge, and distort the corner.
    """

    def kept(ring: shapely.LinearRing) -> Floats:
        """Return the vertices (n, 2) of a ring that are kept."""
        points = shapely.get_coordinates(ring)[:-1]
        is_short = np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1) < _SHORT_EDGE
        cosines = _bend_cosines(points)
        is_corner = cosines < np.cos(_CORNER_ANGLE)
        is_smooth = cosines > np.cos(_CORNER_ANGLE / 2)
        beside_corner = (is_short & np.roll(is_corner, -1)) | np.roll(is_short & is_corner, 1)
        return points[~(is_smooth & beside_corner)]

    return _map_rings(features, kept)


def _map_rings(features: Geometry, change: Callable[[shapely.LinearRing], Floats]) -> Geometry:
    """Return the features with `change` applied to each ring, or unchanged if that would make rings cross."""
    rings = (shapely.get_rings(polygon) for polygon in polygons_of(shapely.normalize(features)))
    changed = shapely.MultiPolygon([(change(outer), list(map(change, holes))) for outer, *holes in rings])
    return changed if changed.is_valid else features


def _bend_cosines(points: Floats) -> Floats:
    """Return the cosine of the angle by which a ring turns at each of its vertices (n, 2)."""
    along = normalise(np.roll(points, -1, axis=0) - points)
    return dot(along, np.roll(along, 1, axis=0))


def snap_preserving_area(features: Geometry) -> Geometry:
    """Return the features on the grid.

    Curved ones keep their area, which plain rounding misses by up to 1%.
    """
    return snap_to_grid(_map_rings(features, _snap_ring))


def _snap_ring(ring: shapely.LinearRing) -> Floats:
    """Return the vertices (n, 2) of a ring on the grid.

    For a ring without corners, one coordinate after another is rounded the other way if that brings the area
    closer, starting with those nearest to halfway between two grid points.
    """
    exact = shapely.get_coordinates(ring)[:-1]
    points = round_to_grid(exact)
    if len(exact) < _MIN_CURVE_VERTICES or _bend_cosines(exact).min() < np.cos(_CORNER_ANGLE):
        return points
    exact_area, corrections = _signed_area(exact), np.where(points > exact + TIE_BREAK, -1.0, 1.0)
    for index in np.argsort(-np.abs(points - exact).round(6), axis=None, kind="stable"):
        error = abs(_signed_area(points) - exact_area)
        if error <= _AREA_TOLERANCE * abs(exact_area):
            break
        trial = points.copy()
        trial.flat[index] += corrections.flat[index]
        if abs(_signed_area(trial) - exact_area) < error:
            points = trial
    return points


def _signed_area(points: Floats) -> float:
    """Return the area of a ring by the shoelace formula. It is positive if the ring runs anticlockwise."""
    relative = points - points[0]
    return float(cross(relative, np.roll(relative, -1, axis=0)).sum() / 2)
