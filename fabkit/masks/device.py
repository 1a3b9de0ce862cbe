"""One field at one period and bias: the choice of tiling, the defects and the access waveguides."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.errors import InputError
from fabkit.geometry import torus
from fabkit.geometry.cell import Cell
from fabkit.geometry.motif import gathered
from fabkit.geometry.planar import Box, mapped, polygons_of, straightened, united
from fabkit.masks.access import Port, access_waveguides
from fabkit.masks.bias import biased, erases, sized
from fabkit.masks.cut_tiling import CutTiling
from fabkit.masks.field import Field, FieldOutline, too_small
from fabkit.masks.lattice import Rows, snap_lattice, strain
from fabkit.masks.pattern import Pattern, opposite, pattern_of
from fabkit.masks.stamp import stamp_of, stands_alone, tidied
from fabkit.masks.stamp_tiling import StampTiling
from fabkit.spec.mask import Mask, Rules, Tone

MAX_SPAN = 2**31 - 1
"""GDSII holds coordinates, and readers hold sizes, as signed 32-bit numbers."""
MAX_PERIOD = 10**7
MAX_SUPERCELL_CORNERS = 200_000
_LEAST_MARGIN = 0.05


@dataclass(frozen=True)
class Lithography:
    """A mask's table, with its rule set loaded and `suspended` settled."""

    mask: Mask
    rules: Rules | None
    suspended: bool

    def steps(self, length_um: float) -> int:
        return math.floor(length_um * 1000 / self.mask.grid_nm + 1e-6)

    def micrometres(self, steps: float) -> float:
        return round(steps * self.mask.grid_nm / 1000, 7)

    @property
    def outline(self) -> FieldOutline:
        mask = self.mask
        size = self.steps(mask.width_um), self.steps(mask.height_um or mask.width_um)
        return FieldOutline(*size, circular=mask.outline == "circle")

    def least(self, tone: Tone) -> float:
        """The narrowest solid or air that passes, in grid steps."""
        if self.rules is None:
            return 0
        rule = self.rules.min_width_nm if tone == "solid" else self.rules.min_space_nm
        return max(rule - self.rules.tolerance_nm, 0) / self.mask.grid_nm


@dataclass(frozen=True, eq=False)
class Device:
    """One field with all that belongs to it. `cavities` and `waveguides` give their middles."""

    period_nm: float
    bias_nm: float
    strain: float
    pattern: Pattern
    tiling: CutTiling | StampTiling
    field: Field
    access: Geometry
    ports: tuple[Port, ...]
    cavities: tuple[tuple[int, int], ...]
    waveguides: tuple[int, ...]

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


def build_device(cell: Cell, process: Lithography, period_nm: float, bias_nm: float) -> Device:
    mask, outline = process.mask, process.outline
    period = period_nm / mask.grid_nm
    if period > MAX_PERIOD:
        raise InputError(f"mask.grid_nm: the period is over {MAX_PERIOD:,} grid steps. Use a coarser grid.")
    period = round(period)
    pattern = pattern_of(cell, period, along_first=bool(mask.defects))
    lattice = snap_lattice(pattern.vectors * period)
    if outline.width < lattice.pitch or outline.height < lattice.height:
        raise too_small(outline, (lattice.pitch, lattice.height), mask.grid_nm)
    if lattice.cycle * shapely.get_num_coordinates(pattern.solid) > MAX_SUPERCELL_CORNERS:
        raise InputError(
            f"mask: this lattice repeats along y only after {lattice.cycle} rows, which hold more than the "
            f"limit of {MAX_SUPERCELL_CORNERS:,} corners. Make a2's x a simple fraction of a1, such as 0.3."
        )
    tiling = _tiling(pattern, lattice, period, bias_nm, process)
    field = tiling.field(outline, mask.defects) if isinstance(tiling, StampTiling) else tiling.field(outline)
    if field.sites == 0:
        raise too_small(outline, tiling.room_needed, mask.grid_nm)

    x, y = tiling.middle if isinstance(tiling, StampTiling) else (0, 0)
    sites = [(defect, lattice.site(defect.column, defect.row)) for defect in mask.defects]
    cavities = tuple((x + site[0], y + site[1]) for defect, site in sites if defect.kind != "W1")
    waveguides = tuple(sorted({y + site[1] for defect, site in sites if defect.kind == "W1"}))
    access, ports = shapely.MultiPolygon(), tuple[Port, ...]()
    if mask.access is not None and isinstance(tiling, StampTiling):
        holes = tiling.inverted == (mask.draw == "solid")
        core = 2 * lattice.height - (tiling.bounds[3] - tiling.bounds[1]) if holes else None
        channels = [(height, core) for height in waveguides]
        access, ports = access_waveguides(mask, mask.access, bias_nm / mask.grid_nm, field.frame, channels)
    size = round(period * mask.grid_nm, 6), bias_nm, strain(pattern.vectors * period, lattice)
    return Device(*size, pattern, tiling, field, access, ports, cavities, waveguides)


