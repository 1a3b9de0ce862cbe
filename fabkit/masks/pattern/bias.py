"""Whether the mask bias, which offsets every drawn edge, erases a feature. Lengths are in grid steps.

A *periodic region* is the part of an infinite pattern that lies in the unit square of lattice coordinates, as
in `fabkit.geometry.periodic`. `vectors` holds the lattice vectors as rows, in grid steps. A *grid step* is
the mask's address unit, `mask.grid_nm`.
"""

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import periodic, planar
from fabkit.geometry.offset import offset_periodic, offset_region
from fabkit.geometry.planar import inscribed_diameter, overlay, polygons_of, transform
from fabkit.geometry.topology import region_counts

_TINY_BIAS = 0.01
"""A bias far below one grid step, which changes the topology of a region only at point contacts."""
_RESTORING_MITRE_LIMIT = 10
"""The mitre limit with which an eroded region is dilated again, so that tips down to 11° are restored.

With a lower limit, the tip of an ordinary wedge would count as a lost feature.
"""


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
    if region_counts(reference) != region_counts(result):
        return True
    before, after = (region, result) if distance < 0 else map(periodic.complement, (region, result))
    # Dilated by twice the bias, the eroded material covers its original shape, except for lost protrusions.
    growth = 2 * abs(distance)
    margin = min(_RESTORING_MITRE_LIMIT * growth, np.abs(vectors).max())
    restored = offset_region(periodic.unroll_cell(after, vectors, margin), growth, _RESTORING_MITRE_LIMIT)
    lost = polygons_of(overlay(shapely.difference, transform(before, vectors), restored))
    return any(part.area > 3 and inscribed_diameter(part) > 2 for part in lost)
