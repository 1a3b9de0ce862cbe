"""Turning exact regions into polygons on the grid that mask writers accept, with the least distortion.

Curved features keep their area when they are *snapped* (rounded to the grid). Regions are *fractured* (split
into simple polygons) along cuts that avoid slivers. A *ring* is one closed boundary of a polygon. Lengths are
in grid steps. A *grid step* is the mask's address unit, `mask.grid_nm`.
"""

from collections.abc import Callable

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry import planar
from fabkit.geometry.planar import TIE_BREAK, dot, edges_of, polygons_of, round_to_grid, snap_to_grid

_CORNER_ANGLE = np.radians(50)
"""A vertex is a corner if the boundary turns by more than this angle, and smooth if by less than half.

The angle is a heuristic. It lies between the 15° of the coarsest circle and the 60° of a hexagon.
"""
_MIN_CURVE_VERTICES = 24
"""The fewest vertices of a ring that is treated as a curve. No circle is drawn with fewer."""
_AREA_TOLERANCE = 3e-4
"""The relative error in area at which correcting a curve stops. A tighter one would move more vertices."""
_SHORT_EDGE = 4
"""An edge shorter than this many steps tilts by about 14° or more when one end moves by a step."""


MAX_VERTICES = 199
"""The most vertices of one polygon. GDSII's traditional limit is 200 points, with the first one repeated."""
_MAX_PAIRS = 200_000
"""The budget of pairs of a vertex and a candidate line. A larger one may find a better cut, but is slower."""


def drop_short_edges(features: Geometry) -> Geometry:
    """Return the features without the smooth vertices that lie within `_SHORT_EDGE` of a corner.

    Snapping would tilt so short an edge, and distort the corner.
    """

    def kept_vertices(ring: shapely.LinearRing) -> Floats:
        """Return the vertices (n, 2) of a ring that are kept."""
        points = shapely.get_coordinates(ring)[:-1]
        is_short = np.linalg.norm(np.roll(points, -1, axis=0) - points, axis=1) < _SHORT_EDGE
        cosines = _bend_cosines(points)
        is_corner = cosines < np.cos(_CORNER_ANGLE)
        is_smooth = cosines > np.cos(_CORNER_ANGLE / 2)
        beside_corner = (is_short & np.roll(is_corner, -1)) | np.roll(is_short & is_corner, 1)
        return points[~(is_smooth & beside_corner)]

    return _map_rings(features, kept_vertices)


def _map_rings(features: Geometry, change: Callable[[shapely.LinearRing], Floats]) -> Geometry:
    """Return the features with `change` applied to each ring, or unchanged if that would make rings cross."""
    rings = (shapely.get_rings(polygon) for polygon in polygons_of(shapely.normalize(features)))
    changed = shapely.MultiPolygon([(change(outer), list(map(change, holes))) for outer, *holes in rings])
    return changed if changed.is_valid else features


def _bend_cosines(points: Floats) -> Floats:
    """Return the cosine of the angle by which a ring turns at each of its vertices (n, 2)."""
    along = planar.normalise(np.roll(points, -1, axis=0) - points)
    return dot(along, np.roll(along, 1, axis=0))


def snap_preserving_area(features: Geometry) -> Geometry:
    """Return the features on the grid.

    Curved ones keep their area, which plain rounding misses by up to 1%.
    """
    return snap_to_grid(_map_rings(features, _snap_ring))


