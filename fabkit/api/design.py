"""The film that a design should have given: its layers, or what its recipe leaves."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from fabkit.api import reflector, stack
from fabkit.api.given import STEPS, GivenSpec
from fabkit.api.kinds import KINDS
from fabkit.core.checkpoint import Resources
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import InputFile, read_input
from fabkit.core.tables import read_table
from fabkit.etch.calibration import Calibration, load_process
from fabkit.etch.correction import NominalEtch
from fabkit.etch.logs import read_steps
from fabkit.etch.reflector import reflector_bench
from fabkit.etch.replayed import Replayed
from fabkit.etch.report import present_process
from fabkit.etch.stack import check_etch, film_and_support
from fabkit.etch.steps import Steps
from fabkit.films.design.reflector import output_light
from fabkit.films.graded import Family, GradedFilm
from fabkit.films.layers import spell_out
from fabkit.films.sample import FilmSample
from fabkit.films.stack import reference_wavelength_nm
from fabkit.report.folder import RESULT
from fabkit.search.parameters import free_parameters
from fabkit.spec.base import unchecked_copy
from fabkit.spec.light import Spectrum
from fabkit.spec.material import MAX_INDEX, MAX_THICKNESS_NM, MIN_INDEX
from fabkit.spec.process import Process
from fabkit.spec.reflector import ReflectorSpec
from fabkit.spec.stack import StackSpec

_RECIPE, _PROFILE = "recipe.csv", "profile.csv"

Solution = stack.StackSolution | reflector.ReflectorSolution


@dataclass(frozen=True)
class Design:
    """A film's spec, and what is known of its solution."""

    spec: StackSpec | ReflectorSpec
    solution: Solution | None = None
    stored: Sequence[InputFile] | None = None
    """Of a finished run: its recipe, or else its profile, if it has either."""
    notices: Sequence[Notice] = ()
    replayed: Steps | InputFile | None = None
    """Of a replay, whose spec has no layers: its steps."""

    @cached_property
    def light(self) -> Spectrum:
        spec = self.spec
        return spec.spectrum if isinstance(spec, StackSpec) else output_light(spec, reflector.pose(spec)[0])


@dataclass(frozen=True)
class ExpectedFilm:
    sample: FilmSample
    nominal: NominalEtch | None
    """The recipe or profile, if the film is not simply the spec's layers."""
    notices: Sequence[Notice]


def design_of(given: GivenSpec, spec: StackSpec | ReflectorSpec) -> Design:
    if isinstance(given.solution, Replayed):
        return Design(spec, replayed=given.solution.layer_steps)
    if given.folder and given.is_replay:
        steps = read_input(given.folder / STEPS)
        return Design(spec, stored=[steps], replayed=steps)
    if given.folder is None:
        return Design(spec, given.solution, None, given.notices)
    kept = [name for name in (_RECIPE, _PROFILE) if name in given.keys["files"]][:1]
    return Design(spec, stored=[read_input(given.folder / name) for name in kept])


def expected_film(design: Design) -> ExpectedFilm:
    """A stack with free numbers is its layers; otherwise a recipe, where there is one, is what was etched."""
    spec, notices = design.spec, list(design.notices)
    if design.replayed is not None and isinstance(spec, StackSpec) and spec.etch:
        return _replayed_film(spec, load_process(spec.etch.process), design.replayed)
    if isinstance(spec, ReflectorSpec):
        family, sample = reflector.pose(spec)[0].family, FilmSample(spec)
        bench = reflector_bench(spec, family.reference_nm)
        calibration = bench.calibration if bench else None
    else:
        sample = FilmSample(spec, spell_out(spec.layers))
        if spec.etch is None or free_parameters(spec):
            return ExpectedFilm(sample, None, notices)
        calibration = check_etch(spec, sample.layers, reference_wavelength_nm(spec)).calibration
        family = calibration.family
    made, remarks = (
        _stored(design, calibration, family) if design.stored is not None else (_designed(design), [])
    )
    if calibration:
        notices += present_process(calibration.process).notices
    if calibration and isinstance(made, Steps):
        nominal = NominalEtch.of_recipe(calibration, made)
    else:
        if calibration:
            notices.append(Notice("no-recipe", "The design is unfit to etch, so its ideal film is used."))
        if isinstance(spec, StackSpec):
            return ExpectedFilm(sample, None, notices)
        if not isinstance(made, GradedFilm):
            raise InputError(f"The run's {RESULT} lists no {_PROFILE}. Run the design again.")
        nominal = NominalEtch.of_profile(made)
    sample = replace(sample, layers=film_and_support(sample.layers)[1], graded=nominal.etched({}))
    return ExpectedFilm(sample, nominal, [*notices, *remarks])


def _replayed_film(spec: StackSpec, process: Process, given: Steps | InputFile) -> ExpectedFilm:
    steps = given if isinstance(given, Steps) else read_steps(given, process)[0]
    nominal = NominalEtch.of_recipe(Calibration(process, reference_wavelength_nm(spec)), steps)
    return ExpectedFilm(
        FilmSample(spec, graded=nominal.etched({})), nominal, present_process(process).notices
    )


def _designed(design: Design) -> Steps | GradedFilm | None:
    """The recipe or, without one, a reflector's profile."""
    spec, solution = design.spec, design.solution
    if solution is None:
        if not (spec.tolerances and spec.tolerances.robust):  # they take time, and change nothing else
            spec = unchecked_copy(spec, tolerances=None)
        solution = KINDS[spec.kind].stages().solve(spec, Resources())
    if solution.etching and solution.etching.recipe:
        return solution.etching.recipe.steps
    return solution.ideal if isinstance(solution, reflector.ReflectorSolution) else None


def _stored(
    design: Design, calibration: Calibration | None, family: Family
) -> tuple[Steps | GradedFilm | None, Sequence[Notice]]:
    """The same, from the folder of a finished run."""
    for file in design.stored or ():
        if calibration and file.name == _RECIPE:
            return read_steps(file, calibration.process)
        if file.name == _PROFILE:
            table = read_table(file)
            thickness, index = table.numbers("thickness_nm"), table.numbers("n")
            sound = (
                (thickness > 0)
                & (thickness <= MAX_THICKNESS_NM)
                & (index >= MIN_INDEX)
                & (index <= MAX_INDEX)
            )
            if not sound.all():
                raise InputError(
                    f"{table.where(int(sound.argmin()))}: this is no layer. Run the design again."
                )
            return GradedFilm(family, index, thickness), []
    return None, []
