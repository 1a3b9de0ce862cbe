"""The sheets of an .xlsx workbook as rows of cells."""

import io
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from fabkit.core.archive import unpack
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.tables.rows import MAX_CELLS, Cells, collect, too_large

_MAX_CHARACTERS = 50_000_000
_MAX_TAGS = 8_000_000
_MAX_ROW_BYTES = 4_000_000


@dataclass
class _Visited:
    """What all sheets together have held, with the empty rows and cells that the file leaves out."""

    cells: int = 0
    characters: int = 0


def sheet_grids(file: InputFile) -> list[Cells]:
    """One grid for each visible sheet. A formula gives the value that was saved with it."""
    _check_parts(file.name, unpack(file))
    import openpyxl

    try:
        with warnings.catch_warnings(action="ignore"):
            book = openpyxl.load_workbook(io.BytesIO(file.data), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            names = [f"{file.name}, sheet {one.title}" if len(sheets) > 1 else file.name for one in sheets]
            visited = _Visited()
            return [
                replace(collect(name, _rows(name, one, visited)), sheet=one.title * (len(sheets) > 1))
                for name, one in zip(names, sheets, strict=True)
            ]
    except InputError:
        raise
    except Exception:  # openpyxl has no error of its own for a damaged part.
        raise InputError(f"{file.name} is a damaged workbook. Save it again, as .xlsx or CSV.") from None


def _check_parts(name: str, parts: dict[str, bytes]) -> None:
    """Refuse what would keep openpyxl busy for minutes before it yields a row."""
    if "xl/workbook.xml" not in parts:
        raise InputError(f"{name} is a zip file, but no .xlsx workbook. Save the table as .xlsx or CSV.")
    sheets = [data for part, data in parts.items() if "sheets/" in part and part.endswith(".xml")]
    if len(re.findall(rb"<(?:\w{1,20}:)?sheet\s", parts["xl/workbook.xml"])) > max(len(sheets), 10):
        raise InputError(f"{name} is a damaged workbook: it lists sheets that it lacks. Save it again.")
    tags = sum(data.count(b"<") + data.count(b"/>") for data in parts.values())
    rows = (row for data in sheets for row in data.split(b"row>")[:-1])
    if tags > _MAX_TAGS or any(len(row) > _MAX_ROW_BYTES for row in rows):
        raise too_large(name)


def _rows(name: str, sheet: Any, visited: _Visited) -> Iterator[tuple[int, list[str]]]:
    # The size that a sheet declares is often wrong.
    sheet.reset_dimensions()
    for line, row in enumerate(sheet.iter_rows(), 1):
        cells = [_text(cell) for cell in row]
        visited.cells += 1 + len(cells)
        visited.characters += sum(map(len, cells))
        if visited.cells > MAX_CELLS:
            raise too_large(name)
        # Any number of cells may share one long text.
        if visited.characters > _MAX_CHARACTERS:
            raise InputError(
                f"{name} holds more than {_MAX_CHARACTERS:,} characters, the limit. Save a part of it."
            )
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
