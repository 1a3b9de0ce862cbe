"""Strip waveguides from the ends of each W1 waveguide, or of a beam, to the ports."""

from dataclasses import dataclass

import shapely
from shapely import Geometry

from fabkit.core.errors import InputError
from fabkit.geometry.planar import Box, snapped, united
from fabkit.masks.process import solid_per_bias
from fabkit.spec.mask import Access, Mask


@dataclass(frozen=True)
class Port:
    """The open end of a strip. `direction_deg` points away from the crystal, and `width` is without bias."""

    name: str
    x: int
    y: int
    direction_deg: int
    width: float


def end_ports(frame: Box, y: int, width: float) -> tuple[Port, ...]:
    """The two ends of a beam."""
    return Port("left_1", int(frame[0]), y, 180, width), Port("right_1", int(frame[2]), y, 0, width)


def access_waveguides(
    mask: Mask, access: Access, bias: float, frame: Box, channels: list[tuple[int, int | None]]
) -> tuple[Geometry, tuple[Port, ...]]:
    """What is drawn outside the frame: the strips, or the trenches beside them. Also the ports.

    A channel is the y of a W1 waveguide and the drawn width of its solid core, or None for a core of air.
    """
    length, trench = (max(1, round(um * 1000 / mask.grid_nm)) for um in (access.length_um, access.trench_um))
    width = access.width_nm / mask.grid_nm
    half = width / 2 + solid_per_bias(mask) * bias
    if half < 0.5:
        raise InputError("mask.access.width_nm: the bias or the grid erases the access waveguide. Widen it.")
    strips, clearings, ports = [], [], []
    for number, (y, core) in enumerate(channels, start=1):
        start = half if core is None or core <= 0 else core / 2
        reach = max(start, half) + trench
        for side, edge, end in (
            ("left", frame[0], frame[0] - length),
            ("right", frame[2], frame[2] + length),
        ):
            strips.append(
                shapely.Polygon([(edge, y - start), (end, y - half), (end, y + half), (edge, y + start)])
            )
            clearings.append(shapely.box(edge, y - reach, end, y + reach))
            ports.append(Port(f"{side}_{number}", int(end), y, 180 if side == "left" else 0, width))
    drawn = united(strips) if mask.draw == "solid" else united(clearings).difference(united(strips))
    return snapped(drawn), tuple(ports)
