"""The entry point of the 2D solver: a crystal's bands anywhere in the Brillouin zone, and its band gaps.

Frequencies are a/λ, bands are numbered from 1, and errors and `accuracy` are relative errors of a frequency.
The plane-wave expansion is converged at a few k-points, the anchors. Their modes form a reduced basis, in
which any other k-point is solved quickly.
"""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Generic

from fabkit.core.progress import tracked
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fourier import medium_of
from fabkit.geometry.symmetry import find_symmetry
from fabkit.solvers.numerics.reduced_basis import reduced_basis_tolerance
from fabkit.solvers.pwe.convergence import converge
from fabkit.solvers.pwe.extrema import Surfaces, ZoneSurvey
from fabkit.solvers.pwe.gaps import NARROWEST_GAP, Gap, gap_above, intersect_gaps, open_gaps_by_width
from fabkit.solvers.pwe.reduced import ReducedBands, anchor_points, reduce_solution

DEFAULT_ACCURACY = 0.002
"""The relative error allowed in a frequency by default. It is about 3 nm at a wavelength of 1,550 nm."""
_REDUCED_BASIS_FRACTION = 0.1
"""The fraction of the allowed error that is reserved for the reduced basis.

It is small because the reduced basis converges much faster than the plane-wave expansion, which gets the
rest. The exact split is a matter of judgement.
"""


@dataclass(frozen=True, eq=False)
class Crystal(Generic[Surfaces]):
    """The solved polarizations of a crystal. Gaps are searched for when they are first requested.

    Attributes:
        surveys: for each polarization, its bands and the search for their edges.
        accuracy: the relative error that was requested, which `error` exceeds if the solve did not converge.
    """

    surveys: Mapping[Polarization, ZoneSurvey[Surfaces]]
    accuracy: float

    @property
    def bands(self) -> dict[Polarization, Surfaces]:
        """The bands of each polarization, which can be evaluated at any k-point."""
        return {polarization: survey.bands for polarization, survey in self.surveys.items()}

    @property
    def error(self) -> float:
        """The largest estimated relative error of any frequency."""
        return max(float(bands.errors.max()) for bands in self.bands.values())

    @cached_property
    def gaps(self) -> dict[str, tuple[Gap, ...]]:
        """The "TE" gaps, the "TM" gaps and, if both were solved, the "complete" ones, each widest first."""
        gaps: dict[str, tuple[Gap, ...]] = {name: self._find_gaps(name) for name in self.surveys}
        if len(gaps) == 2:
            common = [intersect_gaps(pair) for pair in itertools.product(*gaps.values())]
            gaps["complete"] = open_gaps_by_width(common)
        return gaps

    def gap(self, below: Mapping[Polarization, int]) -> Gap:
        """Return the gap that the polarizations in `below` have in common, even if it is closed.

        `below` gives, for each polarization, the number of the band under the gap.
        """
        return intersect_gaps([self._gap_above(name, band) for name, band in below.items()])

    def _gap_above(self, polarization: Polarization, band: int) -> Gap:
        """Return one polarization's gap above `band`, even if it is closed."""
        return gap_above(self.surveys[polarization], polarization, band)

    def _find_gaps(self, polarization: Polarization) -> tuple[Gap, ...]:
        """Return one polarization's gaps, widest first, except numerically split degeneracies."""
        survey = self.surveys[polarization]
        bands = tracked(f"Finding the {polarization} gaps", survey.open_gaps(NARROWEST_GAP))
        gaps = {band: self._gap_above(polarization, band) for band in bands}
        resolved = [gap for band, gap in gaps.items() if gap.relative_width > survey.spurious_gap_width(band)]
        return open_gaps_by_width(resolved)


def solve_crystal(
    cells: Mapping[Polarization, Cell], count: int = 8, accuracy: float = DEFAULT_ACCURACY
) -> Crystal[ReducedBands]:
    """Return the lowest `count` bands of each polarization in `cells`, to the relative `accuracy`.

    Each polarization has its own cell, because the effective index that stands in for a slab differs between
    them. Band edges are located to a twentieth of the accuracy, so that the search adds no significant error.
    """
    media = {cell: find_symmetry(medium_of(cell)) for cell in dict.fromkeys(cells.values())}

    def survey(polarization: Polarization) -> ZoneSurvey[ReducedBands]:
        medium, symmetry = media[cells[polarization]]
        anchors = anchor_points(medium.cell.reciprocal, symmetry)
        solution = converge(medium, polarization, anchors, count, (1 - _REDUCED_BASIS_FRACTION) * accuracy)
        tolerance = reduced_basis_tolerance(accuracy, solution.errors, _REDUCED_BASIS_FRACTION)
        return ZoneSurvey(reduce_solution(solution, symmetry, tolerance), accuracy / 20)

    return Crystal({polarization: survey(polarization) for polarization in cells}, accuracy)
