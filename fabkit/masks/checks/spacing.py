"""Finding where a region is too narrow.

The width check applies this to the solid, and the space check to air.

Lengths are in grid steps. Edges are given by their `starts` and `ends` (n, 2), with the region on their left,
and `one` and `other` index pairs of edges. Only findings within the box `core` are reported, since the region
is complete only in a somewhat larger window.
"""

from collections.abc import Iterator

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.geometry import planar
from fabkit.geometry.planar import Box, cross, dot, edges_of, indices_in_box, normalise

MAX_FACING_ANGLE = np.radians(59)
"""Edges that enclose less than this angle face each other, so a 60° corner passes and a
sharper wedge fails.
"""
ACUTE_ANGLE = np.radians(85)
"""A corner sharper than this is listed as acute.

The margin of 5° spares right angles that the grid distorts.
"""
_MAX_GRID_TILT = np.radians(4)
"""The largest allowance for the tilt of short edges by the grid. A wedge below 55° therefore always fails."""
_PAIRS_PER_BATCH = 300_000
"""Roughly the most pairs of edges that are tested at once.

It bounds the memory, and lets a caller stop early.
"""
_EPSILON = 1e-6
"""The tolerance for floating-point error, far below one grid step."""


def narrow_places(region: Geometry, limit: float, core: Box) -> Iterator[Floats]:
    """Yield batches of segments (n, 2, 2) across the region, shorter than `limit` and centred in `core`.

    A segment counts if it is the shortest between two edges that face each other, or if it spans a neck, such
    as that between a corner and a wall, whatever the angles of the edges.
    """
    starts, ends, previous = edges_of(region)
    lines = shapely.linestrings(np.stack([starts, ends], axis=1))
    tree = shapely.STRtree(lines)
    nearby = np.sort(tree.query(shapely.box(*planar.pad_box(core, limit / 2 + 1))))
    shapely.prepare(region)
    for batch in np.array_split(nearby, min(len(nearby) ** 2 // _PAIRS_PER_BATCH, len(nearby)) + 1):
        index, other = tree.query(lines[batch], "dwithin", limit)
        pairs = batch[index], other
        facing = _facing_spans(starts, ends, *pairs, core)
        segments = np.concatenate([facing, _neck_spans(starts, ends, previous, *pairs)])
        segments = segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) < limit - _EPSILON]
        segments = segments[indices_in_box(segments.mean(axis=1), core)]
        yield segments[shapely.dwithin(region, shapely.points(segments.mean(axis=1)), _EPSILON)]


