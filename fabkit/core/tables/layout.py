"""Turning a grid of cells into tables: where the rows of data start and end, and which rows are skipped.

The *key column* is the one whose number marks a row of data (see `TableShape`). A row that seems to be
damaged data is refused and never skipped, since skipping it would silently change the result.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest

from fabkit.core.errors import InputError
from fabkit.core.tables.headings import TableHeader, find_header
from fabkit.core.tables.numbers import decimal_marks, is_number, is_undefined, parse_column
from fabkit.core.tables.rows import (
    SCAN_WIDTH,
    SPACES,
    CellGrid,
    cell_at,
    filled_width,
    number_columns,
    subsample,
)
from fabkit.core.tables.shape import TableShape, find_shape
from fabkit.core.tables.surroundings import MAX_BLOCKS, TableRegion, find_region
from fabkit.core.tables.table import Column, Table, heading_key
from fabkit.core.tables.vocabulary import clashing_units, is_clear_heading, is_summary_label, with_unit
from fabkit.core.text import excerpt

_MISTYPED_NUMBER = re.compile(r"\s*(?:[-+~<>≈]|ca\.?|approx\.?|about)?\s*[.,]?\d[^\s/:]*\s*")
"""Matches a cell that was meant as a number, such as "~500" or "5O0", but not a date or a time."""


def find_tables(grid: CellGrid, *, grouping: bool = True) -> list[Table]:
    """Return the tables in a grid, from the top down. A new one starts where the key column's heading recurs.

    If `grouping` is false, a single comma or point in a number is always its decimal mark.
    """
    shape = find_shape(grid)
    if shape is None:
        return []
    region = find_region(grid, shape)
    grid, span = region.grid, region.rows
    tables: list[Table] = []
    start = 0
    while start < span.stop:
        if len(tables) == MAX_BLOCKS:
            raise InputError(f"{grid.name} holds more than {MAX_BLOCKS:,} tables. Save only those needed.")
        top = max(start, span.start)
        first = _first_data_row(grid, top, shape)
        header = _read_header(grid, range(top, first), shape)
        header_rows = [top + index for index in header.rows]
        headings = {heading_key(shape.key_cell(grid.rows[index])) for index in header_rows} - {""}
        body, skipped, end = _scan_rows(region, first, shape, headings)
        if not body:
            raise _damaged_row_error(grid, first)
        above = [index for index in range(start, first) if index not in header_rows]
        skipped += range(end, len(grid.rows)) if end == span.stop else []
        notes = (*_skip_notes(grid, above, "above"), *_skip_notes(grid, skipped, "in or below"), *grid.notes)
        preamble = tuple(_row_text(grid, index) for index in above[:200])
        columns, inferences = _build_columns(grid, body, header, shape.width, grouping)
        lines = [grid.lines[index] for index in body]
        tables.append(Table(grid.name, columns, lines, preamble, (*notes, *inferences), notes, grid.sheet))
        start = end
    return tables


def _row_text(grid: CellGrid, index: int) -> str:
    """Return the beginning of a row as one line of text, for messages and the table's preamble."""
    return (grid.separator or " ").join(grid.rows[index][:50]).rstrip(",; \t")[:500]


def _line_error(grid: CellGrid, index: int, problem: str) -> InputError:
    """Return an error that locates and quotes a row, and continues with `problem`."""
    return InputError(f"{grid.location(index)}: {excerpt(_row_text(grid, index))} {problem}")


def _read_header(grid: CellGrid, above: range, shape: TableShape) -> TableHeader:
    """Return the header in the rows `above` the data, or raise `InputError` if it is unclear."""
    header = find_header(grid.rows[above.start : above.stop], shape, grid.separator)
    if header.stray_row is not None:
        raise _damaged_row_error(grid, above[header.stray_row])
    if header.is_ambiguous:
        problem = f"has {len(header.headings)} headings, but the rows have {shape.width} cells."
        advice = "Give each column a heading, and separate the headings like the numbers."
        raise _line_error(grid, above[header.rows[0]], f"{problem} {advice}")
    return header


def _opens_table(row: list[str], shape: TableShape) -> bool:
    """Return whether a row can be a table's first: it has a number in the key column, and enough in all."""
    has_numbers = is_number(shape.key_cell(row)) and len(number_columns(row)) >= shape.min_numbers
    return has_numbers and not shape.is_comment(row)


def _is_damaged(row: list[str], shape: TableShape) -> bool:
    """Return whether a row at a table's edge is meant as data, although a number is missing or mistyped."""
    cell = shape.key_cell(row)
    if shape.is_comment(row) or len(row) < 2:
        return False
    is_mistyped = _MISTYPED_NUMBER.fullmatch(cell[:200]) is not None
    return is_number(cell) or (is_mistyped and bool(number_columns(row)))


