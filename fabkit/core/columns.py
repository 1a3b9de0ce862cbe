"""Writing tables that spreadsheets open as data, never as formulas."""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Columns = Mapping[str, NDArray[Any] | Sequence[Any]]
"""Columns of equal length, by heading."""


def csv_bytes(columns: Columns) -> bytes:
    """A plain CSV file. Numbers keep 12 digits; undefined ones are left blank."""
    stream = io.StringIO()
    writer = csv.writer(stream, lineterminator="\n")
    writer.writerow(_cell(heading) for heading in columns)
    values = [column.tolist() if isinstance(column, np.ndarray) else column for column in columns.values()]
    writer.writerows(zip(*(map(_cell, column) for column in values), strict=True))
    return stream.getvalue().encode("utf-8", errors="replace")


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.12g}" if math.isfinite(value) else ""
    if isinstance(value, str):
        text = " ".join(value.splitlines())
        return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
    return "" if value is None else str(value)
