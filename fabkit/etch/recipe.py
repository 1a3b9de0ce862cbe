"""`[etch]`: a designed film's recipe, and the spectrum that the recipe gives."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.core.errors import InputError, Notice
from fabkit.etch.bench import Bench
from fabkit.etch.calibration import Calibration, load_process
from fabkit.etch.export.files import exports, illustrative
from fabkit.etch.limits import clock_notices, film_notices, reach_notices, source_notices
from fabkit.etch.plan import recipe_for, sacrificial_run
from fabkit.etch.replay import replay
from fabkit.etch.steps import Steps
from fabkit.films.graded import GradedFilm
from fabkit.films.layers import Items
from fabkit.films.optics import Parts, stack_parts
from fabkit.films.spectrum import check_work, spectrum_outcome
from fabkit.report.blocks import Series
from fabkit.report.outcome import Outcome
from fabkit.spec.etch import Etch
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.material import Dense

_NOTICEABLE_RMS = 0.01


@dataclass(frozen=True)
class IdealFilm:
    """The layers to etch, as arrays of shape (layers,), and the film that they ideally are."""

    level: Floats
    index: Floats
    thickness_nm: Floats
    name: Callable[[int], str]
    """A layer, as messages call it."""
    parts: Parts
    support: Items = ()
    """What lies between the etched film and the substrate."""
    table_rows: int = 1000

    def supported(self, film: GradedFilm) -> Parts:
        return lambda wavelength_nm: [film.layers(wavelength_nm), *stack_parts(self.support, wavelength_nm)]


@dataclass(frozen=True)
class Etched:
    """A recipe that the source can run, and the film that it leaves."""

    steps: Steps
    sacrificial: Steps | None
    film: GradedFilm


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


def etched(
    bench: Bench, design: IdealFilm, steps: Steps | None = None, barred: Sequence[Notice] = ()
) -> tuple[Etched | None, list[Notice]]:
    """The recipe, unless anything bars it. A design made on the source's clock brings its own `steps`."""
    calibration = bench.calibration
    reach = list(reach_notices(calibration, design.level, design.index, design.thickness_nm, design.name))
    notices = [*(reach or barred), *film_notices(calibration, design.level, design.thickness_nm, design.name)]
    if any(notice.unfit for notice in notices):
        return None, notices
    steps = steps or recipe_for(bench, design.level, design.thickness_nm)
    sacrificial = sacrificial_run(bench)
    notices += source_notices(bench, steps, "the recipe")
    if sacrificial:
        notices += source_notices(bench, sacrificial, "the sacrificial run")
    if bench.etch.fixed_step_s or bench.needs_equal_steps:
        notices += clock_notices(bench, steps.duration_s[0])
    if any(notice.unfit for notice in notices):
        return None, notices
    return Etched(steps, sacrificial, replay(calibration, steps)), notices


def etch_outcome(
    spec: FilmSpec,
    bench: Bench,
    design: IdealFilm,
    made: Etched | None,
    light: Spectrum,
    beside: Sequence[Series] = (),
) -> Outcome:
    """The spectra and the exports; without a recipe, the ideal spectrum alone."""
    marks = illustrative(bench.process)
    ideal = spectrum_outcome(spec, light, design.parts, beside, design.table_rows)
    if made is None:
        return marks + ideal
    check_work(light, len(made.film.index))
    wanted = ideal.tables["spectrum"]
    facts, curves = {}, [*beside, first_curve(light, wanted, "ideal")]
    if bench.process.drift:
        naive = replace(bench, calibration=bench.calibration.without_drift)
        film = replay(bench.calibration, recipe_for(naive, design.level, design.thickness_nm))
        drifted = spectrum_outcome(spec, light, design.supported(film)).tables["spectrum"]
        facts["uncompensated_rms_from_ideal"] = _rms(drifted, wanted)
        curves.append(replace(first_curve(light, drifted, "drift not compensated"), style="line"))
    real = spectrum_outcome(spec, light, design.supported(made.film), curves)
    facts = {"rms_from_ideal": _rms(real.tables["spectrum"], wanted), **facts}
    notices = [
        *_cautions(spec, bench, made, bool(design.support)),
        *_departure(bench, facts["rms_from_ideal"]),
    ]
    tables = {
        "spectrum_ideal": wanted,
        "profile": profile_table(made.film),
        "profile_ideal": {"thickness_nm": design.thickness_nm, "n": design.index},
    }
    files = exports(
        bench,
        made.steps,
        made.sacrificial,
        spec.title,
        made.film.thickness_nm.sum() / 1000,
        first_curve(light, real.tables["spectrum"]),
        notices,
    )
    return marks + real + Outcome(facts, facts, notices, tables) + files


