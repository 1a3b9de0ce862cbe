"""What stands around a table and is no part of it: summaries above and below, and notes beside it."""

import re
from bisect import bisect_left
from dataclasses import dataclass
from itertools import pairwise

from fabkit.core.tables.numbers import is_number, is_undefined
from fabkit.core.tables.rows import SCAN_WIDTH, Cells, cell_at, spread
from fabkit.core.tables.shape import Shape
from fabkit.core.tables.side_notes import cleared
from fabkit.core.tables.table import bare
from fabkit.core.tables.vocabulary import heading_score, is_clear_heading, names_a_summary

MAX_BLOCKS = 1_000

# A block of more rows than this, each as full of numbers as the table's, is a table too.
_LONGEST_SUMMARY = 20
_NEAR = 8
_PLAIN_NUMBER = re.compile(r" *[0-9]{1,30}(?:[.,][0-9]{1,30})?(?:[eE][-+]?[0-9]{1,3})?")
_SUMMARY_TITLE = re.compile(r"(?i)\W*(?:summary|statistics|results?|peaks?)\b")


@dataclass(frozen=True)
class _Block:
    rows: range
    above: range
    """The rows of words since the block before."""


@dataclass(frozen=True)
class Isolated:
    grid: Cells
    """Without the notes beside its table."""
    rows: range
    """Those that lie between any summaries."""
    plain_from: int
    """The row from which each starts with a plain number, and needs no closer look."""


def isolate(grid: Cells, shape: Shape) -> Isolated:
    key, count = shape.key, len(grid.rows)
    keys = [row[key] if len(row) > (key or 1) else "" for row in grid.rows]
    unusual = [place for place, match in enumerate(map(_PLAIN_NUMBER.fullmatch, keys)) if match is None]
    odd = {place for place in unusual if not is_number(cell_at(grid.rows[place], key))}
    start, stop = _between_summaries(grid, shape, _blocks(grid, shape, odd))
    if not shape.aside:
        return Isolated(grid, range(start, stop), count if key else max(unusual, default=-1) + 1)
    beside = range(min(max(shape.aside_from, start), stop), stop)
    clear = cleared(grid, shape.aside, beside, len(grid.rows[shape.row]))
    # Rows that held nothing but notes are gone, so the table's ends are found again by their line numbers.
    ends = (
        bisect_left(clear.lines, grid.lines[end]) if end < count else len(clear.rows) for end in (start, stop)
    )
    return Isolated(clear, range(*ends), count)


def _between_summaries(grid: Cells, shape: Shape, blocks: list[_Block]) -> tuple[int, int]:
    """The first and last rows of the longest block, its headings, and the blocks that continue it."""
    main = next((place for place, block in enumerate(blocks) if shape.row < block.rows.stop), None)
    if main is None or len(blocks) > 2 * MAX_BLOCKS:
        return 0, len(grid.rows)
    top = next((one for one in range(main, -1, -1) if _heading(grid, shape, blocks[one])), None)
    if top is None:
        top = main if _heading(grid, shape, blocks[main], any_words=True) else 0
    names = _heading(grid, shape, blocks[top], any_words=True)
    alike = [
        one
        for one, block in enumerate(blocks)
        if any(bare(shape.key_cell(grid.rows[place])) in names for place in block.above[-_NEAR:])
    ]
    top, end = min([top, *alike]), max([main, *alike]) + 1
    while end < len(blocks) and not _opens_summary(grid, shape, blocks[end]):
        end += 1
    size = sum(len(block.rows) for block in blocks[top:end])
    first = blocks[top if _are_summaries(grid, shape, blocks[:top], size) else 0]
    end = end if _are_summaries(grid, shape, blocks[end:], size) else len(blocks)
    start = first.above.start if names else _past_labelled(grid, shape, first.rows, first.above.start)
    stop = blocks[end].rows.start if end < len(blocks) else len(grid.rows)
    return start, _before_labelled(grid, shape, blocks[end - 1].rows, stop)


def _blocks(grid: Cells, shape: Shape, odd: set[int]) -> list[_Block]:
    """The runs of rows of numbers, between rows of words. The `odd` rows have no number in the key column."""
    rows = grid.rows
    words = sorted(
        place for place in odd if not shape.is_comment(rows[place]) and not _lacks_key(rows[place], shape)
    )
    blocks: list[_Block] = []
    for before, after in pairwise([-1, *words, len(rows)]):
        first = next((place for place in range(before + 1, after) if place not in odd), None)
        if first is not None:
            blocks.append(_Block(range(first, after), range(blocks[-1].rows.stop if blocks else 0, first)))
    return blocks


