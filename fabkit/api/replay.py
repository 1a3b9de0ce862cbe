"""`fabkit replay`: the stack and the spectrum that a table of currents gives."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from fabkit.api.typed import check_area, typed_material, typed_process
from fabkit.core.errors import Notice
from fabkit.core.files import read_input
from fabkit.core.threads import single_blas_thread
from fabkit.etch.calibration import Calibration, load_process
from fabkit.etch.export.files import illustrative
from fabkit.etch.limits import film_notices
from fabkit.etch.logs import read_steps
from fabkit.etch.recipe import profile_table
from fabkit.etch.replay import replay, slices
from fabkit.etch.report import current_chart
from fabkit.etch.steps import LIFTOFF, Steps, edges
from fabkit.films.graded import GradedFilm
from fabkit.films.report import profile_chart
from fabkit.films.spectrum import check_media, check_work, light_of, spectrum_outcome
from fabkit.report.blocks import Section
from fabkit.report.outcome import Outcome
from fabkit.report.publish import check_output, publish
from fabkit.report.result import Result
from fabkit.spec.documents import input_files, validate
from fabkit.spec.light import Spectrum
from fabkit.spec.stack import StackSpec
from fabkit.spectra.choices import parse_range

_USUAL_RANGE_NM = 350.0, 1200.0
_PER_FRINGE = 8
_SPACINGS_NM = 1.0, 0.5, 0.2, 0.1, 0.05
_MOST_POINTS = 20_000


def run(
    recipe: Path,
    folder: Path,
    process: str,
    substrate: str | None = None,
    area_cm2: float | None = None,
    range_nm: str | None = None,
    reference_nm: float | None = None,
) -> Result:
    """The arguments are the command's, as typed."""
    check_area(area_cm2)
    table = read_input(recipe)
    named = typed_process(process)
    loaded = load_process(named)
    steps, notices = read_steps(table, loaded, area_cm2)
    band = parse_range(range_nm) if range_nm else _USUAL_RANGE_NM
    chosen = substrate or ("1" if (steps.role == LIFTOFF).any() else "Si")
    spec = _surroundings(chosen, band, reference_nm)
    inputs = [table, *input_files((named, spec))]
    check_output(folder, None, inputs)
    calibration = Calibration(loaded, spec.reference_wavelength_nm or sum(band) / 2)
    with single_blas_thread():
        outcome = _replayed(spec, calibration, steps, band, widen=not range_nm)
    facts = {"substrate": chosen}
    outcome += Outcome(facts, facts, notices) + illustrative(loaded)
    return publish(outcome, folder, f"Replay of {table.name}", inputs=inputs)


def _surroundings(substrate: str, band: tuple[float, float], reference_nm: float | None) -> StackSpec:
    """A stack without layers, which holds the media and the light."""
    material = typed_material("--substrate", substrate)
    light = {"wavelength_nm": list(band)}
    return validate(
        StackSpec, {"substrate": material, "reference_wavelength_nm": reference_nm, "spectrum": light}
    )


def _replayed(
    spec: StackSpec, calibration: Calibration, steps: Steps, band: tuple[float, float], widen: bool
) -> Outcome:
    joined = _joined(steps)
    film = replay(calibration, joined)
    if widen:
        band = band[0], max(band[1], 100 * np.ceil(0.015 * _strongest_nm(film)))
    spacing = _spacing_nm(film, *band)
    points = {"start": band[0], "stop": band[1], "points": max(round((band[1] - band[0]) / spacing), 400) + 1}
    light = validate(Spectrum, {"wavelength_nm": points})
    check_media(spec, light_of(light)[0])
    check_work(light, len(film.index))
    facts = {
        "layer_count": len(film.index),
        "depth_um": film.thickness_nm.sum() / 1000,
        "total_time_s": steps.edges_s[-1],
        "reference_wavelength_nm": calibration.reference_nm,
    }
    charts = [profile_chart(film.index, film.thickness_nm, calibration.reference_nm), current_chart(steps)]
    return spectrum_outcome(spec, light, lambda wavelength_nm: [film.layers(wavelength_nm)]) + Outcome(
        data=facts,
        headline=facts,
        notices=_faults(calibration, joined),
        tables={"profile": profile_table(film)},
        sections=lambda: [Section("Film", charts)],
    )


def _joined(steps: Steps) -> Steps:
    """The etching steps, with each run of one current as one layer."""
    etching = steps.etching
    starts = np.flatnonzero(np.diff(etching.current, prepend=np.nan) != 0)
    return replace(etching.pick(starts), duration_s=np.add.reduceat(etching.duration_s, starts))


def _faults(calibration: Calibration, etching: Steps) -> list[Notice]:
    level, thickness, _ = slices(calibration, etching)
    notices = list(film_notices(calibration, level, thickness, lambda layer: f"Layer {layer + 1}"))
    low, high = calibration.process.current_range
    outside = np.flatnonzero((etching.current < 0.99 * low) | (etching.current > 1.01 * high))
    if len(outside):
        message = (
            f"{etching.current[outside[0]]:.6g} mA/cm² is outside the process's range of {low:g} to "
            f"{high:g}, though inside its calibration. Keep to that range, or widen it."
        )
        notices.append(Notice("current-out-of-range", message, unfit=True))
    return notices


def _strongest_nm(film: GradedFilm) -> float:
    """The wavelength that the profile's strongest period reflects, or 0 if it is not periodic."""
    path = edges(film.index * film.thickness_nm)
    samples = np.linspace(0, path[-1], 2**16, endpoint=False)
    profile = film.index[np.searchsorted(path, samples, "right") - 1]
    periods = int(np.abs(np.fft.rfft(profile - profile.mean())).argmax())
    return min(2 * path[-1] / periods, 3000) if periods >= 3 else 0.0


def _spacing_nm(film: GradedFilm, short_nm: float, long_nm: float) -> float:
    """A round spacing that resolves the closest fringes, λ²/2L apart."""
    needed = short_nm**2 / (2 * film.index @ film.thickness_nm) / _PER_FRINGE
    spacing = next((each for each in _SPACINGS_NM if each <= needed), _SPACINGS_NM[-1])
    return max(spacing, (long_nm - short_nm) / _MOST_POINTS)
