"""The edges of the gaps between a slab's guided bands, each judged against the light line at its own k-point.

A gap is a range of a/λ that holds no guided mode, with guided modes on both sides. A band's highest or lowest
guided point is either an extremum, or lies on its cutoff curve, along which the band enters the light cone. A
band meets the light line tangentially, so one that rises toward it turns over just before; that maximum
counts as set by the light line too.

Bands are numbered from 1, and k-points are Cartesian, in units of 2π/a. The guided limit is the highest a/λ
that counts as guided, at or just below the light line. A band's cutoff offset is f/f_lim − 1, where f_lim is
that limit, and f is the band's eigenfrequency when the fields' decay in the claddings is fixed at its value
for f_lim. The offset exists inside the light cone too. It is negative where the band is guided, and passes
through zero on the cutoff curve. A segment is a pair of k-points on opposite sides of that curve. A `sign` of
+1 seeks a band's maximum and −1 its minimum, and a "height" is the sign times a/λ. `pwe.extrema.ZoneSurvey`
describes the underlying search on a grid.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import brentq

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.pwe.extrema import GRID_STEP, Extremum, ZoneSurvey
from fabkit.solvers.pwe.gaps import gap_midgap_ratio
from fabkit.solvers.slab.bands import SlabBands

_SEGMENT_MARGINS = (0.06, 0.025, 0.01)
"""The relative margins within which a segment's estimated height must lie of the best, for it to be kept.

The margin shrinks with each halving of the segments, as their interpolation improves. Wider margins cost more
k-points, and narrower ones may drop the true extremum. The values are heuristic.
"""
_MAX_SEGMENTS = 6
"""The number of segments that are followed, which bounds the cost.

Following only one missed edges on the light line by up to 0.6%, in a comparison with a dense grid.
"""
_MAX_SLIDES = 12
"""The limit on steps along the cutoff curve, a generous bound on a search that starts near its goal."""
_NOT_GUIDED = Extremum(math.nan, (math.nan, math.nan), on_light_line=True)
"""The edge of a band that is guided nowhere."""
LIGHT_LINE_PROXIMITY = 0.03
"""The relative distance from the light line within which a maximum inside the zone counts as set by it.

