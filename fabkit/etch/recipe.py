"""`[etch]`: a designed film's recipe, and the spectrum that the recipe gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.etch.bench import Bench
from fabkit.etch.calibration import Calibration, is_wafer, load_process
from fabkit.etch.limits import clock_notices, film_notices, layer_label, reach_notices, source_notices
from fabkit.etch.replay import replay
from fabkit.etch.schedule import recipe_for, sacrificial_run
from fabkit.etch.steps import Steps
from fabkit.films.graded import GradedFilm
from fabkit.films.layers import Items
from fabkit.films.optics import Parts, stack_parts
from fabkit.films.spectrum import FilmSpectrum, check_work, light_of, solve_spectrum
from fabkit.spec.etch import Etch
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.material import Dense, Material

_NOTICEABLE_RMS = 0.01


@dataclass(frozen=True)
class IdealFilm:
    """The layers to etch, as arrays of shape (layers,), and the film that they ideally are."""

    level: Floats
    index: Floats
    thickness_nm: Floats
    parts: Parts
    name: Callable[[int], str] = layer_label
    support: Items = ()
    """What lies between the etched film and the substrate."""
    table_rows: int = 1000

    def supported(self, film: GradedFilm, substrate: Material) -> Parts:
        return lambda w: [film.layers(w), *stack_parts(self.support, w, substrate)]


@dataclass(frozen=True)
class EtchRecipe:
    """A recipe that the source can run, and the film that it leaves."""

    steps: Steps
    sacrificial: Steps | None
    film: GradedFilm


@dataclass(frozen=True, eq=False)
class Etching:
    """A film's recipe, and the spectra with and without the source's imperfections."""

    title: str
    bench: Bench
    ideal: IdealFilm
    ideal_spectrum: FilmSpectrum
    notices: Sequence[Notice]
    """What the film breaks of the process's and the source's limits."""
    spectrum: FilmSpectrum
    """The recipe's or, without one, the ideal one."""
    recipe: EtchRecipe | None = None
    uncompensated: FilmSpectrum | None = None
    """Of a recipe that ignores the process's drift."""
    cautions: Sequence[Notice] = ()
    """What the run sheet must say."""


def bench_for(etch: Etch, reference_nm: float, pores: Dense = "air") -> Bench:
    """Load the process, and check it against [etch]."""
    try:
        process = load_process(etch.process)
    except InputError as error:
        raise InputError(f"etch.process: {error}") from None
    if etch.liftoff and not process.liftoff:
        raise InputError(f"etch.liftoff: the process {process.name!r} has no [liftoff] table. Add one to it.")
    bench = Bench(Calibration(process, reference_nm, pores), etch)
    step, clock = etch.fixed_step_s, bench.source.resolution_s
    if step and clock and step > clock and abs(step / clock - round(step / clock)) > 1e-6:
        raise InputError(
            f"etch.fixed_step_s: {step:g} s is no multiple of the process's source.resolution_s, {clock:g}. "
            "Make it one."
        )
    return bench


def etch_film(
    spec: FilmSpec,
    bench: Bench,
    ideal: IdealFilm,
    light: Spectrum,
    steps: Steps | None = None,
    barred: Sequence[Notice] = (),
) -> Etching:
    """The recipe of a film, and its spectra. A design made on the source's clock brings its own `steps`."""
    recipe, notices = _recipe(bench, ideal, steps, barred)
    notices += bench.calibration.host_notices(light_of(light)[0])
    wanted = solve_spectrum(spec, light, ideal.parts, ideal.table_rows)
    if recipe is None:
        return Etching(spec.title, bench, ideal, wanted, notices, wanted)
    check_work(light, len(recipe.film.blurred.index))
    uncompensated = None
    if bench.process.drift:
        naive = replace(bench, calibration=bench.calibration.with_process(drift=None))
        film = replay(bench.calibration, recipe_for(naive, ideal.level, ideal.thickness_nm))
        uncompensated = solve_spectrum(spec, light, ideal.supported(film, spec.substrate))
    spectrum = solve_spectrum(spec, light, ideal.supported(recipe.film, spec.substrate))
    cautions = list(_cautions(spec, bench, recipe, bool(ideal.support)))
    cautions += _departure(spec, bench, spectrum.rms_from(wanted))
    return Etching(spec.title, bench, ideal, wanted, notices, spectrum, recipe, uncompensated, cautions)


