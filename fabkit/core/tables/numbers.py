"""Converting cells to numbers, with decimal commas, thousands separators, units and undefined values.

A *mark* is a comma or a point inside a number. Its *role* is "decimal" if it is the decimal separator, and
"thousands" if it is a thousands separator. In a number such as 1,234 the role is ambiguous, and each role
gives one *reading* of the number. A *fault* is a pair of a row index and a message. It is raised as an error
only if the column is used. Units are recorded, but values are never converted: "25%" gives 25.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import Caution
from fabkit.core.text import excerpt

UNIT = (
    r"%|[nuµμmc]?m|Å|m?eV|THz|1/cm|cm\^?[-⁻][1¹]|m?s|sec|min|h|deg|°C?|mA|mA ?/ ?cm\^?[2²]|mA cm[-⁻][2²]|nm/s"
    r"|d[Bb]m?|[muµμnp]W|[uµμ]A"
)
"""The regular expression for a unit that may follow a number in its cell."""
_GROUP_MARKS = " \u00a0\u202f\u2009'’"
"""The spaces and apostrophes that may group thousands, and are never decimal marks."""
_NUMBER = re.compile(
    rf"\s*([-+−–]?(?:\d{{1,3}}(?:[,.{_GROUP_MARKS}]\d{{3}}){{1,6}}(?:[.,]\d{{1,60}})?"
    rf"|\d{{1,320}}(?:\.\d{{0,60}}|,\d{{1,60}})?|[.,]\d{{1,60}})(?:[eEdD][-+−]?\d{{1,4}})?)\s?({UNIT}|(?<=\s)[AV])?\s*"
)
"""Matches a cell that is a number. Group 1 is the number, and group 2 is its unit, if any.

The limits on digits bound the matching time. They admit the largest double written in full (309 digits).
"""
_UNDEFINED = re.compile(
    r"\s*(?:|[-+]?(?:nan|inf|infinity|∞|\ufffd|1[.,]#[a-z]+\d*)|n/?a|n\.a\.|null|none|[-–—?]{1,3}"
    r"|#(?:n/a|nv|div/0!|value!|wert!|num!|zahl!|ref!|name\?|null!))",
    re.IGNORECASE,
)
"""Matches a blank, and the ways in which programs and spreadsheets write a missing or non-finite value."""
_TO_PYTHON_SYNTAX = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys(_GROUP_MARKS, ""))
_AMBIGUOUS = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ",."}
"""For each mark, matches a number such as 1,234, in which that mark could have either role."""
_SURE_DECIMAL = re.compile(r"[.,](?:(?!\d{3}(?![\deE]))|(?<![\d].)|(?<=\d{4}.)|(?<=(?<!\d)0.))")
"""Finds a mark that cannot group thousands, as in 1.5, .125, 1234.567 or 0.125."""
_GROUPED = {
    group: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{decimal}]\d*)?")
    for group, decimal in (",.", ".,")
}
"""For each mark, matches a number in which it could group thousands, such as 1,234,567.8."""
_DECIMAL_COMMAS_NOTE = "Commas are read as decimal marks."
_FIXED_FORMAT_ROWS = 20
"""If a column has this many numbers and all are like 1,234, it is taken to have a fixed format with three
decimals. The count is a heuristic: a lower one would misread short lists of thousands, and a higher one
would refuse more valid tables.
"""


@dataclass(frozen=True, eq=False)
class MarkAmbiguity:
    """The two readings of a column with numbers such as 2.950, whose mark could have either role."""

    row: int
    """The first ambiguous row, whose text is `example`."""
    example: str
    as_decimal: Floats
    as_thousands: Floats
    is_undecided: bool
    """Whether the table gives no reliable evidence for either reading."""
    is_corroborated: bool
    """Whether the table's other numbers or its separator support the reading that was chosen."""

    @property
    def fault(self) -> tuple[int, str]:
        """The row and the message with which to refuse the column."""
        decimal, whole = self.example.replace(",", "."), re.sub("[,.]", "", self.example)
        return self.row, f"{self.example!r} may mean {decimal} or {whole}. Write {self.example}0 or {whole}."

    def note(self, role: str) -> str:
        """Return the note that tells the user in which role the mark was read."""
        mark = "comma" if "," in self.example else "point"
        message = f"The {mark} in numbers such as {self.example} is read as a {role} mark."
        return Caution(message) if role == "thousands" else message


@dataclass(frozen=True, eq=False)
class ParsedColumn:
    """A column's values (NaN where undefined), the unit in its cells, and any fault, note or ambiguity."""

    values: Floats
    unit: str = ""
    fault: tuple[int, str] | None = None
    note: str | None = None
    ambiguity: MarkAmbiguity | None = None


