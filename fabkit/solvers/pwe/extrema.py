"""The search for band edges over the whole Brillouin zone, for 2D crystals and for slabs.

Band edges need not lie on lines of symmetry. The bands are sampled on a grid, and each promising peak is then
refined by hill climbing in ever smaller steps (a pattern search). Bands are numbered from 1. A `sign` of +1
seeks a band's maximum and −1 its minimum, and a "height" is the sign times a/λ, so that both are peaks. A
gap's width is its gap–midgap ratio, and its `top` and `bottom` are the maximum of the band below it and the
minimum of the band above.
"""

import itertools
import math
from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.fourier import Medium
from fabkit.geometry.symmetry import Symmetry
from fabkit.geometry.zone import shortest_vectors

Surfaces = TypeVar("Surfaces", bound="BandSurfaces", covariant=True)

GRID_STEP = 2**10
"""The grid's step, in units of the finest step, which is then under 1e-4 of a reciprocal-lattice vector.

Ten halvings are enough for the tolerance to end the search first, even at the tip of a Dirac cone.
"""
_MAX_PEAKS = 12
"""The number of peaks that are followed at each step size.

On a flat band nearly every point looks promising, so this heuristic cap bounds the cost. With too few, the
highest peak could be dropped.
"""
_MAX_CLIMB_STEPS = 10
"""The limit on the moves of one climb. It bounds the time spent along a ridge, and was set by judgement."""
_NEAR_DEGENERACY = 0.02
"""A band is also searched at its neighbour's edge if its a/λ there is within this fraction of its own edge.

A larger value costs more climbs, and a smaller one may miss a narrow cone. The value is a heuristic.
"""


class BandSurfaces(Protocol):
    """The bands of one polarization as functions of the k-point, in a 2D crystal or in a slab.

    K-points are Cartesian arrays (n, 2), in units of 2π/a. A frequency is NaN where the band is not guided.
    """

    @property
    def medium(self) -> Medium: ...

    @property
    def symmetry(self) -> Symmetry: ...

    @property
    def errors(self) -> Floats:
        """Each band's estimated relative error."""

    @property
    def plane_waves(self) -> int:
        """The number of plane waves in the basis."""

    def fold(self, k_points: Floats) -> tuple[Floats, Floats]:
        """Return the k-points mapped into the irreducible zone (n, 2), and the rotations used (n, 2, 2)."""

    def frequencies(self, k_points: Floats) -> Floats:
        """Return a/λ as an array (k-points, bands)."""

    def frequencies_at_folded(self, k_points: Floats) -> Floats:
        """Return a/λ as an array (k-points, bands), at k-points that are already in the irreducible zone."""

    def frequencies_and_parities(self, k_points: Floats, directions: Floats | None) -> tuple[Floats, Ints]:
        """Return a/λ, and the parities under the mirror along `directions`: +1 even, −1 odd, 0 none."""

    def group_velocities(self, k_points: Floats, directions: Floats) -> Floats:
        """Return ∇ω in units of c, as (k-points, bands, 2), taken a tiny step along `directions`."""


@dataclass(frozen=True)
class Extremum:
    """A band edge: its a/λ, its Cartesian k-point, and whether a slab's light line cuts it off there."""

    frequency: float
    k_point: tuple[float, float]
    on_light_line: bool = False

    @classmethod
    def of(cls, frequency: float, k_point: Floats) -> "Extremum":
        """Return the edge at this frequency and k-point, converted to Python floats."""
        return cls(float(frequency), (float(k_point[0]), float(k_point[1])))


