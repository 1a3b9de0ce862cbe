"""The spectra of a series that one file holds, each with its time and its place on the wafer."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.tables import Table, read_table
from fabkit.core.tables.numbers import is_number, parse_column
from fabkit.spectra.choices import Ambiguous, Choices
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import describe
from fabkit.spectra.readers import ocean
from fabkit.spectra.readers.axes import is_ordered, names_axis
from fabkit.spectra.readers.common import check_size
from fabkit.spectra.scan import select
from fabkit.spectra.series.labels import Label, first_rows, label_columns, labels_of, role_of, unit_notes
from fabkit.spectra.series.times import Moment, header_moment, moment_in, moment_under, time_unit

_FEWEST_POINTS = 10
_SCAN = re.compile(
    r"(?i)(?:dark|background|bg|white|lamp|ref(?:erence)?)(?:[\W_]*(?:spectrum|scan|counts))?\W*\d?"
)


@dataclass(frozen=True)
class Frame:
    label: Label
    file: SpectrumFile
    """It holds this spectrum alone."""


def is_scan(name: str) -> bool:
    """Whether a name is that of a dark or reference scan."""
    return _SCAN.fullmatch(name) is not None


def frames_in(file: SpectrumFile, choices: Choices, head: str = "") -> list[Frame]:
    """The spectrum that `compare` would take, and where it would ask which, all the samples."""
    is_timed = (
        len(file.spectra) > 1 and choices.column is None and all(moment_in(one.name) for one in file.spectra)
    )
    if not is_timed:
        with suppress(Ambiguous):
            curve, chosen = select(file.name, file.spectra, choices)
            moment = header_moment(head) or (moment_in(curve.name) if len(file.spectra) > 1 else None)
            notes = (*file.notes, chosen) if chosen else file.notes
            return [Frame(Label(file.name, moment), replace(file, spectra=[curve], notes=notes))]
    samples = [curve for curve in file.spectra if not curve.auxiliary and not is_scan(curve.name)]
    if choices.quantity and (wanted := [curve for curve in samples if curve.quantity == choices.quantity]):
        samples = wanted
    left = ", ".join(
        repr(curve.name) for curve in file.spectra if is_scan(curve.name) and not curve.auxiliary
    )
    file = replace(file, notes=file.notes + (f"Passed over {left}, as no sample.",) * bool(left))
    return [
        Frame(Label(curve.name, moment_in(curve.name)), replace(file, spectra=[curve])) for curve in samples
    ]


def labelled_frames(file: InputFile, head: str, choices: Choices) -> list[Frame] | None:
    """The spectra of a table with columns of times or positions; None for any other file.

    It has a column for each time, a row for each spectrum, or a row for each point.
    """
    if ocean.SIGNATURE.search(head) or not any(len(row) > 2 and _may_label(row) for row in first_rows(head)):
        return None
    try:
        table = read_table(file)
    except InputError:
        return None
    table = replace(table, notes=table.notes + unit_notes(table))
    frames = []
    for label, curves in list(_by_column(table)) or list(_by_row(table)) or list(_by_point(table)):
        curve, chosen = select(file.name, curves, choices)
        notes = (*table.notes, chosen) if chosen else table.notes
        frames.append(Frame(label, SpectrumFile("plain table", [curve], notes, True, file.name)))
    return frames or None


def _may_label(row: Sequence[str]) -> bool:
    if sum(map(is_number, row)) >= _FEWEST_POINTS and not (is_number(row[0]) or names_axis(row[0])):
        return True
    is_spectral = any(map(names_axis, row[:8])) or sum(map(is_number, row)) >= 2
    return is_spectral and any(map(role_of, row[:8]))


def _by_column(table: Table) -> Iterator[tuple[Label, list[Curve]]]:
    """Under a row such as "Time (s),0,30,60", which no wavelength could begin."""
    corner, *times = table.headings
    moments = [moment_under(corner, time) for time in times] if time_unit(corner) else []
    if moments and all(moments) and moments[0] == Moment(0):
        for place, (time, moment) in enumerate(zip(times, moments, strict=True), 1):
            name, y = f"{time} {time_unit(corner)}", table.numbers(place, blanks=True)
            yield Label(name, moment), [describe(name, table.numbers(0), y, "", "", hint=table.name)]


def _by_row(table: Table) -> Iterator[tuple[Label, list[Curve]]]:
    is_headed = any(table.headings[1:])
    cells = list(table.headings) if is_headed else [column.cells[0] for column in table.columns]
    places = [place for place, cell in enumerate(cells) if is_number(cell)]
    if len(places) < _FEWEST_POINTS or places[0] == 0:
        return
    axis = parse_column([cells[place] for place in places], {".", ","}, grouping=False)
    first = table.columns[0].values[1:]
    is_column_the_axis = not label_columns(table) and np.all(first >= 100) and is_ordered(first)
    if axis.fault or not is_ordered(axis.values) or axis.values.min() <= 0 or is_column_the_axis:
        return
    check_size(table.name, len(table), len(table) * len(places))
    rows = np.array([table.numbers(place, blanks=True) for place in places]).T
    labels = labels_of(table, range(len(table)))
    if not label_columns(table):
        labels = [Label(one.name, moment_in(one.name)) for one in labels]
    x_label = f"({axis.unit})" * bool(axis.unit)
    for label, y in list(zip(labels, rows, strict=True))[not is_headed :]:
        yield label, [describe(label.name, axis.values, y, x_label, "", hint=table.name)]


def _by_point(table: Table) -> Iterator[tuple[Label, list[Curve]]]:
    keys = list(label_columns(table).values())
    axes = [
        place for place, heading in enumerate(table.headings) if names_axis(heading) and place not in keys
    ]
    others = [
        place for place, one in enumerate(table.columns) if one.has_numbers and place not in keys + axes
    ]
    if not (keys and axes and others):
        return
    groups: dict[tuple[str, ...], list[int]] = {}
    for row, key in enumerate(zip(*map(table.text, keys), strict=True)):
        groups.setdefault(key, []).append(row)
    if len(groups) * _FEWEST_POINTS > len(table):  # such as the time of each point of one sweep
        return
    check_size(table.name, len(groups), len(table))
    x, x_label = table.numbers(axes[0]), table.headings[axes[0]]
    values = [(table.headings[place], table.numbers(place, blanks=True)) for place in others]
    for label, rows in zip(
        labels_of(table, [rows[0] for rows in groups.values()]), groups.values(), strict=True
    ):
        curves = [
            describe(heading, x[rows], y[rows], x_label, heading, hint=table.name) for heading, y in values
        ]
        yield label, curves