def is_number(cell: str) -> bool:
    """Return whether a cell is a number in any supported notation, with or without a unit."""
    if cell.isascii() and "'" not in cell:
        # The fast path takes only cells within the 60 decimals that `_NUMBER` allows.
        return (len(cell) < 60 and cell.replace(".", "", 1).isdigit()) or _NUMBER.fullmatch(cell) is not None
    return _NUMBER.fullmatch(_normalize_cell(cell)) is not None


def is_undefined(cell: str) -> bool:
    """Return whether a cell is blank, or holds a placeholder for a missing value such as NaN or #N/A."""
    return _UNDEFINED.fullmatch(cell.strip()) is not None


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """Return the marks that at least one of the cells uses in a way that can only be decimal."""
    marks: set[str] = set()
    joined = "\n".join(cells)
    present = {mark for mark in ",." if mark in joined}
    if len(present) < 2 and not _SURE_DECIMAL.search(joined):
        return marks
    for match in filter(None, map(_NUMBER.fullmatch, cells)):
        if marks == present:
            break
        digits = match[1].translate(_TO_PYTHON_SYNTAX)
        last = max(",.", key=digits.rfind)
        if last in digits and not _GROUPED[last].fullmatch(digits):
            marks.add(last)
    return marks


def parse_column(
    cells: Sequence[str], marks: set[str], *, grouping: bool, separator: str | None = None
) -> ParsedColumn:
    """Return the numbers in a column of cells.

    `marks` are the decimal marks found anywhere in the table, and `separator` is that of its columns. If
    `grouping` is false, as for instruments' files, a single mark is always decimal. Columns that `float` can
    read, once commas are replaced by points, take a fast path.
    """
    joined = "\n".join(cells)
    commas, points = "," in joined, "." in joined
    if "_" not in joined and not (grouping and commas and points):
        try:
            texts = [cell.replace(",", ".") or "nan" for cell in cells] if commas or "" in cells else cells
            values = _infinite_to_nan(np.fromiter(map(float, texts), float, len(cells)))
        except ValueError:
            pass
        else:
            if not grouping or not (commas or points) or _SURE_DECIMAL.search(joined):
                return ParsedColumn(values, note=_DECIMAL_COMMAS_NOTE if commas else None)
            mark = "," if commas else "."
            rows = np.arange(len(cells))
            if joined.count(mark) != len(cells):
                rows = np.flatnonzero([mark in cell for cell in cells])
            return _resolve_mark(values, rows, cells[rows[0]].strip(), marks, separator)
    return _parse_by_cell(cells, marks, grouping, separator)


def _parse_by_cell(
    cells: Sequence[str], marks: set[str], grouping: bool, separator: str | None
) -> ParsedColumn:
    """Return the result of `parse_column` in the general case, with units, placeholders and mixed marks."""
    values = np.full(len(cells), math.nan)
    digits: dict[int, str] = {}
    units: dict[str, int] = {}
    for row, cell in enumerate(cells):
        if match := _NUMBER.fullmatch(cell) or _NUMBER.fullmatch(_normalize_cell(cell)):
            digits[row] = match[1].translate(_TO_PYTHON_SYNTAX)
            units.setdefault(match[2] or "", row)
        elif not is_undefined(cell):
            return ParsedColumn(values, fault=(row, f"{excerpt(cell)} is not a number. Correct or clear it."))
    if len(units) > 1:
        row = max(units.values())
        problem = f"{excerpt(cells[row])} differs in unit from the rows above. Convert them all to one unit."
        return ParsedColumn(values, fault=(row, problem))
    for row, text in digits.items():
        values[row] = _parse_digits(text)
        if math.isnan(values[row]):
            return ParsedColumn(values, fault=(row, f"{excerpt(cells[row])} is not a number. Correct it."))
    column_marks = decimal_marks(list(digits.values()))
    note = _DECIMAL_COMMAS_NOTE if "," in column_marks else None
    parsed = ParsedColumn(_infinite_to_nan(values), note=note)
    patterns = [_AMBIGUOUS[mark] for mark in ",." if grouping and column_marks != {mark}]
    matches = ([row for row, text in digits.items() if pattern.fullmatch(text)] for pattern in patterns)
    if ambiguous := [rows for rows in matches if rows]:
        rows, marks = ambiguous[0], marks | column_marks
        resolved = _resolve_mark(parsed.values, np.array(rows), digits[rows[0]], marks, separator)
        if len(ambiguous) > 1 and resolved.ambiguity:
            return ParsedColumn(values, fault=resolved.ambiguity.fault)
        parsed = replace(resolved, note=resolved.note or note)
    return replace(parsed, unit=next(iter(units), ""))


