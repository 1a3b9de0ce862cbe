"""The whole holes or rods of one site, biased and on the grid."""

from collections.abc import Callable

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry.planar import (
    TIE,
    cross,
    dot,
    moved,
    nearest_step,
    polygons_of,
    snapped,
    unit,
)
from fabkit.masks.lattice import Rows

_CURVED_BEND = np.radians(50)
_CURVED_VERTICES = 24
_AREA_ERROR = 3e-4
_SHORT_EDGE = 4


def tidied(features: Geometry) -> Geometry:
    """Without the vertices of curves that lie right beside a corner: the grid would tilt so short an edge."""

    def kept(ring: shapely.LinearRing) -> Floats:
        points = shapely.get_coordinates(ring)[:-1]
        ahead, straightness = (
            np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1),
            _straightness(points),
        )
        corner, mild = straightness < np.cos(_CURVED_BEND), straightness > np.cos(_CURVED_BEND / 2)
        beside = (ahead < _SHORT_EDGE) & np.roll(corner, -1) | np.roll((ahead < _SHORT_EDGE) & corner, 1)
        return points[~(mild & beside)]

    return _by_ring(features, kept)


def _by_ring(features: Geometry, change: Callable[[shapely.LinearRing], Floats]) -> Geometry:
    """`features` with each ring changed, unless that would make rings cross."""
    changed = shapely.MultiPolygon(
        [
            shapely.Polygon(change(polygon.exterior), [change(hole) for hole in polygon.interiors])
            for polygon in polygons_of(shapely.normalize(features))
        ]
    )
    return changed if changed.is_valid else features


def _straightness(points: Floats) -> Floats:
    """The cosine of the bend at each vertex of a ring."""
    along = unit(np.roll(points, -1, axis=0) - points)
    return dot(along, np.roll(along, 1, axis=0))


def stamp_of(features: Geometry) -> Geometry:
    """`features` on the grid. Round ones keep their area, which plain rounding misses by up to a percent."""
    return snapped(_by_ring(features, _ring))


def _ring(ring: shapely.LinearRing) -> Floats:
    exact = shapely.get_coordinates(ring)[:-1]
    points = nearest_step(exact)
    if len(exact) < _CURVED_VERTICES or _straightness(exact).min() < np.cos(_CURVED_BEND):
        return points
    # Round one coordinate after another the other way, those nearest to halfway first.
    wanted, other = _area(exact), np.where(points > exact + TIE, -1.0, 1.0)
    for index in np.argsort(-np.abs(points - exact).round(6), axis=None, kind="stable"):
        error = abs(_area(points) - wanted)
        if error <= _AREA_ERROR * abs(wanted):
            break
        trial = points.copy()
        trial.flat[index] += other.flat[index]
        if abs(_area(trial) - wanted) < error:
            points = trial
    return points


def _area(points: Floats) -> float:
    relative = points - points[0]
    return float(cross(relative, np.roll(relative, -1, axis=0)).sum() / 2)


def stands_alone(stamp: Geometry, rows: Rows) -> bool:
    """Whether the stamp overlaps none of its copies, in any row, and shares no edge with one."""
    left, bottom, right, top = stamp.bounds
    steps = {
        (rows.site(column, row + rise)[0] - rows.shift(row), rise * rows.height)
        for rise in rows.rows(0, top - bottom)
        for row in range(rows.cycle)
        for column in rows.columns(row + rise, rows.shift(row) + left - right, rows.shift(row) + right - left)
    }
    return all(stamp.intersection(moved(stamp, step)).length == 0 for step in steps - {(0, 0)})
