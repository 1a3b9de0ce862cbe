"""Finding and removing side notes: remarks and named values that stand beside a table in a spreadsheet.

They occur in workbooks and in their text exports. The thresholds here are heuristics.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace

from fabkit.core.tables.numbers import is_number, is_undefined
from fabkit.core.tables.rows import SPACES, CellGrid, cell_at, is_comment, number_columns, subsample
from fabkit.core.tables.vocabulary import are_units, heading_score, may_be_heading
from fabkit.core.text import excerpt

_MAX_WIDTH = 60
"""Wider sheets are taken to be machine-written and are not searched, as the search visits every cell."""


@dataclass(frozen=True)
class _SheetColumn:
    """A summary of one column of a sheet."""

    heading: str
    rows: list[int]
    """The rows in which it is filled, counted from the first one under the headings."""
    numeric_fraction: float
    """The fraction of its defined cells that are numbers."""
    has_words: bool
    """Whether most of its defined cells are not numbers."""

    @property
    def is_headed(self) -> bool:
        return bool(self.heading) and not is_number(self.heading)

    @property
    def is_empty(self) -> bool:
        return not (self.heading or self.rows)

    @property
    def is_known(self) -> bool:
        """Whether its heading names a quantity, or is one such as "Sample" that names the rows."""
        return self.is_headed and may_be_heading(self.heading)

    @property
    def is_known_data(self) -> bool:
        """Whether it has such a heading, and holds mostly numbers."""
        return self.is_known and self.numeric_fraction > 0.5


def note_columns(grid: CellGrid, data_rows: list[int]) -> tuple[frozenset[int], int]:
    """Return the columns that hold side notes, and the index of the first row in which notes may stand.

    `data_rows` are the indices of a sample of the table's rows, in order. The headings are sought within
    about a dozen rows of the first of them; the range grows with the sample's stride of one row in 300.
    """
    lengths = {len(grid.rows[index]) for index in data_rows if not is_comment(grid.rows[index][0])}
    # In text, only a spreadsheet's export, whose lines all have one length, keeps cells in their columns.
    length = max(lengths, default=0)
    if grid.separator == SPACES or (grid.separator and len(lengths) > 1) or length > _MAX_WIDTH:
        return frozenset(), 0
    candidates = range(max(data_rows[0] - 12 - data_rows[-1] // 300, 0), min(data_rows[0] + 8, data_rows[-1]))
    scores = {index: _heading_row_score(grid.rows[index]) for index in candidates}
    top = max(scores, key=lambda index: (scores[index], index), default=data_rows[0])
    if scores.get(top - 1) and are_units([cell for cell in grid.rows[top] if heading_score(cell)]):
        top -= 1  # the best row holds only units, and the headings stand above it
    headings = grid.rows[top] if scores.get(top) else []
    top = top if headings else data_rows[0]
    rows = [row for row in grid.rows[top + bool(headings) :] if is_aligned_row(grid, row, length)]
    width = min(max(map(len, [headings, *rows])), _MAX_WIDTH)
    columns = [_describe_column(headings, rows, index) for index in range(width)]
    first_row = next((index for index, row in enumerate(rows[:50]) if len(number_columns(row)) > 1), 0)
    return frozenset(_classify_columns(columns, first_row, has_headings=bool(headings))), max(top - 1, 0)


def _describe_column(headings: list[str], body: list[list[str]], column: int) -> _SheetColumn:
    """Return the summary of one column, from the row of headings and the rows below it."""
    heading = cell_at(headings, column).strip()
    cells = [cell_at(row, column) for row in body]
    rows = [row for row, cell in enumerate(cells) if cell and cell.strip(" #")]
    defined = [cell for row in subsample(rows) if not is_undefined(cell := cells[row])]
    numbers = sum(map(is_number, defined))
    return _SheetColumn(heading, rows, numbers / max(len(defined), 1), 2 * numbers < len(defined))


def _classify_columns(columns: list[_SheetColumn], first_row: int, *, has_headings: bool) -> Iterator[int]:
    """Yield the indices of the columns that are side notes.

    These are sparse words without a heading, labels with the values to their right, and stray numbers without
    a heading. A column counts as full if it has 90% as many numbers as the longest column of data.
    `first_row` is the table's first row of numbers, counted as in `_SheetColumn.rows`.
    """
    number_counts = [len(column.rows) * column.numeric_fraction for column in columns]
    known = [index for index, column in enumerate(columns) if column.is_known_data]
    longest = max([number_counts[index] for index in known] or number_counts, default=0)
    full = [index for index, count in enumerate(number_counts) if count >= 0.9 * longest]
    known = known or full or [0]

    def is_apart(index: int) -> bool:
        """Return whether a column lies left of the known ones, or past an empty column on their right."""
        return index < known[0] or any(other.is_empty for other in columns[known[-1] : index])

    def is_data(index: int) -> bool:
        """Return whether a column belongs to the table, and so cannot hold the values of a note."""
        column = columns[index]
        if not column.is_headed:
            return index in full and (not has_headings or (longest > 8 and not is_apart(index)))
        return column.is_known or index in full or not (is_apart(index) or re.search(r"\d\d", column.heading))

    index = 0
    while index < len(columns):
        column, end = columns[index], index + 1
        if column.has_words or (column.heading and not column.rows):
            while end < len(columns) and not (is_data(end) or columns[end].is_empty):
                end += 1
            following = columns[index + 1 : end]
            has_values = any(other.numeric_fraction or is_number(other.heading) for other in following)
            is_sparse = len(column.rows) < 0.9 * longest
            belongs_to_table = column.is_headed and not is_apart(index) and column.is_known
            if has_values or (is_sparse and not column.heading):
                yield from range(index + belongs_to_table, end)
            else:
                end = index + 1
        elif column.rows and not column.is_headed and 2 * len(column.rows) <= longest:
            starts_with_table = {first_row, first_row + 1} <= set(column.rows[:50])
            if not starts_with_table:
                yield index
        index = end


def is_aligned_row(grid: CellGrid, row: list[str], length: int) -> bool:
    """Return whether a row's cells are in their columns, which in text requires the table's `length`."""
    return grid.separator is None or len(row) == length


def _heading_row_score(row: list[str]) -> int:
    """Return the sum of a row's heading scores. A cell before a number is a label, and scores nothing."""
    cells = row[:_MAX_WIDTH]
    return sum(
        heading_score(cell) for index, cell in enumerate(cells) if not is_number(cell_at(cells, index + 1))
    )


