"""`kind = "reflector"`: from a wanted spectrum to an index profile."""

from dataclasses import replace

import numpy as np

from fabkit.core.errors import InputError, Notice
from fabkit.etch.recipe import bench_for, etch_outcome, profile_table
from fabkit.etch.reflector import etched_reflector, film_and_limits
from fabkit.etch.tolerances import check_tolerances, tolerance_outcome
from fabkit.films.design.advice import MISSED_RMS, shortfall, spill
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.refine import default_max_step, refine
from fabkit.films.design.sinusoids import corrected_sum, published_sum
from fabkit.films.design.target import TargetCurve, shaped
from fabkit.films.graded import Family, GradedFilm
from fabkit.films.optics import film_response
from fabkit.films.report import profile_chart
from fabkit.films.spectrum import check_media, check_work, light_of, spectrum_outcome
from fabkit.report.blocks import Section, Series
from fabkit.report.outcome import Options, Outcome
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
            f"profile.layer_optical_nm: layers of {problem.layer_optical_nm:g} nm cannot reflect {short:g} "
            f"nm in first order. Use at most a quarter of that, {short / 4:g} nm."
        )
    fringes = problem.fringes(short, long) * long / short
    if fringes > MAX_FRINGES or fringes * problem.layer_count > MAX_LAYER_FRINGES:
        raise InputError(
            f"profile: {problem.layer_count:,} layers with {fringes:,.0f} fringes across the band are over "
            f"the limits of {MAX_FRINGES:,} fringes and {MAX_LAYER_FRINGES:.0g} layers × fringes. Use less "
            "optical thickness, thicker layers or a narrower band."
        )
    if spec.spectrum:
        wavelengths, _ = light_of(spec.spectrum)
        check_media(spec, wavelengths)
        check_work(spec.spectrum, problem.layer_count)
        problem.mean_index(wavelengths)
    if spec.etch:
        wavelengths, _ = light_of(output_light(spec, problem))
        bench = bench_for(spec.etch, problem.film.reference_nm)
        check_tolerances(spec, bench, problem.layer_count, len(wavelengths))


def solve(spec: ReflectorSpec, options: Options) -> Outcome:
    problem, notices = pose(spec)
    profile, light = spec.profile, output_light(spec, problem)
    published = profile.method == "sinusoid-sum-published"
    index = published_sum(problem, profile.tone_range_nm) if published else corrected_sum(problem)
    target = Series("target", problem.wanted.wavelength_nm, problem.wanted.reflectance, "dashed")
    if spec.etch is None:
        if profile.method == "refined":
            index = refine(problem, index, profile.max_step or default_max_step(problem), profile.iterations)
        ideal = problem.graded(index)
        spectrum = spectrum_outcome(spec, light, lambda w: [ideal.layers(w)], [target])
        return _scored(spec, problem, ideal, notices) + spectrum + _profile(problem, ideal)

    bench = bench_for(spec.etch, problem.film.reference_nm)
    ideal, design, made, remarks = etched_reflector(spec, bench, problem, index)
    outcome = _scored(spec, problem, ideal, [*notices, *remarks])
    if made:
        scores = {"rms": score(spec, problem, made.film), "rms_ideal": outcome.data["rms"]}
        outcome += Outcome(scores, scores)
    etching = etch_outcome(spec, bench, design, made, light, [target])
    profiled = _profile(problem, ideal)
    outcome += etching + (replace(profiled, tables={}) if made else profiled)
    return outcome + tolerance_outcome(spec, bench, made.steps, light, problem) if made else outcome


def _scored(
    spec: ReflectorSpec, problem: ReflectorProblem, ideal: GradedFilm, notices: list[Notice]
) -> Outcome:
    rms = score(spec, problem, ideal)
    # A robust design gives up some accuracy on purpose.
    robust = spec.tolerances and spec.tolerances.robust and rms < 2 * MISSED_RMS
    advice = [] if robust else shortfall(problem, rms, spec.profile.method)
    if not advice:
        wide = problem.wavelengths(*problem.shown_nm, per_fringe=2)
        advice = spill(problem.wanted, wide, film_response(spec, lambda w: [ideal.layers(w)], wide).R[0])
    return Outcome({"rms": rms}, {"rms": rms}, [*notices, *advice])


def pose(spec: ReflectorSpec) -> tuple[ReflectorProblem, list[Notice]]:
    """The design problem, and what was inferred on the way to it."""
    wanted, notices = _wanted(spec.target)
    profile = spec.profile
    film = Family(spec.reference_wavelength_nm or spec.target.peak_nm or sum(wanted.band_nm) / 2)
    low, high = profile.index_min, profile.index_max
    if spec.etch:
        film, low, high = film_and_limits(bench_for(spec.etch, film.reference_nm), profile)
    if low is None or high is None:
        key = "index_min" if low is None else "index_max"
        raise InputError(f"profile.{key}: this is required without [etch]. Add one of them.")
    size = profile.layer_count, profile.layer_optical_nm
    return ReflectorProblem(wanted, film, *size, low, high, spec.ambient, spec.substrate), notices


def _wanted(target: Target) -> tuple[TargetCurve, list[Notice]]:
    if target.shape and target.from_nm and target.to_nm:
        peak_nm = target.peak_nm or (target.from_nm + target.to_nm) / 2
        return shaped(target.shape, target.from_nm, peak_nm, target.to_nm, target.peak or 0.9), []
    from fabkit.spectra.prepare import read_target

    assert target.file is not None
    read = read_target(target.file)
    whole = TargetCurve(read.wavelength_nm, read.values)
    first, last = whole.band_nm
    short, long = target.from_nm or first, target.to_nm or last
    if not first <= short < long <= last:
        raise InputError(
            f"target: {target.file.name} covers {first:g} to {last:g} nm, and the band is {short:g} to "
            f"{long:g} nm. Give a band with some width, inside the file's."
        )
    return whole.between(short, long), list(read.notices)


def score(spec: ReflectorSpec, problem: ReflectorProblem, graded: GradedFilm) -> float:
    """The RMS error in R across the band, on wavelengths that the optimiser did not use."""
    reflected = film_response(spec, lambda w: [graded.layers(w)], problem.scoring_nm).R[0]
    return float(np.sqrt(np.mean((reflected - problem.wanted.at(problem.scoring_nm)) ** 2)))


def output_light(spec: ReflectorSpec, problem: ReflectorProblem) -> Spectrum:
    """The spec's own, or the band and its surroundings with every fringe resolved."""
    short, long = problem.shown_nm
    points = min(len(problem.wavelengths(short, long, per_fringe=6)), MAX_SAMPLES)
    return spec.spectrum or Spectrum(wavelength_nm=Range(start=short, stop=long, points=points))


def _profile(problem: ReflectorProblem, design: GradedFilm) -> Outcome:
    facts = {
        "layer_count": len(design.index),
        "depth_um": design.thickness_nm.sum() / 1000,
        "optical_thickness_um": design.index @ design.thickness_nm / 1000,
        "largest_index_step": np.abs(np.diff(design.index)).max(),
        "reference_wavelength_nm": design.film.reference_nm,
    }
    chart = profile_chart(design.index, design.thickness_nm, design.film.reference_nm)
    return Outcome(
        data={**facts, "index_min": problem.index_min, "index_max": problem.index_max},
        headline=facts,
        tables={"profile": profile_table(design)},
        sections=lambda: [Section("Profile", [chart])],
    )
