"""Why a design misses its targets, and what would help."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, product

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.core.errors import Notice
from fabkit.films.design.misfit import QUIET_R, is_quiet, is_shifted_band
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.scoring import Glare, TargetScore, brightest, overall_rms, score_targets
from fabkit.films.design.sinusoids import blur_factor, needed_optical_thickness_nm, tilt_factor
from fabkit.films.design.target import Illumination, TargetCurve
from fabkit.films.graded import GradedFilm
from fabkit.films.spectrum import light_of
from fabkit.spec.reflector import ReflectorSpec

_MISSED_RMS = 0.025
_MISSED_ANTIREFLECTION = 0.01  # bare glass reflects only 0.04
_MISSED_LINE = 0.1  # at a line's centre; the zeros between lines would hide this in the RMS
_POINTS = 401

_QUIET_PER_FRINGE = 8
_SKIRT = 1.03
_FULL_RIVAL = 0.8  # of the targets' highest R; below _BRIGHT, a line must come this near
_BRIGHT = 0.45  # above what a bare wafer gives


def shortfall(
    spec: ReflectorSpec, problem: ReflectorProblem, scores: Sequence[TargetScore], also: Sequence[Notice]
) -> list[Notice]:
    """Each target counts, whatever its weight. `also` is what else is wrong, for the same message."""
    leeway = 2 if spec.tolerances and spec.tolerances.robust else 1  # it gives up some accuracy on purpose
    misses = {score.target: miss for score in scores if (miss := _miss(problem, score, leeway))}
    if not misses:
        return []
    missed = f"The design misses {'; and '.join(misses.values())}."
    needed = needed_optical_thickness_nm(problem)
    obstacles = [*_shared_obstacles(problem, list(misses), needed)]
    for target in misses:
        obstacles += (
            _antireflection(problem, target)
            if target.is_antireflection
            else _obstacles(problem, target, needed)
        )
    obstacles, rest = list(dict.fromkeys(obstacles)), [notice.message for notice in also]
    if spec.profile.method != "refined":
        advice = " ".join([missed, 'Use method = "refined", which comes closer.', *obstacles, *rest])
        return [Notice("target-missed", advice)]
    general = (
        "More optical thickness resolves finer features, and a wider index range, a larger max_step or "
        "more iterations give the optimiser more room."
    )
    quiet = ["A narrower profile.quiet_nm would leave more for the targets."] * bool(problem.quiet_nm)
    return [Notice("target-out-of-reach", " ".join([missed, *(obstacles or [general]), *quiet, *rest]))]


def face_reflectance(
    problem: ReflectorProblem, above: Floats | Complexes, below: Complexes, at_nm: Floats, light: Illumination
) -> Floats:
    """Fresnel's R of the face between two media, each given by its index at these wavelengths."""
    upper, lower = (problem.normal_index(index, at_nm, light) for index in (above, below))
    s, p = (abs((a - b) / (a + b)) ** 2 for a, b in ((upper, lower), (upper * below**2, lower * above**2)))
    return np.asarray({"s": s, "p": p, "unpolarized": (s + p) / 2}[light.polarization])


def _miss(problem: ReflectorProblem, score: TargetScore, leeway: float) -> str | None:
    target = score.target
    name = "its target" if len(problem.targets) == 1 else f"{target.key} ({target})"
    if score.rms > leeway * (_MISSED_ANTIREFLECTION if problem.is_antireflection else _MISSED_RMS):
        return f"{name} by RMS {score.rms:.3f}"
    centres = np.array([centre for centre, _ in target.lines])
    found, wanted = np.interp(centres, score.wavelength_nm, score.found), target.at(centres)
    if abs(found - wanted).max(initial=0) <= leeway * _MISSED_LINE:
        return None
    worst = abs(found - wanted).argmax()
    return (
        f"{name} at {centres[worst]:g} nm, where {target.quantity} is {found[worst]:.2f} and not "
        f"{wanted[worst]:.2f}"
    )


