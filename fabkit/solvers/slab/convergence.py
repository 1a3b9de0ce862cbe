"""Refine a slab's grid and raise its polynomial degree until the frequencies at a few k-points converge.

Those k-points are the layout's anchors. A sector is the TE-like or the TM-like modes of a film between equal
claddings, or None for all modes. Fields are arrays (fields, polynomials, plane waves), and all errors and
tolerances are relative errors of a frequency a/λ.
"""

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
from fabkit.solvers.pwe.convergence import BASIS_GROWTH, max_convergence_order, staircase_error
from fabkit.solvers.slab.eigen import (
    GUARD_MODES,
    RitzModes,
    guided_modes,
    random_guess,
    rayleigh_errors,
    residual_errors,
)
from fabkit.solvers.slab.film import DepthBasis, depth_basis
from fabkit.solvers.slab.layout import SlabLayout
from fabkit.solvers.slab.limits import MAX_DEGREE, initial_basis_size, initial_degree, max_basis_size
from fabkit.solvers.slab.operator import SlabOperator
from fabkit.solvers.slab.plane import PlaneBasis, plane_basis

_DEPTH_ERROR_FRACTION = 0.25
"""The fraction of the allowed error that truncating the polynomials may take.

The polynomials converge much faster than the grid, so they get the smaller part. The split is a judgement.
"""
_DEPTH_TAIL_FACTOR = 1.5
"""The assumed ratio of a degree's whole error to the estimated gain from four more degrees.

It is a heuristic allowance for the degrees beyond those. A larger one would raise the degree needlessly.
"""
_DOUBLE_PRECISION_RADIUS = 0.05
"""The |k| below which the modes are solved in double precision, which is slower.

The first eigenvalue falls as k², and in a very thin film single precision cannot resolve it beside the
others.
"""
_THREADED_UNKNOWNS = 8000
"""The number of unknowns above which a task outweighs the overhead of a thread. It affects only speed."""
_CORNER_CONTACT_PLANE_WAVES = 5000
"""The basis size beyond which pixels that touch at a corner may stop with a larger error than was requested.

It is a budget of time, and is lower than in 2D because each plane wave has several unknowns.
"""


@dataclass(frozen=True, eq=False)
class SlabProblem:
    """One symmetry sector of a slab in one basis. At most `count` of its guided modes are wanted."""

    layout: SlabLayout
    plane: PlaneBasis
    depth: DepthBasis
    count: int

    def at(self, k_point: Floats) -> SlabOperator:
        """Return the operator T at a Cartesian k-point."""
        return SlabOperator(self.plane, self.depth, k_point)

    def guided_limit(self, k_point: Floats) -> float:
        """Return the highest a/λ that counts as guided at a folded k-point."""
        return self.layout.guided_limit(k_point, self.depth.sector)

    def map(self, function: Callable[[Task], Output], tasks: Sequence[Task]) -> list[Output]:
        """Return `function` of each task, on all cores if the basis is large enough for that to pay."""
        large = len(self.plane) * self.depth.size > _THREADED_UNKNOWNS
        with single_blas_thread():
            return thread_map(function, tasks) if large else list(map(function, tasks))

    def solve(self, k_point: Floats, guess: Fields | None, tolerance: float) -> tuple[RitzModes, float]:
        """Return the modes at a k-point, iterated from `guess` or from noise, and their residual error."""
        operator, limit = self.at(k_point), self.guided_limit(k_point)
        if guess is None:
            guess = random_guess(operator, limit, self.count + 2 * GUARD_MODES, self.layout.medium.real)
        if np.hypot(*k_point) < _DOUBLE_PRECISION_RADIUS:
            guess = to_double_precision(guess)
        return guided_modes(operator, limit, guess, self.count, tolerance)

    def transfer_fields(self, fields: Fields, source: "SlabProblem") -> Fields:
        """Return fields of the `source` basis in this one, whose degree must be at least as high."""
        if source.plane is not self.plane:
            positions = basis_positions(self.plane.indices, source.plane.indices)
            fourier = np.take(source.plane.to_fourier(fields), positions, axis=-1) * (positions >= 0)
            fields = self.plane.from_fourier(fourier)
        return match_precision(fields, source.depth.embedding(self.depth)) @ fields

    def with_higher_degree(self, degrees: int) -> "SlabProblem":
        """Return the same problem with the polynomial degree raised by `degrees`."""
        depth = depth_basis(self.layout.film, self.depth.sector, self.depth.degree + degrees)
        return replace(self, depth=depth)


@dataclass(frozen=True, eq=False)
class SlabSolution:
    """The modes at each of the layout's anchors, and the estimated relative error of each wanted mode."""

    problem: SlabProblem
    modes: list[RitzModes]
    errors: Floats

    @property
    def frequencies(self) -> Floats:
        """The a/λ of each mode as (anchors, count), or the guided limit if the mode is not guided."""
        count = self.problem.count
        padded = (np.append(modes.cladding_frequencies, [modes.guided_limit] * count) for modes in self.modes)
        return np.array([row[:count] for row in padded])


