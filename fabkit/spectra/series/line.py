"""Following one peak or dip through a series.

Its width is that at half its height above the straight line between its two feet. Its position is the
centroid of the part beyond half height, which uses every point there and assumes no shape.
"""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from math import hypot, log

import numpy as np
from scipy import ndimage, signal

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.core.options import option
from fabkit.spectra.extrema import find_extrema
from fabkit.spectra.lineshape import fit_line
from fabkit.spectra.noise import local_noise_std, noise_std, without_spikes
from fabkit.spectra.series.reading import Reading

_REACH = 5.0  # the widths within which a line's feet are looked for
_SPARSE = 4.0  # with fewer points across it, a line shape is fitted
_NO_SPIKE = 16.0  # with more, its tip is not taken for a spike
_DEVIATIONS = 7.0
_UNLIKE = 1.3  # the log of a change in height and width that makes it another line


@dataclass(frozen=True)
class _Line:
    wavelength_nm: float
    width_nm: float
    height: float
    """Its prominence, over the spectrum's mean level."""

    def unlikeness(self, other: "_Line") -> float:
        return hypot(log(self.height / other.height), 1.3 * log(self.width_nm / other.width_nm))


class LineFollower:
    """Reads one spectrum after another. The first chooses the line, and in later ones the likest is taken."""

    def __init__(self, feature: str, is_range_given: bool) -> None:
        self._feature, self._sign = feature, 1 if feature == "peak" else -1
        self._is_range_given = is_range_given
        self._range_nm = (0.0, np.inf)
        self._last: _Line | None = None
        self._first_nm: float | None = None
        self._is_sparse = False
        self._choice = ""

    def read(self, wavelength_nm: Floats, values: Floats) -> Reading:
        if self._last is None and not self._is_range_given:
            self._range_nm = _between_noisy_ends(wavelength_nm, values)
        kept = slice(*np.searchsorted(wavelength_nm, self._range_nm))
        x, light = wavelength_nm[kept], values[kept]
        last = self._last or (self._chosen(x, light) if len(x) >= 12 else None)
        if last is None or len(x) < 12:
            return Reading(status="no-feature", note=f"No {self._feature} stands out of the noise.")
        points = last.width_nm / np.interp(last.wavelength_nm, x[1:], np.diff(x))
        y = self._sign * (without_spikes(light) if points > _NO_SPIKE else light) / np.abs(light).mean()
        if self._last is None:  # one method for the whole series, so that no step comes of it
            self._is_sparse = bool(points < _SPARSE)
        lines = [one for one in _lines(x, y, points) if one.unlikeness(last) < _UNLIKE]
        costs = [
            one.unlikeness(last) + np.log1p(abs(one.wavelength_nm - last.wavelength_nm) / last.width_nm) / 3
            for one in lines
        ]
        ranks = np.argsort(costs)
        found = (_fitted if self._is_sparse else _measured)(x, y, lines[ranks[0]]) if lines else None
        if found is None:
            note = f"No whole {self._feature} is like the one last seen, at {last.wavelength_nm:.5g} nm."
            return Reading(status="no-feature", note=note)
        self._last, (position_nm, width_nm) = lines[ranks[0]], found
        self._first_nm = self._first_nm or position_nm
        columns = {"position_nm": position_nm, "width_nm": width_nm, "shift_nm": position_nm - self._first_nm}
        has_jumped = abs(position_nm - last.wavelength_nm) > last.width_nm / 2
        if has_jumped and len(lines) > 1 and costs[ranks[1]] - costs[ranks[0]] < 0.3:
            other_nm = lines[ranks[1]].wavelength_nm
            note = f"The {self._feature} has jumped, and may as well be the one at {other_nm:.5g} nm."
            return Reading(columns, "feature-uncertain", note)
        return Reading(columns)

    def notices(self) -> Iterator[Notice]:
        if self._choice:
            yield Notice("feature-chosen", self._choice)

    def _chosen(self, x: Floats, light: Floats) -> _Line | None:
        """The highest line that is no fringe; failing that, the highest of all."""
        y = self._sign * light / np.abs(light).mean()
        level_db = 10 * np.log10(np.maximum(light, 1e-3 * np.abs(light).max()))
        lines = []
        for one in find_extrema(x, level_db, self._sign):
            misses = {line: abs(line.wavelength_nm - one.wavelength_nm) for line in _lines(x, y, one.points)}
            lines += sorted((line for line in misses if misses[line] < one.width_nm), key=misses.__getitem__)[
                :1
            ]
        plain = _lines(x, self._sign * without_spikes(light) / np.abs(light).mean(), len(x) / 100)
        # A mirror's stop band is too square to count as a line.
        highest = max((one.height for one in lines), default=0)
        if not lines or self._sign > 0:
            lines += [one for one in plain if one.height > 2 * highest]
        if not lines:
            return None
        # A cavity's dip may be shallower than the valleys beside its stop band, but it is narrower.
        best, *others = sorted(lines, key=lambda one: -one.height / one.width_nm ** (0.5 * (self._sign < 0)))
        rivals = [
            one
            for one in others
            if one.height > best.height / 2 and abs(one.wavelength_nm - best.wavelength_nm) > best.width_nm
        ]
        if rivals:
            self._choice = (
                f"The {self._feature} at {best.wavelength_nm:.5g} nm is followed. For another, as at "
                f"{rivals[0].wavelength_nm:.5g} nm, narrow {option('range_nm')}."
            )
        return best


