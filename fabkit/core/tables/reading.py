"""From a user's file to its tables."""

import gc
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from fabkit.core.archive import is_zip
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.foreign import refuse_foreign
from fabkit.core.tables.layout import find_tables
from fabkit.core.tables.numbers import parse_column
from fabkit.core.tables.rows import MAX_CELLS, SCAN_WIDTH, Cells, collect, numbers_in, text_grid
from fabkit.core.tables.table import Column, Table, bare
from fabkit.core.tables.vocabulary import is_clear_heading
from fabkit.core.tables.workbook import sheet_grids
from fabkit.core.text import decode_text, excerpt


def read_table(file: InputFile) -> Table:
    """The file's one table; of a workbook, that of the first sheet with headings such as "Time (s)".

    Blocks that stand below each other under the same first heading, such as `wl,n` and then `wl,k`, are
    joined: each column is blank in the rows of the blocks that lack it.
    """
    tables = read_tables(file)
    clear_headings = [sum(map(is_clear_heading, table.headings[:SCAN_WIDTH])) for table in tables]
    first = tables[np.minimum(clear_headings, 2).argmax()]
    table = _join([table for table in tables if table.name == first.name])
    others = dict.fromkeys(other.name for other in tables if other.name != table.name)
    return _with_skipped(table, tuple(f"Passed over {name}." for name in others))


def _with_skipped(table: Table, notes: tuple[str, ...]) -> Table:
    return replace(table, notes=table.notes + notes, passed_over=table.passed_over + notes)


def read_tables(file: InputFile) -> list[Table]:
    """Every block of every sheet; at least one."""
    refuse_foreign(file)
    if not is_zip(file):
        return text_tables(file.name, decode_text(file))
    tables = _sheet_tables(sheet_grids(file))
    if not tables:
        raise InputError(f"{file.name} has no sheet with columns of numbers. Put each value in its own cell.")
    return tables


def _sheet_tables(grids: list[Cells]) -> list[Table]:
    """A sheet that is no table is passed over if it has few numbers beside those of the others."""
    tables: list[Table] = []
    failed: list[tuple[Cells, InputError]] = []
    for grid in grids:
        try:
            tables += find_tables(grid)
        except InputError as error:
            failed.append((grid, error))
    for grid, refusal in failed:
        if 2 * sum(len(numbers_in(row)) > 1 for row in grid.rows) >= max(map(len, tables), default=0):
            raise refusal
    read = {table.name for table in tables}
    unread = tuple(
        f"Passed over sheet {excerpt(one.sheet)}, which holds no table."
        for one in grids
        if one.rows and one.name not in read
    )
    return [_with_skipped(table, unread) for table in tables]


def text_tables(name: str, text: str, first_line: int = 1, *, grouping: bool = True) -> list[Table]:
    """The tables in a text that starts at `first_line` of its file; at least one.

    Without `grouping`, as in instruments' files, a comma in a number is always its decimal mark.
    """
    if not text.strip():
        raise InputError(f"{name} is empty: it holds no data. Export or copy it again.")
    with _collector_paused():
        tables = find_tables(text_grid(name, text, first_line), grouping=grouping)
    if not tables:
        raise InputError(
            f"{name} {_markup(text) or 'holds no rows of numbers'}. A table needs two or more columns, "
            "separated by commas, semicolons, tabs or spaces."
        )
    if not text.endswith("\n") and tables[-1].lines[-1] == first_line + text.count("\n"):
        _check_last_number(tables[-1])
    return tables


def _markup(text: str) -> str | None:
    for start, kind in ((r'\s*[{\[]\s*["{\[]', "JSON"), (r"\s*<[?!a-zA-Z]", "XML or HTML")):
        if re.match(start, text):
            return f"is {kind}, a format that fabkit does not read as a table"
    return None


@contextmanager
def _collector_paused() -> Iterator[None]:
    """Rows hold no cycles, and searching them for some doubles the time that a long table takes."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def _check_last_number(table: Table) -> None:
    """Refuse a file that stops inside a number, which shows where all those above have one format."""
    cells = [cell.strip() for cell in table.columns[-1].cells[-30:]]
    *above, last = (len(re.sub(r"^[^.,]*", "", cell)) for cell in cells)
    if len(above) >= 20 and len(set(above)) == 1 and last < above[0]:
        raise InputError(
            f"{table.where(-1)}: the file seems cut short inside its last number. "
            "Copy it again, or end it with a line break if it is whole."
        )


def _join(blocks: list[Table]) -> Table:
    first = blocks[0]
    if len(blocks) == 1:
        return first
    lines = [line for block in blocks for line in block.lines]
    headings = {bare(heading): heading for block in blocks for heading in block.headings}
    is_repeated = any(len(set(map(bare, block.headings))) < len(block.columns) for block in blocks)
    # `bare` drops the percent sign, and one column cannot hold both fractions and percent.
    scales = {
        (bare(heading), "%" in heading or "percent" in heading.lower())
        for block in blocks
        for heading in block.headings
    }
    if len(headings) * len(lines) > MAX_CELLS or is_repeated or len(scales) > len(headings):
        raise InputError(f"{blocks[1].where(0)}: a second table starts here. Keep one table in the file.")
    notes = [note for block in blocks for note in block.notes]
    notes.append(f"Joined {len(blocks)} blocks of rows, each under its own headings.")
    columns = tuple(_join_column(blocks, heading) for heading in headings.values())
    unread = tuple(dict.fromkeys(note for block in blocks for note in block.passed_over))
    return replace(first, columns=columns, lines=lines, notes=tuple(dict.fromkeys(notes)), passed_over=unread)


def _join_column(blocks: list[Table], heading: str) -> Column:
    cells: list[str] = []
    values, fault = [], None
    for block in blocks:
        place = block.find(heading)
        blank = Column(heading, "", [""] * len(block), np.full(len(block), np.nan))
        part = blank if place is None else block.columns[place]
        if fault is None and part.fault is not None:
            fault = len(cells) + part.fault[0], part.fault[1]
        cells += part.cells
        values.append(part.values)
    return Column(heading, "", cells, np.concatenate(values), fault)


def strict_table(name: str, headings: Sequence[str], rows: Iterable[tuple[int, list[str]]]) -> Table:
    """`rows` are the cells of each numbered line: none, or one for each heading. No mark groups thousands."""
    grid = collect(name, rows)
    if not grid.rows:
        raise InputError(f"{name} holds no rows of numbers. Export or copy it again.")
    for line, row in zip(grid.lines, grid.rows, strict=True):
        if len(row) != len(headings):
            raise InputError(
                f"{name}, line {line}: {excerpt(' '.join(row[:30]))} has {len(row)} cells, and the format "
                f"has {len(headings)} here. Correct the line, or copy the file again."
            )
    columns = []
    for heading, cells in zip(headings, zip(*grid.rows, strict=True), strict=True):
        parsed = parse_column(cells, set(), grouping=False)
        fault = (0, "the format has no unit beside a number. Export it again.") if parsed.unit else None
        columns.append(Column(heading, "", cells, parsed.values, parsed.fault or fault))
    return Table(name, tuple(columns), grid.lines)
