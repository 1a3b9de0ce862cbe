"""Splitting a file into "frames": single spectra of a series, each with its name, time and position."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.tables import Table, read_table
from fabkit.core.tables.numbers import is_number, parse_column
from fabkit.spectra.choices import AmbiguousFileError, Choices
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.quantities import infer_curve
from fabkit.spectra.readers import ocean
from fabkit.spectra.readers.axes import is_axis_heading, is_ordered
from fabkit.spectra.readers.common import check_size, group_rows
from fabkit.spectra.scan import select_spectrum
from fabkit.spectra.series.labels import (
    FrameLabel,
    header_cells,
    heading_role,
    label_columns,
    row_labels,
    unit_notes,
)
from fabkit.spectra.series.times import (
    Timestamp,
    cell_timestamp,
    header_timestamp,
    parse_timestamp,
    time_unit,
)

_MIN_POINTS = 10
"""A row or a group of rows with fewer values is taken for a few readings rather than for a spectrum."""
_DARK_OR_REFERENCE = re.compile(
    r"(?i)(?:dark|background|bg|white|lamp|ref(?:erence)?)(?:[\W_]*(?:spectrum|scan|counts))?\W*\d?"
)


@dataclass(frozen=True)
class Frame:
    """One spectrum of a series, with its label."""

    label: FrameLabel
    file: SpectrumFile
    """A file that holds this spectrum alone."""


def is_dark_or_reference(name: str) -> bool:
    """Return whether a name is that of a dark or reference scan."""
    return _DARK_OR_REFERENCE.fullmatch(name) is not None


def split_into_frames(file: SpectrumFile, choices: Choices, header: str = "") -> list[Frame]:
    """Return the one spectrum that the choices select, or every sample if that is ambiguous or all have
    times.

    `header` is the text above the file's numbers, which may give the time of a single spectrum.
    """
    is_timed = len(file.spectra) > 1 and all(parse_timestamp(curve.name) for curve in file.spectra)
    if not is_timed or choices.column is not None:
        with suppress(AmbiguousFileError):
            curve, choice_note = select_spectrum(file.name, file.spectra, choices)
            named_time = parse_timestamp(curve.name) if len(file.spectra) > 1 else None
            timestamp = header_timestamp(header) or named_time
            notes = (*file.notes, choice_note) if choice_note else file.notes
            return [Frame(FrameLabel(file.name, timestamp), replace(file, spectra=[curve], notes=notes))]
    curves = [curve for curve in file.spectra if not curve.auxiliary]
    samples = [curve for curve in curves if not is_dark_or_reference(curve.name)]
    if choices.quantity and (wanted := [curve for curve in samples if curve.quantity == choices.quantity]):
        samples = wanted
    if skipped := [repr(curve.name) for curve in curves if is_dark_or_reference(curve.name)]:
        file = replace(file, notes=(*file.notes, f"Passed over {', '.join(skipped)}, as no sample."))
    return [
        Frame(FrameLabel(curve.name, parse_timestamp(curve.name)), replace(file, spectra=[curve]))
        for curve in samples
    ]


def read_labelled_table(file: InputFile, header: str, choices: Choices) -> list[Frame] | None:
    """Return the spectra of a table that gives times, positions or names, or None for any other file.

    The table may have a column for each time, a row for each spectrum, or a row for each point.
    """
    rows = (row for row in header_cells(header) if len(row) > 2)
    if ocean.SIGNATURE.search(header) or not any(map(_may_head_series, rows)):
        return None
    try:
        table = read_table(file)
    except InputError:
        return None
    table = replace(table, notes=table.notes + unit_notes(table))
    frames = []
    labelled = list(_spectra_in_columns(table)) or list(_spectra_in_rows(table))
    for label, curves in labelled or list(_spectra_in_long_table(table)):
        curve, choice_note = select_spectrum(file.name, curves, choices)
        notes = (*table.notes, choice_note) if choice_note else table.notes
        frames.append(Frame(label, SpectrumFile("plain table", [curve], notes, True, file.name)))
    return frames or None


def _may_head_series(row: Sequence[str]) -> bool:
    """Return whether a row could head such a table. This quick test saves reading other files twice."""
    if sum(map(is_number, row)) >= _MIN_POINTS and not (is_number(row[0]) or is_axis_heading(row[0])):
        return True
    is_spectral = any(map(is_axis_heading, row[:8])) or sum(map(is_number, row)) >= 2
    return is_spectral and any(map(heading_role, row[:8]))


def _spectra_in_columns(table: Table) -> Iterator[tuple[FrameLabel, list[Curve]]]:
    """Yield the spectra under headings such as "Time (s),0,30,60". The first time must be 0, which no axis
    has.
    """
    corner, *times = table.headings
    timestamps = [cell_timestamp(corner, time) for time in times] if time_unit(corner) else []
    if timestamps and all(timestamps) and timestamps[0] == Timestamp(0):
        for index, (time, timestamp) in enumerate(zip(times, timestamps, strict=True), 1):
            name, y = f"{time} {time_unit(corner)}", table.numbers(index, blanks=True)
            curve = infer_curve(name, table.numbers(0), y, "", "", hint=table.name)
            yield FrameLabel(name, timestamp), [curve]


def _spectra_in_rows(table: Table) -> Iterator[tuple[FrameLabel, list[Curve]]]:
    """Yield a spectrum for each row, if the first row holds a spectral axis after the columns of labels."""
    is_headed = any(table.headings[1:])
    cells = list(table.headings) if is_headed else [column.cells[0] for column in table.columns]
    indices = [index for index, cell in enumerate(cells) if is_number(cell)]
    if len(indices) < _MIN_POINTS or indices[0] == 0:
        return
    axis = parse_column([cells[index] for index in indices], {".", ","}, grouping=False)
    first = table.columns[0].values[1:]
    is_column_the_axis = not label_columns(table) and np.all(first >= 100) and is_ordered(first)
    if axis.fault or not is_ordered(axis.values) or axis.values.min() <= 0 or is_column_the_axis:
        return
    check_size(table.name, len(table), len(table) * len(indices))
    rows = np.array([table.numbers(index, blanks=True) for index in indices]).T
    labels = row_labels(table, range(len(table)))
    if not label_columns(table):
        labels = [FrameLabel(one.name, parse_timestamp(one.name)) for one in labels]
    x_label = f"({axis.unit})" * bool(axis.unit)
    for label, y in list(zip(labels, rows, strict=True))[not is_headed :]:
        yield label, [infer_curve(label.name, axis.values, y, x_label, "", hint=table.name)]


def _spectra_in_long_table(table: Table) -> Iterator[tuple[FrameLabel, list[Curve]]]:
    """Yield the curves of each group of rows with equal labels, if a column holds the spectral axis."""
    keys = list(label_columns(table).values())
    remaining = [index for index in range(len(table.columns)) if index not in keys]
    axes = [index for index in remaining if is_axis_heading(table.headings[index])]
    others = [index for index in remaining if table.columns[index].has_numbers and index not in axes]
    if not (keys and axes and others):
        return
    groups = list(group_rows(table, keys).values())
    if len(groups) * _MIN_POINTS > len(table):  # The labels may be the times of the points of one sweep.
        return
    check_size(table.name, len(groups), len(table))
    x, x_label = table.numbers(axes[0]), table.headings[axes[0]]
    values = [(table.headings[index], table.numbers(index, blanks=True)) for index in others]
    for label, rows in zip(row_labels(table, [rows[0] for rows in groups]), groups, strict=True):
        curves = [infer_curve(name, x[rows], y[rows], x_label, name, hint=table.name) for name, y in values]
        yield label, curves


frames_in = split_into_frames  # ALIAS
is_scan = is_dark_or_reference  # ALIAS
labelled_frames = read_labelled_table  # ALIAS
