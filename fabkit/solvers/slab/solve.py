"""The entry points of the slab solver: a patterned film's guided bands and their gaps.

Lengths are in periods a, frequencies are a/λ, and bands are numbered from 1. Accuracies and tolerances are
relative errors of a frequency. The full problem is converged at a few k-points, and its modes there form a
reduced basis in which any other k-point is solved quickly.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter

import numpy as np

from fabkit.core.progress import Update, progress
from fabkit.core.threads import single_blas_thread
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.solvers.numerics.extrapolation import relative_changes
from fabkit.solvers.numerics.reduced_basis import reduced_basis_tolerance
from fabkit.solvers.pwe.crystal import DEFAULT_ACCURACY, Crystal
from fabkit.solvers.pwe.fixed import Rule
from fabkit.solvers.pwe.gaps import Gap, open_gaps_by_width
from fabkit.solvers.slab.bands import SlabBands
from fabkit.solvers.slab.convergence import (
    SlabSolution,
    check_slab,
    converge_slab,
    modes_needed,
    solve_anchors,
)
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.layout import Periodicity, build_layout
from fabkit.solvers.slab.plane import plane_basis
from fabkit.solvers.slab.reduced import reduce_slab
from fabkit.solvers.slab.survey import GuidedSurvey, build_survey
from fabkit.solvers.slab.zone_edge import refine_first_gap

_REDUCED_BASIS_FRACTION = 0.15
"""The fraction of the allowed error that is reserved for the reduced basis. The discretization gets the rest.

A smaller fraction would need more full solves for snapshots, and a larger one a finer grid. It is a
heuristic.
"""
_PUBLISHED_PLANE_WAVES = 729
"""The default basis size for the direct and inverse rules: 27 × 27, as in the published pixel search."""


@dataclass(frozen=True, eq=False)
class SlabCrystal(Crystal[SlabBands]):
    """A `Crystal` whose bands end at the light line.

    In a nanobeam or a grating, the width of the first stop band is converged separately (see `zone_edge`).
    With `has_fixed_basis`, that only gives the error of the width.
    """

    surveys: Mapping[Polarization, GuidedSurvey]
    has_fixed_basis: bool = False
    _first_gaps: dict[Polarization, Gap] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def gaps(self) -> dict[str, tuple[Gap, ...]]:
        """The gaps as in 2D, widest first, but with those whose lower edge is on the light line last."""
        with single_blas_thread():
            gaps = super().gaps
        on_light_line = attrgetter("lower_on_light_line")
        return {kind: tuple(sorted(kind_gaps, key=on_light_line)) for kind, kind_gaps in gaps.items()}

    def guided_count(self, polarization: Polarization) -> int:
        """Return how many of the bands are guided somewhere. There is no gap above the last of them."""
        return self.surveys[polarization].guided_count

    def _gap_above(self, polarization: Polarization, band: int) -> Gap:
        """Return one polarization's gap above `band`, even if it is closed."""
        gap, bands = super()._gap_above(polarization, band), self.bands[polarization]
        if band > 1 or bands.layout.periodicity == "crystal":
            return gap
        if polarization not in self._first_gaps:
            with single_blas_thread():
                refined = refine_first_gap(bands, gap, self.accuracy, self.has_fixed_basis)
            if refined is gap:
                return gap
            self._first_gaps[polarization] = refined
        return self._first_gaps[polarization]

    def _find_gaps(self, polarization: Polarization) -> tuple[Gap, ...]:
        """Return one polarization's gaps, widest first, including a stop band that the survey cannot see."""
        gaps, bands = super()._find_gaps(polarization), self.bands[polarization]
        if bands.layout.periodicity == "crystal" or self.guided_count(polarization) < 2:
            return gaps
        first = self._gap_above(polarization, 1)
        if first.width_error is None:
            return gaps
        return open_gaps_by_width([first, *(gap for gap in gaps if gap.below != first.below)])


