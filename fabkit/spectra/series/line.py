"""Following one spectral line, a peak or a dip, through a series of spectra.

The reported width is the full width at half the height above a straight baseline between the minima on the
line's two sides. The reported position is the centroid of the part above half height, which uses every point
there and assumes no line shape. A line with too few points for that is fitted with a Fano profile instead.
Internally, `x` is the wavelength in nm, and `y` is the spectrum divided by its mean and, for a dip, negated.
When lines are compared, their heights are their prominences, and their widths are their FWHM. The constants
are heuristics.
"""

from collections.abc import Iterator
from math import ceil, hypot, log, log1p

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.core.options import option
from fabkit.spectra.extrema import find_extrema
from fabkit.spectra.lineshape import fit_fano_line
from fabkit.spectra.noise import moving_average, range_between_noisy_ends, remove_spikes
from fabkit.spectra.peaks import SpectralPeak, center_and_width, find_spectral_peaks, half_height_crossings
from fabkit.spectra.series.reading import Reading

_MIN_SPECTRUM_POINTS = 12
"""The shortest spectrum in which `find_extrema` looks for a line."""
_BASELINE_EXTENT_WIDTHS = 5.0
"""How far from a line its baseline may be anchored. A Lorentzian has fallen to 1% at five widths, and a
longer baseline would follow the background less well."""
_MIN_CENTROID_POINTS = 4.0
"""A line with fewer points across it is fitted instead, because its centroid would depend on the sampling."""
_MIN_DESPIKED_POINTS = 16.0
"""Spikes are removed only if the line has more points across it, so that its own tip is not taken for one."""
_MIN_SNR = 7.0
"""The prominence of a line in standard deviations of the smoothed noise. Prominence runs from trough to
crest, so noise alone would often reach a smaller value."""
_MAX_DISSIMILARITY = 1.3
"""The largest `_dissimilarity` of one line in consecutive spectra: a factor of 3.7 in height, or 2.7 in
width. A larger value would let ripple stand in for a line that has vanished.
"""


class LineFollower:
    """A tracker of one line through consecutive spectra.

    The line is chosen in the first spectrum. In each later one, the line most similar to the last is taken.
    """

    def __init__(self, feature: str, is_range_given: bool) -> None:
        """`feature` is "peak" or "dip". Unless the user gave a range, noisy ends are left out."""
        self._feature, self._sign = feature, 1 if feature == "peak" else -1
        self._is_range_given = is_range_given
        self._range_nm = (0.0, np.inf)
        self._last: SpectralPeak | None = None
        self._first_nm: float | None = None
        self._is_undersampled = False
        self._choice_message = ""

    def read(self, wavelength_nm: Floats, values: Floats) -> Reading:
        """Return the line's position, width and shift in the next spectrum, whose wavelengths ascend.

        All three are in nm, and the shift is relative to the first position found. If no line matches, the
        reading has the status "no-feature" and no values. If the line has jumped, and another matches almost
        as well, the status is "feature-uncertain".
        """
        if self._last is None and not self._is_range_given:
            self._range_nm = range_between_noisy_ends(wavelength_nm, values)
        kept = slice(*np.searchsorted(wavelength_nm, self._range_nm))
        x, intensity = wavelength_nm[kept], values[kept]
        last = (self._last or self._choose_line(x, intensity)) if len(x) >= _MIN_SPECTRUM_POINTS else None
        if last is None:
            return Reading(status="no-feature", note=f"No {self._feature} stands out of the noise.")
        points = last.width_nm / np.interp(last.wavelength_nm, x[1:], np.diff(x))
        y = self._normalize(intensity, despike=bool(points > _MIN_DESPIKED_POINTS))
        if self._last is None:  # The whole series uses one method, since a change would show as a step.
            self._is_undersampled = bool(points < _MIN_CENTROID_POINTS)
        lines = sorted(_find_lines(x, y, points), key=lambda line: _matching_cost(line, last))
        lines = [line for line in lines if _dissimilarity(line, last) < _MAX_DISSIMILARITY]
        measure = _fit_line if self._is_undersampled else _centroid_and_width
        measured = measure(x, y, lines[0]) if lines else None
        if measured is None:
            note = f"No whole {self._feature} is like the one last seen, at {last.wavelength_nm:.5g} nm."
            return Reading(status="no-feature", note=note)
        self._last = lines[0]
        position_nm, width_nm = measured
        self._first_nm = self._first_nm or position_nm
        columns = {"position_nm": position_nm, "width_nm": width_nm, "shift_nm": position_nm - self._first_nm}
        has_jumped = abs(position_nm - last.wavelength_nm) > last.width_nm / 2
        # The match is in doubt if the two lowest costs differ by under 0.3, the cost of a 35% change in
        # height.
        if has_jumped and lines[1:] and _matching_cost(lines[1], last) - _matching_cost(lines[0], last) < 0.3:
            other_nm = lines[1].wavelength_nm
            note = f"The {self._feature} has jumped, and may as well be the one at {other_nm:.5g} nm."
            return Reading(columns, "feature-uncertain", note)
        return Reading(columns)

    def notices(self) -> Iterator[Notice]:
        """Yield a notice if another line of the first spectrum could have been chosen."""
        if self._choice_message:
            yield Notice("feature-chosen", self._choice_message)

    def _normalize(self, intensity: Floats, *, despike: bool) -> Floats:
        """Return the spectrum over its mean magnitude, with the sign that makes the line a peak."""
        return self._sign * (remove_spikes(intensity) if despike else intensity) / np.abs(intensity).mean()

    def _choose_line(self, x: Floats, intensity: Floats) -> SpectralPeak | None:
        """Return the line to follow in the first spectrum, or None if none stands out from the noise.

        The candidates are the extrema from `find_extrema`, which rejects Fabry–Pérot fringes. Any other line
        is admitted if there are no candidates, or if it is a peak more than twice as prominent as all of
        them. Peaks are ranked by prominence, and dips by prominence / √width. If a separate line is over half
        as prominent as the chosen one, a message is stored for `notices`.
        """
        y = self._normalize(intensity, despike=False)
        level_db = 10 * np.log10(np.maximum(intensity, 1e-3 * np.abs(intensity).max()))
        lines = []
        for extremum in find_extrema(x, level_db, self._sign):
            candidates = _find_lines(x, y, extremum.points)
            distances_nm = [abs(line.wavelength_nm - extremum.wavelength_nm) for line in candidates]
            if min(distances_nm, default=np.inf) < extremum.width_nm:
                lines.append(candidates[np.argmin(distances_nm)])
        # `find_extrema` may miss a mirror's broad reflection band, so a far higher peak of any shape counts.
        if not lines or self._sign > 0:
            highest = max((line.prominence for line in lines), default=0)
            candidates = _find_lines(x, self._normalize(intensity, despike=True), len(x) / 100)
            lines += [line for line in candidates if line.prominence > 2 * highest]
        if not lines:
            return None
        # A cavity's dip may be shallower than the valleys beside its stop band, but it is narrower.
        width_exponent = 0.5 if self._sign < 0 else 0.0
        best, *others = sorted(lines, key=lambda line: -line.prominence / line.width_nm**width_exponent)
        for other in others:
            is_separate = abs(other.wavelength_nm - best.wavelength_nm) > best.width_nm
            if is_separate and other.prominence > best.prominence / 2:
                self._choice_message = (
                    f"The {self._feature} at {best.wavelength_nm:.5g} nm is followed. For another, as at "
                    f"{other.wavelength_nm:.5g} nm, narrow {option('range_nm')}."
                )
                break
        return best


