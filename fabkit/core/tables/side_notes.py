"""The columns of a sheet, or of its export, that hold notes beside the table."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fabkit.core.tables.numbers import is_number, is_undefined
from fabkit.core.tables.rows import SPACES, Cells, cell_at, is_comment, numbers_in, spread
from fabkit.core.tables.vocabulary import are_units, heading_score, heads_row_names
from fabkit.core.text import excerpt

_WIDEST = 60


@dataclass(frozen=True)
class _SheetColumn:
    heading: str
    rows: list[int]
    """Those under the headings in which it is filled."""
    numbers: float
    """The share of its cells that are numbers."""
    has_words: bool

    @property
    def is_headed(self) -> bool:
        return bool(self.heading) and not is_number(self.heading)

    @property
    def is_empty(self) -> bool:
        return not (self.heading or self.rows)

    @property
    def is_known(self) -> bool:
        return self.is_headed and (heading_score(self.heading) > 0 or heads_row_names(self.heading))


def note_columns(grid: Cells, data: list[int]) -> tuple[frozenset[int], int]:
    """The columns of notes, and the row from which they may be filled. `data` are some rows of the table."""
    lengths = {len(grid.rows[place]) for place in data if not is_comment(grid.rows[place][0])}
    # In text, only a spreadsheet's export keeps each cell in its place.
    if grid.separator == SPACES or (grid.separator and len(lengths) > 1) or max(lengths, default=0) > _WIDEST:
        return frozenset(), 0
    near = range(max(data[0] - 12 - data[-1] // 300, 0), min(data[0] + 8, data[-1]))
    scores = {place: _score(grid.rows[place]) for place in near}
    top = max(scores, key=lambda place: (scores[place], place), default=data[0])
    if scores.get(top - 1) and are_units([cell for cell in grid.rows[top] if heading_score(cell)]):
        top -= 1
    names = grid.rows[top] if scores.get(top) else []
    top = top if names else data[0]
    rows = [row for row in grid.rows[top + bool(names) :] if is_in_place(grid, row, max(lengths, default=0))]
    width = min(max(map(len, [names, *rows])), _WIDEST)
    columns = [
        _column(cell_at(names, place), [cell_at(row, place) for row in rows]) for place in range(width)
    ]
    first = next((place for place, row in enumerate(rows[:50]) if len(numbers_in(row)) > 1), 0)
    return frozenset(_notes(columns, first, has_headings=bool(names))), max(top - 1, 0)


def _column(heading: str, cells: list[str]) -> _SheetColumn:
    rows = [row for row, cell in enumerate(cells) if cell and cell.strip(" #")]
    given = [cell for row in spread(rows) if not is_undefined(cell := cells[row])]
    numbers = sum(map(is_number, given))
    return _SheetColumn(heading.strip(), rows, numbers / max(len(given), 1), 2 * numbers < len(given))


def _notes(columns: list[_SheetColumn], first_row: int, *, has_headings: bool) -> Iterator[int]:
    """Words without a heading, names with their values, and stray numbers."""
    counted = [column for column in columns if column.is_known and column.numbers > 0.5] or columns
    longest = max((len(column.rows) * column.numbers for column in counted), default=0)
    full = [place for place, one in enumerate(columns) if len(one.rows) * one.numbers >= 0.9 * longest]
    known = [place for place, one in enumerate(columns) if one.is_known and one.numbers > 0.5] or full or [0]

    def is_apart(place: int) -> bool:
        return place < known[0] or any(one.is_empty for one in columns[known[-1] : place])

    def is_data(place: int) -> bool:
        column = columns[place]
        if not column.is_headed:
            return place in full and (not has_headings or (longest > 8 and not is_apart(place)))
        return column.is_known or place in full or not (is_apart(place) or re.search(r"\d\d", column.heading))

    place = 0
    while place < len(columns):
        column, end = columns[place], place + 1
        if column.has_words or (column.heading and not column.rows):
            while end < len(columns) and not (is_data(end) or columns[end].is_empty):
                end += 1
            is_valued = any(one.numbers or is_number(one.heading) for one in columns[place + 1 : end])
            is_sparse = len(column.rows) < 0.9 * longest
            is_own = column.is_headed and not is_apart(place) and column.is_known
            if is_valued or (is_sparse and not column.heading):
                yield from range(place + is_own, end)
            else:
                end = place + 1
        elif column.rows and not column.is_headed and 2 * len(column.rows) <= longest:
            starts_with_table = {first_row, first_row + 1} <= set(column.rows[:50])
            if not starts_with_table:
                yield place
        place = end


def is_in_place(grid: Cells, row: list[str], length: int) -> bool:
    return grid.separator is None or len(row) == length


def _score(row: list[str]) -> int:
    """How plainly a row is one of headings. A note's name, which a number follows, counts for nothing."""
    cells = row[:_WIDEST]
    return sum(
        heading_score(cell) for place, cell in enumerate(cells) if not is_number(cell_at(cells, place + 1))
    )


def blank_columns(row: list[str], columns: frozenset[int]) -> list[str]:
    return ["" if column in columns else cell for column, cell in enumerate(row)]


def cleared(grid: Cells, columns: frozenset[int], rows: range, length: int) -> Cells:
    """The grid without what those columns hold in those rows, and with a note that says so."""
    kept, lines, notes = grid.rows[: rows.start], grid.lines[: rows.start], dict[int, str]()
    for place in rows:
        row = grid.rows[place]
        found = {column: row[column] for column in columns if cell_at(row, column).strip(" #")}
        if found and is_in_place(grid, row, length):
            notes = found | notes
            row = blank_columns(row, columns)
        if not found or any(map(str.strip, row)):
            kept.append(row)
            lines.append(grid.lines[place])
    if not notes:
        return grid
    named = ", ".join(f"{column + 1} ({excerpt(cell, 30)})" for column, cell in sorted(notes.items())[:8])
    note = f"Passed over the notes beside the table, in column{'s' * (len(notes) > 1)} {named}."
    kept += grid.rows[rows.stop :]
    lines += grid.lines[rows.stop :]
    return replace(grid, rows=kept, lines=lines, notes=(*grid.notes, note))
