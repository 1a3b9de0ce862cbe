"""The reader for the logs of fabkit's own TSP scripts, which record the current that was set.

Under the headings come a row for each step and a closing row of zero current. Status lines follow, the last
of which starts with Done or ERROR. Scripts of earlier releases print neither the closing row nor the NOTE.
"""

import re
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.tables import text_tables
from fabkit.core.text import excerpt
from fabkit.etch.logs.columns import CurrentLog, is_evenly_spaced, row_intervals

_HEADINGS = re.compile(
    r"(?m)^\W*(?:step\W+start_s\W+|time_s\W+set_)current_a\W+voltage_v\W+at_limit".replace(r"\W", r"[^\w\n]")
)
_STATUS_LINES = re.compile(r'(?m)^[ "]*(NOTE: current_a|WARNING: voltage|ERROR: stopped|Done\. The output).*')
_MIN_VOLTAGE_V = 0.005
"""A reading below this means that the output was off.

It is a heuristic, meant to lie above the offset of a voltmeter and far below the voltage across a cell.
"""


def read_script_log(name: str, text: str) -> CurrentLog | None:
    """Return the log that a script printed, or None for another kind of file."""
    if not _HEADINGS.search(text[:20_000]):
        return None
    status = {line[1][:4]: line[0] for line in _STATUS_LINES.finditer(text)}
    table, *others = text_tables(name, _STATUS_LINES.sub("", text), grouping=False)
    if others:
        raise InputError(f"{others[0].where(0)}: a second run starts here. Replay each run alone.")
    log = CurrentLog(table, {table.require("voltage_v")})
    if "ERRO" in status:
        message = f"the run stopped early, and this is the film until then: {excerpt(status['ERRO'], 200)}"
        log.note(message, "log-incomplete")
    if table.find("step") is None:
        return log
    for row in np.flatnonzero(table.numbers("step") != np.arange(1, len(table) + 1))[:1]:
        raise InputError(f"{table.where(row)}: step {row + 1} is missing. Copy the whole log again.")
    if not status.keys() & {"Done", "ERRO"}:
        log.note("it lacks the script's last line, and so may lack steps too.", "log-incomplete")
    if "NOTE" not in status:
        _zero_unpowered_steps(log)
    if not log.table.numbers("current_a").any():
        raise InputError(f"{name}: the run stopped before its first step, so there is no film.")
    if log.table.numbers("current_a")[-1] and "ERRO" in status:
        log.last_duration_s = 0.0
        log.note("it does not say how far its last step got. That step is left out.", "log-incomplete")
    elif log.table.numbers("current_a")[-1]:
        log.lacks_closing_row = True
    return log


def _zero_unpowered_steps(log: CurrentLog) -> None:
    """Set the current to zero in the final steps that show no voltage, unless no step shows any.

    Scripts of earlier releases keep logging after the output has gone off.
    """
    table, position = log.table, log.table.require("current_a")
    amps, volts = table.numbers(position), np.abs(table.numbers("voltage_v"))
    is_off = np.logical_and.accumulate(((volts < _MIN_VOLTAGE_V) | (amps == 0))[::-1])[::-1] & (amps != 0)
    if not is_off.any():
        return
    if not amps[~is_off].any():
        log.note("it shows no voltage on any step, so the output may have been off.", "log-incomplete")
        return
    log.note(
        f"from step {is_off.argmax() + 1} on it shows no voltage, so the output had gone off, perhaps in the "
        "step before. Those steps are left out.",
        "log-incomplete",
    )
    delivered = replace(table.columns[position], values=np.where(is_off, 0.0, amps))
    log.table = replace(table, columns=(*table.columns[:position], delivered, *table.columns[position + 1 :]))


def estimate_last_step_s(log: CurrentLog, *, is_liftoff: bool) -> float:
    """Return the likeliest duration of the last step of a log without a closing row, or 0 if nothing
    indicates it.

    That is the duration of the other steps at the same current, if they agree within 2% plus 2 ms, or else
    that of the previous step if all the steps are about equal.
    """
    amps, gaps_s = log.table.numbers("current_a"), row_intervals(log.table, log.table.numbers("start_s"))
    same_current_s = gaps_s[amps[:-1] == amps[-1]]
    if is_liftoff:
        seconds = float(same_current_s[-1]) if len(same_current_s) else 1.0
        log.note(f"the lift-off is taken to last {seconds:.4g} s, which does not change the film.")
        return seconds
    if len(same_current_s) and np.ptp(same_current_s) <= 0.02 * same_current_s[-1] + 0.002:
        seconds = float(np.median(same_current_s))
        treatment = f"is taken to last {seconds:.4g} s, like the others at its current"
    elif len(gaps_s) > 2 and is_evenly_spaced(gaps_s):
        seconds = float(gaps_s[-1])
        treatment = f"is taken to last {seconds:.4g} s, like the one before"
    else:
        seconds, treatment = 0.0, "is left out"
    log.note(
        f"it does not say when its last step ended. That step {treatment}. Add a row for step "
        f"{len(amps) + 1}, with the run sheet's total time and three zeros.",
        "log-incomplete",
    )
    return seconds


def note_voltage_limit(log: CurrentLog, current_density: Floats) -> None:
    """Add a warning if the column at_limit shows that the source reached its compliance voltage."""
    if (position := log.table.find("at_limit")) is None:
        return
    log.used.add(position)
    if (limited := (log.table.numbers(position) != 0) & (current_density != 0)).any():
        log.note(
            f"the source was at its voltage limit in {limited.sum():,} of its {len(limited):,} rows, first "
            f"on line {log.table.lines[limited.argmax()]}. Less current flowed than was set, so the real "
            "film is thinner and denser than this one.",
            "voltage-limit-reached",
        )
