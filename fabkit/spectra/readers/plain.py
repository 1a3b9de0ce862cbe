"""Plain tables as spectra: which column is the axis, and which are samples."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Ints
from fabkit.core.errors import InputError
from fabkit.core.tables import Column, Table, text_tables
from fabkit.core.tables.numbers import is_number
from fabkit.core.tables.table import bare
from fabkit.core.text import excerpt
from fabkit.core.units import RAMAN_SHIFT, WAVELENGTH, axis_unit, plain
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import describe, quantity_in
from fabkit.spectra.readers.axes import (
    AXIS_WORD,
    check_twin_axes,
    find_axes,
    is_counter,
    is_ordered,
    names_axis,
    settled_axis,
    settled_by_neighbours,
)
from fabkit.spectra.readers.common import check_size, link_scans, setting, stem

_GEOMETRY = {"angledeg": "{}°", "angle": "{}°", "polarization": "{}", "polarisation": "{}"}
_SAMPLE = re.compile(r"(?:sample|wafer|spectrum)?(?:name|id)?|run|label")
_CONDITION = re.compile(
    r"(?:temp(?:erature)?|time(?:stamp)?|humidity|pressure|weight|tolerance|slit(?: width)?|gain|thickness"
    r"|(?:integration|exposure)(?: time)?|averages|scans?|pixel|index|no\.?|order)(?: ?[(\[].*|_\D+)?"
    r"|t ?[(\[](?:k|°?c|s)[)\]]"
)


def read(name: str, text: str) -> SpectrumFile:
    is_csv = re.search(r"\d\"?[,;]", text[:20_000]) and not re.search(r"\d\t", text[:20_000])
    return read_tables("plain CSV" if is_csv else "plain text", text_tables(name, text), name)


def read_tables(form: str, tables: list[Table], name: str) -> SpectrumFile:
    """The spectra in a file's tables. Of several sheets, those that hold none are passed over."""
    spectra: list[Curve] = []
    notes: list[str] = []
    for table in tables:
        sheet = table.sheet
        is_row_wise = _is_row_wise(table)
        axes = [] if is_row_wise else find_axes(table)
        if not axes and not is_row_wise:
            if sheet:
                notes.append(f"Passed over sheet {excerpt(sheet)}, which has no spectral axis.")
                continue
            raise InputError(
                f"{name} does not look like a spectrum: no column is an axis in rising or falling order. "
                "Head that column with its own unit, such as wavelength_nm or wavelength_um."
            )
        found = list(_by_column(table, axes, name, notes) if axes else _by_row(table, name))
        title = sheet or (table.preamble[-1].strip("# ") if len(tables) > 1 and table.preamble else "")
        spectra += [replace(one, name=f"{title} {one.name}") for one in found] if title else found
        notes += () if axes else table.notes
        check_size(name, len(spectra), sum(spectrum.x.size for spectrum in spectra))
    return SpectrumFile(form, link_scans(spectra), tuple(dict.fromkeys(notes)), is_plain=True)


def _groups(table: Table, places: list[int]) -> dict[str, Ints]:
    """The rows of each curve in a long table, such as fabkit's own, by angle, polarisation or sample."""
    varying = [place for place in places if len(set(table.text(place))) > 1]
    if not varying:
        return {"": np.arange(len(table))}
    forms = [_GEOMETRY.get(bare(table.columns[place].heading), "{}") for place in varying]
    rows: dict[tuple[str, ...], list[int]] = {}
    for row, key in enumerate(zip(*map(table.text, varying), strict=True)):
        rows.setdefault(key, []).append(row)
    check_size(table.name, len(rows), len(table))
    return {" ".join(map(str.format, forms, key)): np.array(found) for key, found in rows.items()}


