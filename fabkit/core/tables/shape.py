"""Which columns of a grid hold its table, going by the longest run of rows of numbers."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice, pairwise

from fabkit.core.tables.numbers import is_number, is_undefined
from fabkit.core.tables.rows import SCAN_WIDTH, Cells, cell_at, filled_width, is_comment, numbers_in, spread
from fabkit.core.tables.side_notes import blank_columns, note_columns
from fabkit.core.tables.vocabulary import (
    are_units,
    heading_score,
    heads_row_names,
    is_clear_heading,
    names_a_summary,
)

_TWO_HEADINGS = 4
_RUN_NAME = re.compile(r"#\d+")
_Run = dict[int, list[int]]
"""For some rows of the grid, the columns in which each has a number."""


@dataclass(frozen=True)
class Shape:
    key: int
    """The column whose number makes a row one of data."""
    width: int
    least: int
    """The fewest numbers in a row of data."""
    numeric: tuple[int, ...]
    filled: tuple[int, ...]
    """The columns that hold anything, in more than a stray row."""
    row: int
    """A row of the longest run."""
    aside: frozenset[int]
    """The columns that hold notes beside the table."""
    aside_from: int
    """The row from which they do."""
    first_names_rows: bool
    """Whether its first column names or numbers every row."""
    length: int | None
    """The cells in a line of text, with empty ones."""
    is_unnamed: bool
    """Whether its first column holds no names. Then #7 is a row commented out, and not a run's name."""

    @property
    def lead(self) -> int:
        return self.filled[0]

    def key_cell(self, row: list[str]) -> str:
        return cell_at(row, self.key)

    def value_cells(self, row: list[str]) -> list[str]:
        return [cell_at(row, column) for column in self.numeric if column != self.key]

    def is_comment(self, row: list[str]) -> bool:
        is_beside = self.lead > 0 and row[0].strip() != "#" and self.length in (None, len(row))
        first = row[0] if is_comment(row[0]) and not is_beside else cell_at(row, self.lead)
        return is_comment(first) and (self.is_unnamed or not _RUN_NAME.fullmatch(first.strip()))


def find_shape(grid: Cells) -> Shape | None:
    rows = grid.rows
    sample = _sample(rows, spread(range(len(rows))))
    for least in (2, 1):
        if not (run := _longest_run(grid, sample, least)):
            continue
        if grid.separator and all(len(found) == len(rows[place]) for place, found in run.items()):
            return _shape(grid, run, least, frozenset(), 0)
        # A list of notes or results may be far longer than the table.
        if _headedness(rows, min(run)) < _TWO_HEADINGS and (start := _under_headings(rows)) is not None:
            sample = _sample(rows, range(start, min(start + 300, len(rows))))
            run = _longest_run(grid, sample, least) or run
        aside, top = note_columns(grid, list(run))
        beside = {place: [one for one in found if one not in aside] for place, found in sample.items()}
        if aside and (without := _longest_run(grid, beside, least)):
            return _shape(grid, without, least, aside, top)
        return _shape(grid, run, least, frozenset(), 0)
    return None


def _sample(rows: list[list[str]], places: Sequence[int]) -> _Run:
    return {one: numbers_in(rows[one]) for one in places if len(rows[one]) > 1 and rows[one][0][:2] != "# "}


