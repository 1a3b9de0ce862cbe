"""Writing CSV tables that a spreadsheet opens as data, and never as formulas."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabkit.core.progress import tracked

Columns = Mapping[str, NDArray[Any] | Sequence[Any]]
"""A table as columns of equal length, keyed by their headings."""

_NUMBER_FORMAT = "%.12g"
_CELLS_AT_ONCE = 200_000
"""The number of cells in one chunk, which is a few megabytes of text. It bounds memory use."""


def csv_bytes(columns: Columns) -> bytes:
    """Return a table as UTF-8 CSV. Numbers keep 12 significant digits, and undefined ones are blank."""
    return b"".join(csv_chunks(columns))


def csv_chunks(columns: Columns) -> Iterator[bytes]:
    """Yield the bytes of `csv_bytes(columns)` in chunks, reporting progress."""
    yield _encode_rows([map(_format_cell, columns)])
    row_count = max(map(len, columns.values()), default=0)
    chunk_rows = 1 + _CELLS_AT_ONCE // max(len(columns), 1)
    for start in tracked("Writing a table", range(0, row_count, chunk_rows)):
        cells = (_format_column(column[start : start + chunk_rows]) for column in columns.values())
        yield _encode_rows(zip(*cells, strict=True))


def _encode_rows(rows: Iterable[Iterable[str]]) -> bytes:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode("utf-8", errors="replace")


def _format_column(column: NDArray[Any] | Sequence[Any]) -> Iterable[str]:
    """Return the text of each cell of a column, with a fast path for arrays of finite floats."""
    if not isinstance(column, np.ndarray):
        return map(_format_cell, column)
    is_finite_float = column.dtype == float and np.isfinite(column).all()
    return map(_NUMBER_FORMAT.__mod__ if is_finite_float else _format_cell, column.tolist())


def _format_cell(value: Any) -> str:
    """Return a cell's text on one line. Text that would be read as a formula gets a leading apostrophe."""
    if isinstance(value, float):
        return _NUMBER_FORMAT % value if math.isfinite(value) else ""
    if isinstance(value, str):
        text = " ".join(value.splitlines())
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if value is None else str(value)
