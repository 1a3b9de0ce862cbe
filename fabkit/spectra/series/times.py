"""Parsing the time at which each spectrum was taken, from a file's header, a column, a heading or a name."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date
from itertools import pairwise

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.tables.schema import Entry, Schema, heading_key, normalize_heading
from fabkit.core.units import NANOMETERS, SECONDS

_DAY_S = 86_400.0
SECONDS_PER_UNIT = SECONDS | {"day": _DAY_S, "days": _DAY_S}
"""The length of each unit of time in seconds. Unlike an etch, a series may last for days."""
_UNIT = "|".join(SECONDS_PER_UNIT)
_MONTHS = ["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"]
_MONTH = rf"({'|'.join(_MONTHS)})[a-z]*"
_CLOCK = re.compile(
    r"(?<![\d:])([01]?\d|2[0-3]|\d{2,3}(?=:\d\d:\d))"  # A stopwatch passes 24 hours.
    r":([0-5]\d)(?::([0-5]\d(?:[.,]\d{1,9})?))?(?![\d:])"
    r"(?: ?([ap])\.? ?m\b\.?)?"
)
_ELAPSED_DAYS = re.compile(r"(?<![\w.])(\d{1,3})(?: ?d(?:ays?)?,? ?)$|^(\d{1,3})\.$")
"""The days before a stopwatch's hours, as in "1 day, 2:00:00" (Python) and "1.02:00:00" (.NET)."""
_SPELLED_CLOCK = re.compile(r"(?i)(?<![\d.])(?:[01]?\d|2[0-3])h[ _]?[0-5]\d(?!\d)")
"""A time such as 23h59 or 23h59m30s, which may be a clock time as well as a duration."""
_EXPOSURE = re.compile(r"(?<![a-z])(?:t?int(?:egration)?|t?exp(?:osure)?)(?:[ _]?time)?[ _=]?$")
"""The words before a duration that is a setting of the spectrometer."""
_OCEAN_CLOCK = re.compile(r"(?<!\d)([01]\d|2[0-3])-([0-5]\d)-([0-5]\d)-(\d{3})$")
"""The time that Ocean Optics' programs append to a name: hours, minutes, seconds and milliseconds."""
_NUMERIC_DATE = re.compile(r"(?<![\d.])(\d{1,4})([-/.])(\d\d?)\2(\d{1,4})(?!\d)")
_DURATION = re.compile(rf"(?<![\d.,])(\d{{1,9}}(?:[.,]\d{{1,9}})?(?:e[-+]?\d\d?)?)[ _]?({_UNIT})(?![a-z])")
_MILLIMETERS = {"": 1.0} | {unit: size / 1e6 for unit, size in NANOMETERS.items() if unit != "angstrom"}
LABELS = Schema(
    time=Entry(
        r"(?:(?:elapsed|relative|rel|date) ?)?(?:time(?: ?stamp)?|elapsed|zeit|temps|tiempo|date|t)",
        {"": 1.0} | SECONDS_PER_UNIT,
    ),
    x=Entry(r"(?:stage|pos(?:ition)?)? ?x ?(?:pos(?:ition)?)?", _MILLIMETERS),
    y=Entry(r"(?:stage|pos(?:ition)?)? ?y ?(?:pos(?:ition)?)?", _MILLIMETERS),
    name=Entry(
        r"(?:spectrum|sample|measurement|data)? ?(?:file ?(?:name)?|path|name)|spectrum|sample|frame|scan"
        r"|site|label|id"
    ),
)
"""The columns that label the spectra of a series."""
_STAMP_LINE = re.compile(
    r"(?im)^[#%\" ]{0,4}(?:long ?)?(?:date(?:[ _/]?time)?|fecha|datum|data|time(?:[ _]?stamp)?|zeit|t"
    r"|elapsed(?: time)?|acquired|recorded|measured)"
    r"(?:[ _]?[(\[]?(?:ms|s|sec|min|h)[)\]]?)?\"? ?[:=,;\t].{0,80}$"
)
"""A header line that gives a date or a time, in one of several languages."""
_THORLABS_STAMP = re.compile(r'(?m)^[#" ]{0,4}(Date|Time)[" ]*[;,\t][" ]*(\d{1,8})\b.*')
"""Thorlabs's date YYYYMMDD, or its time HHMMSScc with hundredths of a second and perhaps no leading zero."""


