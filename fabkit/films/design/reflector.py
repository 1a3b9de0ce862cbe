"""A reflector's spec as a design problem, and the judging of a profile."""

from collections.abc import Sequence

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import read_input
from fabkit.films.design.advice import MISSED_RMS, shortfall, spill
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.refine import default_max_step, refine
from fabkit.films.design.sinusoids import corrected_sum, published_sum
from fabkit.films.design.target import TargetCurve, shaped
from fabkit.films.graded import GradedFilm
from fabkit.films.optics import film_response
from fabkit.films.spectrum import check_media, check_work, light_of
from fabkit.spec.base import MAX_SAMPLES, Range, sample_values
from fabkit.spec.light import Spectrum
from fabkit.spec.reflector import ReflectorSpec, Target
from fabkit.spectra.curve import from_arrays

MAX_LAYER_FRINGES = 1e9
"""Layers × fringes across the band, which is what one step of the refinement costs."""
MAX_FRINGES = 20_000


def target_curve(target: Target) -> tuple[TargetCurve, Sequence[Notice]]:
    """The wanted reflectance, and what was inferred in reading it."""
    if target.shape and target.from_nm and target.to_nm:
        peak_nm = target.peak_nm or (target.from_nm + target.to_nm) / 2
        return shaped(target.shape, target.from_nm, peak_nm, target.to_nm, target.peak or 0.9), []
    from fabkit.spectra.prepare import read_target
    from fabkit.spectra.readers import parse_spectrum

    if target.file is not None:
        points = parse_spectrum(read_input(target.file))
    else:
        assert target.wavelength_nm is not None
        points = from_arrays(
            "the list", sample_values(target.wavelength_nm), np.array(target.values), "reflectance"
        )
    read = read_target(points)
    whole = TargetCurve(read.wavelength_nm, read.values)
    first, last = whole.band_nm
    short, long = target.from_nm or first, target.to_nm or last
    if not first <= short < long <= last:
        raise InputError(
            f"target: {points.name} covers {first:g} to {last:g} nm, and the band is {short:g} to "
            f"{long:g} nm. Give a band with some width, inside that."
        )
    return whole.between(short, long), read.notices


def check_problem(spec: ReflectorSpec, problem: ReflectorProblem) -> None:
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


def starting_profile(spec: ReflectorSpec, problem: ReflectorProblem) -> Floats:
    """The indices of a sum of sinusoids, which `refined` goes on from."""
    if spec.profile.method == "sinusoid-sum-published":
        return published_sum(problem, spec.profile.tone_range_nm)
    return corrected_sum(problem)


def design_profile(spec: ReflectorSpec, problem: ReflectorProblem) -> GradedFilm:
    """Layers of equal optical path, by the spec's method."""
    profile, index = spec.profile, starting_profile(spec, problem)
    if profile.method == "refined":
        index = refine(problem, index, profile.max_step or default_max_step(problem), profile.iterations)
    return problem.graded(index)


def score(spec: ReflectorSpec, problem: ReflectorProblem, graded: GradedFilm) -> float:
    """The RMS error in R across the band, on wavelengths that the optimiser did not use."""
    reflected = film_response(spec, lambda w: [graded.layers(w)], problem.scoring_nm).R[0]
    return float(np.sqrt(np.mean((reflected - problem.wanted.at(problem.scoring_nm)) ** 2)))


def output_light(spec: ReflectorSpec, problem: ReflectorProblem) -> Spectrum:
    """The spec's own, or the band and its surroundings with every fringe resolved."""
    short, long = problem.shown_nm
    points = min(len(problem.wavelengths(short, long, per_fringe=6)), MAX_SAMPLES)
    return spec.spectrum or Spectrum(wavelength_nm=Range(start=short, stop=long, points=points))


def advise(spec: ReflectorSpec, problem: ReflectorProblem, ideal: GradedFilm, rms: float) -> list[Notice]:
    """Why a design misses its target; or, if it does not, what it reflects outside its band."""
    # A robust design gives up some accuracy on purpose.
    robust = spec.tolerances and spec.tolerances.robust and rms < 2 * MISSED_RMS
    if advice := [] if robust else shortfall(problem, rms, spec.profile.method):
        return advice
    wide = problem.wavelengths(*problem.shown_nm, per_fringe=2)
    return spill(problem.wanted, wide, film_response(spec, lambda w: [ideal.layers(w)], wide).R[0])
