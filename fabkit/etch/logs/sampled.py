"""Instruments' own records, which sample the current: Keithley's buffers and Gamry's .DTA files."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import pairwise

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.tables import Column, Table
from fabkit.core.tables.rows import MAX_CELLS, split, split_lines, too_large
from fabkit.core.tables.strict import strict_table
from fabkit.core.tables.table import bare
from fabkit.core.text import excerpt
from fabkit.etch.logs.columns import NOISE, Log, intervals, is_even

_BUFFER_HEADINGS = re.compile(r'(?i)(?:^|[,;\t])[ "]*Reading[ "]*([,;\t])[ "]*Unit[ "]*\1')
_CLOCK = re.compile(r"(?i)(.*?)[ T]*(\d{1,2}):(\d\d):(\d\d(?:[.,]\d{1,12})?) ?([AP]M)?")
_SCPI_NUMBER = r"[-+]\d\.\d{1,9}E[-+]\d\d"
_COMPLIANCE_BIT = 8
_LONGEST_GAP = 20  # in usual intervals; a longer one lies between two runs
_FINELY_SAMPLED = 50  # readings in a step, which then give its length to 2%


def read_keithley_buffer(name: str, text: str) -> Log | None:
    """A reading buffer as a 2450 or 2460 saves it, in any of its four time formats. None for other files."""
    head = text[:20_000].split("\n")[:40]
    matches = {top: match for top, line in enumerate(head) if (match := _BUFFER_HEADINGS.search(line))}
    if not matches:
        return None
    top = min(matches)
    separator = matches[top][1]
    lines = enumerate(split_lines(name, text), 1)
    rows = ((number, _cells(line, separator)) for number, line in lines if number > top + 1)
    table = strict_table(name, _cells(head[top], separator), rows)
    log = Log(table)
    time_s, used = _buffer_times(table)
    places = [
        place
        for place, heading in enumerate(table.headings[1:])
        if bare(heading) == "unit"
        and all(re.match(r"(?i)amps?\b|a$", unit) for unit in set(table.text(place + 1)))
    ]
    if not places:
        raise InputError(
            f"{name} has no column that is in amperes on every row. Save one run that has a current."
        )
    amps, is_measured = table.numbers(places[0]), bare(table.headings[places[0]]) == "reading"
    if not is_measured:
        log.note("its current is the source's value, which is the one that was set unless readback was on.")
    if (output := _flags(table, "output")) is not None and not output.all():
        log.note(f"the output was off in {len(table) - output.sum():,} rows, which have no current.")
        amps = amps * output
    columns = {"time_s": time_s, "current_a": amps}
    if not is_measured and (limited := _flags(table, "source limit")) is not None:
        columns["at_limit"] = limited * 1.0

    cells = (_cells(line, separator) for line in head[:top])
    stated = {bare(row[0]): row[1] for row in cells if len(row) > 1}
    if stated.get("count", "").isdecimal() and stated["count"] != str(len(table)):
        message = f"it has {len(table):,} of the buffer's {excerpt(stated['count'])} readings."
        log.note(message, "log-incomplete")
    elif stated.get("capacity") == str(len(table)):
        log.note("the buffer was full, so the start or the end of the etch may be missing.", "log-incomplete")
    between = intervals(table, time_s)
    for row in np.flatnonzero((between > max(_LONGEST_GAP * np.median(between), 2)) & (amps[:-1] != 0))[:1]:
        raise InputError(
            f"{table.where(row)}: no reading follows for {between[row]:.4g} s, so the current there is not "
            "known. Keep one run in the file."
        )
    return _sampled(log, columns, [*used, places[0]])


def _cells(line: str, separator: str) -> list[str]:
    """A line's cells, without the empty ones that a spreadsheet adds at its end."""
    line = line.rstrip(f" {separator}")
    return [cell.strip() for cell in split(line, separator)] if line else []


def _flags(table: Table, heading: str) -> np.ndarray | None:
    if (place := table.find(heading)) is None:
        return None
    cells = [cell.upper() for cell in table.text(place)]
    for row in [row for row, cell in enumerate(cells) if cell not in ("T", "F")][:1]:
        raise InputError(f"{table.where(row)}, column {table.title(place)}: expected T or F. Correct it.")
    return np.array(cells) == "T"


def _buffer_times(table: Table) -> tuple[Floats, list[int | None]]:
    """The time of each reading in s, and the columns that gave it."""
    if (relative := table.find("relative time")) is not None:
        return table.numbers(relative), [relative]
    fraction, date = table.find("fractional seconds"), table.find("date")
    if (whole := table.find("seconds")) is not None:
        seconds = table.numbers(whole) - table.numbers(whole)[0]
    elif (whole := table.find("time", "timestamp")) is not None:
        seconds = _clock_seconds(table, whole, date)
    else:
        raise table.missing("of time", "Save the buffer again, with its times.")
    return seconds + (0 if fraction is None else table.numbers(fraction)), [whole, fraction, date]


def _clock_seconds(table: Table, place: int, date: int | None) -> Floats:
    """Times of day in s. A new date, however it is written, is the next day."""
    seconds, dates = [], table.text(date) if date is not None else [""] * len(table)
    for row, cell in enumerate(table.text(place)):
        if not (clock := _CLOCK.fullmatch(cell[:60])):
            raise InputError(f"{table.where(row)}: {excerpt(cell)} is no time of day. Save the buffer again.")
        hours = int(clock[2]) % 12 + 12 * (clock[5].upper() == "PM") if clock[5] else int(clock[2])
        seconds.append(3600 * hours + 60 * int(clock[3]) + float(clock[4].replace(",", ".")))
        dates[row] += clock[1]
    days = np.cumsum([False, *(before != after for before, after in pairwise(dates))])
    return np.asarray(np.array(seconds) + 86_400 * days)