def blank_columns(row: list[str], columns: frozenset[int]) -> list[str]:
    """Return a copy of the row in which these columns are empty."""
    return ["" if column in columns else cell for column, cell in enumerate(row)]


def remove_side_notes(grid: CellGrid, columns: frozenset[int], rows: range, length: int) -> CellGrid:
    """Return the grid with `columns` emptied in `rows`, and with a note that reports it.

    Rows that held nothing else are dropped. `length` is the number of cells in a line of the table.
    """
    kept, lines, notes = grid.rows[: rows.start], grid.lines[: rows.start], dict[int, str]()
    for index in rows:
        row = grid.rows[index]
        found = {column: row[column] for column in columns if cell_at(row, column).strip(" #")}
        if found and is_aligned_row(grid, row, length):
            notes = found | notes
            row = blank_columns(row, columns)
        if not found or any(map(str.strip, row)):
            kept.append(row)
            lines.append(grid.lines[index])
    if not notes:
        return grid
    named = ", ".join(f"{column + 1} ({excerpt(cell, 30)})" for column, cell in sorted(notes.items())[:8])
    note = f"Passed over the notes beside the table, in column{'s' * (len(notes) > 1)} {named}."
    kept += grid.rows[rows.stop :]
    lines += grid.lines[rows.stop :]
    return replace(grid, rows=kept, lines=lines, notes=(*grid.notes, note))