def _lacks_only_its_key(row: list[str], shape: TableShape) -> bool:
    """Return whether a row is not a summary, and has two or more value columns that all hold numbers."""
    values = shape.value_cells(row)
    is_full = len(values) > 1 and all(map(is_number, values))
    return is_full and not any(map(is_summary_label, row[: shape.key + 1]))


def _first_data_row(grid: CellGrid, start: int, shape: TableShape) -> int:
    """Return the index of the first row of data at or after `start`.

    Damaged rows directly above the first sound one are included, so that they are reported and not skipped.
    """
    rows, key = grid.rows, shape.key
    first = next((index for index in range(start, len(rows)) if _opens_table(rows[index], shape)), None)
    if first is None:
        raise InputError(f"{grid.location(start)}: no rows of numbers follow. Remove the rest.")
    while first > start:
        row = rows[first - 1]
        # Numbers with a blank key cell are data if a heading stands above, and are headings otherwise.
        lacks_key = first - 1 > start and is_undefined(cell_at(row, key)) and bool(number_columns(row))
        if not (_is_damaged(row, shape) or (lacks_key and cell_at(rows[first - 2], key).strip())):
            break
        first -= 1
    return first


def _scan_rows(
    region: TableRegion, first: int, shape: TableShape, headings: set[str]
) -> tuple[list[int], list[int], int]:
    """Return the indices of the data rows from `first` on and of the skipped rows, and the table's end.

    The table ends with the region, or where one of the key column's `headings` recurs above more numbers.
    Comments are skipped anywhere, but other text only after the last row of data.
    """
    grid, key, span = region.grid, shape.key, range(first, region.rows.stop)
    body: list[int] = []
    comments: list[int] = []
    text_rows: list[int] = []
    for index in span:
        if index >= region.plain_start and not text_rows:
            return [*body, *range(index, span.stop)], comments, span.stop
        row = grid.rows[index]
        cell = row[key] if key < len(row) else ""
        if key == 0 and not text_rows and len(row) > 1 and cell.replace(".", "", 1).isdigit():
            body.append(index)
        elif body and headings and heading_key(cell) in headings and _numbers_follow(grid, index, shape):
            return body, sorted(comments), text_rows[0] if text_rows else index
        elif shape.is_comment(row):
            comments.append(index)
        elif _is_data(row, shape, after_text=bool(text_rows)):
            if text_rows:
                raise _interrupted_table_error(grid, text_rows, key)
            body.append(index)
        elif not text_rows and (
            not body
            or _is_damaged(row, shape)
            or (len(row) == 1 and is_number(cell))
            or (not grid.follows_gap(index) and _lacks_only_its_key(row, shape))
        ):
            raise _damaged_row_error(grid, index)
        else:
            text_rows.append(index)
    return body, sorted(comments + text_rows), span.stop


def _numbers_follow(grid: CellGrid, index: int, shape: TableShape) -> bool:
    """Return whether one of the next three rows, apart from comments, can start a table."""
    rows = (row for row in grid.rows[index + 1 : index + 50] if not shape.is_comment(row))
    return any(_opens_table(row, shape) for row in islice(rows, 3))


def _is_data(row: list[str], shape: TableShape, *, after_text: bool) -> bool:
    """Return whether a row is data. More evidence is needed `after_text`, where it may belong to a footer."""
    cell = shape.key_cell(row)
    if len(row) < 2 or is_summary_label(cell_at(row, shape.first_column)):
        return False
    if is_number(cell):
        return not after_text or len(number_columns(row)) > 1
    filled = [cell for cell in row if cell.strip()]
    # Below columns of unequal length, a footer's "Averages, 10" also leaves the key column blank.
    return is_undefined(cell) and any(map(is_number, filled[:1] if after_text else filled))


def _damaged_row_error(grid: CellGrid, index: int) -> InputError:
    advice = "Correct the line, remove it, or start it with #."
    return _line_error(grid, index, f"is not a row of numbers. {advice}")


def _interrupted_table_error(grid: CellGrid, text_rows: list[int], key: int) -> InputError:
    """Return the error for rows of text between rows of data.

    If they hold headings, the message does not advise removing them, as that would merge two different
    tables.
    """
    for index in text_rows[-8:]:
        if is_clear_heading(cell_at(grid.rows[index], key)) and filled_width(grid.rows[index]) > 1:
            return InputError(
                f"{grid.location(index)}: a second table starts here, with other headings. "
                "Save each table in a file or sheet of its own."
            )
    problem = "is not a row of numbers. Correct it, or start it with # if it is a remark."
    return _line_error(grid, text_rows[0], f"{problem} If another table starts there, save that apart.")