It is a convention: a larger value would flag true band edges, and a smaller one would miss bands that merely
turn over. A gap narrower than this is also checked by a short climb, since such a maximum could close it.
"""


@dataclass(frozen=True, eq=False)
class CutoffCurve:
    """The curve in the zone along which one band enters the light cone, and the search for its extremum.

    In the methods, `segments` is an array (segments, 2, 2) of pairs of k-points that bracket the curve, with
    the guided one first. `known` is the a/λ of the most extreme edge found so far.

    Attributes:
        band: the number of the band, counted from 1.
        sign: +1 to seek the curve's highest frequency, and −1 its lowest.
        steps: (neighbours, 2), the Cartesian steps from a point of the survey's grid to its neighbours.
        tolerance: the relative error allowed in the edge's frequency.
    """

    bands: SlabBands
    band: int
    sign: int
    steps: Floats
    tolerance: float

    def segments(self, points: Floats, known: float) -> Floats:
        """Return the grid steps from `points` that cross the curve and might beat `known`, best first."""
        points = points[self._cutoff_offsets(points) < 0]
        starts = np.repeat(points, len(self.steps), axis=0)
        segments = np.stack([starts, starts + np.tile(self.steps, (len(points), 1))], axis=1)
        return self._best_segments(segments, known, _SEGMENT_MARGINS[0])

    def refine_segments(self, segments: Floats, known: float) -> Floats:
        """Return segments that bracket the curve near its extremum, and are eight times shorter.

        Each of three passes centres a stencil of half the previous spacing on each segment's midpoint. All
        pairs of neighbouring points of that stencil are tried as segments, and the best are retained.
        """
        offsets = np.vstack([np.zeros(2), self.steps])
        separations = offsets[None] - offsets[:, None]
        pairs = np.argwhere(np.abs(separations[:, :, None] - self.steps).max(axis=3).min(axis=2) < 1e-9)
        for level, margin in enumerate((*_SEGMENT_MARGINS[1:], _SEGMENT_MARGINS[-1]), start=1):
            segments = (segments.mean(axis=1)[:, None, None] + offsets[pairs] / 2**level).reshape(-1, 2, 2)
            segments = self._best_segments(segments, known, margin)
        return segments

    def crossing(self, first: Floats, second: Floats) -> Floats | None:
        """Return the k-point between two others at which the band is cut off, or None if there is none.

        If the cutoff offset is still above 0.5% at the root, its change of sign was a jump between a TE-like
        and a TM-like mode, and not a cutoff.
        """
        if self._cutoff_offsets(np.array([first, second])).prod() > 0:
            return None
        span = second - first
        tolerance = self.tolerance * np.hypot(*first) / np.hypot(*span) + 1e-9
        fraction = brentq(lambda t: self._cutoff_offsets((first + t * span)[None])[0], 0, 1, xtol=tolerance)
        root = first + fraction * span
        return root if abs(self._cutoff_offsets(root[None])[0]) < 5e-3 else None

    def slide(self, best: Floats, step: Floats) -> Floats:
        """Return the k-point of greatest height that is found by following the curve from the k-point `best`.

        `step` is a vector across the curve. Each trial moves perpendicular to it, and finds the curve again
        within twice that distance. The move is divided by three whenever neither direction gains, down to a
        ninth of `step`.
        """
        sideways, fraction = np.array([-step[1], step[0]]), 1.0
        for _ in range(_MAX_SLIDES):
            for direction in (1, -1):
                middle = best + direction * fraction * sideways
                trial = self.crossing(middle - 2 * fraction * step, middle + 2 * fraction * step)
                gain = 0 if trial is None else self.sign * (self.frequency(trial) / self.frequency(best) - 1)
                if trial is not None and gain > self.tolerance:
                    best = trial
                    break
            else:
                fraction /= 3
                if fraction < 0.1:
                    break
        return best

    def frequency(self, k_point: Floats) -> float:
        """Return the band's a/λ at a k-point on the curve, which is the guided limit there."""
        return float(self._guided_limits(k_point[None])[0])

    def _best_segments(self, segments: Floats, known: float, margin: float) -> Floats:
        """Return the segments that cross the curve within `margin` of the best height, best first.

        Each crossing is estimated by linear interpolation. A segment is dropped if the light line at both its
        ends falls short of the `known` edge by more than the finest margin.
        """
        ends = self._cutoff_offsets(segments.reshape(-1, 2)).reshape(-1, 2)
        crosses = (ends[:, 0] < 0) & (ends[:, 1] >= 0)
        segments, (inside, outside) = segments[crosses], ends[crosses].T
        if not len(segments):
            return segments
        upper_bounds = (self.sign * self._guided_limits(segments.reshape(-1, 2))).reshape(-1, 2).max(axis=1)
        guesses = segments[:, 0] + (inside / (inside - outside))[:, None] * (segments[:, 1] - segments[:, 0])
        heights = (self.sign * self._guided_limits(guesses)).round(9)
        rows = np.unique(-heights, return_index=True)[1]  # equivalent segments have one height
        rows = rows[upper_bounds[rows] > (self.sign - _SEGMENT_MARGINS[-1]) * known]
        return segments[rows[heights[rows] > heights.max() - margin * known][:_MAX_SEGMENTS]]

    def _cutoff_offsets(self, k_points: Floats) -> Floats:
        """Return the band's cutoff offset at each k-point, which is negative where it is guided."""
        return self.bands.cutoff_offsets(k_points)[:, self.band - 1] if len(k_points) else np.empty(0)

    def _guided_limits(self, k_points: Floats) -> Floats:
        """Return the highest a/λ that counts as guided at each k-point."""
        return np.array([self.bands.problem.guided_limit(k) for k in self.bands.fold(k_points)[0]])


