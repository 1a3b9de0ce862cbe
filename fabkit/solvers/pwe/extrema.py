"""The top and bottom of a band over the whole zone: a grid first, then a climb from each promising peak."""

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.pwe.reduced import ReducedBands
from fabkit.solvers.pwe.zone import shortest_vectors

_HALVINGS = 10
_MOST_PEAKS = 8


@dataclass(frozen=True)
class Extremum:
    """A band's edge, and the Cartesian k-point where it lies."""

    frequency: float
    k_point: tuple[float, float]

    @classmethod
    def of(cls, frequency: float, k_point: Floats) -> "Extremum":
        return cls(float(frequency), (float(k_point[0]), float(k_point[1])))


class ZoneSurvey:
    """Searches one polarisation's bands, and remembers every k-point that it has solved.

    Points are integer multiples of the finest step, so that equivalent ones are recognised and solved once.
    """

    def __init__(self, bands: ReducedBands, tolerance: float) -> None:
        self.bands = bands
        self._tolerance = tolerance
        self._side = 6 * max(2, math.ceil(math.sqrt(len(bands.errors) / 2)))
        reciprocal = shortest_vectors(bands.problem.medium.cell.reciprocal)
        self._period = self._side * 2**_HALVINGS
        self._unit = reciprocal / self._period
        turns = reciprocal @ bands.symmetry.rotations.transpose(0, 2, 1) @ np.linalg.inv(reciprocal)
        self._turns = np.rint(turns).astype(np.int64)
        steps = np.array([step for step in itertools.product((-1, 0, 1), repeat=2) if any(step)])
        lengths = np.linalg.norm(steps @ reciprocal, axis=1)
        self._steps = steps[lengths < 1.5 * np.linalg.norm(reciprocal, axis=1).max()]
        self._solved: dict[int, Floats] = {}
        self._found: dict[tuple[int, int], Extremum] = {}
        self._traced_k, self._traced = np.empty((0, 2)), np.empty((0, len(bands.errors)))

    def trace(self, k_points: Floats, directions: Floats | None) -> tuple[Floats, Ints]:
        """As `ReducedBands.listed`. No gap that is found afterwards holds any of these frequencies."""
        frequencies, parities = self.bands.listed(k_points, directions)
        self._traced_k = np.vstack([self._traced_k, self.bands.folded(k_points)[0]])
        self._traced = np.vstack([self._traced, frequencies])
        return frequencies, parities

    def splitting(self, band: int) -> float:
        """The widest relative gap that the basis's error could open where this band touches the next."""
        return float(self.bands.errors[band - 1 : band + 1].mean())

    def open_gaps(self, least_width: float) -> list[int]:
        """The bands above which the grid, and all else solved so far, leave a gap of that relative width."""
        for side in (2, 3, 6, self._side):
            self._at(self._grid(side))
            values = np.vstack([self._traced, *self._solved.values()])
            tops, bottoms = values.max(axis=0)[:-1], values.min(axis=0)[1:]
            bands = np.flatnonzero(bottoms - tops > least_width * (tops + bottoms) / 2) + 1
            if not len(bands):
                break
        return bands.tolist()

    def top(self, band: int) -> Extremum:
        return self._extremum(band, 1)

    def bottom(self, band: int) -> Extremum:
        return self._extremum(band, -1)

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

    def _extremum(self, band: int, sign: int) -> Extremum:
        if (band, sign) not in self._found:
            self._found[band, sign] = self._locate(band, sign)
        found = self._found[band, sign]
        if len(self._traced):
            row = np.argmax(sign * self._traced[:, band - 1])
            if sign * self._traced[row, band - 1] >= sign * found.frequency:
                return Extremum.of(self._traced[row, band - 1], self._traced_k[row])
        return found

    def _locate(self, band: int, sign: int) -> Extremum:
        self._search(band, sign)
        key = max(self._solved, key=lambda key: sign * self._solved[key][band - 1])
        return Extremum.of(self._solved[key][band - 1], self._k_points([key])[0])

    def _search(self, band: int, sign: int) -> None:
        """Halve the step around every point that might still lead to the top, while it is worth it.

        A point is given the benefit of its steepest drop to a neighbour: no peak between grid points,
        round or conical, rises further above the nearest of them.
        """
        step = self._period // self._side
        points = self._grid(self._side)
        best = -np.inf
        while len(points):
            points = points[np.unique(self._keys(points), return_index=True)[1]]
            heights = sign * self._at(points)[:, band - 1]
            around = points[:, None] + step * self._steps
            neighbours = sign * self._at(around.reshape(-1, 2))[:, band - 1].reshape(len(points), -1)
            best = max(best, heights.max(), neighbours.max())
            hopes = heights + 0.75 * (heights - neighbours.min(axis=1))
            worthwhile = hopes > best + self._tolerance * abs(best)
            is_peak = heights >= neighbours.max(axis=1)
            if step == 1:
                return
            chosen = np.flatnonzero(worthwhile & is_peak)
            chosen = chosen[np.argsort(-hopes[chosen], kind="stable")[:_MOST_PEAKS]]
            step //= 2
            points = np.array([self._climb(point, step, band, sign) for point in points[chosen]])

    def _climb(self, point: Ints, step: int, band: int, sign: int) -> Ints:
        """Walk uphill until no neighbour is higher."""
        while True:
            nearby = np.vstack([point, point + step * self._steps])
            highest = int(np.argmax(sign * self._at(nearby)[:, band - 1]))
            if highest == 0:
                return point
            point = nearby[highest]
