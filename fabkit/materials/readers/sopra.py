"""The reader for the two formats of Sopra's n,k database.

A .MAT file has TFCalc's format, in which each field ends in * and a point is `DATA1*number*nm*n*k*`. A .nk
file has the line `unit first last intervals`, followed by n and k at evenly spaced points.
"""

import re
from dataclasses import replace

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.tables import Column
from fabkit.core.tables.rows import split_lines
from fabkit.core.tables.strict import strict_table
from fabkit.materials.readers.curves import OpticalConstants, read_fixed_columns

_UNITS = {"1": "eV", "2": "um", "3": "1/cm", "4": "nm"}
"""The unit of the spectral axis for each code in the first line of a .nk file."""
_NUMBER, _GAP = r"[-+]?[\d.]{1,30}(?:[eE][-+]?\d{1,3})?", r"[ \t,]{1,99}"
_EVEN_GRID = re.compile(
    rf"([1-4]){_GAP}({_NUMBER}){_GAP}({_NUMBER}){_GAP}(\d{{1,6}})[ \t,]*\n"
    rf"\s*{_NUMBER}{_GAP}{_NUMBER}[ \t,]*\n"
)


def read_sopra(name: str, text: str) -> OpticalConstants | None:
    """Return the optical constants in a Sopra file, or None for another kind of file."""
    start = text[:5000].lstrip()
    if re.match(r"VERSION\*", start):
        return _read_tfcalc(name, text)
    header = _EVEN_GRID.match(start)
    return _read_even_grid(name, text, header) if header else None


def _read_tfcalc(name: str, text: str) -> OpticalConstants:
    """Return the constants in a .MAT file, after checking that it holds the stated number of points."""
    if re.search(r"FORMAT\*\s*2\s*\*", text[:200]):
        raise InputError(
            f"{name} holds one of TFCalc's dispersion formulas, which are not read. Export its n and k."
        )
    header = re.search(r"FORMAT\*\s*1\s*\*\s*POINTS\*\s*(\d{1,6})\s*\*", text[:200])
    if header is None:
        raise InputError(f"{name} starts as a Sopra file, but lacks FORMAT*1* or POINTS. Copy it again.")
    records = text.partition("COMMENT*")[0].partition("EOF*")[0]
    if (count := records.count("DATA1*")) != int(header[1]) or "EOF*" not in text:
        raise InputError(
            f"{name} should hold {int(header[1]):,} points and end in EOF*. It holds {count:,}, and is cut "
            "short or was edited. Copy it again."
        )
    rows = (
        (number, [cell.strip() for cell in record.strip().rstrip("*").split("*", 8)])
        for number, line in enumerate(split_lines(name, records), 1)
        for record in line.split("DATA1*")[1:]
    )
    table = strict_table(name, ["number", "wavelength", "n", "k"], rows)
    return read_fixed_columns(replace(table, columns=table.columns[1:]), "nm")


def _read_even_grid(name: str, text: str, header: re.Match[str]) -> OpticalConstants:
    """Return the constants in a .nk file, whose axis is evenly spaced in the unit that `header` states."""
    cells = (line.replace(",", " ").split(None, 4) for line in split_lines(name, text))
    (first, stated), *rows = ((number, row) for number, row in enumerate(cells, 1) if row)
    ends = strict_table(name, ["unit", "first", "last", "intervals"], [(first, stated)])
    table, intervals = strict_table(name, ["n", "k"], rows), int(header[4])
    if len(table) != intervals + 1:
        raise InputError(
            f"{name}, line {first}: a Sopra file of {intervals:,} intervals has {intervals + 1:,} rows, and "
            f"this has {len(table):,}. Copy it again."
        )
    axis = np.linspace(ends.numbers(1)[0], ends.numbers(2)[0], len(table))
    table = replace(table, columns=(Column("", "", (), axis), *table.columns))
    return read_fixed_columns(table, _UNITS[header[1]])
