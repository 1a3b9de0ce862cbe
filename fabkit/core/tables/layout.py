"""Rows of cells to tables: where the numbers start and end, and what is passed over."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, zip_longest

from fabkit.core.errors import InputError
from fabkit.core.tables.headings import Header, find_header
from fabkit.core.tables.numbers import decimal_marks, is_number, is_undefined, parse_column
from fabkit.core.tables.rows import SCAN_WIDTH, SPACES, Cells, cell_at, filled_width, numbers_in, spread
from fabkit.core.tables.shape import Shape, find_shape
from fabkit.core.tables.surroundings import MAX_BLOCKS, Isolated, isolate
from fabkit.core.tables.table import Column, Table, bare
from fabkit.core.tables.vocabulary import (
    clashing_units,
    is_clear_heading,
    names_a_summary,
    with_unit,
)
from fabkit.core.text import excerpt

_MISTYPED_NUMBER = re.compile(r"\s*(?:[-+~<>≈]|ca\.?|approx\.?|about)?\s*[.,]?\d[^\s/:]*\s*")


def find_tables(grid: Cells, *, grouping: bool = True) -> list[Table]:
    """The tables in a grid, from the top down. A new one starts where the first heading comes again."""
    shape = find_shape(grid)
    if shape is None:
        return []
    isolated = isolate(grid, shape)
    grid, span = isolated.grid, isolated.rows
    tables: list[Table] = []
    start = 0
    while start < span.stop:
        if len(tables) == MAX_BLOCKS:
            raise InputError(f"{grid.name} holds more than {MAX_BLOCKS:,} tables. Save only those needed.")
        top = max(start, span.start)
        first = _first_row(grid, top, shape)
        header = _header(grid, range(top, first), shape)
        taken = [top + place for place in header.rows]
        names = {bare(shape.key_cell(grid.rows[place])) for place in taken} - {""}
        body, passed, end = _body(isolated, first, shape, names)
        if not body:
            raise _damaged(grid, first)
        above = [place for place in range(start, first) if place not in taken]
        passed += range(end, len(grid.rows)) if end == span.stop else []
        notes = (*_passed_over(grid, above, "above"), *_passed_over(grid, passed, "in or below"), *grid.notes)
        preamble = tuple(_line(grid, place) for place in above[:200])
        columns, inferences = _columns(grid, body, header, shape.width, grouping)
        lines = [grid.lines[place] for place in body]
        tables.append(Table(grid.name, columns, lines, preamble, (*notes, *inferences), notes, grid.sheet))
        start = end
    return tables


def _line(grid: Cells, place: int) -> str:
    return (grid.separator or " ").join(grid.rows[place][:50]).rstrip(",; \t")[:500]


def _line_error(grid: Cells, place: int, problem: str) -> InputError:
    return InputError(f"{grid.name}, line {grid.lines[place]}: {excerpt(_line(grid, place))} {problem}")


def _header(grid: Cells, above: range, shape: Shape) -> Header:
    header = find_header(grid.rows[above.start : above.stop], shape, grid.separator)
    if header.stray is not None:
        raise _damaged(grid, above[header.stray])
    if header.is_unmatched:
        problem = f"has {len(header.headings)} headings, but the rows have {shape.width} cells."
        fix = "Give each column a heading, and separate the headings like the numbers."
        raise _line_error(grid, above[header.rows[0]], f"{problem} {fix}")
    return header


def _opens_table(row: list[str], shape: Shape) -> bool:
    has_numbers = is_number(shape.key_cell(row)) and len(numbers_in(row)) >= shape.least
    return has_numbers and not shape.is_comment(row)


def _is_damaged(row: list[str], shape: Shape) -> bool:
    """Whether a row at a table's edge is meant as data, although it lacks a number."""
    cell = shape.key_cell(row)
    if shape.is_comment(row) or len(row) < 2:
        return False
    return is_number(cell) or (bool(numbers_in(row)) and _MISTYPED_NUMBER.fullmatch(cell[:200]) is not None)


