"""`fit`: a stack's free numbers, or an etch's errors, from measured spectra."""

from collections.abc import Sequence
from dataclasses import dataclass

from fabkit.api.compare import MeasuredDesign
from fabkit.api.design import FITTED, Design, ExpectedFilm
from fabkit.api.load import SpecLike
from fabkit.api.measurement import Measurements
from fabkit.api.results import FitResult
from fabkit.api.task import Task
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile
from fabkit.etch.correction import CORRECTED, EtchFit, fit_etch
from fabkit.films.layers import PlainLayer
from fabkit.films.sample import stack_model
from fabkit.films.stack import written_out
from fabkit.fitting import fit as fitting
from fabkit.fitting.instrument import Observation
from fabkit.fitting.report import present_fit
from fabkit.report.presentation import Presentation
from fabkit.report.publish import copy_names
from fabkit.search.parameters import with_values
from fabkit.spec.base import unchecked_copy
from fabkit.spec.documents import MAX_DOCUMENT_BYTES, toml_bytes
from fabkit.spec.layers import Layer
from fabkit.spec.process import Process
from fabkit.spec.stack import StackSpec


@dataclass(frozen=True, eq=False)
class FilmFit:
    fit: fitting.Fit
    fitted: StackSpec
    etch: EtchFit | None = None

    @property
    def corrected(self) -> Process | None:
        return self.etch.corrected if self.etch else None


def fitting_task(spec: SpecLike, measurements: Measurements, free_scale: bool) -> Task[FitResult]:
    measured = MeasuredDesign.open(spec, measurements)
    loaded, inputs = measured.design.spec, measured.inputs

    def work() -> tuple[FilmFit, Presentation]:
        film, observations, remarks = measured.observe()
        found = _fit_film(measured.design, film, observations, free_scale)
        return found, _present(found, copy_names(loaded, inputs)) + remarks

    return Task(FitResult, f"Fit: {loaded.title}", loaded, inputs, work)


def fit(spec: SpecLike, measurements: Measurements, *, free_scale: bool = False) -> FitResult:
    """Fit a stack's `Free` numbers or, for a design without any, the errors of its etch. Write no files.

    The arguments are those of `compare`. `free_scale` also fits a factor on each spectrum.
    """
    return fitting_task(spec, measurements, free_scale).run()


def _fit_film(
    design: Design, film: ExpectedFilm, observations: Sequence[Observation], free_scale: bool
) -> FilmFit:
    spec = design.spec
    if film.nominal:
        etch = fit_etch(film.nominal, film.sample, observations, free_scale)
        support = [
            Layer(material=layer.material, thickness_nm=layer.thickness_nm, coherent=layer.coherent)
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
        )
        return FilmFit(etch.fit, fitted, etch)
    assert isinstance(spec, StackSpec)
    model = stack_model(spec)
    if not model.parameters:
        raise InputError(
            "The spec has nothing to fit. Write each unknown as {value = 67, min = 50, max = 90}, or give a "
            "design with a recipe to fit the errors of its etch."
        )
    found = fitting.fit(model, observations, free_scale=free_scale)
    fitted = with_values(spec, model.parameters, found.values[: len(model.parameters)].tolist())
    return FilmFit(found, unchecked_copy(fitted, etch=None, tolerances=None))


def _present(found: FilmFit, copies: dict[InputFile, str]) -> Presentation:
    shown = present_fit(found.fit)
    if found.etch:
        film = found.etch.film
        facts = {"reference_wavelength_nm": film.family.reference_nm, "depth_um": film.depth_um}
        shown += Presentation(facts, facts, found.etch.notices)
    if corrected := found.corrected:
        shown += Presentation(
            headline={"corrected_process": CORRECTED}, files=lambda: {CORRECTED: toml_bytes(corrected)}
        )
    document = toml_bytes(found.fitted, copies)
    if len(document) > MAX_DOCUMENT_BYTES:
        return shown + Presentation(
            notices=[Notice("no-fitted-spec", f"The film has too many layers for {FITTED}.")]
        )
    return shown + Presentation(files=lambda: {FITTED: document})
