"""The sheets of an .xlsx workbook as rows of cells."""

import io
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fabkit.core.archive import unpack
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.tables.rows import MAX_CELLS, Cells, collect, too_large


def sheet_grids(file: InputFile) -> list[Cells]:
    """One grid for each visible sheet. A formula gives the value that was saved with it."""
    if "xl/workbook.xml" not in unpack(file):
        raise InputError(f"{file.name} is a zip file, but no .xlsx workbook. Save the table as .xlsx or CSV.")
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            names = [f"{file.name}, sheet {one.title}" if len(sheets) > 1 else file.name for one in sheets]
            visited = itertools.count()
            return [
                replace(collect(name, _rows(name, one, visited)), sheet=one.title * (len(sheets) > 1))
                for name, one in zip(names, sheets, strict=True)
            ]
    except InputError:
        raise
    except Exception:  # openpyxl has no error of its own for a damaged part.
        raise InputError(f"{file.name} is a damaged workbook. Save it again, as .xlsx or CSV.") from None


def _rows(name: str, sheet: Any, visited: Iterator[int]) -> Iterator[tuple[int, list[str]]]:
    """`visited` counts the rows and cells of all sheets, with the empty ones that the file leaves out."""
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    for line, row in enumerate(sheet.iter_rows(), 1):
        if next(itertools.islice(visited, len(row), None)) > MAX_CELLS:
            raise too_large(name)
        cells = [_text(cell) for cell in row]
        yield line, cells if any(map(str.strip, cells)) else []


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if "%" in cell.number_format and not any(literal in cell.number_format for literal in ('"%', "\\%")):
        return f"{100 * value:.15g}%"
    # A stored number is never ambiguous, so 1.234 must not look as if it might be 1234.
    text = repr(value)
    return f"{text}0" if text[-4:-3] == "." and "e" not in text else text
