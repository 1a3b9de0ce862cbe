"""Band edges: steps in the smoothed level that neither the couplers' envelope nor fringes explain.

An edge is where the smoothed level is half-way, in dB, from the stop band to the pass band.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal

from fabkit.core.arrays import Floats
from fabkit.spectra.extrema import PeakOrValley
from fabkit.spectra.noise import moving_average, noise_std, robust_std, running_median

_SOFT = 3e-3
"""Of the wavelength. No coupler's envelope falls by much within less."""
_STEEP = 30.0
"""2 dB/nm at 1,550 nm, which is twice the slope of a usual envelope."""
_SMOOTHING = 6e-4
"""Of the wavelength: 0.9 nm at 1,550 nm, which spans the fringes of a device some hundred µm long."""
LEAST_STEP_DB = 2.5
_CLEAR_DB = 10.0
"""A lower step needs calm on both sides, and room on both before the sweep ends."""


@dataclass(frozen=True, eq=False)
class SmoothLevel:
    wavelength_nm: Floats
    """Evenly spaced."""
    level_db: Floats
    removed_db: Floats
    """The fringes and noise that smoothing took out."""
    points: int
    """How many points it spans."""

    @property
    def window_nm(self) -> float:
        return float(self.points * (self.wavelength_nm[1] - self.wavelength_nm[0]))


