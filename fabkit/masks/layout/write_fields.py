"""The grid of an electron-beam writer's fields, placed so that cavities and waveguides avoid its seams.

A *seam* is the border between two write fields, where stitching errors occur. Lengths are in grid steps.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from fabkit.geometry.planar import Box
from fabkit.masks.layout.device import Device

SEAM_CLEARANCE_PERIODS = 5
"""The desired distance between a seam and a cavity or waveguide, in periods.

A cavity's mode extends about this far, so a stitching error within it shifts the resonance.
"""


@dataclass(frozen=True)
class WriteFields:
    """An array of square write fields of side `size`, whose lower left corner is `origin`."""

    size: int
    origin: tuple[int, int]
    columns: int
    rows: int

    @property
    def bounds(self) -> Box:
        x, y = self.origin
        return x, y, x + self.columns * self.size, y + self.rows * self.size


def _best_seam(low: float, high: float, sensitive: Sequence[int], size: int, wanted: float) -> int:
    """Return the position along one axis of a seam for write fields that cover `low` to `high`.

    The seams keep as much of the `wanted` clearance from the `sensitive` positions as they can, and then need
    the fewest fields. The candidates, in order of preference, centre the fields, align them with either end,
    or lie midway between two sensitive positions.
    """
    seams = [int(low + high - math.ceil((high - low) / size) * size) // 2, int(low), int(high)]
    positions = sorted(position % size for position in sensitive)
    wrapped = [*positions, positions[0] + size] if positions else []
    seams += [(first + last) // 2 for first, last in pairwise(wrapped)]

    def rank(seam: int) -> tuple[float, int]:
        distances = (min((position - seam) % size, (seam - position) % size) for position in sensitive)
        clearance = min([wanted, *distances])
        return -clearance, math.ceil((high - seam) / size) - math.floor((low - seam) / size)

    return min(seams, key=rank)


def seam_crossing(device: Device, size: int) -> tuple[int, int]:
    """Return a point, in the device's coordinates, where seams of write fields of side
    `size` should cross.
    """
    left, bottom, right, top = device.bounds
    wanted = SEAM_CLEARANCE_PERIODS * device.field.lattice.pitch
    heights = [*(y for _, y in device.cavities), *device.waveguides]
    x = _best_seam(left, right, [x for x, _ in device.cavities], size, wanted)
    return x, _best_seam(bottom, top, heights, size, wanted)


def write_fields_covering(bounds: Box, seams: tuple[int, int], size: int) -> WriteFields:
    """Return the fewest write fields that cover `bounds`, on a grid whose seams cross at
    the point `seams`.
    """
    x = seams[0] + math.floor((bounds[0] - seams[0]) / size) * size
    y = seams[1] + math.floor((bounds[1] - seams[1]) / size) * size
    return WriteFields(size, (x, y), math.ceil((bounds[2] - x) / size), math.ceil((bounds[3] - y) / size))


def cavities_on_seams(device: Device, offset: tuple[int, int], grid: WriteFields) -> list[tuple[int, int]]:
    """Return the cavities, in the layout's coordinates, that have a seam through the crystal too close by."""
    frame, wanted = device.field.frame, SEAM_CLEARANCE_PERIODS * device.field.lattice.pitch

    def crossed(position: int, axis: int) -> bool:
        """Return whether a seam lies within the clearance of a coordinate on `axis`, and inside the field."""
        seam = grid.origin[axis] - offset[axis]
        low, high = max(position - wanted, frame[axis]), min(position + wanted, frame[axis + 2])
        return seam + (math.floor((low - seam) / grid.size) + 1) * grid.size < high

    return [(x + offset[0], y + offset[1]) for x, y in device.cavities if crossed(x, 0) or crossed(y, 1)]