def _tiling(
    pattern: Pattern, lattice: Rows, period: int, bias_nm: float, process: Lithography
) -> CutTiling | StampTiling:
    """Whole holes or rods if the pattern has them; but a pixel cell is cut if nothing speaks against it."""
    mask, bias = process.mask, bias_nm / process.mask.grid_nm
    design = pattern.region(mask.draw)
    too_far = abs(bias) >= lattice.span
    drawn = design if too_far else biased(design, lattice.vectors, bias)
    if too_far or (bias != 0 and erases(design, drawn, lattice.vectors, bias)):
        lost = mask.draw if bias < 0 else opposite(mask.draw)
        raise InputError(
            f"mask.bias_nm: a bias of {bias_nm:g} nm erases a feature of the {lost} that is at most "
            f"{2 * abs(bias_nm):g} nm wide, at a period of {period * mask.grid_nm:g} nm. "
            "Use less bias, or widen the feature."
        )
    if not pattern.from_pixels or mask.defects or process.rules is not None or process.suspended:
        stamps = _stamp_tiling(pattern, lattice, period, bias, process)
        if stamps is not None:
            return stamps
    if mask.defects:
        raise InputError(
            "mask.defects: a site can be left out only if its holes or rods stand apart from those of the "
            "next site, and here they join. Make them smaller, or remove the defects."
        )
    tiling = CutTiling(drawn, lattice)
    if not 0 < tiling.piece(0).area < lattice.pitch * lattice.height:
        raise _too_coarse(mask)
    return tiling


def _stamp_tiling(
    pattern: Pattern, lattice: Rows, period: int, bias: float, process: Lithography
) -> StampTiling | None:
    mask = process.mask
    for tone in ("air", "solid"):
        pieces = torus.pieces_of(pattern.region(tone))
        if pieces.endless == 0:
            break
    else:
        return None
    # Pixels follow the strain of the lattice. Shapes keep their size, so that a circle stays one.
    vectors = lattice.vectors if pattern.from_pixels else pattern.vectors * period
    features = sized(
        tidied(mapped(gathered(pieces.islands, pattern.anchor), vectors)),
        bias if tone == mask.draw else -bias,
    )
    stamp = stamp_of(features)
    if not shapely.dwithin(polygons_of(features), stamp, 1).all():
        raise _too_coarse(mask)
    if not stands_alone(stamp, lattice):
        return None
    size = np.ptp(np.reshape(stamp.bounds, (2, 2)), axis=0)
    outline = process.outline
    sprawls = np.any(3 * size + 2 * lattice.span > (outline.width, outline.height))
    if pattern.from_pixels and sprawls and not mask.defects:
        return None
    rule = min(max(process.least("solid"), process.least("air")), lattice.span)
    margin = math.ceil(max(rule, _LEAST_MARGIN * min(lattice.pitch, lattice.height)))
    return StampTiling(stamp, lattice, tone != mask.draw, margin)


def _too_coarse(mask: Mask) -> InputError:
    return InputError(f"mask.grid_nm: a grid of {mask.grid_nm:g} nm erases a feature. Use a finer grid.")