class GuidedSurvey(ZoneSurvey[SlabBands]):
    """A `ZoneSurvey` of bands that end at the light line, along ky = 0 for a nanobeam or a grating."""

    def __init__(self, bands: SlabBands, tolerance: float) -> None:
        super().__init__(bands, tolerance)
        self._is_1d = bands.layout.periodicity != "crystal"
        if self._is_1d:
            self._stencil = np.array([[0, 0], [-1, 0], [1, 0]])
        self.trace(bands.layout.corners, None)  # a band may be guided only very near a corner

    def trace(self, k_points: Floats, directions: Floats | None) -> tuple[Floats, Ints]:
        """Return the frequencies and parities at `k_points`, and record them as bounds on the gaps.

        Both arrays have the shape (k-points, bands), and the frequencies are a/λ. A parity is +1 (even) or −1
        (odd) under the vertical mirror plane that contains the k-point's vector in `directions`. It is 0 if
        there is no such mirror, or if the band is not guided.

        Modes off a grating's axis are not recorded, since they do not count toward its stop bands.
        """
        on_axis = (self.bands.fold(k_points)[0][:, 1] == 0) | (not self._is_1d)
        if on_axis.any():
            super().trace(k_points[on_axis], None)
        return self.bands.frequencies_and_parities(k_points, directions)

    @property
    def guided_count(self) -> int:
        """The number of bands that are guided somewhere in the zone."""
        return int((~np.isnan(self._known_frequencies(self._grid_size))).any(axis=0).sum())

    def edges(self, band: int) -> tuple[Extremum, Extremum]:
        """Return the highest guided point of all bands up to `band`, and the lowest guided point of the next.

        An edge is NaN if its band is guided nowhere.
        """
        top, bottom = super().edges(band)
        for lower in range(band - 1, 0, -1):
            if np.fmax.reduce(self._known_frequencies(self._grid_size)[:, lower - 1]) > top.frequency:
                top = super().edges(lower)[0]
        return replace(top, on_light_line=top.on_light_line or self._turns_at_light_line(top)), bottom

    def _band_count(self) -> int:
        """Return the largest number of bands guided at a corner of the zone, which sets the grid's size."""
        guided = self.bands.cutoff_offsets(self.bands.layout.corners) < 0
        return min(self.bands.count, int(guided.sum(axis=1).max()))

    def _grid(self, grid_size: int) -> Ints:
        """Return the k-points of a grid with `grid_size` divisions along each reciprocal lattice vector.

        They are integer coordinates in the basis `_step_vectors`, the finest steps of the search. For a
        nanobeam or a grating, only those with ky = 0 are returned.
        """
        points = super()._grid(grid_size)
        return points[points[:, 1] == 0] if self._is_1d else points

    def _include_traced(self, edge: Extremum, band: int, sign: int) -> Extremum:
        """Return the more extreme of `edge`, which may be NaN, and the frequencies recorded by `trace`."""
        if math.isnan(edge.frequency):
            edge = replace(edge, frequency=-sign * math.inf)
        edge = super()._include_traced(edge, band, sign)
        return edge if math.isfinite(edge.frequency) else _NOT_GUIDED

    def _locate_edges(self, band: int) -> tuple[Extremum, Extremum]:
        """Return the maximum of a band and the minimum of the next, including their cutoff curves."""
        with np.errstate(invalid="ignore"):  # a band that is guided nowhere has only NaN heights
            top, bottom = super()._locate_edges(band)
        return self._include_cutoff(top, band, 1), self._include_cutoff(bottom, band + 1, -1)

    def _turns_at_light_line(self, top: Extremum) -> bool:
        """Return whether a maximum lies just below the light line, and not on the zone's boundary.

        A k-point is on the boundary if moving it outward by 1% makes it fold back.
        """
        if math.isnan(top.frequency):
            return False
        k_point = np.array(top.k_point)
        if self.bands.light_line(k_point[None])[0] > (1 + LIGHT_LINE_PROXIMITY) * top.frequency:
            return False
        return bool(np.hypot(*self.bands.fold(1.01 * k_point[None])[0][0]) > 1.009 * np.hypot(*k_point))

    def _include_cutoff(self, best: Extremum, band: int, sign: int) -> Extremum:
        """Return the more extreme of the `best` edge so far and the extremum of the band's cutoff curve.

        For a maximum, the search also climbs from the three best segments, since the band may turn over
        beside them.
        """
        best = self._include_traced(best, band, sign)
        curve, segments = self._cutoff_curve(band, sign, best.frequency)
        segments = curve.refine_segments(segments, best.frequency)
        if not len(segments):
            return best
        self.trace(segments[:, 0], None)
        best = self._include_traced(best, band, sign)
        if (k_point := curve.crossing(*segments[0])) is None:
            return best
        k_point = k_point if self._is_1d else curve.slide(k_point, segments[0, 1] - segments[0, 0])
        cutoff = Extremum.of(curve.frequency(k_point), self.bands.fold(k_point[None])[0][0])
        if sign > 0:
            best = self._climb_from(np.vstack([segments[:3, 0], best.k_point]), band, refine=True)
        return max(best, replace(cutoff, on_light_line=True), key=lambda edge: sign * edge.frequency)

    def _climb_from(self, k_points: Floats, band: int, refine: bool = False) -> Extremum:
        """Return a band's highest known point, after climbing from `k_points` in eighths of a grid step.

        With `refine`, the peaks are then refined in smaller steps.
        """
        step = GRID_STEP // 8
        points = step * np.rint(k_points @ np.linalg.inv(self._step_vectors) / step).astype(np.int64)
        points = self._hill_climb(points, step, band, 1)
        if refine:
            self._refine_peaks(points, step, band, 1, rise_fraction=0.25)
        return self._highest_known(band)

    def _highest_known(self, band: int) -> Extremum:
        """Return the band's highest point among all the k-points solved so far."""
        key = self._extreme_key(band, 1)
        highest = Extremum.of(self._solved[key][band - 1], self._k_points([key])[0])
        return self._include_traced(highest, band, 1)

    def _stays_open(self, band: int, top: float, bottom: float, min_width: float) -> bool:
        """Return whether a gap on the grid stays open after a quick test of cutoffs and nearby maxima.

        Most such gaps close at the light line, which is quicker to test than locating their edges.

        `top` is the maximum a/λ of `band` so far, `bottom` is the minimum of the next band, and `min_width`
        is the gap–midgap ratio that must remain.
        """
        top, bottom = self._estimate_edge(band, 1, top), self._estimate_edge(band + 1, -1, bottom)
        if min_width < gap_midgap_ratio(top, bottom) < LIGHT_LINE_PROXIMITY:
            top = max(top, self._climb_from(np.array([self._highest_known(band).k_point]), band).frequency)
        return gap_midgap_ratio(top, bottom) > min_width

    def _estimate_edge(self, band: int, sign: int, known: float) -> float:
        """Return the more extreme of the edge `known` and the a/λ at the band's most promising cutoff.

        For a maximum, the band may turn over just before its cutoff. So it is also recorded at 0.15 and 0.4
        of the way from the cutoff to the guided end of the segment.
        """
        curve, segments = self._cutoff_curve(band, sign, known)
        if not len(segments) or (k_point := curve.crossing(*segments[0])) is None:
            return known
        if sign > 0:
            self.trace(k_point + np.outer([0.15, 0.4], segments[0, 0] - k_point), None)
        return sign * max(sign * known, sign * curve.frequency(k_point))

    def _cutoff_curve(self, band: int, sign: int, known: float) -> tuple[CutoffCurve, Floats]:
        """Return the band's cutoff curve, and the best segments across it from grid points and corners."""
        steps = GRID_STEP * self._stencil[1:] @ self._step_vectors
        curve = CutoffCurve(self.bands, band, sign, steps, self._tolerance)
        points = self._k_points(sorted(set(self._keys(self._grid(self._grid_size)).tolist())))
        return curve, curve.segments(np.vstack([points, self.bands.layout.corners]), known)


