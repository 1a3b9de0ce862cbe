"""The current and the length of each row, from the columns whose headings name them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fabkit.core.arrays import Floats, last_digit
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.core.tables import Table
from fabkit.core.tables.table import bare
from fabkit.core.units import SECONDS

MILLIAMPERES = {"ma": 1.0, "a": 1e3, "amps": 1e3, "ua": 1e-3}
MA_PER_CM2 = {
    f"{unit}{per}{area}": scale * per_cm2
    for unit, scale in MILLIAMPERES.items()
    for per in ("", "per")
    for area, per_cm2 in (("cm2", 1.0), ("m2", 1e-4))
}

NOISE = 0.01
"""A logged current is this near to what was set. As a share of the least current, it is zero."""

_USUAL = 0.01, 2e4  # of times in s, currents in mA and densities in mA/cm² alike
_CHANNEL = "(?:smu[ab12]?)?"
_CURRENT = f"{_CHANNEL}(?:current|curr|i)"


def unit_scales(table: Table, names: str, units: Mapping[str, float]) -> dict[int, float]:
    """The columns headed by the pattern `names` and one of `units`, and the scale of each one's unit."""
    pattern = re.compile(f"(?:{names})(?:in)?({'|'.join(units)})")
    matches = {place: pattern.fullmatch(bare(text)) for place, text in enumerate(table.headings)}
    return {place: units[match[1]] for place, match in matches.items() if match}


@dataclass
class Log:
    """A table that is being read, with the columns used so far and what was inferred from them."""

    table: Table
    used: set[int] = field(default_factory=set)
    notices: list[Notice] = field(default_factory=list)
    last_s: float | None = None
    """How long the last row lasts, if the file's format has settled that."""
    lacks_closing_row: bool = False
    stated_area_cm2: float | None = None

    def note(self, text: str, code: str = "table-read") -> None:
        self.notices.append(Notice(code, f"{self.table.name}: {text}"))

    def column(self, names: str, units: Mapping[str, float]) -> Floats | None:
        """What the columns headed by `names`, a pattern, and a unit agree on; in the unit of scale 1."""
        scales = unit_scales(self.table, names, units)
        for place, scale in scales.items():
            self.table = self.table.settled(place, _USUAL[0] / scale, _USUAL[1] / scale)
            values = self.table.numbers(place, blanks=True)
            for row in np.flatnonzero(np.abs(values) > 1e15)[:1]:
                raise InputError(f"{self.table.where(row)}: {values[row]:g} is too large. Correct it.")
        self.used |= scales.keys()
        return self.table.agreed(scales) if scales else None


def current_density(log: Log, area_cm2: float | None) -> Floats:
    """In mA/cm². A measured current outranks one that was only set."""
    density = log.column("currentdensity|density|current|j|i", MA_PER_CM2)
    current = log.column(f"measured{_CURRENT}|{_CURRENT}measured", MILLIAMPERES)
    for names in (_CURRENT, f"(?:source|set){_CURRENT}|{_CURRENT}set"):
        current = log.column(names, MILLIAMPERES) if current is None else current
    stated = log.stated_area_cm2
    if current is not None and area_cm2:
        if density is not None and not np.allclose(current / area_cm2, density, rtol=NOISE):
            log.note(
                f"its currents are spread over {area_cm2:g} cm², and its current densities are not used."
            )
        if stated and abs(stated / area_cm2 - 1) > NOISE:
            message = f"it states an area of {stated:g} cm², and the given {area_cm2:g} cm² is used."
            log.note(message, "log-doubtful")
        return current / area_cm2
    if density is not None:
        if current is not None:
            _check_one_area(log.table, density, current)
        elif area_cm2:
            log.note(f"it gives current densities, so {option('area_cm2')} is not used.")
        return density
    if current is None:
        raise log.table.missing(
            "of current with its unit",
            "Head it with the unit that it is in, as in current_density_ma_cm2, current_ma or current_a.",
        )
    raise InputError(
        f"{log.table.name} gives currents, not current densities. Give the area, with {option('area_cm2')}."
        + (f" The file states {stated:g} cm², which may be only its program's default." if stated else "")
    )


