"""Grow the basis until the frequencies at a few k-points have settled, and say how far off they remain."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.optimize import brentq

from fabkit.core.arrays import Floats
from fabkit.solvers.pwe.basis import GridShape, circular_basis, grid_basis, grid_shape
from fabkit.solvers.pwe.cell import Cell, Polarization
from fabkit.solvers.pwe.eigen import Modes, carried_over, lowest_modes, plane_wave_guess, with_spares
from fabkit.solvers.pwe.fourier import Medium
from fabkit.solvers.pwe.operators import Problem, te_problem, tm_problem
from fabkit.solvers.pwe.smoothing import pixel_tensor, smoothed_tensor

MAX_WAVES = 70_000
MAX_AMPLITUDES = 1_000_000
"""The most waves × iterated modes at one k-point, which keeps a solve within about 1 GB."""

_GROWTH = 1.5
_SLOWEST_ORDER = 0.6


@dataclass(frozen=True, eq=False)
class Solution:
    """The modes at some k-points in the last basis, and each band's estimated relative error."""

    problem: Problem
    k_points: Floats
    modes: list[Modes]
    errors: Floats


def most_waves(count: int) -> int:
    """The largest basis for `count` bands."""
    return min(MAX_WAVES, MAX_AMPLITUDES // with_spares(count))


def fits(cell: Cell, count: int) -> bool:
    """Whether two bases that resolve the cell's pixels, the least for an error estimate, fit in memory."""
    return cell.pixels is None or math.prod(_aligned_grids(cell, count)[1]) <= most_waves(count)


def converge(
    medium: Medium, polarization: Polarization, k_points: Floats, count: int, accuracy: float
) -> Solution:
    """Solve in ever larger bases, each starting from the last, until the error is below `accuracy`."""
    order = _best_order(medium, polarization)
    sizes: list[int] = []
    history: list[Floats] = []
    solution = None
    for problem, comparable in _ladder(medium, polarization, count):
        if solution is None:
            guesses = [plane_wave_guess(problem, k_point, with_spares(count)) for k_point in k_points]
        else:
            guesses = [carried_over(modes.fields, solution.problem, problem) for modes in solution.modes]
        # The first basis is too coarse to deserve as much iteration as those that the estimate rests on.
        tolerance = accuracy / (25 if history else 8) if comparable else max(accuracy, 1e-3)
        tasks = [
            partial(lowest_modes, problem, k_point, guess, count, tolerance)
            for k_point, guess in zip(k_points, guesses, strict=True)
        ]
        found = problem.map(lambda task: task(), tasks)
        errors = np.ones(count)
        if comparable:
            sizes.append(len(problem.indices))
            history.append(np.array([modes.frequencies[:count] for modes in found]))
        if len(history) > 1:
            errors = _remaining_errors(sizes[-3:], history[-3:], order) + max(modes.error for modes in found)
        solution = Solution(problem, k_points, found, errors)
        if errors.max() <= (accuracy if len(history) > 2 else accuracy / 4):
            break
    assert solution is not None
    return solution


def relative_changes(before: Floats, after: Floats) -> Floats:
    """Each band's largest relative change, from arrays (k-points, bands). The zero at Γ is passed over."""
    return (np.abs(before - after) / np.maximum(after, 1e-30) * (after > 5e-3 * after.max())).max(axis=0)


def _remaining_errors(sizes: list[int], history: list[Floats], best_order: float) -> Floats:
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


def _best_order(medium: Medium, polarization: Polarization) -> float:
    """TE's electric field is singular at corners, and far more so where two pixels touch only there."""
    if polarization == "TM" or (medium.cell.pixels is None and not medium.rings):
        return 2.0
    return 0.7 if medium.cell.has_corner_contacts else 1.3


def _first_waves(polarization: Polarization, count: int) -> int:
    return (6 if polarization == "TM" else 28) * with_spares(max(count, 8))


def _aligned_grids(cell: Cell, count: int) -> list[GridShape]:
    """Ever finer grids that divide each pixel evenly.

    Odd divisions converge differently from even ones, which would upset the error estimate. So the only odd
    one is the pixel grid itself.
    """
    assert cell.pixels is not None
    least = 0.8 * np.array(grid_shape(cell, _first_waves("TE", count))) / cell.pixels.shape
    base = np.where(least > 1, 2 * np.ceil(least / 2), 1)
    first, second = (base * cell.pixels.shape).astype(int).tolist()
    return [(first * n, second * n) for n in (1, 2, 3, 4, 6, 8, 12, 16) if n != 3 or base.min() > 1]


def _ladder(medium: Medium, polarization: Polarization, count: int) -> Iterator[tuple[Problem, bool]]:
    """Ever larger problems, and whether each counts in the error estimate or only gives the next a start."""
    cell, limit = medium.cell, most_waves(count)
    first = _first_waves(polarization, count)
    sizes = [round(size) for step in range(12) if (size := first * _GROWTH ** (2 * step)) <= limit]
    if polarization == "TM":
        for size in sizes:
            yield tm_problem(medium, circular_basis(cell, size)), True
        return
    aligned = []
    if cell.pixels is not None:
        shapes = _aligned_grids(cell, count)
        aligned = [shape for shape in shapes if math.prod(shape) <= limit]
        sizes = [size for size in sizes[::2] if 2 * size < math.prod(aligned[0])]
    for size in sizes:
        shape = grid_shape(cell, size)
        yield te_problem(medium, grid_basis(cell, shape), smoothed_tensor(medium, shape)), not aligned
    for shape in aligned:
        yield te_problem(medium, grid_basis(cell, shape), pixel_tensor(medium, shape)), True
