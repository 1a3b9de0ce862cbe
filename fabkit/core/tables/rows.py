"""Text to rows of cells: which separator, and quoted cells."""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from fabkit.core.errors import InputError
from fabkit.core.tables.numbers import is_number
from fabkit.core.text import excerpt
from fabkit.core.threads import Item

MAX_ROWS = 1_000_000
MAX_COLUMNS = 200_000
MAX_CELLS = 6_000_000
SCAN_WIDTH = 200

SPACES = " "
# In order of precedence: decimal commas make a comma look like a separator when it is not one.
_SEPARATORS = ("\t", ";", "|", ", ", SPACES, ",")
_COMMA_IN_BOTH_ROLES = re.compile(r"\s*-?\d+,\d+(?:, +-?\d+(?:,\d+)?)+\s*")
_NOTHING = re.compile(r'[\s,;|"]*|[\s,;|:+]*[-=_*]{3}[-=_*\s,;|:+]*|```\w*\s*')
_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|//|%|!)")
_REMARK = re.compile(r"(?m)^[ \t]*\d[^#\n]* (# .*)")
_LINES_IN_A_CELL = 20


@dataclass(frozen=True)
class Cells:
    """The rows of a text or a sheet that are not blank."""

    name: str
    rows: list[list[str]]
    lines: list[int]
    separator: str | None = None
    """None for a sheet."""
    sheet: str = ""
    notes: tuple[str, ...] = ()
    """What was left out of the rows."""

    def follows_gap(self, place: int) -> bool:
        """Whether a blank row stands above this one."""
        return place > 0 and self.lines[place] > self.lines[place - 1] + 1


def cell_at(row: list[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def filled_width(cells: list[str]) -> int:
    """The number of cells up to the last that is not blank."""
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def numbers_in(row: list[str]) -> list[int]:
    return [place for place, cell in enumerate(row[:SCAN_WIDTH]) if is_number(cell)]


def is_comment(cell: str) -> bool:
    return _COMMENT.match(cell) is not None


def spread(items: Sequence[Item], count: int = 300) -> Sequence[Item]:
    """Some `count` items, evenly spaced."""
    return items[:: len(items) // count + 1]


def split_lines(name: str, text: str) -> list[str]:
    if text.count("\n") > MAX_ROWS + 1000:
        raise too_large(name)
    return text.split("\n")


def text_grid(name: str, text: str, first_line: int = 1) -> Cells:
    lines = split_lines(name, text)
    filled = [line for line in lines if line.strip()]
    # A few rows of numbers may stand under many comments, which have separators of their own.
    bare = [line for line in filled[:1000] if not line.lstrip('" ').startswith("# ")] + filled[1000:]
    separator = _separator([line[:2000] for line in spread(bare)])
    if separator is None:
        return Cells(name, [], [])
    grid = collect(name, _rows(lines, separator, first_line), separator)
    if separator == SPACES and " # " in text and (remark := _REMARK.search(text)):
        return replace(grid, notes=(f"Passed over the remarks that end rows, such as {excerpt(remark[1])}.",))
    return grid


def collect(name: str, rows: Iterable[tuple[int, list[str]]], separator: str | None = None) -> Cells:
    """Gather numbered rows, and stop as soon as they pass a limit."""
    grid = Cells(name, [], [], separator)
    width = 0
    for line, cells in rows:
        if len(cells) > width:  # quicker than `max`, which matters in a table of a million rows
            width = len(cells)
        if width > MAX_COLUMNS or width * len(grid.rows) > MAX_CELLS or line > MAX_ROWS + 1000:
            raise too_large(name)
        if cells:
            grid.rows.append(cells)
            grid.lines.append(line)
    return grid


def split(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    if '"' in line and len(line) < csv.field_size_limit():
        if separator == SPACES:
            return [cell.strip('"') for cell in re.findall(r'"[^"]*"(?!\S)|\S+', line)]
        mark = "# " * line.startswith('# "')
        text = line.removeprefix(mark).replace("\n", " ")
        first, *others = next(csv.reader([text], delimiter=separator[0], skipinitialspace=True))
        return [mark + first, *others]
    if separator == SPACES or (separator == "\t" and "\t" not in line and line.lstrip()[:1].isdigit()):
        return line.split(None, MAX_COLUMNS)
    return line.split(separator, MAX_COLUMNS)


def too_large(name: str) -> InputError:
    return InputError(
        f"{name} is past the limit of {MAX_ROWS:,} rows, {MAX_COLUMNS:,} columns or {MAX_CELLS:,} cells. "
        "Save only the part that is needed."
    )


def _separator(sample: list[str]) -> str | None:
    """The first separator that turns about as many lines into rows of numbers as any does."""
    text = "".join(sample)
    counts: dict[str, list[int]] = {}
    for separator in _SEPARATORS:
        if separator in text or separator == SPACES:
            counts[separator] = [_count_numbers(line, separator) for line in sample]
            scores = {one: sum(count >= 2 for count in found) for one, found in counts.items()}
            if scores[separator] >= 0.9 * len(sample) > 0 and sum(map(bool, scores.values())) == 1:
                return separator
    for least in (2, 1):
        scores = {separator: sum(count >= least for count in found) for separator, found in counts.items()}
        if best := max(scores.values()):
            return next(separator for separator, score in scores.items() if score >= 0.6 * best)
    return None


def _count_numbers(line: str, separator: str) -> int:
    if separator == ", " and not _COMMA_IN_BOTH_ROLES.fullmatch(line):
        return 0
    if separator == "\t" and "\t" not in line:
        return 0
    cells = split(line, separator)[:40]
    if len(cells) < 2:
        return 0
    others = [cell for cell in cells if not is_number(cell)]
    if others and separator == SPACES:
        is_mostly_words = 2 * len(others) > len(cells)
        if is_mostly_words or re.search("[,;]", "".join(others)):
            return 0
    return len(cells) - len(others)


def _rows(lines: list[str], separator: str, first_line: int) -> Iterator[tuple[int, list[str]]]:
    resume = 0
    for place, line in enumerate(lines):
        if place < resume:
            continue
        # The fast path is for an ordinary row of numbers.
        if line[:1].isdigit() and separator in line and '"' not in line and "#" not in line:
            yield first_line + place, line.split(None if separator == SPACES else separator, MAX_COLUMNS)
            continue
        if len(line) < 2000 and _NOTHING.fullmatch(line):
            continue
        if separator == SPACES and " # " in line and line.lstrip()[0].isdigit():
            line = line.partition(" # ")[0]
        if '"' in line:
            resume = _end_of_row(lines, place, separator)
            line = "\n".join(lines[place:resume])
        yield first_line + place, split(line, separator)


def _end_of_row(lines: list[str], place: int, separator: str) -> int:
    """The index after a row's last line. A quoted cell may hold line breaks; a stray quote joins nothing."""
    line = lines[place]
    if line.count('"') % 2 and (line.startswith('"') or f'{separator}"' in line):
        for later, text in enumerate(lines[place + 1 : place + _LINES_IN_A_CELL], place + 1):
            if text.count('"') % 2:
                return later + 1 if text.endswith('"') or f'"{separator}' in text else place + 1
            if _count_numbers(text[:2000], separator) > 1 or '"' in text:
                break
    return place + 1
