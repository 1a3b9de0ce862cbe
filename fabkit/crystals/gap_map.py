"""Every gap of a lattice against a swept key."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.crystals.diagram_report import COLOURS, NAMES
from fabkit.report.blocks import Picture, Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Gaps = Mapping[str, Sequence[Mapping[str, Any]]]
"""The `gaps` of one result."""

MOST_PANELS = 9


def sweep_sections(
    keys: Sequence[str], points: Sequence[Sequence[float]], rows: Sequence[Mapping[str, Any]]
) -> list[Section]:
    return [gap_map_section(keys, points, [row.get("gaps") for row in rows])]


def gap_map_section(
    keys: Sequence[str], points: Sequence[Sequence[float]], gaps: Sequence[Gaps | None]
) -> Section:
    """Of two keys, the one with more values runs along each map, and the other gets a map for each value."""
    along = int(np.argmax([len(set(values)) for values in zip(*points, strict=True)]))
    panels: dict[float, dict[float, Gaps]] = defaultdict(dict)
    for point, found in zip(points, gaps, strict=True):
        panels[point[1 - along] if len(keys) == 2 else 0][point[along]] = found or {}
    values = sorted(panels)
    shown = [values[round(place)] for place in np.linspace(0, len(values) - 1, min(len(values), MOST_PANELS))]
    titled = [(f"{keys[1 - along]} = {value:g}" if len(keys) == 2 else "", panels[value]) for value in shown]
    caption = f"The gaps over the whole zone, against {keys[along]}."
    if len(shown) < len(values):
        caption += f" {len(shown)} of the {len(values)} values of {keys[1 - along]} are shown."
    size = (9.5, max(5.0, 3.0 * math.ceil(len(shown) / 3)))
    return Section("Gap map", [Picture("gap-map", caption, partial(_draw, keys[along], titled), size)])


def _draw(key: str, panels: Sequence[tuple[str, Mapping[float, Gaps]]], figure: "Figure") -> None:
    from matplotlib.patches import Patch

    across, first = min(len(panels), 3), None
    for place, (title, gaps) in enumerate(panels, start=1):
        axes = figure.add_subplot(math.ceil(len(panels) / across), across, place, sharey=first)
        first = first or axes
        _draw_map(axes, gaps)
        axes.set(xlabel=key, ylabel="Frequency a/λ")
        axes.set_title(title, fontsize=9)
        axes.grid(alpha=0.25)
    axes.set_ylim(bottom=0)
    handles = [Patch(color=COLOURS[kind], alpha=_opacity(kind), label=name) for kind, name in NAMES.items()]
    figure.legend(handles=handles, loc="outside upper center", ncols=3, frameon=False)


def _opacity(kind: str) -> float:
    return 1.0 if kind == "complete" else 0.45


def _draw_map(axes: "Axes", gaps: Mapping[float, Gaps]) -> None:
    """A gap is followed by its band numbers. Each solved point gets a stroke, so that a lone one shows."""
    x = sorted(gaps)
    axes.update_datalim([(x[0], 0), (x[-1], 0)])
    for kind in NAMES:
        edges: dict[str, np.ndarray] = defaultdict(lambda: np.full((2, len(x)), np.nan))
        for place, value in enumerate(x):
            for gap in gaps[value].get(kind, ()):
                edges[str(gap["bands"])][:, place] = gap["lower"], gap["upper"]
        for lower, upper in edges.values():
            axes.fill_between(x, lower, upper, color=COLOURS[kind], alpha=_opacity(kind), linewidth=0)
            axes.vlines(x, lower, upper, color=COLOURS[kind], linewidth=1 if len(x) <= 60 else 0.2, zorder=1)
    axes.autoscale_view()
