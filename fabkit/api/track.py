"""`track`: fringes, a line or a fit, followed through a series of spectra."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Unpack

from numpy.typing import ArrayLike

from fabkit.api.arguments import FilePath, word_of
from fabkit.api.load import SpecLike
from fabkit.api.measurement import FileOptions, Measurements
from fabkit.api.results import TrackResult
from fabkit.api.task import Task
from fabkit.api.track_series import OpenSeries
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.report.blocks import Series
from fabkit.report.presentation import Presentation
from fabkit.spectra.prepare import MeasuredSpectrum, prepare
from fabkit.spectra.series.line import LineFollower
from fabkit.spectra.series.reading import Reading
from fabkit.spectra.series.report import TrackedSeries, present_series
from fabkit.spectra.series.shift import FringeFollower

if TYPE_CHECKING:
    from fabkit.api.track_fit import FitFollower

_FEATURES = {"fringes": "fringe", "peak": "peaks", "dip": "dips valley"}
_OF_THE_SCALE = {"quantity-inferred", "values-scaled", "outside-range", "reference-ideal"}


def track(
    measurements: Measurements,
    *,
    feature: str | None = None,
    spec: SpecLike | None = None,
    baseline: bool = False,
    free_scale: bool = False,
    positions: FilePath | None = None,
    interval_s: float | None = None,
    time_s: ArrayLike | None = None,
    **options: Unpack[FileOptions],
) -> TrackResult:
    """Follow a series of spectra, which need no reference, and write no files. `series` has a row for each.

    `measurements` are files, folders or patterns, which are taken in natural order, or `Measurement`s, which
    keep theirs. `feature` is "fringes" (the default), "peak" or "dip". With a `spec` each spectrum is fitted
    instead, and `baseline` and `free_scale` are as for `fit`. `positions` is a table of each spectrum's name
    with x_mm and y_mm, or with time_s. `interval_s` or `time_s` gives the times. The `options` are those of
    `Measurement.read`, for every spectrum.
    """
    series = OpenSeries.of(measurements, positions, options, interval_s, time_s)
    return tracking_task(series, feature, spec, baseline, free_scale).run()


def tracking_task(
    series: OpenSeries, feature: str | None, spec: SpecLike | None, baseline: bool, free_scale: bool
) -> Task[TrackResult]:
    title = f"Series: {series.title}"
    if spec is None:
        if free_scale:
            raise InputError(
                f"{option('free_scale')} belongs to a fit. Give {option('spec')}, or leave it out."
            )
        name = word_of("feature", feature or "fringes", _FEATURES)
        follower = (
            FringeFollower(series.has_range) if name == "fringes" else LineFollower(name, series.has_range)
        )
        return Task(TrackResult, title, None, series.inputs, partial(_follow, series, name, follower))
    if feature is not None:
        raise InputError(
            f"With {option('spec')}, each spectrum is fitted whole. Leave out {option('feature')}."
        )
    from fabkit.api.track_fit import FitFollower

    fitter = FitFollower(spec, free_scale, baseline)
    inputs = [*(fitter.design.stored or ()), *series.inputs]
    return Task(TrackResult, title, fitter.design.spec, inputs, partial(_follow, series, "fit", fitter))


def _follow(
    series: OpenSeries, feature: str, follower: "FringeFollower | LineFollower | FitFollower"
) -> tuple[list[Path], Presentation]:
    labels, readings, remarks = [], [], _Remarks(has_scale=feature == "fit")
    ends: list[Series] = []
    for label, measurement in series.spectra():
        labels.append(label)
        try:
            if isinstance(measurement, InputError):
                raise measurement
            if isinstance(follower, FringeFollower | LineFollower):
                measured = prepare(measurement._file, measurement._choices, any_scale=True)
                readings.append(follower.read(measured.wavelength_nm, measured.values))
            else:
                observation = follower.observe(measurement)
                measured = observation.measurement
                readings.append(follower.read(observation))
        except InputError as error:
            readings.append(Reading(status="bad-file", note=str(error)))
            continue
        remarks.add(measured, measurement.name)
        ends[1:] = [Series(label.name, measured.wavelength_nm, measured.values)]
    if not ends:
        cause = readings[0].note if readings else "No file holds a sample's spectrum. Check the names."
        raise InputError(f"None of the {len(readings):,} spectra can be used. " * (len(readings) > 1) + cause)
    if isinstance(follower, FringeFollower) and (narrower := follower.narrowed(len(readings))):
        return _follow(series, feature, narrower)
    time_s, place_mm, said = series.times_and_places(labels)
    tracked = TrackedSeries(feature, [label.name for label in labels], time_s, place_mm, readings, ends)
    facts = follower.facts if isinstance(follower, FringeFollower) else {}
    notices = [*follower.notices(), *said, *remarks]
    return series.paths, present_series(tracked, facts) + Presentation(notices=notices)


class _Remarks:
    """What reading says of the spectra. Sentences that differ only in their numbers are told once."""

    def __init__(self, has_scale: bool) -> None:
        self._has_scale = has_scale
        self._firsts: dict[tuple[str, str], Notice] = {}
        self._counts: Counter[tuple[str, str]] = Counter()

    def add(self, measured: MeasuredSpectrum, name: str) -> None:
        for notice in measured.notices:
            if self._has_scale or notice.code not in _OF_THE_SCALE:
                key = notice.code, re.sub(r"'.*'|[-+]?\d[\d.,e+-]*", "", notice.message.replace(name, ""))
                self._firsts.setdefault(key, notice)
                self._counts[key] += 1

    def __iter__(self) -> Iterator[Notice]:
        for key, notice in self._firsts.items():
            more = self._counts[key] - 1
            yield replace(notice, message=notice.message + f" Likewise for {more:,} more." * bool(more))