@dataclass(frozen=True)
class Timestamp:
    """A clock time, perhaps with a date, or a time elapsed since the start of the experiment."""

    seconds: float
    """The seconds since midnight if `is_clock` is set, and otherwise since the start of the experiment."""
    is_clock: bool = False
    days: tuple[float, ...] = ()
    """The date's day number in each of three readings: day-month-year, month-day-year and year-month-day. A
    reading that is no valid date is NaN, and the tuple is empty without a date.
    """


def parse_timestamp(text: str) -> Timestamp | None:
    """Return the one time in a text, or None.

    It may be written as "30 s", "t=1.5min", "14:03:22" or "Tue Sep 01 16:24:36 EST 2015", for example. A
    clock time is corrected for a stated UTC offset, or else for daylight saving time. The parts of a
    duration, as in "1 h 30 min", must belong together as `_continues` describes.
    """
    text = normalize_heading(_expand_short_units(text[:200]))
    if clock := _CLOCK.search(text):
        hours = int(clock[1]) % 12 + 12 * (clock[4] == "p") if clock[4] else int(clock[1])
        seconds = 3600 * hours + 60 * int(clock[2]) + float((clock[3] or "0").replace(",", "."))
        if elapsed := _ELAPSED_DAYS.search(text[: clock.start()]):
            seconds += _DAY_S * int(elapsed[1] or elapsed[2])
        after = text[clock.end() :]
        if offset := re.match(r" ?([-+])(\d\d):?(\d\d)\b", after):
            seconds -= int(f"{offset[1]}1") * (3600 * int(offset[2]) + 60 * int(offset[3]))
        elif re.match(r" (?:[a-z]{1,2}dt|[cewm]es[tz]|bst)\b", after):  # Summer time may end mid-series.
            seconds -= 3600
        days = _date_ordinals(f"{text[: clock.start()]} {after}")
        # With no date and no seconds, 12:30 may be minutes and seconds.
        return Timestamp(seconds, True, days) if days or clock[3] else None
    if clock := _OCEAN_CLOCK.search(text):
        return Timestamp(3600 * int(clock[1]) + 60 * int(clock[2]) + float(f"{clock[3]}.{clock[4]}"), True)
    parts = list(_DURATION.finditer(text))
    if not parts or not all(_continues(earlier, later) for earlier, later in pairwise(parts)):
        return None
    is_negative = re.search(r"(?:^|[=( _])-$", text[: parts[0].start()]) is not None
    total = sum(map(_duration_s, parts))
    return Timestamp(-total if is_negative else total)


def _duration_s(part: re.Match[str]) -> float:
    """Return the seconds in a match of `_DURATION`."""
    return float(part[1].replace(",", ".")) * SECONDS_PER_UNIT[part[2]]


def _continues(earlier: re.Match[str], later: re.Match[str]) -> bool:
    """Return whether two durations are the parts of one, as in "1h30min" and "1 h 30 min".

    The later one must have a smaller unit, and be less than one of the earlier unit. If a character separates
    them, the earlier one must not end a word, as in "etch5min_30s", nor may milliseconds follow minutes.
    """
    gap, unit_s = later.start() - earlier.end(), SECONDS_PER_UNIT[earlier[2]]
    ends_word = re.search(r"(?<!time)(?<=[a-z]{2})$", earlier.string[: earlier.start()]) is not None
    is_apart = gap > 1 or (gap == 1 and (ends_word or SECONDS_PER_UNIT[later[2]] < 1 < unit_s))
    return not is_apart and max(SECONDS_PER_UNIT[later[2]], _duration_s(later)) < unit_s