def _lacks_only_its_key(row: list[str], shape: Shape) -> bool:
    """Whether a row that is no summary has a word in the first column, and numbers in two or more others."""
    others = [column for column in shape.numeric[:SCAN_WIDTH] if column != shape.key]
    is_full = len(others) > 1 and all(is_number(cell_at(row, column)) for column in others)
    return is_full and not any(map(names_a_summary, row[: shape.key + 1]))


def _first_row(grid: Cells, start: int, shape: Shape) -> int:
    rows, key = grid.rows, shape.key
    first = next((place for place in range(start, len(rows)) if _opens_table(rows[place], shape)), None)
    if first is None:
        raise InputError(
            f"{grid.name}, line {grid.lines[start]}: no rows of numbers follow. Remove the rest."
        )
    while first > start:
        row = rows[first - 1]
        # A row of numbers that lacks its first is data under a heading, and a row of headings otherwise.
        gap = first - 1 > start and is_undefined(cell_at(row, key)) and bool(numbers_in(row))
        if not (_is_damaged(row, shape) or (gap and cell_at(rows[first - 2], key).strip())):
            break
        first -= 1
    return first


def _body(isolated: Isolated, first: int, shape: Shape, names: set[str]) -> tuple[list[int], list[int], int]:
    """The rows of data from `first` on, the rows passed over, and where the next table starts."""
    grid, key, span = isolated.grid, shape.key, range(first, isolated.rows.stop)
    body: list[int] = []
    comments: list[int] = []
    pending: list[int] = []
    for place in span:
        if place >= isolated.plain_from and not pending:
            return [*body, *range(place, span.stop)], comments, span.stop
        row = grid.rows[place]
        cell = row[key] if key < len(row) else ""
        if key == 0 and not pending and len(row) > 1 and cell.replace(".", "", 1).isdigit():
            body.append(place)
        elif body and names and bare(cell) in names and _numbers_follow(grid, place, shape):
            return body, sorted(comments), pending[0] if pending else place
        elif shape.is_comment(row):
            comments.append(place)
        elif _is_data(row, shape, after_text=bool(pending)):
            if pending:
                raise _interrupted(grid, pending, key)
            body.append(place)
        elif not pending and (
            not body
            or _is_damaged(row, shape)
            or (len(row) == 1 and is_number(cell))
            or (not grid.follows_gap(place) and _lacks_only_its_key(row, shape))
        ):
            raise _damaged(grid, place)
        else:
            pending.append(place)
    return body, sorted(comments + pending), span.stop


def _numbers_follow(grid: Cells, place: int, shape: Shape) -> bool:
    rows = (row for row in grid.rows[place + 1 : place + 50] if not shape.is_comment(row))
    return any(_opens_table(row, shape) for row in islice(rows, 3))


def _is_data(row: list[str], shape: Shape, *, after_text: bool) -> bool:
    cell = shape.key_cell(row)
    if len(row) < 2 or names_a_summary(cell_at(row, shape.lead)):
        return False
    if is_number(cell):
        return not after_text or len(numbers_in(row)) > 1
    filled = [cell for cell in row if cell.strip()]
    # Below columns of unequal length, a footer's "Averages, 10" also leaves the key column blank.
    return is_undefined(cell) and any(map(is_number, filled[:1] if after_text else filled))


def _damaged(grid: Cells, place: int) -> InputError:
    return _line_error(
        grid, place, "is not a row of numbers. Correct the line, remove it, or start it with #."
    )


def _interrupted(grid: Cells, words: list[int], key: int) -> InputError:
    """Removing a second table's headings would put its numbers under those of the first."""
    for place in words[-8:]:
        if is_clear_heading(cell_at(grid.rows[place], key)) and filled_width(grid.rows[place]) > 1:
            return InputError(
                f"{grid.name}, line {grid.lines[place]}: a second table starts here, with other headings. "
                "Save each table in a file or sheet of its own."
            )
    fix = "Correct it, or start it with # if it is a remark. If another table starts there, save that apart."
    return _line_error(grid, words[0], f"is not a row of numbers. {fix}")


