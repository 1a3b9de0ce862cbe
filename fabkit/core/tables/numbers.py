"""Cells to numbers: decimal commas, thousands marks, units beside a number, and undefined values."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.text import excerpt

UNIT = (
    r"%|[nuµμmc]?m|Å|m?eV|THz|1/cm|cm\^?[-⁻][1¹]|m?s|sec|min|h|deg|°C?|mA|mA ?/ ?cm\^?[2²]|mA cm[-⁻][2²]|nm/s"
    r"|d[Bb]m?|[muµμnp]W|[uµμ]A"
)
_GROUP_MARKS = " \u00a0\u202f\u2009'’"
_NUMBER = re.compile(
    rf"\s*([-+−–]?(?:\d{{1,3}}(?:[,.{_GROUP_MARKS}]\d{{3}}){{1,6}}(?:[.,]\d{{1,60}})?"
    rf"|\d{{1,320}}(?:\.\d{{0,60}}|,\d{{1,60}})?|[.,]\d{{1,60}})(?:[eEdD][-+−]?\d{{1,4}})?)\s?({UNIT}|(?<=\s)[AV])?\s*"
)
_UNDEFINED = re.compile(
    r"\s*(?:|[-+]?(?:nan|inf|infinity|∞|\ufffd|1[.,]#[a-z]+\d*)|n/?a|n\.a\.|null|none|[-–—?]{1,3}"
    r"|#(?:n/a|nv|div/0!|value!|wert!|num!|zahl!|ref!|name\?|null!))",
    re.IGNORECASE,
)
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys(_GROUP_MARKS, ""))
# A number whose only mark may be a decimal mark or a thousands mark, such as 1,234.
_EITHER = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ",."}
_SURE_DECIMAL = re.compile(r"[.,](?:(?!\d{3}(?![\deE]))|(?<![\d].)|(?<=\d{4}.)|(?<=(?<!\d)0.))")
_GROUPED = {
    group: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{decimal}]\d*)?")
    for group, decimal in (",.", ".,")
}
# So many numbers in a row that all have three decimals come from a fixed format, not from counting.
_FIXED_FORMAT_ROWS = 20


@dataclass(frozen=True, eq=False)
class Doubt:
    """The two readings of a column in which every mark, as in 2.950, may be decimal or mark thousands."""

    row: int
    example: str
    as_decimal: Floats
    as_thousands: Floats
    is_open: bool
    """Whether nothing in the table speaks for either."""
    is_backed: bool
    """Whether the table's other numbers or its separator bear out the reading that was chosen."""

    @property
    def fault(self) -> tuple[int, str]:
        decimal, whole = self.example.replace(",", "."), re.sub("[,.]", "", self.example)
        return self.row, f"{self.example!r} may mean {decimal} or {whole}. Write {self.example}0 or {whole}."

    def note(self, role: str) -> str:
        mark = "comma" if "," in self.example else "point"
        return f"The {mark} in numbers such as {self.example} is read as a {role} mark."


@dataclass(frozen=True, eq=False)
class Parsed:
    values: Floats
    unit: str = ""
    fault: tuple[int, str] | None = None
    note: str | None = None
    doubt: Doubt | None = None


def is_number(cell: str) -> bool:
    if cell.isascii() and "'" not in cell:
        return (len(cell) < 60 and cell.replace(".", "", 1).isdigit()) or _NUMBER.fullmatch(cell) is not None
    return _NUMBER.fullmatch(_typed_plainly(cell)) is not None


def is_undefined(cell: str) -> bool:
    """Whether a cell is blank, or says in some program's way that there is no value."""
    return _UNDEFINED.fullmatch(cell.strip()) is not None


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some of these cells use in a way that can only be decimal."""
    marks: set[str] = set()
    joined = "\n".join(cells)
    present = {mark for mark in ",." if mark in joined}
    if len(present) < 2 and not _SURE_DECIMAL.search(joined):
        return marks
    for match in filter(None, map(_NUMBER.fullmatch, cells)):
        if marks == present:
            break
        digits = match[1].translate(_PLAIN)
        last = max(",.", key=digits.rfind)
        if last in digits and not _GROUPED[last].fullmatch(digits):
            marks.add(last)
    return marks


def parse_column(
    cells: Sequence[str], marks: set[str], *, grouping: bool, separator: str | None = None
) -> Parsed:
    """A column's numbers. `marks` are the table's decimal marks; instruments' files have no `grouping`."""
    joined = "\n".join(cells)
    commas, points = "," in joined, "." in joined
    if "_" not in joined and not (grouping and commas and points):
        try:
            texts = [cell.replace(",", ".") or "nan" for cell in cells] if commas or "" in cells else cells
            values = _finite(np.fromiter(map(float, texts), float, len(cells)))
        except ValueError:
            pass
        else:
            if not grouping or not (commas or points) or _SURE_DECIMAL.search(joined):
                return Parsed(values, note="Commas are read as decimal marks." if commas else None)
            mark = "," if commas else "."
            is_every = joined.count(mark) == len(cells)
            rows = np.arange(len(cells)) if is_every else np.flatnonzero([mark in cell for cell in cells])
            return _with_doubt(values, rows, cells[rows[0]].strip(), marks, separator)
    return _parse_by_cell(cells, marks, grouping, separator)


