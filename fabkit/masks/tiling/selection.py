"""Choosing the tiling that suits a pattern, and building its field. Lengths are in grid steps."""

import numpy as np

from fabkit.core.errors import InputError
from fabkit.geometry import periodic
from fabkit.geometry.planar import box_size, transform
from fabkit.masks.pattern.bias import bias_erases_feature, offset_periodic
from fabkit.masks.pattern.lithography import Lithography, solid_per_bias
from fabkit.masks.pattern.unit_cell import Pattern
from fabkit.masks.tiling.beam import BeamTiling
from fabkit.masks.tiling.cut import CutTiling
from fabkit.masks.tiling.defects import FieldDefects
from fabkit.masks.tiling.field import Field, Tiling, field_too_small
from fabkit.masks.tiling.grating import GratingTiling
from fabkit.masks.tiling.stamp import StampTiling
from fabkit.masks.tiling.stamp_defects import DefectDrawer


def tile_field(
    pattern: Pattern, bias_nm: float, process: Lithography, defects: FieldDefects
) -> tuple[Tiling, Field]:
    """Return the tiling that suits a pattern, and the field that it draws.

    A nanobeam and a rectangular grating have tilings of their own. A crystal is drawn as whole holes or rods
    if it has them, and is otherwise cut along the sides of its cells. A pixel cell is also cut, unless
    defects, design rules or a suspended film call for whole features.
    """
    mask, bias = process.mask, bias_nm / process.mask.grid_nm
    lattice = pattern.lattice
    design = pattern.region(mask.draw)
    is_excessive = abs(bias) >= lattice.site_size
    drawn = design if is_excessive else offset_periodic(design, lattice.vectors, bias)
    if is_excessive or (bias != 0 and bias_erases_feature(design, drawn, lattice.vectors, bias)):
        lost = "solid" if bias * solid_per_bias(mask) < 0 else "air"
        raise InputError(
            f"mask.bias_nm: a bias of {bias_nm:g} nm erases a feature of the {lost} that is at most "
            f"{2 * abs(bias_nm):g} nm wide, at a period of {pattern.period * mask.grid_nm:g} nm. "
            "Use less bias, or widen the feature."
        )
    if process.periodicity == "beam":
        beam = BeamTiling(pattern, drawn, bias, process, defects)
        return beam, beam.field()
    if process.periodicity == "grating" and mask.outline != "circle":
        grating = GratingTiling(drawn, lattice, process)
        return grating, grating.field()
    tiling: CutTiling | StampTiling
    needs_whole_features = defects.placed or process.rules is not None or process.suspended
    prefers_stamps = needs_whole_features or not pattern.from_pixels
    if prefers_stamps and (stamps := _stamp_tiling(pattern, bias, process)):
        tiling, field = stamps, DefectDrawer(stamps, defects).field()
    elif defects.placed:
        raise InputError(
            f"{defects.placed[0].key.rpartition('.')[0]}: a site can be left out only if its holes or rods "
            "stand apart from those of the next site, and here they join. Make them smaller, or remove the "
            "defects."
        )
    else:
        tiling = CutTiling(drawn, lattice, process)
        field = tiling.field()
    if field.sites == 0:
        raise field_too_small(tiling.outline.size, tiling.min_field_size, process)
    return tiling, field


def _stamp_tiling(pattern: Pattern, bias: float, process: Lithography) -> StampTiling | None:
    """Return the tiling of whole holes or, failing that, whole rods, or None if the pattern has neither.

    The features of a pixel cell can span several cells. Without defects they are not used unless the field
    holds three of them and two sites to spare each way, since whole features would leave it mostly empty.
    """
    for tone in ("air", "solid"):
        islands = periodic.gather_islands(pattern.region(tone), pattern.anchor)
        if islands is not None:
            break
    else:
        return None
    lattice = pattern.lattice
    # Pixels follow the strain of the lattice. Shapes keep their size, so that a circle stays circular.
    vectors = lattice.vectors if pattern.from_pixels else pattern.vectors * pattern.period
    inverted = tone != process.mask.draw
    tiling = StampTiling(transform(islands, vectors), -bias if inverted else bias, inverted, lattice, process)
    is_oversized = np.any(3 * box_size(tiling.bounds) + 2 * lattice.site_size > tiling.outline.size)
    if not tiling.is_isolated() or (pattern.from_pixels and is_oversized and not process.defects):
        return None
    return tiling