class ZoneSurvey(Generic[Surfaces]):
    """The search for the edges of one polarization's bands, to a relative `tolerance`.

    It remembers every k-point that it has solved. Its `points` (n, 2) are integer multiples of the finest
    step along the two shortest reciprocal vectors. Points that symmetry makes equivalent have the same
    integer `key`, and are solved once. Where a band is NaN, a peak is sought only along lines on which the
    band is known.

    The grid's size is a multiple of 6, so that it contains the points of high symmetry of square and
    triangular lattices. It is 12 × 12 for up to eight bands, and grows as the square root of their number.
    """

    def __init__(self, bands: Surfaces, tolerance: float) -> None:
        self.bands = bands
        self._tolerance = tolerance
        self._grid_size = 6 * max(2, math.ceil(math.sqrt(self._band_count() / 2)))
        reciprocal = shortest_vectors(bands.medium.cell.reciprocal)
        self._steps_per_cell = self._grid_size * GRID_STEP
        self._step_vectors = reciprocal / self._steps_per_cell
        rotations = reciprocal @ bands.symmetry.rotations.transpose(0, 2, 1) @ np.linalg.inv(reciprocal)
        self._rotations = np.rint(rotations).astype(np.int64)
        # The stencil is a point and its neighbours: eight on a square lattice, and six on a triangular one.
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])
        lengths = np.linalg.norm(steps @ reciprocal, axis=1)
        self._stencil = np.vstack([[0, 0], steps[lengths < 1.5 * np.linalg.norm(reciprocal, axis=1).max()]])
        self._solved: dict[int, Floats] = {}
        self._edges: dict[int, tuple[Extremum, Extremum]] = {}
        self._traced_k, self._traced = np.empty((0, 2)), np.empty((0, len(bands.errors)))

    def trace(self, k_points: Floats, directions: Floats | None) -> tuple[Floats, Ints]:
        """Return the frequencies and parities at `k_points`, and record them as bounds on the gaps."""
        frequencies, parities = self.bands.frequencies_and_parities(k_points, directions)
        self._traced_k = np.vstack([self._traced_k, self.bands.fold(k_points)[0]])
        self._traced = np.vstack([self._traced, frequencies])
        return frequencies, parities

    def spurious_gap_width(self, band: int) -> float:
        """Return the widest relative gap that numerical error could open where this band touches the next."""
        return float(self.bands.errors[band - 1 : band + 1].mean())

    def open_gaps(self, min_width: float) -> list[int]:
        """Return the bands above which the k-points solved so far leave a relative gap of over `min_width`.

        Coarse grids are tried first, since they often close every gap. `edges` may still narrow those that
        remain.
        """
        for grid_size in (2, 3, 6, self._grid_size):
            values = self._known_frequencies(grid_size)
            tops = np.fmax.accumulate(np.fmax.reduce(values))[:-1]
            bottoms = np.fmin.reduce(values)[1:]
            closed = bottoms - tops <= min_width * (tops + bottoms) / 2
            if closed.all():
                return []
        bands = (np.flatnonzero(~closed & ~np.isnan(bottoms)) + 1).tolist()
        return [n for n in bands if self._stays_open(n, tops[n - 1], bottoms[n - 1], min_width)]

    def edges(self, band: int) -> tuple[Extremum, Extremum]:
        """Return the maximum of a band and the minimum of the next."""
        if band not in self._edges:
            self._edges[band] = self._locate_edges(band)
        top, bottom = self._edges[band]
        return self._include_traced(top, band, 1), self._include_traced(bottom, band + 1, -1)

    def _stays_open(self, band: int, top: float, bottom: float, min_width: float) -> bool:
        """Return whether a gap that the grid leaves open passes any further test. A 2D crystal needs none."""
        return True

    def _known_frequencies(self, grid_size: int) -> Floats:
        """Solve a grid of this size, and return a/λ (k-points, bands) at all the k-points solved so far."""
        self._frequencies_at(self._grid(grid_size))
        return np.vstack([self._traced, *self._solved.values()])

    def _band_count(self) -> int:
        """Return the number of bands that sets the grid's size, since higher bands vary faster with k."""
        return len(self.bands.errors)

    def _grid(self, grid_size: int) -> Ints:
        """Return the k-points of a grid with `grid_size` divisions along each reciprocal lattice vector.

        They are integer coordinates in the basis `_step_vectors`, the finest steps of the search.
        """
        return np.indices((grid_size, grid_size)).reshape(2, -1).T * (self._steps_per_cell // grid_size)

    def _keys(self, points: Ints) -> Ints:
        """Return each point's key: the smallest flat index among its images under symmetry."""
        return (points @ self._rotations % self._steps_per_cell @ (self._steps_per_cell, 1)).min(axis=0)

    def _inequivalent(self, points: Ints) -> Ints:
        """Return one point from each set of `points` that symmetry makes equivalent."""
        return points[np.unique(self._keys(points), return_index=True)[1]]

    def _k_points(self, keys: list[int]) -> Floats:
        """Return the Cartesian k-points in the irreducible zone that these keys stand for."""
        points = np.column_stack(np.divmod(keys, self._steps_per_cell))
        return self.bands.fold(points @ self._step_vectors)[0]

    def _frequencies_at(self, points: Ints) -> Floats:
        """Return a/λ (points, bands) at integer points, solving those that are new."""
        keys = self._keys(points).tolist()
        if new := sorted(set(keys) - self._solved.keys()):
            self._solved.update(zip(new, self.bands.frequencies_at_folded(self._k_points(new)), strict=True))
        return np.array([self._solved[key] for key in keys])

    def _include_traced(self, edge: Extremum, band: int, sign: int) -> Extremum:
        """Return the more extreme of `edge` and the frequencies that `trace` has recorded."""
        if len(self._traced):
            row = np.argmax(np.fmax(sign * self._traced[:, band - 1], -np.inf))
            if sign * self._traced[row, band - 1] >= sign * edge.frequency:
                return Extremum.of(self._traced[row, band - 1], self._traced_k[row])
        return edge

    def _locate_edges(self, band: int) -> tuple[Extremum, Extremum]:
        """Search for the maximum of a band and the minimum of the next, and return both.

        Each is refined from the grid, and then sought again at the other's k-point. Where two bands touch or
        nearly do, that finds a cone however narrow it is. The second search starts with a quarter of the
        grid's step. Its safety margin `rise_fraction` is smaller too (see `_refine_peaks`).
        """
        targets = (band, 1), (band + 1, -1)
        points = self._inequivalent(self._grid(self._grid_size))
        for target in targets:
            self._refine_peaks(points, GRID_STEP, *target, rise_fraction=0.75)
        for (edge_band, sign), other in zip(targets, reversed(targets), strict=True):
            best, start = self._extreme_key(edge_band, sign), self._extreme_key(*other)
            at_best, at_start = self._solved[best][edge_band - 1], self._solved[start][edge_band - 1]
            if best != start and abs(at_start / at_best - 1) < _NEAR_DEGENERACY:
                start_point = np.array([divmod(start, self._steps_per_cell)])
                peak = self._hill_climb(start_point, GRID_STEP // 4, edge_band, sign)
                self._refine_peaks(peak, GRID_STEP // 4, edge_band, sign, rise_fraction=0.1)
        keys = [self._extreme_key(*target) for target in targets]
        top, bottom = self._solved[keys[0]][band - 1], self._solved[keys[1]][band]
        top_k, bottom_k = self._k_points(keys)
        return Extremum.of(top, top_k), Extremum.of(bottom, bottom_k)

    def _extreme_key(self, band: int, sign: int) -> int:
        """Return the key of the solved point at which the band's height is greatest."""
        heights = [sign * values.item(band - 1) for values in self._solved.values()]
        return list(self._solved)[np.argmax(np.fmax(heights, -np.inf))]

    def _refine_peaks(self, points: Ints, step: int, band: int, sign: int, rise_fraction: float) -> None:
        """Halve the step and climb from each promising point, for as long as one might lead to a higher peak.

        A point is promising if it is no lower than both its neighbours along some line, so that a ridge which
        runs between grid points is noticed too. If the height drops by d1 ≥ d2 to those neighbours, the peak
        beside the point is assumed to be higher by at most (d1 − d2) / 2 + `rise_fraction` · d1. The first
        term is exact for a cone, and the second is a safety margin. The fraction is generous on the coarse
        grid, and is 0.1 after the first halving, where the peak is nearly parabolic or conical.
        """
        best = -np.inf
        while step > 1:
            heights = self._stencil_heights(points, step, band, sign)
            best = np.fmax.reduce(heights, axis=None, initial=best)
            drops = heights[:, :1] - heights[:, 1:]
            opposite = drops[:, ::-1]
            is_peak = np.minimum(drops, opposite) >= 0
            rises = np.where(is_peak, rise_fraction * drops + (drops - opposite) / 2, -np.inf)
            upper_bounds = heights[:, 0] + rises.max(axis=1)
            chosen = np.flatnonzero(upper_bounds > best + self._tolerance * abs(best))
            if not len(chosen):
                return
            step, rise_fraction = step // 2, 0.1
            chosen = chosen[np.argsort(-upper_bounds[chosen], kind="stable")[:_MAX_PEAKS]]
            points = self._inequivalent(self._hill_climb(points[chosen], step, band, sign))

    def _hill_climb(self, points: Ints, step: int, band: int, sign: int) -> Ints:
        """Return the local maxima that are reached by moving uphill from `points` in steps of `step`.

        A long climb follows a narrow ridge, so after each move the point twice as far from the start is tried
        as well.
        """
        starts = points
        for _ in range(_MAX_CLIMB_STEPS):
            moves = np.fmax(self._stencil_heights(points, step, band, sign), -np.inf).argmax(axis=1)
            if not moves.any():
                break
            points = points + step * self._stencil[moves]
            extrapolated = np.where((moves > 0)[:, None], 2 * points - starts, points)
            gains = sign * (self._frequencies_at(extrapolated) - self._frequencies_at(points))[:, band - 1]
            points = np.where((gains > 0)[:, None], extrapolated, points)
        return points

    def _stencil_heights(self, points: Ints, step: int, band: int, sign: int) -> Floats:
        """Return the heights (points, 1 + neighbours) at each point and at its neighbours, `step` away."""
        around = (points[:, None] + step * self._stencil).reshape(-1, 2)
        return sign * self._frequencies_at(around)[:, band - 1].reshape(len(points), -1)
