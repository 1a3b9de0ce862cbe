"""The cost that a design minimises: the targets' weighted squared errors, and penalties on R outside them.

R is penalised lightly in the guard bands beside each target, and above a threshold in the *quiet range*,
which the spec sets as `quiet_nm`. A *fringe* is a Fabry–Pérot fringe of the whole film, the finest feature
that its spectrum can have.
"""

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
"""R in the quiet range should stay below this, and the user is warned if it does not."""

_POINTS_PER_FRINGE = 3
"""The optimiser's wavelengths per fringe. Two is the Nyquist limit, below which errors could hide between the
samples; the cost of each step is proportional to the number.
"""
_MIN_POINTS = 256
"""The fewest wavelengths in a range, so that a thin film still samples the target's shape."""
_GUARD_WEIGHT = 0.02
"""The weight of a guard band relative to the target's own band. It is a heuristic value, large enough to
suppress side lobes, but too small to cost much accuracy within the band.
"""
_TRANSITION_FRINGES = 2
"""The width, in fringes, over which R may fall to zero beyond a target's end. No film follows an edge sharper
than about one fringe, and demanding one would put ripple in the band.
"""
_QUIET_THRESHOLD = 0.04
"""R above this is penalised in the quiet range. It is well below `QUIET_R`, since a penalty is never met
exactly, and R peaks between the samples.
"""
_QUIET_WEIGHT = 1.0
"""The total weight of the quiet range, which is set equal to that of all the targets together."""


class Goals(NamedTuple):
    """The wanted R or T at each wavelength.

    The cost is the sum of `weight` times the square of the amount by which an error exceeds `tolerance`.
    """

    wavelength_nm: Floats
    wanted: Floats
    weight: Floats
    tolerance: Floats


@dataclass(frozen=True, eq=False)
class ErrorTerm:
    """The part of the cost for one quantity under one illumination, which takes one pass of the solver."""

    quantity: str
    light: Illumination
    goals: Goals
    grade: Grade | None
    """The table of the film's dispersive indices at the goals' wavelengths, or None without dispersion."""
    ambient: Floats
    substrate: Complexes

    def __call__(self, index: Floats, thickness_nm: Floats) -> tuple[float, Floats, Floats]:
        """Return this term of the cost, and its derivatives by each layer's index and thickness."""
        wavelength_nm, wanted, weight, tolerance = self.goals

        def error(power: Floats, block: slice) -> Floats:
            return power - power.clip(wanted[block] - tolerance[block], wanted[block] + tolerance[block])

        power, by_index, by_thickness = power_gradient(
            graded_layers(self.grade, index, thickness_nm),
            wavelength_nm,
            lambda power, block: 2 * weight[block] * error(power, block),
            quantity=self.quantity,
            slopes=None if self.grade is None else self.grade.slopes(index),
            ambient=self.ambient,
            substrate=self.substrate,
            angle_deg=self.light.angle_deg,
            polarization=self.light.polarization,
        )
        return float(weight @ error(power, slice(None)) ** 2), by_index, by_thickness


@dataclass(frozen=True)
class Misfit:
    """The cost of a film, after the blur that its etch process would apply."""

    terms: Sequence[ErrorTerm]
    blur: Blur | None

    def __call__(self, index: Floats, thickness_nm: Floats) -> tuple[float, Floats, Floats]:
        """Return the cost, and its derivatives by each layer's index and thickness."""
        if self.blur is None:
            return self._sum_terms(index, thickness_nm)
        sub_index, sub_thickness_nm, pull_back = self.blur(index, thickness_nm)
        value, by_index, by_thickness = self._sum_terms(sub_index, sub_thickness_nm)
        return value, *pull_back(by_index, by_thickness)

    def _sum_terms(self, index: Floats, thickness_nm: Floats) -> tuple[float, Floats, Floats]:
        """Return the cost and its derivatives for layers that need no further blur."""
        parts = zip(*(term(index, thickness_nm) for term in self.terms), strict=True)
        value, by_index, by_thickness = (np.sum(part, axis=0) for part in parts)
        return float(value), by_index, by_thickness


def build_misfit(problem: ReflectorProblem, near: GradedFilm, index_margin: float = 0.0) -> Misfit:
    """Return the cost function of a problem, for films similar to `near`, whose blur sublayers it uses.

    `index_margin` is how far the indices may exceed the problem's limits.
    """
    requested: dict[tuple[str, Illumination], list[Goals]] = defaultdict(list)
    for target, weight in zip(problem.targets, problem.shares, strict=True):
        for quantity, goals in _target_goals(problem, target, weight):
            requested[quantity, target.light.canonical].append(goals)
    if problem.quiet_nm:
        for light in problem.lights:
            requested["R", light].append(_quiet_goals(problem, problem.quiet_nm, light))
    low, high = problem.index_min - index_margin, problem.index_max + index_margin
    terms = []
    for (quantity, light), pieces in requested.items():
        table = np.hstack(pieces)
        table = table[:, Goals(*table).weight > 0]
        goals = Goals(*table.take(np.argsort(-table[0]), axis=1))
        if len(wavelength := goals.wavelength_nm):
            grade = problem.family.grade(low, high, wavelength)
            terms.append(ErrorTerm(quantity, light, goals, grade, *problem.media(wavelength)))
    return Misfit(terms, near.blur)


