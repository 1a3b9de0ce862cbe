"""Any table of current against time, as steps: a recipe, a waveform, or a source's own log."""

import re
from collections.abc import Mapping

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError, Notice, suggest
from fabkit.core.files import InputFile
from fabkit.core.options import option
from fabkit.core.tables import Table, read_table
from fabkit.core.tables.table import bare
from fabkit.core.text import excerpt
from fabkit.etch.steps import BREAK, LAYER, LIFTOFF, ROLES, Steps
from fabkit.spec.process import Process

MAX_TIME_S = 1e7

_SECONDS = {"s": 1.0, "ms": 1e-3, "min": 60.0, "minutes": 60.0}
_MILLIAMPERES = {"ma": 1.0, "a": 1e3, "amps": 1e3, "ua": 1e-3}
_DENSITIES = {f"{unit}{per}cm2": scale for unit, scale in _MILLIAMPERES.items() for per in ("", "per")}

_NOISE = 0.01  # a logged current is this near to what was set; as a share of the least current, it is zero


def read_steps(
    file: InputFile, process: Process, area_cm2: float | None = None
) -> tuple[Steps, list[Notice]]:
    """The steps, whose layers all lie in the process's calibration, and what was inferred on the way."""
    table = read_table(file)
    notes: list[str] = []
    current = _current_density(table, area_cm2, notes)
    least = process.calibration[0].current_density_ma_cm2
    if current.max() < _NOISE * least < -current.min():
        current = -current
        notes.append("all currents are negative, and are taken to be anodic.")
    current = np.where(np.abs(current) < _NOISE * least, 0.0, current)
    duration = _durations(table, current, notes)
    rows = np.flatnonzero(duration > 0)
    role = _roles(table, current, process, notes)
    steps = _calibrated(table, rows, Steps(duration, current, role).pick(rows), process, notes)
    return steps, [*table.notices, *(Notice("table-read", f"{table.name}: {note}") for note in notes)]


def _column(table: Table, names: str, units: Mapping[str, float]) -> Floats | None:
    """The one column headed by any of `names`, a pattern, and a unit; in the unit whose scale is 1."""
    pattern = re.compile(f"(?:{names})(?:in)?({'|'.join(units)})")
    found = [
        (place, match[1])
        for place, text in enumerate(table.headings)
        if (match := pattern.fullmatch(bare(text)))
    ]
    if len(found) > 1:
        both = " and ".join(excerpt(table.headings[place]) for place, _ in found[:2])
        raise InputError(f"{table.name} has both {both}. Keep one of them.")
    if not found:
        return None
    place, unit = found[0]
    values = table.numbers(place)
    if (absurd := ~(np.abs(values) < 1e15)).any():
        raise InputError(
            f"{table.where(int(absurd.argmax()))}: {values[absurd][0]:g} is too large. Correct it."
        )
    return values * units[unit]


def _missing(table: Table, what: str, examples: str) -> InputError:
    present = ", ".join(excerpt(text, 40) for text in table.headings[:12] if text)
    state = f"Its headings are {present}" if present else "It has no row of headings"
    return InputError(f"{table.name} has no column of {what} with its unit. {state}. Head one {examples}.")


def _current_density(table: Table, area_cm2: float | None, notes: list[str]) -> Floats:
    density = _column(table, "currentdensity|density|current|j|i", _DENSITIES)
    if density is not None and area_cm2 is None:
        current = _column(table, "current", {"ma": 1.0})
        if current is not None:
            _check_one_area(table, density, current)
        return density
    current = _column(table, "(?:source|set|measured)?current|curr|i", _MILLIAMPERES)
    if current is not None and area_cm2:
        if density is not None and not np.allclose(current / area_cm2, density, rtol=_NOISE):
            notes.append(
                f"its currents are spread over {area_cm2:g} cm², and its current densities are not used."
            )
        return current / area_cm2
    if density is not None:
        return density
    if current is None:
        raise _missing(table, "current", "current_density_ma_cm2, current_ma or current_a")
    raise InputError(
        f"{table.name} gives currents, not current densities. Give the area, with {option('area_cm2')}."
    )


def _check_one_area(table: Table, density: Floats, current: Floats) -> None:
    """Someone who edits a recipe may change one of its two currents and not the other."""
    flowing = density != 0
    area = np.median(current[flowing] / density[flowing]) if flowing.any() else 0.0
    if (odd := np.abs(current - area * density) > 2 * _NOISE * np.abs(current).max()).any():
        raise InputError(
            f"{table.where(int(odd.argmax()))}: its current and current density do not fit the area of the "
            f"other rows, {area:.4g} cm². Correct one, or give {option('area_cm2')} to use the currents "
            "alone."
        )