def _by_column(table: Table, axes: list[int], name: str, notes: list[str]) -> Iterator[Curve]:
    for place in axes:
        table = settled_axis(table, place)
    keys, samples = [], {}
    axis = axes[0]
    for place, column in enumerate(table.columns):
        heading = bare(column.heading)
        if place in axes:
            # Of axes that stand side by side, such as nm and eV, the first serves.
            if place - 1 in axes or place == len(table.columns) - 1:
                check_twin_axes(table, axis, place)
            else:
                axis = place
        elif heading in _GEOMETRY or (heading and _SAMPLE.fullmatch(heading) and column.is_text):
            keys.append(place)
        elif _holds_values(table, place, axis):
            samples[place] = axis
            is_count = column.doubt and quantity_in(column.heading) == "counts"
            table = table.settled(place, 0, np.inf) if is_count else settled_by_neighbours(table, place)
    groups = _groups(table, keys)
    used = {*samples, *samples.values(), *(place for place in keys if len(set(table.text(place))) > 1)}
    for place in range(len(table.columns)):
        if place not in used and (place not in keys or table.columns[place].has_numbers):
            notes.append(f"Passed over column {table.title(place)}.")
    notes += table.notes
    check_size(name, len(samples) * len(groups), len(samples) * len(table))
    labels = [table.columns[place].label for place in samples]
    headings = [table.columns[place].heading for place in samples]
    # A label that several columns share, such as %T, is not their name.
    are_shared = len(set(labels)) < len(labels) == len(set(headings))
    for place, axis in samples.items():
        x, y = table.numbers(axis, blanks=True), table.numbers(place, blanks=True)
        if (orphans := np.flatnonzero(np.isnan(x) & ~np.isnan(y))).size:
            raise InputError(f"{table.where(orphans[0])}: a value has no place on the axis. Fill that in.")
        column, x_column = table.columns[place], table.columns[axis]
        label = column.label or (x_column.label if len(axes) > 1 else "")
        title = (
            (label if not are_shared else "")
            or column.heading
            or (f"column {place + 1}" if len(samples) > 1 else stem(name))
        )
        x_label, y_label = _labels(table, x_column.heading, column)
        for group, rows in groups.items():
            rows = rows[~np.isnan(x[rows])]
            hint = " ".join((name, *table.preamble[:5]))
            spectrum = describe(f"{title} {group}", x[rows], y[rows], x_label, y_label, hint=hint)
            if column.heading == "A" and len(samples) == 1 and spectrum.quantity == "unknown":
                reason = {"quantity": "The heading A may mean absorbance."}
                spectrum = replace(spectrum, quantity="absorbance", y_unit="other", inferred=reason)
            is_condition = _CONDITION.fullmatch(plain(column.heading)) or names_axis(column.heading)
            yield replace(spectrum, auxiliary=True) if is_condition and len(samples) > 1 else spectrum


def _holds_values(table: Table, place: int, axis: int) -> bool:
    """Whether a column is a sample's, and not words, a count of the rows, or the few numbers of a note."""
    column = table.columns[place]
    if column.is_text or is_counter(table, place) or not any(map(str.strip, column.cells)):
        return False
    if place == 0 or not table.columns[place - 1].is_text or quantity_in(column.heading) != "unknown":
        return True
    filled = sum(bool(cell.strip()) for cell in column.cells)
    return 2 * filled > np.isfinite(table.columns[axis].values).sum()


def _labels(table: Table, x_heading: str, column: Column) -> tuple[str, str]:
    """A column's axis and quantity in words, from the lines above the table where its headings are silent."""
    above = "\n".join(table.preamble)
    x_label = x_heading if axis_unit(x_heading) else f"{x_heading} {setting(above, 'x[ _-]?units?')}"
    if not x_label.strip():
        described = (line for line in table.preamble if AXIS_WORD.search(plain(line)))
        x_label = next((line for line in described if not re.search(r"\d\d", line)), "")
    if (
        re.search(r"(?i)raman", above)
        and axis_unit(x_label) in (None, "1/cm")
        and not WAVELENGTH.search(plain(x_label))
    ):
        x_label = RAMAN_SHIFT
    y_label = column.heading
    # PerkinElmer's headings are the two units alone. Elsewhere, A may be a sample's name.
    others = (
        [heading for heading in table.headings if heading.upper() in ("B", "R", "T")]
        if y_label.upper() == "A"
        else []
    )
    if y_label.upper() == "A" and x_heading.lower() in ("nm", "cm-1") and not others:
        y_label = "absorbance"
    if quantity_in(y_label) == "unknown":
        above_it = column.label if quantity_in(column.label, symbols=False) != "unknown" else ""
        y_label = f"{y_label} {above_it} {setting(above, 'y[ _-]?units?')}".strip()
    return x_label, y_label


def _is_row_wise(table: Table) -> bool:
    """Whether the first row is an axis: one named so in a column of labels, or that of a wide, bare table."""
    first = table.columns[0]
    if len(table) < 2 or len(table.columns) < 4:
        return False
    is_named = names_axis(first.cells[0]) and not any(map(is_number, first.cells))
    if not is_named and (len(table.columns) < max(10, 4 * len(table)) or any(table.headings)):
        return False
    return is_ordered(np.array([column.values[0] for column in table.columns]))


def _by_row(table: Table, name: str) -> Iterator[Curve]:
    """A table whose first row is the axis, and whose first column may hold the headings."""
    headed = table.columns[0].is_text
    labels = table.text(0) if headed else [""] * len(table)
    values = np.array([table.numbers(place, blanks=True) for place in range(headed, len(table.columns))]).T
    check_size(name, len(table), values.size)
    axis = 0
    for row in range(1, len(table)):
        if names_axis(labels[row]) and AXIS_WORD.search(plain(labels[row])) and is_ordered(values[row]):
            # Of axes that stand below each other, such as nm and THz, the first serves.
            axis = axis if row - 1 == axis else row
            continue
        placed = ~np.isnan(values[axis])
        if np.any(~placed & ~np.isnan(values[row])):
            raise InputError(f"{table.where(axis)}: the axis has a gap above a value. Fill that in.")
        title = labels[row] or f"line {table.lines[row]}"
        x_label, y_label = _labels(
            table, labels[axis], replace(table.columns[0], heading=labels[row], label="")
        )
        yield describe(title, values[axis, placed], values[row, placed], x_label, y_label, hint=name)
