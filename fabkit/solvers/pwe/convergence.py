"""Grow the basis until the frequencies at a few k-points have settled, and say how far off they remain."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.geometry.cell import Polarization
from fabkit.geometry.fourier import Medium
from fabkit.geometry.regions import interface_size
from fabkit.solvers.pwe.basis import circular_basis, grid_basis, grid_shape
from fabkit.solvers.pwe.eigen import Modes, carried_over, lowest_modes, plane_wave_guess, with_spares
from fabkit.solvers.pwe.operators import Eigenproblem, te_problem, tm_problem
from fabkit.solvers.pwe.smoothing import smoothed_tensor

MAX_WAVES = 60_000
MAX_AMPLITUDES = 1_000_000
"""The most waves × iterated modes at one k-point, which keeps a solve within about 1 GB."""

_GROWTH = 1.5
_SLOWEST_ORDER = 0.6
_CONTACT_ORDER, _CONTACT_WAVES, _CONTACT_SLACK = 0.8, 9000, 5
"""Pixels that touch at a corner cannot be made, and would take the largest basis every time. So past this
many waves, this many times the error that was asked for is accepted, and reported."""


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
    order, ladder = highest_order(medium, polarization), _ladder(polarization, count)
    sizes: list[int] = []
    history: list[Floats] = []
    solution = None
    work = itertools.accumulate(np.repeat(ladder, len(k_points)).tolist())
    with progress(f"{polarization} modes", sum(ladder) * len(k_points), may_end_early=True) as update:

        def solved(task: Callable[[], Modes]) -> Modes:
            modes = task()
            update(next(work), f"{modes.fields.shape[1]:,} plane waves")
            return modes

        for problem in (_problem(medium, polarization, size) for size in ladder):
            if solution is None:
                guesses = [plane_wave_guess(problem, k_point, with_spares(count)) for k_point in k_points]
            else:
                guesses = [carried_over(modes.fields, solution.problem, problem) for modes in solution.modes]
            tolerance = accuracy / (25 if history else 8)  # the first basis is too coarse to deserve more
            tasks = [
                partial(lowest_modes, problem, k_point, guess, count, tolerance)
                for k_point, guess in zip(k_points, guesses, strict=True)
            ]
            found = problem.map(solved, tasks)
            sizes.append(len(problem.indices))
            history.append(np.array([modes.frequencies[:count] for modes in found]))
            errors = np.ones(count)
            if len(history) > 1:
                errors = remaining_errors(sizes[-3:], history[-3:], order) + max(one.error for one in found)
                if polarization == "TE":
                    errors = np.maximum(errors, unresolved_error(medium, sizes[-1]))
            solution = Solution(problem, k_points, found, errors)
            settled = accuracy if len(history) > 2 else accuracy / 4
            if order == _CONTACT_ORDER and sizes[-1] > _CONTACT_WAVES:
                settled = _CONTACT_SLACK * accuracy
            if errors.max() <= settled:
                break
    assert solution is not None
    return solution


def relative_changes(before: Floats, after: Floats) -> Floats:
    """Each band's largest relative change, from arrays (k-points, bands). The zero at Γ is passed over."""
    return (np.abs(before - after) / np.maximum(after, 1e-30) * (after > 5e-3 * after.max())).max(axis=0)


def remaining_errors(sizes: list[int], history: list[Floats], best_order: float) -> Floats:
    """Sum the changes still to come, if the error falls as (waves per side)^−order.

    The order is measured from the last three bases, but never trusted above what the geometry allows.
    One band's change can be small by chance, so none is taken to be better than half the worst.
    """
    sides = np.sqrt(sizes)
    changes = relative_changes(history[-2], history[-1])
    order = best_order
    if len(history) == 3:
        earlier = relative_changes(history[0], history[1]).max()

        def surplus(power: float) -> float:
            first, second = -np.diff(sides**-power)
            return float(earlier * second / first - changes.max())

        if surplus(_SLOWEST_ORDER) <= 0:
            order = _SLOWEST_ORDER
        elif surplus(best_order) < 0:
            order = brentq(surplus, _SLOWEST_ORDER, best_order, xtol=0.01)
    return np.maximum(changes, changes.max() / 2) / ((sides[-1] / sides[-2]) ** order - 1)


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
        size *= _GROWTH**2
    return sizes


def _problem(medium: Medium, polarization: Polarization, waves: int) -> Eigenproblem:
    if polarization == "TM":
        return tm_problem(medium, circular_basis(medium.cell, waves))
    shape = grid_shape(medium.cell, waves)
    return te_problem(medium, grid_basis(medium.cell, shape), smoothed_tensor(medium, shape))