def read_2400_reply(name: str, text: str) -> Log | None:
    """A 2400's answer to :READ?, on one line. None for other files.

    Each reading is volts, amperes, seconds and status, with ohms third in the factory's setting.
    """
    if not re.match(rf"\s*(?:{_SCPI_NUMBER}, ?){{7}}", text[:500]) or "\n" in text.strip():
        return None
    if text.count(",") > MAX_CELLS:
        raise too_large(name)
    cells = text.strip().split(",")
    for headings in (["V", "A", "s", "status"], ["V", "A", "Ω", "s", "status"]):
        width = len(headings)
        if len(cells) % width == 0:
            rows = ((1, cells[start : start + width]) for start in range(0, len(cells), width))
            table = strict_table(name, headings, rows)
            time_s, status = table.numbers(width - 2), table.numbers(width - 1)
            if (time_s[1:] > time_s[:-1]).all() and (status == status.round().clip(0, 2**24)).all():
                log = Log(table)
                log.note(
                    f"it is read as a 2400's {', '.join(headings)}, whose current may be only the set one."
                )
                limited = (status.astype(int) & _COMPLIANCE_BIT > 0) * 1.0
                columns = {"time_s": time_s, "current_a": table.numbers(1), "at_limit": limited}
                log.table = _with_columns(table, columns, range(1, width))
                return log
    raise InputError(
        f"{name} is not a 2400's whole reply of volts, amperes, seconds and status. Save it again."
    )


def read_gamry(name: str, text: str) -> Log | None:
    """The columns T and Im of the CURVE tables of a Gamry file. None for other files."""
    if not re.match(r"\s*EXPLAIN\s", text[:100]):
        return None
    if text.count("\t") > MAX_CELLS:
        raise too_large(name)
    settings: dict[str, list[str]] = {}
    curves: list[tuple[list[str], list[tuple[int, list[str]]]]] = []
    block: list[tuple[int, list[str]]] = []
    for number, line in enumerate(split_lines(name, text), 1):
        cells = _cells(line, "\t")
        if cells and not cells[0]:
            block.append((number, cells[1:]))
        elif cells:
            settings[cells[0]], block = cells[1:], []
            if re.fullmatch(r"CURVE\d*", cells[0]):
                curves.append((cells, block))
    heads = [[cells for _, cells in rows[:2]] for _, rows in curves]
    has_one_layout = bool(heads) and len(heads[0]) == 2 and all(head == heads[0] for head in heads)
    if not has_one_layout or not {"T", "Im"} <= set(heads[0][0]):
        kind = excerpt(" ".join(settings.get("TAG", ["unknown"])))
        raise InputError(
            f"{name} is a Gamry file of the kind {kind}, without one CURVE of current (Im) against time (T). "
            "Use the file of the etch itself."
        )
    names, units = heads[0]
    table = strict_table(name, names, (row for _, rows in curves for row in rows[2:]))
    log, time, current = Log(table), names.index("T"), names.index("Im")
    if len(units) != len(names) or (units[time], units[current]) != ("s", "A"):
        raise InputError(f"{name}: a Gamry file has T in s and Im in A, and this does not. Export it again.")
    counts = [(cells[2:3], [str(len(rows) - 2)]) for cells, rows in curves]
    if "EXPERIMENTABORTED" in settings or any(stated and stated != found for stated, found in counts):
        message = f"it was aborted or cut short, and this is the film of its {len(table):,} rows."
        log.note(message, "log-incomplete")
    overload_flags = table.text(names.index("Over")) if "Over" in names else []
    if overloads := sum(bool(cell.strip(".0")) for cell in overload_flags):
        message = f"the column Over flags an overload in {overloads:,} rows, whose current may be wrong."
        log.note(message, "log-doubtful")
    area = "".join(settings.get("AREA", [])[1:2])
    if re.fullmatch(r"\d{1,9}(?:[.,]\d{1,20})?(?:[eE][-+]?0*\d)?", area):
        log.stated_area_cm2 = float(area.replace(",", "."))
    columns = {"time_s": table.numbers(time), "current_a": table.numbers(current)}
    return _sampled(log, columns, [time, current])


def _with_columns(table: Table, columns: Mapping[str, Floats], used: Iterable[int | None]) -> Table:
    """The table with `columns` in place of those `used`."""
    taken = set(used)
    left = (column for place, column in enumerate(table.columns) if place not in taken)
    return replace(table, columns=(*(Column(key, "", (), values) for key, values in columns.items()), *left))


def _sampled(log: Log, columns: Mapping[str, Floats], used: Iterable[int | None]) -> Log:
    """A log of readings, which do not say at what moment between two of them the current changed."""
    between, amps = intervals(log.table, columns["time_s"]), columns["current_a"]
    changes = np.flatnonzero(np.abs(np.diff(amps)) > 5 * NOISE * np.abs(amps).max())
    readings = np.median(np.diff([-1, *changes, len(between)]))
    if readings < 3 and not is_even(between):
        raise InputError(
            f"{log.table.name} has a reading or two for each step, at uneven times, so it does not tell how "
            "long the steps lasted. Replay the script's own log, or record the current at a steady rate."
        )
    log.last_s = float(np.median(between))
    doubt = " The length of each step is known only to within that." * bool(readings < _FINELY_SAMPLED)
    log.note(
        f"each reading holds until the next, and the last for {log.last_s:.4g} s like the others.{doubt}"
    )
    log.table = _with_columns(log.table, columns, used)
    return log
