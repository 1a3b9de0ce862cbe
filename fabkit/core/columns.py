"""Writing tables that spreadsheets open as data, never as formulas."""

import csv
import io
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fabkit.core.progress import tracked

Columns = Mapping[str, NDArray[Any] | Sequence[Any]]
"""Columns of equal length, by heading."""

_NUMBER = "%.12g"
_CELLS_AT_ONCE = 200_000


def csv_bytes(columns: Columns) -> bytes:
    """A plain CSV file. Numbers keep 12 digits; undefined ones are left blank."""
    return b"".join(csv_pieces(columns))


def csv_pieces(columns: Columns) -> Iterator[bytes]:
    """The same file, a few megabytes at a time."""
    yield _lines([map(_cell, columns)])
    rows = max(map(len, columns.values()), default=0)
    step = 1 + _CELLS_AT_ONCE // max(len(columns), 1)
    for start in tracked("Writing a table", range(0, rows, step)):
        yield _lines(zip(*(_cells(column[start : start + step]) for column in columns.values()), strict=True))


def _lines(rows: Iterable[Iterable[str]]) -> bytes:
    stream = io.StringIO()
    csv.writer(stream, lineterminator="\n").writerows(rows)
    return stream.getvalue().encode("utf-8", errors="replace")


def _cells(column: NDArray[Any] | Sequence[Any]) -> Iterable[str]:
    if not isinstance(column, np.ndarray):
        return map(_cell, column)
    is_plain = column.dtype == float and np.isfinite(column).all()
    return map(_NUMBER.__mod__ if is_plain else _cell, column.tolist())


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return _NUMBER % value if math.isfinite(value) else ""
    if isinstance(value, str):
        text = " ".join(value.splitlines())
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if value is None else str(value)
