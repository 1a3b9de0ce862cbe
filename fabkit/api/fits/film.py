"""The inputs of a film's comparison or fit: its design, and its measurements with their conditions.

A *film* is a stack or a reflector. The *expected film* is the one that its design, or its etch recipe, should
produce. A *replay* is a film computed from a table of etch current against time. An *observation* is a
corrected spectrum together with the optical setup to simulate.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fabkit.api.measurements.measurement import Measurement
from fabkit.api.measurements.observations import (
    check_point_count,
    notices_of,
    observe_film,
    resolve_setup,
    wavelength_span,
)
from fabkit.core.arrays import Floats
from fabkit.core.files import InputFile
from fabkit.etch.designs.expected import ExpectedFilm, FilmDesign, expected_film
from fabkit.etch.designs.fit import FilmFit, fit_design, present_film_fit
from fabkit.films.measured_bands import pair_bands
from fabkit.films.measured_report import present_band_pairs, present_resonance_pairs
from fabkit.films.measured_resonances import pair_resonances
from fabkit.fitting import comparison
from fabkit.fitting.instrument import Observation, Setup
from fabkit.fitting.report import present_comparison
from fabkit.report.folder import copy_names
from fabkit.report.presentation import Presentation
from fabkit.search.parameters import free_parameters
from fabkit.spectra.choices import WavelengthRange


def film_conditions(design: FilmDesign, measurement: Measurement) -> tuple[Setup, WavelengthRange]:
    """Return a measurement's optical setup, and the range of wavelengths to use.

    The design's range applies, unless it is only a default (that of a replay, or of a reflector without
    `[spectrum]`) and the measurement states its own.
    """
    setup = resolve_setup(measurement, design.light)
    stated_range = measurement._choices.range_nm
    if stated_range and (design.replayed_steps is not None or not design.spec.spectrum):
        return setup, WavelengthRange(stated_range)
    return setup, wavelength_span(design.light)


def _without_baseline(observation: Observation, baseline: tuple[Floats, Floats] | None) -> Observation:
    """Return a spectrum as R or T, given its fitted gain and offset if it has any."""
    if baseline is None:
        return observation
    (gain, offset), measured = baseline, observation.measurement
    values = ((measured.values - offset) / np.maximum(gain, 1e-12)).clip(0, 1.5)  # the gain may vanish
    return replace(observation, measurement=replace(measured, values=values), baseline=False)


class MeasuredFilm:
    """A film design and its measurements. `baseline` gives each spectrum a smooth gain and offset."""

    def __init__(self, design: FilmDesign, measurements: Sequence[Measurement], baseline: bool) -> None:
        self.spec = design.spec
        self._design = design
        self._measurements = measurements
        self._conditions = [film_conditions(design, measurement) for measurement in measurements]
        self._baseline = baseline

    @property
    def inputs(self) -> list[InputFile]:
        """Return the files, besides the spec's own, that are copied into the output folder."""
        measured = (file for measurement in self._measurements for file in measurement._input_files())
        return [*(self._design.stored_files or ()), *measured]

    @property
    def fits_etch(self) -> bool:
        """Whether a fit varies the errors of an etch, and not the spec's free numbers."""
        return self.spec.kind == "reflector" or bool(self.spec.etch and not free_parameters(self.spec))

    def compare(self) -> tuple[comparison.Comparison, Presentation]:
        """Return the comparison of the measured spectra with the expected film's, and its presentation."""
        film, observations, notices = self._observe()
        compared, features = self._compare_features(film, observations, is_fit=False)
        return compared, present_comparison(compared) + features + notices

    def fit(self, free_scale: bool, ideal_model: bool = False) -> tuple[FilmFit, Presentation]:
        """Return the fit of the film to the measured spectra, and its presentation.

        `free_scale` also fits a constant factor on each spectrum, and `ideal_model` keeps nuisance
        parameters out of the fit of an etch.
        """
        film, observations, notices = self._observe()
        film_fit = fit_design(self._design, film, observations, free_scale, ideal_model)
        features = Presentation()
        if film.nominal_etch:
            spectra = list(map(_without_baseline, observations, film_fit.fit.baselines))
            features = replace(self._compare_features(film, spectra, is_fit=True)[1], outcome="")
        return film_fit, features + present_film_fit(film_fit, copy_names(self.spec, self.inputs)) + notices

    def _compare_features(
        self, film: ExpectedFilm, observations: Sequence[Observation], is_fit: bool
    ) -> tuple[comparison.Comparison, Presentation]:
        """Return the comparison with the expected film, and the presentation of its bands and resonances."""
        compared = comparison.compare(film.sample, observations)
        targets = list(self.spec.targets_by_key.values())
        compared = replace(compared, band_pairs=pair_bands(film.sample, compared, targets))
        bands = present_band_pairs(compared.band_pairs, print_single=is_fit)
        return compared, bands + present_resonance_pairs(pair_resonances(film.sample, compared))

    def _observe(self) -> tuple[ExpectedFilm, list[Observation], Presentation]:
        """Return the expected film, the prepared spectra, and a presentation of the notices about both."""
        film, observations = expected_film(self._design), []
        for measurement, (setup, span) in zip(self._measurements, self._conditions, strict=True):
            observations.append(observe_film(measurement, setup, film.sample, span, self._baseline))
            check_point_count(observations)
        return film, observations, Presentation(notices=[*film.notices, *notices_of(observations)])
