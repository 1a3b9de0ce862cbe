"""Moving every edge of a periodic region by the same distance."""

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import torus
from fabkit.geometry.planar import (
    Box,
    contact_points,
    cross,
    dot,
    edges_of,
    mapped,
    overlaid,
    padded,
    polygons_of,
    straightened,
    thickness,
    unit,
)

_HAIR = 0.01
_OVERLAP = 0.01
_SHARPEST_TIP = 10


def sized(region: Geometry, distance: float, sharpness: float = 1) -> Geometry:
    """`region` with each edge moved outward by `distance`, or inward if that is negative.

    Corners stay sharp, except that no edge is lengthened by more than `sharpness` times the distance. At 1,
    an acute corner is cut off rather than grown into a spike, as in KLayout's default sizing.
    """
    if distance == 0 or region.is_empty:
        return region
    starts, ends, previous = edges_of(region)
    following = np.argsort(previous)
    along = unit(ends - starts)
    outward = np.column_stack([along[:, 1], -along[:, 0]]) * distance
    # tan(bend/2) at each edge's start, where the moved edges part; 0 where they overlap.
    parting = (
        np.sign(distance) * cross(along[previous], along) / np.maximum(1 + dot(along[previous], along), 1e-12)
    )
    extension = np.clip(parting, 0, sharpness)[:, None] * abs(distance)
    first = starts + outward - extension * along
    last = ends + outward + extension[following] * along
    mitred = ((parting > 0) & (parting <= sharpness + 1e-9))[:, None]
    first = np.where(mitred, last[previous], first)
    # The pieces overlap each other and the edge a little, since pieces that only abut leave hairlines.
    feet = (
        starts - _OVERLAP * (outward + abs(distance) * along),
        ends - _OVERLAP * (outward - abs(distance) * along),
    )
    strips = shapely.polygons(np.stack([feet[0], first, last, feet[1]], axis=1))
    apexes = starts - _OVERLAP * (first + last[previous] - 2 * starts)
    bevels = shapely.polygons(np.stack([apexes, last[previous], first], axis=1)[parting > sharpness + 1e-9])
    band = overlaid(shapely.union_all, [*strips, *bevels])
    return straightened(overlaid(shapely.union if distance > 0 else shapely.difference, region, band))


def cell_box(vectors: Floats) -> Box:
    return mapped(torus.UNIT_SQUARE, vectors).bounds


def biased(region: Geometry, vectors: Floats, distance: float) -> Geometry:
    """A periodic region, sized together with its neighbours so that no slit opens at a seam."""
    if distance == 0:
        return region
    patch = torus.unrolled(region, vectors, padded(cell_box(vectors), 2 * abs(distance)))
    return torus.clipped(mapped(sized(patch, distance), np.linalg.inv(vectors)))


def erases(region: Geometry, result: Geometry, vectors: Floats, distance: float) -> bool:
    """Whether biasing `region` into `result` removed an island, a hole, a wall or a spur."""
    start = region
    if len(contact_points(torus.unrolled(region, vectors, cell_box(vectors)))):
        start = biased(region, vectors, np.copysign(_HAIR, distance))  # any bias opens or closes a contact
    if _topology(start) != _topology(result):
        return True
    before, after = (region, result) if distance < 0 else (torus.complement(region), torus.complement(result))
    # Grown back by twice the bias, what is left covers all that it came from, unless a spur has gone.
    reach = 2 * abs(distance)
    margin = min(_SHARPEST_TIP * reach, np.abs(vectors).max())
    restored = sized(torus.unrolled(after, vectors, padded(cell_box(vectors), margin)), reach, _SHARPEST_TIP)
    lost = polygons_of(overlaid(shapely.difference, mapped(before, vectors), restored))
    return any(part.area > 3 and thickness(part) > 2 for part in lost)


def _topology(region: Geometry) -> list[tuple[int, int]]:
    both = (torus.pieces_of(region), torus.pieces_of(torus.complement(region)))
    return [(len(pieces.islands), pieces.endless) for pieces in both]
