"""The edges of the gaps between guided bands, each judged against the light line at its own k.

A gap is a range of a/λ that holds no guided mode, with guided modes on both sides. A band's highest or
lowest guided point is either an extremum, or lies on the curve along which the band enters the light cone.
A band meets the light line at a tangent, so one that rises toward it turns over just before; that top
counts as set by the light line too.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.pwe.extrema import Extremum, ZoneSurvey
from fabkit.solvers.pwe.gaps import width_over_middle
from fabkit.solvers.slab.bands import SlabBands

_NOWHERE = Extremum(math.nan, (math.nan, math.nan), on_light_line=True)
_CONTENDER = 0.015
"""A crossing of the light line is followed if it lies within this share of the best edge so far."""
_MOST_SLIDES = 12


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

    def open_gaps(self, least_width: float) -> list[int]:
        for side in (2, 3, 6, self._side):
            values = self._known(side)
            tops, bottoms = np.fmax.accumulate(np.fmax.reduce(values))[:-1], np.fmin.reduce(values)[1:]
            closed = bottoms - tops <= least_width * (tops + bottoms) / 2
            if closed.all():
                return []
        bands = (np.flatnonzero(~closed & ~np.isnan(bottoms)) + 1).tolist()
        # Most of these close at the light line, which is quicker to reach than the peaks.
        return [
            band for band in bands if self._stays_open(band, tops[band - 1], bottoms[band - 1], least_width)
        ]

    def edges(self, band: int) -> tuple[Extremum, Extremum]:
        """The top of all that is guided up to a band, and the bottom of the next, or NaN if it has none."""
        top, bottom = super().edges(band)
        for lower in range(band - 1, 0, -1):
            if np.fmax.reduce(self._known(self._side)[:, lower - 1]) > top.frequency:
                top = super().edges(lower)[0]
        return top, bottom

    def _band_count(self) -> int:
        return min(
            self.bands.count, int((self.bands.cutoffs(self.bands.layout.corners) < 0).sum(axis=1).max())
        )

    def _known(self, side: int) -> Floats:
        self._at(self._grid(side))
        return np.vstack([self._traced, *self._solved.values()])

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

    def _beyond_light_line(self, found: Extremum, band: int, sign: int) -> Extremum:
        """The edge where the band enters the light cone, if that lies beyond the one `found`."""
        found = self._beyond_traced(found, band, sign)
        segment = self._best_segment(band, sign, found.frequency)
        k_point = None if segment is None else self._crossing(segment[0], segment[0] + segment[1], band)
        if (
            segment is None
            or k_point is None
            or sign * (self._light(k_point) / found.frequency - 1) < -_CONTENDER
        ):
            return found
        k_point = self._slide(k_point, segment[1], band, sign)
        options = [
            found,
            replace(Extremum.of(self._light(k_point), self._folded(k_point)), on_light_line=True),
        ]
        if sign > 0:
            options[0] = self._turning_point(found, k_point - segment[1] / 8, band, options[1].frequency)
        return max(options, key=lambda option: sign * option.frequency)

    def _turning_point(self, found: Extremum, near: Floats, band: int, cutoff: float) -> Extremum:
        """The top beside a cut-off, if that is higher than the one `found`."""
        step = self._period // self._side // 8
        self._refine(
            self._refine_extremum(self._nearest(near, step), step, band, 1), step, band, 1, caution=0.1
        )
        key = self._best_key(band, 1)
        if self._solved[key][band - 1] > found.frequency:
            found = Extremum.of(self._solved[key][band - 1], self._k_points([key])[0])
        nearest = max(found.frequency / cutoff, self._light(np.array(found.k_point)) / found.frequency)
        return replace(found, on_light_line=bool(nearest < 1 + 2 * _CONTENDER))

    def _stays_open(self, band: int, top: float, bottom: float, least_width: float) -> bool:
        """Whether the grid's gap survives a look at the light line and, if it is narrow, a short climb."""
        top, bottom = self._rough_edge(band, 1, top), self._rough_edge(band + 1, -1, bottom)
        if least_width < width_over_middle(top, bottom) < _CONTENDER:
            found = Extremum.of(
                self._solved[key := self._best_key(band, 1)][band - 1], self._k_points([key])[0]
            )
            step, k_point = (
                self._period // self._side // 8,
                np.array(self._beyond_traced(found, band, 1).k_point),
            )
            top = np.fmax(
                top, self._at(self._refine_extremum(self._nearest(k_point, step), step, band, 1))[0, band - 1]
            )
        return width_over_middle(top, bottom) > least_width

    def _nearest(self, k_point: Floats, step: int) -> Ints:
        return step * np.rint(k_point[None] @ np.linalg.inv(self._unit) / step).astype(np.int64)

    def _rough_edge(self, band: int, sign: int, known: float) -> float:
        """The edge `known` from the grid, or what lies beyond it at one crossing of the light line."""
        segment = self._best_segment(band, sign, known)
        k_point = None if segment is None else self._crossing(segment[0], segment[0] + segment[1], band)
        if segment is None or k_point is None:
            return known
        before = k_point + np.outer([0.15, 0.3, 0.6] if sign > 0 else [], segment[0] - k_point)
        heights = [
            known,
            self._light(k_point),
            *(self.trace(before, None)[0][:, band - 1] if sign > 0 else []),
        ]
        return sign * float(np.nanmax(sign * np.array(heights)))

    def _best_segment(self, band: int, sign: int, known: float) -> tuple[Floats, Floats] | None:
        """The start and the span of the grid's step on which the band is cut off highest, or lowest."""
        starts = self._k_points(sorted(set(self._keys(self._grid(self._side)).tolist())))
        if not (self.bands.cutoffs(starts)[:, band - 1] < 0).any():
            starts = self.bands.layout.corners
        starts = starts[self.bands.cutoffs(starts)[:, band - 1] < 0]
        moves = self._period // self._side * self._stencil[1:] @ self._unit
        starts, moves = np.repeat(starts, len(moves), axis=0), np.tile(moves, (len(starts), 1))
        if not len(starts):
            return None
        here, there = (self.bands.cutoffs(k_points)[:, band - 1] for k_points in (starts, starts + moves))
        heights = [
            sign * self._light(start + move * inside / (inside - outside)) if outside >= 0 else -np.inf
            for start, move, inside, outside in zip(starts, moves, here, there, strict=True)
        ]
        best = np.argmax(heights)
        hope = max(sign * self._light(starts[best]), sign * self._light(starts[best] + moves[best]))
        return (
            (starts[best], moves[best]) if there[best] >= 0 and hope > (sign - _CONTENDER) * known else None
        )

    def _slide(self, best: Floats, move: Floats, band: int, sign: int) -> Floats:
        """From a crossing on a step along `move`, follow the cut-off sideways while that gains."""
        if self._flat:
            return best
        side, share = np.array([-move[1], move[0]]), 0.5
        for _ in range(_MOST_SLIDES):
            for way in (1, -1):
                middle, reach = best + way * share * side, min(1, 3 * share) * move
                trial = self._crossing(middle - reach, middle + reach, band)
                if (
                    trial is not None
                    and sign * (self._light(trial) / self._light(best) - 1) > self._tolerance
                ):
                    best = trial
                    break
            else:
                share /= 3
                if share < 0.02:
                    break
        return best

    def _crossing(self, first: Floats, second: Floats, band: int) -> Floats | None:
        """Where the band is cut off between two k-points. A jump between kinds of mode is none."""
        if self._cutoff(first, band) * self._cutoff(second, band) > 0:
            return None
        span = second - first
        tolerance = self._tolerance * np.hypot(*first) / np.hypot(*span) + 1e-9
        k_point = first + span * brentq(lambda t: self._cutoff(first + t * span, band), 0, 1, xtol=tolerance)
        return k_point if abs(self._cutoff(k_point, band)) < 5e-3 else None

    def _cutoff(self, k_point: Floats, band: int) -> float:
        return float(self.bands.cutoffs(k_point[None])[0, band - 1])

    def _light(self, k_point: Floats) -> float:
        return self.bands.problem.ceiling(self._folded(k_point))

    def _folded(self, k_point: Floats) -> Floats:
        return self.bands.folded(k_point[None])[0][0]


class MirrorLineSurvey(GuidedSurvey):
    """The stop bands of a beam or a grating with a mirror in y, whose even and odd modes do not couple.

    A wide beam guides an odd mode right through the stop band of its even one. So the gap above a band runs to
    the next band of its own parity, with the bands numbered as at the zone's edge.
    """

    def __init__(self, bands: SlabBands, tolerance: float) -> None:
        super().__init__(bands, tolerance)
        self._families = {parity: GuidedSurvey(bands.of_parity(parity), tolerance) for parity in (1, -1)}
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
