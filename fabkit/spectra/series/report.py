"""Presenting a series: its table, its warnings, plots against time, and maps of the wafer."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, by_key, counted
from fabkit.spectra.noise import low_relative_noise_slice
from fabkit.spectra.series.reading import OK, Reading

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PLOTS, _MOST_ROWS = 8, 50
_JUMP, _FEWEST_AFTER = 5, 4
_TWO_NL = "the optical thickness 2nL"
_FORMS = {
    "shift_nm": Readout(None, "Shift of 2nL", "nm", places=1),
    "fringe_2nl_nm": Readout(None, "2nL from the fringes' spacing", "nm", 4),
    "position_nm": Readout(None, "Position", "nm", places=2),
    "width_nm": Readout(None, "Width at half height", "nm"),
    "rms": Readout(None, "RMS misfit", digits=2),
}
_EMPTY = {
    "fringes": ("fringe_2nl_nm", "shift_nm"),
    "peak": ("position_nm", "width_nm"),
    "dip": ("position_nm", "width_nm"),
    "fit": ("rms",),
}


@dataclass(frozen=True, eq=False)
class TrackedSeries:
    feature: str
    """ "fringes", "peak", "dip" or "fit"."""
    names: Sequence[str]
    time_s: Floats
    place_mm: Floats
    """Of shape (spectra, 2). Like a time, NaN where it is not known."""
    readings: Sequence[Reading]
    ends: Sequence[Series]
    """The first spectrum and the last."""


def present_series(series: TrackedSeries, facts: Mapping[str, Any]) -> Presentation:
    readings = series.readings
    headings = dict.fromkeys(heading for one in readings for heading in one.values) or _EMPTY[series.feature]
    values = {
        heading: np.array([one.values.get(heading, np.nan) for one in readings]) for heading in headings
    }
    labels = {"time_s": series.time_s, "x_mm": series.place_mm[:, 0], "y_mm": series.place_mm[:, 1]}
    table = {
        "name": np.array(series.names, object),
        **{heading: column for heading, column in labels.items() if np.isfinite(column).any()},
        **values,
        "status": np.array([one.status for one in readings], object),
        "note": np.array([one.note for one in readings], object),
    }
    marked = sum(one.status != OK for one in readings)
    headline = {
        "spectra": Readout(len(readings), "Spectra"),
        "marked": Readout(marked, "Marked as doubtful or bad"),
    }
    for heading, column in list(_shown(series.feature, values).items())[:_MOST_PLOTS]:
        first, last = (_readout(values, heading, row) for row in np.flatnonzero(np.isfinite(column))[[0, -1]])
        if not heading.startswith("shift"):
            headline[f"first_{heading}"] = replace(first, name=f"{first.name}, first")
        headline[f"last_{heading}"] = replace(last, name=f"{last.name}, last")
    return Presentation(
        data={"feature": series.feature, **facts},
        headline=headline,
        finding=_finding(series, _shown(series.feature, values)),
        outcome=f"Every row is in series.csv{f', and {marked:,} marked as doubtful or bad' * bool(marked)}.",
        notices=list(_marked(series)),
        tables={"series": table},
        sections=lambda: _sections(series, _shown(series.feature, values), facts.get("range_nm")),
    )


def _form(heading: str) -> Readout:
    """A further layer's column, such as shift_2_nm, goes by the first layer's name."""
    if (further := re.fullmatch(r"(shift|fringe_2nl)_(\d)_nm", heading)) is None:
        return _FORMS.get(heading) or by_key(heading, None)
    form = _FORMS[f"{further[1]}_nm"]
    return replace(form, name=f"{form.name} ({further[2]})")


def _readout(values: Mapping[str, Floats], heading: str, row: int) -> Readout:
    """With its standard error, if it has one. A shift's includes that of the row that it counts from."""
    column, is_shift = values[heading], heading.startswith("shift")
    errors = values.get(heading.replace("_nm", "_stderr_nm") if is_shift else f"{heading}_stderr")
    readout = replace(_form(heading), value=float(column[row]))
    if errors is None:
        return readout
    origin = errors[np.isfinite(column).argmax()] if is_shift else 0.0
    return replace(readout, error=float(np.hypot(errors[row], origin)))


def _row_after_jump(column: Floats) -> int | None:
    """Where one step dwarfs all before and after it, as when a liquid fills the pores."""
    rows = np.flatnonzero(np.isfinite(column))
    if len(rows) <= _FEWEST_AFTER:
        return None
    steps = np.abs(np.diff(column[rows]))
    after = rows[steps.argmax() + 1 :]
    rest = np.ptp(column[after]) + np.ptp(column[rows[: -len(after)]])
    return int(after[0]) if len(after) >= _FEWEST_AFTER and steps.max() > _JUMP * rest else None


def _finding(series: TrackedSeries, values: Mapping[str, Floats]) -> str:
    spectra = counted(len(series.names), "spectrum", "spectra")
    heading = next((one for one in ("shift_nm", "position_nm", *values) if one in values), None)
    if heading is None:
        return f"Of {spectra}, none gives a value."
    known = values[heading][np.isfinite(values[heading])]
    ends = (known.min(), known.max()) if _is_mapped(series) else known[[0, -1]]
    first, last = (replace(_form(heading), value=float(end)) for end in ends)
    if heading == "shift_nm":
        change = replace(last, value=float(ends[1] - ends[0]))
        if _is_mapped(series):
            return f"Across the wafer's {spectra}, {_TWO_NL} varies by {change}."
        shifts = f"Over {spectra}, {_TWO_NL} shifts by {change}"
        if (row := _row_after_jump(values[heading])) is None:
            return f"{shifts}."
        since = replace(last, value=float(ends[1] - values[heading][row]))
        return f"{shifts}: mostly in one jump to spectrum {row + 1:,}, and by {since} after it."
    subject = f"the {series.feature}" if heading == "position_nm" else f"“{first.name}”"
    return f"Over {spectra}, {subject} {'ranges' if _is_mapped(series) else 'goes'} from {first} to {last}."


