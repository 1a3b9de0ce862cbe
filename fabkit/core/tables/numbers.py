"""Cells to numbers: decimal commas, thousands marks, units beside a number, and undefined values."""

import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.text import excerpt

UNIT = (
    r"%|[nuµμmc]?m|Å|m?eV|THz|1/cm|cm\^?[-⁻][1¹]|m?s|sec|min|h|deg|°C?|mA|mA ?/ ?cm\^?[2²]|mA cm[-⁻][2²]|nm/s"
    r"|d[Bb]m?|[muµμnp]W"
)
_GROUP_MARKS = " \u00a0\u202f\u2009'’"
_NUMBER = re.compile(
    rf"\s*([-+−–]?(?:\d{{1,3}}(?:[,.{_GROUP_MARKS}]\d{{3}}){{1,6}}(?:[.,]\d{{1,60}})?"
    rf"|\d{{1,320}}(?:\.\d{{0,60}}|,\d{{1,60}})?|[.,]\d{{1,60}})(?:[eEdD][-+−]?\d{{1,4}})?)\s?({UNIT})?\s*"
)
_UNDEFINED = re.compile(
    r"\s*(?:|[-+]?(?:nan|inf|infinity|∞|\ufffd|1[.,]#[a-z]+\d*)|n/?a|n\.a\.|null|none|[-–—?]{1,3}"
    r"|#(?:n/a|nv|div/0!|value!|wert!|num!|zahl!|ref!|name\?|null!))",
    re.IGNORECASE,
)
_PLAIN = str.maketrans({"−": "-", "–": "-", "d": "e", "D": "e"} | dict.fromkeys(_GROUP_MARKS, ""))
_MARK_NAMES = {",": "comma", ".": "point"}
# A number whose only mark may be a decimal mark or a thousands mark, such as 1,234.
_EITHER = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}[{mark}]\d{{3}}") for mark in ",."}
_GROUPED = {
    group: re.compile(rf"[-+]?[1-9]\d{{0,2}}(?:[{group}]\d{{3}})+(?:[{decimal}]\d*)?")
    for group, decimal in (",.", ".,")
}
# So many numbers in a row that all have three decimals come from a fixed format, not from counting.
_FIXED_FORMAT_ROWS = 20


@dataclass(frozen=True, eq=False)
class Parsed:
    values: Floats
    unit: str = ""
    fault: tuple[int, str] | None = None
    note: str | None = None


def is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell if cell.isascii() and "'" not in cell else _typed_plainly(cell)) is not None


def is_undefined(cell: str) -> bool:
    """Whether a cell is blank, or says in some program's way that there is no value."""
    return _UNDEFINED.fullmatch(cell.strip()) is not None


def decimal_marks(cells: Sequence[str]) -> set[str]:
    """The marks that some of these cells use in a way that can only be decimal."""
    marks = set()
    for match in filter(None, map(_NUMBER.fullmatch, cells)):
        digits = match[1].translate(_PLAIN)
        last = max(",.", key=digits.rfind)
        if last in digits and not _GROUPED[last].fullmatch(digits):
            marks.add(last)
    return marks


def parse_column(cells: Sequence[str], marks: set[str], *, grouping: bool) -> Parsed:
    """A column's numbers. `marks` are the table's decimal marks; instruments' files have no `grouping`."""
    joined = "\n".join(cells)
    commas, points = "," in joined, "." in joined
    clear = not grouping or ((not commas or marks == {","}) and (not points or "," not in marks))
    if clear and "_" not in joined:
        try:
            texts = [cell.replace(",", ".") or "nan" for cell in cells] if commas or "" in cells else cells
            values = np.fromiter(map(float, texts), float, len(cells))
        except ValueError:
            pass
        else:
            return Parsed(_finite(values), note="Commas are read as decimal marks." if commas else None)
    return _parse_by_cell(cells, marks, grouping)


def _parse_by_cell(cells: Sequence[str], marks: set[str], grouping: bool) -> Parsed:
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
        return Parsed(values, fault=(row, f"{excerpt(cells[row])} differs in unit from the rows above. "
                                          "Put the unit in the heading alone."))  # fmt: skip

    doubtful = {}
    for row, text in digits.items():
        if grouping and (_EITHER[","].fullmatch(text) or _EITHER["."].fullmatch(text)):
            doubtful[row] = text
        else:
            values[row] = _value(text)
            if math.isnan(values[row]):
                return Parsed(values, fault=(row, f"{excerpt(cells[row])} is not a number. Correct it."))
    notes = ["Commas are read as decimal marks."] if "," in decimal_marks(list(digits.values())) else []
    certain = np.abs(values[~np.isnan(values)])
    for mark in ",.":
        rows = [row for row, text in doubtful.items() if mark in text]
        if not rows:
            continue
        role = _role(mark, marks, certain, len(rows))
        example = doubtful[rows[0]]
        if role is None:
            decimal, whole = example.replace(",", "."), example.replace(mark, "")
            problem = f"{example!r} may mean {decimal} or {whole}. Write {example}0 or {whole}."
            return Parsed(values, fault=(rows[0], problem))
        values[rows] = [float(doubtful[row].replace(mark, "." if role == "decimal" else "")) for row in rows]
        if (mark, role) != (".", "decimal"):
            notes.append(f"The {_MARK_NAMES[mark]} in numbers such as {example} is read as a {role} mark.")
    return Parsed(_finite(values), next(iter(units), ""), note=" ".join(notes) or None)


def _role(mark: str, marks: set[str], certain: Floats, count: int) -> str | None:
    """What the mark in 1,234 or 1.234 is, going by the rest of the table and the column's other numbers."""
    if marks == {mark} or (mark == "." and not marks):
        return "decimal"
    if marks and mark not in marks:
        return "thousands" if certain.size and np.median(certain) >= 100 else None
    return "decimal" if not marks and not certain.size and count >= _FIXED_FORMAT_ROWS else None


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