class MirrorLineSurvey(GuidedSurvey):
    """The stop bands of a nanobeam or a grating with a mirror in y, whose even and odd modes do not couple.

    A wide nanobeam guides an odd mode right through the stop band of its even one. So the gap above a band
    extends to the next band of the same parity, with the bands numbered as they are at the zone's edge.
    """

    def __init__(self, bands: SlabBands, tolerance: float) -> None:
        super().__init__(bands, tolerance)
        self._by_parity = {sign: GuidedSurvey(replace(bands, parity=sign), tolerance) for sign in (1, -1)}
        self._parities = bands.frequencies_and_parities(np.array([[0.5, 0.0]]), np.array([[1.0, 0.0]]))[1][0]

    def open_gaps(self, min_width: float) -> list[int]:
        """Return the numbers of the bands above which the gap–midgap ratio exceeds `min_width`.

        Only bands with the parity of the fundamental mode count. There are none if that mode is not guided at
        the zone's edge.
        """
        if not self._parities[0]:
            return []
        bands = np.flatnonzero(self._parities == self._parities[0]) + 1
        ranks = self._by_parity[self._parities[0]].open_gaps(min_width)
        return [int(bands[rank - 1]) for rank in ranks if rank < len(bands)]

    def edges(self, band: int) -> tuple[Extremum, Extremum]:
        """Return the maximum of a band, and the minimum of the next band of the same parity.

        For a band that is not guided at the zone's edge, the parity is ignored.
        """
        parity = self._parities[band - 1]
        if not parity:
            return super().edges(band)
        return self._by_parity[parity].edges(int((self._parities[:band] == parity).sum()))


def build_survey(bands: SlabBands, tolerance: float) -> GuidedSurvey:
    """Return the search for band edges that suits the slab's periodicity and symmetry."""
    mirrored = bands.layout.periodicity != "crystal" and bands.symmetry.mirrors
    return MirrorLineSurvey(bands, tolerance) if mirrored else GuidedSurvey(bands, tolerance)
