"""Choosing cuts that leave no slivers, and fracturing regions into polygons that mask writers accept.

Lengths are in grid steps.
"""

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.planar import TIE_BREAK, dot, edges_of, polygons_of, round_to_grid, snap_to_grid

MAX_VERTICES = 199
"""The most vertices of one polygon. GDSII's traditional limit is 200 points, with the first one repeated."""
_MAX_PAIRS = 200_000
"""The budget of pairs of a vertex and a candidate line. A larger one may find a better cut, but is slower."""


def best_cut(starts: Floats, ends: Floats, axis: int, low: int, high: int) -> int:
    """Return the coordinate on `axis`, from `low` to `high`, of the cut that distorts the given edges least.

    `starts` and `ends` are the end points (n, 2) of the edges. The cost of a line has three terms, each taken
    at its worst edge:

    - The inverse distance to a vertex that the line narrowly misses, which would leave a sliver.
    - The kink in an edge that is crossed between grid points, once the crossing is rounded.
    - A penalty for crossing an edge at all, which grows as the angle between them becomes shallower.

    The weights of the terms are heuristic. Among equal costs, the line nearest to the middle is chosen.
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
    """Return a region on the grid as polygons (n, 2) with no hole, no repeated vertex and
    at most 199 vertices.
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
    """Return the parts of a polygon after one cut, through its median hole or the middle
    third of its vertices.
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