def timestamps_in_names(names: Sequence[str]) -> list[Timestamp | None] | None:
    """Return the time in each name, or None if the names hold times that can be read in more than one way.

    A duration that all the names share, as in etch60s_0min and etch60s_5min, describes the sample and is left
    out, and so is an integration time. Names such as 23h59m30s and 00h00m00s are clock times that pass
    midnight. Unless over half of the names, and at least two, hold distinct times, none is given one.
    """
    stamps = [parse_timestamp(name) for name in names]
    if not any(stamp and stamp.is_clock for stamp in stamps):
        texts = [normalize_heading(_expand_short_units(name[:200])) for name in names]
        varying = _without_shared_durations([_DURATION.sub(_unless_exposure, text) for text in texts])
        whole, stamps = stamps, [parse_timestamp(text) for text in varying]
        has_several = sum(bool(_DURATION.search(text)) for text in varying) > 2 * sum(map(bool, stamps))
        if has_several or (all(whole) and all(stamps) and whole != stamps):  # 1h_10min may be 70 minutes.
            return None
    known = [stamp for stamp in stamps if stamp]
    if not len(set(known)) == len(known) > max(len(names) / 2, 1):
        return [None] * len(names)
    are_spelled = sum(bool(_SPELLED_CLOCK.search(name)) for name in names) >= len(known)
    if not (are_spelled or all(stamp.is_clock for stamp in known)) or any(stamp.days for stamp in known):
        return stamps
    seconds = np.sort([stamp.seconds for stamp in known])
    if (start_s := _start_before_midnight(seconds)) is not None:
        return [stamp and Timestamp((stamp.seconds - start_s) % _DAY_S) for stamp in stamps]
    is_doubtful = 0 < seconds[0] <= seconds[-1] < _DAY_S and np.diff(seconds).max() > _DAY_S / 2
    return None if is_doubtful else stamps


def _unless_exposure(part: re.Match[str]) -> str:
    """Return the text of a duration, or "" if the word before it makes it an integration time."""
    return "" if _EXPOSURE.search(part.string[: part.start()]) else part[0]


def _without_shared_durations(texts: Sequence[str]) -> list[str]:
    """Return the texts without the durations that are in every text that has one. 1h30min counts as one."""
    pattern = re.compile(rf"(?:{_DURATION.pattern})+")
    found = [{match[0] for match in pattern.finditer(text)} for text in texts]
    cleaned = list(texts)
    for shared in set.intersection(*filter(None, found)) if any(found) else ():
        cleaned = [re.sub(rf"(?<![\d.,]){re.escape(shared)}(?![a-z])", "", one, count=1) for one in cleaned]
    return cleaned


def _start_before_midnight(seconds: Floats) -> float | None:
    """Return the time of day at which a series began, if its ascending times of day show it to pass midnight.

    That is so if the longest interval is at least four times the one across midnight, and the latter is like
    the others: at most twice the longest of them, or else half an hour. A time of exactly zero suggests a
    stopwatch, so the interval across midnight must then be no longer than their median, or half an hour.
    """
    intervals, across_s = np.diff(seconds), seconds[0] + _DAY_S - seconds[-1]
    *others, longest = np.sort(intervals)
    usual_s = 0 if not others else 2 * max(others) if seconds[0] else np.median(others)
    passes = 0 < across_s <= max(usual_s, 1800) and longest >= 4 * across_s
    return float(seconds[intervals.argmax() + 1]) if passes else None


def time_unit(heading: str) -> str | None:
    """Return the unit in the heading of a column of times, "" if it has none, or None for other columns."""
    parsed = LABELS.parse(heading.strip('#" '))
    # A bare "t" is a time only with a unit, since it may also be the transmittance.
    is_time = parsed.quantity == "time" and LABELS.scale(parsed) and heading_key(heading) != "t"
    return parsed.unit if is_time else None


def cell_timestamp(heading: str, cell: str) -> Timestamp | None:
    """Return the time in a cell, whose unit may stand in the heading, or None."""
    return parse_timestamp(cell) or parse_timestamp(f"{_fixed_point_text(cell)} {time_unit(heading) or ''}")


def header_timestamp(header: str) -> Timestamp | None:
    """Return the time in a header's lines such as "Date: …" or "Time (s) = …", or None."""
    header = _THORLABS_STAMP.sub(_expand_thorlabs_stamp, header) if "SpectrumHeader" in header else header
    pairs = [
        re.split(r"\s*[:=,;\t]\s*", line.strip('#%" '), maxsplit=1) for line in _STAMP_LINE.findall(header)
    ]
    joined = parse_timestamp(" ".join(value for _, value in pairs))
    if joined and joined.is_clock:
        return joined
    # "Data" means date in some languages, but is not trusted to label an elapsed time.
    return next(filter(None, (cell_timestamp(*pair) for pair in pairs if pair[0].lower() != "data")), None)


