"""The columns of a table that label its spectra: their names, their times and their positions on a wafer."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from fabkit.core.archive import is_zip
from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.tables import Table, read_table
from fabkit.core.tables.table import bare
from fabkit.core.text import decode_text, excerpt
from fabkit.spectra.series.times import SECONDS_PER_UNIT, Timestamp, parse_timestamp, time_unit

HEAD_BYTES = 4096
"""How much of a file is searched for its header. It is small, because every file of a series is searched."""

_ROWS_OF_NUMBERS = re.compile(rb"(?m)^(?: *\d[-+\d.,;eE \t]{2,200}\r?\n){3}")
_NAME = re.compile(
    r"(?:spectrum|sample|measurement|data)?(?:file(?:name)?|path|name)|spectrum|sample|frame|scan|site|label|id"
)
_POSITION = re.compile(r"(?:stage|pos(?:ition)?)?([xy])(?:pos(?:ition)?)?(?:in)?(mm|um|cm|inch|in|m)?")
_MM_PER_UNIT = {None: 1.0, "mm": 1.0, "um": 1e-3, "cm": 10.0, "inch": 25.4, "in": 25.4, "m": 1e3}


@dataclass(frozen=True)
class FrameLabel:
    """The name of a spectrum and, where they are known, its time and its position (x, y)."""

    name: str
    moment: Timestamp | None = None
    place_mm: tuple[float, float] | None = None


def read_header(file: InputFile) -> str:
    """Return up to 40 lines of text above a file's numbers, or a workbook's headings; empty if it is
    unreadable.
    """
    numbers = _ROWS_OF_NUMBERS.search(file.data, 0, HEAD_BYTES)
    try:
        if is_zip(file):
            return "\t".join(read_table(file).headings)
        text = decode_text(InputFile(file.path, file.data[: numbers.start() if numbers else HEAD_BYTES]))
    except InputError:
        return ""
    return "\n".join(line[:400] for line in text.split("\n", 40)[:40] if not line.lstrip(" ")[:1].isdigit())


def header_cells(header: str) -> list[list[str]]:
    """Return a header split roughly into cells, to show its headings. "Key: value" lines are skipped."""
    rows = []
    for line in header.split("\n"):
        separator = "[,;\t]" if re.search("[,;\t]", line) else r" +(?![(\[])"
        if ": " not in line:
            rows.append([cell.strip('"# ') for cell in re.split(separator, line.lstrip("# "))])
    return rows


@lru_cache(maxsize=256)
def heading_role(heading: str) -> str | None:
    """Return "name", "time", "x" or "y" if a heading is that of such a label, and otherwise None."""
    if time_unit(heading) is not None:
        return "time"
    if position := _POSITION.fullmatch(bare(heading)):
        return position[1]
    return "name" if _NAME.fullmatch(bare(heading)) else None


def label_columns(table: Table) -> dict[str, int]:
    """Return the index of the column for each role that the table has.

    Of several columns, a file name is preferred to another name, a time with a unit to one without, and a
    time to a date.
    """
    columns: dict[str, int] = {}
    for index, heading in enumerate(table.headings):
        role = heading_role(heading)
        is_better = role in columns and (
            re.search("file|path", bare(heading))
            or time_unit(heading)
            or bare(table.headings[columns[role]]) == "date"
        )
        if role and (role not in columns or is_better):
            columns[role] = index
    if ("x" in columns) != ("y" in columns):  # A line scan has no map, and a lone y may be a value.
        columns.pop("y", None)
    return columns


def row_labels(table: Table, rows: Sequence[int]) -> list[FrameLabel]:
    """Return the label of each of these rows. Without a name, a row goes by its other labels or its first
    cell.
    """
    columns = label_columns(table)
    naming = [columns["name"]] if "name" in columns else list(columns.values()) or [0]
    texts = [table.text(index) for index in naming]
    names = [", ".join(cells[row] for cells in texts) or f"line {table.lines[row]}" for row in rows]
    timestamps = _timestamps(table, columns["time"], rows) if "time" in columns else [None] * len(rows)
    if "y" not in columns:
        return list(map(FrameLabel, names, timestamps))
    units = zip("xy", _length_units(table, columns), strict=True)
    x, y = (_column_numbers(table, columns[axis])[list(rows)] * _MM_PER_UNIT[unit] for axis, unit in units)
    return list(map(FrameLabel, names, timestamps, zip(x.tolist(), y.tolist(), strict=True)))


def unit_notes(table: Table) -> tuple[str, ...]:
    """Return notes on how times and positions without a unit are treated."""
    columns, notes = label_columns(table), []
    if "y" in columns and not any(_length_units(table, columns)):
        notes.append("Its positions state no unit, and are taken as mm.")
    time = columns.get("time")
    if time is not None and table.columns[time].has_numbers and not time_unit(table.headings[time]):
        notes.append(
            f"Column {table.title(time)} states no unit, and gives no times. Head it time_s or time_min."
        )
    return tuple(notes)


def _length_units(table: Table, columns: dict[str, int]) -> tuple[str | None, str | None]:
    """Return the units of x and y. One that states none has the other's, and None means that neither does."""
    matches = (_POSITION.fullmatch(bare(table.headings[columns[axis]])) for axis in "xy")
    x_unit, y_unit = (match[2] if match else None for match in matches)
    return x_unit or y_unit, y_unit or x_unit


def _column_numbers(table: Table, index: int) -> Floats:
    """Return a column's numbers, with NaN for blanks. An ambiguous one, such as 1,234, is refused."""
    return table.settled(index, 0, 1e7).numbers(index, blanks=True)


def _timestamps(table: Table, index: int, rows: Sequence[int]) -> list[Timestamp | None]:
    """Return the time of each row, or None where it has none. A separate column of dates is included."""
    unit, cells = time_unit(table.headings[index]), table.text(index)
    if table.columns[index].has_numbers:
        seconds = _column_numbers(table, index) * SECONDS_PER_UNIT.get(unit or "", np.nan)
        return [None if np.isnan(seconds[row]) else Timestamp(float(seconds[row])) for row in rows]
    date_column = table.find("date")
    dates = table.text(date_column) if date_column is not None and date_column != index else [""] * len(table)
    timestamps = [parse_timestamp(f"{dates[row]} {cells[row]}") for row in rows]
    if any(timestamps):
        for row in (row for row, moment in zip(rows, timestamps, strict=True) if cells[row] and not moment):
            raise InputError(
                f"{table.where(row)}: {excerpt(cells[row])} is no time. Write it as 14:03:22 or 30 s."
            )
    return timestamps


Label = FrameLabel  # ALIAS
first_rows = header_cells  # ALIAS
head_of = read_header  # ALIAS
labels_of = row_labels  # ALIAS
role_of = heading_role  # ALIAS
