"""The `[mask]` of a lattice: from the cell and its period to checked mask files."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from fabkit.core.columns import Columns
from fabkit.core.errors import InputError
from fabkit.geometry.cell import Cell
from fabkit.masks.as_made import CLOSING_REACH, Edges, made_gap, relative_width
from fabkit.masks.checks import check_device
from fabkit.masks.device import Lithography, build_device, check_span
from fabkit.masks.export.klayout_files import layer_properties, marker_database
from fabkit.masks.layers import layers_of
from fabkit.masks.layout import Layout, build_layout
from fabkit.masks.notices import bars_fabrication, layout_notices, made_notices, rule_notices
from fabkit.masks.pattern import two_materials
from fabkit.masks.sections import Finding, checks_section, layout_section, made_section
from fabkit.masks.wording import used_layers
from fabkit.report.outcome import Outcome
from fabkit.spec.documents import load_recipe
from fabkit.spec.lattice import LatticeSpec, Slab
from fabkit.spec.mask import Mask, Rules

if TYPE_CHECKING:
    from fabkit.solvers.pwe.crystal import Crystal, Gap


def lithography_of(mask: Mask, slab: Slab | None) -> Lithography:
    """The mask with its rule set loaded. All that is wrong with it at any period is raised here."""
    rules = mask.rules if isinstance(mask.rules, Rules | None) else load_recipe(Rules, mask.rules, "rules")
    in_air = slab is not None and slab.in_air
    process = Lithography(mask, rules, in_air if mask.suspended is None else mask.suspended)
    layers_of(process)
    check_span(max(process.outline.width, process.outline.height), mask, "the field")
    return process


def _layout(spec: LatticeSpec, cell: Cell, period_nm: float) -> Layout:
    assert spec.mask is not None
    for key in ("corner_radius_nm", "edge_error_nm"):
        if getattr(spec.mask, key) > CLOSING_REACH * period_nm:
            raise InputError(f"mask.{key} is over a quarter of the period, {period_nm:g} nm. Lower it.")
    return build_layout(spec.title, cell, lithography_of(spec.mask, spec.slab), period_nm)


def check(spec: LatticeSpec, cell: Cell, period_nm: float | None) -> None:
    """With the period known, this draws the whole mask, since only that shows what a bias erases."""
    assert spec.mask is not None
    two_materials(cell)
    if period_nm is None:
        lithography_of(spec.mask, spec.slab)
    else:
        _layout(spec, cell, period_nm)


def solve(
    spec: LatticeSpec, cell: Cell, period_nm: float, gap: "Gap | None", resolve: Callable[[Cell], "Crystal"]
) -> Outcome:
    """The mask, its checks, and what is left of `gap`. `resolve` solves any cell of the same materials."""
    layout = _layout(spec, cell, period_nm)
    outcome = mask_outcome(layout, is_slab=spec.slab is not None)
    if gap is None:
        return outcome
    wavelength_nm = layout.process.mask.wavelength_nm or spec.wavelength_nm
    made = _made_outcome(
        layout,
        cell,
        period_nm,
        (gap.lower, gap.upper),
        lambda other: resolve(other).edges(gap.below),
        wavelength_nm,
    )
    return outcome + made


def mask_outcome(layout: Layout, is_slab: bool) -> Outcome:
    """Check a layout, and describe it and its files."""
    process = layout.process
    findings = [
        (layout.first_exposure(device), marker)
        for device in layout.devices
        for marker in check_device(device, process)
    ]
    notices = (*rule_notices(layout, findings), *layout_notices(layout, is_slab))
    unfit = any(notice.unfit for notice in notices)

    def files() -> dict[str, bytes]:
        from fabkit.masks.export.mask_files import mask_bytes

        gds, oasis = mask_bytes(layout)
        masks = {"mask.rejected.gds": gds} if unfit else {"mask.gds": gds, "mask.oas": oasis}
        markers = {"mask.lyrdb": marker_database(layout, findings)} if findings or process.rules else {}
        return masks | markers | {"mask.lyp": layer_properties(layout)}

    verdict = "rejected" if unfit else "passed" if process.rules else "no rules given"
    return Outcome(
        data={"mask": _described(layout, findings)},
        headline={"mask_period_nm": layout.devices[0].period_nm, "mask_checks": verdict},
        notices=notices,
        tables=_tables(layout),
        files=files,
        sections=lambda: (layout_section(layout), checks_section(layout, findings)),
    )


def _described(layout: Layout, findings: Sequence[Finding]) -> dict[str, Any]:
    um, grid, device = layout.process.micrometres, layout.process.mask.grid_nm, layout.devices[0]
    return {
        "top_cell": layout.name,
        "draw": layout.process.mask.draw,
        "period_nm": device.period_nm,
        "lattice_vectors_nm": device.field.lattice.vectors * grid,
        "strain": device.strain,
        "sites": device.field.sites,
        "bounds_um": [um(side) for side in layout.bounds],
        "layers": [{"layer": list(layer), "holds": name} for layer, name in used_layers(layout).items()],
        "ports": _ports(layout),
        "alignment_marks_um": [[um(x), um(y)] for x, y in layout.marks],
        "violations": [
            {
                "check": marker.check,
                "tone": marker.tone,
                "size_nm": round(marker.value * grid, 3),
                "at_um": [um(value) for value in (marker.middle + exposure.offset).tolist()],
            }
            for exposure, marker in findings
            if bars_fabrication(layout, marker)
        ],
        "acute_corners": sum(not marker.is_fault for _, marker in findings),
    }


def _ports(layout: Layout) -> list[dict[str, Any]]:
    """In the top cell's coordinates."""
    um = layout.process.micrometres
    return [
        {
            "cell": exposure.cell,
            "name": port.name,
            "x_um": um(port.x + exposure.offset[0]),
            "y_um": um(port.y + exposure.offset[1]),
            "direction_deg": port.direction_deg,
            "width_nm": round(port.width * layout.process.mask.grid_nm, 6),
        }
        for exposure in layout.exposures
        for port in exposure.device.ports
    ]


