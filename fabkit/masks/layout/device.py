"""One field at one period and bias: the choice of tiling, the defects and the access waveguides."""

from dataclasses import dataclass

import shapely
from shapely import Geometry

from fabkit.core.errors import InputError
from fabkit.geometry.cell import Cell
from fabkit.geometry.defects import DefectGeometry, SiteChange, defect_geometries
from fabkit.geometry.planar import Box, straightened, united
from fabkit.masks.access import Port, access_waveguides, end_ports
from fabkit.masks.alterations import Alterations, Surroundings, alterations_of
from fabkit.masks.beam_tiling import BeamTiling
from fabkit.masks.field import Field, too_small
from fabkit.masks.lattice import snap_lattice, strain
from fabkit.masks.pattern import Pattern, pattern_of
from fabkit.masks.process import Lithography
from fabkit.masks.stamp_tiling import StampTiling
from fabkit.masks.tilings import Tiling, tiled
from fabkit.spec.mask import Mask

MAX_SPAN = 2**31 - 1
"""GDSII holds coordinates, and readers hold sizes, as signed 32-bit numbers."""
MAX_PERIOD = 10**7
MAX_SUPERCELL_CORNERS = 200_000


@dataclass(frozen=True, eq=False)
class Device:
    """One field with all that belongs to it. `cavities` and `waveguides` give their middles.

    `surroundings` has an entry for each defect: first the lattice's, and then the mask's.
    """

    period_nm: float
    bias_nm: float
    strain: float
    pattern: Pattern
    tiling: Tiling
    field: Field
    access: Geometry
    ports: tuple[Port, ...]
    cavities: tuple[tuple[int, int], ...]
    waveguides: tuple[int, ...]
    surroundings: tuple[Surroundings, ...]

    @property
    def bounds(self) -> Box:
        return shapely.GeometryCollection([shapely.box(*self.field.frame), self.access]).bounds

    def written(self, window: Box) -> Geometry:
        return straightened(united([*self.field.copies(window), self.access]))


def check_span(span: float, mask: Mask, what: str) -> None:
    if span > MAX_SPAN:
        raise InputError(
            f"mask: {what} is {span * mask.grid_nm / 1e6:,.0f} mm across, so its coordinates overflow: "
            f"a grid of {mask.grid_nm:g} nm reaches {MAX_SPAN * mask.grid_nm / 1e6:,.0f} mm. "
            "Lower width_um and height_um, or raise grid_nm."
        )


def geometries_of(cell: Cell, process: Lithography) -> tuple[DefectGeometry, ...]:
    """Those of all the drawn defects, in order."""
    return (
        *defect_geometries(cell, process.solved, process.periodicity),
        *defect_geometries(cell, process.mask.defects, process.periodicity, "mask.defects"),
    )


def build_device(cell: Cell, process: Lithography, period_nm: float, bias_nm: float) -> Device:
    mask, outline = process.mask, process.outline
    period, bias = period_nm / mask.grid_nm, bias_nm / mask.grid_nm
    if period > MAX_PERIOD:
        raise InputError(f"mask.grid_nm: the period is over {MAX_PERIOD:,} grid steps. Use a coarser grid.")
    period = round(period)
    pattern = pattern_of(cell, period, along_first=bool(process.defects))
    lattice = snap_lattice(pattern.vectors * period)
    if outline.width < lattice.pitch or (outline.height < lattice.height and process.periodicity != "beam"):
        raise too_small(outline, (lattice.pitch, lattice.height), mask.grid_nm)
    if lattice.cycle * shapely.get_num_coordinates(pattern.solid) > MAX_SUPERCELL_CORNERS:
        raise InputError(
            f"mask: this lattice repeats along y only after {lattice.cycle} rows, which hold more than the "
            f"limit of {MAX_SUPERCELL_CORNERS:,} corners. Make a2's x a simple fraction of a1, such as 0.3."
        )
    changes = alterations_of(process.defects, geometries_of(cell, process), lattice, period)
    tiling, field = tiled(pattern, lattice, period, bias_nm, process, changes)

    x, y = tiling.middle if isinstance(tiling, StampTiling | BeamTiling) else (0, 0)
    cavities, channels = [], dict[int, int | None]()
    for drawn in changes.defects:
        column, row = drawn.defect.column, drawn.defect.row
        site, lift = lattice.site(column, row), changes.lift(row)
        if not drawn.defect.is_waveguide:
            slide = (changes.slide(column) + changes.slide(column - 1)) / 2
            cavities.append((round(x + site[0] + slide - drawn.geometry.offset * period), y + site[1] + lift))
        elif isinstance(tiling, StampTiling):
            channels[y + site[1] + lift] = _core(tiling, changes, row, mask)
    ends = sorted(channels.items())
    if isinstance(tiling, BeamTiling):
        low, high = tiling.end[0][0], tiling.end[-1][1]
        ends = [(int(low + high) // 2, int(high - low))]
    access, ports = shapely.MultiPolygon(), tuple[Port, ...]()
    if mask.access is not None:
        access, ports = access_waveguides(mask, mask.access, bias, field.frame, ends)
    elif isinstance(tiling, BeamTiling):
        ports = end_ports(field.frame, ends[0][0], round(high - low - 2 * tiling.growth))
    strained = strain(pattern.vectors * period, lattice) if process.periodicity == "crystal" else 0.0
    size = round(period * mask.grid_nm, 6), bias_nm, strained
    around = tuple(drawn.surroundings(field.fitting) for drawn in changes.defects)
    return Device(
        *size, pattern, tiling, field, access, ports, tuple(cavities), tuple(sorted(channels)), around
    )


def _core(tiling: StampTiling, changes: Alterations, row: int, mask: Mask) -> int | None:
    """The drawn width of the solid between the rows beside a waveguide, or None if its core is air."""
    if tiling.inverted != (mask.draw == "solid"):
        return None
    below, above = (changes.rows.get(row + side, SiteChange()) for side in (-1, 1))
    apart = 2 * tiling.lattice.height + changes.lift(row + 1) - changes.lift(row - 1) + above.y - below.y
    return round(apart - (tiling.bounds[3] - tiling.bounds[1]) * (below.scale + above.scale) / 2)
