"""Plain tables as spectra: which column is the axis, and which are samples."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError
from fabkit.core.tables import Column, Table, text_tables
from fabkit.core.tables.numbers import is_number, is_undefined
from fabkit.core.tables.rows import spread
from fabkit.core.tables.table import bare
from fabkit.core.text import excerpt
from fabkit.core.units import RAMAN_SHIFT, axis_unit, plain
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import WAVELENGTH, describe, quantity_in
from fabkit.spectra.readers.common import check_size, link_scans, setting, stem

_AXIS_WORD = re.compile(rf"{WAVELENGTH.pattern}|wave ?num|wellenzahl|energ[yi]|raman shift|frequen")
_COUNTER = re.compile(r"pixel|index|point|row|no|nr|id|unnamed0")
_GEOMETRY = {"angledeg": "{}°", "angle": "{}°", "polarization": "{}", "polarisation": "{}"}
_SAMPLE = re.compile(r"(?:sample|wafer|spectrum)?(?:name|id)?|run|label")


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
        axes = [] if is_row_wise else _axes(table)
        if not axes and not is_row_wise:
            if sheet:
                notes.append(f"Passed over sheet {excerpt(sheet)}, which has no spectral axis.")
                continue
            raise InputError(
                f"{name} does not look like a spectrum: no column is an axis in rising or falling order. "
                "Head that column with its unit, such as wavelength_nm."
            )
        found = list(_by_column(table, axes, name, notes) if axes else _by_row(table, name))
        title = sheet or (table.preamble[-1].strip("# ") if len(tables) > 1 and table.preamble else "")
        spectra += [replace(one, name=f"{title} {one.name}") for one in found] if title else found
        notes += table.notes
        check_size(name, len(spectra), sum(spectrum.x.size for spectrum in spectra))
    return SpectrumFile(form, link_scans(spectra), tuple(dict.fromkeys(notes)), is_plain=True)


def _is_text(column: Column) -> bool:
    if column.fault is None:
        return False
    cells = [cell for cell in spread(column.cells) if not is_undefined(cell)]
    return 2 * sum(map(is_number, cells)) < len(cells)


def is_ordered(values: Floats) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    rising, falling = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    return max(rising, falling) > max(9 * min(rising, falling), 0.1 * steps.size)


def _is_counter(table: Table, place: int) -> bool:
    """Whether a column only numbers the rows."""
    column = table.columns[place]
    may_be = _COUNTER.fullmatch(bare(column.heading)) or (place == 0 and not names_axis(column.heading))
    if len(table.columns) < 3 or not may_be:
        return False
    return bool(column.values[0] in (0, 1) and np.all(np.diff(column.values) == 1))


def names_axis(heading: str) -> bool:
    """Whether a heading is that of an axis, and not a sample's name such as "600 nm" or "λ = 600"."""
    text = plain(heading)
    is_name = re.search(r"\d{2}", text) or quantity_in(heading, symbols=False) != "unknown"
    return bool(_AXIS_WORD.search(text) or axis_unit(heading)) and not is_name


def _axes(table: Table) -> list[int]:
    """The columns that hold an axis."""
    numeric = [
        place
        for place, column in enumerate(table.columns)
        if not _is_text(column) and not _is_counter(table, place)
    ]
    named = [place for place in numeric if names_axis(table.columns[place].heading)]
    worded = [place for place in named if _AXIS_WORD.search(plain(table.columns[place].heading))]
    if named:
        first = (worded or named)[0]
        heading = table.columns[first].heading
        if worded or is_ordered(table.columns[first].values) or first == numeric[0]:
            return [place for place in named if place in worded or table.columns[place].heading == heading]
    for place in numeric[:1]:
        x = table.numbers(place, blanks=True)
        in_nm = not table.columns[place].heading and bool(np.all((x >= 100) & (x < 1e5)))
        if is_ordered(x) or in_nm:
            return [
                other for other in numeric if np.array_equal(table.columns[other].values, x, equal_nan=True)
            ]
    # With the columns in reverse order, the axis comes last.
    return [place for place in numeric[-1:] if len(table) >= 10 and is_ordered(table.columns[place].values)]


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
    keys, samples = [], {}
    axis = axes[0]
    for place, column in enumerate(table.columns):
        heading = bare(column.heading)
        if place in axes:
            # Of axes that stand side by side, such as nm and eV, the first serves.
            axis = axis if place - 1 in axes else place
        elif heading in _GEOMETRY or (heading and _SAMPLE.fullmatch(heading) and _is_text(column)):
            keys.append(place)
        elif _is_text(column) or _is_counter(table, place) or not any(map(str.strip, column.cells)):
            notes.append(f"Passed over column {excerpt(column.heading) if heading else place + 1}.")
        else:
            samples[place] = axis
    groups = _groups(table, keys)
    check_size(name, len(samples) * len(groups), len(samples) * len(table))
    for place, axis in samples.items():
        x, y = table.numbers(axis, blanks=True), table.numbers(place, blanks=True)
        if (orphans := np.flatnonzero(np.isnan(x) & ~np.isnan(y))).size:
            raise InputError(f"{table.where(orphans[0])}: a value has no place on the axis. Fill that in.")
        column, x_column = table.columns[place], table.columns[axis]
        label = column.label or (x_column.label if len(axes) > 1 else "")
        title = label or column.heading or (f"column {place + 1}" if len(samples) > 1 else stem(name))
        x_label, y_label = _labels(table, x_column.heading, column)
        for group, rows in groups.items():
            rows = rows[~np.isnan(x[rows])]
            hint = " ".join((name, *table.preamble[:5]))
            spectrum = describe(f"{title} {group}", x[rows], y[rows], x_label, y_label, hint=hint)
            if column.heading == "A" and len(samples) == 1 and spectrum.quantity == "unknown":
                reason = {"quantity": "The heading A may mean absorbance."}
                spectrum = replace(spectrum, quantity="absorbance", y_unit="other", inferred=reason)
            yield spectrum


def _labels(table: Table, x_heading: str, column: Column) -> tuple[str, str]:
    """A column's axis and quantity in words, from the lines above the table where its headings are silent."""
    above = "\n".join(table.preamble)
    x_label = x_heading if axis_unit(x_heading) else f"{x_heading} {setting(above, 'x[ _-]?units?')}"
    if not x_label.strip():
        described = (line for line in table.preamble if _AXIS_WORD.search(plain(line)))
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
    headed = _is_text(table.columns[0])
    labels = table.text(0) if headed else [""] * len(table)
    values = np.array([table.numbers(place, blanks=True) for place in range(headed, len(table.columns))]).T
    check_size(name, len(table), values.size)
    axis = 0
    for row in range(1, len(table)):
        if names_axis(labels[row]) and _AXIS_WORD.search(plain(labels[row])) and is_ordered(values[row]):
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
