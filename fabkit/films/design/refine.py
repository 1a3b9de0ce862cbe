"""Refinement of an index profile by L-BFGS-B, with the adjoint gradient of the transfer-matrix solver."""

from collections.abc import Callable
from itertools import accumulate

import numpy as np
from scipy.optimize import Bounds, OptimizeResult, minimize

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.films.design.misfit import build_misfit
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.graded import GradedFilm

Cost = Callable[[Floats], tuple[float, Floats]]
"""A function from the layers' indices to a mean squared error in R or T, and its gradient."""

Pullback = Callable[[Floats], Floats]
"""A function that turns a gradient by the layers' thicknesses into one by their indices."""
ThicknessOfIndex = Callable[[Floats], tuple[Floats, Pullback]]
"""A function from the layers' indices to their thicknesses in nm, and the pullback of that map."""

_TARGET_RMS = 5e-4
"""Refinement stops at this RMS error, since no etch is reproducible to better than that."""
_SMOOTHING_WEIGHT = 2e-5
"""The weight of the mean squared index step, in units of the largest allowed step. A larger
one gives a smoother profile and a larger error, and the value is a heuristic.
"""
_STEP_PENALTY = 0.3
"""The weight of the squared excess of a step over the soft limit. This heuristic is heavy enough to leave
little for the final clipping to do, and a heavier one would worsen the conditioning.
"""
_SOFT_LIMIT = 0.9
"""The fraction of the largest allowed step at which that penalty starts, which leaves room to overshoot."""


def equal_optical_thickness(problem: ReflectorProblem) -> ThicknessOfIndex:
    """Return the map from indices to thicknesses for layers that all have the same optical thickness."""

    def thickness_of_index(index: Floats) -> tuple[Floats, Pullback]:
        thickness = problem.layer_optical_nm / index
        return thickness, lambda by_thickness: -by_thickness * thickness / index

    return thickness_of_index


def nominal_cost(problem: ReflectorProblem, thickness_of_index: ThicknessOfIndex, start: Floats) -> Cost:
    """Return the cost of the film without fabrication errors, for a refinement from the indices `start`."""
    error = build_misfit(problem, GradedFilm(problem.family, start, thickness_of_index(start)[0]))

    def cost(index: Floats) -> tuple[float, Floats]:
        thickness, pull_back = thickness_of_index(index)
        value, by_index, by_thickness = error(index, thickness)
        return value, by_index + pull_back(by_thickness)

    return cost


def default_max_step(problem: ReflectorProblem) -> float:
    """Return the default limit on the index step between neighbouring layers.

    It is 1.25 times the largest step of a full-range sinusoid for the shortest wavelength, but at least 3/8
    of the index range and at most all of it.
    """
    sine = np.sin(min(2 * np.pi * problem.layer_optical_nm / problem.band_nm[0], np.pi / 2))
    return float((problem.index_max - problem.index_min) * np.clip(1.25 * sine, 0.375, 1))


def refine_profile(
    problem: ReflectorProblem, start: Floats, max_step: float, iterations: int, cost: Cost | None = None
) -> Floats:
    """Return the indices that minimise `cost` from `start`, with no step above `max_step`.

    They stay within the problem's limits, and the cost is by default the `nominal_cost`. Unconstrained, a
    long refinement drifts to full-range jumps that no etch can follow. A light penalty on all steps and a
    heavy one on those near the limit prevent that, and a last pass enforces the limit exactly.
    """
    error = cost or nominal_cost(problem, equal_optical_thickness(problem), start)
    span = problem.index_max - problem.index_min
    latest_error = np.inf

    def penalised(scaled: Floats) -> tuple[float, Floats]:
        """Return the penalised cost and its gradient, for indices scaled to 0 and 1 at the limits."""
        nonlocal latest_error
        index = problem.index_min + span * scaled
        latest_error, gradient = error(index)
        step = np.diff(index) / max_step
        excess = step - step.clip(-_SOFT_LIMIT, _SOFT_LIMIT)
        penalty = (_SMOOTHING_WEIGHT * step @ step + _STEP_PENALTY * excess @ excess) / len(step)
        by_step = 2 * (_SMOOTHING_WEIGHT * step + _STEP_PENALTY * excess) / (len(step) * max_step)
        gradient = gradient - np.diff(by_step, prepend=0, append=0)
        # Scaled so that the optimiser's first step, which has unit length, is a modest one.
        return (latest_error + penalty) * len(scaled), gradient * span * len(scaled)

    with progress("Refining the profile", iterations, may_end_early=True) as update:
        done = 0

        def report(intermediate_result: OptimizeResult) -> None:
            """Show the progress of one iteration, and stop once the error is small enough."""
            nonlocal done
            done += 1
            update(done, f"RMS {np.sqrt(latest_error):.4f}")
            if latest_error < _TARGET_RMS**2:
                raise StopIteration

        found = minimize(
            penalised,
            (_limit_steps(start, max_step) - problem.index_min) / span,
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(0, 1),
            callback=report,
            options={"maxiter": iterations, "maxfun": 2 * iterations + 20, "ftol": 1e-9, "gtol": 0},
        )
    index = _limit_steps(problem.index_min + span * found.x, max_step)
    return index.clip(problem.index_min, problem.index_max)


def _limit_steps(index: Floats, max_step: float) -> Floats:
    """Return the profile with each index, from the top down, clipped to within `max_step` of the last."""
    limit = max_step * (1 - 1e-8)  # so that the limit also holds in the rounded table
    clipped = accumulate(index.tolist(), lambda above, n: min(max(n, above - limit), above + limit))
    return np.array(list(clipped))


equal_paths = equal_optical_thickness  # ALIAS
refine = refine_profile  # ALIAS
