"""Rows of cells to tables: where the numbers start and end, and what is passed over."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import zip_longest

from fabkit.core.errors import InputError
from fabkit.core.tables.headings import Header, filled_width, find_header, with_unit
from fabkit.core.tables.numbers import decimal_marks, is_number, is_undefined, parse_column
from fabkit.core.tables.rows import SPACES, Cells, spread
from fabkit.core.tables.table import Column, Table, bare
from fabkit.core.text import excerpt

MAX_BLOCKS = 1_000

_COMMENT = re.compile(r"\s*(?:#(?![A-Z/0]+[!?]|N/A)|//|%|!)")
_SUMMARY = re.compile(r"\s*(?:grand total|totals?|sum|summe|mean|average|median|min|max)\W*", re.IGNORECASE)
_MISTYPED_NUMBER = re.compile(r"\s*(?:[-+~<>≈]|ca\.?|approx\.?|about)?\s*[.,]?\d[^\s/:]*\s*")


def find_tables(grid: Cells, *, grouping: bool = True) -> list[Table]:
    """The tables in a grid, from the top down. A new one starts where the first heading comes again."""
    shape = _shape(grid.rows)
    if shape is None:
        return []
    key, width, least = shape
    tables: list[Table] = []
    start = 0
    while start < len(grid.rows):
        if len(tables) == MAX_BLOCKS:
            raise InputError(f"{grid.name} holds more than {MAX_BLOCKS:,} tables. Save only those needed.")
        first = _first_row(grid, start, key, least)
        header = find_header(grid.rows[start:first], width, grid.separator)
        names = {bare(_cell(row, key)) for row in grid.rows[first - header.rows : first]} - {""}
        body, passed, end = _body(grid, first, key, names)
        above = range(start, first - header.rows)
        notes = [*_passed_over(grid, above, "above"), *_passed_over(grid, passed, "in or below")]
        preamble = tuple(_line(grid, place) for place in above[:200])
        columns, inferences = _columns(grid, body, header, width, grouping)
        lines = [grid.lines[place] for place in body]
        tables.append(
            Table(grid.name, columns, lines, preamble, (*notes, *inferences), tuple(notes), grid.sheet)
        )
        start = end
    return tables


def _cell(row: list[str], place: int) -> str:
    return row[place] if place < len(row) else ""


def _line(grid: Cells, place: int) -> str:
    return (grid.separator or " ").join(grid.rows[place][:50]).rstrip(",; \t")[:500]


def _numbers_in(row: list[str]) -> list[int]:
    return [place for place, cell in enumerate(row[:200]) if is_number(cell)]


def _shape(rows: list[list[str]]) -> tuple[int, int, int] | None:
    """The first column that is nearly full of numbers, the usual width, and the fewest numbers in a row."""
    sample = [(row, _numbers_in(row)) for row in spread(rows) if len(row) > 1 and row[0][:2] != "# "]
    for least in (2, 1):
        numeric = [(row, places) for row, places in sample if len(places) >= least]
        if numeric:
            counts = Counter(place for _, places in numeric for place in places)
            words = Counter(
                place
                for row, places in numeric
                for place in counts
                if place not in places and not is_undefined(_cell(row, place))
            )
            enough = 0.9 * max(counts.values())
            key = min(place for place in counts if counts[place] + min(words[place], 1) >= enough)
            width = Counter(filled_width(row) for row, _ in numeric).most_common(1)[0][0]
            return key, width, least
    return None


def _is_comment(row: list[str], key: int) -> bool:
    """Before the columns of numbers, #7 is a run's name."""
    return _COMMENT.match(row[0]) is not None and not (key > 0 and re.fullmatch(r"#\d+", row[0].strip()))


def _opens_table(row: list[str], key: int, least: int) -> bool:
    return is_number(_cell(row, key)) and len(_numbers_in(row)) >= least and not _is_comment(row, key)


def _is_damaged(row: list[str], key: int) -> bool:
    """Whether a row at a table's edge is meant as data, although it lacks a number."""
    cell = _cell(row, key)
    if _is_comment(row, key) or len(row) < 2:
        return False
    return is_number(cell) or (bool(_numbers_in(row)) and _MISTYPED_NUMBER.fullmatch(cell[:200]) is not None)


