"""The mask's sections of the report."""

import math
from collections.abc import Sequence
from functools import partial

from fabkit.masks.as_fabricated import MAX_EDGE_ERROR, Edges, FabricatedGap, relative_width
from fabkit.masks.checks.findings import DESCRIPTIONS, Finding, group_findings, position_text, size_text
from fabkit.masks.layout.assembly import Layout
from fabkit.masks.report.pictures import draw_cell, draw_details, draw_faults, draw_layout
from fabkit.masks.tiling.cut import CutTiling
from fabkit.report.blocks import Block, Facts, Grid, Picture, Section

_BORDERS = {
    "crystal": "whole holes or rods only",
    "grating": "whole lines only",
    "beam": "a port at each end",
}


def layout_section(layout: Layout) -> Section:
    """Return the section that describes the layout, with its figures and the ports of its first device."""
    process, mask, device = layout.process, layout.process.mask, layout.devices[0]
    lattice, frame, um = device.field.lattice, device.field.frame, process.to_um
    is_crystal = process.periodicity == "crystal"
    strain = max(other.strain for other in layout.devices)
    supercell = f"{um(lattice.pitch):g} × {um(lattice.supercell_height):g} µm"
    size = f"{um(frame[2] - frame[0]):g} × {um(frame[3] - frame[1]):g} µm"
    is_cut = isinstance(device.tiling, CutTiling)
    layers = layout.used_layers()
    facts = [
        ("Top cell", layout.name),
        ("Polygons are", "the solid that stays" if mask.draw == "solid" else "the air that is etched"),
        ("Period", ", ".join(dict.fromkeys(f"{device.period_nm:g}" for device in layout.devices)) + " nm"),
        ("Bias", ", ".join(dict.fromkeys(f"{device.bias_nm:g}" for device in layout.devices)) + " nm"),
        ("Grid", f"{mask.grid_nm:g} nm, which strains the lattice by {strain:.3%}"),
        *([("Supercell", supercell)] if is_crystal else []),
        ("Field", f"{size}, {device.field.sites:,} {'sites' if is_crystal else 'periods'}"),
        ("Border", "cut along the sides of cells" if is_cut else _BORDERS[process.periodicity]),
        ("Layers", "; ".join(f"{layer[0]}/{layer[1]} {name}" for layer, name in layers.items())),
    ]
    cell_caption = f"Blue is drawn, and is {mask.draw}. The black line is the design, before bias and grid."
    layout_caption = (
        "The whole layout. A large field is hatched, not drawn. Dashed lines part any write fields."
    )
    details_caption = "Close-ups of the written polygons."
    blocks: list[Block] = [
        Facts(facts),
        Picture("mask-cell", cell_caption, partial(draw_cell, layout=layout), (8.0, 3.8)),
        Picture("mask-layout", layout_caption, partial(draw_layout, layout=layout), (8.0, 6.0)),
        Picture("mask-details", details_caption, partial(draw_details, layout=layout), (8.0, 3.4)),
    ]
    if device.ports:
        rows = [
            [port.name, f"{um(port.x):.10g}", f"{um(port.y):.10g}", f"{port.direction_deg}°"]
            for port in device.ports
        ]
        blocks.append(f"The ports of the cell {layout.exposures[0].cell}:")
        blocks.append(Grid(["Port", "x (µm)", "y (µm)", "Facing"], rows))
    return Section("Mask", blocks)


def checks_section(layout: Layout, findings: Sequence[Finding]) -> Section:
    """Return the section that states the design rules, and lists and shows the worst
    finding of each check.
    """
    rules, grouped = layout.process.rules, group_findings(findings)
    blocks: list[Block] = ["No rules were given, so width and space were not checked."]
    if rules is not None:
        has_moved_holes = bool(layout.devices[0].field.defect_boxes)
        defects = " Moved and resized holes were checked one by one." if has_moved_holes else ""
        blocks = [
            f"{rules.name or 'Rules'}: solid at least {rules.min_width_nm:g} nm wide and air at least "
            f"{rules.min_space_nm:g} nm, with a tolerance of {rules.tolerance_nm:g} nm. The written polygons "
            "were checked across their seams, in one cell of each kind of row; what is found there repeats "
            f"in every cell.{defects}"
        ]
    faults = [found[0] for found in grouped.values() if found[0].marker.is_fault]
    if rules is not None and not faults:
        blocks.append("The polygons break no rule.")
    if grouped:
        rows = []
        for check, (worst, *others) in grouped.items():
            size = size_text(worst.marker, layout.process.mask.grid_nm)
            rows.append([DESCRIPTIONS[check], str(1 + len(others)), size, position_text(layout, worst)])
        blocks.append(Grid(["Finding", "Markers", "Worst", "At"], rows))
    if faults:
        caption = "The worst place of each kind. Open mask.lyrdb in KLayout's marker browser for the others."
        draw = partial(draw_faults, layout=layout, faults=faults)
        blocks.append(Picture("mask-violations", caption, draw, (8.0, 3.6 * math.ceil(len(faults) / 3))))
    return Section("Rule checks", blocks)


def _gap_row(case: str, edges: Edges | None, period_nm: float) -> list[str]:
    """Return the table row of one gap: the case, the relative width, and the range in
    frequency and wavelength.
    """
    if edges is None or relative_width(edges) <= 0:
        return [case, "closed", "", ""]
    lower, upper = edges
    span = f"{period_nm / upper:,.0f}–{period_nm / lower:,.0f}"
    return [case, f"{relative_width(edges):.1%}", f"{lower:.4f}–{upper:.4f}", span]


def fabricated_gap_section(layout: Layout, gap: FabricatedGap) -> Section:
    """Return the section that tabulates the gap under each fabrication error, and states
    the closing error.
    """
    mask, period_nm = layout.process.mask, gap.period_nm
    rounding = f", corners of radius {mask.corner_radius_nm:g} nm" if mask.corner_radius_nm else ""
    rows = [_gap_row("As designed", gap.designed, period_nm)]
    for (error, thickness_error), edges in gap.cases.items():
        errors = f", solid edges {error:+g} nm" if error else ""
        errors += f", thickness {thickness_error:+g} nm" if thickness_error else ""
        rows.append(_gap_row(f"On the grid{rounding}{errors}", edges, period_nm))
    if mask.edge_error_nm == 0:
        closing = "Give edge_error_nm to learn how much error in the edges closes the gap."
    elif gap.closing_nm is None:
        closing = f"No edge error within ±{MAX_EDGE_ERROR * period_nm:.0f} nm was found to close the gap."
    elif gap.closing_nm == 0:
        closing = "The gap is closed even without an edge error."
    else:
        way = "grows" if gap.closing_nm > 0 else "shrinks"
        closing = f"The gap closes when the solid {way} by about {abs(gap.closing_nm):.3g} nm at every edge."
    if len(gap.cases) > 1:
        rows.append(_gap_row("Common to all cases", gap.common, period_nm))
    introduction = (
        f"The crystal was solved again from its snapped polygons, at a period of {period_nm:g} nm and "
        "without the bias, which offsets the process. Walls count as upright, and all cells as alike."
    )
    table = Grid(["Case", "Relative width", "Frequency a/λ", "Wavelengths (nm)"], rows)
    return Section("The gap as it will be made", [introduction, table, closing])