def _parse_by_cell(cells: Sequence[str], marks: set[str], grouping: bool, separator: str | None) -> Parsed:
    values = np.full(len(cells), math.nan)
    digits: dict[int, str] = {}
    units: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if match := _NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_typed_plainly(cell)):
            digits[row] = match[1].translate(_PLAIN)
            units.setdefault(match[2] or "", row)
        elif not is_undefined(cell):
            return Parsed(values, fault=(row, f"{excerpt(cell)} is not a number. Correct or clear it."))
    if len(units) > 1:
        row = max(units.values())
        problem = f"{excerpt(cells[row])} differs in unit from the rows above. Convert them all to one unit."
        return Parsed(values, fault=(row, problem))
    for row, text in digits.items():
        values[row] = _value(text)
        if math.isnan(values[row]):
            return Parsed(values, fault=(row, f"{excerpt(cells[row])} is not a number. Correct it."))
    own = decimal_marks(list(digits.values()))
    parsed = Parsed(_finite(values), note="Commas are read as decimal marks." if "," in own else None)
    open_marks = [mark for mark in ",." if grouping and own != {mark}]
    matches = ([row for row, text in digits.items() if _EITHER[mark].fullmatch(text)] for mark in open_marks)
    doubtful = [rows for rows in matches if rows]
    for rows in doubtful:
        found = _with_doubt(parsed.values, np.array(rows), digits[rows[0]], marks | own, separator)
        if len(doubtful) > 1 and found.doubt:
            return Parsed(values, fault=found.doubt.fault)
        parsed = replace(found, note=" ".join(filter(None, (parsed.note, found.note))) or None)
    return replace(parsed, unit=next(iter(units), ""))


def _with_doubt(values: Floats, rows: Ints, example: str, marks: set[str], separator: str | None) -> Parsed:
    """A column whose `rows` are like 1,234 or 1.234, going by the rest of the table and its other numbers."""
    mark = "," if "," in example else "."
    thousands = values.copy()
    thousands[rows] = np.round(1000 * values[rows])
    others = np.abs(np.delete(values, rows))
    others = np.minimum(others[~np.isnan(others)], 1e30)
    # A fixed format would write 0 as 0.000, and a free one 1.200 as 1.2.
    is_uneven = bool(others.size) and bool(np.any(thousands[rows] % 10 == 0))
    is_alone, others = not others.size, others[others > 0]
    # Beside 900 and 950, 1.000 lies nearer as a thousand.
    is_large = bool(others.size) and np.median(others) > math.sqrt(1000) * np.median(np.abs(values[rows]))
    role: str | None
    if is_large and _is_monotonic(thousands) and not _is_monotonic(values):
        role = "thousands"
    elif marks == {mark}:
        role = "decimal"
    elif marks:
        role = "thousands" if mark not in marks and others.size and np.median(others) >= 100 else None
    elif mark == ".":
        role = None if (is_large or is_uneven) and separator != "," else "decimal"
    else:
        role = "decimal" if is_alone and len(rows) >= _FIXED_FORMAT_ROWS else None
    # Semicolons separate the columns where the comma is the decimal mark.
    is_open = role is None or (not marks and separator == ";")
    doubt = Doubt(int(rows[0]), example, values, thousands, is_open, bool(marks) or separator == ",")
    if role is None:
        return Parsed(values, fault=doubt.fault, doubt=doubt)
    note = None if (mark, role) == (".", "decimal") else doubt.note(role)
    if role == "thousands":
        return Parsed(thousands, note=note, doubt=replace(doubt, is_open=False))
    return Parsed(values, note=note, doubt=doubt)


def _is_monotonic(values: Floats) -> bool:
    steps = np.diff(values[~np.isnan(values)])
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _value(text: str) -> float:
    """A number that can be read in only one way; NaN if its marks make no sense."""
    if text.count(",") + text.count(".") > 1:
        group = next((mark for mark in ",." if _GROUPED[mark].fullmatch(text)), None)
        if group is None:
            return math.nan
        text = text.replace(group, "")
    return float(text.replace(",", "."))


def _typed_plainly(cell: str) -> str:
    """A cell without full-width forms, invisible characters or a spreadsheet's leading apostrophe."""
    wide = re.sub(r"[\uff01-\uff5e]", lambda match: unicodedata.normalize("NFKC", match[0]), cell[:400])
    return re.sub(r"^\s*'|[\u200b\u200e\u200f\ufeff]", "", wide)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, math.nan)
