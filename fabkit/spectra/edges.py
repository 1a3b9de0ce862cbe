"""Band edges in a chip's transmission sweep: steps in the smoothed level, in dB.

A "sweep" is the transmitted power against the wavelength, and a "level" is a power in dB. An edge lies where
the smoothed level is half-way, in dB, from the stop band to the pass band. Steps are sought at every width.
Those that Fabry–Pérot fringes or the "envelope", the bell-shaped response of the grating couplers, can
explain are rejected. The functions that find steps look only for rises, so falling edges are found in the
reversed sweep.

The thresholds are heuristics. They are tested on measured sweeps and on simulated ones with known features.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

from fabkit.core.arrays import Floats
from fabkit.spectra.extrema import PeakOrValley
from fabkit.spectra.noise import moving_average, noise_std, robust_std, running_median

_SMOOTHING_FRACTION = 6e-4
"""The width of the smoothing window as a fraction of the wavelength. At 1,550 nm it is 0.9 nm, which spans
the fringes of a device a few hundred µm long. A wider window would blur narrow stop bands.
"""
_MIN_STEP_DB = 2.5
"""The lowest step that counts as an edge. A lower limit would let the couplers' ripple pass for one."""
_HIGH_STEP_DB = 10.0
"""A step this high is trusted even near an end of the sweep, or in stronger fringes. A lower one needs a
flat stretch on both sides."""
_MIN_ENVELOPE_WIDTH = 1.5e-3
"""The envelope cannot make a step narrower than this fraction of the wavelength, 2.3 nm at 1,550 nm."""
_MAX_ENVELOPE_STEEPNESS = 30.0
"""The steepest slope of the envelope, in dB per 1% of the wavelength. It is 2 dB/nm at 1,550 nm, which is
twice the slope of a typical envelope.
"""


@dataclass(frozen=True)
class BandEdge:
    """A step between the levels `stop_db` of a stop band and `pass_db` of a pass band."""

    wavelength_nm: float
    uncertainty_nm: float
    side: int
    """1 if longer wavelengths pass, and −1 if shorter ones do."""
    pass_db: float
    stop_db: float
    width_nm: float
    """The distance from 25% to 75% of the step."""

    @property
    def contrast_db(self) -> float:
        return self.pass_db - self.stop_db

    @property
    def steepness(self) -> float:
        """The mean slope between 25% and 75% of the step, in dB per 1% of the wavelength."""
        return self.contrast_db / 2 * self.wavelength_nm / 100 / max(self.width_nm, 1e-9)

    def distance_into_pass_band(self, wavelength_nm: float) -> float:
        """Return the distance of a wavelength from the edge in nm, negative on the side of the stop band."""
        return self.side * (wavelength_nm - self.wavelength_nm)


@dataclass(frozen=True, eq=False)
class SmoothedSweep:
    """A sweep on evenly spaced wavelengths, without its fringes and noise."""

    wavelength_nm: Floats
    level_db: Floats
    residual_db: Floats
    """The fringes and noise that smoothing removed."""
    window_points: int

    @property
    def window_nm(self) -> float:
        return float(self.window_points * (self.wavelength_nm[1] - self.wavelength_nm[0]))


@dataclass(frozen=True)
class _EdgeCandidate:
    """An edge as it appears when the rise over a distance `span_nm` is examined."""

    edge: BandEdge
    span_nm: float
    score: float


