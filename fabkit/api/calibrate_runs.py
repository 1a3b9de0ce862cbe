"""A calibration's runs, from a table or a list, and the spectra that they name."""

import math
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from fabkit.api.arguments import FilePath, material_of
from fabkit.api.measurement import FileOptions, Measurement
from fabkit.api.observations import (
    DRY,
    FEWEST_POINTS,
    check_count,
    observe_film,
    setup_of,
    without_noisy_ends,
)
from fabkit.core.errors import InputError, Notice, prefixed
from fabkit.core.files import InputFile, read_input
from fabkit.core.options import option
from fabkit.core.tables import read_table
from fabkit.etch.calibrate.curves import settings
from fabkit.etch.calibrate.runs import MAX_RUNS, EtchRun, can_spare, read_runs, skipped
from fabkit.films.sample import FilmSample
from fabkit.fitting.instrument import Observation
from fabkit.spec.base import as_written
from fabkit.spec.documents import input_files
from fabkit.spec.light import Spectrum
from fabkit.spec.material import Material
from fabkit.spec.messages import explain
from fabkit.spec.runs import Run
from fabkit.spectra.choices import Span

MAX_SPECTRA = 200

_STRAIGHT_ON = Spectrum(wavelength_nm=1.0)

Runs = FilePath | Iterable[Run | Mapping[str, Any]] | Mapping[str, Any]
OptionsOf = Callable[[int], Sequence[FileOptions]]
"""From the number of spectra to how each is read, if it is a file."""


@dataclass(frozen=True)
class _Source:
    """A measurement or the path of one, and the liquid that its run names for it."""

    spectrum: Any
    is_wet: bool
    medium: Material | None = None


@dataclass(frozen=True)
class RunList:
    name: str
    runs: Sequence[EtchRun]
    sources: Sequence[Sequence[_Source]]
    """Of each run."""
    files: Sequence[InputFile] = ()
    notices: Sequence[Notice] = ()


@dataclass(frozen=True)
class ObservedRuns:
    """The runs whose spectra can be read, named for those."""

    runs: Sequence[EtchRun]
    spectra: Sequence[Sequence[Observation]]
    files: Sequence[InputFile]
    notices: Sequence[Notice]


def list_runs(given: Runs) -> RunList:
    listed = _table(given) if isinstance(given, str | os.PathLike) else _list(given)
    if not listed.runs or not settings(np.array([run.current for run in listed.runs])).any():
        raise InputError(f"{listed.name} needs runs at two or more different currents. Add a test wafer.")
    check_count(sum(map(len, listed.sources)), MAX_SPECTRA)
    return listed


def observe_runs(listed: RunList, options_of: OptionsOf, layer: FilmSample, baseline: bool) -> ObservedRuns:
    """`layer` is any test layer: its materials say which wavelengths can be used."""
    pending = iter(options_of(sum(map(len, listed.sources))))
    has_pairs = any(run.wet_spectrum for run in listed.runs)
    runs, spectra, files, errors = [], [], list(listed.files), []
    for run, sources in zip(listed.runs, listed.sources, strict=True):
        with prefixed(run.where):
            options = [_options(source, next(pending), has_pairs) for source in sources]
        try:
            with prefixed(run.where):
                opened = [_opened(one.spectrum, its) for one, its in zip(sources, options, strict=True)]
                observed = [_observed(*pair, layer, baseline) for pair in zip(opened, sources, strict=True)]
        except InputError as error:
            errors.append(error)
            continue
        names = {one.setup.medium in DRY: its.name for one, its in zip(observed, opened, strict=True)}
        runs.append(replace(run, spectrum=names.get(True), wet_spectrum=names.get(False)))
        spectra.append(observed)
        files += [
            *(file for one in opened for file in one._inputs()),
            *input_files(tuple(one.medium for one in sources)),
        ]
    if errors and not can_spare(runs, len(listed.runs)):
        raise errors[0]
    return ObservedRuns(runs, spectra, files, [*(skipped(str(error)) for error in errors), *listed.notices])


def _options(source: _Source, given: FileOptions, has_pairs: bool) -> FileOptions:
    """Where runs have wet spectra, the liquid is for those alone."""
    if not source.is_wet:
        return {**given, "medium": None, "ambient": None} if has_pairs else given
    own = source.spectrum._setup.medium if isinstance(source.spectrum, Measurement) else given.get("medium")
    if (source.medium or own) in DRY:
        raise InputError(
            f"a wet spectrum needs its liquid. Name it in the run's medium, or give "
            f"{option('medium', 'ethanol')}."
        )
    return given


def _opened(spectrum: Any, options: FileOptions) -> Measurement:
    return spectrum if isinstance(spectrum, Measurement) else Measurement.read(spectrum, **options)


def _observed(measurement: Measurement, source: _Source, layer: FilmSample, baseline: bool) -> Observation:
    setup = setup_of(measurement, _STRAIGHT_ON)
    setup = replace(setup, medium=source.medium or setup.medium)
    within = Span(layer.immersed(setup.medium, setup.ambient).range_nm, "the materials' tables")
    observation = observe_film(measurement, setup, layer, within, baseline)
    measured = observation.measurement
    if len(measured.values) < FEWEST_POINTS:
        raise InputError(f"{measured.name} has under {FEWEST_POINTS} usable points. Measure more.")
    is_cut = baseline or measurement._choices.range_nm
    return observation if is_cut else replace(observation, measurement=without_noisy_ends(measured))


def _sources(where: str, dry: Any, wet: Any, medium: Any) -> list[_Source]:
    with prefixed(where):
        liquid = None if wet is None or medium is None else material_of("medium", medium)
    return [
        _Source(one, is_wet, liquid if is_wet else None)
        for is_wet, one in ((False, dry), (True, wet))
        if one is not None
    ]


def _table(path: FilePath) -> RunList:
    file = read_input(path)
    runs, notices = read_runs(read_table(file))

    def beside(name: str | None) -> Path | None:
        return file.path.parent / name.replace("\\", "/") if name else None

    def liquid(name: str | None) -> Path | str | None:
        """An n,k file, a material's name or an index."""
        return beside(name) if re.search(r"\.[a-zA-Z]\w*$", name or "") else name and name.replace(",", ".")

    sources = [
        _sources(run.where, beside(run.spectrum), beside(run.wet_spectrum), liquid(run.medium))
        for run in runs
    ]
    return RunList(file.name, runs, sources, [file], notices)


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
    runs, sources = [], []
    for place, entry in enumerate(given):
        if place == MAX_RUNS:
            raise InputError(f"runs: there are more than the limit of {MAX_RUNS:,}. Use fewer.")
        try:
            run = Run.model_validate(entry)
        except ValidationError as error:
            raise InputError(explain(error, entry, "runs", str(place))) from None
        levels = run.thickness_nm, run.porosity, run.index, run.wavelength_nm
        dry, wet = (None if one is None else "spectrum" for one in (run.spectrum, run.wet_spectrum))
        runs.append(EtchRun(f"runs.{place}", run.current_density_ma_cm2, run.time_s, dry, *levels, wet))
        sources.append(_sources(runs[-1].where, run.spectrum, run.wet_spectrum, run.medium))
    return RunList("the list", runs, sources)
