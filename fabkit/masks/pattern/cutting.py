"""Where to cut polygons so that no sliver is left, and cutting them down to what mask writers take."""

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.planar import TIE, dot, edges_of, nearest_step, polygons_of, snapped

MAX_VERTICES = 199
_WORK = 200_000


def best_cut(starts: Floats, ends: Floats, axis: int, low: int, high: int) -> int:
    """The coordinate along `axis`, from `low` to `high`, of the line that harms these edges least.

    A line is bad if it passes close by a vertex, meets an edge at a shallow angle, or crosses an edge
    between grid points, since rounding that point bends the edge. Each is scored as a rough inverse length.
    """
    reach = (high - low) / 2 + 2
    extent = np.sort([starts[:, axis], ends[:, axis]], axis=0)
    near = (extent[1] > low - reach) & (extent[0] < high + reach)
    starts, ends = starts[near][:, [axis, 1 - axis]], ends[near][:, [axis, 1 - axis]]
    lines = _candidates(np.concatenate([starts[:, 0], ends[:, 0]]), low, high)[:, None]

    clearance = np.minimum(np.abs(lines - starts[:, 0]), np.abs(lines - ends[:, 0]))
    crowding = np.where(clearance > TIE, 1 / np.maximum(clearance, 1), 0)
    rise, run = (ends - starts).T
    slope = run / np.where(np.abs(rise) > TIE, rise, np.inf)
    meets = (np.abs(rise) > TIE) & (np.abs(2 * lines - starts[:, 0] - ends[:, 0]) <= np.abs(rise) + 2 * TIE)
    crossing = nearest_step(starts[:, 1] + (lines - starts[:, 0]) * slope)
    first, along = nearest_step(starts), nearest_step(ends) - nearest_step(starts)
    miss = (crossing - first[:, 1]) * along[:, 0] - (lines - first[:, 0]) * along[:, 1]
    bend = meets * crowding * np.abs(miss * along[:, 0]) / np.maximum(dot(along, along), 1)
    terms = [crowding, 20 * bend, 0.03 * meets * (0.2 + np.abs(slope))]
    cost = np.sum([term.max(axis=1, initial=0) for term in terms], axis=0)
    off_centre = np.abs(lines[:, 0] - (low + high) / 2) / (high - low + 1)
    return int(lines[np.argmin(cost.round(6) + 1e-7 * off_centre), 0])


def _candidates(vertices: Floats, low: int, high: int) -> Floats:
    """Lines through vertices, midway between them, and evenly spread; fewer of each for many edges."""
    count = int(np.clip(_WORK // (len(vertices) + 1), 24, 400))
    stops = np.unique(nearest_step(vertices).clip(low, high))
    widest = np.argsort(-np.diff(stops), kind="stable")[:count]
    between = (stops[widest] + stops[widest + 1]) / 2
    lines = [stops[:: len(stops) // count + 1], between, np.linspace(low, high, count + 1)]
    return np.unique(np.floor(np.concatenate(lines)))


def fractured(region: Geometry) -> list[Ints]:
    """A region on the grid as simple polygons (n, 2): no holes, no repeated vertex, at most 199 vertices."""
    done, waiting = [], polygons_of(region)[::-1]
    while waiting:
        polygon = waiting.pop()
        if polygon.interiors or len(polygon.exterior.coords) - 1 > MAX_VERTICES:
            waiting.extend(_halves(polygon))
        else:
            done.append(shapely.get_coordinates(polygon.exterior)[:-1].astype(np.int64))
    return done


def _halves(polygon: shapely.Polygon) -> list[shapely.Polygon]:
    """Cut across the middle hole, or else across the middle third of the vertices."""
    starts, ends, _ = edges_of(polygon)
    bounds = np.reshape(polygon.bounds, (2, 2))
    axis = int(np.argmax(bounds[1] - bounds[0]))
    if polygon.interiors:
        holes = shapely.bounds(list(polygon.interiors))
        hole = holes[np.argsort(holes[:, axis], kind="stable")[len(holes) // 2]].reshape(2, 2)
        sides = (bounds[1] - bounds[0]) * (hole[1] - hole[0] > 1)
        if not sides.any():  # a speck of one grid step, which no line passes through
            rest = [ring for ring in polygon.interiors if ring.bounds != tuple(hole.ravel())]
            return [shapely.Polygon(polygon.exterior, rest)]
        axis = int(np.argmax(sides))
        low, high = hole[0, axis] + 1, hole[1, axis] - 1
    else:
        low, high = np.quantile(starts[:, axis], [1 / 3, 2 / 3]).clip(
            bounds[0, axis] + 1, bounds[1, axis] - 1
        )
    below, above = bounds.copy(), bounds.copy()
    below[1, axis] = above[0, axis] = best_cut(starts, ends, axis, int(low), int(high))
    halves = (snapped(polygon.intersection(shapely.box(*half.ravel()))) for half in (below, above))
    return [piece for half in halves for piece in polygons_of(half)]
