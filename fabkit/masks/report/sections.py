"""The mask's sections of the report."""

import math
from collections.abc import Sequence
from functools import partial

from fabkit.masks.as_made import CLOSING_REACH, Edges, MadeGap, relative_width
from fabkit.masks.cut_tiling import CutTiling
from fabkit.masks.layout import Layout
from fabkit.masks.pictures import draw_cell, draw_details, draw_faults, draw_layout
from fabkit.masks.wording import DESCRIPTIONS, Finding, by_check, measured, position, used_layers
from fabkit.report.blocks import Block, Facts, Grid, Picture, Section


def layout_section(layout: Layout) -> Section:
    process, mask, device = layout.process, layout.process.mask, layout.devices[0]
    lattice, frame, um = device.field.lattice, device.field.frame, process.micrometres
    whole = {
        "crystal": "whole holes or rods only",
        "grating": "whole lines only",
        "beam": "a port at each end",
    }
    is_cut, is_crystal = isinstance(device.tiling, CutTiling), process.periodicity == "crystal"
    supercell = f"{um(lattice.pitch):g} × {um(lattice.cycle * lattice.height):g} µm"
    facts = [
        ("Top cell", layout.name),
        ("Polygons are", "the solid that stays" if mask.draw == "solid" else "the air that is etched"),
        ("Period", ", ".join(dict.fromkeys(f"{device.period_nm:g}" for device in layout.devices)) + " nm"),
        ("Bias", ", ".join(dict.fromkeys(f"{device.bias_nm:g}" for device in layout.devices)) + " nm"),
        (
            "Grid",
            f"{mask.grid_nm:g} nm, which strains the lattice by {max(d.strain for d in layout.devices):.3%}",
        ),
        *([("Supercell", supercell)] if is_crystal else []),
        (
            "Field",
            f"{um(frame[2] - frame[0]):g} × {um(frame[3] - frame[1]):g} µm, {device.field.sites:,} "
            + ("sites" if is_crystal else "periods"),
        ),
        ("Border", "cut along the sides of cells" if is_cut else whole[process.periodicity]),
        ("Layers", "; ".join(f"{layer[0]}/{layer[1]} {name}" for layer, name in used_layers(layout).items())),
    ]
    blocks: list[Block] = [
        Facts(facts),
        Picture(
            "mask-cell",
            f"Blue is drawn, and is {mask.draw}. The black line is the design, before bias and grid.",
            partial(draw_cell, layout=layout),
            (8.0, 3.8),
        ),
        Picture(
            "mask-layout",
            "The whole layout. A large field is hatched, not drawn. Dashed lines part any write fields.",
            partial(draw_layout, layout=layout),
            (8.0, 6.0),
        ),
        Picture(
            "mask-details",
            "Close-ups of the written polygons.",
            partial(draw_details, layout=layout),
            (8.0, 3.4),
        ),
    ]
    if device.ports:
        rows = [
            [port.name, f"{um(port.x):.10g}", f"{um(port.y):.10g}", f"{port.direction_deg}°"]
            for port in device.ports
        ]
        blocks += [
            f"The ports of the cell {layout.exposures[0].cell}:",
            Grid(["Port", "x (µm)", "y (µm)", "Facing"], rows),
        ]
    return Section("Mask", blocks)


def checks_section(layout: Layout, findings: Sequence[Finding]) -> Section:
    rules, grouped = layout.process.rules, by_check(findings)
    blocks: list[Block] = ["No rules were given, so width and space were not checked."]
    if rules is not None:
        blocks = [
            f"{rules.name or 'Rules'}: solid at least {rules.min_width_nm:g} nm wide and air at least "
            f"{rules.min_space_nm:g} nm, with a tolerance of {rules.tolerance_nm:g} nm. The written polygons "
            "were checked across their seams, in one cell of each kind of row; what is found there repeats "
            "in every cell."
            + " Moved and resized holes were checked one by one."
            * bool(layout.devices[0].field.altered)
        ]
    faults = [found[0] for found in grouped.values() if found[0][1].is_fault]
    if rules is not None and not faults:
        blocks.append("The polygons break no rule.")
    if grouped:
        grid = layout.process.mask.grid_nm
        rows = [
            [DESCRIPTIONS[check], str(len(found)), measured(found[0][1], grid), position(layout, found[0])]
            for check, found in grouped.items()
        ]
        blocks.append(Grid(["Finding", "Markers", "Worst", "At"], rows))
    if faults:
        caption = "The worst place of each kind. Open mask.lyrdb in KLayout's marker browser for the others."
        draw = partial(draw_faults, layout=layout, faults=faults)
        blocks.append(Picture("mask-violations", caption, draw, (8.0, 3.6 * math.ceil(len(faults) / 3))))
    return Section("Rule checks", blocks)


def _gap_row(case: str, edges: Edges | None, period_nm: float) -> list[str]:
    if edges is None or relative_width(edges) <= 0:
        return [case, "closed", "", ""]
    lower, upper = edges
    span = f"{period_nm / upper:,.0f}–{period_nm / lower:,.0f}"
    return [case, f"{relative_width(edges):.1%}", f"{lower:.4f}–{upper:.4f}", span]


def made_section(layout: Layout, designed: Edges, made: MadeGap, period_nm: float) -> Section:
    mask = layout.process.mask
    rounding = f", corners of radius {mask.corner_radius_nm:g} nm" if mask.corner_radius_nm else ""
    rows = [_gap_row("As designed", designed, period_nm)]
    for (error, thicker), edges in made.edges.items():
        moving = f", solid edges {error:+g} nm" if error else ""
        moving += f", thickness {thicker:+g} nm" if thicker else ""
        rows.append(_gap_row(f"On the grid{rounding}{moving}", edges, period_nm))
    if mask.edge_error_nm == 0:
        closing = "Give edge_error_nm to learn how much error in the edges closes the gap."
    elif made.closing_nm is None:
        closing = f"No edge error within ±{CLOSING_REACH * period_nm:.0f} nm was found to close the gap."
    elif made.closing_nm == 0:
        closing = "The gap is closed even without an edge error."
    else:
        way = "grows" if made.closing_nm > 0 else "shrinks"
        closing = f"The gap closes when the solid {way} by about {abs(made.closing_nm):.3g} nm at every edge."
    if len(made.edges) > 1:
        rows.append(_gap_row("Common to all cases", made.common, period_nm))
    return Section(
        "The gap as it will be made",
        [
            f"The crystal was solved again from its snapped polygons, at a period of {period_nm:g} nm and "
            "without the bias, which offsets the process. Walls count as upright, and all cells as alike.",
            Grid(["Case", "Relative width", "Frequency a/λ", "Wavelengths (nm)"], rows),
            closing,
        ],
    )
