"""The choice of a tiling for a pattern, and the field that it gives."""

import math

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.errors import InputError
from fabkit.geometry import torus
from fabkit.geometry.motif import gathered
from fabkit.geometry.planar import mapped, moved, overlaid, polygons_of, straightened, topology
from fabkit.masks.alterations import Alterations
from fabkit.masks.altered_field import Resized, altered_field
from fabkit.masks.beam_tiling import BeamTiling, has_mirror
from fabkit.masks.bias import biased, erases, sized
from fabkit.masks.cut_tiling import CutTiling
from fabkit.masks.field import Field, too_small
from fabkit.masks.lattice import Rows
from fabkit.masks.line_tiling import GratingTiling
from fabkit.masks.pattern import Pattern, opposite
from fabkit.masks.process import Lithography
from fabkit.masks.stamp import stamp_of, stands_alone, tidied
from fabkit.masks.stamp_tiling import StampTiling
from fabkit.spec.mask import Access, Mask

Tiling = CutTiling | StampTiling | BeamTiling | GratingTiling

_LEAST_MARGIN = 0.05


def tiled(
    pattern: Pattern, lattice: Rows, period: int, bias_nm: float, process: Lithography, changes: Alterations
) -> tuple[Tiling, Field]:
    """Whole holes or rods if the pattern has them; but a pixel cell is cut if nothing speaks against it."""
    mask, outline, bias = process.mask, process.outline, bias_nm / process.mask.grid_nm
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
    if process.periodicity == "beam":
        beam = _beam_tiling(pattern, drawn, lattice, bias, process, changes)
        return beam, beam.field(outline.width, changes, mask.grid_nm)
    if process.periodicity == "grating" and not outline.circular:
        lines = GratingTiling(drawn, lattice)
        if lines.is_erased:
            raise _too_coarse(mask)
        return lines, lines.field(outline)
    tiling: CutTiling | StampTiling
    whole = not pattern.from_pixels or changes.defects or process.rules is not None or process.suspended
    if whole and (stamps := _stamp_tiling(pattern, lattice, period, bias, process)):
        tiling, resized = stamps
        field = altered_field(tiling, outline, changes, resized)
    elif changes.defects:
        raise InputError(
            f"{changes.defects[0].key.rpartition('.')[0]}: a site can be left out only if its holes or rods "
            "stand apart from those of the next site, and here they join. Make them smaller, or remove the "
            "defects."
        )
    else:
        tiling = CutTiling(drawn, lattice)
        if not 0 < tiling.piece(0).area < lattice.pitch * lattice.height:
            raise _too_coarse(mask)
        field = tiling.field(outline)
    if field.sites == 0:
        raise too_small(outline, tiling.room_needed, mask.grid_nm)
    return tiling, field


def _beam_tiling(
    pattern: Pattern, drawn: Geometry, lattice: Rows, bias: float, process: Lithography, changes: Alterations
) -> BeamTiling:
    mask, pitch = process.mask, lattice.pitch
    vectors, is_solid = pattern.vectors * pitch, mask.draw == "solid"
    x, y = changes.defects[0].geometry.motif.center * pitch if changes.defects else (0, 0)
    window = (x - 3 * pitch, -vectors[1, 1] / 2, x + 3 * pitch, vectors[1, 1] / 2)
    around = torus.unrolled(drawn if is_solid else torus.complement(drawn), vectors, window)
    solid = straightened(overlaid(shapely.intersection, around, shapely.box(*window)))
    _, bottom, _, top = np.rint(solid.bounds).tolist()
    trench = max(process.steps((mask.access or Access()).trench_um), 1)
    if mask.height_um is not None:
        trench = int(process.outline.height - (top - bottom)) // 2
        if trench < (not is_solid):
            raise InputError(
                f"mask.height_um: the beam is {process.micrometres(top - bottom):g} µm wide, and does not "
                f"fit in {mask.height_um:g} µm. Raise height_um, or remove it."
            )
    heights = None if is_solid else (bottom - trench, top + trench)
    rule = max(process.least("solid"), process.least("air"))
    middle = (solid.bounds[1] + solid.bounds[3]) / 2
    axis = middle if has_mirror(solid, middle) else None
    tiling = BeamTiling(
        solid, lattice, bias if is_solid else -bias, heights, (round(x), round(y)), axis, rule
    )
    if tiling.is_erased:
        raise _too_coarse(mask)
    return tiling


def _stamp_tiling(
    pattern: Pattern, lattice: Rows, period: int, bias: float, process: Lithography
) -> tuple[StampTiling, Resized] | None:
    mask = process.mask
    for tone in ("air", "solid"):
        pieces = torus.pieces_of(pattern.region(tone))
        if pieces.endless == 0:
            break
    else:
        return None
    # Pixels follow the strain of the lattice. Shapes keep their size, so that a circle stays one.
    vectors = lattice.vectors if pattern.from_pixels else pattern.vectors * period
    exact, growth = (
        mapped(gathered(pieces.islands, pattern.anchor), vectors),
        bias if tone == mask.draw else -bias,
    )
    features = sized(tidied(exact), growth)
    stamp = stamp_of(features)
    if not shapely.dwithin(polygons_of(features), stamp, 1).all():
        raise _too_coarse(mask)
    if not stands_alone(stamp, lattice):
        return None
    size = np.ptp(np.reshape(stamp.bounds, (2, 2)), axis=0)
    outline = process.outline
    sprawls = np.any(3 * size + 2 * lattice.span > (outline.width, outline.height))
    if pattern.from_pixels and sprawls and not process.defects:
        return None
    rule = min(max(process.least("solid"), process.least("air")), lattice.span)
    margin = math.ceil(max(rule, _LEAST_MARGIN * min(lattice.pitch, lattice.height)))

    def resized(scale: float) -> Geometry:
        centroid = shapely.get_coordinates(exact.centroid)[0]
        scaled = moved(mapped(moved(exact, -centroid), scale * np.eye(2)), centroid)
        drawn = stamp_of(sized(tidied(scaled), growth))
        return drawn if topology(drawn) == topology(stamp) else shapely.MultiPolygon()

    return StampTiling(stamp, lattice, tone != mask.draw, margin), resized


def _too_coarse(mask: Mask) -> InputError:
    return InputError(f"mask.grid_nm: a grid of {mask.grid_nm:g} nm erases a feature. Use a finer grid.")
