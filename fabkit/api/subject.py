"""The film that SPEC stands for in `compare` and `fit`: a spec, or the folder of a finished run."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from fabkit.api import reflector, stack
from fabkit.api import specs as api
from fabkit.core.columns import csv_bytes
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile, read_input
from fabkit.core.tables import read_table
from fabkit.etch.correction import NominalEtch, design_of
from fabkit.etch.export.files import illustrative
from fabkit.etch.logs import read_steps
from fabkit.etch.recipe import bench_for
from fabkit.etch.stack import check_etch, film_and_support
from fabkit.films.graded import Family
from fabkit.films.layers import spell_out
from fabkit.films.sample import Profile, Sample
from fabkit.report.folder import RESULT, read_result
from fabkit.report.outcome import Options, Outcome
from fabkit.search.parameters import free_parameters
from fabkit.spec.light import Spectrum
from fabkit.spec.load import load, parse
from fabkit.spec.material import MAX_INDEX, MAX_THICKNESS_NM, MIN_INDEX
from fabkit.spec.reflector import ReflectorSpec
from fabkit.spec.stack import StackSpec

FITTED = "fitted.toml"
_RECIPE, _PROFILE = "recipe.csv", "profile.csv"


@dataclass(frozen=True)
class Subject:
    spec: StackSpec | ReflectorSpec
    light: Spectrum
    sample: Sample
    design: NominalEtch | None = None
    """The recipe or profile, if the film is not simply the spec's layers."""
    remarks: Outcome = Outcome()  # noqa: RUF009


@dataclass(frozen=True)
class Source:
    """A film's spec and, for a finished run, its recipe or profile."""

    spec: StackSpec | ReflectorSpec
    stored: Mapping[str, InputFile] | None = None
    notices: tuple[Notice, ...] = ()

    @property
    def files(self) -> list[InputFile]:
        return list((self.stored or {}).values())

    @property
    def light(self) -> Spectrum:
        spec = self.spec
        return spec.spectrum or reflector.output_light(spec, reflector.pose(spec)[0])  # type: ignore[arg-type]


def open_source(path: Path) -> Source:
    """Quick: nothing is designed yet."""
    folder = path.parent if path.name == RESULT else path
    source = _finished_run(folder) if folder.is_dir() else Source(_film_spec(load(path), path))
    if source.spec.sweep:
        notice = Notice(
            "sweep-ignored", "The spec's sweep is left aside; its keys keep their written values."
        )
        source = Source(source.spec.model_copy(update={"sweep": ()}), None, (notice,))
    api.check(source.spec)
    return source


def _film_spec(spec: object, path: Path) -> StackSpec | ReflectorSpec:
    if not isinstance(spec, StackSpec | ReflectorSpec):
        raise InputError(
            f"{path} is of kind {getattr(spec, 'kind', None)!r}, which has no layers to set beside a "
            "spectrum. Give a stack or a reflector."
        )
    return spec


def _finished_run(folder: Path) -> Source:
    if not (folder / RESULT).exists():
        raise InputError(f"{folder} has no {RESULT}. Give a spec, or a folder that `fabkit run` wrote.")
    result, file = read_result(folder)
    if FITTED in result["files"]:
        return Source(_film_spec(load(folder / FITTED), folder / FITTED))
    if not isinstance(result.get("spec"), dict) or "measurements" in result:
        raise InputError(f"{folder} holds no design. Give a spec, or a folder that `fabkit run` wrote.")
    data = {"name": folder.resolve().name[:100], **result["spec"]}
    spec = _film_spec(parse(data, file), folder)
    if spec.sweep:
        raise InputError(
            f"{folder} holds a sweep, not one film. Run the point that you etched, and give that."
        )
    kept = [name for name in (_RECIPE, _PROFILE) if name in result["files"]][:1]
    return Source(spec, {name: read_input(folder / name) for name in kept})


def subject_of(source: Source) -> Subject:
    """A stack with free numbers is its layers; otherwise a recipe, where there is one, is what was etched."""
    spec, remarks = source.spec, Outcome(notices=source.notices)
    if isinstance(spec, ReflectorSpec):
        film = reflector.pose(spec)[0].film
        calibration = spec.etch and bench_for(spec.etch, film.reference_nm).calibration
        subject = Subject(spec, source.light, Sample(spec), remarks=remarks)
    else:
        items = spell_out(spec.layers)
        subject = Subject(spec, source.light, Sample(spec, items), remarks=remarks)
        if spec.etch is None or free_parameters(spec):
            return subject
        calibration = check_etch(spec, items, stack.reference_wavelength_nm(spec)).calibration
    stored = _designed(spec) if source.stored is None else source.stored

    if calibration:
        remarks += Outcome(notices=illustrative(calibration.process).notices)
        if _RECIPE not in stored:
            remarks += Outcome(
                notices=[Notice("no-recipe", "The design is unfit to etch, so its ideal film is used.")]
            )
    if calibration and _RECIPE in stored:
        steps, notices = read_steps(stored[_RECIPE], calibration.process)
        design, remarks = design_of(calibration, steps), remarks + Outcome(notices=notices)
    elif isinstance(spec, StackSpec):
        return replace(subject, remarks=remarks)
    elif _PROFILE in stored:
        design = _design_in(stored[_PROFILE], film)
    else:
        raise InputError(f"The run's {RESULT} lists no {_PROFILE}. Run the design again.")
    sample = Sample(spec, film_and_support(subject.sample.layers)[1], design.etched({}))
    return replace(subject, sample=sample, design=design, remarks=remarks)


def _designed(spec: StackSpec | ReflectorSpec) -> dict[str, InputFile]:
    """The tables that a run of the spec would store."""
    tables = api.compute(spec.model_copy(update=_without_tolerances(spec)), Options()).tables
    return {
        name: InputFile(Path(name), csv_bytes(tables[Path(name).stem]))
        for name in (_RECIPE, _PROFILE)
        if Path(name).stem in tables
    }


def _without_tolerances(spec: StackSpec | ReflectorSpec) -> dict[str, None]:
    """They take time, and change the design only if it is robust."""
    return {} if spec.tolerances and spec.tolerances.robust else {"tolerances": None}


def _design_in(file: InputFile, film: Family) -> NominalEtch:
    table = read_table(file)
    thickness, index = table.numbers("thickness_nm"), table.numbers("n")
    sound = (thickness > 0) & (thickness <= MAX_THICKNESS_NM) & (index >= MIN_INDEX) & (index <= MAX_INDEX)
    if not sound.all():
        raise InputError(f"{table.where(int(sound.argmin()))}: this is no layer. Run the design again.")
    porous = film.porous
    if porous is None:
        return NominalEtch(Profile(None, index, thickness, film.rayleigh), film.reference_nm)
    family = porous.model_copy(update={"rayleigh": None})
    return NominalEtch(Profile(family, film.porosity(index), thickness, porous.rayleigh), film.reference_nm)