def _durations(table: Table, current: Floats, notes: list[str]) -> Floats:
    duration = _column(table, "duration|steptime|stepduration|dwell|dwelltime|etchtime|dt", _SECONDS)
    if duration is not None:
        if (duration < 0).any():
            raise InputError(f"{table.where(int(duration.argmin()))}: the duration is negative. Correct it.")
        return duration
    time = _column(table, "(?:elapsed|start|relative)?time|timestamp|elapsed|start|t", _SECONDS)
    if time is None:
        raise _missing(table, "time", "duration_s for the length of each step, or time_s for its start")
    duration = np.diff(time)
    if (duration < 0).any() or not duration.any():
        raise InputError(
            f"{table.where(int((duration < 0).argmax()) + 1 if len(duration) else 0)}: the time does not go "
            "forward. If these are the lengths of steps, head the column duration_s."
        )
    if current[-1] == 0 or duration[-1] == 0:
        return np.append(duration, 0.0)
    usual = float(np.median(duration))
    if np.quantile(np.abs(duration - usual), 0.9) > 0.25 * usual:
        raise InputError(
            f"{table.where(len(table) - 1)}: each current holds until the next row's time, so the last has "
            "no end. Add a row with zero current at the time when the etch ends, or give duration_s."
        )
    notes.append(
        f"each current holds until the next row's time, and the last for {usual:.4g} s like the others."
    )
    return np.append(duration, usual)


def _roles(table: Table, current: Floats, process: Process, notes: list[str]) -> Ints:
    role = np.where(current == 0, BREAK, LAYER)
    if (place := table.find("role")) is not None:
        for row, name in enumerate(table.text(place)):
            if bare(name) not in ROLES or (bare(name) == "break" and current[row]):
                advice = "A break has no current." if bare(name) in ROLES else suggest(name, ROLES)
                raise InputError(f"{table.where(row)}: the role cannot be {excerpt(name)}. {advice}")
            role[row] = LIFTOFF if bare(name) == "liftoff" and current[row] else role[row]
        return role
    # Without roles, a lift-off is what ends the table at the process's lift-off current, or past polishing.
    lifting = current > (process.electropolishing_ma_cm2 or np.inf) * (1 + _NOISE)
    if process.liftoff:
        usual = process.liftoff.current_density_ma_cm2
        unlike_a_layer = usual > process.current_range[1] * (1 + 2 * _NOISE)
        lifting |= np.abs(current / usual - 1) < (_NOISE if unlike_a_layer else 1e-4)
    lifting &= np.logical_and.accumulate((lifting | (current == 0))[::-1])[::-1]
    if lifting.any():
        notes.append(f"the current from line {table.lines[int(lifting.argmax())]} on is taken as a lift-off.")
    return np.where(lifting, LIFTOFF, role)


def _calibrated(table: Table, rows: Ints, steps: Steps, process: Process, notes: list[str]) -> Steps:
    """Refuse what the calibration does not cover; a log's noise at its ends is held to them."""
    layers = steps.role == LAYER
    if not layers.any():
        raise InputError(
            f"{table.name} etches nothing: no row has both a current and a duration. Check its units."
        )
    if not 1e-6 <= steps.etching.duration_s.sum() <= steps.duration_s.sum() <= MAX_TIME_S:
        raise InputError(
            f"{table.name} lasts {steps.duration_s.sum():.3g} s, and the limits are 1e-06 and "
            f"{MAX_TIME_S:g}. Check the unit of time."
        )
    if (late := layers & np.logical_or.accumulate(steps.role == LIFTOFF)).any():
        raise InputError(
            f"{table.where(rows[late.argmax()])}: a layer follows the lift-off. Replay each film alone."
        )
    low, high = (process.calibration[end].current_density_ma_cm2 for end in (0, -1))
    held = np.where(layers, steps.current.clip(low, high), steps.current)
    excess = np.abs(held - steps.current) / np.where(layers, held, 1)
    if (beyond := excess > _NOISE).any():
        raise InputError(
            f"{table.where(rows[beyond.argmax()])}: {steps.current[beyond][0]:.6g} mA/cm² is outside the "
            f"calibration of {process.name!r}, {low:g} to {high:g} mA/cm², which is never extrapolated. "
            "Check the unit and the area; if it is a lift-off, give the process a [liftoff], or the table a "
            "role column."
        )
    if excess.max() > 1e-6:
        notes.append(f"currents up to {excess.max():.2%} outside the calibration are taken to be at its end.")
    return Steps(steps.duration_s, held, steps.role)
