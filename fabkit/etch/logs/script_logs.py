"""The logs of fabkit's own scripts, whose current is the one that was set.

Under the headings come a row for each step and a closing row of zero current, and then lines of words, the
last of which starts with Done or ERROR. Scripts of earlier releases print no closing row.
"""

import re
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.tables import text_tables
from fabkit.core.text import excerpt
from fabkit.etch.logs.columns import Log, intervals, is_even

_HEADINGS = re.compile(
    r"(?m)^\W*(?:step\W+start_s\W+|time_s\W+set_)current_a\W+voltage_v\W+at_limit".replace(r"\W", r"[^\w\n]")
)
_WORDS = re.compile(r'(?m)^[ "]*(NOTE: current_a|WARNING: voltage|ERROR: stopped|Done\. The output).*')
_NO_VOLTS = 0.005


def read_script_log(name: str, text: str) -> Log | None:
    """None if it is no such file."""
    if not _HEADINGS.search(text[:20_000]):
        return None
    said = {line[1][:4]: line[0] for line in _WORDS.finditer(text)}
    table, *others = text_tables(name, _WORDS.sub("", text), grouping=False)
    if others:
        raise InputError(f"{others[0].where(0)}: a second run starts here. Replay each run alone.")
    log = Log(table, {table.require("voltage_v")})
    if "ERRO" in said:
        message = f"the run stopped early, and this is the film until then: {excerpt(said['ERRO'], 200)}"
        log.note(message, "log-incomplete")
    if table.find("step") is None:
        return log
    for row in np.flatnonzero(table.numbers("step") != np.arange(1, len(table) + 1))[:1]:
        raise InputError(f"{table.where(row)}: step {row + 1} is missing. Copy the whole log again.")
    if not said.keys() & {"Done", "ERRO"}:
        log.note("it lacks the script's last line, and so may lack steps too.", "log-incomplete")
    if "NOTE" not in said:
        _drop_dead_steps(log)
    if not log.table.numbers("current_a").any():
        raise InputError(f"{name}: the run stopped before its first step, so there is no film.")
    if log.table.numbers("current_a")[-1] and "ERRO" in said:
        log.last_s = 0.0
        log.note("it does not say how far its last step got. That step is left out.", "log-incomplete")
    elif log.table.numbers("current_a")[-1]:
        log.lacks_closing_row = True
    return log


def _drop_dead_steps(log: Log) -> None:
    """Earlier scripts went on logging after the output had gone off, which shows as no voltage."""
    table, place = log.table, log.table.require("current_a")
    amps, volts = table.numbers(place), np.abs(table.numbers("voltage_v"))
    dead = np.logical_and.accumulate(((volts < _NO_VOLTS) | (amps == 0))[::-1])[::-1] & (amps != 0)
    if not dead.any():
        return
    if not amps[~dead].any():
        log.note("it shows no voltage on any step, so the output may have been off.", "log-incomplete")
        return
    log.note(
        f"from step {dead.argmax() + 1} on it shows no voltage, so the output had gone off, perhaps in the "
        "step before. Those steps are left out.",
        "log-incomplete",
    )
    flowed = replace(table.columns[place], values=np.where(dead, 0.0, amps))
    log.table = replace(table, columns=(*table.columns[:place], flowed, *table.columns[place + 1 :]))


def last_step_s(log: Log, *, is_liftoff: bool) -> float:
    """The likeliest length of the last step of a log that has no closing row; 0 if nothing tells."""
    amps, between = log.table.numbers("current_a"), intervals(log.table, log.table.numbers("start_s"))
    alike = between[amps[:-1] == amps[-1]]
    if is_liftoff:
        seconds = float(alike[-1]) if len(alike) else 1.0
        log.note(f"the lift-off is taken to last {seconds:.4g} s, which does not change the film.")
        return seconds
    if len(alike) and np.ptp(alike) <= 0.02 * alike[-1] + 0.002:
        seconds = float(np.median(alike))
        fate = f"is taken to last {seconds:.4g} s, like the others at its current"
    elif len(between) > 2 and is_even(between):
        seconds = float(between[-1])
        fate = f"is taken to last {seconds:.4g} s, like the one before"
    else:
        seconds, fate = 0.0, "is left out"
    log.note(
        f"it does not say when its last step ended. That step {fate}. Add a row for step {len(amps) + 1}, "
        "with the run sheet's total time and three zeros.",
        "log-incomplete",
    )
    return seconds


def note_voltage_limit(log: Log, current: Floats) -> None:
    """Warn of rows that a column at_limit flags."""
    if (place := log.table.find("at_limit")) is None:
        return
    log.used.add(place)
    if (limited := (log.table.numbers(place) != 0) & (current != 0)).any():
        log.note(
            f"the source was at its voltage limit in {limited.sum():,} of its {len(limited):,} rows, first "
            f"on line {log.table.lines[limited.argmax()]}. Less current flowed than was set, so the real "
            "film is thinner and denser than this one.",
            "voltage-limit-reached",
        )
