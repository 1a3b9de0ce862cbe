"""From a file's rows to steps: their roles, and what the calibration covers."""

import numpy as np

from fabkit.core.archive import is_zip
from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError, Notice, suggest
from fabkit.core.files import InputFile
from fabkit.core.tables import read_table
from fabkit.core.tables.table import bare
from fabkit.core.text import decode_text, excerpt
from fabkit.etch.logs.columns import NOISE, Log, current_density, durations
from fabkit.etch.logs.sampled import read_2400_reply, read_gamry, read_keithley_buffer
from fabkit.etch.logs.script_logs import last_step_s, note_voltage_limit, read_script_log
from fabkit.etch.steps import BREAK, LAYER, LIFTOFF, ROLES, Steps
from fabkit.spec.process import Process

MAX_TIME_S = 1e7


def read_steps(
    file: InputFile, process: Process, area_cm2: float | None = None
) -> tuple[Steps, list[Notice]]:
    """The steps, whose layers all lie in the process's calibration, and what was inferred on the way."""
    log = _open(file)
    current = current_density(log, area_cm2)
    least = process.calibration[0].current_density_ma_cm2
    if current.max() < NOISE * least < -current.min():
        current = -current
        log.note("all currents are negative, and are taken to be anodic.")
    current = np.where(np.abs(current) < NOISE * least, 0.0, current)
    role = _roles(log, current, process)
    if log.lacks_closing_row:
        log.last_s = last_step_s(log, is_liftoff=role[-1] == LIFTOFF)
    duration = durations(log, current)
    note_voltage_limit(log, current)
    rows = np.flatnonzero(duration > 0)
    steps = _calibrated(log, rows, Steps(duration, current, role).pick(rows), process)
    return steps, [*log.table.notices, *log.notices, *log.table.unused({*log.used, *_counters(log)})]


def _open(file: InputFile) -> Log:
    if not is_zip(file):
        text = decode_text(file)
        for reader in (read_gamry, read_keithley_buffer, read_2400_reply, read_script_log):
            if log := reader(file.name, text):
                return log
    return Log(read_table(file))


def _counters(log: Log) -> list[int]:
    """The columns that only number the rows, in order."""
    return [
        place
        for place, column in enumerate(log.table.columns)
        if bare(column.heading) in ("step", "layer", "index", "no", "pt") and column.counts_up
    ]


def _roles(log: Log, current: Floats, process: Process) -> Ints:
    table, role = log.table, np.where(current == 0, BREAK, LAYER)
    if (place := table.find("role")) is not None:
        for row, name in enumerate(table.text(place)):
            if bare(name) not in ROLES or (bare(name) == "break" and current[row]):
                advice = "A break has no current." if bare(name) in ROLES else suggest(name, ROLES)
                raise InputError(f"{table.where(row)}: the role cannot be {excerpt(name)}. {advice}")
            role[row] = LIFTOFF if bare(name) == "liftoff" and current[row] else role[row]
        return role
    # Without roles, a lift-off is what ends the table at the process's lift-off current, or past polishing.
    lifting = current > (process.electropolishing_ma_cm2 or np.inf) * (1 + NOISE)
    if process.liftoff:
        usual = process.liftoff.current_density_ma_cm2
        unlike_a_layer = usual > process.current_range[1] * (1 + 2 * NOISE)
        lifting |= np.abs(current / usual - 1) < (NOISE if unlike_a_layer else 1e-4)
    lifting &= np.logical_and.accumulate((lifting | (current == 0))[::-1])[::-1]
    if lifting.any():
        log.note(f"the current from line {table.lines[int(lifting.argmax())]} on is taken as a lift-off.")
    return np.where(lifting, LIFTOFF, role)


def _calibrated(log: Log, rows: Ints, steps: Steps, process: Process) -> Steps:
    """Refuse what the calibration does not cover; a log's noise at its ends is held to them."""
    table, layers = log.table, steps.role == LAYER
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
    if (beyond := excess > NOISE).any():
        raise InputError(
            f"{table.where(rows[beyond.argmax()])}: {steps.current[beyond][0]:.6g} mA/cm² is outside the "
            f"calibration of {process.name!r}, {low:g} to {high:g} mA/cm², which is never extrapolated. "
            "Check the unit and the area; if it is a lift-off, give the process a [liftoff], or the table a "
            "role column."
        )
    if excess.max() > 1e-6:
        log.note(f"currents up to {excess.max():.2%} outside the calibration are taken to be at its end.")
    return Steps(steps.duration_s, held, steps.role)
