"""`calibrate`: from test wafers to a process."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from pydantic import ValidationError

from fabkit.api.arguments import FilePath, material_of, process_of
from fabkit.api.measurement import FileOptions, Measurement
from fabkit.api.observations import (
    FEWEST_POINTS,
    check_count,
    notices_of,
    observe_film,
    setup_of,
    without_noisy_ends,
)
from fabkit.api.results import CalibrationResult
from fabkit.api.task import Task
from fabkit.core.errors import InputError, Notice, prefixed, suggest
from fabkit.core.files import InputFile, read_input
from fabkit.core.options import option
from fabkit.core.tables import read_table
from fabkit.core.text import excerpt
from fabkit.etch.calibrate.curves import settings
from fabkit.etch.calibrate.process import Calibrated, calibrate_process
from fabkit.etch.calibrate.report import present_calibration
from fabkit.etch.calibrate.runs import MAX_RUNS, EtchRun, read_runs
from fabkit.etch.calibrate.wafers import (
    RULES,
    measure_wafers,
    possible_rules,
    trial_layer,
)
from fabkit.etch.calibration import load_process
from fabkit.films.sample import FilmSample
from fabkit.fitting.instrument import Observation
from fabkit.report.presentation import Presentation
from fabkit.spec.base import as_written
from fabkit.spec.documents import input_files
from fabkit.spec.etch import AnyProcess
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.material import Dense, hyphenated
from fabkit.spec.messages import explain
from fabkit.spec.runs import Run
from fabkit.spectra.choices import Span

MAX_SPECTRA = 200

_STRAIGHT_ON = Spectrum(wavelength_nm=1.0)

Runs = FilePath | Iterable[Run | Mapping[str, Any]] | Mapping[str, Any]
OptionsOf = Callable[[int], Sequence[FileOptions]]
"""From the number of spectra to how each is read, if it is a file."""


@dataclass(frozen=True)
class RunList:
    name: str
    runs: Sequence[EtchRun]
    spectra: Sequence[Any]
    """For each run that has one, a measurement or a path."""
    files: Sequence[InputFile] = ()
    notices: Sequence[Notice] = ()


def calibrate(
    runs: Runs,
    *,
    mixing: str | None = None,
    substrate: Dense | FilePath | None = None,
    process: AnyProcess | None = None,
    free_scale: bool = False,
    name: str = "calibrated",
    **options: Unpack[FileOptions],
) -> CalibrationResult:
    """Make a process from test wafers, and write no files. The result's `process` goes into an `Etch`.

    `runs` is a list of `models.Run`, a dictionary with an array for each of their keys, or the path of a
    table. `mixing` defaults to the rule that fits best. An earlier `process` lends its other settings,
    and its `host` is the layers' and the default `substrate`; without one, both are silicon.
    `options` are those of `Measurement.read`, for spectra that are given as paths.
    """
    return calibration_task(
        runs, lambda count: [options] * count, mixing, substrate, process, free_scale, name
    ).run()


def calibration_task(
    given: Runs,
    options_of: OptionsOf,
    mixing: str | None,
    substrate: Dense | FilePath | None,
    process: AnyProcess | None,
    free_scale: bool,
    name: str,
) -> Task[CalibrationResult]:
    rule, named = _rule(mixing), None if process is None else process_of(process)
    earlier = None if named is None else load_process(named)
    host = (earlier and earlier.host) or "Si"
    media = FilmSpec(
        kind="stack", substrate=material_of("substrate", host if substrate is None else substrate)
    )
    listed = _table(given) if isinstance(given, str | os.PathLike) else _list(given)
    runs, measurements = _opened(listed, options_of)

    def work() -> tuple[Calibrated, Presentation]:
        layer = trial_layer(media, possible_rules(runs, rule)[0], host)
        each = zip((run for run in runs if run.spectrum), measurements, strict=True)
        observations = [_observed(run, measurement, layer) for run, measurement in each]
        wafers, used, remarks = measure_wafers(runs, observations, media, rule, free_scale, host)
        notices = [*notices_of(observations), *remarks, *listed.notices]
        origin = f"{len(runs)} test etches in {listed.name}, {len(measurements)} of them fitted from spectra."
        calibrated = calibrate_process(wafers, used, notices, name, origin, earlier)
        return calibrated, present_calibration(calibrated, name)

    inputs = [
        *listed.files,
        *input_files((named, media)),
        *(file for one in measurements for file in one._inputs()),
    ]
    return Task(CalibrationResult, f"Calibration: {name[:200]}", None, inputs, work)


def _table(path: FilePath) -> RunList:
    file = read_input(path)
    runs, notices = read_runs(read_table(file))
    spectra = [file.path.parent / run.spectrum.replace("\\", "/") for run in runs if run.spectrum]
    return RunList(file.name, runs, spectra, [file], notices)


def _list(given: Any) -> RunList:
    if isinstance(given, Mapping):
        columns = as_written(list(given.values()))
        if not all(isinstance(column, list) and len(column) == len(columns[0]) for column in columns):
            raise InputError("runs: a dictionary needs a list for each key, all of one length.")
        given = [
            {
                key: cell
                for key, cell in zip(given, row, strict=True)
                if not (isinstance(cell, float) and math.isnan(cell))
            }
            for row in zip(*columns, strict=True)
        ]
    if isinstance(given, Run) or not isinstance(given, Iterable):
        raise InputError(f"runs: expected a list of runs or the path of a table, not {type(given).__name__}.")
    runs, spectra = [], []
    for place, entry in enumerate(given):
        if place == MAX_RUNS:
            raise InputError(f"runs: there are more than the limit of {MAX_RUNS:,}. Use fewer.")
        try:
            run = Run.model_validate(entry)
        except ValidationError as error:
            raise InputError(explain(error, entry, "runs", str(place))) from None
        spectra += [] if run.spectrum is None else [run.spectrum]
        levels = run.thickness_nm, run.porosity, run.index, run.wavelength_nm
        spectrum = None if run.spectrum is None else "spectrum"
        runs.append(EtchRun(f"runs.{place}", run.current_density_ma_cm2, run.time_s, spectrum, *levels))
    return RunList("the list", runs, spectra)


def _opened(listed: RunList, options_of: OptionsOf) -> tuple[list[EtchRun], list[Measurement]]:
    """The runs, named for their measurements; and those."""
    if not listed.runs or not settings(np.array([run.current for run in listed.runs])).any():
        raise InputError(f"{listed.name} needs runs at two or more different currents. Add a test wafer.")
    check_count(len(listed.spectra), MAX_SPECTRA)
    pending = zip(listed.spectra, options_of(len(listed.spectra)), strict=True)
    runs, measurements = [], []
    for run in listed.runs:
        if run.spectrum:
            spectrum, options = next(pending)
            with prefixed(run.where):
                measurements.append(
                    spectrum if isinstance(spectrum, Measurement) else Measurement.read(spectrum, **options)
                )
            run = replace(run, spectrum=measurements[-1].name)
        runs.append(run)
    return runs, measurements


def _observed(run: EtchRun, measurement: Measurement, layer: FilmSample) -> Observation:
    with prefixed(run.where):
        if measurement._setup.medium not in (None, "air", 1.0):
            raise InputError(f"a calibration takes dry layers. Leave out {option('medium')}.")
        within = Span(layer.range_nm, "the materials' tables")
        observation = observe_film(measurement, setup_of(measurement, _STRAIGHT_ON), layer, within)
        if len(observation.measurement.values) < FEWEST_POINTS:
            raise InputError(
                f"{observation.measurement.name} has under {FEWEST_POINTS} usable points. Measure more."
            )
    if measurement._choices.range_nm:
        return observation
    return replace(observation, measurement=without_noisy_ends(observation.measurement))


def _rule(typed: str | None) -> str | None:
    if typed is None:
        return None
    rule = hyphenated(typed)
    if rule not in RULES:
        raise InputError(f"{option('mixing')} {excerpt(typed)} is not known. {suggest(rule, RULES)}")
    return rule
