"""Refine the grid and raise the polynomials' degree until the frequencies at a few k-points have settled."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import Update, tracked_map
from fabkit.core.threads import single_blas_thread, thread_map
from fabkit.geometry.cell import Polarization
from fabkit.solvers.numerics.convolution import basis_positions
from fabkit.solvers.numerics.extrapolation import ConvergenceHistory
from fabkit.solvers.numerics.linalg import Fields, Output, Task, match_precision, to_double_precision
from fabkit.solvers.pwe.convergence import BASIS_GROWTH, highest_order, unresolved_error
from fabkit.solvers.slab.eigen import (
    SPARES,
    RitzModes,
    first_guess,
    guided_modes,
    rayleigh_errors,
    residual_errors,
)
from fabkit.solvers.slab.film import DepthBasis, depth_basis
from fabkit.solvers.slab.layout import SlabLayout
from fabkit.solvers.slab.limits import MAX_DEGREE, first_degree, first_size, largest_size
from fabkit.solvers.slab.operator import SlabOperator
from fabkit.solvers.slab.plane import PlaneBasis, plane_basis

_DEPTH_SHARE = 0.25
"""The share of the allowed error that the polynomials may take."""
_DEPTH_TAIL = 1.5
"""The whole error of a degree, over the estimated gain from four more."""
_NEAR_GAMMA = 0.05
"""Closer than this, the first band lies too far under the others for single precision."""
_THREADED_UNKNOWNS = 8000
_CONTACT_WAVES = 5000


@dataclass(frozen=True, eq=False)
class SlabProblem:
    """One sector of a slab in one basis, of which at most `count` guided modes are wanted."""

    layout: SlabLayout
    plane: PlaneBasis
    depth: DepthBasis
    count: int

    def at(self, k_point: Floats) -> SlabOperator:
        return SlabOperator(self.plane, self.depth, k_point)

    def ceiling(self, k_point: Floats) -> float:
        return self.layout.ceiling(k_point, self.depth.sector)

    def map(self, function: Callable[[Task], Output], tasks: Sequence[Task]) -> list[Output]:
        """On all cores, if the basis is large enough for that to pay."""
        large = len(self.plane) * self.depth.size > _THREADED_UNKNOWNS
        with single_blas_thread():
            return thread_map(function, tasks) if large else list(map(function, tasks))

    def solve(self, k_point: Floats, guess: Fields | None, tolerance: float) -> tuple[RitzModes, float]:
        operator, ceiling = self.at(k_point), self.ceiling(k_point)
        if guess is None:
            guess = first_guess(operator, ceiling, self.count + 2 * SPARES, self.layout.medium.real)
        if np.hypot(*k_point) < _NEAR_GAMMA:
            guess = to_double_precision(guess)
        return guided_modes(operator, ceiling, guess, self.count, tolerance)

    def carried_over(self, fields: Fields, source: "SlabProblem") -> Fields:
        """Fields of another basis in this one."""
        if source.plane is not self.plane:
            places = basis_positions(self.plane.indices, source.plane.indices)
            fourier = np.take(source.plane.to_fourier(fields), places, axis=-1) * (places >= 0)
            fields = self.plane.from_fourier(fourier)
        return match_precision(fields, source.depth.embedding(self.depth)) @ fields

    def deepened(self, degrees: int) -> "SlabProblem":
        depth = depth_basis(self.layout.film, self.depth.sector, self.depth.degree + degrees)
        return replace(self, depth=depth)


@dataclass(frozen=True, eq=False)
class SlabSolution:
    """The modes at the layout's anchors, and the estimated relative error of the first, second, … mode."""

    problem: SlabProblem
    modes: list[RitzModes]
    errors: Floats

    @property
    def frequencies(self) -> Floats:
        """(anchors, count), with the ceiling for a mode that is not guided."""
        count = self.problem.count
        return np.array([np.append(each.clipped, [each.ceiling] * count)[:count] for each in self.modes])


