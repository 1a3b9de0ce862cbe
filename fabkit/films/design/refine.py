"""Gradient refinement of a profile, by L-BFGS-B with the solver's adjoint gradient."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.progress import progress
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.graded import graded_layers
from fabkit.materials.blend import Grade
from fabkit.solvers.tmm.gradient import reflectance_gradient

Cost = Callable[[Floats], tuple[float, Floats]]
"""A mean squared error in R, and its gradient by the layers' indices."""

Pullback = Callable[[Floats], Floats]
ThicknessOfIndex = Callable[[Floats], tuple[Floats, Pullback]]
"""From indices to thicknesses, and to what turns a gradient by the thicknesses into one by the indices."""

_PER_FRINGE = 3  # R holds nothing finer than a fringe, so two samples would just suffice
_OUTSIDE_WEIGHT = 0.02  # the surroundings should stay dark, but never at the band's expense
_GOOD_ENOUGH = 5e-4  # RMS; no etch repeats this well
_SMOOTHING = 2e-5
_STEP_PENALTY = 0.3
_SOFT_LIMIT = 0.9  # the penalty starts at this share of the largest step


@dataclass(frozen=True)
class Misfit:
    """The weighted squared error of a film's R against the target, on the optimiser's wavelengths."""

    wavelength_nm: Floats
    wanted: Floats
    weight: Floats
    grade: Grade | None
    ambient: Floats
    substrate: Complexes

    def __call__(self, index: Floats, thickness_nm: Floats) -> tuple[float, Floats, Floats]:
        """The error, and its derivatives by each index and each thickness."""
        reflected, by_index, by_thickness = reflectance_gradient(
            graded_layers(self.grade, index, thickness_nm),
            self.wavelength_nm,
            lambda found, at: 2 * self.weight[at] * (found - self.wanted[at]),
            slopes=None if self.grade is None else self.grade.slopes(index),
            ambient=self.ambient,
            substrate=self.substrate,
        )
        return float(self.weight @ (reflected - self.wanted) ** 2), by_index, by_thickness


def optimiser_wavelengths(problem: ReflectorProblem) -> Floats:
    """Even in wavenumber, as the fringes are."""
    short, long = problem.surroundings_nm
    count = max(256, round(_PER_FRINGE * problem.fringes(short, long)))
    return 1 / np.linspace(1 / long, 1 / short, count).clip(1 / long, 1 / short)


def misfit(problem: ReflectorProblem, index_margin: float = 0.0) -> Misfit:
    """`index_margin` lets indices stray that far past the limits."""
    wavelength = optimiser_wavelengths(problem)
    short, long = problem.wanted.band_nm
    # A target may end in a cliff, which no film follows: it gets two fringes to fall to zero in.
    beyond = (
        np.maximum(1 / wavelength - 1 / short, 1 / long - 1 / wavelength) * 2 * problem.optical_thickness_nm
    )
    inside = beyond <= 1 / _PER_FRINGE
    weight = np.where(inside, 1, _OUTSIDE_WEIGHT) * wavelength**2
    return Misfit(
        wavelength,
        np.where(inside, 1, np.maximum(1 - beyond / 2, 0)) * problem.wanted.at(wavelength.clip(short, long)),
        weight / weight[inside].sum(),
        problem.family.grade(problem.index_min - index_margin, problem.index_max + index_margin, wavelength),
        *problem.media(wavelength),
    )


def equal_paths(problem: ReflectorProblem) -> ThicknessOfIndex:
    """Layers that all have the same optical path."""

    def thickness_of_index(index: Floats) -> tuple[Floats, Pullback]:
        thickness = problem.layer_optical_nm / index
        return thickness, lambda by_thickness: -by_thickness * thickness / index

    return thickness_of_index


def nominal_cost(problem: ReflectorProblem, thickness_of_index: ThicknessOfIndex | None = None) -> Cost:
    """The error of the film as designed, by default with layers of equal optical path."""
    error, thickness_of = misfit(problem), thickness_of_index or equal_paths(problem)

    def cost(index: Floats) -> tuple[float, Floats]:
        thickness, pull_back = thickness_of(index)
        value, by_index, by_thickness = error(index, thickness)
        return value, by_index + pull_back(by_thickness)

    return cost


def default_max_step(problem: ReflectorProblem) -> float:
    """3/8 of the index range; or, for coarse layers, a little more than a full sine needs."""
    sine = np.sin(min(2 * np.pi * problem.layer_optical_nm / problem.wanted.band_nm[0], np.pi / 2))
    return float((problem.index_max - problem.index_min) * np.clip(1.25 * sine, 0.375, 1))


def refine(
    problem: ReflectorProblem, start: Floats, max_step: float, iterations: int, cost: Cost | None = None
) -> Floats:
    """Lower `cost` from `start`, with indices inside the limits and no step above `max_step`.

    Left alone, a long refinement drifts to full-range jumps that no etch follows. A light penalty on all
    steps and a heavy one on those near the limit hold it back, and a last pass enforces the limit.
    """
    error = cost or nominal_cost(problem)
    span = problem.index_max - problem.index_min
    latest = np.inf

    def penalised(level: Floats) -> tuple[float, Floats]:
        nonlocal latest
        index = problem.index_min + span * level
        latest, gradient = error(index)
        step = np.diff(index) / max_step
        excess = step - step.clip(-_SOFT_LIMIT, _SOFT_LIMIT)
        penalty = (_SMOOTHING * step @ step + _STEP_PENALTY * excess @ excess) / len(step)
        by_step = 2 * (_SMOOTHING * step + _STEP_PENALTY * excess) / (len(step) * max_step)
        gradient = gradient - np.diff(by_step, prepend=0, append=0)
        # Scaled so that the optimiser's first step, which has unit length, is a modest one.
        return (latest + penalty) * len(level), gradient * span * len(level)

    with progress("Refining the profile", iterations) as update:
        done = 0

        def report(intermediate_result: OptimizeResult) -> None:
            nonlocal done
            done += 1
            update(done, f"RMS {np.sqrt(latest):.4f}")
            if latest < _GOOD_ENOUGH**2:
                raise StopIteration

        found = minimize(
            penalised,
            (_limited(start, max_step) - problem.index_min) / span,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, 1),
            callback=report,
            options={"maxiter": iterations, "maxfun": 2 * iterations + 20, "ftol": 1e-9, "gtol": 0},
        )
    return _limited(problem.index_min + span * found.x, max_step).clip(problem.index_min, problem.index_max)


def _limited(index: Floats, max_step: float) -> Floats:
    reach = max_step * (1 - 1e-8)  # so that the limit holds in the rounded table too
    return np.array(
        list(accumulate(index.tolist(), lambda above, n: min(max(n, above - reach), above + reach)))
    )