def converge_slab(
    layout: SlabLayout, sector: Polarization | None, count: int, accuracy: float, update: Update
) -> SlabSolution:
    """Return the lowest `count` guided modes at the anchors, in the first basis whose error meets `accuracy`.

    Each grid starts from the modes of the previous one, and on each the degree is raised until its error is
    small. Earlier frequencies are then rescaled, so that the extrapolation sees only the effect of the grid.
    If even the largest grid does not converge, it is returned with its larger error. The eigensolver's
    tolerance is a 15th of the accuracy, so that it does not disturb the extrapolation, and a tenth on the
    first grid. `update` receives the progress, from 0 to 1.
    """
    medium, is_grating = layout.medium, layout.periodicity == "grating"
    history = ConvergenceHistory(2.0 if is_grating else max_convergence_order(medium, "TE"))
    depth = depth_basis(layout.film, sector, initial_degree(layout, sector, count))
    solution = None
    size = initial_basis_size(medium.cell, count, layout.periodicity)
    while len(history.sizes) < 2 or size <= max_basis_size(count, depth.size, layout.periodicity):
        plane = plane_basis(layout, size)
        size *= math.sqrt(BASIS_GROWTH) if is_grating else BASIS_GROWTH
        tolerance = accuracy / (15 if history.sizes else 10)
        solution = solve_anchors(SlabProblem(layout, plane, depth, count), solution, tolerance)
        while (depth_errors := _depth_errors(solution)).max() > _DEPTH_ERROR_FRACTION * accuracy:
            if depth.degree + 2 > MAX_DEGREE or len(plane) > max_basis_size(count, depth.size + 4):
                break
            refined = solve_anchors(solution.problem.with_higher_degree(2), solution, accuracy / 15)
            before, after = solution.frequencies, refined.frequencies
            history.frequencies = [earlier * after / before for earlier in history.frequencies]
            solution, depth = refined, refined.problem.depth
        assert plane.shape is not None
        # A grating's grid is a line, so it counts as the square grid of the same resolution.
        grid_points = math.prod(plane.shape) ** (2 if is_grating else 1)
        history.append(grid_points, solution.frequencies)
        errors = np.maximum(history.errors(), 0 if is_grating else staircase_error(medium, grid_points))
        solution = replace(solution, errors=solution.errors + errors + depth_errors)
        update(min(1, accuracy / max(solution.errors.max(), 1e-12)), f"{len(plane):,} plane waves")
        corner_contacts = medium.cell.has_corner_contacts and len(plane) > _CORNER_CONTACT_PLANE_WAVES
        if solution.errors.max() <= history.acceptable_error(accuracy, corner_contacts):
            break
    assert solution is not None
    return solution


def solve_anchors(problem: SlabProblem, start: SlabSolution | None, tolerance: float) -> SlabSolution:
    """Return the modes at the anchors, iterated from `start` if given, with only the iteration error."""
    anchors = problem.layout.anchors

    def solve(index: int) -> tuple[RitzModes, float]:
        guess = None if start is None else problem.transfer_fields(start.modes[index].vectors, start.problem)
        return problem.solve(anchors[index], guess, tolerance)

    label = f"In {len(problem.plane):,} plane waves"
    modes, errors = zip(*tracked_map(label, solve, range(len(anchors)), problem.map), strict=True)
    return SlabSolution(problem, list(modes), np.full(problem.count, max(errors)))


def _depth_errors(solution: SlabSolution) -> Floats:
    """Return each mode's relative error from truncating the polynomials, as the largest over the anchors.

    The modes are tested in a basis of four more degrees. The error has two parts: the residual on the new
    polynomials, and the shift of the Rayleigh quotient that comes from the more accurate operator S⁻¹.
    """
    problem, refined = solution.problem, solution.problem.with_higher_degree(4)
    anchors, embedding = problem.layout.anchors, problem.depth.embedding(refined.depth)
    new_degrees = np.eye(refined.depth.size) - embedding @ embedding.T

    def errors_at(index: int) -> Floats:
        """Return the error of each wanted mode at one anchor, which is 0 for a mode that is not guided."""
        modes, errors = solution.modes[index], np.zeros(problem.count)
        if wanted := modes.guided_count(problem.count):
            operator, frequencies = refined.at(anchors[index]), modes.frequencies[:wanted]
            fields = refined.transfer_fields(modes.vectors[:wanted], problem)
            residuals = operator.apply(fields, frequencies)
            truncated = match_precision(fields, new_degrees) @ residuals
            errors[:wanted] = residual_errors(operator, truncated, frequencies)[1]
            errors[:wanted] += rayleigh_errors(fields, residuals, frequencies)
        return errors

    return _DEPTH_TAIL_FACTOR * np.max(problem.map(errors_at, range(len(anchors))), axis=0)
