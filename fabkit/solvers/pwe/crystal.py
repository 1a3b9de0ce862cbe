"""A crystal solved to a given accuracy: its bands anywhere in the zone, and its gaps."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

from fabkit.core.progress import tracked
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fourier import medium_of
from fabkit.geometry.symmetry import centred
from fabkit.solvers.numerics.reduced_basis import reduced_basis_tolerance
from fabkit.solvers.pwe.convergence import converge
from fabkit.solvers.pwe.extrema import Surfaces, ZoneSurvey
from fabkit.solvers.pwe.gaps import NARROWEST_GAP, Gap, gap_above, overlap, widest_first
from fabkit.solvers.pwe.reduced import ReducedBands, anchor_points, reduce_solution

DEFAULT_ACCURACY = 0.002
_REDUCED_SHARE = 0.1
"""The share of the allowed error that is kept for the reduced basis. It may use up to a quarter."""


@dataclass(frozen=True, eq=False)
class Crystal(Generic[Surfaces]):
    """The solved polarisations of a crystal. Gaps are searched for when they are first asked for."""

    surveys: Mapping[Polarization, ZoneSurvey[Surfaces]]
    accuracy: float

    @property
    def bands(self) -> dict[Polarization, Surfaces]:
        return {polarization: survey.bands for polarization, survey in self.surveys.items()}

    @property
    def error(self) -> float:
        """The largest estimated relative error of any frequency."""
        return max(float(bands.errors.max()) for bands in self.bands.values())

    @cached_property
    def gaps(self) -> dict[str, tuple[Gap, ...]]:
        """The gaps of "TE", of "TM" and, if both were solved, the "complete" ones; each widest first."""
        gaps: dict[str, tuple[Gap, ...]] = {name: self._gaps_of(name) for name in self.surveys}
        if len(gaps) == 2:
            gaps["complete"] = widest_first([overlap(pair) for pair in itertools.product(*gaps.values())])
        return gaps

    def gap(self, below: Mapping[Polarization, int]) -> Gap:
        """The gap above the given bands, even if it is closed."""
        return overlap([gap_above(self.surveys[name], name, band) for name, band in below.items()])

    def _gaps_of(self, polarization: Polarization) -> tuple[Gap, ...]:
        survey = self.surveys[polarization]
        bands = tracked(f"Finding the {polarization} gaps", survey.open_gaps(NARROWEST_GAP))
        gaps = {band: gap_above(survey, polarization, band) for band in bands}
        resolved = [gap for band, gap in gaps.items() if gap.relative_width > survey.splitting(band)]
        return widest_first(resolved)


def solve_crystal(
    cells: Mapping[Polarization, Cell], count: int = 8, accuracy: float = DEFAULT_ACCURACY
) -> Crystal[ReducedBands]:
    """Solve the lowest `count` bands of each polarisation, in its own cell: effective indices differ."""
    media = {cell: centred(medium_of(cell)) for cell in dict.fromkeys(cells.values())}

    def survey(polarization: Polarization) -> ZoneSurvey[ReducedBands]:
        medium, symmetry = media[cells[polarization]]
        anchors = anchor_points(medium.cell.reciprocal, symmetry)
        solution = converge(medium, polarization, anchors, count, (1 - _REDUCED_SHARE) * accuracy)
        spare = reduced_basis_tolerance(accuracy, solution.errors, _REDUCED_SHARE)
        return ZoneSurvey(reduce_solution(solution, symmetry, spare), accuracy / 20)

    return Crystal({polarization: survey(polarization) for polarization in cells}, accuracy)