def _is_mapped(series: TrackedSeries) -> bool:
    return len(np.unique(series.place_mm[np.isfinite(series.place_mm).all(axis=1)], axis=0)) > 1


def _shown(feature: str, values: Mapping[str, Floats]) -> dict[str, Floats]:
    """The columns that are worth a plot."""
    return {
        heading: column
        for heading, column in values.items()
        if "stderr" not in heading
        and np.isfinite(column).any()
        and (feature == "fringes" or heading != "shift_nm")
    }


def _marked(series: TrackedSeries) -> Iterator[Notice]:
    rows: dict[str, list[int]] = {}
    for row, one in enumerate(series.readings):
        rows.setdefault(one.status, []).append(row)
    for status, (first, *others) in rows.items():
        if status != OK:
            name, note = series.names[first], series.readings[first].note
            more = f" {len(others):,} more of the {len(series.names):,} rows have this status." * bool(others)
            yield Notice(status, (note if note.startswith(name) else f"{name}: {note}") + more)


def _sections(
    series: TrackedSeries, values: Mapping[str, Floats], range_nm: Sequence[float] | None
) -> list[Section]:
    x, x_label = _abscissa(series.time_s)
    is_mapped = _is_mapped(series)
    is_doubtful = np.array([one.status != OK for one in series.readings])
    order, maps, charts = np.argsort(x, kind="stable"), [], []
    for heading in sorted(values, key=lambda heading: not heading.startswith("shift"))[:_MOST_PLOTS]:
        label, column = _form(heading).heading, values[heading]
        known = order[np.isfinite(x + column)[order]]
        curves = [
            Series(heading, x[known], column[known], "points" if is_mapped or len(known) <= 30 else "line")
        ]
        if (marked := known[is_doubtful[known]]).size:
            curves.append(Series("marked", x[marked], column[marked], "points"))
        if known.size:
            charts.append(
                Chart(heading, f"{_form(heading).name}, spectrum by spectrum.", x_label, label, curves)
            )
        if not is_mapped and len(charts) == 1 and (row := _row_after_jump(column)) is not None:
            later = known[known >= row]
            since = [replace(curves[0], x=x[later], y=column[later] - column[row])]
            caption = f"The change since the jump to spectrum {row + 1:,}."
            charts.append(Chart(f"{heading}_after_jump", caption, x_label, f"{label}, since the jump", since))
        if is_mapped:
            maps.append(_wafer_map(heading, label, series.place_mm, column))
    caption = f"The first spectrum and the last{', over the range that is used' * bool(range_nm)}."
    ends = [_legible(one, range_nm) for one in series.ends]
    spectra: list[Block] = [Chart("spectra", caption, WAVELENGTH, "Signal", ends)]
    rows = [
        [name, one.status, one.note]
        for name, one in zip(series.names, series.readings, strict=True)
        if one.status != OK
    ]
    more = [f"series.csv has the other {len(rows) - _MOST_ROWS:,}."] * (len(rows) > _MOST_ROWS)
    sections = [
        Section("Wafer", maps),
        Section("Series", charts),
        Section("Spectra", spectra),
        Section("Marked rows", [Grid(["Name", "Status", "Why"], rows[:_MOST_ROWS]), *more] if rows else []),
    ]
    return [section for section in sections if section.blocks]


def _legible(spectrum: Series, range_nm: Sequence[float] | None) -> Series:
    """Within the range, or else without noisy ends, whose spikes would flatten all the rest."""
    inside = np.flatnonzero((spectrum.x >= range_nm[0]) & (spectrum.x <= range_nm[1])) if range_nm else ()
    part = inside if len(inside) else low_relative_noise_slice(spectrum.y)
    return replace(spectrum, x=spectrum.x[part], y=spectrum.y[part])


def _abscissa(time_s: Floats) -> tuple[Floats, str]:
    known = time_s[np.isfinite(time_s)]
    if 2 * len(known) <= len(time_s) or np.ptp(known) == 0:
        return np.arange(1.0, len(time_s) + 1), "Spectrum's number"
    unit, seconds = (
        ("s", 1) if np.ptp(known) < 600 else ("min", 60) if np.ptp(known) < 36_000 else ("h", 3600)
    )
    return time_s / seconds, f"Time ({unit})"


def _wafer_map(heading: str, label: str, place_mm: Floats, column: Floats) -> Picture:
    def draw(figure: "Figure") -> None:
        axes, (x, y), known = figure.subplots(), place_mm.T, np.isfinite(column)
        size = float(np.clip(25_000 / len(column), 4, 400))
        dots = axes.scatter(x[known], y[known], size, column[known])
        axes.scatter(x[~known], y[~known], size / 3, "0.5", marker="x")
        axes.set(xlabel="x (mm)", ylabel="y (mm)")
        axes.set_aspect("equal", adjustable="datalim")
        axes.margins(0.1)
        figure.colorbar(dots, label=label).ax.ticklabel_format(useOffset=False)

    return Picture(
        f"map_{heading}", f"{label} over the wafer. A cross marks a spectrum with no value.", draw, (6, 4.8)
    )