def _resolve_mark(
    values: Floats, rows: Ints, example: str, marks: set[str], separator: str | None
) -> ParsedColumn:
    """Return a column with its ambiguous mark resolved, or with a fault if nothing decides the mark's role.

    `values` are the numbers with the mark read as decimal. `rows` are the indices of the ambiguous ones, and
    `example` is the text of the first, such as "1,234". The first of these rules that applies decides:

    1. The mark is a thousands separator if that brings the numbers nearer to the column's others on a
       logarithmic scale, and only that reading is monotonic.
    2. The table's unambiguous decimal `marks` decide, if it has any. If this mark is the only one, it is
       decimal. If the other mark is, this one is a thousands separator, provided that the column's other
       numbers have a median of at least 100, and so are no more than a decade below 1,000. Otherwise the
       role is undecided.
    3. A point is decimal in a comma-separated file. Elsewhere it is decimal too, unless the column's other
       numbers are nearer to the thousands reading, or lack the three decimals that a number such as 1.200
       implies. The role is then undecided.
    4. A comma is decimal only if every number is ambiguous and there are at least `_FIXED_FORMAT_ROWS`.
    """
    mark = "," if "," in example else "."
    thousands = values.copy()
    thousands[rows] = np.round(1000 * values[rows])
    others = np.abs(np.delete(values, rows))
    # The ceiling is far above any threshold below, and keeps the median from overflowing.
    others = np.minimum(others[~np.isnan(others)], 1e30)
    # A decimal with a trailing zero, such as 1.200, implies a fixed format of three decimals. The column's
    # other numbers are not ambiguous, and so are taken not to follow that format.
    has_mixed_format = bool(others.size) and bool(np.any(thousands[rows] % 10 == 0))
    has_no_others = not others.size
    others = others[others > 0]
    # √1000 is the geometric midpoint of the two readings: beside 900 and 950, 1.000 is a thousand.
    is_large = bool(others.size) and np.median(others) > math.sqrt(1000) * np.median(np.abs(values[rows]))
    role: str | None
    if is_large and is_monotonic(thousands) and not is_monotonic(values):
        role = "thousands"
    elif marks == {mark}:
        role = "decimal"
    elif marks:
        role = "thousands" if mark not in marks and others.size and np.median(others) >= 100 else None
    elif mark == ".":
        role = None if (is_large or has_mixed_format) and separator != "," else "decimal"
    else:
        role = "decimal" if has_no_others and len(rows) >= _FIXED_FORMAT_ROWS else None
    # Semicolons suggest a locale with decimal commas, where a point may well group thousands.
    is_undecided = role is None or (not marks and separator == ";")
    is_corroborated = bool(marks) or separator == ","
    ambiguity = MarkAmbiguity(int(rows[0]), example, values, thousands, is_undecided, is_corroborated)
    if role is None:
        return ParsedColumn(values, fault=ambiguity.fault, ambiguity=ambiguity)
    note = None if (mark, role) == (".", "decimal") else ambiguity.note(role)
    if role == "thousands":
        return ParsedColumn(thousands, note=note, ambiguity=replace(ambiguity, is_undecided=False))
    return ParsedColumn(values, note=note, ambiguity=ambiguity)


def is_monotonic(values: Floats) -> bool:
    """Return whether the values other than NaN never decrease, or never increase."""
    steps = np.diff(values[~np.isnan(values)])
    return bool(np.all(steps >= 0) or np.all(steps <= 0))


def _parse_digits(text: str) -> float:
    """Return a number's value, reading a single mark as decimal, or NaN if its marks are inconsistent."""
    if text.count(",") + text.count(".") > 1:
        group = next((mark for mark in ",." if _GROUPED[mark].fullmatch(text)), None)
        if group is None:
            return math.nan
        text = text.replace(group, "")
    return float(text.replace(",", "."))


def _normalize_cell(cell: str) -> str:
    """Return a cell without full-width characters, invisible characters or a leading apostrophe.

    Full-width characters are replaced by their ASCII forms. Spreadsheets use the apostrophe to mark text.
    """
    # 400 characters hold the 320 digits and 60 decimals that `_NUMBER` allows, with an exponent and a unit.
    narrow = re.sub(r"[\uff01-\uff5e]", lambda match: unicodedata.normalize("NFKC", match[0]), cell[:400])
    return re.sub(r"^\s*'|[\u200b\u200e\u200f\ufeff]", "", narrow)


def _infinite_to_nan(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, math.nan)
