"""Moving every edge of a periodic region by the same distance."""

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.process.mask import torus
from fabkit.process.mask.geometry import (
    Box,
    areal,
    contact_points,
    cross,
    dot,
    edges_of,
    mapped,
    padded,
    straightened,
    unit,
    united,
)

_HAIR = 0.01


def sized(region: Geometry, distance: float) -> Geometry:
    """`region` with each edge moved outward by `distance`, or inward if that is negative.

    Corners stay sharp, except that no edge is lengthened by more than the distance: an acute corner is cut
    off rather than grown into a spike. This is also the default of KLayout's sizing.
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
    extension = np.clip(parting, 0, 1)[:, None] * abs(distance)
    first = starts + outward - extension * along
    last = ends + outward + extension[following] * along
    mitred = ((parting > 0) & (parting <= 1 + 1e-9))[:, None]
    first = np.where(mitred, last[previous], first)
    strips = shapely.polygons(np.stack([starts, first, last, ends], axis=1))
    bevels = shapely.polygons(np.stack([starts, last[previous], first], axis=1)[parting > 1 + 1e-9])
    band = united([*strips, *bevels])
    return straightened(shapely.union(region, band) if distance > 0 else shapely.difference(region, band))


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
    reach = abs(distance)
    patch = torus.unrolled(after, vectors, padded(cell_box(vectors), min(20 * reach, np.abs(vectors).max())))
    restored = patch.buffer(reach, join_style="mitre", mitre_limit=20).buffer(reach, quad_segs=2)
    return not areal(mapped(before, vectors).difference(restored)).buffer(-1).is_empty


def _topology(region: Geometry) -> list[tuple[int, int]]:
    both = (torus.pieces_of(region), torus.pieces_of(torus.complement(region)))
    return [(len(pieces.islands), pieces.endless) for pieces in both]