def _headedness(rows: list[list[str]], first: int) -> int:
    """How plainly the rows over one near a table's top are headings."""
    near = reversed(rows[max(first - 8 - len(rows) // 300, 0) : first + 1])
    above = (row for row in near if not is_comment("".join(row[:9])) and len(numbers_in(row)) < 2)
    return max((sum(map(heading_score, row[:12])) for row in islice(above, 3)), default=0)


def _under_headings(rows: list[list[str]]) -> int | None:
    """The first row of numbers that stands right under two plain headings."""
    for place, (row, below) in enumerate(pairwise(rows[:20_000]), 1):
        pairs = zip(row[:60], below, strict=False)
        if sum(is_number(under) and is_clear_heading(cell) for cell, under in pairs) > 1:
            return place
    return None


def _longest_run(grid: Cells, sample: _Run, least: int) -> _Run:
    """The successive rows with a number in one column that hold the most numbers. Headings add weight."""
    rows = grid.rows
    is_named = all(
        0 not in found and rows[place][0] for place, found in sample.items() if len(found) >= least
    )
    places = [
        place
        for place in sample
        if not is_comment(first := rows[place][0]) or (is_named and _RUN_NAME.fullmatch(first.strip()))
    ]
    starts: dict[int, int] = {}
    spans: list[tuple[int, int]] = []
    for count, found in enumerate([*(sample[place] for place in places), []]):
        found = found if len(found) >= least else []
        if found != list(starts):
            # After a blank row, rows with numbers in other columns are another table's.
            goes_on = count < len(places) and not grid.follows_gap(places[count])
            going = {column: start for column, start in starts.items() if column in found and goes_on}
            spans += sorted({(start, count) for column, start in starts.items() if column not in going})
            starts = {column: going.get(column, count) for column in found}

    def weight(span: tuple[int, int]) -> int:
        count = sum(len(sample[place]) for place in places[slice(*span)])
        return count * (1 + min(_headedness(rows, places[span[0]]), _TWO_HEADINGS) ** 3)

    best = max(spans, key=weight, default=(0, 0)) if len(spans) != 1 else spans[0]
    return {place: sample[place] for place in places[slice(*best)]}


def _shape(grid: Cells, run: _Run, least: int, aside: frozenset[int], aside_from: int) -> Shape:
    rows = [blank_columns(grid.rows[place], aside) if aside else grid.rows[place] for place in run]
    counts = Counter(column for found in run.values() for column in found)
    words = Counter(
        column
        for row, found in zip(rows, run.values(), strict=True)
        if len(found) < len(row)
        for column, cell in enumerate(row[:SCAN_WIDTH])
        if column not in found and not is_undefined(cell)
    )
    enough = 0.9 * max(counts.values())
    key = min(column for column in counts if counts[column] + min(words[column], 1) >= enough)
    widths = list(map(filled_width, rows))
    width = Counter(widths).most_common(1)[0][0]
    # Of pairs of columns side by side, those on the right may be the shorter.
    is_stepped = widths[0] >= width + 2 and widths == sorted(widths, reverse=True)
    if is_stepped and _ends_in_numbers(rows[:2], widths[0]):
        width = widths[0]
    numeric = tuple(sorted(column for column in counts if counts[column] > words[column] and column < width))
    numeric = tuple(sorted({key, *numeric}))
    filled = tuple(sorted({*numeric, *(one for one in words if 2 * (words[one] + counts[one]) > len(rows))}))
    first = [cell_at(row, filled[0]) for row in rows]
    top_cells = [cell_at(row, filled[0]) for row in grid.rows[min(run) : min(run) + 4]]
    names_rows = filled[0] not in numeric or _counts_up(top_cells)
    # A blank row may have cut the table's first rows off from the run.
    is_numbered_above = any({0, *numeric} <= {*numbers_in(row)} for row in grid.rows[: min(run)][-20:])
    shape = Shape(
        key,
        width,
        least,
        numeric,
        filled,
        row=list(run)[len(run) // 2],
        aside=aside,
        aside_from=aside_from,
        first_names_rows=names_rows and all(first),
        length=len(rows[-1]) if grid.separator else None,
        is_unnamed=filled[0] > 0 or counts[0] > 0 or is_numbered_above,
    )
    return _past_row_names(grid, shape, min(run))


def _ends_in_numbers(rows: list[list[str]], width: int) -> bool:
    return all(is_number(cell_at(row, column)) for row in rows for column in (width - 2, width - 1))


def _counts_up(cells: Sequence[str]) -> bool:
    counts = [int(cell) for cell in map(str.strip, cells) if cell.isdecimal() and len(cell) < 9]
    return len(counts) > 1 and counts[0] <= 2 and all(b == a + 1 for a, b in pairwise(counts))


def _heads(row: list[str], columns: list[int]) -> bool:
    return all((cell := cell_at(row, column).strip()) and not is_number(cell) for column in columns[:2])


def _past_row_names(grid: Cells, shape: Shape, start: int) -> Shape:
    """Where some of the numbered steps or runs have names, the next column marks the rows of data."""
    others = [column for column in shape.numeric if column > shape.key]
    if len(others) < 2:
        return shape

    def has_values(row: list[str]) -> bool:
        return sum(is_number(cell_at(row, column)) for column in others[:9]) > max(1, len(others[:9]) // 2)

    def is_name(row: list[str]) -> bool:
        return bool(shape.key_cell(row)) and heads_row_names(shape.key_cell(row).strip("# "))

    rows = grid.rows
    above = [
        one
        for one in range(start - 1, max(start - 20, -1), -1)
        if not are_units([cell_at(rows[one], column) for column in others])
        and (is_name(rows[one]) or not shape.is_comment(rows[one]))
    ]
    start = next((one for one in above if _heads(rows[one], others)), -1)
    is_bare = not shape.key_cell(rows[start]).strip() and shape.first_names_rows
    if start < 0 or not (is_name(rows[start]) or is_bare):
        return shape
    names = (
        shape.key_cell(row)
        for row in rows[start:]
        if not is_number(shape.key_cell(row)) and has_values(row) and not shape.is_comment(row)
    )
    if all(map(names_a_summary, names)):
        return shape
    numeric = tuple(column for column in shape.numeric if column != shape.key)
    return replace(shape, key=others[0], numeric=numeric)
