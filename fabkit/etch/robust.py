"""A profile that is good on average over the errors of an etch."""

from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.core.threads import thread_map
from fabkit.etch.tolerances import Distortion, sensitivity_of
from fabkit.films.design.misfit import misfit
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.refine import Cost, ThicknessOfIndex, refine
from fabkit.films.graded import GradedFilm

TRAINING_DRAWS = 16
_JUDGING_DRAWS = 64
_MOST_ITERATIONS = 120  # further steps fit the training draws, not the errors that they stand for


def robust_profile(
    problem: ReflectorProblem,
    thickness_of_index: ThicknessOfIndex,
    nominal: Floats,
    sigma: Floats,
    max_step: float,
    iterations: int,
) -> tuple[Floats, list[Notice]]:
    """Refine `nominal` for the mean RMS error. None unless it then does better on draws that it did not see.

    Timing errors are left out: they differ from step to step, so a design could only learn the draws.
    """
    if sigma[:4].any():
        graded = GradedFilm(problem.family, nominal, thickness_of_index(nominal)[0])
        cost_over = partial(mean_error, problem, thickness_of_index, graded, sigma)
        training = cost_over(_even_draws(sigma, TRAINING_DRAWS, seed=1))
        found = refine(problem, nominal, max_step, min(iterations, _MOST_ITERATIONS), training)
        judge = cost_over(_even_draws(sigma, _JUDGING_DRAWS, seed=2))
        if judge(found)[0] < judge(nominal)[0]:
            return found, []
    message = "No design was found that bears these errors better than the plain one, so that one is kept."
    return nominal, [Notice("robust-no-gain", message)]


def _even_draws(sigma: Floats, count: int, seed: int) -> Floats:
    """Rows of errors, more even than chance: each takes every quantile of its bell curve once."""
    active = np.flatnonzero(sigma[:4])
    shares = qmc.LatinHypercube(len(active), scramble=False, optimization="random-cd", rng=seed).random(count)
    draws = np.zeros((count, 4))
    draws[:, active] = ndtri(shares) * sigma[active]
    return draws


def mean_error(
    problem: ReflectorProblem,
    thickness_of_index: ThicknessOfIndex,
    near: GradedFilm,
    sigma: Floats,
    draws: Floats,
) -> Cost:
    """The square of the mean RMS error over `draws`, for profiles not far from `near`."""
    sensitivity = sensitivity_of(near)
    error = misfit(problem, near, sensitivity.index_margin(sigma, problem.index_max))
    changes = [sensitivity.distortion(errors) for errors in draws]

    def cost(index: Floats) -> tuple[float, Floats]:
        thickness, pull_back = thickness_of_index(index)

        def one(change: Distortion) -> tuple[float, Floats, Floats]:
            moved = change.gain * index + change.offset
            held = moved.clip(*problem.family.index_range)
            squared, by_index, by_thickness = error(held, change.stretch * thickness)
            rms = np.sqrt(squared) + 1e-12
            return rms, by_index * change.gain * (held == moved) / rms, by_thickness * change.stretch / rms

        terms = zip(*thread_map(one, changes), strict=True)
        rms, by_index, by_thickness = (np.mean(term, axis=0) for term in terms)
        return float(rms**2), rms * (by_index + pull_back(by_thickness))

    return cost
