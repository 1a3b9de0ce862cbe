"""The curve in the zone along which a band enters the light cone, and its highest or lowest point."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fabkit.core.arrays import Floats
from fabkit.solvers.slab.bands import SlabBands

_MARGINS = (0.06, 0.025, 0.01)
"""At each halving, segments are kept if their estimate is within this share of the best."""
_MOST_SEGMENTS = 6
_MOST_SLIDES = 12


@dataclass(frozen=True, eq=False)
class CutoffCurve:
    """Segments (n, 2, 2) run from a k-point where the band is guided to one where it is not.

    Attributes:
        sign: +1 to seek the highest point, and −1 the lowest. A height is the sign times a/λ.
        moves: (n, 2), the steps from a point of the survey's grid to its neighbours.
    """

    bands: SlabBands
    band: int
    sign: int
    moves: Floats
    tolerance: float

    def segments(self, points: Floats, known: float) -> Floats:
        """The steps from `points` that cross the curve and might beat the `known` edge, the best first."""
        points = points[self._cutoffs(points) < 0]
        starts = np.repeat(points, len(self.moves), axis=0)
        segments = np.stack([starts, starts + np.tile(self.moves, (len(points), 1))], axis=1)
        return self._best(segments, known, _MARGINS[0])

    def narrowed(self, segments: Floats, known: float) -> Floats:
        """Halve the segments a few times, and each time look around their middles for better ones."""
        around = np.vstack([np.zeros(2), self.moves])
        gaps = around[None] - around[:, None]
        pairs = np.argwhere(np.abs(gaps[:, :, None] - self.moves).max(axis=3).min(axis=2) < 1e-9)
        for level, margin in enumerate((*_MARGINS[1:], _MARGINS[-1]), start=1):
            segments = (segments.mean(axis=1)[:, None, None] + around[pairs] / 2**level).reshape(-1, 2, 2)
            segments = self._best(segments, known, margin)
        return segments

    def crossing(self, first: Floats, second: Floats) -> Floats | None:
        """Where the band is cut off between two k-points. A jump between kinds of mode is no cut-off."""
        if self._cutoffs(np.array([first, second])).prod() > 0:
            return None
        span = second - first
        tolerance = self.tolerance * np.hypot(*first) / np.hypot(*span) + 1e-9
        share = brentq(lambda t: self._cutoffs((first + t * span)[None])[0], 0, 1, xtol=tolerance)
        return first + share * span if abs(self._cutoffs((first + share * span)[None])[0]) < 5e-3 else None

    def slide(self, best: Floats, move: Floats) -> Floats:
        """From a crossing on a step along `move`, follow the curve sideways while that gains."""
        side, share = np.array([-move[1], move[0]]), 1.0
        for _ in range(_MOST_SLIDES):
            for way in (1, -1):
                middle = best + way * share * side
                trial = self.crossing(middle - 2 * share * move, middle + 2 * share * move)
                if (
                    trial is not None
                    and self.sign * (self.light(trial) / self.light(best) - 1) > self.tolerance
                ):
                    best = trial
                    break
            else:
                share /= 3
                if share < 0.1:
                    break
        return best

    def light(self, k_point: Floats) -> float:
        return float(self._lights(k_point[None])[0])

    def _best(self, segments: Floats, known: float, margin: float) -> Floats:
        ends = self._cutoffs(segments.reshape(-1, 2)).reshape(-1, 2)
        crosses = (ends[:, 0] < 0) & (ends[:, 1] >= 0)
        segments, (inside, outside) = segments[crosses], ends[crosses].T
        if not len(segments):
            return segments
        hopes = (self.sign * self._lights(segments.reshape(-1, 2))).reshape(-1, 2).max(axis=1)
        guesses = segments[:, 0] + (inside / (inside - outside))[:, None] * (segments[:, 1] - segments[:, 0])
        heights = (self.sign * self._lights(guesses)).round(9)
        rows = np.unique(-heights, return_index=True)[1]  # equivalent segments have one height
        rows = rows[hopes[rows] > (self.sign - _MARGINS[-1]) * known]
        return segments[rows[heights[rows] > heights.max() - margin * known][:_MOST_SEGMENTS]]

    def _cutoffs(self, k_points: Floats) -> Floats:
        return self.bands.cutoffs(k_points)[:, self.band - 1] if len(k_points) else np.empty(0)

    def _lights(self, k_points: Floats) -> Floats:
        return np.array([self.bands.problem.ceiling(k) for k in self.bands.folded(k_points)[0]])
