"""The `[mask]` of a lattice: from the cell and its period to checked mask files."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.errors import InputError, Notice
from fabkit.geometry.cell import Cell
from fabkit.geometry.from_spec import has_sizes_in_nm, nominal_wavelength_nm
from fabkit.masks.as_made import CLOSING_REACH, Edges, MadeGap, made_gap
from fabkit.masks.checks import check_device
from fabkit.masks.device import build_device, check_span, geometries_of
from fabkit.masks.layers import layers_of
from fabkit.masks.layout import Layout, build_layout
from fabkit.masks.notices import layout_notices, made_notices, rule_notices
from fabkit.masks.pattern import two_materials
from fabkit.masks.process import Lithography
from fabkit.masks.wording import Finding
from fabkit.materials.indices import index_of
from fabkit.spec.defects import Defect
from fabkit.spec.documents import load_recipe
from fabkit.spec.lattice import LatticeSpec, Periodicity, Slab
from fabkit.spec.mask import Mask, Rules
from fabkit.spec.material import value_of


@dataclass(frozen=True, eq=False)
class CheckedMask:
    layout: Layout
    findings: Sequence[Finding]
    notices: Sequence[Notice]


@dataclass(frozen=True, eq=False)
class AsMade:
    """A gap as it was designed, and as the process will leave it at the period on the grid."""

    designed: Edges
    made: MadeGap
    period_nm: float
    notices: Sequence[Notice]


def lithography_of(
    mask: Mask, slab: Slab | None, periodicity: Periodicity = "crystal", solved: Sequence[Defect] = ()
) -> Lithography:
    """The mask with its rule set loaded. All that is wrong with it at any period is raised here."""
    rules = None if mask.rules is None else load_recipe(Rules, mask.rules, "rules")
    in_air = slab is not None and slab.in_air
    suspended = in_air if mask.suspended is None else mask.suspended
    process = Lithography(mask, rules, suspended, periodicity, solved)
    if mask.thickness_error_nm and slab is None:
        raise InputError("mask.thickness_error_nm needs a film. Add [slab], or remove it.")
    if slab is not None and mask.thickness_error_nm > value_of(slab.thickness_nm) / 2:
        raise InputError("mask.thickness_error_nm is over half of slab.thickness_nm. Lower it.")
    if mask.access and not (
        periodicity == "beam" or any(defect.is_waveguide for defect in process.defects.values())
    ):
        raise InputError(
            'mask.access: access waveguides lead to a W1 or a beam. Add [[defects]] with kind = "W1".'
        )
    layers_of(process)
    check_span(max(process.outline.width, process.outline.height), mask, "the field")
    return process


def _process_of(spec: LatticeSpec, cell: Cell) -> Lithography:
    assert spec.mask is not None
    mask, is_beam = spec.mask, spec.periodicity == "beam"
    process = lithography_of(mask, spec.slab, spec.periodicity, spec.defects)
    process = replace(process, has_sizes_in_nm=has_sizes_in_nm(spec))
    if spec.slab is not None:
        wavelength_nm = np.array([nominal_wavelength_nm(spec)])
        above, below = (float(index_of(it, wavelength_nm)[0].real) for it in spec.slab.claddings)
        process = replace(process, claddings=(above, below), thickness_nm=value_of(spec.slab.thickness_nm))
    air, _ = two_materials(cell)
    if is_beam and cell.background != air:
        raise InputError("mask: a beam must be denser than its background. Check background, and the shapes.")
    if is_beam and mask.outline == "circle":
        raise InputError('mask.outline: a beam has a length, width_um. Use outline = "rectangle".')
    return process


def mask_layout(spec: LatticeSpec, cell: Cell, period_nm: float) -> Layout:
    assert spec.mask is not None
    for key in ("corner_radius_nm", "edge_error_nm"):
        if getattr(spec.mask, key) > CLOSING_REACH * period_nm:
            raise InputError(f"mask.{key} is over a quarter of the period, {period_nm:g} nm. Lower it.")
    return build_layout(spec.title, cell, _process_of(spec, cell), period_nm)


def check_mask(spec: LatticeSpec, cell: Cell, period_nm: float | None) -> None:
    """With the period known, this draws the whole mask, since only that shows what a bias erases."""
    if period_nm is None:
        geometries_of(cell, _process_of(spec, cell))
    else:
        mask_layout(spec, cell, period_nm)


def check_layout(layout: Layout, is_slab: bool) -> CheckedMask:
    """Hold every field of a layout against its rules."""
    findings = [
        (layout.first_exposure(device), marker)
        for device in layout.devices
        for marker in check_device(device, layout.process)
    ]
    return CheckedMask(layout, findings, (*rule_notices(layout, findings), *layout_notices(layout, is_slab)))


def gap_as_made(
    process: Lithography,
    cell: Cell,
    period_nm: float,
    designed: Edges,
    edges: Callable[[Cell, float], Edges],
    wavelength_nm: float | None,
) -> AsMade:
    """`edges` solves the same gap in any cell of the same materials, in a film that is so many nm thicker."""
    device = build_device(cell, process, period_nm, bias_nm=0)
    made = made_gap(device, process, edges)
    return AsMade(
        designed, made, device.period_nm, tuple(made_notices(made, device.period_nm, wavelength_nm))
    )
