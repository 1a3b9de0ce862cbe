"""A sweep's smoothed level, and its rises of any width that stand out from its trend and ripple."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, signal

from fabkit.core.arrays import Floats
from fabkit.spectra.noise import running_median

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
    level = ndimage.uniform_filter1d(running_median(even, points), points // 4 * 2 + 1, mode="nearest")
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
    deviation = 1.48 * np.median(np.abs(about_parabola))
    if y.size < 6 * width:
        return float(deviation)
    changes = y[width:] - y[:-width]
    return float(min(deviation, 1.5 * 1.48 * np.median(np.abs(changes - np.median(changes)))))