def _passed_over(grid: Cells, places: Sequence[int], where: str) -> Iterator[str]:
    if places:
        first, last = grid.lines[places[0]], grid.lines[places[-1]]
        which = f"line {first}" if first == last else f"{len(places):,} lines from {first} to {last}"
        yield f"Passed over {which}, {where} the table: {excerpt(_line(grid, places[0]))}."


def _columns(
    grid: Cells, body: list[int], header: Header, usual_width: int, grouping: bool
) -> tuple[tuple[Column, ...], list[str]]:
    rows = [grid.rows[place] for place in body]
    headed = filled_width(header.headings)
    if grid.separator == "," and all(_is_split_in_pairs(row, headed) for row in rows):
        rows = [[f"{row[place]},{row[place + 1]}" for place in range(0, 2 * headed, 2)] for row in rows]
        grouping = False
    else:
        _check_widths(grid, body, headed, usual_width)
    cells = list(zip_longest(*rows, fillvalue=""))
    cells += [("",) * len(rows)] * (len(header.headings) - len(cells))
    marks = decimal_marks([cell for row in spread(rows) for cell in row[:SCAN_WIDTH]])
    columns: list[Column] = []
    notes, follows_gap = [], False
    for place, column in enumerate(cells):
        heading = cell_at(header.headings, place)
        if not (heading or any(map(str.strip, column))):
            follows_gap = bool(columns)
            continue
        parsed = parse_column(column, marks, grouping=grouping, separator=grid.separator)
        heading, fault = with_unit(heading, parsed.unit), parsed.fault
        if clash := clashing_units(heading):
            both = " and ".join(clash)
            fault = 0, f"its unit is given as both {both}. Keep the one that its numbers are in."
        label = cell_at(header.labels, place)
        columns.append(Column(heading, label, column, parsed.values, fault, parsed.doubt, follows_gap))
        notes += [parsed.note] if parsed.note else []
        follows_gap = False
    return tuple(columns), list(dict.fromkeys(notes))[:10]


def _is_split_in_pairs(row: list[str], columns: int) -> bool:
    """Whether a row such as 400,50,0,25 under two headings has commas as decimal marks and separators."""
    return filled_width(row) == 2 * columns and all(
        row[place].strip().lstrip("-").isdigit() and row[place + 1].isdigit()
        for place in range(0, 2 * columns, 2)
    )


def _is_too_wide(row: list[str], width: int) -> bool:
    """A remark after a row's last number moves nothing."""
    extra = [cell.strip() for cell in row[width:] if cell.strip()]
    return bool(extra) and not (
        is_number(row[width - 1]) and re.match(r"#|[^\W\d]{2}", extra[0]) and not numbers_in(extra)
    )


def _check_widths(grid: Cells, body: list[int], headed: int, usual: int) -> None:
    """Refuse rows whose cells may have slid into the wrong column."""
    if grid.separator is None:
        return
    rows = grid.rows
    split_decimals = grid.separator == "," and not any("." in "".join(rows[place]) for place in spread(body))
    widest = headed if headed and (split_decimals or len(body) < 3) else max(headed, usual)
    # Without a separator to mark an empty cell, nothing says which one is missing.
    narrowest = usual if grid.separator == SPACES else 2
    lengths = {len(rows[place]) for place in body}
    if len(lengths) == 1 and narrowest <= min(lengths) <= widest:
        return
    for place in body:
        row = rows[place]
        if len(row) < narrowest or (len(row) > widest and _is_too_wide(row, widest)):
            fix = "Correct the line."
            if grid.separator == ",":
                fix = "If its commas are decimal marks, separate the columns with semicolons or tabs."
            problem = f"has {filled_width(row)} cells, but the table has {widest} columns."
            raise _line_error(grid, place, f"{problem} {fix}")
    if len(body) > 10 and len(rows[body[-1]]) < min(len(rows[place]) for place in body[:-1]):
        raise _damaged(grid, body[-1])
