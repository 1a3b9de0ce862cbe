"""Gradient refinement of a profile, by L-BFGS-B with the solver's adjoint gradient."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.films.design.misfit import misfit
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.graded import GradedFilm

Cost = Callable[[Floats], tuple[float, Floats]]
"""A mean squared error in R or T, and its gradient by the layers' indices."""

Pullback = Callable[[Floats], Floats]
ThicknessOfIndex = Callable[[Floats], tuple[Floats, Pullback]]
"""From indices to thicknesses, and to what turns a gradient by the thicknesses into one by the indices."""

_GOOD_ENOUGH = 5e-4  # RMS; no etch repeats this well
_SMOOTHING = 2e-5
_STEP_PENALTY = 0.3
_SOFT_LIMIT = 0.9  # the penalty starts at this share of the largest step


def equal_paths(problem: ReflectorProblem) -> ThicknessOfIndex:
    """Layers that all have the same optical path."""

    def thickness_of_index(index: Floats) -> tuple[Floats, Pullback]:
        thickness = problem.layer_optical_nm / index
        return thickness, lambda by_thickness: -by_thickness * thickness / index

    return thickness_of_index


def nominal_cost(problem: ReflectorProblem, thickness_of_index: ThicknessOfIndex, start: Floats) -> Cost:
    """The error of the film as designed, for a refinement from `start`."""
    error = misfit(problem, GradedFilm(problem.family, start, thickness_of_index(start)[0]))

    def cost(index: Floats) -> tuple[float, Floats]:
        thickness, pull_back = thickness_of_index(index)
        value, by_index, by_thickness = error(index, thickness)
        return value, by_index + pull_back(by_thickness)

    return cost


def default_max_step(problem: ReflectorProblem) -> float:
    """3/8 of the index range; or, for coarse layers, a little more than a full sine needs."""
    sine = np.sin(min(2 * np.pi * problem.layer_optical_nm / problem.band_nm[0], np.pi / 2))
    return float((problem.index_max - problem.index_min) * np.clip(1.25 * sine, 0.375, 1))


def refine(
    problem: ReflectorProblem, start: Floats, max_step: float, iterations: int, cost: Cost | None = None
) -> Floats:
    """Lower `cost` from `start`, with indices inside the limits and no step above `max_step`.

    Left alone, a long refinement drifts to full-range jumps that no etch follows. A light penalty on all
    steps and a heavy one on those near the limit hold it back, and a last pass enforces the limit.
    """
    error = cost or nominal_cost(problem, equal_paths(problem), start)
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

    with progress("Refining the profile", iterations, may_end_early=True) as update:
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
