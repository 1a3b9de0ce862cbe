"""The stop bands that light meets when it crosses a 2D crystal in one direction.

A wave at normal incidence on the crystal's boundary conserves its wave vector along that boundary, so it
excites only the Bloch modes on one line through Γ. That line continues beyond the first Brillouin zone until
it repeats: Γ–K goes on to M. If a mirror plane contains the line, the incident wave is even under it, and the
odd modes stay uncoupled (Robertson et al., Phys. Rev. Lett. 68, 2023, 1992). A stop band is therefore a range
of frequencies without an even mode on that line.

Frequencies are a/λ. A `distance` is a position along the line, as a fraction of the way to its far end.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.crystals.bands.solve import SolvedCell, gap_polarizations
from fabkit.geometry.cell import Polarization
from fabkit.geometry.zone import high_symmetry_path
from fabkit.solvers.pwe.extrema import Extremum
from fabkit.solvers.pwe.gaps import Gap, gap_midgap_ratio, intersect_gaps, open_gaps_by_width
from fabkit.solvers.slab.survey import LIGHT_LINE_PROXIMITY
from fabkit.spec.mask import GapKind

_STEPS = 24
"""The steps in which the line is sampled. It is a multiple of 3, so that K is among the samples, and is twice
as fine as the survey of the whole zone."""
_REFINEMENTS = 5
"""How often the step is halved around an extremum. That locates even a kink to 0.1% of the line's length."""


@dataclass(frozen=True, eq=False)
class CoupledBands:
    """The bands of one polarisation that an incident wave excites, along the line from Γ to `end`.

    `boundary` is the distance at which the line leaves the first Brillouin zone.
    """

    solved: SolvedCell
    polarization: Polarization
    end: Floats
    boundary: float

    def sample(self, distances: Floats) -> tuple[Floats, Ints]:
        """Return the solver's a/λ of the coupled bands as (distances, bands), and their indices among all.

        A band is NaN where it is not guided, or lies above the bands that were solved.
        """
        directions = np.tile(self.end / np.hypot(*self.end), (len(distances), 1))
        bands = self.solved.crystal.bands[self.polarization]
        frequencies, parities = bands.frequencies_and_parities(np.outer(distances, self.end), directions)
        frequencies = np.where(parities < 0, np.nan, frequencies)
        order = np.argsort(frequencies, axis=1, kind="stable")
        return np.take_along_axis(frequencies, order, axis=1), order

    def gaps(self) -> list[Gap]:
        """Return the stop bands. Their `below` counts only the coupled bands.

        A gap is left out if it is narrower than the error of its edges, or if a band that was not solved
        could lie in it.
        """
        bands, distances = self.solved.crystal.bands[self.polarization], np.linspace(0, 1, _STEPS + 1)
        table, gaps = self.sample(distances)[0], []
        ceiling = np.fmin.reduce(bands.frequencies(np.outer(distances, self.end))[:, -1])
        for band in range(1, table.shape[1]):
            top, bottom = np.fmax.reduce(table[:, :band], axis=None), np.fmin.reduce(table[:, band])
            if not top < bottom or bottom > ceiling * (1 + 1e-6):
                continue
            lower, lower_error = self._edge(distances, table, int(np.nanargmax(table[:, :band])) % band, 1)
            upper, upper_error = self._edge(distances, table, band, -1)
            if gap_midgap_ratio(lower.frequency, upper.frequency) > (lower_error + upper_error) / 2:
                edges = lower.frequency, upper.frequency, {self.polarization: band}, lower_error, upper_error
                gaps.append(
                    Gap(*edges, lower.k_point, upper.k_point, lower.on_light_line, upper.on_light_line)
                )
        return gaps

    def _edge(self, distances: Floats, table: Floats, column: int, sign: int) -> tuple[Extremum, float]:
        """Return a band's maximum (`sign` +1) or minimum (−1), corrected for dispersion, and its error.

        The edge counts as set by the light line if the band ends beside it, or if it lies inside the zone and
        just below the light line, which a band meets tangentially.
        """
        distance = distances[np.nanargmax(sign * table[:, column])]
        for level in range(1, _REFINEMENTS + 1):
            around = (distance + np.array([0, -1, 1]) / (_STEPS * 2**level)).clip(0, 1)
            frequencies, indices = (values[:, column] for values in self.sample(around))
            best = int(np.nanargmax(sign * frequencies))
            distance = around[best]
        k_points, solved = distance * self.end[None], self.solved
        edge = Extremum.of(solved.frequencies(self.polarization, k_points)[0, indices[best]], k_points[0])
        if solved.spec.is_3d and (light_line := solved.light_line(k_points)) is not None:
            is_near = (
                distance < 0.99 * self.boundary
                and light_line[0] < (1 + LIGHT_LINE_PROXIMITY) * edge.frequency
            )
            edge = replace(edge, on_light_line=bool(is_near or np.isnan(frequencies).any()))
        return edge, float(solved.crystal.bands[self.polarization].errors[indices[best]])


def directional_gaps(solved: SolvedCell, kind: GapKind) -> tuple[Gap, ...]:
    """Return the stop bands of one kind along the spec's `direction`, from the lowest frequency up."""
    spec, cell = solved.spec, solved.cell
    assert spec.direction is not None
    point = spec.direction[-1]
    if isinstance(spec.lattice, str):
        names, corners = high_symmetry_path(cell.vectors)
        corner = corners[list(names).index(point)]
    else:
        corner = np.eye(2)["XY".index(point)] / 2
    boundary = 2 / 3 if point == "K" else 1.0
    end = corner @ cell.reciprocal / boundary
    by_polarization = [CoupledBands(solved, name, end, boundary).gaps() for name in gap_polarizations(kind)]
    common = open_gaps_by_width([intersect_gaps(gaps) for gaps in itertools.product(*by_polarization)])
    return tuple(sorted(common, key=lambda gap: gap.lower))
