"""Separating a table from its surroundings: summaries above and below it, and notes beside it.

The *key column* is the one whose number marks a row of data (see `TableShape`). A *block* is a sequence of
rows of numbers between rows of text. A *summary* is a short block of derived values, such as "Peak, 520, 95".
"""

import math
import re
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

from fabkit.core.tables.numbers import is_number, is_undefined
from fabkit.core.tables.rows import SCAN_WIDTH, CellGrid, cell_at, subsample
from fabkit.core.tables.shape import TableShape
from fabkit.core.tables.side_notes import remove_side_notes
from fabkit.core.tables.table import heading_key
from fabkit.core.tables.vocabulary import heading_score, is_clear_heading, is_summary_label

MAX_BLOCKS = 1_000
"""The limit on the number of tables in one grid, which bounds the parsing time."""

_MAX_SUMMARY_ROWS = 20
"""Blocks with more full rows than this are data, and are never skipped as summaries.

The value is a heuristic. A higher one risks skipping data, and a lower one refuses files with long summaries.
"""
_HEADING_SEARCH_ROWS = 8
"""How many rows above a block are searched for its headings or title. It allows for units and comments."""
_PLAIN_NUMBER = re.compile(r" *[0-9]{1,30}(?:[.,][0-9]{1,30})?(?:[eE][-+]?[0-9]{1,3})?")
"""A quick test for the usual form of a number, which spares most rows the full `is_number`."""
_SUMMARY_TITLE = re.compile(r"(?i)\W*(?:summary|statistics|results?|peaks?)\b")


@dataclass(frozen=True)
class _Block:
    """The row indices of a block of numbers."""

    rows: range
    above: range
    """The rows of text between the previous block and this one."""

    def nearest_text(self, grid: CellGrid) -> list[list[str]]:
        """Return the rows directly above the block, which may hold its headings or title."""
        return [grid.rows[index] for index in self.above[-_HEADING_SEARCH_ROWS:]]


@dataclass(frozen=True)
class TableRegion:
    """The part of a grid that holds its table."""

    grid: CellGrid
    """The grid without its side notes."""
    rows: range
    """The indices of the rows between any summaries, including the headings."""
    plain_start: int
    """The index from which every row starts with a plain number, and so needs no further examination."""


def find_region(grid: CellGrid, shape: TableShape) -> TableRegion:
    """Return the region of the grid that holds the table with this shape."""
    key, count = shape.key, len(grid.rows)
    keys = [row[key] if len(row) > (key or 1) else "" for row in grid.rows]
    unusual = [index for index, match in enumerate(map(_PLAIN_NUMBER.fullmatch, keys)) if match is None]
    keyless = {index for index in unusual if not is_number(cell_at(grid.rows[index], key))}
    start, stop = _rows_between_summaries(grid, shape, _find_blocks(grid, shape, keyless))
    if not shape.side_notes:
        return TableRegion(grid, range(start, stop), count if key else max(unusual, default=-1) + 1)
    note_rows = range(min(max(shape.side_notes_start, start), stop), stop)
    cleaned = remove_side_notes(grid, shape.side_notes, note_rows, len(grid.rows[shape.row]))
    # Rows that held nothing but notes are gone, so the table's ends are found again by their line numbers.
    end_lines = [grid.lines[end] if end < count else math.inf for end in (start, stop)]
    return TableRegion(cleaned, range(*(bisect_left(cleaned.lines, line) for line in end_lines)), count)


def _rows_between_summaries(grid: CellGrid, shape: TableShape, blocks: list[_Block]) -> tuple[int, int]:
    """Return the start and the exclusive end of the table's rows.

    They span the main block, its headings, and the blocks that continue it or repeat its first heading. The
    blocks before and after are included too if they are too large to be summaries.
    """
    main = next((index for index, block in enumerate(blocks) if shape.row < block.rows.stop), None)
    if main is None or len(blocks) > 2 * MAX_BLOCKS:
        return 0, len(grid.rows)
    top = next((number for number in range(main, -1, -1) if _key_headings(grid, shape, blocks[number])), None)
    if top is None:
        top = main if _key_headings(grid, shape, blocks[main], any_words=True) else 0
    names = _key_headings(grid, shape, blocks[top], any_words=True)
    same_heading = [
        number
        for number, block in enumerate(blocks)
        if any(heading_key(shape.key_cell(row)) in names for row in block.nearest_text(grid))
    ]
    top, end = min([top, *same_heading]), max([main, *same_heading]) + 1
    while end < len(blocks) and not _opens_summary(grid, shape, blocks[end]):
        end += 1
    size = sum(len(block.rows) for block in blocks[top:end])
    first = blocks[top if _are_summaries(grid, shape, blocks[:top], size) else 0]
    end = end if _are_summaries(grid, shape, blocks[end:], size) else len(blocks)
    start = first.above.start if names else _start_after_labelled_rows(grid, shape, first)
    stop = blocks[end].rows.start if end < len(blocks) else len(grid.rows)
    return start, _stop_before_labelled_rows(grid, shape, blocks[end - 1].rows, stop)


def _find_blocks(grid: CellGrid, shape: TableShape, keyless: set[int]) -> list[_Block]:
    """Return the grid's blocks from the top down. The `keyless` rows have no number in the key column."""
    rows = grid.rows
    text_rows = sorted(
        index for index in keyless if not shape.is_comment(rows[index]) and not _lacks_key(rows[index], shape)
    )
    blocks: list[_Block] = []
    for before, after in pairwise([-1, *text_rows, len(rows)]):
        first = next((index for index in range(before + 1, after) if index not in keyless), None)
        if first is not None:
            blocks.append(_Block(range(first, after), range(blocks[-1].rows.stop if blocks else 0, first)))
    return blocks