def smooth_sweep(wavelength_nm: Floats, level_db: Floats) -> SmoothedSweep:
    """Return the sweep after a running median, which keeps edges sharp, and a moving average half as wide.

    The window is at most 2% of the sweep, and the grid has up to eight points in a window.
    """
    span_nm = wavelength_nm[-1] - wavelength_nm[0]
    window_nm = min(_SMOOTHING_FRACTION * float(np.median(wavelength_nm)), span_nm / 50)
    size = int(np.clip(round(8 * span_nm / window_nm), 2, min(wavelength_nm.size, 20_000)))
    grid_nm = np.linspace(wavelength_nm[0], wavelength_nm[-1], size)
    bins = np.rint((wavelength_nm - grid_nm[0]) / span_nm * (size - 1)).astype(int)
    counts = np.bincount(bins)
    x, y = (np.bincount(bins, data)[counts > 0] / counts[counts > 0] for data in (wavelength_nm, level_db))
    points = max(1, round(window_nm / span_nm * (size - 1)))
    resampled = np.interp(grid_nm, x, y)
    level = moving_average(running_median(resampled, points), points // 4 * 2 + 1)
    return SmoothedSweep(grid_nm, level, resampled - running_median(resampled, max(2 * points, 9)), points)


def find_edges(sweep: SmoothedSweep) -> list[BandEdge]:
    """Return the steps of any steepness that are not part of the envelope, by ascending wavelength."""
    candidates = [*_edge_candidates(sweep, 1), *_edge_candidates(sweep, -1)]
    candidates.sort(key=lambda candidate: -candidate.score)
    steps = _suppress_overlaps(candidates)
    # A sharp edge may sit on the envelope's own rise, whose candidates would then suppress it.
    slopes = [edge for edge in steps if _is_envelope(sweep, edge, steps)]
    steps = _suppress_overlaps(
        [step for step in candidates if not any(_is_part_of_slope(step.edge, slope) for slope in slopes)]
    )
    edges = [edge for edge in steps if not _is_envelope(sweep, edge, steps)]
    return edges[1:-1] if len(edges) > 1 and _are_ends_of_envelope(edges[0], edges[-1]) else edges


def _edge_candidates(sweep: SmoothedSweep, side: int) -> Iterator[_EdgeCandidate]:
    """Yield the steps whose pass band lies on `side`, at widths that grow by 40% up to a sixth of the sweep.

    `side` is 1 for long wavelengths and −1 for short ones. The score is the step's height above the trend
    divided by width^0.3, which weakly favours narrow steps. The first width is 1.25 smoothing windows, so
    that it spans a step that smoothing has blurred.
    """
    x, y = sweep.wavelength_nm[::side], sweep.level_db[::side]
    width, margin = max(2, round(1.25 * sweep.window_points)), max(2, sweep.window_points // 2)
    while width <= max(y.size // 6, 2) < y.size - 6:
        for steepest in signal.find_peaks(y[width:] - y[:-width], _MIN_STEP_DB, distance=width)[0].tolist():
            # The steepest stretch need not be centred on the step.
            for start in {steepest, steepest - width // 4, steepest + width // 4}:
                is_inside = margin <= start < y.size - width - margin
                if is_inside and (step := _measure_step(y, sweep.residual_db[::side], start, width)):
                    excess_db, stop_db, pass_db = step
                    zone = slice(start, start + width + 1)
                    if edge := _locate_edge(x[zone], y[zone], side, stop_db, pass_db):
                        span_nm = float(abs(x[start + width] - x[start]))
                        yield _EdgeCandidate(edge, span_nm, excess_db / width**0.3)
        width = max(width + 1, round(1.4 * width))


def _measure_step(
    y: Floats, residual_db: Floats, start: int, width: int
) -> tuple[float, float, float] | None:
    """Return a rise's excess over the pass band's trend, its lower level and its upper level, all in dB.

    The rise takes up `width` points of the smoothed level `y` from `start`, and `residual_db` is what
    smoothing removed. Each level is extrapolated from a flank twice as wide as the rise. The "trend" is the
    rise that the pass band's own slope gives over `width` points, and the step must be 2.5 times as high. The
    result is None if the rise fails this test or any of those below.
    """
    flank, end = max(2 * width, 6), start + width
    below, above = y[max(0, start - flank) : start + 1], y[end : end + flank + 1]
    near = below[-max(width, 5) :]
    stop_slope = _robust_line(below)[0] if below.size > width else 0.0
    stop_db = float(np.median(near)) + max(stop_slope, 0.0) * near.size / 2
    slope, pass_db = _robust_line(above) if above.size > width else (0.0, float(np.median(above)))
    pass_db = min(pass_db, float(above.max()) + 1)
    contrast, trend = pass_db - stop_db, max(slope, 0.0) * width
    is_at_end = min(above.size, below.size) <= width
    if contrast - trend < (_HIGH_STEP_DB if is_at_end else _MIN_STEP_DB) or contrast < 2.5 * trend:
        return None
    # Nine tenths of each flank must stay on its own side of the half-way level.
    half = (stop_db + pass_db) / 2
    if np.quantile(below, 0.9) > half or np.quantile(above[: width + 1], 0.1) < half:
        return None
    # The step must be five times the ripple after it and five times the noise before it. A high step needs
    # only three times the noise, and a short flank, whose level is less certain, needs 11/√points.
    beyond = y[end : end + max(8 * width, 16)]
    noise_db = float(np.sqrt(np.mean(residual_db[max(0, start - max(flank, 24)) : start + 1] ** 2)))
    min_snr = max(3 if contrast > _HIGH_STEP_DB else 5, 11 / np.sqrt(below.size))
    if contrast - trend < 5 * _ripple_std(beyond, width) or contrast < min_snr * noise_db:
        return None
    # Slow ripple turns the envelope's slope into a staircase, in which similar rises follow each other.
    before = y[max(0, start - 8 * width) : start + 1]
    rises = [np.median(side[width:] - side[:-width]) for side in (before, beyond) if side.size > 2 * width]
    is_stair = contrast < min(_HIGH_STEP_DB, 2.5 * max(rises, default=0))
    if is_stair or contrast < 2 * width * stop_slope:
        return None
    # It is no edge if the pass band is smooth, to 2% of the step, and its extrapolated curvature explains
    # half the step.
    if above.size > max(width, 6):
        extrapolated_db = np.polyval(np.polyfit(np.arange(above.size), above, 2), -width)
        if extrapolated_db - stop_db < contrast / 2 and _ripple_std(above, width) < contrast / 50:
            return None
    pass_at_center_db = pass_db + float(np.clip(-slope * width / 2, -contrast / 4, contrast / 4))
    return contrast - trend, stop_db, min(pass_at_center_db, float(above.max()) + 1)


def _robust_line(y: Floats) -> tuple[float, float]:
    """Return the slope per point and the first value of the line through the medians of the two halves."""
    half = y.size // 2
    first, second = float(np.median(y[:half])), float(np.median(y[-half:]))
    slope = (second - first) / (y.size - half)
    return slope, first - slope * (half - 1) / 2


def _ripple_std(y: Floats, width: int) -> float:
    """Return the standard deviation of a pass band about its trend, in dB.

    The result is 0 for a band no longer than `width` or four points. For a band of six widths or more, it is
    at most 1.5 times the robust standard deviation of the changes over `width` points, which a further edge
    in the band hardly affects.
    """
    if y.size <= max(width, 4):
        return 0.0
    t = np.linspace(-1, 1, y.size)
    about_trend = float(robust_std(y - np.polyval(np.polyfit(t, y, 2 if y.size > 3 * width else 1), t)))
    if y.size < 6 * width:
        return about_trend
    changes = y[width:] - y[:-width]
    return min(about_trend, 1.5 * float(robust_std(changes - np.median(changes))))


def _locate_edge(x: Floats, y: Floats, side: int, stop_db: float, pass_db: float) -> BandEdge | None:
    """Return the edge in a stretch from stop band to pass band, or None if it misses the half-way level.

    The uncertainty is half the edge's width and a third of the wavelength step, added in quadrature.
    """
    if not y.min() < (stop_db + pass_db) / 2 < y.max():
        return None
    levels_db = stop_db + (pass_db - stop_db) * np.array([0.25, 0.5, 0.75])
    # Sorting puts each crossing where as many points lie wrongly on one side as on the other.
    first_nm, center_nm, last_nm = np.interp(levels_db, np.sort(y), x).tolist()
    width_nm, step_nm = abs(last_nm - first_nm), np.abs(np.diff(x)).max()
    return BandEdge(center_nm, float(np.hypot(width_nm / 2, step_nm / 3)), side, pass_db, stop_db, width_nm)


def _suppress_overlaps(candidates: list[_EdgeCandidate]) -> list[BandEdge]:
    """Return the edges by ascending wavelength. Of candidates that overlap, only the first is kept."""
    kept: list[_EdgeCandidate] = []
    for new in candidates:
        if not any(
            new.edge.side == old.edge.side
            and abs(new.edge.wavelength_nm - old.edge.wavelength_nm) < old.span_nm + new.span_nm / 2
            for old in kept
        ):
            kept.append(new)
    return sorted((candidate.edge for candidate in kept), key=lambda edge: edge.wavelength_nm)


def _is_part_of_slope(edge: BandEdge, slope: BandEdge) -> bool:
    """Return whether an edge is within three widths of an envelope slope, and at most 2.5 times as steep."""
    is_near = abs(edge.wavelength_nm - slope.wavelength_nm) <= 3 * slope.width_nm
    return edge.side == slope.side and is_near and edge.steepness <= 2.5 * slope.steepness


def _is_envelope(sweep: SmoothedSweep, edge: BandEdge, others: list[BandEdge]) -> bool:
    """Return whether a step is only a flank of the envelope. `others` are all the steps of the sweep.

    The tests are made in this order, with distances in widths of the edge. A step is a true edge if it is
    narrower than `_MIN_ENVELOPE_WIDTH`, or if the level rises again beyond it, by 6 dB and a quarter of the
    contrast. It is a flank if it leaves under 1.5 widths for a stop band or under 2 for a pass band. It is a
    true edge if it is too steep for the envelope, and the far end of the pass band falls more gently. It is a
    flank if its top has no knee, so that the level gains another quarter of the contrast between 1.25 and 4
    widths. Otherwise it is a flank if a polynomial fits it together with the pass band, to within 6% of the
    contrast, 1 dB or the amplitude of the fringes.
    """
    if edge.width_nm < _MIN_ENVELOPE_WIDTH * edge.wavelength_nm:
        return False
    # The distance into the pass band, in widths of the edge.
    t = edge.side * (sweep.wavelength_nm[:: edge.side] - edge.wavelength_nm) / edge.width_nm
    y = running_median(sweep.level_db[:: edge.side], int(np.sum(np.abs(t) < 0.5)))
    dark, contrast = y[t < 0], edge.contrast_db
    if np.max(dark - np.minimum.accumulate(dark[::-1])[::-1], initial=0) > max(contrast / 4, 6):
        return False  # The light returns beyond it.
    # Where the edges at the far end of the pass band begin, in the unit of t.
    facing = [
        (edge.distance_into_pass_band(other.wavelength_nm) - 2 * other.width_nm) / edge.width_nm
        for other in others
        if other.side != edge.side and edge.distance_into_pass_band(other.wavelength_nm) > 0
    ]
    if t[0] > -1.5 or min(facing, default=np.inf) < 2:
        return True  # There is no room for a stop band, or none for a pass band.
    # The envelope is about as steep at both its ends, so a step much steeper than the far end is an edge.
    upper, lower = (np.max(t[y > edge.pass_db - fraction * contrast], initial=0) for fraction in (0.25, 0.75))
    if edge.steepness > _MAX_ENVELOPE_STEEPNESS and lower - upper > 1.8 and t[0] < -2 and not facing:
        return False
    knee_db, further_db = np.interp([1.25, 4], t, np.maximum.accumulate(y))
    is_dark = y < edge.stop_db + contrast / 5
    band_end = np.min(t[(t > 1) & is_dark], initial=min([t[-1], *facing]))
    inside = (t > np.max(t[(t < 0) & is_dark], initial=t[0])) & (t < band_end)
    if further_db - knee_db > contrast / 4 or inside.sum() < 8:
        return True
    # A true edge leaves a kink in the residuals of a polynomial through the whole pass band.
    fringes_db = float(np.std(sweep.residual_db[:: edge.side][inside]))
    t, y = t[inside], y[inside]
    residuals = y - np.polyval(np.polyfit(t, y, 4 if band_end > 3 else 2), t)
    kink_db = ndimage.uniform_filter1d(residuals, int(np.sum(np.abs(t) < 0.25)) + 1)[t < 3]
    return bool(np.abs(kink_db).max() < max(0.06 * contrast, 1, fringes_db))


def _are_ends_of_envelope(first: BandEdge, last: BandEdge) -> bool:
    """Return whether the first edge rises gently, and the last falls with a width within a factor of two."""
    narrow, wide = sorted((first.width_nm, last.width_nm))
    is_gentle = narrow > _MIN_ENVELOPE_WIDTH * first.wavelength_nm
    return (first.side, last.side) == (1, -1) and is_gentle and wide < 2 * narrow


def remove_fringe_steps(edges: list[BandEdge]) -> list[BandEdge]:
    """Return the sorted edges without the steps that are fringes of a higher edge, or stairs of ripple.

    A fringe has at most 70% of the higher edge's contrast, and at least an eighth of its width. Stairs are
    consecutive steps in one direction, of at most 8 dB each.
    """

    def is_fringe(edge: BandEdge, main: BandEdge) -> bool:
        """Return whether a lower step is a fringe of `main`.

        In the pass band of `main`, it must lie within six times the sum of their widths. In the stop band, it
        must be the adjacent step and have the same direction.
        """
        if edge.contrast_db > 0.7 * main.contrast_db or main.width_nm > 8 * edge.width_nm:
            return False
        distance_nm = main.distance_into_pass_band(edge.wavelength_nm)
        if distance_nm > 0:
            return distance_nm < 6 * (edge.width_nm + main.width_nm)
        is_next = not any(distance_nm < main.distance_into_pass_band(one.wavelength_nm) < 0 for one in edges)
        return edge.side == main.side and is_next

    kept = [edge for edge in edges if not any(is_fringe(edge, other) for other in edges)]
    # Stop bands and pass bands alternate, so low steps in the same direction are stairs of ripple.
    stairs = [edge for pair in pairwise(kept) if pair[0].side == pair[1].side for edge in pair]
    return [edge for edge in kept if edge not in stairs or edge.contrast_db > 8]


def stop_band_edges(wavelength_nm: Floats, level_db: Floats, valley: PeakOrValley) -> list[BandEdge]:
    """Return both edges of a flat-bottomed valley, even one narrower than the smoothing window.

    The stop band's level is the median within 0.25 valley widths of the centre, and each pass band's is the
    median from 0.55 to 1.25 widths. The list is empty unless both steps exceed `_MIN_STEP_DB` and five times
    the noise, and both are narrower than 30% of the valley plus one sample.
    """
    # The distance from the valley's centre, in units of its width.
    offset = (wavelength_nm - valley.wavelength_nm) / valley.width_nm
    near = np.abs(offset) < 3
    x, offset = wavelength_nm[near], offset[near]
    y = running_median(level_db[near], valley.points / 12)
    bottom = y[np.abs(offset) < 0.25]
    edges = []
    for side in (-1, 1):
        outward = side * offset
        flank, zone = y[(outward > 0.55) & (outward < 1.25)], (outward > -0.1) & (outward < 0.8)
        if outward.max() < 1 or min(bottom.size, flank.size) < 1 or zone.sum() < 2:
            return []
        stop_db, pass_db = float(np.median(bottom)), float(np.median(flank))
        edge = _locate_edge(x[zone][::side], y[zone][::side], side, stop_db, pass_db)
        if edge is None or edge.contrast_db < max(_MIN_STEP_DB, 5 * noise_std(y[outward > 0.5])):
            return []
        edges.append(edge)
    is_steep = max(edge.width_nm for edge in edges) < (0.3 + 1 / valley.points) * valley.width_nm
    return edges if is_steep else []