def _between_noisy_ends(wavelength_nm: Floats, light: Floats) -> tuple[float, float]:
    """A sharp line looks like noise, too, so all is kept from the first quiet point to the last."""
    noise = local_noise_std(light)
    first, last = np.flatnonzero(noise <= max(5 * np.median(noise), 0.02 * np.median(np.abs(light))))[[0, -1]]
    return wavelength_nm[first] if first else 0.0, wavelength_nm[last] if last < len(light) - 1 else np.inf


def _smooth(y: Floats, points: float) -> tuple[Floats, int]:
    """Averaged over an odd number of points, about a quarter of a line's width."""
    count = 2 * int(points / 8) + 1
    return ndimage.uniform_filter1d(y, count, mode="nearest"), count


def _lines(x: Floats, y: Floats, points: float) -> list[_Line]:
    """The peaks that stand out of the noise, when those about `points` wide are looked for."""
    smooth, count = _smooth(y, points)
    least = max(_DEVIATIONS * noise_std(y) / np.sqrt(count), 1e-3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "some peaks have")
        _, found = signal.find_peaks(smooth, prominence=least, width=0.5)
    left, right = (np.interp(found[end], np.arange(len(x)), x) for end in ("left_ips", "right_ips"))
    return list(
        map(_Line, ((left + right) / 2).tolist(), (right - left).tolist(), found["prominences"].tolist())
    )


def _fitted(x: Floats, y: Floats, line: _Line) -> tuple[float, float] | None:
    fit = fit_line(x, y - y.min() + 0.1 * np.ptp(y), line.wavelength_nm, line.width_nm)
    return None if fit is None else (fit.wavelength_nm, fit.width_nm)


def _measured(x: Floats, y: Floats, line: _Line) -> tuple[float, float] | None:
    """The position and the width of a peak in nm; None if it is not whole."""
    start, low, high, stop = np.searchsorted(
        x, line.wavelength_nm + line.width_nm * np.array([-_REACH, -0.5, 0.5, _REACH])
    )
    near = slice(max(start - 1, 0), stop + 1)
    x, y, low, high = x[near], y[near], max(low - near.start, 1), min(high, len(x) - 1) - near.start
    smooth, count = _smooth(y, high - low)
    ground = _smooth(y, 2 * (high - low))[0]
    feet = [int(ground[:low].argmin()), high + int(ground[high:].argmin())]
    base = np.interp(x, x[feet], ground[feet])
    above, smooth = y - base, smooth - base
    tip = low - 1 + int(smooth[low - 1 : high + 1].argmax())
    cap = slice(max(tip - count, 0), tip + count + 1)
    half = (np.polyfit(x[cap] - x[tip], above[cap], 2)[2] if count > 1 else above[tip]) / 2
    before, after = np.flatnonzero(smooth[:tip] < half), tip + np.flatnonzero(smooth[tip:] < half)
    if half <= 0 or smooth[tip] <= half or not (before.size and after.size):
        return None
    i, j = before[-1], after[0]
    ends = (
        np.interp(half, smooth[i : i + 2], x[i : i + 2]),
        np.interp(half, smooth[[j, j - 1]], x[[j, j - 1]]),
    )
    along, excess = np.r_[ends[0], x[i + 1 : j], ends[1]], np.r_[0, above[i + 1 : j] - half, 0]
    return float(np.trapezoid(along * excess, along) / np.trapezoid(excess, along)), float(ends[1] - ends[0])