def _dissimilarity(line: SpectralPeak, other: SpectralPeak) -> float:
    """Return √(ln²(ratio of heights) + (1.3 ln(ratio of widths))²), in which the width counts more."""
    return hypot(log(line.prominence / other.prominence), 1.3 * log(line.width_nm / other.width_nm))


def _matching_cost(line: SpectralPeak, last: SpectralPeak) -> float:
    """Return `_dissimilarity` plus ln(1 + d) / 3, where d is the lines' distance in widths of the last."""
    distance = abs(line.wavelength_nm - last.wavelength_nm) / last.width_nm
    return _dissimilarity(line, last) + log1p(distance) / 3


def _smoothing_points(width_points: float) -> int:
    """Return the odd number of points that spans about a quarter of a line's width."""
    return 2 * int(width_points / 8) + 1


def _find_lines(x: Floats, y: Floats, width_points: float) -> list[SpectralPeak]:
    """Return the peaks above the noise and above 0.1% of the mean, with smoothing suited to this width."""
    return find_spectral_peaks(x, y, _smoothing_points(width_points), _MIN_SNR, min_prominence=1e-3)


def _fit_line(x: Floats, y: Floats, line: SpectralPeak) -> tuple[float, float] | None:
    """Return the centre and the FWHM in nm of a Fano fit, or None if the fit fails.

    The fit needs a positive power, so `y` is offset to put its minimum at a tenth of its range.
    """
    fit = fit_fano_line(x, y - y.min() + 0.1 * np.ptp(y), line.wavelength_nm, line.width_nm)
    return None if fit is None else (fit.wavelength_nm, fit.width_nm)


def _centroid_and_width(x: Floats, y: Floats, line: SpectralPeak) -> tuple[float, float] | None:
    """Return a peak's centroid and width in nm, or None unless it falls to half height on both sides."""
    offsets = np.array([-_BASELINE_EXTENT_WIDTHS, -0.5, 0.5, _BASELINE_EXTENT_WIDTHS])
    start, left, right, stop = np.searchsorted(x, line.wavelength_nm + line.width_nm * offsets)
    window = slice(max(start - 1, 0), stop + 1)
    left, right = max(left - window.start, 1), min(right, len(x) - 1) - window.start
    x, y = x[window], y[window]

    background = moving_average(y, _smoothing_points(2 * (right - left)))
    anchors = [int(background[:left].argmin()), right + int(background[right:].argmin())]
    baseline = np.interp(x, x[anchors], background[anchors])
    points = _smoothing_points(right - left)
    height, smooth = y - baseline, moving_average(y, points) - baseline

    # Smoothing lowers the tip, so its height comes from a parabola fitted to the unsmoothed points.
    tip = left - 1 + int(smooth[left - 1 : right + 1].argmax())
    top = slice(max(tip - points, 0), tip + points + 1)
    half = (np.polyfit(x[top] - x[tip], height[top], 2)[2] if points > 1 else height[tip]) / 2
    if not (0 < half < smooth[tip] and np.any(smooth[:tip] < half) and np.any(smooth[tip:] < half)):
        return None
    # This prominence puts the crossings at `half`, and lets them lie anywhere in the window.
    prominence = np.array([2 * (smooth[tip] - half)]), np.array([0]), np.array([len(x) - 1])
    crossings = half_height_crossings(smooth, np.array([tip]), prominence_data=prominence)[:, 0]
    center_nm, width_nm = center_and_width(x, crossings)
    inside = slice(int(crossings[0]) + 1, ceil(crossings[1]))
    nodes_nm = np.r_[center_nm - width_nm / 2, x[inside], center_nm + width_nm / 2]
    excess = np.r_[0, height[inside] - half, 0]
    return float(np.trapezoid(nodes_nm * excess, nodes_nm) / np.trapezoid(excess, nodes_nm)), width_nm
