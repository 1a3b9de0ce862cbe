"""The top and bottom of a band over the whole zone: a grid first, then a climb from each promising peak."""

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

_HALVINGS = 10
_MOST_PEAKS = 12
_MOST_STEPS = 10
_CLOSE = 0.02


class BandSurfaces(Protocol):
    """a/λ as a function of the Cartesian k-point, (k-points, bands). It is NaN where a band is not guided."""

    @property
    def medium(self) -> Medium: ...

    @property
    def symmetry(self) -> Symmetry: ...

    @property
    def errors(self) -> Floats:
        """Each band's estimated relative error."""

    @property
    def plane_waves(self) -> int: ...

    def folded(self, k_points: Floats) -> tuple[Floats, Floats]:
        """Each k-point's equivalent in the irreducible zone, and the rotation to it."""

    def frequencies(self, k_points: Floats) -> Floats: ...

    def frequencies_in_wedge(self, k_points: Floats) -> Floats: ...

    def listed(self, k_points: Floats, directions: Floats | None = None) -> tuple[Floats, Ints]:
        """Frequencies, and parities under the mirror along `directions`."""

    def group_velocities(self, k_points: Floats, directions: Floats) -> Floats:
        """∇ω in units of c, (k-points, bands, 2)."""


@dataclass(frozen=True)
class Extremum:
    """A band's edge, and the Cartesian k-point where it lies. In a slab, the light line may cut it off."""

    frequency: float
    k_point: tuple[float, float]
    on_light_line: bool = False

    @classmethod
    def of(cls, frequency: float, k_point: Floats) -> "Extremum":
        return cls(float(frequency), (float(k_point[0]), float(k_point[1])))


