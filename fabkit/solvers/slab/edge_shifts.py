"""The first-order shifts of a slab's band edges under small changes of its structure.

An edge is an extremum of its band, so the movement of its k-point does not enter at first order, unless the
edge lies on the light line. Frequencies are a/λ, and k-points are Cartesian, in units of 2π/a. `changed`
holds the cell and the film after each small change, and a *shift* is the change of ln ω that it causes.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Cell
from fabkit.solvers.numerics.linalg import to_double_precision
from fabkit.solvers.pwe.convergence import BASIS_GROWTH
from fabkit.solvers.pwe.gaps import Gap
from fabkit.solvers.slab.bands import SlabBands
from fabkit.solvers.slab.convergence import SlabProblem, initial_basis_size
from fabkit.solvers.slab.derivatives import group_velocities, log_derivatives, perturbed_problem
from fabkit.solvers.slab.eigen import GUARD_MODES, RitzModes
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.plane import plane_basis
from fabkit.solvers.slab.zone_edge import MIN_GRIDS, ZONE_EDGE, BraggPair, bragg_pair

Changes = Sequence[tuple[Cell, CladFilm]]

_TYPICAL_STEP = 0.01
"""The relative size of a change, from which `log_derivatives` judges how near the light line it may go."""
_PAIR_TOLERANCE = 1e-11
"""The eigensolver's tolerance for the pair of modes around a stop band, which needs double precision.

The change of their splitting is the small difference of two shifts, whose errors are first order in those of
the fields. The tolerance of the frequencies themselves would leave it 10% wrong.
"""
_LIGHT_LINE_STEP = 0.001
"""The fraction by which the k-point of an edge on the light line is moved to where its mode is guided.

The shift errs in proportion to it, while a smaller one leaves the mode too weakly guided to be resolved.
"""


def edge_shifts(bands: SlabBands, gap: Gap, changed: Changes) -> Floats:
    """Return the shifts of a gap's lower and upper edge, as an array (changes, 2).

    A shift is NaN if the edge has no guided mode. A stop band whose width was converged separately gets a
    grid that resolves small teeth, as it does in `BraggPair.converged_width`.
    """
    if gap.width_error is not None and (pair := bragg_pair(bands, 1)) is not None:
        layout, problem = bands.layout, replace(bands.problem, count=pair.count)
        growth = BASIS_GROWTH ** ((MIN_GRIDS - 1) / (2 if layout.periodicity == "grating" else 1))
        size = growth * initial_basis_size(layout.medium.cell, pair.count, layout.periodicity)
        problem = replace(problem, plane=plane_basis(layout, size)) if size > len(problem.plane) else problem
        return _pair_shifts(pair, problem, _perturbed(problem, changed), ZONE_EDGE)[1]
    others = _perturbed(bands.problem, changed)
    edges = (
        (gap.lower, gap.lower_k, gap.lower_on_light_line),
        (gap.upper, gap.upper_k, gap.upper_on_light_line),
    )
    return np.column_stack([_edge_shift(bands, others, *edge) for edge in edges])


def group_index_shifts(pair: BraggPair, changed: Changes) -> Floats:
    """Return the change of the logarithm of `BraggPair.group_index` under each change of the structure.

    That index is δk / √(S² − S₀²), where S and S₀ are the half-splittings at δk from the zone edge and at it.
    """
    problem = replace(pair.bands.problem, count=pair.count)
    others, squares, changes = _perturbed(problem, changed), [], []
    for kx in (ZONE_EDGE, ZONE_EDGE - pair.detuning):
        frequencies, shifts = _pair_shifts(pair, problem, others, kx)
        squares.append(np.ptp(frequencies) ** 2)
        changes.append(np.ptp(frequencies) * np.diff(shifts * frequencies)[:, 0])
    return np.asarray(-(changes[1] - changes[0]) / (squares[1] - squares[0]))


def mean_shifts_in(pair: BraggPair, base: tuple[Cell, CladFilm], changed: Changes) -> Floats:
    """Return the pair's mean shift at the zone edge, from a nearby structure `base` to each of `changed`."""
    problem = perturbed_problem(replace(pair.bands.problem, count=pair.count), *base)
    return np.asarray(_pair_shifts(pair, problem, _perturbed(problem, changed), ZONE_EDGE)[1].mean(axis=1))


def _perturbed(problem: SlabProblem, changed: Changes) -> list[SlabProblem]:
    return [perturbed_problem(problem, cell, film) for cell, film in changed]


def _shifts(problem: SlabProblem, others: Sequence[SlabProblem], k_point: Floats, modes: RitzModes) -> Floats:
    """Return the shifts of some guided modes in the `others`, as an array (others, modes)."""
    return _TYPICAL_STEP * log_derivatives(problem, others, _TYPICAL_STEP, k_point, modes)


def _pair_shifts(
    pair: BraggPair, problem: SlabProblem, others: Sequence[SlabProblem], kx: float
) -> tuple[Floats, Floats]:
    """Return the pair's a/λ in a problem, and its shifts (others, 2). They are NaN unless both are guided."""
    k_point, bands = np.array([kx, 0.0]), pair.bands
    guess = bands.reduced.modes(k_point, GUARD_MODES, full_basis=True).vectors
    if len(problem.plane) != len(bands.problem.plane):
        guess = problem.transfer_fields(guess, bands.problem)
    modes = pair.modes(problem, kx, to_double_precision(guess), _PAIR_TOLERANCE)[0]
    if len(modes.frequencies) < 2:
        return np.full(2, np.nan), np.full((len(others), 2), np.nan)
    return modes.frequencies, _shifts(problem, others, k_point, modes)


def _edge_shift(
    bands: SlabBands,
    others: Sequence[SlabProblem],
    frequency: float,
    k: tuple[float, float],
    on_light_line: bool,
) -> Floats:
    """Return the shifts of one band edge.

    An edge on the light line slides along it. Its k-point moves by δk = (δω − δL) / (L′ − ω′), where L is the
    light line, and the primes are derivatives along `_guided_direction`. Both differences vanish at a band's
    cutoff, so they are taken a little way from it.
    """
    k_point, direction = bands.fold(np.array([k]))[0][0], np.zeros(2)
    if on_light_line:
        direction = _guided_direction(bands, k_point)
    moved = k_point + _LIGHT_LINE_STEP * np.hypot(*k_point) * direction
    modes = bands.modes(moved)
    if not len(modes.frequencies):
        return np.full(len(others), np.nan)
    row = np.abs(modes.frequencies - frequency).argmin()
    shifts = _shifts(bands.problem, others, moved, modes)[:, row]
    if not on_light_line:
        return shifts
    sector, velocity = (
        bands.problem.depth.sector,
        group_velocities(bands.problem, moved, modes)[row] @ direction,
    )
    line = bands.layout.light_line(moved, sector)
    line_shifts = np.log([other.layout.light_line(moved, sector) / line for other in others])
    line_slope = (bands.layout.light_line(moved + 1e-6 * direction, sector) - line) / 1e-6
    return np.asarray(line_shifts + (shifts - line_shifts) * line_slope / (line_slope - velocity))


def _guided_direction(bands: SlabBands, k_point: Floats) -> Floats:
    """Return the unit vector along which |k| grows fastest without leaving the first Brillouin zone."""
    beyond = k_point * (1 + _LIGHT_LINE_STEP)
    g_vector = beyond - bands.layout.first_zone_images(beyond[None])[0]
    direction = k_point - g_vector / 2
    return np.asarray(direction / max(np.hypot(*direction), 1e-12))