def _project(points: Floats, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Return the point of each segment that is nearest to each of `points`, and the projection's parameter.

    The parameter runs from 0 at the segment's start to 1 at its end, and is not clipped to that range.
    """
    along = ends - starts
    fraction = dot(points - starts, along) / np.maximum(dot(along, along), _EPSILON**2)
    return starts + fraction.clip(0, 1)[:, None] * along, fraction


def _part_in_front(starts: Floats, ends: Floats, one: Ints, other: Ints) -> tuple[Floats, Floats, Bools]:
    """Return the start and end of the part of edge `one` on the inner side of edge `other`,
    and whether it exists.
    """
    along = normalise(ends[other] - starts[other])
    first, last = cross(along, starts[one] - starts[other]), cross(along, ends[one] - starts[other])
    fraction = first / np.where(first == last, 1, first - last)
    crossing = starts[one] + fraction[:, None] * (ends[one] - starts[one])
    start = np.where(first[:, None] < 0, crossing, starts[one])
    return start, np.where(last[:, None] < 0, crossing, ends[one]), np.maximum(first, last) > _EPSILON


def _facing_spans(starts: Floats, ends: Floats, one: Ints, other: Ints, core: Box) -> Floats:
    """Return the shortest segment (n, 2, 2) between each pair of edges that face each other.

    Snapping can tilt an edge of length L by about 1/L radians, which is allowed for in the region's favour.
    """
    lengths, along = np.linalg.norm(ends - starts, axis=1), normalise(ends - starts)
    angle = np.arccos(-dot(along[one], along[other]).clip(-1, 1))
    tilt = np.minimum(1 / lengths[one] + 1 / lengths[other], _MAX_GRID_TILT)
    opposed = (angle + tilt < MAX_FACING_ANGLE) & (one < other)
    one, other = one[opposed], other[opposed]
    *near, near_exists = _part_in_front(starts, ends, one, other)
    *far, far_exists = _part_in_front(starts, ends, other, one)
    # The shortest distance between two segments that do not cross is reached at an end of one of them.
    pairs = [[point, _project(point, *edge)[0]] for own, edge in [(near, far), (far, near)] for point in own]
    trials = np.transpose(pairs, (2, 0, 1, 3))
    widths = np.linalg.norm(trials[:, :, 1] - trials[:, :, 0], axis=2)
    spans = trials[np.arange(len(one)), widths.argmin(axis=1)]
    # The parallel edges of a stripe end far outside the core, so they are measured beside its centre.
    corners = np.reshape(core, (2, 2))
    beside = _project(np.broadcast_to(corners.mean(axis=0), near[0].shape), *near)[0]
    across = _project(beside, *far)[0]
    is_long = np.minimum(lengths[one], lengths[other]) >= np.ptp(corners, axis=0).min()
    is_stripe = is_long & (np.linalg.norm(across - beside, axis=1) <= widths.min(axis=1) + _EPSILON)
    spans[is_stripe] = np.stack([beside, across], axis=1)[is_stripe]
    return np.asarray(spans[near_exists & far_exists])


def _neck_spans(starts: Floats, ends: Floats, previous: Ints, one: Ints, other: Ints) -> Floats:
    """Return the segments (n, 2, 2) from a reflex corner to an edge or corner that are locally the shortest.

    The corner is the start of edge `one`, and `previous` gives the edge before each edge.
    """
    along = normalise(ends - starts)
    is_reflex = cross(along[previous], along) < 0
    one, other = one[is_reflex[one]], other[is_reflex[one]]

    def points_away(corner: Ints, direction: Floats) -> Bools:
        """Return whether a corner is reflex, and `direction` leaves it at 90° or more to
        both of its edges.
        """
        leaves_outgoing = dot(direction, along[corner]) <= _EPSILON
        leaves_incoming = dot(direction, along[previous[corner]]) >= -_EPSILON
        return is_reflex[corner] & leaves_outgoing & leaves_incoming

    foot, fraction = _project(starts[one], starts[other], ends[other])
    span = foot - starts[one]
    to_wall = (fraction > 0) & (fraction < 1) & (cross(along[other], -span) > _EPSILON)
    to_corner = (fraction <= 0) & points_away(other, -span) & (dot(span, span) > 0)
    return np.stack([starts[one], foot], axis=1)[points_away(one, span) & (to_wall | to_corner)]


def tiny_islands(region: Geometry, limit: float, core: Box, window: Box) -> list[shapely.Polygon]:
    """Return the polygons that vanish when shrunk by half the limit, lie within `window`
    and are centred in `core`.

    The limit is lowered by 0.05 steps, which covers the error of the inscribed diameter.
    """
    whole = [piece for piece in planar.polygons_of(region) if shapely.box(*window).contains_properly(piece)]
    centres = shapely.get_coordinates(shapely.centroid(whole))
    in_core = (whole[index] for index in indices_in_box(centres, core))
    return [island for island in in_core if planar.inscribed_diameter(island) < limit - 0.05]


def acute_corners(region: Geometry, core: Box) -> tuple[Floats, Floats]:
    """Return the acute corners (n, 2) of the region in `core`, and their interior angles in radians."""
    starts, ends, previous = edges_of(region)
    along = normalise(ends - starts)
    angles = np.pi - np.arctan2(cross(along[previous], along), dot(along[previous], along))
    chosen = np.intersect1d(np.flatnonzero(angles < ACUTE_ANGLE), indices_in_box(starts, core))
    return starts[chosen], angles[chosen]