def _shared_obstacles(
    problem: ReflectorProblem, missed: Sequence[TargetCurve], needed: float
) -> Iterator[str]:
    depth = problem.optical_thickness_nm
    if needed > 0.8 * depth and not all(target.is_antireflection for target in missed):
        asking = "this target takes" if len(problem.targets) == 1 else "these targets take"
        yield (
            f"With indices from {problem.index_min:.4g} to {problem.index_max:.4g}, {asking} about "
            f"{1.25 * needed / 1000:.3g} µm of optical thickness, and the film has {depth / 1000:.3g}: "
            "give it more depth or more index contrast, or lower the target."
        )
    for first, second in combinations(problem.targets, 2):
        if (first in missed or second in missed) and (clash_nm := _clash_nm(problem, first, second)):
            yield (
                f"{first.key} near {clash_nm:.0f} nm and {second.key} ask different things of the same "
                "periods in the film: move one of them, or say by their weights which matters more."
            )
            return
    for target in missed:
        angle_deg = abs(target.light.angle_deg)
        if not target.is_antireflection and sum(one.angle_deg == angle_deg for one in problem.lights) > 1:
            yield (
                f"At {angle_deg:g}° a film's band is wider for s than for p, so their edges differ: use a "
                'smaller angle, higher indices or softer edges, or ask only for their mean, "unpolarized".'
            )


def _clash_nm(problem: ReflectorProblem, first: TargetCurve, second: TargetCurve) -> float | None:
    """Where one target needs a period to reflect much, and the other needs it not to."""
    own, other = (np.linspace(*target.band_nm, _POINTS)[::-1] for target in (first, second))
    periods = np.maximum.accumulate(problem.spatial_frequency(other, second.light))
    frequency, wanted = problem.spatial_frequency(own, first.light), second.reflectance(other)
    gap = np.nan_to_num(abs(first.reflectance(own) - np.interp(frequency, periods, wanted, np.nan, np.nan)))
    return float(own[gap.argmax()]) if gap.max() > 0.2 else None


def _obstacles(problem: ReflectorProblem, target: TargetCurve, needed: float) -> Iterator[str]:
    wavelength, light = np.linspace(*target.band_nm, _POINTS), target.light
    wanted, film = target.reflectance(wavelength), problem.mean_index(wavelength)
    depth, (ambient, substrate) = problem.optical_thickness_nm, problem.media(wavelength)
    if barrier := _total_reflection(problem, target, wavelength):
        yield barrier
        return
    for centre, width in target.lines:
        if width < centre**2 / (2 * depth):
            yield (
                f"A line {width:g} nm wide at {centre:g} nm is narrower than the film's fringes: give it "
                f"{centre**2 / width / 1000:.3g} µm of optical thickness or more, or widen the line."
            )
            break
    if tilt_factor(problem, target, wavelength).min() < 0.3:
        yield (
            f"At {light}, the light is near Brewster's angle inside the film, where a change of index "
            "hardly reflects: use a smaller angle, s light or higher indices."
        )
    if (left := blur_factor(problem, target, wavelength).min()) < 0.8:
        yield (
            f"The process's blur_nm leaves {left:.0%} of the index swing that reflects {wavelength[0]:.0f} "
            "nm: use more depth, lower indices or longer wavelengths."
        )
    round_trip = _round_trip_loss(problem, target, wavelength)
    top = face_reflectance(problem, ambient, film, wavelength, light)
    bottom = face_reflectance(problem, film, substrate, wavelength, light) * np.exp(-depth * round_trip)
    lift_off = "lift the film off (substrate = 1.0), or " * bool(substrate.real.min() > problem.index_mean)
    for name, echo, remedy in (
        ("top surface", top.max(), "use lower indices" + ", or a smaller angle" * bool(light.angle_deg)),
        ("substrate", bottom.max(), f"{lift_off}use more depth or more index contrast"),
    ):
        if echo > max(0.03, wanted.min()):
            yield f"The {name} reflects up to {echo:.0%} by itself, which the film must cancel: {remedy}."
    if target.quantity == "T":
        yield from _absorbed_in_passing(problem, target, wavelength)
        return
    # Each wavelength is reflected below those that are shorter, so it crosses their share of the depth twice.
    share = np.cumsum(wanted) / max(wanted.sum(), 1e-12)
    excess = wanted - np.exp(-round_trip * min(needed, depth) * share)
    if excess.max() > 0.02:
        yield (
            f"The film absorbs or scatters too much near {wavelength[excess.argmax()]:.0f} nm: oxidise it, "
            "use more index contrast so that light turns back sooner, lower the target, or move it to longer "
            "wavelengths."
        )