def _lacks_key(row: list[str], shape: TableShape) -> bool:
    """Return whether a row has numbers, but a blank or undefined cell in the key column."""
    return is_undefined(shape.key_cell(row)) and any(map(is_number, shape.value_cells(row)))


def _key_headings(grid: CellGrid, shape: TableShape, block: _Block, *, any_words: bool = False) -> set[str]:
    """Return the `heading_key` of each cell above a block that may head its key column.

    The set is empty if the block has no clear headings. With `any_words`, a row with a word over every
    numeric column also counts, provided that a blank line sets the block apart.
    """
    is_apart = any_words and any(map(grid.follows_gap, block.above))
    names = set()
    for row in block.nearest_text(grid):
        cells = [cell_at(row, column).strip() for column in shape.numeric[:12]]
        is_full = is_apart and len(cells) > 1 and all(cells) and not any(map(is_number, cells))
        scores = [heading_score(cell.lstrip("# ")) for cell in cells]
        has_clear_key = is_clear_heading(shape.key_cell(row))
        if scores.count(2) > 1 or (not shape.is_comment(row) and (is_full or has_clear_key)):
            names.add(heading_key(shape.key_cell(row)))
    return names - {""}


def _label_column(row: list[str], shape: TableShape) -> int | None:
    """Return the column of the text that labels a row, or None if the row has no label.

    The label is the last filled cell to the left of the table, or else the first filled cell within it.
    """
    filled = [column for column, cell in enumerate(row[:SCAN_WIDTH]) if not is_undefined(cell)]
    before = [column for column in filled if column < shape.first_column]
    column = next(iter(before[-1:] + filled[len(before) :]), None)
    if column is not None and is_number(row[column]) and before:
        column = next(iter(filled[len(before) :]), None)
    return None if column is None or is_number(row[column]) or column > max(shape.numeric) else column


def _is_run_name(column: int, row: list[str], shape: TableShape) -> bool:
    """Return whether a row's label lies in a text column of the table, and is not a word such as "Mean"."""
    return column in shape.filled and column not in shape.numeric and not is_summary_label(row[column])


def _is_full(row: list[str], shape: TableShape) -> bool:
    """Return whether a row looks like data: it has two numbers, if the table has, and no label but a run's
    name.
    """
    numbers = sum(is_number(cell_at(row, column)) for column in shape.numeric[:SCAN_WIDTH])
    label = _label_column(row, shape)
    return numbers >= min(2, len(shape.numeric)) and (label is None or _is_run_name(label, row, shape))


def _opens_summary(grid: CellGrid, shape: TableShape, block: _Block) -> bool:
    """Return whether a block starts something other than a continuation of the table above it.

    It does if it has its own headings, or if it follows a blank line and has a summary's title or no full
    row.
    """
    if _key_headings(grid, shape, block):
        return True
    is_titled = any(_SUMMARY_TITLE.match("".join(row[:50])) for row in block.nearest_text(grid))
    is_apart = any(map(grid.follows_gap, (*block.above, block.rows.start)))
    return is_apart and (is_titled or not any(_is_full(grid.rows[index], shape) for index in block.rows))


def _are_summaries(grid: CellGrid, shape: TableShape, blocks: list[_Block], table_rows: int) -> bool:
    """Return whether the blocks are small enough to skip, with few full rows compared with the table."""
    full = sum(_is_full(grid.rows[index], shape) for block in blocks for index in block.rows[:1000])
    return full <= min(_MAX_SUMMARY_ROWS, max(1, table_rows // 2))


def _start_after_labelled_rows(grid: CellGrid, shape: TableShape, block: _Block) -> int:
    """Return where a table without headings starts: after any rows like "Peak, 520, 95" and a blank line."""
    rows = block.rows
    first = next((index for index in rows if _label_column(grid.rows[index], shape) is None), rows.start)
    return first if first > rows.start and grid.follows_gap(first) else block.above.start


def _stop_before_labelled_rows(grid: CellGrid, shape: TableShape, rows: range, default: int) -> int:
    """Return the first of the summary rows, such as "Peak, 520, 95", that end `rows`, or else `default`."""
    labels: dict[int, int] = {}
    for index in reversed(rows[1:][-1000:]):
        if not shape.is_comment(grid.rows[index]):
            if (column := _label_column(grid.rows[index], shape)) is None:
                break
            labels[index] = column
    stop, all_are_summaries = default, True
    for index, column in labels.items():
        row = grid.rows[index]
        is_summary = is_summary_label(row[column])
        all_are_summaries &= is_summary and column >= shape.first_column - 1
        # Words that also stand beside the rows above are notes or names.
        cells_above = (cell_at(other, column) for other in subsample(grid.rows[rows.start : index]))
        words_above = (cell for cell in cells_above if not is_number(cell) and cell.strip())
        is_new_label = is_summary or (column == shape.first_column - 1 and not any(words_above))
        is_partial = _lacks_key(row, shape) and not _is_run_name(column, row, shape)
        if all_are_summaries or is_partial or (is_new_label and grid.follows_gap(index)):
            stop = index
    return stop
