"""A table's columns that say which spectrum a row is about, when it was taken, and where on the wafer."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

from fabkit.core.archive import is_zip
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.tables import Table, read_table
from fabkit.core.tables.table import bare
from fabkit.core.text import decode_text, excerpt
from fabkit.spectra.series.times import Moment, moment_under, time_unit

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


def labels_of(table: Table, rows: Sequence[int] | None = None) -> list[Label]:
    """For each of these rows, or for all. A position with no unit is in mm."""
    columns, rows = label_columns(table), range(len(table)) if rows is None else rows
    cells = {role: table.text(place) for role, place in columns.items()}
    places = [
        table.numbers(columns[axis], blanks=True) * _MM[unit[2]]
        for axis in "xy"
        if "y" in columns and (unit := _PLACE.fullmatch(bare(table.headings[columns[axis]])))
    ]
    dated = table.find("date")
    dates = table.text(dated) if dated not in (None, columns.get("time")) and dated is not None else None
    labels = []
    for row in rows:
        moment = None
        if "time" in columns and (cell := cells["time"][row]):
            heading = table.headings[columns["time"]]
            moment = moment_under(heading, f"{dates[row]} {cell}" if dates and ":" in cell else cell)
            if moment is None:
                raise InputError(
                    f"{table.where(row)}: {excerpt(cell)} under {excerpt(heading)} is no time with a unit. "
                    "Head the column time_s, time_min or time_h, or write times as 14:03:22."
                )
        name = cells["name"][row] if "name" in cells else ", ".join(texts[row] for texts in cells.values())
        place = (float(places[0][row]), float(places[1][row])) if places else None
        labels.append(Label(name or f"line {table.lines[row]}", moment, place))
    return labels