def _recipe(
    bench: Bench, ideal: IdealFilm, steps: Steps | None, barred: Sequence[Notice]
) -> tuple[EtchRecipe | None, list[Notice]]:
    """Convert a profile to current steps; None if it breaks a limit of the process or of the source."""
    calibration = bench.calibration
    reach = list(reach_notices(calibration, ideal.level, ideal.index, ideal.thickness_nm, ideal.name))
    notices = [*(reach or barred), *film_notices(calibration, ideal.level, ideal.thickness_nm, ideal.name)]
    if any(notice.unfit for notice in notices):
        return None, notices
    steps = steps or recipe_for(bench, ideal.level, ideal.thickness_nm)
    sacrificial = sacrificial_run(bench)
    notices += source_notices(bench, steps, "the recipe")
    if sacrificial:
        notices += source_notices(bench, sacrificial, "the sacrificial run")
    notices += bench.voltage_notices()
    if bench.has_equal_steps:
        notices += clock_notices(bench, steps.duration_s[0])
    if any(notice.unfit for notice in notices):
        return None, notices
    return EtchRecipe(steps, sacrificial, replay(calibration, steps)), notices


def _departure(spec: FilmSpec, bench: Bench, rms: float) -> Iterator[Notice]:
    if rms > _NOTICEABLE_RMS:
        causes = (
            ("the equal steps", bench.has_equal_steps),
            ("the source's resolution", bench.source.resolution_ma or bench.source.resolution_s),
            ("the process's blur_nm", bench.process.blur_nm and spec.kind == "stack"),  # a design has it too
            ("any difference between the layers' materials and the process's", True),
        )
        yield Notice(
            "recipe-differs",
            f"The recipe's spectrum differs from the ideal one by RMS {rms:.3f}. Look at "
            f"{', and at '.join(cause for cause, applies in causes if applies)}.",
        )


def _cautions(spec: FilmSpec, bench: Bench, made: EtchRecipe, supported: bool) -> Iterator[Notice]:
    etch, instrument = bench.etch, bench.instrument
    if "area_cm2" not in etch.model_fields_set:
        message = "The currents are for an area of 1 cm². Set etch.area_cm2 to your cell's."
        yield Notice("area-assumed", message)
    on_wafer = is_wafer(spec.substrate, bench.process)
    if bench.liftoff and on_wafer:
        yield Notice(
            "substrate-differs",
            "The recipe lifts the film off, and the spectrum is that of a film on silicon. Set substrate to "
            "what the film will lie on, or etch.liftoff = false.",
        )
    if not bench.liftoff and not on_wafer and not supported:
        yield Notice(
            "substrate-differs",
            "The recipe has no lift-off, so it leaves the film on its wafer, and the spectrum is for another "
            'substrate. Set substrate to the wafer, such as "Si", or give the process a [liftoff].',
        )
    if instrument is None:
        return
    peak = max(run.current.max() for run in (made.steps, made.sacrificial) if run)
    peak_ma, source_range = peak * etch.area_cm2, bench.source_range(peak)
    if source_range.limit_v < 20 and not etch.voltage_limit_v:
        yield Notice(
            "low-voltage-limit",
            f"At {peak_ma:.5g} mA a {instrument.title} gives at most {source_range.limit_v:g} V. Check that "
            "your cell needs less, or it will get less current than the recipe asks.",
        )
    if etch.instrument == "keithley-2600" and source_range.nominal_ma > 1000:
        models = "2601, 2602 or 2604" if source_range.nominal_ma > 1500 else "2611, 2612, 2614 or 263x"
        message = f"Of the 2600 series, {peak_ma:.5g} mA takes a {models}. Check yours."
        yield Notice("instrument-model", message)
    if instrument.equal_steps and etch.step_overhead_s is None:
        yield Notice(
            "overhead-assumed",
            f"The 2400's overhead on each step is taken from its manual, as {1000 * bench.overhead_s:g} ms. "
            f"Each ms that yours differs shifts the spectrum by {0.001 / made.steps.duration_s[0]:.2%}. "
            "Measure it on a resistor, and set etch.step_overhead_s.",
        )