class ZoneSurvey(Generic[Surfaces]):
    """Searches one polarisation's bands, and remembers every k-point that it has solved.

    Points are integer multiples of the finest step, so that equivalent ones are recognised and solved once.
    A band may be NaN in places; a peak is then sought only along lines on which it is known.
    """

    def __init__(self, bands: Surfaces, tolerance: float) -> None:
        self.bands = bands
        self._tolerance = tolerance
        self._side = 6 * max(2, math.ceil(math.sqrt(self._band_count() / 2)))
        reciprocal = shortest_vectors(bands.medium.cell.reciprocal)
        self._period = self._side * 2**_HALVINGS
        self._unit = reciprocal / self._period
        turns = reciprocal @ bands.symmetry.rotations.transpose(0, 2, 1) @ np.linalg.inv(reciprocal)
        self._turns = np.rint(turns).astype(np.int64)
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])
        lengths = np.linalg.norm(steps @ reciprocal, axis=1)
        self._stencil = np.vstack([[0, 0], steps[lengths < 1.5 * np.linalg.norm(reciprocal, axis=1).max()]])
        self._solved: dict[int, Floats] = {}
        self._found: dict[int, tuple[Extremum, Extremum]] = {}
        self._traced_k, self._traced = np.empty((0, 2)), np.empty((0, len(bands.errors)))

    def trace(self, k_points: Floats, directions: Floats | None) -> tuple[Floats, Ints]:
        """As `BandSurfaces.listed`. No gap that is found afterwards holds any of these frequencies."""
        frequencies, parities = self.bands.listed(k_points, directions)
        self._traced_k = np.vstack([self._traced_k, self.bands.folded(k_points)[0]])
        self._traced = np.vstack([self._traced, frequencies])
        return frequencies, parities

    def splitting(self, band: int) -> float:
        """The widest relative gap that the basis's error could open where this band touches the next."""
        return float(self.bands.errors[band - 1 : band + 1].mean())

    def open_gaps(self, least_width: float) -> list[int]:
        for side in (2, 3, 6, self._side):
            values = self._known(side)
            tops = np.fmax.accumulate(np.fmax.reduce(values))[:-1]
            bottoms = np.fmin.reduce(values)[1:]
            closed = bottoms - tops <= least_width * (tops + bottoms) / 2
            if closed.all():
                return []
        bands = (np.flatnonzero(~closed & ~np.isnan(bottoms)) + 1).tolist()
        return [n for n in bands if self._stays_open(n, tops[n - 1], bottoms[n - 1], least_width)]

    def edges(self, band: int) -> tuple[Extremum, Extremum]:
        """The top of a band, and the bottom of the next."""
        if band not in self._found:
            self._found[band] = self._locate(band)
        top, bottom = self._found[band]
        return self._beyond_traced(top, band, 1), self._beyond_traced(bottom, band + 1, -1)

    def _stays_open(self, band: int, top: float, bottom: float, least_width: float) -> bool:
        return True

    def _known(self, side: int) -> Floats:
        self._at(self._grid(side))
        return np.vstack([self._traced, *self._solved.values()])

    def _band_count(self) -> int:
        """More bands have more structure, and need a finer grid."""
        return len(self.bands.errors)

    def _grid(self, side: int) -> Ints:
        return np.indices((side, side)).reshape(2, -1).T * (self._period // side)

    def _keys(self, points: Ints) -> Ints:
        return (points @ self._turns % self._period @ (self._period, 1)).min(axis=0)

    def _k_points(self, keys: list[int]) -> Floats:
        return self.bands.folded(np.column_stack(np.divmod(keys, self._period)) @ self._unit)[0]

    def _at(self, points: Ints) -> Floats:
        keys = self._keys(points).tolist()
        if new := sorted(set(keys) - self._solved.keys()):
            self._solved.update(zip(new, self.bands.frequencies_in_wedge(self._k_points(new)), strict=True))
        return np.array([self._solved[key] for key in keys])

    def _beyond_traced(self, found: Extremum, band: int, sign: int) -> Extremum:
        if len(self._traced):
            row = np.argmax(np.fmax(sign * self._traced[:, band - 1], -np.inf))
            if sign * self._traced[row, band - 1] >= sign * found.frequency:
                return Extremum.of(self._traced[row, band - 1], self._traced_k[row])
        return found

    def _locate(self, band: int) -> tuple[Extremum, Extremum]:
        """Where bands touch or nearly do, one's edge gives away the other's, however narrow its peak."""
        sides = (band, 1), (band + 1, -1)
        step = self._period // self._side
        points = self._grid(self._side)
        points = points[np.unique(self._keys(points), return_index=True)[1]]
        for side in sides:
            self._refine(points, step, *side, caution=0.75)
        for (near, sign), other in zip(sides, reversed(sides), strict=True):
            own, start = self._best_key(near, sign), self._best_key(*other)
            if own != start and abs(self._solved[start][near - 1] / self._solved[own][near - 1] - 1) < _CLOSE:
                peak = self._refine_extremum(np.array([divmod(start, self._period)]), step // 4, near, sign)
                self._refine(peak, step // 4, near, sign, caution=0.1)
        keys = [self._best_key(*side) for side in sides]
        top, bottom = self._solved[keys[0]][band - 1], self._solved[keys[1]][band]
        top_k, bottom_k = self._k_points(keys)
        return Extremum.of(top, top_k), Extremum.of(bottom, bottom_k)

    def _best_key(self, band: int, sign: int) -> int:
        heights = [sign * values.item(band - 1) for values in self._solved.values()]
        return list(self._solved)[np.argmax(np.fmax(heights, -np.inf))]

    def _refine(self, points: Ints, step: int, band: int, sign: int, caution: float) -> None:
        """From each promising point, halve the step and climb, for as long as it might lead to the top.

        A point is promising if it is higher than both neighbours along some line, so that a ridge which runs
        between grid points is noticed too. The band may rise beside it by the share `caution` of the drop to
        them. Close in, it is round or conical, and rises hardly more than the two drops differ.
        """
        best = -np.inf
        while step > 1:
            heights = self._stencils(points, step, band, sign)
            best = np.fmax.reduce(heights, axis=None, initial=best)
            drops = heights[:, :1] - heights[:, 1:]
            opposite = drops[:, ::-1]
            is_peak = np.minimum(drops, opposite) >= 0
            rises = np.where(is_peak, caution * drops + (drops - opposite) / 2, -np.inf)
            hopes = heights[:, 0] + rises.max(axis=1)
            chosen = np.flatnonzero(hopes > best + self._tolerance * abs(best))
            if not len(chosen):
                return
            step, caution = step // 2, 0.1
            chosen = chosen[np.argsort(-hopes[chosen], kind="stable")[:_MOST_PEAKS]]
            points = self._refine_extremum(points[chosen], step, band, sign)
            points = points[np.unique(self._keys(points), return_index=True)[1]]

    def _refine_extremum(self, points: Ints, step: int, band: int, sign: int) -> Ints:
        """Walk uphill from each point until no neighbour is higher, or for a limited number of steps.

        A long walk follows a narrow ridge, so the points further along its course are tried as well.
        """
        starts = points
        for _ in range(_MOST_STEPS):
            moves = np.fmax(self._stencils(points, step, band, sign), -np.inf).argmax(axis=1)
            if not moves.any():
                break
            points = points + step * self._stencil[moves]
            ahead = np.where((moves > 0)[:, None], 2 * points - starts, points)
            gains = sign * (self._at(ahead) - self._at(points))[:, band - 1]
            points = np.where((gains > 0)[:, None], ahead, points)
        return points

    def _stencils(self, points: Ints, step: int, band: int, sign: int) -> Floats:
        """The signed frequency at each point, followed by those at its neighbours."""
        around = (points[:, None] + step * self._stencil).reshape(-1, 2)
        return sign * self._at(around)[:, band - 1].reshape(len(points), -1)