def _antireflection(problem: ReflectorProblem, target: TargetCurve) -> Iterator[str]:
    """A taper still has a step at each end where the film's indices stop short, and needs half a wave."""
    wavelength, light = np.linspace(*target.band_nm, _POINTS), target.light
    if barrier := _total_reflection(problem, target, wavelength):
        yield barrier
        return
    ambient, substrate = problem.media(wavelength)
    members = problem.family.indices(np.linspace(problem.index_min, problem.index_max, 17), wavelength)
    top = np.array([face_reflectance(problem, ambient, n, wavelength, light).mean() for n in members])
    bottom = np.array([face_reflectance(problem, n, substrate, wavelength, light).mean() for n in members])
    bottom *= np.exp(-problem.optical_thickness_nm * _round_trip_loss(problem, target, wavelength)).mean()
    for name, echo in (("top surface", top), ("substrate", bottom)):
        if echo.min() > _MISSED_ANTIREFLECTION / 2 and echo.argmin() in (0, len(members) - 1):
            end, limit, remedy = (
                ("highest", problem.index_max, "a higher index_max, which takes a lower porosity")
                if echo.argmin()
                else (
                    "lowest",
                    problem.index_min,
                    "a lower index_min, which takes a higher porosity or oxide",
                )
            )
            yield (
                f"Even at the film's {end} index, {limit:.4g}, the {name} reflects {echo.min():.1%}, which "
                f"no film cancels over a wide band: allow {remedy}, or narrow the band."
            )
    half_wave = 0.5 / problem.spatial_frequency(wavelength, light).min()
    if problem.optical_thickness_nm < 2 * half_wave:
        yield (
            f"A taper needs half a wave to work, and does better with more: try {2 * half_wave / 1000:.2g} "
            "µm of optical thickness."
        )
    if target.quantity == "T":
        yield from _absorbed_in_passing(problem, target, wavelength)


def _round_trip_loss(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """The intensity's attenuation down and back, for each nm of optical path."""
    normal = problem.normal_index(problem.mean_index(wavelength_nm), wavelength_nm, target.light)
    return 8 * np.pi * normal.imag / (problem.index_mean * wavelength_nm)


def _absorbed_in_passing(
    problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats
) -> Iterator[str]:
    passed = np.exp(-_round_trip_loss(problem, target, wavelength_nm) * problem.optical_thickness_nm / 2)
    excess = target.at(wavelength_nm) - passed
    if excess.max() > 0.02:
        worst = excess.argmax()
        yield (
            f"The film absorbs or scatters so much that about {passed[worst]:.0%} gets through at "
            f"{wavelength_nm[worst]:.0f} nm: make it thinner, oxidise it, or move to longer wavelengths."
        )


def _total_reflection(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> str | None:
    ambient, substrate = problem.media(wavelength_nm)
    along = ambient * abs(np.sin(np.radians(target.light.angle_deg)))
    for name, index in (("film", problem.mean_index(wavelength_nm)), ("substrate", substrate)):
        if ((along >= index.real) & (index.imag < index.real)).any():
            return (
                f"At {target.light} the {name} is past its critical angle, and reflects all that is not "
                "absorbed: use a smaller angle, or an ambient of lower index."
            )
    return None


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