def converge_slab(
    layout: SlabLayout, sector: Polarization | None, count: int, accuracy: float, update: Update
) -> SlabSolution:
    """Solve on ever finer grids, each starting from the last, until the error is below `accuracy`."""
    medium, flat = layout.medium, layout.periodicity == "grating"
    history = ConvergenceHistory(2.0 if flat else highest_order(medium, "TE"))
    depth = depth_basis(layout.film, sector, first_degree(layout, sector, count))
    solution = None
    size = first_size(medium.cell, count, layout.periodicity)
    while len(history.sizes) < 2 or size <= largest_size(count, depth.size, layout.periodicity):
        plane = plane_basis(layout, size)
        size *= math.sqrt(BASIS_GROWTH) if flat else BASIS_GROWTH
        tolerance = accuracy / (15 if history.sizes else 10)
        solution = solved(SlabProblem(layout, plane, depth, count), solution, tolerance)
        while (depth_errors := _depth_errors(solution)).max() > _DEPTH_SHARE * accuracy:
            if depth.degree + 2 > MAX_DEGREE or len(plane) > largest_size(count, depth.size + 4):
                break
            deeper = solved(solution.problem.deepened(2), solution, accuracy / 15)
            history.frequencies = [
                old * deeper.frequencies / solution.frequencies for old in history.frequencies
            ]
            solution, depth = deeper, deeper.problem.depth
        assert plane.shape is not None
        # A grating's grid is a line, so it counts as the square grid of the same resolution.
        grid_points = math.prod(plane.shape) ** (2 if flat else 1)
        history.append(grid_points, solution.frequencies)
        errors = np.maximum(history.errors(), 0 if flat else unresolved_error(medium, grid_points))
        solution = replace(solution, errors=solution.errors + errors + depth_errors)
        update(min(1, accuracy / max(solution.errors.max(), 1e-12)), f"{len(plane):,} plane waves")
        corner_contacts = medium.cell.has_corner_contacts and len(plane) > _CONTACT_WAVES
        if solution.errors.max() <= history.acceptable_error(accuracy, corner_contacts):
            break
    assert solution is not None
    return solution


def solved(problem: SlabProblem, start: SlabSolution | None, tolerance: float) -> SlabSolution:
    """The modes at the anchors, with only the iteration's error."""
    anchors = problem.layout.anchors

    def solve(index: int) -> tuple[RitzModes, float]:
        guess = None if start is None else problem.carried_over(start.modes[index].vectors, start.problem)
        return problem.solve(anchors[index], guess, tolerance)

    label = f"In {len(problem.plane):,} plane waves"
    modes, errors = zip(*tracked_map(label, solve, range(len(anchors)), problem.map), strict=True)
    return SlabSolution(problem, list(modes), np.full(problem.count, max(errors)))


def _depth_errors(solution: SlabSolution) -> Floats:
    """What more polynomials would gain, from each mode's residual on them, and from the better S⁻¹."""
    problem, deeper = solution.problem, solution.problem.deepened(4)
    anchors, embedding = problem.layout.anchors, problem.depth.embedding(deeper.depth)
    outside = np.eye(deeper.depth.size) - embedding @ embedding.T

    def gains(index: int) -> Floats:
        modes, errors = solution.modes[index], np.zeros(problem.count)
        if wanted := modes.guided_count(problem.count):
            operator, frequencies = deeper.at(anchors[index]), modes.frequencies[:wanted]
            fields = deeper.carried_over(modes.vectors[:wanted], problem)
            residuals = operator.apply(fields, frequencies)
            truncated = match_precision(fields, outside) @ residuals
            errors[:wanted] = residual_errors(operator, truncated, frequencies)[1]
            errors[:wanted] += rayleigh_errors(fields, residuals, frequencies)
        return errors

    return _DEPTH_TAIL * np.max(problem.map(gains, range(len(anchors))), axis=0)
