"""A sweep's table, and a panel for each quantity that varies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.report.blocks import Block, Grid, Picture, Section
from fabkit.report.readouts import Headline, Readout, counted, significant

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MAX_ROWS_SHOWN = 200
LOG_SPAN = 1e4
"""Positive values that span more than this factor are drawn on a logarithmic scale."""

_AIMS = (
    "Q",
    "rms",
    "resonance_Q",
    "complete_gap",
    "te_gap",
    "tm_gap",
    "band_width",
    "omnidirectional_relative_width",
    "R_max",
)


Table = Mapping[str, Sequence[Any]]
"""A column for each swept key, and one for each quantity."""


def _form(forms: Headline, column: str, value: Any = None) -> Readout:
    """A swept key goes by its own name."""
    return replace(forms.get(column, Readout(None, column, digits=6)), value=value)


def _quantities(keys: Sequence[str], table: Table) -> dict[str, Floats]:
    """Those that vary, if any does."""
    numeric = {
        name: np.array(column, dtype=float)
        for name, column in table.items()
        if name not in keys and not any(isinstance(value, str) for value in column)
    }
    defined = {name: values for name, values in numeric.items() if np.isfinite(values).any()}
    return {name: values for name, values in defined.items() if (values != values[0]).any()} or defined


def sweep_finding(keys: Sequence[str], table: Table, forms: Headline) -> str:
    """The range of the quantity that sweeps are most often for."""
    count, varied = len(table[keys[0]]), _quantities(keys, table)
    over = f"Over {counted(count, 'point')} of {' and '.join(keys)}"
    if not varied:
        return f"{over}, no value is defined."
    name = next(name for name in (*_AIMS, *varied) if name in varied)
    best = int(np.nanargmin(varied[name]) if name == "rms" else np.nanargmax(varied[name]))
    low, high = (_form(forms, name, float(end(varied[name]))) for end in (np.nanmin, np.nanmax))
    if str(low) == str(high):
        return f"{over}, “{low.name}” stays at {low}."
    where = " and ".join(significant(table[key][best], 6) for key in keys)
    extreme = "least" if name == "rms" else "greatest"
    return f"{over}, “{low.name}” runs from {low} to {high}, and is {extreme} at {where}."


def sweep_section(keys: Sequence[str], table: Table, forms: Headline) -> Section:
    shown = {
        _form(forms, name).heading: values * (100 if _form(forms, name).unit == "%" else 1)
        for name, values in _quantities(keys, table).items()
    }
    blocks: list[Block] = []
    if shown:
        axes = {key: np.array(table[key], dtype=float) for key in keys}
        across = len(shown) if len(shown) <= 3 else math.ceil(math.sqrt(len(shown)))
        size = (max(7.0, 3.8 * across), max(4.2, 2.9 * math.ceil(len(shown) / across)))
        caption = f"Results against {' and '.join(keys)}. A blank marks a point without that value."
        blocks.append(Picture("sweep", caption, partial(_draw, axes, shown, across), size))
    count = len(table[keys[0]])
    if count > MAX_ROWS_SHOWN:
        blocks.append(f"These are the first {MAX_ROWS_SHOWN} of the {count:,} rows in sweep.csv.")
    filled = {name: column for name, column in table.items() if any(one not in (None, "") for one in column)}
    rows = [
        [_form(forms, name, column[row]).number for name, column in filled.items()]
        for row in range(min(count, MAX_ROWS_SHOWN))
    ]
    return Section("Sweep", [*blocks, Grid([_form(forms, name).heading for name in filled], rows)])


def _draw(axes: Mapping[str, Floats], shown: Mapping[str, Floats], across: int, figure: "Figure") -> None:
    for place, (name, values) in enumerate(shown.items(), start=1):
        panel = figure.add_subplot(math.ceil(len(shown) / across), across, place)
        panel.set_title(name, size=10)
        panel.set(xlabel=next(iter(axes)))
        (_curve if len(axes) == 1 else _colour_map)(panel, axes, values)


def _scale(values: Floats) -> str:
    return "log" if 0 < LOG_SPAN * np.nanmin(values) < np.nanmax(values) else "linear"


def _curve(panel: "Axes", axes: Mapping[str, Floats], values: Floats) -> None:
    (x,) = axes.values()
    order = np.argsort(x, kind="stable")
    panel.plot(x[order], values[order], marker="o", markersize=3 if len(x) <= 100 else 1)
    panel.update_datalim([(x.min(), np.nanmin(values)), (x.max(), np.nanmax(values))])  # blank ends too
    panel.set(xscale=_scale(x), yscale=_scale(values))


def _colour_map(panel: "Axes", axes: Mapping[str, Floats], values: Floats) -> None:
    (x, columns), (y, rows) = (np.unique(axis, return_inverse=True) for axis in axes.values())
    grid = np.full((len(y), len(x)), np.nan)
    grid[rows, columns] = values
    mesh = panel.pcolormesh(_edges(x), _edges(y), grid, norm=_scale(values))
    panel.set_ylabel(list(axes)[1])
    panel.figure.colorbar(mesh, ax=panel)


def _edges(centres: Floats) -> Floats:
    """Cell boundaries halfway between sorted values."""
    if len(centres) == 1:
        return centres + np.array([-0.05, 0.05]) * (abs(centres[0]) or 1.0)
    padded = np.pad(centres, 1, mode="reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2
