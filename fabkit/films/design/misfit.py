"""What the optimiser lowers: the targets' squared errors, and R where no target asks for any."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.films.blur import Blur
from fabkit.films.design.problem import Band, ReflectorProblem
from fabkit.films.design.target import Illumination, TargetCurve
from fabkit.films.graded import GradedFilm, graded_layers
from fabkit.materials.blend import Grade
from fabkit.solvers.tmm.gradient import power_gradient

QUIET_R = 0.1
"""What `quiet_nm` is to keep R below."""

_PER_FRINGE = 3  # R holds nothing finer than a fringe, so two samples would just suffice
_LEAST_POINTS = 256
_OUTSIDE_WEIGHT = 0.02  # the surroundings should stay dark, but never at the band's expense
_FALL_FRINGES = 2  # a target may end in a cliff, which no film follows: it gets this long to fall to zero
_QUIET_AIM = 0.04  # well below QUIET_R, since a penalty is never quite met, and R peaks between samples
_QUIET_WEIGHT = 1.0


class Wishes(NamedTuple):
    """Arrays over wavelengths. An error counts by what it exceeds `slack` by, squared and times `weight`."""

    wavelength_nm: Floats
    wanted: Floats
    weight: Floats
    slack: Floats


@dataclass(frozen=True, eq=False)
class ErrorTerm:
    """All that is asked of one quantity in one light, which is one pass of the solver."""

    quantity: str
    light: Illumination
    wishes: Wishes
    grade: Grade | None
    ambient: Floats
    substrate: Complexes

    def __call__(self, index: Floats, thickness_nm: Floats) -> tuple[float, Floats, Floats]:
        wavelength_nm, wanted, weight, slack = self.wishes

        def error(found: Floats, at: slice) -> Floats:
            return found - found.clip(wanted[at] - slack[at], wanted[at] + slack[at])

        found, by_index, by_thickness = power_gradient(
            graded_layers(self.grade, index, thickness_nm),
            wavelength_nm,
            lambda found, at: 2 * weight[at] * error(found, at),
            quantity=self.quantity,
            slopes=None if self.grade is None else self.grade.slopes(index),
            ambient=self.ambient,
            substrate=self.substrate,
            angle_deg=self.light.angle_deg,
            polarization=self.light.polarization,
        )
        return float(weight @ error(found, slice(None)) ** 2), by_index, by_thickness


@dataclass(frozen=True)
class Misfit:
    """The weighted squared error of a film, blurred as its process would, on the optimiser's wavelengths."""

    terms: Sequence[ErrorTerm]
    blur: Blur | None

    def __call__(self, index: Floats, thickness_nm: Floats) -> tuple[float, Floats, Floats]:
        """The error, and its derivatives by each index and each thickness."""
        if self.blur is None:
            return self._of_sharp(index, thickness_nm)
        sub_index, sub_thickness_nm, pull_back = self.blur(index, thickness_nm)
        value, by_index, by_thickness = self._of_sharp(sub_index, sub_thickness_nm)
        return value, *pull_back(by_index, by_thickness)

    def _of_sharp(self, index: Floats, thickness_nm: Floats) -> tuple[float, Floats, Floats]:
        parts = zip(*(term(index, thickness_nm) for term in self.terms), strict=True)
        value, by_index, by_thickness = (np.sum(part, axis=0) for part in parts)
        return float(value), by_index, by_thickness


def misfit(problem: ReflectorProblem, near: GradedFilm, index_margin: float = 0.0) -> Misfit:
    """For films not far from `near`. `index_margin` lets indices stray that far past the limits."""
    asked: dict[tuple[str, Illumination], list[Wishes]] = defaultdict(list)
    for target, share in zip(problem.targets, problem.shares, strict=True):
        for quantity, wishes in _target_wishes(problem, target, share):
            asked[quantity, target.light.canonical].append(wishes)
    if problem.quiet_nm:
        for light in problem.lights:
            asked["R", light].append(_quiet_wishes(problem, problem.quiet_nm, light))
    low, high = problem.index_min - index_margin, problem.index_max + index_margin
    terms = []
    for (quantity, light), pieces in asked.items():
        table = np.hstack(pieces)
        table = table[:, Wishes(*table).weight > 0]
        wishes = Wishes(*table.take(np.argsort(-table[0]), axis=1))
        if len(wavelength := wishes.wavelength_nm):
            grade = problem.family.grade(low, high, wavelength)
            terms.append(ErrorTerm(quantity, light, wishes, grade, *problem.media(wavelength)))
    return Misfit(terms, near.blur)


