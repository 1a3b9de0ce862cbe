"""What a user must be told about a mask."""

import math
from collections.abc import Iterator, Sequence

from fabkit.core.errors import Notice
from fabkit.masks.as_made import MadeGap, relative_width
from fabkit.masks.checks import Check, Marker
from fabkit.masks.foundry import foundry_notices
from fabkit.masks.layout import Layout
from fabkit.masks.wording import DESCRIPTIONS, Finding, by_check, measured, position
from fabkit.masks.write_fields import CLEAR_PERIODS, cavities_on_seams

_NOTABLE_STRAIN = 0.005

_REMEDIES: dict[Check, str] = {
    "width": "Widen the solid there, raise the period or change the bias.",
    "space": "Widen the air there, raise the period or change the bias.",
    "tiny-island": "Enlarge it, or remove it.",
    "corner-contact": "Join them, or part them.",
    "floating-solid": "Tie it to the rest, or set suspended = false if the film is not undercut.",
}
_PLACES = {"crystal": " and in every cell", "defect": ", at a defect", "access": ", on an access waveguide"}


def bars_fabrication(layout: Layout, marker: Marker) -> bool:
    """A cut border is no fault of the design, and a corner contact bars only a mask with rules."""
    if marker.check == "corner-contact" and layout.process.rules is None:
        return False
    return marker.is_fault and marker.place != "border"


def rule_notices(layout: Layout, findings: Sequence[Finding]) -> Iterator[Notice]:
    mask, rules = layout.process.mask, layout.process.rules
    if rules is None:
        yield Notice("mask-unchecked", "The mask's width and space were not checked. Add `rules`.")
    elif rules.draw not in (None, mask.draw):
        yield Notice(
            "mask-tone",
            f"The rule set takes the polygons to be {rules.draw}, and the mask draws {mask.draw}: the "
            f'process would make the inverse of the crystal. Set draw = "{rules.draw}".',
            unfit=True,
        )
    if rules is not None:
        yield from foundry_notices(layout, rules)
    for check, (worst, *_) in by_check(findings).items():
        marker = worst[1]
        if not marker.is_fault:
            continue
        words = measured(marker, mask.grid_nm)
        if words and rules is not None:
            rule = rules.min_width_nm if marker.tone == "solid" else rules.min_space_nm
            words = f" ({words}, against {rule:g} nm)"
        found = f"{DESCRIPTIONS[check]}{words}, at {position(layout, worst)}"
        if marker.place == "border":
            advice = "It has no separate holes or rods to end on, or the field is too small for them."
            yield Notice("mask-border", f"{found}, where the field's border cuts the pattern. {advice}")
        else:
            where = _PLACES[marker.place]
            yield Notice(
                f"mask-{check}", f"{found}{where}. {_REMEDIES[check]}", bars_fabrication(layout, marker)
            )


def layout_notices(layout: Layout, is_slab: bool) -> Iterator[Notice]:
    process, mask = layout.process, layout.process.mask
    if not is_slab:
        yield Notice(
            "deep-etch",
            "This mask is for a deep etch: its gaps are those of infinitely deep holes. "
            "For a thin film, add [slab].",
        )
    if mask.defects:
        yield Notice(
            "defects-not-simulated",
            "The modes of mask.defects are not simulated. To solve them too, list them under [[defects]].",
        )
    periods = [device.period_nm for device in layout.devices]
    if not min(periods) <= layout.period_nm <= max(periods):
        yield Notice(
            "matrix-period",
            f"The gaps are those of a period of {layout.period_nm:g} nm, which the matrix does not bracket: "
            f"its nearest is {min(periods, key=lambda it: abs(it - layout.period_nm)):g} nm. "
            "Check mask.matrix.period_nm.",
        )
    if process.has_sizes_in_nm and set(periods) != {layout.period_nm}:
        yield Notice(
            "matrix-scales-sizes",
            f"The shapes have their sizes in nm at a period of {layout.period_nm:g} nm. In the matrix's "
            "other fields, they scale with the period.",
        )
    if process.suspended and mask.draw == "solid":
        yield Notice(
            "mask-anchor",
            "No solid is drawn around the field, so it holds only where the undercut does not reach. "
            "Join it to anchors of your own.",
        )
    if turn := round(math.degrees(layout.devices[0].pattern.rotation), 3):
        yield Notice(
            "mask-rotated", f"The crystal is turned by {turn:g}° on the mask, so that a1 lies along x."
        )
    if (strain := max(device.strain for device in layout.devices)) > _NOTABLE_STRAIN:
        yield Notice("mask-strain", f"The grid strains the lattice by {strain:.1%}. Use a finer grid_nm.")
    if grid := layout.write_fields:
        crossed = [
            point for copy in layout.exposures for point in cavities_on_seams(copy.device, copy.offset, grid)
        ]
        if crossed:
            x, y = map(process.micrometres, crossed[0])
            yield Notice(
                "cavity-on-seam",
                f"A seam between write fields passes within {CLEAR_PERIODS} periods of the cavity at "
                f"({x:g}, {y:g}) µm. Move the cavity, or use a larger write field.",
            )


def made_notices(made: MadeGap, period_nm: float, wavelength_nm: float | None) -> Iterator[Notice]:
    common = made.common
    if closed := [case for case, edges in made.edges.items() if relative_width(edges) <= 0]:
        edge, thickness = min(closed, key=lambda case: (all(case), any(case)))
        errors = [f"an edge error of {edge:+g} nm"] * bool(edge)
        errors += [f"an error in thickness of {thickness:+g} nm"] * bool(thickness)
        cause = f"at {' with '.join(errors)}" if errors else "on the grid and with its corners rounded"
        yield Notice("gap-closes-as-made", f"The gap closes {cause}. Choose a design with a wider gap.")
    elif (
        common is not None
        and wavelength_nm is not None
        and not common[0] < period_nm / wavelength_nm < common[1]
    ):
        yield Notice(
            "gap-moves-as-made",
            f"As made, the gap may move off {wavelength_nm:g} nm. Bracket it with [mask.matrix].",
        )
