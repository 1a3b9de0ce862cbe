"""The table of test etches that `calibrate` reads."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError, Notice
from fabkit.core.tables import Table
from fabkit.core.units import SECONDS, plain
from fabkit.etch.logs.columns import MA_PER_CM2, unit_scales

MAX_RUNS = 1000

_SAME_CURRENT = 0.01


@dataclass(frozen=True)
class _Heading:
    """How a quantity's column may be headed, and the values that it may hold in the unit of scale 1."""

    names: str
    """A pattern, without spaces or punctuation."""
    units: Mapping[str, float]
    limits: tuple[float, float]
    usual: tuple[float, float]
    """Tells whether 2.950 is near 3 or near 3,000."""


_NANOMETRES = {"nm": 1.0, "um": 1e3, "micron": 1e3, "microns": 1e3, "mm": 1e6, "å": 0.1}
_HEADINGS = {
    "current": _Heading("currentdensity|current|j", MA_PER_CM2, (1e-3, 1e5), (0.1, 1000)),
    "time_s": _Heading("(?:etch|etching)?time|duration|t(?=s$|min$)", SECONDS, (1e-3, 1e7), (1, 2e4)),
    "thickness_nm": _Heading("thickness|depth", _NANOMETRES, (0.1, 1e8), (20, 9e5)),
    "porosity": _Heading("porosity", {"": 1.0, "fraction": 1.0}, (0.01, 0.999), (0, 100)),
    "index": _Heading("(?:refractive)?index|n", {"": 1.0}, (1, 7), (1, 7)),
    "wavelength_nm": _Heading("wavelength", _NANOMETRES, (100, 1e6), (100, 5e4)),
}
_TEXTS = {
    "spectrum": ("spectrum", "spectrum_file", "file", "dry_spectrum", "spectrum_dry", "dry"),
    "wet_spectrum": ("wet_spectrum", "spectrum_wet", "wet_file", "wet"),
    "medium": ("medium", "liquid", "wet_medium"),
}
_NOTHING = ("", "-", "n/a", "na", "none", "failed")
_DRY = ("", "air", "dry", "1", "1.0")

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
    wet_spectrum: str | None = None
    medium: str | None = None
    """The liquid of `wet_spectrum`, as a table names it."""


def settings(current: Floats) -> Ints:
    firsts: list[float] = []
    for value in np.sort(current).tolist():
        if not firsts or value > firsts[-1] * (1 + _SAME_CURRENT):
            firsts.append(value)
    return np.searchsorted(firsts, current, "right") - 1


def can_spare(sound: Sequence[EtchRun], count: int) -> bool:
    """Whether these, of `count` runs, make a calibration. If most fail, the fault is not the wafers'."""
    return 2 * len(sound) >= count and bool(settings(np.array([run.current for run in sound])).any())


def skipped(reason: str) -> Notice:
    return Notice("run-skipped", f"A run is left out of the calibration. {reason}")


def read_runs(table: Table) -> tuple[list[EtchRun], list[Notice]]:
    if len(table) > MAX_RUNS:
        raise InputError(f"{table.name} has {len(table):,} runs, over the limit of {MAX_RUNS:,}. Use fewer.")
    found = {key: unit_scales(table, heading.names, heading.units) for key, heading in _HEADINGS.items()}
    found["index"] = {at: 1.0 for at in found["index"] if len(table) == 1 or not table.columns[at].counts_up}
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
    places = {key: table.find(*names) for key, names in _TEXTS.items()}
    texts = {key: table.text(place) for key, place in places.items() if place is not None}
    runs, blanks = [], []
    for row in range(len(table)):
        given = {key: float(values[row]) for key, values in columns.items() if not np.isnan(values[row])}
        named = {key: cells[row] for key, cells in texts.items() if cells[row].lower() not in _NOTHING}
        if named.get("medium", "").lower() in _DRY:
            named.pop("medium", None)
        elif "wet_spectrum" not in texts and "spectrum" in named:
            named["wet_spectrum"] = named.pop("spectrum")
        if named.keys() <= {"medium"} and given.keys() <= {"current", "time_s", "wavelength_nm"}:
            blanks.append(table.where(row))
        else:
            runs.append(_run(table.where(row), named, given, notes))
    if blanks and not can_spare(runs, len(table)):
        raise _incomplete(blanks[0])
    runs = runs if "wet_spectrum" in texts else _paired(runs, notes)
    notes += _check_rates(runs)
    used = [*places.values(), *(place for scales in found.values() for place in scales)]
    said = (Notice("table-read", f"{table.name}: {note}") for note in dict.fromkeys(notes))
    left_out = (skipped(f"{where} has no spectrum and no thickness.") for where in blanks)
    return runs, [*left_out, *table.notices, *table.unused(used), *said]


def _paired(runs: Sequence[EtchRun], notes: list[str]) -> list[EtchRun]:
    """A row with a wet spectrum, beside a dry one of the same current and time, is the same wafer."""
    wafers: list[EtchRun] = []
    for run in runs:
        last = wafers[-1] if wafers else run
        dry, wet = (last, run) if last.spectrum else (run, last)
        is_pair = dry.spectrum and wet.wet_spectrum and not (dry.wet_spectrum or wet.spectrum)
        if is_pair and (dry.current, dry.time_s) == (wet.current, wet.time_s):
            wafers[-1] = replace(dry, wet_spectrum=wet.wet_spectrum, medium=wet.medium)
            notes.append("neighbouring dry and wet rows of one current and time are taken as one wafer.")
        else:
            wafers.append(run)
    return wafers


def _incomplete(where: str) -> InputError:
    return InputError(
        f"{where}: a run needs either spectrum, a file, or a thickness with porosity or index. Fill them "
        "in, and head the thickness with the unit that it is in: thickness_nm or thickness_um."
    )


def _run(where: str, named: Mapping[str, str], given: dict[str, float], notes: list[str]) -> EtchRun:
    dry, wet = named.get("spectrum"), named.get("wet_spectrum")
    current, time_s = given.pop("current"), given.pop("time_s")
    if "wavelength_nm" in given and (dry or wet or "porosity" in given):
        notes.append("a wavelength is used only with an index.")
    if dry or wet:
        if given.keys() - {"wavelength_nm"}:
            notes.append("where a row has a spectrum, its thickness, porosity and index are not used.")
        return EtchRun(where, current, time_s, dry, wet_spectrum=wet, medium=named.get("medium"))
    if "thickness_nm" not in given or not given.keys() & {"porosity", "index"}:
        raise _incomplete(where)
    if given.keys() >= {"porosity", "index"}:
        notes.append("where a row has both a porosity and an index, the porosity is used.")
        del given["index"]
    return EtchRun(where, current, time_s, None, wet_spectrum=None, medium=None, **given)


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