def smoothed(wavelength_nm: Floats, level_db: Floats) -> SmoothLevel:
    span = wavelength_nm[-1] - wavelength_nm[0]
    window = min(_SMOOTHING * float(np.median(wavelength_nm)), span / 50)
    count = int(np.clip(round(8 * span / window), 2, min(wavelength_nm.size, 20_000)))
    grid = np.linspace(wavelength_nm[0], wavelength_nm[-1], count)
    cells = np.rint((wavelength_nm - grid[0]) / span * (count - 1)).astype(int)
    filled = np.bincount(cells)
    x, y = (np.bincount(cells, one)[filled > 0] / filled[filled > 0] for one in (wavelength_nm, level_db))
    points = max(1, round(window / span * (count - 1)))
    even = np.interp(grid, x, y)
    level = moving_average(running_median(even, points), points // 4 * 2 + 1)
    return SmoothLevel(grid, level, even - running_median(even, max(2 * points, 9)), points)


def rising_steps(y: Floats, removed: Floats, points: int) -> Iterator[tuple[float, int, int, float, float]]:
    """Rises from left to right: a score, the first point and width of the rise, and its two levels."""
    width = max(2, round(1.25 * points))
    while width <= max(y.size // 6, 2) < y.size - 6:
        shortest = max(2, points // 2)
        rise = y[width:] - y[:-width]
        for start in signal.find_peaks(rise, height=LEAST_STEP_DB, distance=width)[0].tolist():
            # The steepest stretch need not be centred on the step.
            for shifted in {start, start - width // 4, start + width // 4}:
                if shortest <= shifted < y.size - width - shortest and (
                    step := _step(y, removed, shifted, width)
                ):
                    yield step[0] / width**0.3, shifted, width, step[1], step[2]
        width = max(width + 1, round(1.4 * width))


def _step(y: Floats, removed: Floats, start: int, width: int) -> tuple[float, float, float] | None:
    """How far a rise exceeds the trend of the pass band, and its two levels; None if it is no edge."""
    flank, end = max(2 * width, 6), start + width
    below, above = y[max(0, start - flank) : start + 1], y[end : end + flank + 1]
    near = below[-max(width, 5) :]
    stop_slope = _line(below)[0] if below.size > width else 0.0
    stop_db = float(np.median(near)) + max(stop_slope, 0.0) * near.size / 2
    slope, pass_db = _line(above) if above.size > width else (0.0, float(np.median(above)))
    pass_db = min(pass_db, float(above.max()) + 1)
    contrast, trend = pass_db - stop_db, max(slope, 0.0) * width
    is_cut = min(above.size, below.size) <= width
    if contrast - trend < (_CLEAR_DB if is_cut else LEAST_STEP_DB) or contrast < 2.5 * trend:
        return None
    half = (stop_db + pass_db) / 2
    if np.quantile(below, 0.9) > half or np.quantile(above[: width + 1], 0.1) < half:
        return None
    beyond = y[end : end + max(8 * width, 16)]
    unrest = float(np.sqrt(np.mean(removed[max(0, start - max(flank, 24)) : start + 1] ** 2)))
    deviations = max(3 if contrast > _CLEAR_DB else 5, 11 / np.sqrt(below.size))
    if contrast - trend < 5 * _ripple(beyond, width) or contrast < deviations * unrest:
        return None
    # Slow ripple makes stairs of the envelope's slope.
    before = y[max(0, start - 8 * width) : start + 1]
    rises = [np.median(side[width:] - side[:-width]) for side in (before, beyond) if side.size > 2 * width]
    is_stair = contrast < min(_CLEAR_DB, 2.5 * max(rises, default=0))
    if is_stair or contrast < 2 * width * stop_slope:
        return None
    # What the pass band would have done by itself, had it gone on bending.
    if above.size > max(width, 6):
        expected = np.polyval(np.polyfit(np.arange(above.size), above, 2), -width)
        if expected - stop_db < contrast / 2 and _ripple(above, width) < contrast / 50:
            return None
    at_middle = pass_db + float(np.clip(-slope * width / 2, -contrast / 4, contrast / 4))
    return contrast - trend, stop_db, min(at_middle, float(above.max()) + 1)


def _line(y: Floats) -> tuple[float, float]:
    """The slope and first value of a straight line, through the medians of the two halves."""
    half = y.size // 2
    first, second = float(np.median(y[:half])), float(np.median(y[-half:]))
    slope = (second - first) / (y.size - half)
    return slope, first - slope * (half - 1) / 2


def _ripple(y: Floats, width: int) -> float:
    """The deviation of a pass band about its trend. One more edge in it hardly counts."""
    if y.size <= max(width, 4):
        return 0.0
    t = np.linspace(-1, 1, y.size)
    about_parabola = y - np.polyval(np.polyfit(t, y, 2 if y.size > 3 * width else 1), t)
    deviation = robust_std(about_parabola)
    if y.size < 6 * width:
        return float(deviation)
    changes = y[width:] - y[:-width]
    return float(np.minimum(deviation, 1.5 * robust_std(changes - np.median(changes))))


@dataclass(frozen=True)
class BandEdge:
    wavelength_nm: float
    uncertainty_nm: float
    side: int
    """1 if longer wavelengths pass, and −1 if shorter ones do."""
    pass_db: float
    stop_db: float
    width_nm: float
    """From a quarter to three quarters of the way."""

    @property
    def contrast_db(self) -> float:
        return self.pass_db - self.stop_db

    @property
    def steepness(self) -> float:
        """In dB for a change of the wavelength by 1%."""
        return self.contrast_db / 2 * self.wavelength_nm / 100 / max(self.width_nm, 1e-9)


def find_edges(smooth: SmoothLevel) -> list[BandEdge]:
    """The steps of any steepness, by ascending wavelength."""
    rises = []
    for side in (1, -1):
        x, y = smooth.wavelength_nm[::side], smooth.level_db[::side]
        for score, start, width, stop_db, pass_db in rising_steps(
            y, smooth.removed_db[::side], smooth.points
        ):
            zone = slice(start, start + width + 1)
            if edge := _crossing(x[zone], y[zone], side, stop_db, pass_db):
                rises.append((score, edge, float(abs(x[start + width] - x[start]))))
    rises.sort(key=lambda rise: -rise[0])
    steps = _best(rises)
    # A sharp edge may sit on the envelope's own rise.
    for slope in [edge for edge in steps if _is_envelope(smooth, edge, steps)]:
        rises = [
            (score, edge, reach)
            for score, edge, reach in rises
            if edge.side != slope.side
            or abs(edge.wavelength_nm - slope.wavelength_nm) > 3 * slope.width_nm
            or edge.steepness > 2.5 * slope.steepness
        ]
    steps = _best(rises)
    edges = [edge for edge in steps if not _is_envelope(smooth, edge, steps)]
    if len(edges) > 1 and _are_ends_of_envelope(edges[0], edges[-1]):
        return edges[1:-1]
    return edges


def _best(rises: list[tuple[float, BandEdge, float]]) -> list[BandEdge]:
    """One step shows at many scales. Of those that overlap, the first is kept."""
    kept: list[tuple[BandEdge, float]] = []
    for _, edge, reach in rises:
        if not any(
            edge.side == other.side and abs(edge.wavelength_nm - other.wavelength_nm) < its + reach / 2
            for other, its in kept
        ):
            kept.append((edge, reach))
    return sorted((edge for edge, _ in kept), key=lambda edge: edge.wavelength_nm)


def without_fringes(edges: list[BandEdge]) -> list[BandEdge]:
    """Less the steps that are a wide fringe of a much higher edge, or lie in the depths of its stop band."""

    def is_fringe(edge: BandEdge, of: BandEdge) -> bool:
        inward = of.side * (edge.wavelength_nm - of.wavelength_nm)
        if edge.contrast_db > 0.7 * of.contrast_db or of.width_nm > 8 * edge.width_nm:
            return False
        if inward > 0:
            return inward < 6 * (edge.width_nm + of.width_nm)
        between = [
            other for other in edges if 0 > of.side * (other.wavelength_nm - of.wavelength_nm) > inward
        ]
        return edge.side == of.side and not between

    left = [edge for edge in edges if not any(is_fringe(edge, other) for other in edges)]
    # Stop bands and pass bands alternate, so low steps that follow each other are stairs of ripple.
    stairs = [edge for pair in pairwise(left) if pair[0].side == pair[1].side for edge in pair]
    return [edge for edge in left if edge not in stairs or edge.contrast_db > 8]


def _crossing(x: Floats, y: Floats, side: int, stop_db: float, pass_db: float) -> BandEdge | None:
    """The edge in a stretch that runs from the stop band to the pass band."""
    half = (stop_db + pass_db) / 2
    if not y.min() < half < y.max():
        return None
    # Sorting puts the crossing where as many points lie wrongly on one side as on the other.
    early, middle, late = np.interp(
        stop_db + (pass_db - stop_db) * np.array([0.25, 0.5, 0.75]), np.sort(y), x
    )
    width, step = abs(late - early), np.abs(np.diff(x)).max()
    return BandEdge(float(middle), float(np.hypot(width / 2, step / 3)), side, pass_db, stop_db, float(width))


def _is_envelope(smooth: SmoothLevel, edge: BandEdge, others: list[BandEdge]) -> bool:
    """Whether a soft rise from the last of the light has no knee, or is one curve with the pass band."""
    if edge.width_nm < _SOFT * edge.wavelength_nm / 2:
        return False
    # The distance into the pass band, in widths of the edge.
    t = edge.side * (smooth.wavelength_nm[:: edge.side] - edge.wavelength_nm) / edge.width_nm
    y = running_median(smooth.level_db[:: edge.side], int(np.sum(np.abs(t) < 0.5)))
    dark, contrast = y[t < 0], edge.contrast_db
    if np.max(dark - np.minimum.accumulate(dark[::-1])[::-1], initial=0) > max(contrast / 4, 6):
        return False  # The light comes back beyond it.
    facing = [
        (edge.side * (other.wavelength_nm - edge.wavelength_nm) - 2 * other.width_nm) / edge.width_nm
        for other in others
        if other.side != edge.side and edge.side * (other.wavelength_nm - edge.wavelength_nm) > 0
    ]
    if t[0] > -1.5 or min(facing, default=np.inf) < 2:
        return True
    # The envelope is about as steep at both its ends.
    high, low = (np.max(t[y > edge.pass_db - share * contrast], initial=0) for share in (0.25, 0.75))
    if edge.steepness > _STEEP and low - high > 1.8 and t[0] < -2 and not facing:
        return False
    knee, further = np.interp([1.25, 4], t, np.maximum.accumulate(y))
    is_dark = y < edge.stop_db + contrast / 5
    last = np.min(t[(t > 1) & is_dark], initial=min([t[-1], *facing]))
    inside = (t > np.max(t[(t < 0) & is_dark], initial=t[0])) & (t < last)
    if further - knee > contrast / 4 or inside.sum() < 8:
        return True
    fringes = float(np.std(smooth.removed_db[:: edge.side][inside]))
    t, y = t[inside], y[inside]
    left = y - np.polyval(np.polyfit(t, y, 4 if last > 3 else 2), t)
    near = ndimage.uniform_filter1d(left, int(np.sum(np.abs(t) < 0.25)) + 1)[t < 3]
    return bool(np.abs(near).max() < max(0.06 * contrast, 1, fringes))


def _are_ends_of_envelope(first: BandEdge, last: BandEdge) -> bool:
    """Whether the light rises softly at one end of the sweep and falls alike at the other."""
    narrow, wide = sorted((first.width_nm, last.width_nm))
    return (
        (first.side, last.side) == (1, -1) and narrow > _SOFT * first.wavelength_nm / 2 and wide < 2 * narrow
    )


def stop_band(wavelength_nm: Floats, level_db: Floats, valley: PeakOrValley) -> list[BandEdge]:
    """Both edges of a flat-bottomed valley, however narrow; none if it has no pass band on each side."""
    offset = (wavelength_nm - valley.wavelength_nm) / valley.width_nm
    near = np.abs(offset) < 3
    x, offset = wavelength_nm[near], offset[near]
    y = running_median(level_db[near], valley.points / 12)
    core = y[np.abs(offset) < 0.25]
    edges = []
    for side in (-1, 1):
        outward = side * offset
        flank, zone = y[(outward > 0.55) & (outward < 1.25)], (outward > -0.1) & (outward < 0.8)
        if outward.max() < 1 or min(core.size, flank.size) < 1 or zone.sum() < 2:
            return []
        stop_db, pass_db = float(np.median(core)), float(np.median(flank))
        edge = _crossing(x[zone][::side], y[zone][::side], side, stop_db, pass_db)
        noise = noise_std(y[outward > 0.5])
        if edge is None or pass_db - stop_db < max(LEAST_STEP_DB, 5 * noise):
            return []
        edges.append(edge)
    is_steep = max(edge.width_nm for edge in edges) < (0.3 + 1 / valley.points) * valley.width_nm
    return edges if is_steep else []
