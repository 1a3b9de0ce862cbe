"""n,k tables: the built-in ones and users' files."""

import re
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile, read_input
from fabkit.core.tables import Table, read_table
from fabkit.core.units import axis_unit, to_nm
from fabkit.spec.base import sample_values
from fabkit.spec.material import MAX_INDEX, MIN_INDEX, Tabulated

_ROUNDING = 1e-9  # a range converted from µm or eV may miss a round number of nm by this share


@dataclass(frozen=True)
class IndexTable:
    """n and k, each at its own ascending wavelengths in nm; shapes (2, rows)."""

    name: str
    n: Floats
    k: Floats
    notices: tuple[Notice, ...] = ()

    @property
    def range_nm(self) -> tuple[float, float]:
        return max(self.n[0, 0], self.k[0, 0]), min(self.n[0, -1], self.k[0, -1])

    def index(self, wavelength_nm: Floats) -> Complexes:
        """Linear interpolation, never extrapolation."""
        low, high = self.range_nm
        for end in (wavelength_nm.min(), wavelength_nm.max()):
            if not low * (1 - _ROUNDING) <= end <= high * (1 + _ROUNDING):
                advice = "Keep to that range, or give an n,k file that covers more."
                if low <= 1000 * end <= high:
                    advice = "Wavelengths are in nm, not µm."
                raise InputError(
                    f"{end:g} nm is outside the table for {self.name}, which covers {low:g} to {high:g} nm. "
                    + advice
                )
        return np.asarray(np.interp(wavelength_nm, *self.n) + 1j * np.interp(wavelength_nm, *self.k))


@cache
def built_in(name: str) -> IndexTable:
    columns = np.loadtxt(Path(__file__).with_name("data") / f"{name}.csv", delimiter=",", encoding="utf-8").T
    return IndexTable(name, columns[[0, 1]], columns[[0, 2]])


@lru_cache(maxsize=32)
def tabulated(material: Tabulated) -> IndexTable:
    if material.file is not None:
        return from_file(read_input(material.file))
    assert material.wavelength_nm is not None
    wavelength = sample_values(material.wavelength_nm)
    columns = np.array([wavelength, material.n, material.k or 0 * wavelength])[:, np.argsort(wavelength)]
    return IndexTable("the listed n and k", columns[[0, 1]], columns[[0, 2]])


def from_file(file: InputFile) -> IndexTable:
    table = read_table(file)
    axis, n_column, k_column = _columns(table, file.name)
    wavelength, notes = _wavelengths(table, axis, file.name)
    n = _curve(table, wavelength, n_column, "n", MIN_INDEX)
    if k_column is None:
        notes.append("It has no column k, so it is taken as lossless.")
    k = n * [[1], [0]] if k_column is None else _curve(table, wavelength, k_column, "k", 0)
    return IndexTable(
        file.name, n, k, (*table.notices, *(Notice("table-read", f"{file.name}: {x}") for x in notes))
    )


def _columns(table: Table, name: str) -> tuple[int, int, int | None]:
    count = len(table.headings)
    if not any(table.headings) and count in (2, 3):
        return 0, 1, 2 if count == 3 else None
    n = table.find("n", "index", "refractive index", "n real", "re n")
    k = table.find("k", "κ", "kappa", "extinction", "extinction coefficient", "n imag", "im n")
    others = [column for column in range(count) if column not in (n, k)]
    axes = [
        column
        for column in others
        if axis_unit(table.headings[column]) or re.match(r"wl|wave|lambda|λ", table.headings[column].lower())
    ]
    # With no k in sight, any other column could be k under another name.
    if n is None or not axes or (k is None and axes != others):
        raise InputError(
            f"{name}: the columns of an n,k file are not clear. Head them wavelength_nm, n and k."
        )
    return axes[0], n, k


def _wavelengths(table: Table, column: int, name: str) -> tuple[Floats, list[str]]:
    values, heading = table.numbers(column), table.headings[column]
    if (values <= 0).any():
        raise InputError(f"{table.where(int(np.argmin(values)))}: a wavelength must be above 0. Correct it.")
    if unit := axis_unit(heading):
        return to_nm(values, unit), []
    if values.min() >= 100 and "number" not in heading.lower():
        return values, ["Its wavelengths have no unit, and were read as nm."]
    if heading.strip().lower() == "wl":
        return values * 1000, ["Its column wl was read as µm, as refractiveindex.info writes it."]
    raise InputError(
        f"{name}: the axis could be µm, eV or cm⁻¹. Head it wavelength_nm, wavelength_um or energy_eV."
    )


def _curve(table: Table, wavelength: Floats, column: int, symbol: str, least: float) -> Floats:
    # Only refractiveindex.info, with its heading wl, gives n and k at different wavelengths.
    values = table.numbers(column, blanks="wl" in table.headings)
    rows = np.flatnonzero(~np.isnan(values))
    for row in rows[(values[rows] < least) | (values[rows] > MAX_INDEX)][:1]:
        raise InputError(
            f"{table.where(row)}: {symbol} must be {least:g} to {MAX_INDEX:g}, not {values[row]:g}. "
            "Loss is written n + ik with k ≥ 0."
        )
    rows = rows[np.argsort(wavelength[rows], kind="stable")]
    repeated = np.diff(wavelength[rows]) == 0
    for row in rows[1:][repeated & (np.diff(values[rows]) != 0)][:1]:
        raise InputError(
            f"{table.where(row)}: {wavelength[row]:g} nm has a second, different {symbol}. Keep one."
        )
    if not len(rows):
        raise InputError(f"{table.where(0)}: the column {symbol} is empty. Fill it in, or remove it.")
    return np.array([wavelength[rows], values[rows]])