def _tables(layout: Layout) -> dict[str, Columns]:
    um = layout.process.micrometres
    key = [
        {
            "label": exposure.label,
            "cell": exposure.cell,
            "dose": exposure.dose,
            "period_nm": exposure.device.period_nm,
            "bias_nm": exposure.device.bias_nm,
            "layer": exposure.layer[0],
            "datatype": exposure.layer[1],
            "x_um": um(exposure.device.field.centre[0] + exposure.offset[0]),
            "y_um": um(exposure.device.field.centre[1] + exposure.offset[1]),
        }
        for exposure in layout.exposures
        if exposure.dose is not None
    ]
    tables = {"matrix": key, "ports": _ports(layout)}
    return {
        name: {heading: [row[heading] for row in rows] for heading in rows[0]}
        for name, rows in tables.items()
        if rows
    }


def _made_outcome(
    layout: Layout,
    cell: Cell,
    period_nm: float,
    designed: Edges,
    edges: Callable[[Cell], Edges],
    wavelength_nm: float | None,
) -> Outcome:
    device = build_device(cell, layout.process, period_nm, bias_nm=0)
    made = made_gap(device, layout.process, edges)

    def described(found: Edges | None) -> dict[str, float | None]:
        lower, upper = found if found is not None and found[1] > found[0] else (None, None)
        return {"lower": lower, "upper": upper, "relative_width": max(relative_width(found), 0)}

    data = {
        "cases": [{"edge_error_nm": error, **described(found)} for error, found in made.edges.items()],
        "common": described(made.common),
        "closing_edge_error_nm": made.closing_nm,
    }
    return Outcome(
        data={"as_made": data},
        headline={"as_made_gap": max(relative_width(made.common), 0)},
        notices=tuple(made_notices(made, device.period_nm, wavelength_nm)),
        sections=lambda: [made_section(layout, designed, made, device.period_nm)],
    )