def solve_slab(
    cell: Cell,
    film: CladFilm,
    count: int = 8,
    accuracy: float = DEFAULT_ACCURACY,
    *,
    polarizations: Sequence[Polarization] = POLARIZATIONS,
    periodicity: Periodicity = "crystal",
    rule: Rule = "normal-vector",
    plane_waves: int | None = None,
) -> SlabCrystal:
    """Return the lowest `count` guided bands of each polarization, to the relative `accuracy`.

    With `plane_waves`, or with a `rule` for the Fourier factorization of 1/ε other than the default (see
    `plane`), the basis is fixed. Its modes are then iterated to a 25th of the accuracy, and its error is
    estimated by comparison with a converged solve. Between unequal claddings one solve serves both
    polarizations. Band edges are located to a twentieth of the accuracy, so that the search adds no
    significant error.
    """
    check_slab(cell, film, count, periodicity)
    layout, modes = build_layout(cell, film, periodicity), modes_needed(count, film)
    sectors: Sequence[Polarization | None] = polarizations if film.symmetric else [None]
    grid_accuracy = (1 - _REDUCED_BASIS_FRACTION) * accuracy
    has_fixed_basis = plane_waves is not None or rule != "normal-vector"
    surveys = {}
    with single_blas_thread(), progress("Slab modes", 2 * len(sectors), may_end_early=True) as update:
        for index, sector in enumerate(sectors):
            solution = converge_slab(layout, sector, modes, grid_accuracy, _progress_from(update, 2 * index))
            tolerance = reduced_basis_tolerance(accuracy, solution.errors, _REDUCED_BASIS_FRACTION)
            if has_fixed_basis:
                size = plane_waves or _PUBLISHED_PLANE_WAVES
                solution = _solve_in_fixed_basis(solution, rule, size, accuracy / 25)
            reduced = reduce_slab(solution, tolerance, _progress_from(update, 2 * index + 1))
            bands = SlabBands(reduced, "TE", count)
            for name in [sector] if sector else polarizations:
                surveys[name] = build_survey(replace(bands, polarization=name), accuracy / 20)
    return SlabCrystal(surveys, accuracy, has_fixed_basis)


def solve_slab_gap(
    cell: Cell,
    film: CladFilm,
    below: Mapping[Polarization, int],
    accuracy: float = DEFAULT_ACCURACY,
    *,
    periodicity: Periodicity = "crystal",
) -> tuple[Gap, SlabCrystal]:
    """Return the gap above the bands `below`, even if it is closed, and the crystal that was solved for it.

    `below` gives, for each polarization, the number of the band under the gap. No more bands are solved than
    the gap needs. Its upper edge is NaN if the next band is guided nowhere.
    """
    count = max(below.values()) + 1
    while True:
        crystal = solve_slab(cell, film, count, accuracy, polarizations=tuple(below), periodicity=periodicity)
        gap = crystal.gap(below)
        # In a nanobeam or a grating, bands of the other parity may lie below the gap's upper band.
        may_follow = periodicity != "crystal" and any(crystal.guided_count(name) == count for name in below)
        if not (may_follow and np.isnan(gap.upper)):
            return gap, crystal
        count += 2


def _solve_in_fixed_basis(
    converged: SlabSolution, rule: Rule, plane_waves: int, tolerance: float
) -> SlabSolution:
    """Return the solution by `rule` in about that many plane waves, with its error against `converged`."""
    problem = replace(converged.problem, plane=plane_basis(converged.problem.layout, plane_waves, rule))
    fixed = solve_anchors(problem, None, tolerance)
    changes = relative_changes(fixed.frequencies, converged.frequencies)
    return replace(fixed, errors=changes + converged.errors)


def _progress_from(update: Update, start: int) -> Update:
    """Return a progress callback that adds `start` to the amount done, and passes it to `update`."""
    return lambda done, remark: update(start + done, remark)
