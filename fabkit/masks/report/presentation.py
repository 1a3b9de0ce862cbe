"""The presentation of a mask: its files, keys and tables, and its band gap as fabricated."""

from collections.abc import Sequence
from typing import Any

from fabkit.core.columns import Columns
from fabkit.masks.as_fabricated import Edges, FabricatedGap, relative_width
from fabkit.masks.checks.findings import Finding
from fabkit.masks.checks.notices import bars_fabrication
from fabkit.masks.export.gdsfactory_script import gdsfactory_script
from fabkit.masks.export.klayout_files import layer_properties, marker_database
from fabkit.masks.layout.assembly import Layout
from fabkit.masks.mask import CheckedMask
from fabkit.masks.report.sections import checks_section, fabricated_gap_section, layout_section
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout


def present_mask(checked: CheckedMask, matrix_columns: Columns | None = None) -> Presentation:
    """Return the presentation of a checked mask. An unfit mask is written only as mask.rejected.gds.

    `matrix_columns` are added to matrix.csv, and have a value for each of `checked.layout.exposures`.
    """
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
    headline = {"mask_period_nm": Readout(layout.period_nm, "Period on the mask", "nm", 7)}
    periods = list(dict.fromkeys(device.period_nm for device in layout.devices))
    if periods != [layout.period_nm]:
        listed = ", ".join(f"{period:g}" for period in periods)
        headline["matrix_periods_nm"] = Readout(listed, "Periods in the matrix", "nm")
    faults = [marker for _, marker in findings if marker.is_fault]
    outcome = "The mask passes its rules, and is in mask.gds."
    if not process.rules:
        outcome = "The mask is in mask.gds; no rules were given to check it by."
    elif any(marker.place == "border" for marker in faults):
        outcome = "The mask is in mask.gds, and passes its rules except at the field's border."
    return Presentation(
        data={"mask": _mask_record(layout, findings)},
        headline=headline | {"mask_checks": Readout(verdict, "Rule checks")},
        outcome=outcome,
        picture="mask-violations" if unfit and faults else "mask-details",
        notices=notices,
        tables=_tables(layout, matrix_columns or {}),
        files=files,
        sections=lambda: (layout_section(layout), checks_section(layout, findings)),
    )


def _mask_record(layout: Layout, findings: Sequence[Finding]) -> dict[str, Any]:
    """Return the contents of the result's key `mask`.

    In a matrix, the lattice is that of the first device.
    """
    um, grid, device = layout.process.to_um, layout.process.mask.grid_nm, layout.devices[0]
    return {
        "top_cell": layout.name,
        "draw": layout.process.mask.draw,
        "period_nm": device.period_nm,
        "lattice_vectors_nm": device.field.lattice.vectors * grid,
        "strain": device.strain,
        "sites": device.field.sites,
        "bounds_um": [um(side) for side in layout.bounds],
        "layers": [{"layer": list(layer), "holds": name} for layer, name in layout.used_layers().items()],
        "ports": _port_records(layout),
        "alignment_marks_um": [[um(x), um(y)] for x, y in layout.marks],
        "violations": [
            {
                "check": marker.check,
                "tone": marker.tone,
                "size_nm": round(marker.value * grid, 3),
                "at_um": [um(value) for value in (marker.centre + exposure.offset).tolist()],
            }
            for exposure, marker in findings
            if bars_fabrication(layout, marker)
        ],
        "acute_corners": sum(not marker.is_fault for _, marker in findings),
    }


def _port_records(layout: Layout) -> list[dict[str, Any]]:
    """Return a record for each port of each exposure, in the top cell's coordinates."""
    um = layout.process.to_um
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
    """Return the columns of matrix.csv and ports.csv, leaving out a table that has no rows."""
    um = layout.process.to_um
    matrix_rows = [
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
            **{heading: values[index] for heading, values in matrix_columns.items()},
        }
        for index, exposure in enumerate(layout.exposures)
        if exposure.dose is not None
    ]
    tables: dict[str, Columns] = {}
    for name, rows in (("matrix", matrix_rows), ("ports", _port_records(layout))):
        if rows:
            tables[name] = {heading: [row[heading] for row in rows] for heading in rows[0]}
    return tables


def present_fabricated_gap(layout: Layout, gap: FabricatedGap) -> Presentation:
    """Return the presentation of the gap as fabricated, under the result's key `as_made`."""

    def gap_record(edges: Edges | None) -> dict[str, float | None]:
        """Return a gap's edges and relative width, which are None and 0 if it is closed."""
        lower, upper = edges if edges is not None and edges[1] > edges[0] else (None, None)
        return {"lower": lower, "upper": upper, "relative_width": max(relative_width(edges), 0)}

    name = "Gap left by the errors given" if len(gap.cases) > 1 else "Gap of the mask as drawn"
    data = {
        "cases": [
            {"edge_error_nm": edge, "thickness_error_nm": thickness, **gap_record(edges)}
            for (edge, thickness), edges in gap.cases.items()
        ],
        "common": gap_record(gap.common),
        "closing_edge_error_nm": gap.closing_nm,
    }
    return Presentation(
        data={"as_made": data},
        headline={"as_made_gap": Readout(max(relative_width(gap.common), 0), name, "%", places=1)},
        notices=tuple(gap.notices()),
        sections=lambda: [fabricated_gap_section(layout, gap)],
    )
