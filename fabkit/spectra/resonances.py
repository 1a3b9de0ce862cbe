"""Which of a sweep's peaks and valleys are resonances, and the level without them."""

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
"""A coupler's envelope may be as narrow as a line of lower Q, which must then be a clean Lorentzian."""
_LOWEST_Q = 15
_LOPSIDED = 0.06
"""The asymmetry of a Fano line with q = 4."""
_BESIDE_EDGE = 1e-3
"""Of the wavelength: disorder spreads a band edge into sharp peaks over about this much."""


@dataclass(frozen=True)
class FoundLine:
    fit: FanoLine
    extremum: PeakOrValley


def is_stop_band(valley: PeakOrValley) -> bool:
    return valley.squareness > STOP_BAND_SQUARENESS and valley.points >= 3


def fitted_lines(
    wavelength_nm: Floats, level_db: Floats, extrema: Sequence[PeakOrValley], known: Sequence[FoundLine] = ()
) -> list[FoundLine]:
    """The extrema that a Fano line fits, other than the lobes of those `known`."""
    power, lines = 10 ** (level_db / 10), list(known)
    for one in sorted(extrema, key=lambda one: -one.prominence_db):
        if one.points >= 4 and one.squareness > 0.65:
            continue
        fit = fit_fano_line(wavelength_nm, power, one.wavelength_nm, one.width_nm)
        is_new = fit is not None and not any(_is_same(fit, line.fit) for line in lines)
        if fit is not None and is_new and _is_resonance(wavelength_nm, level_db, fit, one):
            lines.append(FoundLine(fit, one))
    return lines[len(known) :]


def _is_resonance(wavelength_nm: Floats, level_db: Floats, fit: FanoLine, one: PeakOrValley) -> bool:
    room = min(fit.wavelength_nm - wavelength_nm[0], wavelength_nm[-1] - fit.wavelength_nm)
    q_factor = fit.wavelength_nm / max(fit.width_nm, one.width_nm)
    if fit.significance < 8 or fit.misfit > 0.1 or room < fit.width_nm or q_factor < _LOWEST_Q:
        return False
    is_lopsided = fit.asymmetry > _LOPSIDED
    if q_factor < _LOW_Q * (3 if is_lopsided else 1) and (fit.misfit > 0.03 or one.prominence_db < 2.5):
        return False
    if q_factor < _LOW_Q and (one.is_peak or fit.is_peak):
        # A Lorentzian is 10 dB down here, and a Gaussian 27 dB.
        wings = _beside(wavelength_nm, level_db, fit.wavelength_nm, 1.5 * one.width_nm, one) - one.level_db
        if wings.max() < -12.5 or room < 1.5 * one.width_nm or one.prominence_db < 5 or one.squareness > 0.41:
            return False
        if is_lopsided and (fit.misfit > 0.01 or fit.significance < 100):
            return False
    if is_lopsided and _is_shoulder(wavelength_nm, level_db, fit, one):
        return False
    place, is_clean_fano = (
        np.searchsorted(wavelength_nm, one.wavelength_nm),
        fit.misfit < 0.02 < fit.asymmetry,
    )
    return not fit.is_peak or is_clean_fano or not _is_last_fringe(level_db, int(place), one)


def _beside(
    wavelength_nm: Floats, level_db: Floats, centre_nm: float, reach_nm: float, one: PeakOrValley
) -> Floats:
    """The level at this distance on the short and the long side."""
    places = np.searchsorted(wavelength_nm, [centre_nm - reach_nm, centre_nm + reach_nm]).clip(
        0, level_db.size - 1
    )
    count = int(one.points / 4)
    return np.array([np.median(level_db[max(0, place - count) : place + count + 1]) for place in places])


def _is_same(one: FanoLine, other: FanoLine) -> bool:
    return abs(one.wavelength_nm - other.wavelength_nm) < min(one.width_nm, other.width_nm)


def _is_shoulder(wavelength_nm: Floats, level_db: Floats, fit: FanoLine, one: PeakOrValley) -> bool:
    """Whether a lopsided line is only where an edge cuts the envelope: its two sides never meet again."""
    q, width = fit.asymmetry**-0.5, max(fit.width_nm, one.width_nm / one.points)
    return any(
        np.ptp(_beside(wavelength_nm, level_db, fit.wavelength_nm, detuning * width / 2, one))
        > 20 * np.log10((detuning + q) / (detuning - q)) + 5
        for detuning in (6, 12)
    )


def _fano_reach(wavelength_nm: Floats, level_db: Floats, line: FoundLine) -> float:
    """How many widths a peak's null and slow wings take up, if it stands on the background that q implies."""
    fit, one = line.fit, line.extremum
    q = max(fit.asymmetry, 1e-3) ** -0.5
    sides = _beside(wavelength_nm, level_db, fit.wavelength_nm, 4 * q * fit.width_nm, one)
    null = _beside(wavelength_nm, level_db, fit.wavelength_nm, q / 2 * fit.width_nm, one)
    is_fano = abs(sides.mean() - one.level_db + 10 * np.log10(1 + q**2)) < 6 and np.ptp(null) > 5
    return max(4 * q, 6) if is_fano and q < 30 else 6.0 * (fit.asymmetry > _LOPSIDED)