def _check_one_area(table: Table, density: Floats, current: Floats) -> None:
    """Someone who edits a recipe may change one of its two currents and not the other."""
    flowing = np.abs(density) > 1e-9
    area = np.median(current[flowing] / density[flowing]) if flowing.any() else 0.0
    if (odd := np.abs(current - area * density) > 2 * NOISE * np.abs(current).max()).any():
        raise InputError(
            f"{table.where(int(odd.argmax()))}: its current and current density do not fit the area of the "
            f"other rows, {area:.4g} cm². Correct one, or if the currents are right, give "
            f"{option('area_cm2')} to use them alone."
        )


def durations(log: Log, current: Floats) -> Floats:
    """How long each row lasts, in s."""
    duration = log.column("duration|steptime|stepduration|dwell|dwelltime|etchtime|dt", SECONDS)
    start, end = log.column("start(?:time)?", SECONDS), log.column("(?:end|stop)(?:time)?", SECONDS)
    clock = log.column(f"{_CHANNEL}(?:(?:elapsed|relative)?time|timestamp|elapsed|t)", SECONDS)
    if duration is None and start is None:
        start, clock = clock, None
    if duration is None and start is not None and end is not None:
        duration = end - start
    elif duration is None and start is not None and clock is not None:
        # Beside the steps' starts, a plain "time" is their length, or else those starts again.
        duration = None if np.array_equal(start, clock) else clock
        clock = None
    if duration is None:
        if start is None:
            raise log.table.missing(
                "of time with its unit",
                "In seconds, head the length of each step duration_s, or its start time_s.",
            )
        return _until_next(log, start, current)
    if (duration < 0).any():
        raise InputError(f"{log.table.where(int(duration.argmin()))}: the duration is negative. Correct it.")
    # Beside durations, a plain "time" is each step's end or its start.
    if clock is not None and _mismatch(duration[1:], clock).any():
        _check_times(log.table, duration[:-1], clock)
    if start is not None:
        _check_times(log.table, duration[:-1], start)
    if end is not None:
        _check_times(log.table, duration[1:], end, first=1)
    return duration


def _mismatch(duration: Floats, times: Floats) -> np.ndarray:
    """Where the time from one row to the next differs from a duration by more than rounding explains."""
    rounding = last_digit(times) + last_digit(duration) / 2
    allowed = np.clip(rounding, 0.002 * duration, 0.1 * duration) + 1e-9 * np.abs(times[1:])
    return np.abs(np.diff(times) - duration) > allowed


def _check_times(table: Table, duration: Floats, times: Floats, first: int = 0) -> None:
    for row in np.flatnonzero(_mismatch(duration, times))[:1]:
        raise InputError(
            f"{table.where(row + first)}: the step lasts {duration[row]:g} s by its duration, but "
            f"{np.diff(times)[row]:g} s by the column of times. Correct the one that is wrong, or remove it. "
            "A pause is a row of zero current."
        )


def is_even(intervals: Floats) -> bool:
    """Whether rows come at one rate, but for a clock's jitter."""
    usual = np.median(intervals)
    return bool(np.quantile(np.abs(intervals - usual), 0.9) <= 0.25 * usual)


def intervals(table: Table, times: Floats) -> Floats:
    """From each row to the next, in s."""
    if len(times) == 1:
        raise InputError(
            f"{table.where(0)}: one row has a start, but no end. Add a row with zero current at the time "
            "when the etch ends. Only if this is the step's length, head it duration_s."
        )
    between = np.diff(times)
    if (between < 0).any() or not between.any():
        raise InputError(
            f"{table.where(int((between < 0).argmax()) + 1)}: the time does not go forward. Keep one run in "
            "the file. Only if these are the lengths of steps, head the column duration_s."
        )
    return between


def _until_next(log: Log, times: Floats, current: Floats) -> Floats:
    between = intervals(log.table, times)
    if log.last_s is not None:
        return np.append(between, log.last_s)
    if current[-1] == 0 or between[-1] == 0:
        return np.append(between, 0.0)
    if not is_even(between):
        raise InputError(
            f"{log.table.where(-1)}: each current holds until the next row's time, so the last has no end. "
            "Add a row with zero current at the time when the etch ends, or give duration_s."
        )
    usual = float(np.median(between))
    log.note(f"each current holds until the next row's time, and the last for {usual:.4g} s like the others.")
    return np.append(between, usual)