def _first_row(grid: Cells, start: int, key: int, least: int) -> int:
    rows = grid.rows
    first = next((place for place in range(start, len(rows)) if _opens_table(rows[place], key, least)), None)
    if first is None:
        raise InputError(
            f"{grid.name}, line {grid.lines[start]}: no rows of numbers follow. Remove the rest."
        )
    while first > start:
        row = rows[first - 1]
        # A row of numbers that lacks its first is data under a heading, and a row of headings otherwise.
        gap = first - 1 > start and is_undefined(_cell(row, key)) and bool(_numbers_in(row))
        if not (_is_damaged(row, key) or (gap and _cell(rows[first - 2], key).strip())):
            break
        first -= 1
    return first


def _body(grid: Cells, first: int, key: int, names: set[str]) -> tuple[list[int], list[int], int]:
    """The rows of data from `first` on, the rows passed over, and where the next table starts."""
    body: list[int] = []
    comments: list[int] = []
    pending: list[int] = []
    for place in range(first, len(grid.rows)):
        row = grid.rows[place]
        cell = row[key] if key < len(row) else ""
        if key == 0 and not pending and len(row) > 1 and cell.replace(".", "", 1).isdigit():
            body.append(place)
        elif body and names and bare(cell) in names and _numbers_follow(grid, place, key):
            return body, sorted(comments), pending[0] if pending else place
        elif _is_comment(row, key):
            comments.append(place)
        elif _is_data(row, key, after_text=bool(pending)):
            if pending:
                raise _damaged(grid, pending[0])
            body.append(place)
        elif not pending and (not body or _is_damaged(row, key) or (len(row) == 1 and is_number(cell))):
            raise _damaged(grid, place)
        else:
            pending.append(place)
    return body, sorted(comments + pending), len(grid.rows)


def _numbers_follow(grid: Cells, place: int, key: int) -> bool:
    return any(_opens_table(row, key, 2) for row in grid.rows[place + 1 : place + 4])


def _is_data(row: list[str], key: int, *, after_text: bool) -> bool:
    cell = _cell(row, key)
    if len(row) < 2 or _SUMMARY.fullmatch(row[0][:200]):
        return False
    if is_number(cell):
        return not after_text or len(_numbers_in(row)) > 1
    filled = [cell for cell in row if cell.strip()]
    # Below columns of unequal length, a footer's "Averages, 10" also leaves the key column blank.
    return is_undefined(cell) and any(map(is_number, filled[:1] if after_text else filled))


def _damaged(grid: Cells, place: int) -> InputError:
    return InputError(
        f"{grid.name}, line {grid.lines[place]}: {excerpt(_line(grid, place))} is not a row of numbers. "
        "Correct the line, remove it, or start it with #."
    )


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
    marks = decimal_marks([cell for row in spread(rows) for cell in row[:200]])
    columns, notes = [], []
    for place, column in enumerate(cells):
        heading = _cell(header.headings, place)
        if heading or any(map(str.strip, column)):
            parsed = parse_column(column, marks, grouping=grouping, separator=grid.separator)
            label = _cell(header.labels, place)
            columns.append(
                Column(
                    with_unit(heading, parsed.unit), label, column, parsed.values, parsed.fault, parsed.doubt
                )
            )
            notes += [parsed.note] if parsed.note else []
    return tuple(columns), list(dict.fromkeys(notes))[:10]


def _is_split_in_pairs(row: list[str], columns: int) -> bool:
    """Whether a row such as 400,50,0,25 under two headings has commas as decimal marks and separators."""
    return filled_width(row) == 2 * columns and all(
        row[place].strip().lstrip("-").isdigit() and row[place + 1].isdigit()
        for place in range(0, 2 * columns, 2)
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
    for place in body:
        row = rows[place]
        if len(row) < narrowest or (len(row) > widest and filled_width(row) > widest):
            fix = "Correct the line."
            if grid.separator == ",":
                fix = "If its commas are decimal marks, separate the columns with semicolons or tabs."
            raise InputError(
                f"{grid.name}, line {grid.lines[place]}: {excerpt(_line(grid, place))} has "
                f"{filled_width(row)} cells, but the table has {widest} columns. {fix}"
            )
    if len(body) > 10 and len(rows[body[-1]]) < min(len(rows[place]) for place in body[:-1]):
        raise _damaged(grid, body[-1])
