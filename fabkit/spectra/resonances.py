"""Which peaks and valleys of a chip's transmission sweep are resonances, and the sweep without them.

An extremum is a resonance if a Fano line fits it, and neither the fringes beside a band edge nor the
"envelope", the bell-shaped response of the grating couplers, explains it. A "level" is a power in dB, at
ascending wavelengths, and q is the Fano parameter.

The thresholds are heuristics. The tests hold them to real sweeps and to simulated ones with known features.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import signal

from fabkit.core.arrays import Floats
from fabkit.spectra.edges import BandEdge
from fabkit.spectra.extrema import STOP_BAND_SQUARENESS, PeakOrValley
from fabkit.spectra.lineshape import FanoLine, fit_fano_line
from fabkit.spectra.noise import bin_average, running_median

_LOW_Q = 300
"""A line of lower quality factor may be as wide as the envelope, so it must be a clean Lorentzian."""
_MIN_Q = 15
"""A line of lower quality factor is over 100 nm wide at 1,550 nm, and would fill a laser's whole sweep."""
_STRONG_ASYMMETRY = 0.06
"""The asymmetry 1/q² at q = 4. A more asymmetric line can mimic an edge, and so faces stricter tests."""
_EDGE_DISORDER_FRACTION = 1e-3
"""Disorder spreads a band edge into sharp peaks over about this fraction of the wavelength. A larger value
would discard cavity modes that lie near an edge."""


@dataclass(frozen=True)
class FittedResonance:
    """An extremum of the sweep, and the Fano line that was fitted to it."""

    fit: FanoLine
    extremum: PeakOrValley

    @property
    def width_nm(self) -> float:
        """The larger of the fitted and the directly measured width."""
        return max(self.fit.width_nm, self.extremum.width_nm)


def is_stop_band(valley: PeakOrValley) -> bool:
    """Return whether a valley has a flat bottom, and enough points across it to show that."""
    return valley.squareness > STOP_BAND_SQUARENESS and valley.points >= 3


def fit_resonances(
    wavelength_nm: Floats,
    level_db: Floats,
    extrema: Sequence[PeakOrValley],
    known: Sequence[FittedResonance] = (),
) -> list[FittedResonance]:
    """Return the extrema that are resonances, most prominent first, without the lobes of those `known`."""
    power, lines = 10 ** (level_db / 10), list(known)
    for extremum in sorted(extrema, key=lambda extremum: -extremum.prominence_db):
        if extremum.points >= 4 and extremum.squareness > 0.65:  # It has a flat top, like a pass band.
            continue
        fit = fit_fano_line(wavelength_nm, power, extremum.wavelength_nm, extremum.width_nm)
        if fit is None or any(_coincide(fit, line.fit) for line in lines):
            continue
        if _is_resonance(wavelength_nm, level_db, line := FittedResonance(fit, extremum)):
            lines.append(line)
    return lines[len(known) :]


def _coincide(first: FanoLine, second: FanoLine) -> bool:
    return abs(first.wavelength_nm - second.wavelength_nm) < min(first.width_nm, second.width_nm)


def _is_resonance(wavelength_nm: Floats, level_db: Floats, line: FittedResonance) -> bool:
    """Return whether a fit is significant, close and inside the sweep. Broad lines must fit more closely."""
    fit, extremum = line.fit, line.extremum
    margin_nm = min(fit.wavelength_nm - wavelength_nm[0], wavelength_nm[-1] - fit.wavelength_nm)
    q_factor = fit.wavelength_nm / line.width_nm
    if fit.significance < 8 or fit.misfit > 0.1 or margin_nm < fit.width_nm or q_factor < _MIN_Q:
        return False
    is_asymmetric = fit.asymmetry > _STRONG_ASYMMETRY
    is_broad = q_factor < _LOW_Q * (3 if is_asymmetric else 1)
    if is_broad and (fit.misfit > 0.03 or extremum.prominence_db < 2.5):
        return False
    if q_factor < _LOW_Q and (extremum.is_peak or fit.is_peak):
        # At 1.5 widths from its centre a Lorentzian is 10 dB down, and a Gaussian envelope 27 dB.
        wing_nm = 1.5 * extremum.width_nm
        wing_db = _levels_beside(wavelength_nm, level_db, line, wing_nm).max() - extremum.level_db
        if wing_db < -12.5 or margin_nm < wing_nm or extremum.prominence_db < 5 or extremum.squareness > 0.41:
            return False
        if is_asymmetric and (fit.misfit > 0.01 or fit.significance < 100):
            return False
    if is_asymmetric and _is_shoulder(wavelength_nm, level_db, line):
        return False
    is_clean_fano = fit.misfit < 0.02 < fit.asymmetry
    return not fit.is_peak or is_clean_fano or not _is_last_fringe(wavelength_nm, level_db, extremum)


