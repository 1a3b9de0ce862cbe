"""When each spectrum was taken: from a file's header, a column, a heading or a name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.units import SECONDS, plain

_DAY_S = 86_400.0
SECONDS_IN = SECONDS | {"day": _DAY_S, "days": _DAY_S}
"""Unlike an etch, a series may last for days."""
_UNIT = "|".join(SECONDS_IN)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*"
_CLOCK = re.compile(
    r"(?<![\d:])([01]?\d|2[0-3]):([0-5]\d)(?::([0-5]\d(?:[.,]\d{1,9})?))?(?![\d:])"
    r"(?: ?([ap])\.? ?m\b\.?)?"
)
_OCEAN_CLOCK = re.compile(r"(?<!\d)([01]\d|2[0-3])-([0-5]\d)-([0-5]\d)-(\d{3})$")
_NUMERIC_DATE = re.compile(r"(?<![\d.])(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?!\d)")
_DURATION = re.compile(rf"(?<![\d.,])(\d{{1,9}}(?:[.,]\d{{1,9}})?(?:e[-+]?\d\d?)?)[ _]?({_UNIT})(?![a-z])")
_HEADING = re.compile(
    rf"(?:(?:elapsed|relative|rel\.?|date)[ _/]?)?(?:time(?:[ _]?stamp)?|elapsed|zeit|temps|tiempo|date|(t))"
    rf"(?:[ _/]*(?:in )?[(\[]?({_UNIT})[)\]]?)?"
)
_STAMP_LINE = re.compile(
    r"(?im)^[#%\" ]{0,4}(?:long ?)?(?:date(?:[ _/]?time)?|fecha|datum|data|time(?:[ _]?stamp)?|zeit|t"
    r"|elapsed(?: time)?|acquired|recorded|measured)"
    r"(?:[ _]?[(\[]?(?:ms|s|sec|min|h)[)\]]?)?\"? ?[:=,;\t].{0,80}$"
)


@dataclass(frozen=True)
class Moment:
    seconds: float
    """Since midnight if it `is_clock`, and otherwise since the start of the experiment."""
    is_clock: bool = False
    days: tuple[float, ...] = ()
    """Its date's ordinal with the day, the month or the year written first; NaN where that makes no date."""


def moment_in(text: str) -> Moment | None:
    """The one time in a text, such as "30 s", "t=1.5min", "14:03:22" or "Tue Sep 01 16:24:36 EST 2015"."""
    text = plain(_with_whole_units(text[:200]))
    if clock := _CLOCK.search(text):
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
        seconds = 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
        after = text[clock.end() :]
        if offset := re.match(r" ?([-+])(\d\d):?(\d\d)\b", after):
            seconds -= int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3]))
        elif re.match(r" (?:[a-z]{1,2}dt|[cewm]es[tz]|bst)\b", after):  # summer time may end in a series
            seconds -= 3600
        days = _days(f"{text[: clock.start()]} {after}")
        # With no date and no seconds, 12:30 may be minutes and seconds.
        return Moment(seconds, True, days) if days or clock[3] else None
    if clock := _OCEAN_CLOCK.search(text):
        return Moment(3600 * int(clock[1]) + 60 * int(clock[2]) + float(f"{clock[3]}.{clock[4]}"), True)
    parts = list(_DURATION.finditer(text))
    is_one = all(later.start() - earlier.end() <= 1 for earlier, later in pairwise(parts))
    if not parts or not is_one or len({SECONDS_IN[part[2]] for part in parts}) < len(parts):
        return None
    is_negative = re.search(r"(?:^|[=( _])-$", text[: parts[0].start()]) is not None
    total = sum(float(part[1].replace(",", ".")) * SECONDS_IN[part[2]] for part in parts)
    return Moment(-total if is_negative else total)


def time_unit(heading: str) -> str | None:
    """The unit in the heading of a column of times; empty if it has none, and None for any other column."""
    match = _HEADING.fullmatch(plain(heading).strip('#" '))
    return None if match is None or (match[1] and not match[2]) else match[2] or ""


def moment_under(heading: str, cell: str) -> Moment | None:
    """The time in a cell, which may leave its unit to the heading."""
    return moment_in(cell) or moment_in(f"{_decimal(cell)} {time_unit(heading) or ''}")


def header_moment(header: str) -> Moment | None:
    """From the lines that start with "Date:", "Time (s) =" or the like."""
    pairs = [
        re.split(r"\s*[:=,;\t]\s*", line.strip('#%" '), maxsplit=1) for line in _STAMP_LINE.findall(header)
    ]
    joined = moment_in(" ".join(value for _, value in pairs))
    if joined and joined.is_clock:
        return joined
    return next(filter(None, (moment_under(*pair) for pair in pairs if pair[0].lower() != "data")), None)


def without_stamps(header: str) -> str:
    return _STAMP_LINE.sub("", header)


def elapsed_s(moments: Sequence[Moment | None]) -> Floats:
    """Seconds, and NaN where a time is missing or of another kind than most.

    Clock times count from the earliest. Dates are read in the way that makes the series shortest.
    """
    times = np.full(len(moments), np.nan)
    known = {place: one for place, one in enumerate(moments) if one}
    clocks = {place: one for place, one in known.items() if one.is_clock}
    if 2 * len(clocks) <= len(known):
        for place in known.keys() - clocks.keys():
            times[place] = known[place].seconds
        return times
    seconds = np.array([one.seconds for one in clocks.values()])
    readings = np.array([one.days or (np.nan,) * 3 for one in clocks.values()]).T
    valid = [seconds + _DAY_S * (days - days[0]) for days in readings if np.isfinite(days).all()]
    seconds = min(valid, key=np.ptp) if valid else np.unwrap(seconds, period=_DAY_S)
    times[list(clocks)] = (seconds - seconds.min()).round(6)
    return times


def _decimal(cell: str) -> str:
    """A number without an exponent; nothing for any other cell."""
    try:
        return f"{float(cell.replace(',', '.')):.9f}"
    except ValueError:
        return ""


def _with_whole_units(text: str) -> str:
    """Spell out the short units of 1d 2h, 1h30 and 1m30s. Alone, they may be anything, such as 1M or 2D."""
    text = re.sub(r"(?<=\d) ?d(?=[ _]?\d\d? ?h)", "days", text)
    text = re.sub(r"(?<=\d)m(?= ?\d\d?(?:[.,]\d+)?s)", "min", text)
    return re.sub(r"(?<=\dh)(?:( ?\d\d?)m|([0-5]\d))(?![^\W_]|[.,]\d| ?[ms])", r"\1\2min", text)


def _days(text: str) -> tuple[float, ...]:
    if numeric := _NUMERIC_DATE.search(text):
        first, second, third = (int(numeric[group]) for group in (1, 3, 4))
        return _ordinal(third, second, first), _ordinal(third, first, second), _ordinal(first, second, third)
    month, day, year = (re.search(pattern, text) for pattern in (_MONTH, r"\b\d\d?\b", r"\b\d{4}\b"))
    return (
        (_ordinal(int(year[0]), _MONTHS.index(month[1]) + 1, int(day[0])),) * 3
        if month and day and year
        else ()
    )


def _ordinal(year: int, month: int, day: int) -> float:
    try:
        return date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return np.nan