def _fringes_beyond(problem: ReflectorProblem, target: TargetCurve, wavelength_nm: Floats) -> Floats:
    """Return the distance of each wavelength outside a target's band, in fringes. It is negative inside."""
    short, long = target.band_nm
    wavenumber = 1 / wavelength_nm
    return np.maximum(wavenumber - 1 / short, 1 / long - wavenumber) * 2 * problem.optical_thickness_nm


def _sample_wavelengths(problem: ReflectorProblem, short_nm: float, long_nm: float) -> Floats:
    """Return the optimiser's wavelengths in a range. Like the fringes, they are uniform in wavenumber."""
    count = max(_MIN_POINTS, round(_POINTS_PER_FRINGE * problem.fringe_count(short_nm, long_nm)))
    return (1 / np.linspace(1 / long_nm, 1 / short_nm, count)).clip(short_nm, long_nm)


def _target_goals(
    problem: ReflectorProblem, target: TargetCurve, total_weight: float
) -> Iterator[tuple[str, Goals]]:
    """Yield the quantity and the goals for a target's band, and then those for R in its guard bands.

    The band's weights sum to `total_weight`, and go as λ² so that the sum is a mean over wavelength. Guard
    wavelengths that another target controls are left out. An antireflection target has no guard bands.
    """
    span = target.band_nm if target.is_antireflection else problem.guarded_band_nm(target)
    wavelength = _sample_wavelengths(problem, *span)
    if not target.covers(wavelength).any():
        wavelength = np.append(wavelength, sum(target.band_nm) / 2)
    others = [other for other in problem.targets if other is not target]
    is_taken = problem.is_controlled_by(others, wavelength, target.light.canonical)
    wavelength = wavelength[target.covers(wavelength) | ~is_taken]
    beyond = _fringes_beyond(problem, target, wavelength)
    inside, no_tolerance = beyond <= 1 / _POINTS_PER_FRINGE, np.zeros_like(wavelength)
    weight = total_weight * wavelength**2 / (wavelength[inside] ** 2).sum()
    transition = np.maximum(1 - beyond / _TRANSITION_FRINGES, 0) * target.reflectance(wavelength)
    yield target.quantity, Goals(wavelength, target.at(wavelength), weight * inside, no_tolerance)
    yield "R", Goals(wavelength, transition, _GUARD_WEIGHT * weight * ~inside, no_tolerance)


def is_quiet(problem: ReflectorProblem, wavelength_nm: Floats, light: Illumination) -> Bools:
    """Return which wavelengths lie outside the targets at this angle, and beyond their transitions."""
    targets = [target for target in problem.targets if abs(target.light.angle_deg) == light.angle_deg]
    quiet = ~problem.is_controlled_by(targets, wavelength_nm, light)
    for target in targets:
        is_past = _fringes_beyond(problem, target, wavelength_nm) > _TRANSITION_FRINGES
        quiet &= is_past | (target.reflectance(wavelength_nm) <= _QUIET_THRESHOLD)
    return quiet


def is_shifted_band(problem: ReflectorProblem, wavelength_nm: Floats, light: Illumination) -> Bools:
    """Return at which wavelengths the band of a target at another angle appears under this illumination.

    Every band shifts with the angle, and no design can prevent that.
    """
    others = [target for target in problem.targets if abs(target.light.angle_deg) != light.angle_deg]
    widening = 1 + _TRANSITION_FRINGES * problem.band_nm[1] / (2 * problem.optical_thickness_nm)
    return problem.is_controlled_by(others, wavelength_nm, light, widening)


def _quiet_goals(problem: ReflectorProblem, quiet_nm: Band, light: Illumination) -> Goals:
    """Return the goals for the quiet range under one illumination. They have no weight within a band."""
    wavelength = _sample_wavelengths(problem, *quiet_nm)
    free = is_quiet(problem, wavelength, light) & ~is_shifted_band(problem, wavelength, light)
    weight = free * _QUIET_WEIGHT / len(wavelength) / len(problem.lights)
    return Goals(wavelength, np.zeros_like(wavelength), weight, np.full_like(wavelength, _QUIET_THRESHOLD))


misfit = build_misfit  # ALIAS