def _expand_thorlabs_stamp(line: re.Match[str]) -> str:
    """Return a match of `_THORLABS_STAMP` with the usual separators in its date or time."""
    digits = line[2].zfill(8)
    if line[1] == "Date":
        return f"Date: {digits[:4]}-{digits[4:6]}-{digits[6:]}"
    return f"Time: {digits[:2]}:{digits[2:4]}:{digits[4:6]}.{digits[6:]}"


def remove_timestamps(header: str) -> str:
    """Return a header with its lines of dates and times emptied."""
    return _STAMP_LINE.sub("", header)


def elapsed_s(timestamps: Sequence[Timestamp | None]) -> Floats:
    """Return the times in seconds, with NaN for those that are missing.

    A series uses either clock times or elapsed times, whichever are in the majority, and the others are NaN.
    Clock times count from the earliest. Dates are read in the order of day and month that makes the series
    shortest, and times without dates may pass midnight.
    """
    times = np.full(len(timestamps), np.nan)
    known = {index: stamp for index, stamp in enumerate(timestamps) if stamp}
    clocks = {index: stamp for index, stamp in known.items() if stamp.is_clock}
    if 2 * len(clocks) <= len(known):
        for index in known.keys() - clocks.keys():
            times[index] = known[index].seconds
        return times
    seconds = np.array([stamp.seconds for stamp in clocks.values()])
    interpretations = np.array([stamp.days or (np.nan,) * 3 for stamp in clocks.values()]).T
    valid = [seconds + _DAY_S * (days - days[0]) for days in interpretations if np.isfinite(days).all()]
    seconds = min(valid, key=np.ptp) if valid else _unwrap_days(seconds)
    times[list(clocks)] = (seconds - seconds.min()).round(6)
    return times


def _unwrap_days(seconds: Floats) -> Floats:
    """Return consecutive times of day with a day added at each midnight.

    A step back of over 12 hours passes midnight. A step forward of over 20 hours is one back across midnight,
    unless the times are a stopwatch's, which starts at zero or passes 24 hours.
    """
    steps = np.diff(seconds, prepend=seconds[0])
    is_stopwatch = seconds[0] == 0 or seconds.max() >= _DAY_S
    goes_back = (steps > 20 * 3600) & (not is_stopwatch)
    return seconds + _DAY_S * (np.cumsum(steps < -_DAY_S / 2) - np.cumsum(goes_back))


def _fixed_point_text(cell: str) -> str:
    """Return a cell's number written without an exponent, or "" if it is not a number."""
    try:
        return f"{float(cell.replace(',', '.')):.9f}"
    except ValueError:
        return ""


def _expand_short_units(text: str) -> str:
    """Spell out the short units in 1d 2h, 1h30 and 1m30s. Alone, as in 1M or 2D, they are not times."""
    text = re.sub(r"(?<=\d) ?d(?=[ _]?\d\d? ?h)", "days", text)
    text = re.sub(r"(?<=\d)m(?= ?\d\d?(?:[.,]\d+)?s)", "min", text)
    return re.sub(r"(?<=\dh)(?:( ?\d\d?)m|([0-5]\d))(?![^\W_]|[.,]\d| ?[ms])", r"\1\2min", text)


def _date_ordinals(text: str) -> tuple[float, ...]:
    """Return `Timestamp.days` for the date in a text."""
    if numeric := _NUMERIC_DATE.search(text):
        first, second, third = (int(numeric[group]) for group in (1, 3, 4))
        return _ordinal(third, second, first), _ordinal(third, first, second), _ordinal(first, second, third)
    month, day, year = (re.search(pattern, text) for pattern in (_MONTH, r"\b\d\d?\b", r"\b\d{4}\b"))
    if not (month and day and year):
        return ()
    return (_ordinal(int(year[0]), _MONTHS.index(month[1]) + 1, int(day[0])),) * 3


def _ordinal(year: int, month: int, day: int) -> float:
    """Return a date's day number, or NaN if it does not exist. A two-digit year counts from 2000."""
    try:
        return date(year + 2000 * (year < 100), month, day).toordinal()
    except ValueError:
        return np.nan
