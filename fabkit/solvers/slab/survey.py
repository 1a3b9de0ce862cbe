"""The edges of the gaps between guided bands, each judged against the light line at its own k.

A gap is a range of a/λ that holds no guided mode, with guided modes on both sides. A band's highest or
lowest guided point is either an extremum, or lies on the curve along which the band enters the light cone.
A band meets the light line at a tangent, so one that rises toward it turns over just before; that top
counts as set by the light line too.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.pwe.extrema import Extremum, ZoneSurvey
from fabkit.solvers.pwe.gaps import width_over_middle
from fabkit.solvers.slab.bands import SlabBands

_MARGINS = (0.06, 0.025, 0.01)
"""At each halving, segments are kept if their estimate is within this share of the best."""
_MOST_SEGMENTS = 6
_MOST_SLIDES = 12
_NOWHERE = Extremum(math.nan, (math.nan, math.nan), on_light_line=True)
_TURNING = 0.03
"""A top inside the zone, and within this share of the light line, is set by the light line."""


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
                gain = 0 if trial is None else self.sign * (self.light(trial) / self.light(best) - 1)
                if trial is not None and gain > self.tolerance:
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


class GuidedSurvey(ZoneSurvey[SlabBands]):
    """A `ZoneSurvey` of bands that end at the light line. A beam's or a grating's zone is the line ky = 0."""

    def __init__(self, bands: SlabBands, tolerance: float) -> None:
        super().__init__(bands, tolerance)
        self._flat = bands.layout.periodicity != "crystal"
        if self._flat:
            self._stencil = np.array([[0, 0], [-1, 0], [1, 0]])
        self.trace(bands.layout.corners, None)  # a band may be guided only in a pocket around one

    def trace(self, k_points: Floats, directions: Floats | None) -> tuple[Floats, Ints]:
        """Off a grating's axis, modes do not count toward its stop bands."""
        on_axis = (self.bands.folded(k_points)[0][:, 1] == 0) | (not self._flat)
        if on_axis.any():
            super().trace(k_points[on_axis], None)
        return self.bands.listed(k_points, directions)

    @property
    def guided_count(self) -> int:
        """How many of the bands are guided somewhere. If under `count`, the light line ends the list."""
        return int((~np.isnan(self._known(self._side))).any(axis=0).sum())

    def edges(self, band: int) -> tuple[Extremum, Extremum]:
        """The top of all that is guided up to a band, and the bottom of the next, or NaN if it has none."""
        top, bottom = super().edges(band)
        for lower in range(band - 1, 0, -1):
            if np.fmax.reduce(self._known(self._side)[:, lower - 1]) > top.frequency:
                top = super().edges(lower)[0]
        return replace(top, on_light_line=top.on_light_line or self._turns_at_light_line(top)), bottom

    def _band_count(self) -> int:
        guided = self.bands.cutoffs(self.bands.layout.corners) < 0
        return min(self.bands.count, int(guided.sum(axis=1).max()))

    def _grid(self, side: int) -> Ints:
        points = super()._grid(side)
        return points[points[:, 1] == 0] if self._flat else points

    def _beyond_traced(self, found: Extremum, band: int, sign: int) -> Extremum:
        if math.isnan(found.frequency):
            found = replace(found, frequency=-sign * math.inf)
        found = super()._beyond_traced(found, band, sign)
        return found if math.isfinite(found.frequency) else _NOWHERE

    def _locate(self, band: int) -> tuple[Extremum, Extremum]:
        with np.errstate(invalid="ignore"):  # a band that is nowhere guided has no best height
            top, bottom = super()._locate(band)
        return self._beyond_light_line(top, band, 1), self._beyond_light_line(bottom, band + 1, -1)

    def _turns_at_light_line(self, top: Extremum) -> bool:
        """Whether a top lies just under the light line, and not on the zone's edge."""
        if math.isnan(top.frequency):
            return False
        k_point = np.array(top.k_point)
        if self.bands.light_line(k_point[None])[0] > (1 + _TURNING) * top.frequency:
            return False
        return bool(np.hypot(*self.bands.folded(1.01 * k_point[None])[0][0]) > 1.009 * np.hypot(*k_point))

    def _beyond_light_line(self, found: Extremum, band: int, sign: int) -> Extremum:
        """The edge where the band enters the light cone, if that lies beyond the one `found`."""
        found = self._beyond_traced(found, band, sign)
        curve, segments = self._cutoff_curve(band, sign, found.frequency)
        segments = curve.narrowed(segments, found.frequency)
        if not len(segments):
            return found
        self.trace(segments[:, 0], None)
        found = self._beyond_traced(found, band, sign)
        if (k_point := curve.crossing(*segments[0])) is None:
            return found
        k_point = k_point if self._flat else curve.slide(k_point, segments[0, 1] - segments[0, 0])
        cutoff = Extremum.of(curve.light(k_point), self.bands.folded(k_point[None])[0][0])
        if sign > 0:
            found = self._climbed(np.vstack([segments[:3, 0], found.k_point]), band, refine=True)
        return max(found, replace(cutoff, on_light_line=True), key=lambda edge: sign * edge.frequency)

    def _climbed(self, k_points: Floats, band: int, refine: bool = False) -> Extremum:
        """A band's highest known point, after a climb in small steps from each of `k_points`."""
        step = self._period // self._side // 8
        points = step * np.rint(k_points @ np.linalg.inv(self._unit) / step).astype(np.int64)
        points = self._refine_extremum(points, step, band, 1)
        if refine:
            self._refine(points, step, band, 1, caution=0.25)
        return self._highest(band)

    def _highest(self, band: int) -> Extremum:
        key = self._best_key(band, 1)
        highest = Extremum.of(self._solved[key][band - 1], self._k_points([key])[0])
        return self._beyond_traced(highest, band, 1)

    def _stays_open(self, band: int, top: float, bottom: float, least_width: float) -> bool:
        """Whether the grid's gap survives a look at the light line and, if it is narrow, a short climb."""
        top, bottom = self._rough_edge(band, 1, top), self._rough_edge(band + 1, -1, bottom)
        if least_width < width_over_middle(top, bottom) < _TURNING:
            top = max(top, self._climbed(np.array([self._highest(band).k_point]), band).frequency)
        return width_over_middle(top, bottom) > least_width

    def _rough_edge(self, band: int, sign: int, known: float) -> float:
        """The edge `known` from the grid, or what lies beyond it at one crossing of the light line."""
        curve, segments = self._cutoff_curve(band, sign, known)
        if not len(segments) or (k_point := curve.crossing(*segments[0])) is None:
            return known
        if sign > 0:
            self.trace(k_point + np.outer([0.15, 0.4], segments[0, 0] - k_point), None)
        return sign * max(sign * known, sign * curve.light(k_point))

    def _cutoff_curve(self, band: int, sign: int, known: float) -> tuple[CutoffCurve, Floats]:
        """The curve, and the steps across it from the grid and from the zone's corners."""
        moves = self._period // self._side * self._stencil[1:] @ self._unit
        curve = CutoffCurve(self.bands, band, sign, moves, self._tolerance)
        points = self._k_points(sorted(set(self._keys(self._grid(self._side)).tolist())))
        return curve, curve.segments(np.vstack([points, self.bands.layout.corners]), known)