def _levels_beside(
    wavelength_nm: Floats, level_db: Floats, line: FittedResonance, offset_nm: float
) -> Floats:
    """Return the median level over half a linewidth at `offset_nm` below and above a line's centre."""
    sides_nm = line.fit.wavelength_nm + np.array([-offset_nm, offset_nm])
    indices = np.searchsorted(wavelength_nm, sides_nm).clip(0, level_db.size - 1)
    radius = int(line.extremum.points / 4)
    return np.array([np.median(level_db[max(0, index - radius) : index + radius + 1]) for index in indices])


def _is_shoulder(wavelength_nm: Floats, level_db: Floats, line: FittedResonance) -> bool:
    """Return whether an asymmetric line is only the corner where a band edge cuts the envelope.

    At detunings ±ε, in half widths, a Fano line's sides differ by 20 log₁₀((ε + q) / (ε − q)) dB. Those of a
    shoulder stay more than 5 dB further apart.
    """
    q = line.fit.asymmetry**-0.5
    width_nm = max(line.fit.width_nm, line.extremum.width_nm / line.extremum.points)
    return any(
        np.ptp(_levels_beside(wavelength_nm, level_db, line, detuning * width_nm / 2))
        > 20 * np.log10((detuning + q) / (detuning - q)) + 5
        for detuning in (6, 12)
    )


def _is_last_fringe(wavelength_nm: Floats, level_db: Floats, peak: PeakOrValley) -> bool:
    """Return whether a peak has a pass band about as bright on one side, and 12 dB less on the other."""
    index = int(np.searchsorted(wavelength_nm, peak.wavelength_nm))
    for widths in (4, 12):
        near, far = int(1.5 * peak.points) + 1, int(widths * max(peak.points, 1)) + 2
        sides = [level_db[index::step][near:far] - peak.level_db for step in (1, -1)]
        if min(side.size for side in sides) and any(
            bright.max() > -3 and np.median(bright) > -9 and np.median(dark) < np.median(bright) - 12
            for bright, dark in (sides, sides[::-1])
        ):
            return True
    return False


