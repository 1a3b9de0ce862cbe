"""`kind = "reflector"`: from a wanted spectrum to an index profile."""

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.design.reflector.advice import shortfall
from fabkit.design.reflector.problem import Problem
from fabkit.design.reflector.refine import default_max_step, refine
from fabkit.design.reflector.sinusoids import corrected_sum, published_sum
from fabkit.design.reflector.target import Wanted, shaped
from fabkit.jobs.film_spectrum import check_media, check_work, light_of, spectrum_outcome
from fabkit.jobs.outcome import Options, Outcome
from fabkit.process.film import Film, GradedFilm
from fabkit.process.stacks.optics import film_response
from fabkit.report.blocks import Section, Series
from fabkit.report.films import profile_chart
from fabkit.spec.base import MAX_SAMPLES, Range
from fabkit.spec.light import Spectrum
from fabkit.spec.reflector import ReflectorSpec, Target

MAX_LAYER_FRINGES = 1e9
"""Layers × fringes across the band, which is what one step of the refinement costs."""
MAX_FRINGES = 20_000


def check(spec: ReflectorSpec) -> None:
    problem, _ = pose(spec)
    short, long = problem.wanted.band_nm
    check_media(spec, np.linspace(short, long, 201))
    if problem.layer_optical_nm > short / 4:
        raise InputError(
            f"profile.layer_optical_nm: layers of {problem.layer_optical_nm:g} nm cannot reflect {short:g} nm "
            f"in first order. Use at most a quarter of that, {short / 4:g} nm."
        )
    fringes = problem.fringes(short, long) * long / short
    if fringes > MAX_FRINGES or fringes * problem.layer_count > MAX_LAYER_FRINGES:
        raise InputError(
            f"profile: {problem.layer_count:,} layers with {fringes:,.0f} fringes across the band are over the "
            f"limits of {MAX_FRINGES:,} fringes and {MAX_LAYER_FRINGES:.0g} layers × fringes. Use less optical "
            "thickness, thicker layers or a narrower band."
        )
    if spec.spectrum:
        wavelengths, _ = light_of(spec.spectrum)
        check_media(spec, wavelengths)
        check_work(spec.spectrum, problem.layer_count)
        problem.mean_index(wavelengths)


def solve(spec: ReflectorSpec, options: Options) -> Outcome:
    problem, notices = pose(spec)
    design = problem.graded(_design(spec, problem))
    rms = score(spec, problem, design)
    scored = Outcome({"rms": rms}, {"rms": rms}, [*notices, *shortfall(problem, rms, spec.profile.method)])
    target = Series("target", problem.wanted.wavelength_nm, problem.wanted.reflectance, "dashed")
    spectrum = spectrum_outcome(spec, output_light(spec, problem), lambda w: [design.layers(w)], [target])
    return scored + spectrum + _profile(problem, design)


def pose(spec: ReflectorSpec) -> tuple[Problem, list[Notice]]:
    """The design problem, and what was inferred on the way to it."""
    wanted, notices = _wanted(spec.target)
    profile = spec.profile
    film = Film(spec.reference_wavelength_nm or spec.target.peak_nm or sum(wanted.band_nm) / 2)
    low, high = profile.index_min, profile.index_max
    if low is None or high is None:
        key = "index_min" if low is None else "index_max"
        raise InputError(f"profile.{key}: this is required without [etch]. Add one of them.")
    size = profile.layer_count, profile.layer_optical_nm
    return Problem(wanted, film, *size, low, high, spec.ambient, spec.substrate), notices


def _wanted(target: Target) -> tuple[Wanted, list[Notice]]:
    if target.shape and target.from_nm and target.to_nm:
        peak_nm = target.peak_nm or (target.from_nm + target.to_nm) / 2
        return shaped(target.shape, target.from_nm, peak_nm, target.to_nm, target.peak or 0.9), []
    from fabkit.measure.prepare import read_target

    assert target.file is not None
    read = read_target(target.file)
    whole = Wanted(read.wavelength_nm, read.values)
    first, last = whole.band_nm
    short, long = target.from_nm or first, target.to_nm or last
    if not first <= short < long <= last:
        raise InputError(
            f"target: {target.file.name} covers {first:g} to {last:g} nm, and the band is {short:g} to "
            f"{long:g} nm. Give a band with some width, inside the file's."
        )
    return whole.between(short, long), list(read.notices)


def _design(spec: ReflectorSpec, problem: Problem) -> Floats:
    profile = spec.profile
    if profile.method == "sinusoid-sum-published":
        return published_sum(problem, profile.tone_range_nm)
    start = corrected_sum(problem)
    if profile.method == "sinusoid-sum":
        return start
    return refine(problem, start, profile.max_step or default_max_step(problem), profile.iterations)


def score(spec: ReflectorSpec, problem: Problem, graded: GradedFilm) -> float:
    """The RMS error in R across the band, on wavelengths that the optimiser did not use."""
    reflected = film_response(spec, lambda w: [graded.layers(w)], problem.scoring_nm).R[0]
    return float(np.sqrt(np.mean((reflected - problem.wanted.at(problem.scoring_nm)) ** 2)))


def output_light(spec: ReflectorSpec, problem: Problem) -> Spectrum:
    """The spec's own, or the band and its surroundings with every fringe resolved."""
    short, long = problem.surroundings_nm
    points = min(len(problem.wavelengths(short, long, per_fringe=6)), MAX_SAMPLES)
    return spec.spectrum or Spectrum(wavelength_nm=Range(start=short, stop=long, points=points))


def _profile(problem: Problem, design: GradedFilm) -> Outcome:
    columns = {"thickness_nm": design.thickness_nm, "n": design.index}
    if design.film.porous:
        columns["porosity"] = design.film.porosity(design.index)
    facts = {
        "layer_count": problem.layer_count,
        "depth_um": design.thickness_nm.sum() / 1000,
        "largest_index_step": np.abs(np.diff(design.index)).max(),
        "reference_wavelength_nm": design.film.reference_nm,
    }
    chart = profile_chart(design.index, design.thickness_nm, design.film.reference_nm)
    return Outcome(
        data={**facts, "index_min": problem.index_min, "index_max": problem.index_max},
        headline=facts,
        tables={"profile": columns},
        sections=lambda: [Section("Profile", [chart])],
    )
