"""A crystal in a basis of fixed size, as the publications solve it. A converged solve supplies its error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.progress import tracked, tracked_map
from fabkit.core.threads import thread_map
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.zone import zone_corners, zone_middles
from fabkit.solvers.pwe.convergence import Solution, relative_changes
from fabkit.solvers.pwe.crystal import DEFAULT_ACCURACY, Crystal, solve_crystal
from fabkit.solvers.pwe.dense import Expansion, Rule, expansion_of, fixed_problem, full_solve
from fabkit.solvers.pwe.eigen import lowest_modes, plane_wave_guess, with_spares
from fabkit.solvers.pwe.extrema import Extremum, ZoneSurvey
from fabkit.solvers.pwe.reduced import ReducedBands, anchor_points, reduce_solution, to_frequencies

_TOLERANCE = 5e-5
_THREADED_WAVES = 1000
"""Larger matrices are solved one at a time, so that memory does not grow with the cores."""


@dataclass(frozen=True, eq=False)
class FixedBands(ReducedBands):
    """Listed k-points are solved in full, each in the waves of least |k + G|, which share its symmetry."""

    expansion: Expansion

    def listed(self, k_points: Floats, directions: Floats | None = None) -> tuple[Floats, Ints]:
        folded, choices = self.mirror_choices(k_points, directions)

        def solve(row: int) -> tuple[Floats, Ints]:
            indices = self.expansion.basis(folded[row])
            mirror = self.symmetry.mirrors[choices[row]] if choices[row] >= 0 else None
            return full_solve(self.expansion, indices, folded[row], len(self.errors), mirror)

        each = thread_map if self.expansion.waves <= _THREADED_WAVES else map
        values, parities = zip(*tracked_map("k-points", solve, range(len(folded)), each), strict=True)
        return to_frequencies(np.array(values), folded), np.array(parities)


class FixedSurvey(ZoneSurvey[ReducedBands]):
    """The reduced basis only locates the edges. Full solves, there and at the zone's corners, give them."""

    def splitting(self, band: int) -> float:
        return 0.0

    def _locate(self, band: int) -> tuple[Extremum, Extremum]:
        top, bottom = super()._locate(band)
        k_points = np.array([top.k_point, bottom.k_point])
        frequencies, _ = self.trace(k_points, k_points)
        return Extremum.of(frequencies[0, band - 1], k_points[0]), Extremum.of(
            frequencies[1, band], k_points[1]
        )


def solve_fixed(
    cells: Mapping[Polarization, Cell], count: int, rule: Rule, waves: int, accuracy: float = DEFAULT_ACCURACY
) -> Crystal[ReducedBands]:
    """Like `solve_crystal`, in about `waves` plane waves. `accuracy` only judges the outcome."""
    surveys: dict[Polarization, ZoneSurvey] = {}
    for polarization, converged in solve_crystal(cells, count, accuracy).bands.items():
        medium, symmetry = converged.problem.medium, converged.symmetry
        expansion = expansion_of(medium, polarization, rule, waves)
        problem = fixed_problem(expansion, expansion.basis())
        anchors = anchor_points(medium.cell.reciprocal, symmetry)
        guesses = [plane_wave_guess(problem, k_point, with_spares(count)) for k_point in anchors]
        modes = [
            lowest_modes(problem, k_point, guess, count, _TOLERANCE / 4)
            for k_point, guess in zip(tracked(f"{polarization} modes", anchors), guesses, strict=True)
        ]
        reduced = reduce_solution(Solution(problem, anchors, modes, np.zeros(count)), symmetry, _TOLERANCE)
        bands = FixedBands(problem, symmetry, reduced.fields, reduced.pencil, reduced.errors, expansion)
        surveys[polarization] = FixedSurvey(bands, _TOLERANCE)
        corners = np.vstack([np.zeros(2), zone_corners(medium.cell.reciprocal, symmetry.rotations)])
        corners = np.vstack([corners, zone_middles(medium.cell.reciprocal)[:3]])
        frequencies, _ = surveys[polarization].trace(corners, corners)
        bands.errors[:] = relative_changes(frequencies, converged.frequencies(corners)) + converged.errors
    return Crystal(surveys, accuracy)
