"""Tables of formats that fix their own columns, so that nothing is to be inferred."""

from collections.abc import Iterable, Sequence

from fabkit.core.errors import InputError
from fabkit.core.tables.numbers import parse_column
from fabkit.core.tables.rows import collect
from fabkit.core.tables.table import Column, Table
from fabkit.core.text import excerpt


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
