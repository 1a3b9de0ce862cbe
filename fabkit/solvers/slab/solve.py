"""A patterned film solved in 3D to a given accuracy: its guided bands, and their gaps."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.progress import Update, progress
from fabkit.core.threads import single_blas_thread
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.solvers.numerics.extrapolation import relative_changes
from fabkit.solvers.numerics.reduced_basis import reduced_basis_tolerance
from fabkit.solvers.pwe.crystal import DEFAULT_ACCURACY, Crystal
from fabkit.solvers.pwe.fixed import Rule
from fabkit.solvers.pwe.gaps import Gap
from fabkit.solvers.slab.bands import SlabBands
from fabkit.solvers.slab.convergence import SlabSolution, converge_slab, solved
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.layout import Periodicity, layout_of
from fabkit.solvers.slab.limits import check_slab, modes_needed
from fabkit.solvers.slab.plane import plane_basis
from fabkit.solvers.slab.reduced import reduce_slab
from fabkit.solvers.slab.survey import GuidedSurvey, survey_of

_REDUCED_SHARE = 0.15
"""The share of the allowed error that is kept for the reduced basis."""
_PUBLISHED_WAVES = 729


@dataclass(frozen=True, eq=False)
class SlabCrystal(Crystal[SlabBands]):
    """A `Crystal` whose bands end at the light line."""

    surveys: Mapping[Polarization, GuidedSurvey]

    @cached_property
    def gaps(self) -> dict[str, tuple[Gap, ...]]:
        """As in 2D, but those whose lower band merely ends in the light cone come last."""
        with single_blas_thread():
            gaps = super().gaps
        return {
            kind: tuple(sorted(each, key=lambda gap: gap.lower_on_light_line)) for kind, each in gaps.items()
        }

    def guided_count(self, polarization: Polarization) -> int:
        """How many of the bands are guided somewhere. There is no gap above the last of them."""
        return self.surveys[polarization].guided_count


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
    """Solve the lowest `count` guided bands of each polarisation.

    With `plane_waves`, or another `rule`, the basis is fixed, and a converged solve supplies its error.
    """
    check_slab(cell, film, count, periodicity)
    layout, modes = layout_of(cell, film, periodicity), modes_needed(count, film)
    sectors: Sequence[Polarization | None] = polarizations if film.symmetric else [None]
    surveys = {}
    with single_blas_thread(), progress("Slab modes", 2 * len(sectors), may_end_early=True) as update:
        for index, sector in enumerate(sectors):
            basis_accuracy = (1 - _REDUCED_SHARE) * accuracy
            solution = converge_slab(layout, sector, modes, basis_accuracy, _from(update, 2 * index))
            spare = reduced_basis_tolerance(accuracy, solution.errors, _REDUCED_SHARE)
            if plane_waves is not None or rule != "normal-vector":
                solution = _in_fixed_basis(solution, rule, plane_waves or _PUBLISHED_WAVES, accuracy / 25)
            bands = SlabBands(reduce_slab(solution, spare, _from(update, 2 * index + 1)), "TE", count)
            for name in [sector] if sector else polarizations:
                surveys[name] = survey_of(replace(bands, polarization=name), accuracy / 20)
    return SlabCrystal(surveys, accuracy)


def solve_slab_gap(
    cell: Cell,
    film: CladFilm,
    below: Mapping[Polarization, int],
    accuracy: float = DEFAULT_ACCURACY,
    *,
    periodicity: Periodicity = "crystal",
) -> tuple[Gap, SlabCrystal]:
    """The gap above the given bands, even if it is closed, from no more bands than it needs."""
    count = max(below.values()) + 1
    while True:
        crystal = solve_slab(cell, film, count, accuracy, polarizations=tuple(below), periodicity=periodicity)
        gap = crystal.gap(below)
        # Along a beam or a grating, bands of the other parity may come first.
        may_follow = periodicity != "crystal" and any(crystal.guided_count(name) == count for name in below)
        if not (may_follow and np.isnan(gap.upper)):
            return gap, crystal
        count += 2


def _in_fixed_basis(converged: SlabSolution, rule: Rule, waves: int, tolerance: float) -> SlabSolution:
    problem = replace(converged.problem, plane=plane_basis(converged.problem.layout, waves, rule))
    fixed = solved(problem, None, tolerance)
    changes = relative_changes(fixed.frequencies, converged.frequencies)
    return replace(fixed, errors=changes + converged.errors)


def _from(update: Update, start: int) -> Update:
    return lambda done, remark: update(start + done, remark)
