"""The grid of the writer's fields, laid so that cavities and waveguides stay off its seams."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from fabkit.geometry.planar import Box
from fabkit.masks.device import Device

CLEAR_PERIODS = 5
"""A cavity's mode reaches about this far, so a stitching error within it shifts the resonance."""


@dataclass(frozen=True)
class WriteFields:
    """Square fields, from the lower left corner `origin`."""

    size: int
    origin: tuple[int, int]
    columns: int
    rows: int

    @property
    def bounds(self) -> Box:
        x, y = self.origin
        return x, y, x + self.columns * self.size, y + self.rows * self.size


def _clearance(position: float, seam: int, size: int) -> float:
    return min((position - seam) % size, (seam - position) % size)


def _best_seam(low: float, high: float, sensitive: Sequence[int], size: int, wanted: float) -> int:
    """Of the seams with the `wanted` clearance, one that needs the fewest fields; centred if it can be."""
    seams = [int(low + high - math.ceil((high - low) / size) * size) // 2, int(low), int(high)]
    marks = sorted(position % size for position in sensitive)
    seams += [(first + last) // 2 for first, last in pairwise([*marks, *(mark + size for mark in marks[:1])])]

    def rank(seam: int) -> tuple[float, int]:
        clearance = min([wanted, *(_clearance(position, seam, size) for position in sensitive)])
        return -clearance, math.ceil((high - seam) / size) - math.floor((low - seam) / size)

    return min(seams, key=rank)


def seams_for(device: Device, size: int) -> tuple[int, int]:
    """A point where seams should cross, in the device's coordinates."""
    left, bottom, right, top = device.bounds
    wanted = CLEAR_PERIODS * device.field.lattice.pitch
    heights = [*(y for _, y in device.cavities), *device.waveguides]
    return (
        _best_seam(left, right, [x for x, _ in device.cavities], size, wanted),
        _best_seam(bottom, top, heights, size, wanted),
    )


def covering(bounds: Box, seams: tuple[int, int], size: int) -> WriteFields:
    x, y = (
        seam + math.floor((low - seam) / size) * size for seam, low in zip(seams, bounds[:2], strict=True)
    )
    return WriteFields(size, (x, y), math.ceil((bounds[2] - x) / size), math.ceil((bounds[3] - y) / size))


def cavities_on_seams(device: Device, offset: tuple[int, int], grid: WriteFields) -> list[tuple[int, int]]:
    """The cavities, in the layout's coordinates, with a seam through the crystal close by."""
    frame, wanted = device.field.frame, CLEAR_PERIODS * device.field.lattice.pitch

    def crossed(position: int, axis: int) -> bool:
        seam = grid.origin[axis] - offset[axis]
        low, high = max(position - wanted, frame[axis]), min(position + wanted, frame[axis + 2])
        return seam + (math.floor((low - seam) / grid.size) + 1) * grid.size < high

    return [(x + offset[0], y + offset[1]) for x, y in device.cavities if crossed(x, 0) or crossed(y, 1)]
