"""A table's columns that say which spectrum a row is about, when it was taken, and where on the wafer."""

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
from fabkit.spectra.series.times import SECONDS_IN, Moment, moment_in, time_unit

HEAD_BYTES = 4096

_NUMBERS = re.compile(rb"(?m)^(?: *\d[-+\d.,;eE \t]{2,200}\r?\n){3}")
_NAME = re.compile(
    r"(?:spectrum|sample|measurement|data)?(?:file(?:name)?|path|name)|spectrum|sample|frame|scan|site|label|id"
)
_PLACE = re.compile(r"(?:stage|pos(?:ition)?)?([xy])(?:pos(?:ition)?)?(?:in)?(mm|um|cm|inch|in|m)?")
_MM = {None: 1.0, "mm": 1.0, "um": 1e-3, "cm": 10.0, "inch": 25.4, "in": 25.4, "m": 1e3}


@dataclass(frozen=True)
class Label:
    name: str
    moment: Moment | None = None
    place_mm: tuple[float, float] | None = None


def head_of(file: InputFile) -> str:
    """The lines above a file's numbers, cut short; of a workbook, its headings."""
    numbers = _NUMBERS.search(file.data, 0, HEAD_BYTES)
    try:
        if is_zip(file):
            return "\t".join(read_table(file).headings)
        text = decode_text(InputFile(file.path, file.data[: numbers.start() if numbers else HEAD_BYTES]))
    except InputError:
        return ""
    return "\n".join(line[:400] for line in text.split("\n", 40)[:40] if not line.lstrip(" ")[:1].isdigit())


def first_rows(head: str) -> list[list[str]]:
    """Its cells, roughly: enough to see which headings a file has."""
    rows = []
    for line in head.split("\n"):
        separator = "[,;\t]" if re.search("[,;\t]", line) else r" +(?![(\[])"
        rows += [[cell.strip('"# ') for cell in re.split(separator, line.lstrip("# "))]] * (
            not line.count(": ")
        )
    return rows


@lru_cache(maxsize=256)
def role_of(heading: str) -> str | None:
    """ "name", "time", "x" or "y"."""
    if time_unit(heading) is not None:
        return "time"
    if place := _PLACE.fullmatch(bare(heading)):
        return place[1]
    return "name" if _NAME.fullmatch(bare(heading)) else None


def label_columns(table: Table) -> dict[str, int]:
    """The column of each role. Of several times, one with a unit is taken, and a time before a date."""
    columns: dict[str, int] = {}
    for place, heading in enumerate(table.headings):
        role = role_of(heading)
        is_better = role in columns and (
            re.search("file|path", bare(heading))
            or time_unit(heading)
            or bare(table.headings[columns[role]]) == "date"
        )
        if role and (role not in columns or is_better):
            columns[role] = place
    if ("x" in columns) != ("y" in columns):  # a scan along a line has no map, and a lone y may be a value
        columns.pop("y", None)
    return columns


def labels_of(table: Table, rows: Sequence[int]) -> list[Label]:
    """For each of these rows. Without a column of names, its other labels name it, or else its first cell."""
    columns = label_columns(table)
    naming = [columns["name"]] if "name" in columns else list(columns.values()) or [0]
    texts = [table.text(place) for place in naming]
    names = [", ".join(cells[row] for cells in texts) or f"line {table.lines[row]}" for row in rows]
    moments = _moments(table, columns["time"], rows) if "time" in columns else [None] * len(rows)
    if "y" not in columns:
        return list(map(Label, names, moments))
    units = zip("xy", _length_units(table, columns), strict=True)
    x, y = (_numbers(table, columns[axis])[list(rows)] * _MM[unit] for axis, unit in units)
    return list(map(Label, names, moments, zip(x.tolist(), y.tolist(), strict=True)))


def unit_notes(table: Table) -> tuple[str, ...]:
    """What is made of times and positions that state no unit."""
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
    """Those of x and y. One that states none has the other's."""
    matches = (_PLACE.fullmatch(bare(table.headings[columns[axis]])) for axis in "xy")
    of_x, of_y = (match[2] if match else None for match in matches)
    return of_x or of_y, of_y or of_x


def _numbers(table: Table, place: int) -> Floats:
    return table.settled(place, 0, 1e7).numbers(place, blanks=True)


def _moments(table: Table, place: int, rows: Sequence[int]) -> list[Moment | None]:
    unit, cells = time_unit(table.headings[place]), table.text(place)
    if table.columns[place].has_numbers:
        seconds = _numbers(table, place) * SECONDS_IN.get(unit or "", np.nan)
        return [None if np.isnan(seconds[row]) else Moment(float(seconds[row])) for row in rows]
    dated = table.find("date")
    dates = table.text(dated) if dated is not None and dated != place else [""] * len(table)
    moments = [moment_in(f"{dates[row]} {cells[row]}") for row in rows]
    if any(moments):
        for row in (row for row, moment in zip(rows, moments, strict=True) if cells[row] and not moment):
            raise InputError(
                f"{table.where(row)}: {excerpt(cells[row])} is no time. Write it as 14:03:22 or 30 s."
            )
    return moments
