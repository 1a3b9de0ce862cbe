"""Band edges: steps in the smoothed level that neither the couplers' envelope nor fringes explain.

An edge is where the smoothed level is half-way, in dB, from the stop band to the pass band.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Floats
from fabkit.spectra.extrema import PeakOrValley
from fabkit.spectra.noise import noise_std, running_median
from fabkit.spectra.steps import LEAST_STEP_DB, SmoothLevel, rising_steps

_SOFT = 3e-3
"""Of the wavelength. No coupler's envelope falls by much within less."""
_STEEP = 30.0
"""2 dB/nm at 1,550 nm, which is twice the slope of a usual envelope."""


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
