"""The rows above a table's numbers: which are headings, units, sample names and titles."""

import re
from dataclasses import dataclass

from fabkit.core.tables.numbers import UNIT, is_number
from fabkit.core.tables.rows import SPACES
from fabkit.core.tables.table import bare

_UNIT = re.compile(
    rf"[(\[].*[)\]]|{UNIT}|%\s?[RT]|W|(?:dBm?|[muµμnp]?W)/[cn]?m"
    r"|nm\.|-+|a\.? ?u\.?|arb.*|counts|fraction|percent|degrees?|seconds|units?",
    re.IGNORECASE,
)
_COMMENT_MARK = re.compile(r"^\s*(?:#+|//|!|%\s|;\s)\s*")


@dataclass(frozen=True)
class Header:
    headings: list[str]
    labels: list[str]
    rows: int
    """How many of the rows above the numbers it takes up."""


def find_header(above: list[list[str]], width: int, separator: str | None) -> Header:
    """The header among the rows `above` the numbers, which are `width` cells wide."""
    stack: list[list[str]] = []
    for row in reversed(above[-3:]):
        cells = _cells(row, width, separator)
        filled = [cell for cell in cells if cell]
        # A unit, or a sample's name, may stand over the values alone.
        lone_cell = len(filled) == 1 and len(cells) > 1 and (not cells[0] or _are_units(cells))
        lone_label = bool(stack and filled) and len(cells) >= width
        if not (len(filled) > 1 or lone_cell or lone_label) or (not stack and _is_setting(filled)):
            break
        # Over a wide table, a title or comment with a separator or two in it is still one.
        is_comment = _COMMENT_MARK.match(row[0]) is not None
        if not stack and width >= 6 and (3 - is_comment) * filled_width(cells) <= width:
            break
        stack.insert(0, cells)
    if not stack:
        return Header([], [], 0)
    for place in range(len(stack) - 1, 0, -1):
        names, units = stack[place - 1], stack[place]
        if _are_units(units) and sum(map(bool, names)) > 1 and not _is_setting(names):
            units = units + [""] * len(names)
            headings = [with_unit(name, unit) for name, unit in zip(names, units, strict=False)]
            return Header(headings, stack[-1] if place < len(stack) - 1 else [], len(stack) - place + 1)
    if len(stack) > 1 and not stack[-1][0] and sum(map(bool, stack[-1])) == 1:
        return Header(stack[-2], stack[-1], 2)
    named = len(stack) > 1 and filled_width(stack[-1]) > 2 and filled_width(stack[-2]) > 2
    return Header(stack[-1], stack[-2] if named else [], 1 + named)


def with_unit(heading: str, unit: str) -> str:
    """A heading that ends in its unit, once."""
    unit = unit.strip("()[] -")
    stated = "%" in heading if unit == "%" else bare(unit) in _endings(heading)
    return heading if not unit or stated else f"{heading} ({unit})".strip()


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not blank."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def _endings(heading: str) -> set[str]:
    words = re.split(r"[\W_]+", heading[:200])
    return {bare("".join(words[start:])) for start in range(len(words))}


def _are_units(cells: list[str]) -> bool:
    return all(_UNIT.fullmatch(cell[:200]) for cell in cells if cell)


def _is_setting(cells: list[str]) -> bool:
    """Whether a row is a line such as "Averages,10" or "Sample:,A7"."""
    if len(cells) != 2:
        return False
    return cells[0].endswith((":", "=")) or (is_number(cells[1]) and not re.match(r"(?i)wave|λ", cells[0]))


def _cells(row: list[str], width: int, separator: str | None) -> list[str]:
    """A row's cells as headings. People often separate headings otherwise than the numbers below."""
    cells = [cell.strip().strip("\ufeff\u200b") for cell in row]
    cells[0] = _COMMENT_MARK.sub("", f"{cells[0]} ").strip()
    if separator is None or (separator != SPACES and len(cells) > 1):
        return cells
    cells = cells if cells[0] else cells[1:]
    line = " ".join(cells)[:2000]
    words = re.findall(rf"\S+(?:\s+(?:in |/ ?)?(?:[(\[][^)\]]{{0,40}}[)\]]|(?:{UNIT})(?!\S)))?", line)
    for parts in (re.split(r"\s*[,;\t]\s*", line), words, cells):
        if len(parts) == width and (separator == SPACES or parts is not words or re.search(r"[(\[_]", line)):
            return parts
    # Names of several words, each closed by its unit: "Photon energy (eV) Total reflectance (%)".
    parts = [part.strip() for part in re.split(r"(?<=[)\]])\s", line)]
    return parts if len(parts) == width else [line]
