"""Grow the basis until the frequencies at a few k-points have settled, and say how far off they remain."""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.geometry.cell import Polarization
from fabkit.geometry.fourier import Medium
from fabkit.geometry.regions import interface_size
from fabkit.solvers.numerics.extrapolation import ConvergenceHistory
from fabkit.solvers.pwe.basis import circular_basis, grid_basis, grid_shape
from fabkit.solvers.pwe.eigen import Modes, carried_over, lowest_modes, with_spares
from fabkit.solvers.pwe.operators import Eigenproblem, te_problem, tm_problem
from fabkit.solvers.pwe.smoothing import smoothed_tensor

MAX_WAVES = 60_000
MAX_AMPLITUDES = 1_000_000
"""The most waves × iterated modes at one k-point, which keeps a solve within about 1 GB."""

BASIS_GROWTH = 2.25
_CONTACT_ORDER = 0.8
_CONTACT_WAVES = 9000


@dataclass(frozen=True, eq=False)
class Solution:
    """The modes at some k-points in the last basis, and each band's estimated relative error."""

    problem: Eigenproblem
    k_points: Floats
    modes: list[Modes]
    errors: Floats


def converge(
    medium: Medium, polarization: Polarization, k_points: Floats, count: int, accuracy: float
) -> Solution:
    """Solve in ever larger bases, each starting from the last, until the error is below `accuracy`."""
    history = ConvergenceHistory(highest_order(medium, polarization))
    ladder = _ladder(polarization, count)
    solution = None
    work = itertools.accumulate(np.repeat(ladder, len(k_points)).tolist())
    with progress(f"{polarization} modes", sum(ladder) * len(k_points), may_end_early=True) as update:

        def solve(problem: Eigenproblem, previous: Solution | None, index: int) -> Modes:
            guess, tolerance = None, accuracy / 8
            if previous is not None:
                guess = carried_over(previous.modes[index].fields, previous.problem, problem)
                tolerance = accuracy / 25
            modes = lowest_modes(problem, k_points[index], guess, count, tolerance)
            update(next(work), f"{len(problem.indices):,} plane waves")
            return modes

        for problem in (_problem(medium, polarization, size) for size in ladder):
            found = problem.map(partial(solve, problem, solution), range(len(k_points)))
            size = len(problem.indices)
            history.append(size, np.array([modes.frequencies[:count] for modes in found]))
            errors = history.errors(iteration_error=max(modes.error for modes in found))
            if polarization == "TE":
                errors = np.maximum(errors, unresolved_error(medium, size))
            solution = Solution(problem, k_points, found, errors)
            corner_contacts = history.max_order == _CONTACT_ORDER and size > _CONTACT_WAVES
            if errors.max() <= history.acceptable_error(accuracy, corner_contacts):
                break
    assert solution is not None
    return solution


def highest_order(medium: Medium, polarization: Polarization) -> float:
    """TE's electric field is singular at corners, and far more so where two pixels touch only there."""
    if polarization == "TM" or (medium.cell.pixels is None and not medium.rings):
        return 2.0
    return _CONTACT_ORDER if medium.cell.has_corner_contacts else 1.3


def unresolved_error(medium: Medium, waves: int) -> float:
    """The error to allow while corners lie under two grid steps apart, as on a fine staircase.

    Until then the frequencies can rest at a wrong value from one basis to the next. Finite elements put that
    at about 2% for silicon and air.
    """
    cell = medium.cell
    step = math.sqrt(cell.area / waves)
    length, corners = interface_size(cell, medium.ellipses, medium.rings)
    if length >= 2 * step * corners:
        return 0.0
    low, high = cell.epsilons[0], cell.epsilons[-1]
    return 0.03 * ((high - low) / (high + low)) ** 2 * min(1, 10 * length * step / cell.area)


def _ladder(polarization: Polarization, count: int) -> list[int]:
    """The waves of ever larger bases. TM, whose field is smoother, starts with fewer."""
    size: float = (6 if polarization == "TM" else 28) * with_spares(max(count, 8))
    sizes = []
    while size <= min(MAX_WAVES, MAX_AMPLITUDES / with_spares(count)):
        sizes.append(round(size))
        size *= BASIS_GROWTH
    return sizes


def _problem(medium: Medium, polarization: Polarization, waves: int) -> Eigenproblem:
    if polarization == "TM":
        return tm_problem(medium, circular_basis(medium.cell, waves))
    shape = grid_shape(medium.cell, waves)
    return te_problem(medium, grid_basis(medium.cell, shape), smoothed_tensor(medium, shape))
