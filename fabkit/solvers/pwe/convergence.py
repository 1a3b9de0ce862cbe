"""Grow the plane-wave basis until the frequencies at a few k-points converge, and estimate their error.

This is the 2D band problem. Frequencies are a/λ, lengths are in periods a, and k-points are Cartesian, in
units of 2π/a. Errors, tolerances and `accuracy` are relative errors of a frequency. The iterated modes are
the wanted ones and a few guard modes above them.
"""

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
from fabkit.solvers.numerics.convolution import transfer_amplitudes
from fabkit.solvers.numerics.extrapolation import ConvergenceHistory
from fabkit.solvers.permittivity.smoothing import inverse_permittivity_tensor
from fabkit.solvers.pwe.basis import circular_basis, grid_basis, grid_shape
from fabkit.solvers.pwe.eigen import Modes, block_size, lowest_modes
from fabkit.solvers.pwe.operators import Eigenproblem, te_problem, tm_problem

MAX_PLANE_WAVES = 60_000
"""The size of the largest basis, which bounds the time spent on a cell that converges slowly."""
MAX_AMPLITUDES = 1_000_000
"""The limit on plane waves × iterated modes at one k-point, which keeps a solve within about 1 GB."""

BASIS_GROWTH = 2.25
"""The ratio between the numbers of plane waves in successive bases, which is 1.5 along each side.

With smaller steps, irregular changes would dominate the extrapolation. With larger ones, the last basis would
often be far more expensive than the accuracy needs. The ratio is a conventional choice.
"""
_CORNER_CONTACT_ORDER = 0.8
"""The highest order of convergence assumed for TE where pixels touch only at a corner.

The field's singularity there is much stronger than at an ordinary corner. The value is a heuristic: a higher
one risks underestimating the error, and a lower one takes larger bases.
"""
_CORNER_CONTACT_PLANE_WAVES = 9000
"""The basis size beyond which such a cell may stop with a larger error than was requested.

It cannot be fabricated, and would otherwise take the largest basis every time. This is a budget of time.
"""


@dataclass(frozen=True, eq=False)
class Solution:
    """The modes at a few k-points in one basis.

    Attributes:
        k_points: (n, 2), Cartesian.
        modes: the modes at each of them.
        errors: each wanted band's estimated relative error.
    """

    problem: Eigenproblem
    k_points: Floats
    modes: list[Modes]
    errors: Floats


def converge(
    medium: Medium, polarization: Polarization, k_points: Floats, count: int, accuracy: float
) -> Solution:
    """Return the lowest `count` modes at `k_points`, in the first basis that meets `accuracy`.

    Each basis starts from the modes of the previous one. If even the largest does not converge, it is
    returned with its larger error. The eigensolver's tolerance is a 25th of the accuracy, so that it does not
    disturb the extrapolation. In the first basis, which is too coarse to need that, it is an eighth.
    """
    history = ConvergenceHistory(max_convergence_order(medium, polarization))
    singular = history.max_order == _CORNER_CONTACT_ORDER
    sizes = _basis_sizes(polarization, count)
    solution = None
    work = itertools.accumulate(np.repeat(sizes, len(k_points)).tolist())
    with progress(f"{polarization} modes", sum(sizes) * len(k_points), may_end_early=True) as update:

        def solve(problem: Eigenproblem, previous: Solution | None, index: int) -> Modes:
            """Return the modes at one of the k-points, starting from those of the `previous` basis if any."""
            guess, tolerance = None, accuracy / 8
            if previous is not None:
                fields = previous.modes[index].fields
                guess = transfer_amplitudes(fields, previous.problem.indices, problem.indices)
                tolerance = accuracy / 25
            modes = lowest_modes(problem, k_points[index], guess, count, tolerance)
            update(next(work), f"{len(problem.indices):,} plane waves")
            return modes

        for problem in (_build_problem(medium, polarization, size) for size in sizes):
            anchor_modes = problem.map(partial(solve, problem, solution), range(len(k_points)))
            size = len(problem.indices)
            history.append(size, np.array([modes.frequencies[:count] for modes in anchor_modes]))
            errors = history.errors(iteration_error=max(modes.error for modes in anchor_modes))
            if polarization == "TE":
                errors = np.maximum(errors, staircase_error(medium, size))
            solution = Solution(problem, k_points, anchor_modes, errors)
            corner_contacts = singular and size > _CORNER_CONTACT_PLANE_WAVES
            if errors.max() <= history.acceptable_error(accuracy, corner_contacts):
                break
    assert solution is not None
    return solution


def max_convergence_order(medium: Medium, polarization: Polarization) -> float:
    """Return the highest order p that is trusted in the law: error ∝ (plane waves per side)^(−p).

    It is 2 for TM, and for a cell made only of separate ellipses. TE's electric field is singular at a
    corner, which lowers it to about 1.3 for polygons and pixels, and to 0.8 where two pixels touch only at a
    corner.
    """
    if polarization == "TM" or (medium.cell.pixels is None and not medium.rings):
        return 2.0
    return _CORNER_CONTACT_ORDER if medium.cell.has_corner_contacts else 1.3


def staircase_error(medium: Medium, plane_waves: int) -> float:
    """Return a lower bound on the relative error if corners are under two grid steps apart, or else 0.

    On such an unresolved staircase the frequencies can stay at a wrong value from one basis to the next.
    Finite elements put that error at about 2% for silicon and air, which fixes the prefactor of 3%. It is
    scaled by ((εmax − εmin) / (εmax + εmin))², and reduced in proportion if less than a tenth of the grid's
    points lie on an interface.
    """
    cell = medium.cell
    step = math.sqrt(cell.area / plane_waves)
    perimeter, corners = interface_size(cell, medium.ellipses, medium.rings)
    if perimeter >= 2 * step * corners:
        return 0.0
    epsilon_min, epsilon_max = cell.epsilons[0], cell.epsilons[-1]
    contrast = (epsilon_max - epsilon_min) / (epsilon_max + epsilon_min)
    return 0.03 * contrast**2 * min(1, 10 * perimeter * step / cell.area)


def _basis_sizes(polarization: Polarization, count: int) -> list[int]:
    """Return the number of plane waves in each successive basis, up to the limits on time and memory.

    The first has 28 plane waves for each iterated mode in TE, and 6 in TM, whose field is smoother. Fewer
    than eight bands start from the same basis as eight.
    """
    size: float = (6 if polarization == "TM" else 28) * block_size(max(count, 8))
    sizes = []
    while size <= min(MAX_PLANE_WAVES, MAX_AMPLITUDES / block_size(count)):
        sizes.append(round(size))
        size *= BASIS_GROWTH
    return sizes


def _build_problem(medium: Medium, polarization: Polarization, plane_waves: int) -> Eigenproblem:
    """Return the eigenproblem in about that many plane waves, within a circle (TM) or on a grid (TE)."""
    if polarization == "TM":
        return tm_problem(medium, circular_basis(medium.cell, plane_waves))
    shape = grid_shape(medium.cell, plane_waves)
    return te_problem(medium, grid_basis(medium.cell, shape), inverse_permittivity_tensor(medium, shape))
