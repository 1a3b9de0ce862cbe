"""Where to cut polygons so that no sliver is left, and cutting them down to what mask writers take."""

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats, Ints
from fabkit.process.mask.geometry import edges_of, nearest_step, polygons_of, snapped

MAX_VERTICES = 199
_CANDIDATES = 48


def best_cut(starts: Floats, ends: Floats, axis: int, low: int, high: int) -> int:
    """The coordinate along `axis`, from `low` to `high`, of the line that harms these edges least.

    A line is bad if it passes close by a vertex, meets an edge at a shallow angle, or crosses an edge
    between grid points, since rounding that point bends the edge. Each is scored as a rough inverse length.
    """
    starts, ends = nearest_step(starts), nearest_step(ends)
    reach = (high - low) / 2 + 2
    near = (np.maximum(starts, ends)[:, axis] > low - reach) & (
        np.minimum(starts, ends)[:, axis] < high + reach
    )
    starts, ends = starts[near], ends[near]
    begin, rise, run = starts[:, axis], (ends - starts)[:, axis], (ends - starts)[:, 1 - axis]
    stops = np.unique(np.concatenate([begin, begin + rise]).clip(low, high))
    widest = np.argsort(-np.diff(stops), kind="stable")[:_CANDIDATES]
    choices = [
        stops[:: len(stops) // _CANDIDATES + 1],
        (stops[widest] + stops[widest + 1]) / 2,
        np.linspace(low, high, _CANDIDATES + 1),
    ]
    lines = np.unique(np.floor(np.concatenate(choices)))[:, None]

    clearance = np.minimum(np.abs(lines - begin), np.abs(lines - begin - rise))
    crowding = np.where(clearance > 0, 1 / np.maximum(clearance, 1), 0)
    safe_rise = np.where(rise == 0, 1, rise)
    share = (lines - begin) / safe_rise
    meets = (rise != 0) & (share >= 0) & (share <= 1)
    miss = np.abs(share * run - np.rint(share * run))
    bend = meets * miss * crowding * rise**2 / np.maximum(rise**2 + run**2, 1)
    shallowness = meets * (0.2 + np.abs(run / safe_rise))
    cost = sum(
        weight * term.max(axis=1, initial=0)
        for weight, term in [(1, crowding), (10, bend), (0.03, shallowness)]
    )
    off_centre = np.abs(lines[:, 0] - (low + high) / 2) / (high - low + 1)
    return int(lines[np.argmin(cost + 1e-6 * off_centre), 0])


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