def _skip_notes(grid: CellGrid, indices: Sequence[int], where: str) -> Iterator[str]:
    """Yield one note about the skipped rows, if there are any. `where` is their position relative to the
    table.
    """
    if indices:
        first, last = grid.lines[indices[0]], grid.lines[indices[-1]]
        which = f"line {first}" if first == last else f"{len(indices):,} lines from {first} to {last}"
        yield f"Passed over {which}, {where} the table: {excerpt(_row_text(grid, indices[0]))}."


def _build_columns(
    grid: CellGrid, body: list[int], header: TableHeader, usual_width: int, grouping: bool
) -> tuple[tuple[Column, ...], list[str]]:
    """Return the parsed columns of the rows in `body`, and up to ten notes on how their numbers were read.

    Columns with neither a heading nor any content are omitted.
    """
    rows = [grid.rows[index] for index in body]
    heading_count = filled_width(header.headings)
    if grid.separator == "," and all(_is_split_in_pairs(row, heading_count) for row in rows):
        pair_starts = range(0, 2 * heading_count, 2)
        rows = [[f"{row[index]},{row[index + 1]}" for index in pair_starts] for row in rows]
        grouping = False
    else:
        _check_widths(grid, body, heading_count, usual_width)
    cells = list(zip_longest(*rows, fillvalue=""))
    cells += [("",) * len(rows)] * (len(header.headings) - len(cells))
    marks = decimal_marks([cell for row in subsample(rows) for cell in row[:SCAN_WIDTH]])
    columns: list[Column] = []
    notes, follows_gap = [], False
    for index, column in enumerate(cells):
        heading = cell_at(header.headings, index)
        if not (heading or any(map(str.strip, column))):
            follows_gap = bool(columns)
            continue
        parsed = parse_column(column, marks, grouping=grouping, separator=grid.separator)
        heading, fault = with_unit(heading, parsed.unit), parsed.fault
        if clash := clashing_units(heading):
            both = " and ".join(clash)
            fault = 0, f"its unit is given as both {both}. Keep the one that its numbers are in."
        label = cell_at(header.labels, index)
        columns.append(Column(heading, label, column, parsed.values, fault, parsed.doubt, follows_gap))
        notes += [parsed.note] if parsed.note else []
        follows_gap = False
    return tuple(columns), list(dict.fromkeys(notes))[:10]


def _is_split_in_pairs(row: list[str], columns: int) -> bool:
    """Return whether a row such as 400,50,0,25 under two headings uses commas as decimal marks and
    separators.
    """
    return filled_width(row) == 2 * columns and all(
        row[index].strip().lstrip("-").isdigit() and row[index + 1].isdigit()
        for index in range(0, 2 * columns, 2)
    )


def _is_too_wide(row: list[str], width: int) -> bool:
    """Return whether a row has cells beyond `width`, other than a remark after its last number."""
    extra = [cell.strip() for cell in row[width:] if cell.strip()]
    is_remark = extra and re.match(r"#|[^\W\d]{2}", extra[0]) and not number_columns(extra)
    return bool(extra) and not (is_remark and is_number(row[width - 1]))


def _check_widths(grid: CellGrid, body: list[int], heading_count: int, usual_width: int) -> None:
    """Raise `InputError` for a row of text whose length suggests that its cells are in the wrong columns.

    In a table of more than ten rows, a last row that is shorter than all the others is taken to be truncated.
    """
    if grid.separator is None:
        return
    rows = grid.rows
    has_points = ("." in "".join(rows[index]) for index in subsample(body))
    may_split_decimals = grid.separator == "," and not any(has_points)
    # The usual width is no guide if decimal commas may have split every row, or if there are few rows.
    trusts_headings = heading_count > 0 and (may_split_decimals or len(body) < 3)
    max_width = heading_count if trusts_headings else max(heading_count, usual_width)
    # Without a separator to mark an empty cell, nothing says which one is missing.
    min_width = usual_width if grid.separator == SPACES else 2
    lengths = {len(rows[index]) for index in body}
    if len(lengths) == 1 and min_width <= min(lengths) <= max_width:
        return
    for index in body:
        row = rows[index]
        if len(row) < min_width or (len(row) > max_width and _is_too_wide(row, max_width)):
            advice = "Correct the line."
            if grid.separator == ",":
                advice = "If its commas are decimal marks, separate the columns with semicolons or tabs."
            problem = f"has {filled_width(row)} cells, but the table has {max_width} columns."
            raise _line_error(grid, index, f"{problem} {advice}")
    if len(body) > 10 and len(rows[body[-1]]) < min(len(rows[index]) for index in body[:-1]):
        raise _damaged_row_error(grid, body[-1])
