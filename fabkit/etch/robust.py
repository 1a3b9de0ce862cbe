"""Robust design: an index profile that minimises the mean error over the run-to-run errors of an etch.

`sigma` holds the standard deviations of the etch rate, porosity, index, drift and timing, in that order.
"""

from functools import partial

import numpy as np
from scipy.special import ndtri
from scipy.stats import qmc

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.core.threads import thread_map
from fabkit.etch.tolerances import FilmDistortion, error_sensitivity
from fabkit.films.design.misfit import misfit
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.refine import Cost, ThicknessOfIndex, refine
from fabkit.films.graded import GradedFilm

_TRAINING_DRAWS = 16
"""The number of simulated etches in the cost, each of which takes one gradient in every iteration.

It is a compromise: with fewer, the design fits the particular draws instead of their distribution.
"""
_VALIDATION_DRAWS = 64
"""The number of independent etches on which the two designs are compared. This is done once, so it can afford
more.
"""
_MAX_ITERATIONS = 120
"""The cap on the optimiser's iterations. Further ones overfit the training draws."""


def robust_profile(
    problem: ReflectorProblem,
    thickness_of_index: ThicknessOfIndex,
    nominal: Floats,
    sigma: Floats,
    max_step: float,
    iterations: int,
) -> tuple[Floats, list[Notice]]:
    """Refine the index profile `nominal` for the mean RMS error, and return the better profile with its
    notices.

    The refined profile is kept only if it also wins on independent draws; otherwise `nominal` is returned
    with a notice. Timing errors are left out: they differ from step to step, so a design could only overfit
    them.
    """
    if sigma[:4].any():
        graded = GradedFilm(problem.family, nominal, thickness_of_index(nominal)[0])
        cost_over = partial(mean_error_cost, problem, thickness_of_index, graded, sigma)
        training = cost_over(_latin_hypercube_draws(sigma, _TRAINING_DRAWS, seed=1))
        robust = refine(problem, nominal, max_step, min(iterations, _MAX_ITERATIONS), training)
        validation = cost_over(_latin_hypercube_draws(sigma, _VALIDATION_DRAWS, seed=2))
        if validation(robust)[0] < validation(nominal)[0]:
            return robust, []
    message = "No design was found that bears these errors better than the plain one, so that one is kept."
    return nominal, [Notice("robust-no-gain", message)]


def _latin_hypercube_draws(sigma: Floats, count: int, seed: int) -> Floats:
    """Return normally distributed errors of shape (count, 4) from a centred Latin hypercube."""
    active = np.flatnonzero(sigma[:4])
    sampler = qmc.LatinHypercube(len(active), scramble=False, optimization="random-cd", rng=seed)
    draws = np.zeros((count, 4))
    draws[:, active] = ndtri(sampler.random(count)) * sigma[active]
    return draws


def mean_error_cost(
    problem: ReflectorProblem,
    thickness_of_index: ThicknessOfIndex,
    reference: GradedFilm,
    sigma: Floats,
    draws: Floats,
) -> Cost:
    """Return the cost function: the square of the mean RMS error over `draws`, with its gradient by the
    indices.

    `draws` has shape (draws, 4). The errors are linearised about the film `reference`.
    """
    sensitivity = error_sensitivity(reference)
    error = misfit(problem, reference, sensitivity.index_margin(sigma, problem.index_max))
    distortions = [sensitivity.distortion(errors) for errors in draws]

    def cost(index: Floats) -> tuple[float, Floats]:
        thickness, pull_back = thickness_of_index(index)

        def rms_and_gradients(distortion: FilmDistortion) -> tuple[float, Floats, Floats]:
            """Return one draw's RMS error, and its gradients by the undistorted indices and thicknesses."""
            perturbed = distortion.gain * index + distortion.offset
            clipped = perturbed.clip(*problem.family.index_range)
            squared, by_index, by_thickness = error(clipped, distortion.stretch * thickness)
            rms = np.sqrt(squared) + 1e-12  # keeps the gradient finite for a perfect match
            by_index = by_index * distortion.gain * (clipped == perturbed)
            return rms, by_index / rms, by_thickness * distortion.stretch / rms

        terms = zip(*thread_map(rms_and_gradients, distortions), strict=True)
        rms, by_index, by_thickness = (np.mean(term, axis=0) for term in terms)
        return float(rms**2), rms * (by_index + pull_back(by_thickness))

    return cost
