"""Presenting a mask: its files, its tables, and its gap as it will be made."""

from collections.abc import Sequence
from typing import Any

from fabkit.core.columns import Columns
from fabkit.masks.as_made import Edges, relative_width
from fabkit.masks.export.gdsfactory_script import gdsfactory_script
from fabkit.masks.export.klayout_files import layer_properties, marker_database
from fabkit.masks.layout import Layout
from fabkit.masks.mask import AsMade, CheckedMask
from fabkit.masks.notices import bars_fabrication
from fabkit.masks.sections import checks_section, layout_section, made_section
from fabkit.masks.wording import Finding, used_layers
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout


def present_mask(checked: CheckedMask, matrix_columns: Columns | None = None) -> Presentation:
    """`matrix_columns` are added to matrix.csv, with a value for each of `checked.layout.exposures`."""
    layout, findings, notices = checked.layout, checked.findings, checked.notices
    process = layout.process
    unfit = any(notice.unfit for notice in notices)

    def files() -> dict[str, bytes]:
        from fabkit.masks.export.mask_files import mask_bytes

        gds, oasis = mask_bytes(layout)
        masks = {"mask.rejected.gds": gds} if unfit else {"mask.gds": gds, "mask.oas": oasis}
        markers = {"mask.lyrdb": marker_database(layout, findings)} if findings or process.rules else {}
        if layout.devices[0].ports and not unfit:
            masks["mask_gdsfactory.py"] = gdsfactory_script(layout)
        return masks | markers | {"mask.lyp": layer_properties(layout)}

    verdict = "rejected" if unfit else "passed" if process.rules else "no rules given"
    periods = dict.fromkeys(device.period_nm for device in layout.devices)
    listed = Readout(", ".join(f"{period:g}" for period in periods), "Periods in the matrix", "nm")
    others = {"matrix_periods_nm": listed}
    faults = [marker for _, marker in findings if marker.is_fault]
    outcome = "The mask passes its rules, and is in mask.gds."
    if not process.rules:
        outcome = "The mask is in mask.gds; no rules were given to check it by."
    elif any(marker.place == "border" for marker in faults):
        outcome = "The mask is in mask.gds, and passes its rules except at the field's border."
    return Presentation(
        data={"mask": _described(layout, findings)},
        headline={
            "mask_period_nm": Readout(layout.period_nm, "Period on the mask", "nm", 7),
            **(others if list(periods) != [layout.period_nm] else {}),
            "mask_checks": Readout(verdict, "Rule checks"),
        },
        outcome=outcome,
        picture="mask-violations" if unfit and faults else "mask-details",
        notices=notices,
        tables=_tables(layout, matrix_columns or {}),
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


def _tables(layout: Layout, matrix_columns: Columns) -> dict[str, Columns]:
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
            **{heading: values[place] for heading, values in matrix_columns.items()},
        }
        for place, exposure in enumerate(layout.exposures)
        if exposure.dose is not None
    ]
    tables = {"matrix": key, "ports": _ports(layout)}
    return {
        name: {heading: [row[heading] for row in rows] for heading in rows[0]}
        for name, rows in tables.items()
        if rows
    }


def present_as_made(layout: Layout, as_made: AsMade) -> Presentation:
    def described(found: Edges | None) -> dict[str, float | None]:
        lower, upper = found if found is not None and found[1] > found[0] else (None, None)
        return {"lower": lower, "upper": upper, "relative_width": max(relative_width(found), 0)}

    made = as_made.made
    name = "Gap left by the errors given" if len(made.edges) > 1 else "Gap of the mask as drawn"
    data = {
        "cases": [
            {"edge_error_nm": edge, "thickness_error_nm": thickness, **described(found)}
            for (edge, thickness), found in made.edges.items()
        ],
        "common": described(made.common),
        "closing_edge_error_nm": made.closing_nm,
    }
    return Presentation(
        data={"as_made": data},
        headline={"as_made_gap": Readout(max(relative_width(made.common), 0), name, "%", places=1)},
        notices=as_made.notices,
        sections=lambda: [made_section(layout, as_made.designed, made, as_made.period_nm)],
    )
