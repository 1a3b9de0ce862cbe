"""A reflector's problem checked, its profile by the spec's method, and the light to show it in."""

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.films.design.problem import ReflectorProblem, hull
from fabkit.films.design.refine import default_max_step, refine
from fabkit.films.design.sinusoids import corrected_sum, published_sum, taper
from fabkit.films.graded import GradedFilm
from fabkit.films.spectrum import check_media, check_work, light_of
from fabkit.spec.base import MAX_SAMPLES, Range
from fabkit.spec.light import MAX_SPECTRUM_POINTS, Spectrum
from fabkit.spec.reflector import ReflectorSpec

MAX_LAYER_FRINGES = 1e9
"""Layers × fringes across the bands, which is what one step of the refinement costs."""
MAX_FRINGES = 20_000


def check_problem(spec: ReflectorSpec, problem: ReflectorProblem) -> None:
    short, long = problem.band_nm
    check_media(spec, np.linspace(short, long, 201))
    if problem.layer_optical_nm > short / 4:
        raise InputError(
            f"profile.layer_optical_nm: layers of {problem.layer_optical_nm:g} nm cannot reflect {short:g} "
            f"nm in first order. Use at most a quarter of that, {short / 4:g} nm."
        )
    if problem.quiet_nm:
        if problem.quiet_nm[0] < 2 * problem.layer_optical_nm:
            raise InputError(
                f"profile.quiet_nm: layers of {problem.layer_optical_nm:g} nm have no control over "
                f"{problem.quiet_nm[0]:g} nm. Check that it is in nm, or lower layer_optical_nm."
            )
        try:
            check_media(spec, np.linspace(*problem.quiet_nm, 201))
            problem.mean_index(np.array(problem.quiet_nm))
        except InputError as error:
            raise InputError(f"profile.quiet_nm: {error}") from None
    short, long = hull([problem.band_nm, problem.quiet_nm or problem.band_nm])
    fringes = problem.fringes(short, long) * long / short
    fringes = max(fringes, sum(problem.fringes(*target.band_nm) for target in problem.targets))
    if fringes > MAX_FRINGES or fringes * problem.layer_count > MAX_LAYER_FRINGES:
        raise InputError(
            f"profile: {problem.layer_count:,} layers with {fringes:,.0f} fringes across the band are over "
            f"the limits of {MAX_FRINGES:,} fringes and {MAX_LAYER_FRINGES:.0g} layers × fringes. Use less "
            "optical thickness, thicker layers, or a narrower band or quiet_nm."
        )
    if spec.spectrum:
        wavelengths, _ = light_of(spec.spectrum)
        check_media(spec, wavelengths)
        check_work(spec.spectrum, problem.layer_count)
        problem.mean_index(wavelengths)


def starting_profile(spec: ReflectorSpec, problem: ReflectorProblem) -> Floats:
    """The indices of a sum of sinusoids, or for antireflection of a taper, which `refined` goes on from."""
    if spec.profile.method == "sinusoid-sum-published":
        return published_sum(problem, spec.profile.tone_range_nm)
    return taper(problem) if problem.is_antireflection else corrected_sum(problem)


def design_profile(spec: ReflectorSpec, problem: ReflectorProblem) -> GradedFilm:
    """Layers of equal optical path, by the spec's method."""
    profile, index = spec.profile, starting_profile(spec, problem)
    if profile.method == "refined":
        index = refine(problem, index, profile.max_step or default_max_step(problem), profile.iterations)
    return problem.graded(index)


def output_light(spec: ReflectorSpec, problem: ReflectorProblem) -> Spectrum:
    """The spec's own; or the targets' light, over their surroundings with every fringe resolved."""
    if spec.spectrum:
        return spec.spectrum
    short, long = problem.shown_nm
    lights = [target.light for target in problem.targets]
    angles = sorted({light.angle_deg for light in lights})
    tilted = [light for light in lights if light.angle_deg] or lights[:1]
    polarizations = list(dict.fromkeys(light.polarization for light in tilted))
    most = min(MAX_SAMPLES, MAX_SPECTRUM_POINTS // (len(angles) * len(polarizations)))
    points = min(len(problem.wavelengths(short, long, per_fringe=6)), most)
    return Spectrum.model_validate(
        {
            "wavelength_nm": Range(start=short, stop=long, points=points),
            "angle_deg": angles,
            "polarization": polarizations,
        }
    )
