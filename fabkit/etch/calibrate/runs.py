"""The table of test etches that `calibrate` reads."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.tables import Table
from fabkit.core.tables.table import bare
from fabkit.core.units import plain

MAX_RUNS = 1000


@dataclass(frozen=True)
class _Heading:
    """How a quantity's column may be headed, and the values that it may hold in the unit of scale 1."""

    names: str
    """A pattern, without spaces or punctuation."""
    units: Mapping[str, float]
    limits: tuple[float, float]
    usual: tuple[float, float]
    """Tells whether 2.950 is near 3 or near 3,000."""

    def scales(self, table: Table) -> dict[int, float]:
        """The columns that are headed so, and the scale of each one's unit."""
        pattern = re.compile(f"(?:{self.names})(?:in)?({'|'.join(self.units)})")
        matches = {place: pattern.fullmatch(bare(text)) for place, text in enumerate(table.headings)}
        return {place: self.units[match[1]] for place, match in matches.items() if match}


_DENSITIES = {f"{unit}{per}cm2": scale for unit, scale in (("ma", 1.0), ("a", 1e3)) for per in ("", "per")}
_SECONDS = {"s": 1.0, "min": 60.0, "mins": 60.0, "minutes": 60.0, "h": 3600.0, "hours": 3600.0}
_NANOMETRES = {"nm": 1.0, "um": 1e3, "micron": 1e3, "microns": 1e3, "mm": 1e6, "å": 0.1}
_HEADINGS = {
    "current": _Heading("currentdensity|current|j", _DENSITIES, (1e-3, 1e5), (0.1, 1000)),
    "time_s": _Heading("(?:etch|etching)?time|duration|t(?=s$|min$)", _SECONDS, (1e-3, 1e7), (1, 2e4)),
    "thickness_nm": _Heading("thickness|depth", _NANOMETRES, (0.1, 1e8), (20, 9e5)),
    "porosity": _Heading("porosity", {"": 1.0, "fraction": 1.0}, (0.01, 0.999), (0, 100)),
    "index": _Heading("(?:refractive)?index|n", {"": 1.0}, (1, 7), (1, 7)),
    "wavelength_nm": _Heading("wavelength", _NANOMETRES, (100, 1e6), (100, 5e4)),
}
_NO_FILE = ("", "-", "n/a", "na", "none")

# By Faraday's law, 1 mA/cm² etches silicon at about 0.46 nm/s ÷ porosity, and other hosts at a like rate.
_USUAL_NM_S_PER_MA_CM2 = (0.05, 20.0)
_POSSIBLE_NM_S_PER_MA_CM2 = (0.005, 200.0)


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
    found = {key: heading.scales(table) for key, heading in _HEADINGS.items()}
    found["index"] = {place: 1.0 for place in found["index"] if not _numbers_the_rows(table, place)}
    if not found["current"]:
        raise table.missing("'current_density_ma_cm2'", "Add it: each current in mA over the area in cm².")
    if not found["time_s"]:
        raise table.missing("'time_s'", "Head the times with the unit that they are in: time_s or time_min.")
    for key, scales in found.items():
        for place, scale in scales.items():
            table = table.settled(place, *(size / scale for size in _HEADINGS[key].usual))
    notes: list[str] = []
    found["porosity"] = {place: _porosity_scale(table, place, notes) for place in found["porosity"]}
    columns = {key: _values(table, key, scales) for key, scales in found.items() if scales}
    files = table.find("spectrum", "spectrum_file", "file")
    runs = []
    for row, name in enumerate([""] * len(table) if files is None else table.text(files)):
        given = {key: float(values[row]) for key, values in columns.items() if not np.isnan(values[row])}
        runs.append(_run(table.where(row), None if name.lower() in _NO_FILE else name, given, notes))
    notes += _check_rates(runs)
    used = [files, *(place for scales in found.values() for place in scales)]
    said = (Notice("table-read", f"{table.name}: {note}") for note in dict.fromkeys(notes))
    return runs, [*table.notices, *table.unused(used), *said]


def _run(where: str, spectrum: str | None, given: dict[str, float], notes: list[str]) -> EtchRun:
    current, time_s = given.pop("current"), given.pop("time_s")
    if "wavelength_nm" in given and (spectrum or "porosity" in given):
        notes.append("a wavelength is used only with an index.")
    if spectrum is not None:
        if given.keys() - {"wavelength_nm"}:
            notes.append("where a row has a spectrum, its thickness, porosity and index are not used.")
        return EtchRun(where, current, time_s, spectrum)
    if "thickness_nm" not in given or not given.keys() & {"porosity", "index"}:
        raise InputError(
            f"{where}: a run needs either spectrum, a file, or a thickness with porosity or index. Fill them "
            "in, and head the thickness with the unit that it is in: thickness_nm or thickness_um."
        )
    if given.keys() >= {"porosity", "index"}:
        notes.append("where a row has both a porosity and an index, the porosity is used.")
        del given["index"]
    return EtchRun(where, current, time_s, None, **given)


def _numbers_the_rows(table: Table, place: int) -> bool:
    """Whether a column headed index or n counts 1, 2, 3 and is no refractive index."""
    values = table.columns[place].values
    return len(values) > 1 and values[0] in (0, 1) and bool(np.all(np.diff(values) == 1))


def _values(table: Table, key: str, scales: Mapping[int, float]) -> Floats:
    for place, scale in scales.items():
        values = table.numbers(place, blanks=True)
        least, most = (limit / scale for limit in _HEADINGS[key].limits)
        for row in np.flatnonzero((values < least) | (values > most))[:1]:
            raise InputError(
                f"{table.where(row)}: {table.headings[place][:60]} is {values[row]:g}, and must be between "
                f"{least:g} and {most:g}. Correct it, or the unit in its heading."
            )
    return table.agreed(scales, blanks=key not in ("current", "time_s"))


def _porosity_scale(table: Table, place: int, notes: list[str]) -> float:
    """0.01 for a column in percent, and 1 for one of fractions."""
    values, heading = table.numbers(place, blanks=True), plain(table.headings[place])
    if re.search("%|percent", heading):
        for row in np.flatnonzero((values > 0) & (values < 1))[:1]:
            raise InputError(
                f"{table.where(row)}: {table.title(place)} is {values[row]:g}, which is under 1%. "
                f"If it means {100 * values[row]:g}%, write {100 * values[row]:g}."
            )
        return 0.01
    given = values[~np.isnan(values)]
    if given.size and ((given > 1) & (given < 100)).all() and "fraction" not in heading:
        notes.append("its porosities are all above 1, and are read as percent.")
        return 0.01
    return 1.0


def _check_rates(runs: list[EtchRun]) -> list[str]:
    """Refuse a thickness that the charge cannot have etched, and remark on the first unusual one."""
    notes = []
    for run in runs:
        if run.thickness_nm is None:
            continue
        rate = run.thickness_nm / run.time_s
        doubt = (
            f"{run.thickness_nm:g} nm in {run.time_s:g} s is {rate:.3g} nm/s, but {run.current:g} mA/cm² "
            f"etches silicon at roughly {0.8 * run.current:.2g} nm/s. Check the units, and write numbers "
            "without thousands marks."
        )
        if not _POSSIBLE_NM_S_PER_MA_CM2[0] <= rate / run.current <= _POSSIBLE_NM_S_PER_MA_CM2[1]:
            raise InputError(f"{run.where}: {doubt}")
        if not _USUAL_NM_S_PER_MA_CM2[0] <= rate / run.current <= _USUAL_NM_S_PER_MA_CM2[1]:
            notes.append(doubt)
    return notes[:1]
