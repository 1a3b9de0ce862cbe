"""What a design reflects where no target asks for it, and in light that no target names."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import Notice
from fabkit.films.design.advice import face_reflectance
from fabkit.films.design.misfit import QUIET_R, is_quiet, is_shifted_band
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.scoring import Glare, brightest, overall_rms, score_targets
from fabkit.films.design.target import Illumination
from fabkit.films.graded import GradedFilm
from fabkit.films.spectrum import light_of
from fabkit.spec.reflector import ReflectorSpec

_QUIET_PER_FRINGE = 8
_SKIRT = 1.03
_FULL_RIVAL = 0.8  # of the targets' highest R; below _BRIGHT, a line must come this near
_BRIGHT = 0.45  # above what a bare wafer gives


def quiet_glare(spec: ReflectorSpec, problem: ReflectorProblem, film: GradedFilm) -> Glare | None:
    """The highest R within `quiet_nm`, outside the targets."""
    if problem.quiet_nm is None:
        return None
    return brightest(spec, problem, film, problem.quiet_nm, _QUIET_PER_FRINGE, partial(is_quiet, problem))


def quiet_notices(
    spec: ReflectorSpec, problem: ReflectorProblem, film: GradedFilm, glare: Glare | None
) -> Iterator[Notice]:
    if problem.quiet_nm is None:
        return
    if glare is None:
        yield Notice("quiet-unused", "The targets cover all of profile.quiet_nm. Widen it, or remove it.")
    elif glare.R > QUIET_R and is_shifted_band(problem, np.array([glare.wavelength_nm]), glare.light)[0]:
        yield Notice(
            "quiet-shifted-band",
            f"Within profile.quiet_nm, {_described(problem, glare)}. That is the band of a target at "
            "another angle: every band moves with the angle, and no design removes it.",
        )
        glare = brightest(
            spec,
            problem,
            film,
            problem.quiet_nm,
            _QUIET_PER_FRINGE,
            lambda at_nm, light: is_quiet(problem, at_nm, light) & ~is_shifted_band(problem, at_nm, light),
        )
    if glare and glare.R > QUIET_R:
        remedy = "Use more iterations or more optical thickness, or narrow that range."
        if glare.wavelength_nm < 4 * problem.layer_optical_nm:
            remedy = "The layers are too coarse to control so short a wave: lower profile.layer_optical_nm."
        yield Notice("quiet-missed", f"Within profile.quiet_nm, {_described(problem, glare)}. {remedy}")


def spill(spec: ReflectorSpec, problem: ReflectorProblem, film: GradedFilm) -> list[Notice]:
    """A second band, or a shoulder, that rivals the targets. `quiet_nm` has a check of its own."""
    if problem.is_antireflection:
        return []

    def outside(wavelength_nm: Floats, light: Illumination) -> Bools:
        short, long = problem.quiet_nm or (0, 0)
        taken = problem.claimed(problem.targets, wavelength_nm, light, _SKIRT)
        return ~taken & ((wavelength_nm < short) | (wavelength_nm > long))

    glare = brightest(spec, problem, film, problem.shown_nm, 2, outside)
    if glare is None or _rival(problem, glare) >= glare.R:
        return []
    short, long = problem.shown_nm
    remedy = (
        f"If that matters, {'widen' if problem.quiet_nm else 'set'} profile.quiet_nm to the range that you "
        f"will look at, such as [{np.ceil(short):.0f}, {np.floor(long):.0f}]"
        + (', with method = "refined".' if spec.profile.method != "refined" else ".")
    )
    message = f"Outside its band, {_described(problem, glare)}. {remedy}"
    return [Notice("reflects-outside-band", message)]


def other_light(spec: ReflectorSpec, problem: ReflectorProblem, film: GradedFilm) -> list[Notice]:
    """`rms` says nothing of light that [spectrum] shows and no target names."""
    if spec.spectrum is None:
        return []
    shown = product(light_of(spec.spectrum)[1].tolist(), spec.spectrum.polarization)
    named = problem.lights
    other = next((light for pair in shown if (light := Illumination(*pair)).canonical not in named), None)
    if other is None:
        return []
    relit = replace(problem, targets=tuple(replace(target, light=other) for target in problem.targets))
    message = (
        f"The design and its rms are for {' and '.join(map(str, named))}, and [spectrum] shows other light: "
        f"at {other}, the RMS error is {overall_rms(score_targets(spec, relit, film)):.3f}. To design for "
        "that light, give a target its angle_deg and polarization."
    )
    return [Notice("spectrum-in-other-light", message)]


def _rival(problem: ReflectorProblem, glare: Glare) -> float:
    """The R that rivals the targets, and that the fringes of a plain film would not reach."""
    at = np.array([glare.wavelength_nm])
    film, (ambient, substrate) = problem.mean_index(at), problem.media(at)
    top = face_reflectance(problem, ambient, film, at, glare.light)[0]
    bottom = face_reflectance(problem, film, substrate, at, glare.light)[0]
    fringes = (np.sqrt(top) + np.sqrt(bottom)) ** 2
    peak = max(target.peak_reflectance for target in problem.targets)
    return float(max(peak / 2, min(_BRIGHT, max(_FULL_RIVAL * peak, 1.5 * fringes, QUIET_R))))


def _described(problem: ReflectorProblem, glare: Glare) -> str:
    light = f" and {glare.light}" * (problem.lights != [Illumination()])
    return f"R reaches {glare.R:.2f}, at {glare.wavelength_nm:.0f} nm{light}"