def _lacks_key(row: list[str], shape: Shape) -> bool:
    return is_undefined(shape.key_cell(row)) and any(map(is_number, shape.value_cells(row)))


def _heading(grid: Cells, shape: Shape, block: _Block, *, any_words: bool = False) -> set[str]:
    """The first heading over a block, or the several cells that may be it; none if it has no plain headings.

    With `any_words`, any row that has a word for each column counts, if a blank row sets it apart.
    """
    is_apart = any_words and any(map(grid.follows_gap, block.above))
    names = set()
    for place in block.above[-_NEAR:]:
        row = grid.rows[place]
        cells = [cell_at(row, column).strip() for column in shape.numeric[:12]]
        is_full = is_apart and len(cells) > 1 and all(cells) and not any(map(is_number, cells))
        scores = [heading_score(cell.lstrip("# ")) for cell in cells]
        is_plain = is_clear_heading(shape.key_cell(row))
        if scores.count(2) > 1 or (not shape.is_comment(row) and (is_full or is_plain)):
            names.add(bare(shape.key_cell(row)))
    return names - {""}


def _label(row: list[str], shape: Shape) -> int | None:
    """The column of the words that name a row: the last cell before the table's columns, or their first."""
    filled = [column for column, cell in enumerate(row[:SCAN_WIDTH]) if not is_undefined(cell)]
    before = [column for column in filled if column < shape.lead]
    column = next(iter(before[-1:] + filled[len(before) :]), None)
    if column is not None and is_number(row[column]) and before:
        column = next(iter(filled[len(before) :]), None)
    return None if column is None or is_number(row[column]) or column > max(shape.numeric) else column


def _is_run_name(column: int, row: list[str], shape: Shape) -> bool:
    return column in shape.filled and column not in shape.numeric and not names_a_summary(row[column])


def _is_full(row: list[str], shape: Shape) -> bool:
    numbers = sum(is_number(cell_at(row, column)) for column in shape.numeric[:SCAN_WIDTH])
    label = _label(row, shape)
    return numbers >= min(2, len(shape.numeric)) and (label is None or _is_run_name(label, row, shape))


def _opens_summary(grid: Cells, shape: Shape, block: _Block) -> bool:
    if _heading(grid, shape, block):
        return True
    is_titled = any(_SUMMARY_TITLE.match("".join(grid.rows[place][:50])) for place in block.above[-_NEAR:])
    is_apart = any(map(grid.follows_gap, (*block.above, block.rows.start)))
    return is_apart and (is_titled or not any(_is_full(grid.rows[place], shape) for place in block.rows))


def _are_summaries(grid: Cells, shape: Shape, blocks: list[_Block], table_rows: int) -> bool:
    full = sum(_is_full(grid.rows[place], shape) for block in blocks for place in block.rows[:1000])
    return full <= min(_LONGEST_SUMMARY, max(1, table_rows // 2))


def _past_labelled(grid: Cells, shape: Shape, rows: range, otherwise: int) -> int:
    """Where a table without headings starts: after any rows such as "Peak, 520, 95" and a blank one."""
    first = next((place for place in rows if _label(grid.rows[place], shape) is None), rows.start)
    return first if first > rows.start and grid.follows_gap(first) else otherwise


def _before_labelled(grid: Cells, shape: Shape, rows: range, otherwise: int) -> int:
    """Where rows such as "Peak, 520, 95" start at a table's end."""
    labels: dict[int, int] = {}
    for place in reversed(rows[1:][-1000:]):
        if not shape.is_comment(grid.rows[place]):
            if (column := _label(grid.rows[place], shape)) is None:
                break
            labels[place] = column
    stop, are_named = otherwise, True
    for place, column in labels.items():
        row = grid.rows[place]
        is_named = names_a_summary(row[column])
        are_named &= is_named and column >= shape.lead - 1
        # Words that also stand beside the rows above are notes or names.
        cells_above = (cell_at(other, column) for other in spread(grid.rows[rows.start : place]))
        words_above = (cell for cell in cells_above if not is_number(cell) and cell.strip())
        is_new = is_named or (column == shape.lead - 1 and not any(words_above))
        is_partial = _lacks_key(row, shape) and not _is_run_name(column, row, shape)
        if are_named or is_partial or (is_new and grid.follows_gap(place)):
            stop = place
    return stop
