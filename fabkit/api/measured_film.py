"""Comparing and fitting a stack or a reflector."""

from collections.abc import Sequence
from dataclasses import dataclass

from fabkit.api.design import Design, ExpectedFilm, expected_film
from fabkit.api.given import FITTED
from fabkit.api.measurement import Measurement
from fabkit.api.observations import check_points, notices_of, observe_film, setup_of, span_of
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile
from fabkit.etch.correction import CORRECTED, EtchFit, fit_etch
from fabkit.films.layers import PlainLayer
from fabkit.films.measured_resonances import pair_resonances
from fabkit.films.optical_thickness import layer_optics
from fabkit.films.optical_thickness_report import present_layer_optics
from fabkit.films.orders import fit_film
from fabkit.films.resonances_report import present_resonance_pairs
from fabkit.films.sample import stack_model
from fabkit.films.stack import reference_wavelength_nm, written_out
from fabkit.fitting import comparison
from fabkit.fitting import fit as fitting
from fabkit.fitting.instrument import Observation, Setup
from fabkit.fitting.report import present_comparison, present_fit
from fabkit.report.presentation import Presentation
from fabkit.report.publish import copy_names
from fabkit.report.readouts import Readout, values_of
from fabkit.search.parameters import with_values
from fabkit.spec.base import Spec, unchecked_copy
from fabkit.spec.documents import MAX_DOCUMENT_BYTES, toml_bytes
from fabkit.spec.layers import Layer
from fabkit.spec.process import Process
from fabkit.spec.stack import StackSpec
from fabkit.spectra.choices import Span


@dataclass(frozen=True)
class MeasuredFilm:
    """A film and its measurements, each with its setup and the wavelengths to keep to."""

    design: Design
    measurements: Sequence[tuple[Measurement, Setup, Span]]
    baseline: bool = False

    @classmethod
    def open(
        cls, design: Design, measurements: Sequence[Measurement], baseline: bool = False
    ) -> "MeasuredFilm":
        def span(measurement: Measurement) -> Span:
            # A reflector's default light, or a replay's, is a suggestion that a given range may go beyond.
            own = measurement._choices.range_nm
            return (
                Span(own)
                if own and (design.replayed is not None or not design.spec.spectrum)
                else span_of(design.light)
            )

        return cls(design, [(one, setup_of(one, design.light), span(one)) for one in measurements], baseline)

    @property
    def spec(self) -> Spec:
        return self.design.spec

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
            observations.append(observe_film(measurement, setup, film.sample, within, self.baseline))
            check_points(observations)
        return film, observations, Presentation(notices=[*film.notices, *notices_of(observations)])

    def compare(self) -> tuple[comparison.Comparison, Presentation]:
        film, observations, remarks = self.observe()
        compared = comparison.compare(film.sample, observations)
        resonances = present_resonance_pairs(pair_resonances(film.sample, compared))
        return compared, present_comparison(compared) + resonances + remarks

    def fit(self, free_scale: bool) -> tuple["FilmFit", Presentation]:
        film, observations, remarks = self.observe()
        found = _fit_film(self.design, film, observations, free_scale)
        return found, _present(found, copy_names(self.spec, self.inputs)) + remarks


@dataclass(frozen=True, eq=False)
class FilmFit:
    fit: fitting.Fit
    fitted: StackSpec
    etch: EtchFit | None = None

    @property
    def corrected(self) -> Process | None:
        return self.etch.corrected if self.etch else None


def _fit_film(
    design: Design, film: ExpectedFilm, observations: Sequence[Observation], free_scale: bool
) -> FilmFit:
    spec = design.spec
    if film.nominal:
        etch = fit_etch(film.nominal, film.sample, observations, free_scale)
        support = [
            Layer(
                material=layer.material,
                thickness_nm=layer.thickness_nm,
                coherent=layer.coherent,
                roughness_nm=layer.roughness_nm,
            )
            for layer in film.sample.layers
            if isinstance(layer, PlainLayer)
        ]
        layers = [*written_out(etch.film), *support]
        fitted = StackSpec(
            name=spec.name,
            ambient=spec.ambient,
            substrate=spec.substrate,
            layers=layers,
            spectrum=design.light,
            thickness_spread=spec._spread(),
        )
        return FilmFit(etch.fit, fitted, etch)
    assert isinstance(spec, StackSpec)
    model = stack_model(spec)
    if not model.parameters:
        raise InputError(
            "The spec has nothing to fit. Write each unknown as {value = 67, min = 50, max = 90}, or give a "
            "design with a recipe to fit the errors of its etch."
        )
    found = fit_film(model, observations, free_scale=free_scale)
    fitted = with_values(spec, model.parameters, found.values[: len(model.parameters)].tolist())
    return FilmFit(found, unchecked_copy(fitted, etch=None, tolerances=None))


def _present(found: FilmFit, copies: dict[InputFile, str]) -> Presentation:
    at_nm = found.etch.film.family.reference_nm if found.etch else reference_wavelength_nm(found.fitted)
    known = [one.place(found.fit.sample).range_nm for one in found.fit.observations]
    at_nm = min(max(at_nm, *(ends[0] for ends in known)), *(ends[1] for ends in known))
    shown = present_fit(found.fit, present_layer_optics(layer_optics(found.fit, at_nm), at_nm))
    if found.etch:
        facts = {"depth_um": Readout(found.etch.film.depth_um, "Depth", "µm", 4)}
        shown += Presentation(values_of(facts), facts, found.etch.notices)
    if corrected := found.corrected:
        shown += Presentation(
            headline={"corrected_process": Readout(CORRECTED, "Corrected process", listed=False)},
            files=lambda: {CORRECTED: toml_bytes(corrected)},
            outcome=f"The process for the next run is in {CORRECTED}.",
        )
    document = toml_bytes(found.fitted, copies)
    if len(document) > MAX_DOCUMENT_BYTES:
        return shown + Presentation(
            notices=[Notice("no-fitted-spec", f"The film has too many layers for {FITTED}.")]
        )
    return shown + Presentation(files=lambda: {FITTED: document})