def _snap_ring(ring: shapely.LinearRing) -> Floats:
    """Return the vertices (n, 2) of a ring on the grid.

    For a ring with no corner and at least `_MIN_CURVE_VERTICES` vertices, one coordinate after another is
    rounded the other way if that brings the area closer, starting with those nearest to halfway between two
    grid points.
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
    return float(planar.cross(relative, np.roll(relative, -1, axis=0)).sum() / 2)


def best_cut(starts: Floats, ends: Floats, axis: int, low: int, high: int) -> int:
    """Return the coordinate on `axis`, from `low` to `high`, of the cut that distorts the given edges least.

    `starts` and `ends` are the end points (n, 2) of the edges. The cost of a line has three terms, each taken
    at its worst edge:

    - The inverse distance to a vertex that the line narrowly misses, which would leave a sliver.
    - The kink in an edge that is crossed between grid points, once the crossing is rounded.
    - A penalty for crossing an edge at all, which grows as the angle between them becomes shallower.

    The weights of the terms (1, 20 and 0.03) are heuristic, as is the constant 0.2 that penalises even a
    perpendicular crossing. Among equal costs, the line nearest to the middle is chosen.
    """
    margin = (high - low) / 2 + 2
    extent = np.sort([starts[:, axis], ends[:, axis]], axis=0)
    near = (extent[1] > low - margin) & (extent[0] < high + margin)
    # From here on, coordinate 0 is normal to the cut and coordinate 1 runs along it.
    starts, ends = starts[near][:, [axis, 1 - axis]], ends[near][:, [axis, 1 - axis]]
    lines = _candidate_lines(np.concatenate([starts[:, 0], ends[:, 0]]), low, high)[:, None]

    clearance = np.minimum(np.abs(lines - starts[:, 0]), np.abs(lines - ends[:, 0]))
    crowding = np.where(clearance > TIE_BREAK, 1 / np.maximum(clearance, 1), 0)
    rise, run = (ends - starts).T
    slope = run / np.where(np.abs(rise) > TIE_BREAK, rise, np.inf)
    is_between = np.abs(2 * lines - starts[:, 0] - ends[:, 0]) <= np.abs(rise) + 2 * TIE_BREAK
    crosses = is_between & (np.abs(rise) > TIE_BREAK)
    crossing = round_to_grid(starts[:, 1] + (lines - starts[:, 0]) * slope)
    first = round_to_grid(starts)
    along = round_to_grid(ends) - first
    rounding_area = (crossing - first[:, 1]) * along[:, 0] - (lines - first[:, 0]) * along[:, 1]
    bend = crosses * crowding * np.abs(rounding_area * along[:, 0]) / np.maximum(dot(along, along), 1)
    terms = [crowding, 20 * bend, 0.03 * crosses * (0.2 + np.abs(slope))]
    cost = np.sum([term.max(axis=1, initial=0) for term in terms], axis=0)
    off_centre = np.abs(lines[:, 0] - (low + high) / 2) / (high - low + 1)
    return int(lines[np.argmin(cost.round(6) + 1e-7 * off_centre), 0])


def _candidate_lines(vertices: Floats, low: int, high: int) -> Floats:
    """Return the candidate cuts: through the coordinates of vertices, midway between them, and evenly spaced.

    There are up to 400 of each kind, and as few as 24 if the vertices are many.
    """
    count = int(np.clip(_MAX_PAIRS // (len(vertices) + 1), 24, 400))
    coordinates = np.unique(round_to_grid(vertices).clip(low, high))
    widest = np.argsort(-np.diff(coordinates), kind="stable")[:count]
    between = (coordinates[widest] + coordinates[widest + 1]) / 2
    lines = [coordinates[:: len(coordinates) // count + 1], between, np.linspace(low, high, count + 1)]
    return np.unique(np.floor(np.concatenate(lines)))


def fracture(region: Geometry) -> list[Ints]:
    """Split a region on the grid into polygons (n, 2) without holes, each of at most `MAX_VERTICES` vertices.

    The first vertex of a polygon is not repeated at its end.
    """
    finished, stack = [], polygons_of(region)[::-1]
    while stack:
        polygon = stack.pop()
        if polygon.interiors or len(polygon.exterior.coords) - 1 > MAX_VERTICES:
            stack.extend(_split_polygon(polygon))
        else:
            finished.append(shapely.get_coordinates(polygon.exterior)[:-1].astype(np.int64))
    return finished


def _split_polygon(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    """Return the parts of a polygon after one horizontal or vertical cut.

    The cut passes through the median hole or, if there is no hole, through the middle third of the vertices.
    If the median hole is only one grid step across, it is filled instead.
    """
    starts, ends, _ = edges_of(polygon)
    bounds = np.reshape(polygon.bounds, (2, 2))
    axis = int(np.argmax(bounds[1] - bounds[0]))
    if polygon.interiors:
        holes = shapely.bounds(list(polygon.interiors))
        hole = holes[np.argsort(holes[:, axis], kind="stable")[len(holes) // 2]].reshape(2, 2)
        sides = (bounds[1] - bounds[0]) * (hole[1] - hole[0] > 1)
        if not sides.any():  # No grid line passes through a hole of one step, so it is filled.
            rest = [ring for ring in polygon.interiors if ring.bounds != tuple(hole.ravel())]
            return [shapely.Polygon(polygon.exterior, rest)]
        axis = int(np.argmax(sides))
        low, high = hole[0, axis] + 1, hole[1, axis] - 1
    else:
        thirds = np.quantile(starts[:, axis], [1 / 3, 2 / 3])
        low, high = thirds.clip(bounds[0, axis] + 1, bounds[1, axis] - 1)
    below, above = bounds.copy(), bounds.copy()
    below[1, axis] = above[0, axis] = best_cut(starts, ends, axis, int(low), int(high))
    halves = (snap_to_grid(polygon.intersection(shapely.box(*half.ravel()))) for half in (below, above))
    return [piece for half in halves for piece in polygons_of(half)]