class MirrorLineSurvey(GuidedSurvey):
    """The stop bands of a beam or a grating with a mirror in y, whose even and odd modes do not couple.

    A wide beam guides an odd mode right through the stop band of its even one. So the gap above a band runs
    to the next band of its own parity, with the bands numbered as at the zone's edge.
    """

    def __init__(self, bands: SlabBands, tolerance: float) -> None:
        super().__init__(bands, tolerance)
        self._families = {sign: GuidedSurvey(replace(bands, parity=sign), tolerance) for sign in (1, -1)}
        self._parities = bands.listed(np.array([[0.5, 0.0]]), np.array([[1.0, 0.0]]))[1][0]

    def open_gaps(self, least_width: float) -> list[int]:
        """Those of the fundamental mode's parity."""
        if not self._parities[0]:
            return []
        numbers = np.flatnonzero(self._parities == self._parities[0]) + 1
        ranks = self._families[self._parities[0]].open_gaps(least_width)
        return [int(numbers[rank - 1]) for rank in ranks if rank < len(numbers)]

    def edges(self, band: int) -> tuple[Extremum, Extremum]:
        parity = self._parities[band - 1]
        if not parity:
            return super().edges(band)
        return self._families[parity].edges(int((self._parities[:band] == parity).sum()))


def survey_of(bands: SlabBands, tolerance: float) -> GuidedSurvey:
    mirrored = bands.layout.periodicity != "crystal" and bands.symmetry.mirrors
    return MirrorLineSurvey(bands, tolerance) if mirrored else GuidedSurvey(bands, tolerance)
