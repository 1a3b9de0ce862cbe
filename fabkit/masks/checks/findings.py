"""A mask's layers and findings in words, for warnings, the report and KLayout alike."""

import math
from collections.abc import Sequence

from fabkit.masks.checks import Check, Marker
from fabkit.masks.layers import Layer
from fabkit.masks.layout import Exposure, Layout

Finding = tuple[Exposure, Marker]

DESCRIPTIONS: dict[Check, str] = {
    "width": "Solid narrower than the rule",
    "space": "Air narrower than the rule",
    "tiny-island": "An island or a hole that vanishes when shrunk by half the rule",
    "corner-contact": "Features that touch only at a corner",
    "floating-solid": "Solid that falls out of a suspended film",
    "acute-corner": "An acute corner, which the process will round (no violation)",
}


def used_layers(layout: Layout) -> dict[Layer, str]:
    """What each layer that holds something is for."""
    layers, tone = layout.layers, layout.process.mask.draw
    names = {
        exposure.layer: f"crystal ({tone})" + ("" if exposure.dose is None else f", dose {exposure.dose:g}")
        for exposure in layout.exposures
    }
    others = [
        (layers.labels, "labels", layout.marks),
        (layers.marks, "alignment marks", layout.marks),
        (layers.ports, "ports", layout.devices[0].ports),
        (layers.write_fields, "write fields", layout.write_fields),
        (layers.floor_plan, "floor plan", True),
        (layers.pins, "pins", layout.devices[0].ports),
        (layers.outline, "device outline", True),
    ]
    return names | {layer: name for layer, name, used in others if used and layer is not None}


def measured(marker: Marker, grid_nm: float) -> str:
    """What was measured at a marker, in words."""
    if marker.check == "acute-corner":
        return f"{marker.tone}, {math.degrees(marker.value):.0f}°"
    if marker.check in ("corner-contact", "floating-solid"):
        return ""
    return f"{marker.tone}, {round(marker.value * grid_nm, 1):g} nm"


def by_check(findings: Sequence[Finding]) -> dict[Check, list[Finding]]:
    """The findings of each check that has any, the worst first."""
    ordered = sorted(findings, key=lambda finding: finding[1].value)
    grouped = {check: [found for found in ordered if found[1].check == check] for check in DESCRIPTIONS}
    return {check: found for check, found in grouped.items() if found}


def position(layout: Layout, finding: Finding) -> str:
    exposure, marker = finding
    x, y = (round(layout.process.micrometres(value), 3) + 0.0 for value in marker.middle + exposure.offset)
    return f"({x:.10g}, {y:.10g}) µm" + (f" in {exposure.label}" if exposure.label else "")
