"""`compare`: measured spectra beside a design's."""

from collections.abc import Sequence
from dataclasses import dataclass

from fabkit.api.design import Design, ExpectedFilm, expected_film, open_design
from fabkit.api.load import SpecLike
from fabkit.api.measurement import Measurement, Measurements, as_measurements
from fabkit.api.observations import check_count, check_points, notices_of, observe, setup_of, span_of
from fabkit.api.results import ComparisonResult
from fabkit.api.task import Task
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.fitting import comparison
from fabkit.fitting.instrument import Observation, Setup
from fabkit.fitting.report import present_comparison
from fabkit.report.presentation import Presentation
from fabkit.spectra.choices import Span


@dataclass(frozen=True)
class MeasuredDesign:
    """A film and its measurements, each with its setup and the wavelengths to keep to."""

    design: Design
    measurements: Sequence[tuple[Measurement, Setup, Span]]

    @classmethod
    def open(cls, spec: SpecLike, measurements: Measurements) -> "MeasuredDesign":
        design, listed = open_design(spec), as_measurements(measurements)
        if not listed:
            raise InputError("There are no measurements. Give one or more.")
        check_count(len(listed))

        def span(measurement: Measurement) -> Span:
            # A reflector's default light is only a suggestion, which a measurement's range may go beyond.
            own = measurement._choices.range_nm
            return Span(own) if own and not design.spec.spectrum else span_of(design.light)

        return cls(design, [(one, setup_of(one, design.light), span(one)) for one in listed])

    @property
    def inputs(self) -> list[InputFile]:
        return [
            *(self.design.stored or ()),
            *(file for one, *_ in self.measurements for file in one._inputs()),
        ]

    def observe(self) -> tuple[ExpectedFilm, list[Observation], Presentation]:
        """The film, its spectra, and what there is to say about both."""
        film, observations = expected_film(self.design), []
        for measurement, setup, within in self.measurements:
            observations.append(observe(measurement, setup, film.sample, within))
            check_points(observations)
        return film, observations, Presentation(notices=[*film.notices, *notices_of(observations)])


def comparison_task(spec: SpecLike, measurements: Measurements) -> Task[ComparisonResult]:
    measured = MeasuredDesign.open(spec, measurements)

    def work() -> tuple[comparison.Comparison, Presentation]:
        film, observations, remarks = measured.observe()
        compared = comparison.compare(film.sample, observations)
        return compared, present_comparison(compared) + remarks

    loaded = measured.design.spec
    return Task(ComparisonResult, f"Comparison: {loaded.title}", loaded, measured.inputs, work)


def compare(spec: SpecLike, measurements: Measurements) -> ComparisonResult:
    """Set measured spectra beside simulated ones, and write no files.

    `spec` is a stack or a reflector in any form that `solve` takes, its result, or its saved folder.
    `measurements` is a `Measurement` or a path, or a list of them.
    """
    return comparison_task(spec, measurements).run()
