"""Columns of n, k or permittivity as curves against wavelength, with their checks."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.tables import Table
from fabkit.core.units import to_nm
from fabkit.materials.readers.formulas import DispersionFormula
from fabkit.spec.material import MAX_INDEX, MIN_INDEX

_X_RAYS_NM, _X_RAY_REACH = 10.0, 0.3  # below this wavelength, every material's n is this near to 1
_MOST_NOISE_IN_K = 0.2
_LOSS = "Loss is written n + ik with k ≥ 0, or ε1 + iε2 with ε2 ≥ 0."


@dataclass(frozen=True)
class OpticalConstants:
    """n and k, each at its own ascending wavelengths in nm; shapes (2, rows).

    With a `formula`, `n` gives only the ends of its range.
    """

    n: Floats
    k: Floats | None
    notices: tuple[Notice, ...] = ()
    formula: DispersionFormula | None = None


def reading_notices(name: str, notes: Iterable[str], doubts: Iterable[str] = ()) -> tuple[Notice, ...]:
    inferred = [Notice("table-read", f"{name}: {note}") for note in notes]
    doubtful = [Notice("constants-doubtful", f"{name}: {doubt}") for doubt in doubts]
    return (*inferred, *doubtful)


def largest_index(wavelength_nm: Floats) -> Floats:
    """A bound on n and k. A metal's grow as λ over its plasma wavelength, which is 80 nm or more."""
    return np.clip(wavelength_nm / 25, 30, MAX_INDEX)


def unphysical(n: Floats, k: Floats) -> Iterator[str]:
    """Values that no real material has. They may be meant, as for an ideal metal."""
    for symbol, (nm, values) in (("n", n), ("k", k)):
        is_odd = values > largest_index(nm)
        if symbol == "n":
            is_odd |= (nm < _X_RAYS_NM) & (np.abs(values - 1) > _X_RAY_REACH)
        for row in np.flatnonzero(is_odd)[:1]:
            yield (
                f"No real material has {symbol} = {values[row]:g} at {nm[row]:g} nm. Unless that is meant, "
                "check the column, its decimal mark, and the unit of the wavelengths."
            )


def wavelengths(table: Table, place: int, unit: str, *, blanks: bool = False) -> Floats:
    """A column in `unit`, in nm."""
    values = table.numbers(place, blanks=blanks)
    nm = to_nm(values, unit)
    for row in np.flatnonzero((values <= 0) | (nm < 1e-30) | (nm > 1e30))[:1]:
        raise InputError(
            f"{table.where(row)}: a wavelength must be between 1e-30 and 1e30 nm, and {values[row]:g} {unit} "
            "is not. Correct it."
        )
    return nm


def curve(
    table: Table, wavelength_nm: Floats, values: Floats, symbol: str, mended: list[str] | None = None
) -> Floats:
    """The rows that have a value of `symbol` (n, k, ε1 or ε2), by ascending wavelength; shape (2, rows).

    Published tables have flaws that their users cannot judge: k a little below zero, and two values at one
    rounded wavelength. Given a list `mended`, these are mended and noted there, and otherwise refused.
    """
    rows = np.flatnonzero(~np.isnan(values))
    if not len(rows):
        raise InputError(f"{table.where(0)}: the column {symbol} is empty. Fill it in.")
    for row in rows[np.isnan(wavelength_nm[rows])][:1]:
        raise InputError(f"{table.where(row)}: {symbol} has no wavelength. Fill it in.")
    if (
        mended is not None
        and symbol == "k"
        and -_MOST_NOISE_IN_K < values[rows].min() < 0 < values[rows].max()
    ):
        mended.append(f"Its k falls to {values[rows].min():g}, and is taken as 0 where it is negative.")
        values = np.maximum(values, 0)
    _check_size(table, values, symbol)

    rows = rows[np.argsort(wavelength_nm[rows], kind="stable")]
    repeated = np.diff(wavelength_nm[rows]) == 0
    for row in rows[1:][repeated & (np.diff(values[rows]) != 0)][:1]:
        problem = f"{wavelength_nm[row]:g} nm has a second, different {symbol}."
        if mended is None:
            raise InputError(f"{table.where(row)}: {problem} Keep one material in the file, and one value.")
        mended.append(f"On line {table.lines[row]}, {problem} Wherever that is so, the first is taken.")
    rows = rows[np.append(True, ~repeated)]
    return np.array([wavelength_nm[rows], values[rows]])


def _check_size(table: Table, values: Floats, symbol: str) -> None:
    most = MAX_INDEX ** (2 if "ε" in symbol else 1)
    least = {"n": MIN_INDEX, "ε1": -most}.get(symbol, 0)
    for row in np.flatnonzero((values < least) | (values > most))[:1]:
        advice = "Check the column and its decimal mark."
        if values[row] < 0 and symbol in ("k", "ε2"):
            other_sign = not (values > 0).any()
            advice = f"{_LOSS} " + ("If these are losses, drop the signs." if other_sign else "Noise is 0.")
        raise InputError(
            f"{table.where(row)}: {symbol} must be {least:g} to {most:g}, not {values[row]:g}. {advice}"
        )


def overlap_nm(name: str, real: Floats, imaginary: Floats) -> tuple[float, float]:
    """The wavelengths that both curves cover."""
    low, high = max(real[0, 0], imaginary[0, 0]), min(real[0, -1], imaginary[0, -1])
    if low > high:
        raise InputError(
            f"{name} gives the real part from {real[0, 0]:g} to {real[0, -1]:g} nm and the loss from "
            f"{imaginary[0, 0]:g} to {imaginary[0, -1]:g} nm, which do not overlap. Use a file that gives "
            "both at your wavelengths."
        )
    return low, high


def from_permittivity(name: str, real: Floats, imaginary: Floats | None) -> tuple[Floats, Floats | None]:
    """The curves of n and k, by n + ik = √(ε1 + iε2) at each wavelength of either curve that both cover."""
    loss = real * [[1], [0]] if imaginary is None else imaginary
    grid = np.unique(np.clip(np.concatenate([real[0], loss[0]]), *overlap_nm(name, real, loss)))
    index: Complexes = np.sqrt(np.interp(grid, *real) + 1j * np.abs(np.interp(grid, *loss)))
    if (low := index.real < MIN_INDEX).any():
        raise InputError(
            f"{name}: at {grid[low][0]:g} nm its permittivity gives n = {index.real[low][0]:g}, and the "
            f"least is {MIN_INDEX:g}. A negative ε1 needs its ε2."
        )
    return np.array([grid, index.real]), None if imaginary is None else np.array([grid, index.imag])


def fixed_columns(table: Table, unit: str, *, permittivity: bool = False) -> OpticalConstants:
    """A table whose format says that it holds the axis, the real part and perhaps the imaginary part."""
    nm, symbols = wavelengths(table, 0, unit), ("ε1", "ε2") if permittivity else ("n", "k")
    real = curve(table, nm, table.numbers(1), symbols[0])
    imaginary = curve(table, nm, table.numbers(2), symbols[1]) if len(table.columns) > 2 else None
    n, k = from_permittivity(table.name, real, imaginary) if permittivity else (real, imaginary)
    return OpticalConstants(n, k, table.notices)