def remove_resonances(wavelength_nm: Floats, level_db: Floats, lines: Sequence[FittedResonance]) -> Floats:
    """Return the level with each resonance replaced by a straight segment.

    A dip is cut out to 3 widths on each side, or 8 if it is asymmetric. A peak is cut out to where its wings
    end, which in a deep stop band may be up to 500 widths away.
    """
    level = level_db.copy()
    for line in sorted(lines, key=lambda line: line.extremum.level_db):
        fit, extremum = line.fit, line.extremum
        dip_widths = 8 if fit.asymmetry > 0.02 else 3
        extent_nm = line.width_nm * (500 if fit.is_peak else dip_widths)
        start, center, stop = np.searchsorted(wavelength_nm, fit.wavelength_nm + extent_nm * np.arange(-1, 2))
        start = max(0, start - 1)
        y = running_median(level[start : stop + 1], max(extremum.points, 5 * fit.is_peak))
        first, last, radius = 0, y.size - 1, 0
        if fit.is_peak:
            center = min(center - start, last)
            detuning = 2 * (wavelength_nm[start : stop + 1] - fit.wavelength_nm) / line.width_nm
            lorentzian_db = extremum.level_db - 10 * np.log10(1 + detuning**2)
            min_points = int(_fano_extent_widths(wavelength_nm, level_db, line) * extremum.points)
            first = max(0, center - max(min_points, _wing_length(y[center::-1], lorentzian_db[center::-1])))
            last = min(last, center + max(min_points, _wing_length(y[center:], lorentzian_db[center:])))
            radius = max(1, (last - first) // 20)
        ends_db = [np.median(y[max(0, end - radius) : end + radius + 1]) for end in (first, last)]
        level[start + first : start + last + 1] = np.linspace(ends_db[0], ends_db[1], last - first + 1)
    return level


def _fano_extent_widths(wavelength_nm: Floats, level_db: Floats, line: FittedResonance) -> float:
    """Return how many widths a peak's null and slow wings take up on each side, or 0 if it is symmetric.

    A Fano peak has its null q/2 widths from the centre, and a background 1 + q² times lower than its tip. If
    the sweep shows both, the wings are taken to extend over 4q widths.
    """
    fit = line.fit
    q = max(fit.asymmetry, 1e-3) ** -0.5
    background_db = _levels_beside(wavelength_nm, level_db, line, 4 * q * fit.width_nm).mean()
    has_background = abs(background_db - line.extremum.level_db + 10 * np.log10(1 + q**2)) < 6
    has_null = np.ptp(_levels_beside(wavelength_nm, level_db, line, q / 2 * fit.width_nm)) > 5
    if has_background and has_null and q < 30:
        return max(4 * q, 6)
    return 6.0 if fit.asymmetry > _STRONG_ASYMMETRY else 0.0


def _wing_length(outward_db: Floats, lorentzian_db: Floats) -> int:
    """Return the number of points from a peak's centre to the foot of one wing. Both arrays run outward.

    The foot is the lowest part before the level rises 10 dB above the Lorentzian or above its own minimum.
    """
    is_other_light = outward_db > np.minimum(lorentzian_db, np.minimum.accumulate(outward_db)) + 10
    wing = outward_db[: is_other_light.argmax() + 1] if is_other_light.any() else outward_db
    wing = running_median(wing, wing.size / 5)
    return int(np.argmax(wing <= wing.min() + 0.5))


def belongs_to_edge(
    wavelength_nm: Floats, level_db: Floats, line: FittedResonance, edges: Sequence[BandEdge]
) -> bool:
    """Return whether a line is a fringe or a disorder peak beside a band edge, or a dip in a stop band."""
    if not edges:
        return False
    fit, extremum = line.fit, line.extremum
    edge = min(edges, key=lambda edge: abs(edge.wavelength_nm - fit.wavelength_nm))
    distance_nm = abs(fit.wavelength_nm - edge.wavelength_nm)
    in_pass_band = edge.distance_into_pass_band(fit.wavelength_nm) > 0
    if not fit.is_peak:
        return not in_pass_band or is_first_fringe(extremum, edge)
    if in_pass_band:  # A fringe does not rise far above the pass band.
        is_low = extremum.level_db < edge.pass_db + extremum.prominence_db / 2
        return is_low and distance_nm < 50 * fit.width_nm
    limits_nm = [wavelength_nm[0], *(other.wavelength_nm for other in edges), wavelength_nm[-1]]
    band = int(np.searchsorted(limits_nm, fit.wavelength_nm))
    low_nm, high_nm = limits_nm[band - 1], limits_nm[band]
    disorder_nm = _EDGE_DISORDER_FRACTION * fit.wavelength_nm
    if distance_nm < min(max(disorder_nm, 2 * fit.width_nm), 0.15 * (high_nm - low_nm)):
        return True
    if distance_nm > 6 * disorder_nm or extremum.level_db > edge.pass_db - 10:
        return False
    # A weak peak a little further from the edge comes from disorder if it is one of three or more.
    near = wavelength_nm > max(low_nm, fit.wavelength_nm - 2 * disorder_nm)
    near &= wavelength_nm < min(high_nm, fit.wavelength_nm + 2 * disorder_nm)
    level = 10 * np.log10(bin_average(10 ** (level_db[near] / 10), max(1, int(extremum.points / 2))))
    background_db = np.quantile(level, 0.25) if level.size else 0.0
    half_db = (extremum.level_db - background_db) / 2
    return signal.find_peaks(level, height=background_db + half_db, prominence=max(half_db, 0))[0].size > 2


def is_first_fringe(valley: PeakOrValley, edge: BandEdge) -> bool:
    """Return whether a valley is close enough to a band edge to be the first of its fringes.

    These fringes grow shallower so fast that the first is not recognised as one of a train. It may lie
    further from the edge if it has a similar neighbour, or is clearly shallower than the stop band.
    """
    distance_nm = abs(valley.wavelength_nm - edge.wavelength_nm) - edge.width_nm
    if valley.has_competing_peak:
        return distance_nm < 6 * valley.width_nm
    return distance_nm < (3 if valley.prominence_db < 0.7 * edge.contrast_db else 1) * valley.width_nm
