"""Places where a region is too narrow. The width check runs this on the solid, the space check on the air."""

from collections.abc import Iterator

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.geometry.planar import (
    Box,
    cross,
    dot,
    edges_of,
    inside,
    padded,
    polygons_of,
    thickness,
    unit,
)

SHARPEST = np.radians(59)
"""Edges that meet at less than this face each other. A 60° corner passes, and a sharper wedge does not."""
ACUTE = np.radians(85)
_MOST_DOUBT = np.radians(4)
_PAIRS_AT_ONCE = 300_000
_ZERO = 1e-6


def narrow_places(region: Geometry, limit: float, core: Box) -> Iterator[Floats]:
    """Segments (n, 2, 2) across the region that are shorter than `limit`, with their middles in `core`.

    A segment counts if it is the shortest between two edges that face each other, or if it spans a neck,
    such as that between a corner and a wall, whatever the edges' angles. They come in batches.
    """
    starts, ends, previous = edges_of(region)
    lines = shapely.linestrings(np.stack([starts, ends], axis=1))
    tree = shapely.STRtree(lines)
    nearby = np.sort(tree.query(shapely.box(*padded(core, limit / 2 + 1))))
    shapely.prepare(region)
    for batch in np.array_split(nearby, min(len(nearby) ** 2 // _PAIRS_AT_ONCE, len(nearby)) + 1):
        index, other = tree.query(lines[batch], "dwithin", limit)
        pairs = batch[index], other
        segments = np.concatenate(
            [_facing(starts, ends, *pairs, core), _necks(starts, ends, previous, *pairs)]
        )
        segments = segments[np.linalg.norm(segments[:, 1] - segments[:, 0], axis=1) < limit - _ZERO]
        segments = segments[inside(segments.mean(axis=1), core)]
        yield segments[shapely.dwithin(region, shapely.points(segments.mean(axis=1)), _ZERO)]


def _foot(points: Floats, starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """The nearest point of each segment, and how far along it the perpendicular falls (0 to 1 within it)."""
    along = ends - starts
    share = dot(points - starts, along) / np.maximum(dot(along, along), _ZERO**2)
    return starts + share.clip(0, 1)[:, None] * along, share


def _in_front(starts: Floats, ends: Floats, one: Ints, other: Ints) -> tuple[Floats, Floats, Bools]:
    """The part of edge `one` on the inner side of edge `other`, and whether there is such a part."""
    along = unit(ends[other] - starts[other])
    first, last = cross(along, starts[one] - starts[other]), cross(along, ends[one] - starts[other])
    share = first / np.where(first == last, 1, first - last)
    crossing = starts[one] + share[:, None] * (ends[one] - starts[one])
    start = np.where(first[:, None] < 0, crossing, starts[one])
    return start, np.where(last[:, None] < 0, crossing, ends[one]), np.maximum(first, last) > _ZERO


def _facing(starts: Floats, ends: Floats, one: Ints, other: Ints, core: Box) -> Floats:
    lengths, along = np.linalg.norm(ends - starts, axis=1), unit(ends - starts)
    angle = np.arccos(-dot(along[one], along[other]).clip(-1, 1))
    doubt = np.minimum(1 / lengths[one] + 1 / lengths[other], _MOST_DOUBT)  # the grid tilts short edges
    opposed = (angle + doubt < SHARPEST) & (one < other)
    one, other = one[opposed], other[opposed]
    *near, near_exists = _in_front(starts, ends, one, other)
    *far, far_exists = _in_front(starts, ends, other, one)
    trials = np.array(
        [[point, _foot(point, *edge)[0]] for points, edge in [(near, far), (far, near)] for point in points]
    ).transpose(2, 0, 1, 3)
    widths = np.linalg.norm(trials[:, :, 1] - trials[:, :, 0], axis=2)
    spans = trials[np.arange(len(one)), widths.argmin(axis=1)]
    # The parallel edges of a stripe end far outside the core, so they are measured beside its middle.
    corners = np.reshape(core, (2, 2))
    beside = _foot(np.broadcast_to(corners.mean(axis=0), near[0].shape), *near)[0]
    across = _foot(beside, *far)[0]
    is_long = np.minimum(lengths[one], lengths[other]) >= np.ptp(corners, axis=0).min()
    is_stripe = is_long & (np.linalg.norm(across - beside, axis=1) <= widths.min(axis=1) + _ZERO)
    spans[is_stripe] = np.stack([beside, across], axis=1)[is_stripe]
    return np.asarray(spans[near_exists & far_exists])


def _necks(starts: Floats, ends: Floats, previous: Ints, one: Ints, other: Ints) -> Floats:
    """From a corner that juts inward to the nearest point of an edge, if no span by it is shorter."""
    along = unit(ends - starts)
    juts = cross(along[previous], along) < 0
    one, other = one[juts[one]], other[juts[one]]

    def points_away(corner: Ints, direction: Floats) -> Bools:
        between = (dot(direction, along[corner]) <= _ZERO) & (
            dot(direction, along[previous[corner]]) >= -_ZERO
        )
        return juts[corner] & between

    foot, share = _foot(starts[one], starts[other], ends[other])
    span = foot - starts[one]
    to_wall = (share > 0) & (share < 1) & (cross(along[other], -span) > _ZERO)
    to_corner = (share <= 0) & points_away(other, -span) & (dot(span, span) > 0)
    return np.stack([starts[one], foot], axis=1)[points_away(one, span) & (to_wall | to_corner)]


def tiny_islands(region: Geometry, limit: float, core: Box, window: Box) -> list[shapely.Polygon]:
    """The pieces, whole within `window` and centred in `core`, that vanish when shrunk by half the limit."""
    whole = [piece for piece in polygons_of(region) if shapely.box(*window).contains_properly(piece)]
    centres = shapely.get_coordinates(shapely.centroid(whole))
    return [whole[index] for index in inside(centres, core) if thickness(whole[index]) < limit - 0.05]


def acute_corners(region: Geometry, core: Box) -> tuple[Floats, Floats]:
    """The corners (n, 2) of the region in `core` that are clearly sharper than square, and their angles."""
    starts, ends, previous = edges_of(region)
    along = unit(ends - starts)
    angles = np.pi - np.arctan2(cross(along[previous], along), dot(along[previous], along))
    chosen = np.intersect1d(np.flatnonzero(angles < ACUTE), inside(starts, core))
    return starts[chosen], angles[chosen]
