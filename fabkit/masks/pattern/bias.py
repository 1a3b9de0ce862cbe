"""The mask bias, which moves every drawn edge by the same distance. Lengths are in grid steps.

A *periodic region* is the part of an infinite pattern that lies in the unit square of lattice coordinates, as
in `fabkit.geometry.periodic`. `vectors` holds the lattice vectors as rows, in grid steps. A *grid step* is
the mask's address unit, `mask.grid_nm`.
"""

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import periodic, planar
from fabkit.geometry.planar import cross, dot, inscribed_diameter, overlay, polygons_of, transform

_TINY_BIAS = 0.01
"""A bias far below one grid step, which changes the topology of a region only at point contacts."""
_OVERLAP = 0.01
"""The fraction of the bias by which the strips along the edges overlap the region and each other.

Pieces that merely abut leave slits after rounding. Any small value avoids that.
"""
_RESTORING_MITRE_LIMIT = 10
"""The mitre limit with which an eroded region is dilated again, so that tips down to 11° are restored.

With a lower limit, the tip of an ordinary wedge would count as a lost feature.
"""


def offset_region(region: Geometry, distance: float, mitre_limit: float = 1) -> Geometry:
    """Return the region with every edge moved outward by `distance`, or inward if that is negative.

    A strip is swept along each edge, and the strips are added to the region or subtracted from it. Corners
    stay sharp, except that no edge is extended by more than `mitre_limit` times the distance. With a limit of
    1, an acute corner is cut off instead of growing into a spike, as in KLayout's default sizing.
    """
    if distance == 0 or region.is_empty:
        return region
    starts, ends, previous = planar.edges_of(region)
    following = np.argsort(previous)
    along = planar.normalise(ends - starts)
    outward = np.column_stack([along[:, 1], -along[:, 0]]) * distance
    # tan(bend/2) at each edge's start. It is positive where the moved edges diverge, leaving a gap to fill.
    incoming = along[previous]
    mitre = np.sign(distance) * cross(incoming, along) / np.maximum(1 + dot(incoming, along), 1e-12)
    extension = np.clip(mitre, 0, mitre_limit)[:, None] * abs(distance)
    first = starts + outward - extension * along
    last = ends + outward + extension[following] * along
    mitred = ((mitre > 0) & (mitre <= mitre_limit + 1e-9))[:, None]
    first = np.where(mitred, last[previous], first)
    start_feet = starts - _OVERLAP * (outward + abs(distance) * along)
    end_feet = ends - _OVERLAP * (outward - abs(distance) * along)
    strips = shapely.polygons(np.stack([start_feet, first, last, end_feet], axis=1))
    apexes = starts - _OVERLAP * (first + last[previous] - 2 * starts)
    bevels = shapely.polygons(np.stack([apexes, last[previous], first], axis=1)[mitre > mitre_limit + 1e-9])
    band = overlay(shapely.union_all, [*strips, *bevels])
    return planar.simplify(overlay(shapely.union if distance > 0 else shapely.difference, region, band))


def offset_periodic(region: Geometry, vectors: Floats, distance: float) -> Geometry:
    """Return a periodic region with its edges moved outward by `distance`, or inward if that is negative.

    The region is offset together with its periodic images, so that the boundary of the unit cell is not
    mistaken for an edge.
    """
    if distance == 0:
        return region
    patch = periodic.unroll_cell(region, vectors, 2 * abs(distance))
    return periodic.clip(transform(offset_region(patch, distance), np.linalg.inv(vectors)))


def bias_erases_feature(region: Geometry, result: Geometry, vectors: Floats, distance: float) -> bool:
    """Return whether offsetting the periodic `region` by `distance`, which gave `result`, lost a feature.

    The answer is True in either of two cases:

    - The topology has changed: the number of finite or of unbounded connected components, of the region or of
      its complement, has fallen or risen. It falls when a rod or a hole vanishes or two of them merge, and
      rises when a narrow bridge breaks.
    - A narrow protrusion has vanished from the material that shrinks. It counts if its inscribed diameter
      exceeds 2 steps and its area 3 square steps, which is more than rounding can account for.
    """
    reference = region
    if len(planar.contact_points(periodic.unroll_cell(region, vectors, 0))):
        # Any bias opens or closes a point contact, so that change does not count.
        reference = offset_periodic(region, vectors, np.copysign(_TINY_BIAS, distance))
    if _component_counts(reference) != _component_counts(result):
        return True
    before, after = (region, result) if distance < 0 else map(periodic.complement, (region, result))
    # Dilated by twice the bias, the eroded material covers its original shape, except for lost protrusions.
    growth = 2 * abs(distance)
    margin = min(_RESTORING_MITRE_LIMIT * growth, np.abs(vectors).max())
    restored = offset_region(periodic.unroll_cell(after, vectors, margin), growth, _RESTORING_MITRE_LIMIT)
    lost = polygons_of(overlay(shapely.difference, transform(before, vectors), restored))
    return any(part.area > 3 and inscribed_diameter(part) > 2 for part in lost)


def _component_counts(region: Geometry) -> list[tuple[int, int]]:
    """Return the numbers of (finite, unbounded) connected components of a region, and of its complement."""
    both = (periodic.components_of(region), periodic.components_of(periodic.complement(region)))
    return [(len(components.islands), components.unbounded_count) for components in both]