def _fringes_beyond(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """How far outside a target's band these wavelengths lie, in fringes of the film. Negative inside it."""
    short, long = target.band_nm
    wavenumber = 1 / wavelength_nm
    return np.maximum(wavenumber - 1 / short, 1 / long - wavenumber) * 2 * problem.optical_thickness_nm


def _sampled(problem: ReflectorProblem, short_nm: float, long_nm: float) -> Floats:
    """Even in wavenumber, as the fringes are. A weight of λ² makes a sum over them even in wavelength."""
    count = max(_LEAST_POINTS, round(_PER_FRINGE * problem.fringes(short_nm, long_nm)))
    return (1 / np.linspace(1 / long_nm, 1 / short_nm, count)).clip(short_nm, long_nm)


def _target_wishes(
    problem: ReflectorProblem, target: TargetCurve, share: float
) -> Iterator[tuple[str, Wishes]]:
    """A target's band, with weights that add up to `share`; and the R beside it."""
    span = target.band_nm if target.is_antireflection else problem.surroundings_nm(target)
    wavelength = _sampled(problem, *span)
    if not target.covers(wavelength).any():
        wavelength = np.append(wavelength, sum(target.band_nm) / 2)
    others = [other for other in problem.targets if other is not target]
    wavelength = wavelength[
        target.covers(wavelength) | ~problem.claimed(others, wavelength, target.light.canonical)
    ]
    beyond = _fringes_beyond(problem, target, wavelength)
    inside, exact = beyond <= 1 / _PER_FRINGE, np.zeros_like(wavelength)
    weight = share * wavelength**2 / (wavelength[inside] ** 2).sum()
    falling = np.maximum(1 - beyond / _FALL_FRINGES, 0) * target.reflectance(wavelength)
    yield target.quantity, Wishes(wavelength, target.at(wavelength), weight * inside, exact)
    yield "R", Wishes(wavelength, falling, _OUTSIDE_WEIGHT * weight * ~inside, exact)


def is_quiet(problem: ReflectorProblem, wavelength_nm: Floats, light: Illumination) -> Bools:
    """Whether these lie outside the targets at the light's angle, and past the fall at their ends."""
    targets = [target for target in problem.targets if abs(target.light.angle_deg) == light.angle_deg]
    quiet = ~problem.claimed(targets, wavelength_nm, light)
    for target in targets:
        is_past = _fringes_beyond(problem, target, wavelength_nm) > _FALL_FRINGES
        quiet &= is_past | (target.reflectance(wavelength_nm) <= _QUIET_AIM)
    return quiet


def is_shifted_band(problem: ReflectorProblem, wavelength_nm: Floats, light: Illumination) -> Bools:
    """Whether a target at another angle has its band here in `light`, which no design prevents."""
    others = [target for target in problem.targets if abs(target.light.angle_deg) != light.angle_deg]
    skirt = 1 + _FALL_FRINGES * problem.band_nm[1] / (2 * problem.optical_thickness_nm)
    return problem.claimed(others, wavelength_nm, light, skirt)


def _quiet_wishes(problem: ReflectorProblem, quiet_nm: Band, light: Illumination) -> Wishes:
    wavelength = _sampled(problem, *quiet_nm)
    free = is_quiet(problem, wavelength, light) & ~is_shifted_band(problem, wavelength, light)
    weight = free * _QUIET_WEIGHT / len(wavelength) / len(problem.lights)
    return Wishes(wavelength, np.zeros_like(wavelength), weight, np.full_like(wavelength, _QUIET_AIM))