def _is_last_fringe(level_db: Floats, place: int, peak: PeakOrValley) -> bool:
    """Whether a peak has a pass band as bright as itself on one side, and darkness on the other."""
    for widths in (4, 12):
        near, far = int(1.5 * peak.points) + 1, int(widths * max(peak.points, 1)) + 2
        sides = [level_db[place::step][near:far] - peak.level_db for step in (1, -1)]
        if min(side.size for side in sides) and any(
            bright.max() > -3 and np.median(bright) > -9 and np.median(dark) < np.median(bright) - 12
            for bright, dark in (sides, sides[::-1])
        ):
            return True
    return False


def bridged(wavelength_nm: Floats, level_db: Floats, lines: Sequence[FoundLine]) -> Floats:
    """The level with a straight stretch in place of each line."""
    level = level_db.copy()
    for line in sorted(lines, key=lambda line: line.extremum.level_db):
        fit, one = line.fit, line.extremum
        reach = max(fit.width_nm, one.width_nm) * (500 if fit.is_peak else 8 if fit.asymmetry > 0.02 else 3)
        start, middle, stop = np.searchsorted(wavelength_nm, fit.wavelength_nm + reach * np.arange(-1, 2))
        start = max(0, start - 1)
        y = running_median(level[start : stop + 1], max(one.points, 5 * fit.is_peak))
        first, middle, last = 0, min(middle - start, y.size - 1), y.size - 1
        if fit.is_peak:
            detuning = (
                2 * (wavelength_nm[start : stop + 1] - fit.wavelength_nm) / max(fit.width_nm, one.width_nm)
            )
            wing = one.level_db - 10 * np.log10(1 + detuning**2)
            least = int(_fano_reach(wavelength_nm, level_db, line) * one.points)
            first = max(0, middle - max(least, _foot(y[middle::-1], wing[middle::-1])))
            last = min(last, middle + max(least, _foot(y[middle:], wing[middle:])))
        count = max(1, (last - first) // 20) * fit.is_peak
        ends = [np.median(y[max(0, end - count) : end + count + 1]) for end in (first, last)]
        level[start + first : start + last + 1] = np.linspace(ends[0], ends[1], last - first + 1)
    return level


def _foot(outward: Floats, wing: Floats) -> int:
    """Where a peak's wing ends: in other light, or at the lowest point before a pass band."""
    has_ended = np.flatnonzero((outward > wing + 10) | (outward > np.minimum.accumulate(outward) + 10))
    way = outward[: has_ended[0] + 1] if has_ended.size else outward
    way = running_median(way, way.size / 5)
    return int(np.argmax(way <= way.min() + 0.5))


def belongs_to_edge(
    wavelength_nm: Floats, level_db: Floats, line: FoundLine, edges: Sequence[BandEdge]
) -> bool:
    """Whether a line is one of the fringes beside a band edge, or a dip where no light passes anyway."""
    if not edges:
        return False
    fit, one = line.fit, line.extremum
    edge = min(edges, key=lambda edge: abs(edge.wavelength_nm - fit.wavelength_nm))
    distance = abs(fit.wavelength_nm - edge.wavelength_nm)
    passes = edge.side * (fit.wavelength_nm - edge.wavelength_nm) > 0
    if not fit.is_peak:
        return not passes or is_first_fringe(one, edge)
    if passes:
        return distance < 50 * fit.width_nm and one.level_db < edge.pass_db + one.prominence_db / 2
    ends = [wavelength_nm[0], *(other.wavelength_nm for other in edges), wavelength_nm[-1]]
    place = int(np.searchsorted(ends, fit.wavelength_nm))
    low, high = ends[place - 1], ends[place]
    beside = _BESIDE_EDGE * fit.wavelength_nm
    if distance < min(max(beside, 2 * fit.width_nm), 0.15 * (high - low)):
        return True
    if distance > 6 * beside or one.level_db > edge.pass_db - 10:
        return False
    near = (wavelength_nm > max(low, fit.wavelength_nm - 2 * beside)) & (
        wavelength_nm < min(high, fit.wavelength_nm + 2 * beside)
    )
    level = 10 * np.log10(bin_average(10 ** (level_db[near] / 10), max(1, int(one.points / 2))))
    usual = np.quantile(level, 0.25) if level.size else 0.0
    half = (one.level_db - usual) / 2
    return signal.find_peaks(level, height=usual + half, prominence=max(half, 0))[0].size > 2


def is_first_fringe(valley: PeakOrValley, edge: BandEdge) -> bool:
    """The valleys beside an edge grow shallower so fast that the first has few rivals."""
    distance = abs(valley.wavelength_nm - edge.wavelength_nm) - edge.width_nm
    is_shallower = valley.prominence_db < 0.7 * (edge.pass_db - edge.stop_db)
    return distance < (6 if valley.has_competing_peak else 3 if is_shallower else 1) * valley.width_nm
