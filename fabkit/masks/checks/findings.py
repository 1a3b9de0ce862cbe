"""The findings of the design-rule checks, described in the same words for notices, the report and KLayout."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from fabkit.masks.checks.design_rules import Check, Marker
from fabkit.masks.layout.assembly import Exposure, Layout


class Finding(NamedTuple):
    """A marker, in its device's coordinates, and the exposure that places that device in the layout."""

    exposure: Exposure
    marker: Marker


DESCRIPTIONS: dict[Check, str] = {
    "width": "Solid narrower than the rule",
    "space": "Air narrower than the rule",
    "tiny-island": "An island or a hole that vanishes when shrunk by half the rule",
    "corner-contact": "Features that touch only at a corner",
    "floating-solid": "Solid that falls out of a suspended film",
    "acute-corner": "An acute corner, which the process will round (no violation)",
}


def size_text(marker: Marker, grid_nm: float) -> str:
    """Return the tone and the width or angle that a marker measured, or "" if its check measures nothing."""
    if marker.check == "acute-corner":
        return f"{marker.tone}, {math.degrees(marker.value):.0f}°"
    if marker.check in ("corner-contact", "floating-solid"):
        return ""
    return f"{marker.tone}, {round(marker.value * grid_nm, 1):g} nm"


def group_findings(findings: Sequence[Finding]) -> dict[Check, list[Finding]]:
    """Return the findings of each check that has any, sorted so that the narrowest or
    sharpest comes first.
    """
    ordered = sorted(findings, key=lambda finding: finding.marker.value)
    grouped = {check: [found for found in ordered if found.marker.check == check] for check in DESCRIPTIONS}
    return {check: found for check, found in grouped.items() if found}


def position_text(layout: Layout, finding: Finding) -> str:
    """Return the position of a finding in the layout, in µm, with its field's label in a matrix."""
    exposure, marker = finding
    x, y = (round(layout.process.to_um(value), 3) + 0.0 for value in marker.centre + exposure.offset)
    return f"({x:.10g}, {y:.10g}) µm" + (f" in {exposure.label}" if exposure.label else "")