def profile_table(film: GradedFilm) -> Columns:
    columns = {"thickness_nm": film.thickness_nm, "n": film.index}
    return columns | ({"porosity": film.film.porosity(film.index)} if film.film.porous else {})


def first_curve(light: Spectrum, table: Columns, label: str | None = None) -> Series:
    """R at the first angle and polarisation of a spectrum.csv."""
    angle, polarization = np.asarray(table["angle_deg"]), np.asarray(table["polarization"])
    rows = np.flatnonzero((angle == angle[0]) & (polarization == light.polarization[0]))
    wavelength, order = np.unique(np.asarray(table["wavelength_nm"])[rows], return_index=True)
    where = f"{light.polarization[0]}, {angle[0]:g}°"
    if label is None:
        return Series(where, wavelength, np.asarray(table["R"])[rows[order]])
    label += f", {where}" * (len(rows) < len(angle))
    return Series(label, wavelength, np.asarray(table["R"])[rows[order]], "dashed")


def _rms(found: Columns, wanted: Columns) -> float:
    return float(np.sqrt(np.mean((np.asarray(found["R"]) - np.asarray(wanted["R"])) ** 2)))


def _departure(bench: Bench, rms: float) -> Iterator[Notice]:
    if rms > _NOTICEABLE_RMS:
        causes = (
            ("the equal steps", bench.etch.fixed_step_s or bench.needs_equal_steps),
            ("the source's resolution", bench.source.resolution_ma or bench.source.resolution_s),
            ("any difference between the layers' materials and the process's", True),
        )
        yield Notice(
            "recipe-differs",
            f"The recipe's spectrum differs from the ideal one by RMS {rms:.3f}. Look at "
            f"{', and at '.join(cause for cause, applies in causes if applies)}.",
        )


def _cautions(spec: FilmSpec, bench: Bench, made: Etched, supported: bool) -> Iterator[Notice]:
    etch, instrument = bench.etch, bench.instrument
    if "area_cm2" not in etch.model_fields_set:
        yield Notice(
            "area-assumed", "The currents are for an area of 1 cm². Set etch.area_cm2 to your cell's."
        )
    if bench.liftoff and spec.substrate == "Si":
        yield Notice(
            "substrate-differs",
            "The recipe lifts the film off, and the spectrum is that of a film on silicon. Set substrate to "
            "what the film will lie on, or etch.liftoff = false.",
        )
    if not bench.liftoff and spec.substrate != "Si" and not supported:
        yield Notice(
            "substrate-differs",
            "The recipe has no lift-off, so it leaves the film on its wafer, and the spectrum is for another "
            'substrate. Set substrate = "Si", or give the process a [liftoff].',
        )
    if instrument is None:
        return
    peak_ma = max(run.current.max() for run in (made.steps, made.sacrificial) if run) * etch.area_cm2
    source_range = instrument.range_for(peak_ma)
    if source_range.limit_v < 20 and not etch.voltage_limit_v:
        yield Notice(
            "low-voltage-limit",
            f"At {peak_ma:.5g} mA a {instrument.title} gives at most {source_range.limit_v:g} V. Check that "
            "your cell needs less, or it will get less current than the recipe asks.",
        )
    if etch.instrument == "keithley-2600" and source_range.nominal_ma > 1000:
        models = "2601, 2602 or 2604" if source_range.nominal_ma > 1500 else "2611, 2612, 2614 or 263x"
        yield Notice(
            "instrument-model", f"Of the 2600 series, {peak_ma:.5g} mA takes a {models}. Check yours."
        )
    if instrument.equal_steps and etch.step_overhead_s is None:
        yield Notice(
            "overhead-assumed",
            f"The 2400's overhead on each step is taken from its manual, as {1000 * bench.overhead_s:g} ms. "
            f"Each ms that yours differs shifts the spectrum by {0.001 / made.steps.duration_s[0]:.2%}. "
            "Measure it on a resistor, and set etch.step_overhead_s.",
        )
