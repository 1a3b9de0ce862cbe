"""The table of test etches that `calibrate` reads."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.tables import Table

MAX_RUNS = 1000

_CURRENT = dict.fromkeys(("current_density_ma_cm2", "j_ma_cm2", "current_ma_cm2"), 1.0)
_TIME = {
    "time_s": 1.0,
    "etch_time_s": 1.0,
    "duration_s": 1.0,
    "t_s": 1.0,
    "time_min": 60.0,
    "etch_time_min": 60.0,
}
_THICKNESS = {"thickness_nm": 1.0, "depth_nm": 1.0, "thickness_um": 1e3, "depth_um": 1e3}


@dataclass(frozen=True)
class EtchRun:
    """One test wafer: a spectrum, or a thickness with a porosity or an index."""

    where: str
    current: float
    time_s: float
    spectrum: str | None = None
    """The name of its measurement."""
    thickness_nm: float | None = None
    porosity: float | None = None
    index: float | None = None
    wavelength_nm: float | None = None
    """Where `index` holds."""


def read_runs(table: Table) -> tuple[list[EtchRun], list[Notice]]:
    if len(table) > MAX_RUNS:
        raise InputError(f"{table.name} has {len(table):,} runs, over the limit of {MAX_RUNS:,}. Use fewer.")
    notes: list[str] = []
    table.require(*_CURRENT), table.require(*_TIME)
    current = _column(table, _CURRENT, 1e-3, 1e5, blanks=False)
    time = _column(table, _TIME, 1e-3, 1e7, blanks=False)
    optional = {
        "thickness_nm": _column(table, _THICKNESS, 0.1, 1e8),
        "porosity": _porosities(table, notes),
        "index": _column(table, dict.fromkeys(("index", "refractive_index", "n"), 1.0), 1, 20),
        "wavelength_nm": _column(table, {"wavelength_nm": 1.0}, 1, 1e6),
    }
    place = table.find("spectrum", "spectrum_file", "file")
    names = [""] * len(table) if place is None else table.text(place)
    runs = []
    for row, name in enumerate(names):
        where = table.where(row)
        given = {key: float(values[row]) for key, values in optional.items() if not np.isnan(values[row])}
        is_complete = "thickness_nm" in given and bool(given.keys() & {"porosity", "index"})
        if name.lower() in ("-", "n/a", "na", "none") or not name:
            if not is_complete:
                raise InputError(
                    f"{where}: a run needs either spectrum, a file, or thickness_nm with porosity or index. "
                    "Fill them in, or remove the row."
                )
            if given.keys() >= {"porosity", "index"}:
                notes.append("where a row has both a porosity and an index, the porosity is used.")
                del given["index"]
            runs.append(EtchRun(where, current[row], time[row], None, **given))
            continue
        if given.keys() - {"wavelength_nm"}:
            notes.append("where a row has a spectrum, its thickness, porosity and index are not used.")
        runs.append(EtchRun(where, current[row], time[row], name))
    return runs, [
        *table.notices,
        *(Notice("table-read", f"{table.name}: {note}") for note in dict.fromkeys(notes)),
    ]


def _column(
    table: Table, scales: Mapping[str, float], least: float, most: float, blanks: bool = True
) -> Floats:
    """The first of these columns that is there, in the unit whose scale is 1; NaN if there is none."""
    name = next((name for name in scales if table.find(name) is not None), None)
    if name is None:
        return np.full(len(table), np.nan)
    values = table.numbers(name, blanks=blanks)
    _check(table, name, values, least / scales[name], most / scales[name])
    return values * scales[name]


def _check(table: Table, name: str, values: Floats, least: float, most: float) -> None:
    for row in np.flatnonzero((values < least) | (values > most))[:1]:
        raise InputError(
            f"{table.where(row)}: {name} is {values[row]:g}, and must be between {least:g} and {most:g}. "
            "Correct it."
        )


def _porosities(table: Table, notes: list[str]) -> Floats:
    if table.find("porosity") is None:
        return np.full(len(table), np.nan)
    values = table.fractions("porosity", blanks=True)
    given = values[~np.isnan(values)]
    if given.size and ((given > 1) & (given < 100)).all():
        notes.append("its porosities are all above 1, and are read as percent.")
        values = values / 100
    _check(table, "porosity", values, 0.001, 0.999)
    return values
