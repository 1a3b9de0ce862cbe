"""The half-power edges and the depth of a finite device's stop band, under an unknown smooth envelope.

The same functions serve a measured spectrum and a simulated one, so that their biases cancel in a comparison.
A "level" is a power in dB with any offset, at ascending wavelengths in nm. The "envelope" is the level that a
plain waveguide would transmit, which is mostly the response of the grating couplers. That response is nearly
Gaussian, so the envelope is a parabola in dB, fitted to the tops of the fringes in the two pass bands.

The thresholds are heuristics. They are tested on measured sweeps and on simulated ones with known features.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Polynomial
from scipy import signal

from fabkit.core.arrays import Bools, Floats, Ints, true_runs
from fabkit.spectra.noise import moving_average, noise_std, running_median

Interval = tuple[float, float]
"""Two ascending wavelengths in nm. An end that lies beyond the spectrum is infinite."""

_PASS_BAND_FRACTION = 0.015
"""The envelope is fitted over at most this fraction of the wavelength on each side, 23 nm at 1,550 nm. Over a
longer range a coupler's response is no longer Gaussian."""
_POINTS_PER_WIDTH = 500
"""The points across a stop band after resampling. Fewer would blur the fringes beside a strong grating."""
_MAX_POINTS = 20_000
"""The limit on the resampled points, which bounds the time spent on a very wide stop band."""
MIN_DEPTH_DB = 1.5
"""A shallower valley cannot be told from the couplers' ripple."""
_MIN_AREA_RATIO = 0.15
"""A valley beside the main one is part of the stop band, beyond a resonance, if it has this fraction of its
area in dB·nm. The first side lobe of a uniform grating has under 10%."""
_MAX_PEAK_DB = 6.0
"""If a peak rises this far above both pass bands, they are only the wings of a broad resonance."""
_MIRROR_DEPTH_DB = 10.0
"""A cavity's peak lies inside the stop band if the valley beyond it is this deep, and else marks its edge."""
_MAX_COUPLER_LOSS_DB = 20.0
"""In a broadband spectrum, an envelope this far below the highest level has been fitted to the stop band."""
_NARROW_FRACTION = 0.025
"""A stop band narrower than this fraction of the wavelength, 39 nm at 1,550 nm, is that of a weak grating."""
_COUPLER_RANGE = 0.1
"""A sweep over more than this fraction of the wavelength is taken not to have passed grating couplers."""
_SHARP_FRACTION = 1e-3
"""An edge whose uncertainty is under this fraction of the wavelength hardly depends on the envelope."""
_FLOOR_MARGIN_DB = 6.0
"""A level within this margin of the noise floor is raised by more than 1 dB by it."""
_FLAT_FRACTION = 0.55
"""A stop band that stays within a tenth of its depth over this fraction of its width is limited by stray
light. The attenuation of a uniform grating is a semicircle in wavelength, for which the fraction is 0.44."""
_EDGE_LEVELS = (0.3, 0.5, 0.7)
"""An edge lies at the middle one of these fractions of the step in power. The others give its uncertainty."""
_TRANSITION_SPAN = 6
"""A smooth edge comes within a few percent of the envelope at this many times its uncertainty."""


@dataclass(frozen=True)
class HalfPowerEdge:
    """The wavelength of an edge, and its uncertainty, which is larger for a gentle or rippled edge."""

    wavelength_nm: float
    uncertainty_nm: float


Edges = tuple[HalfPowerEdge | None, HalfPowerEdge | None]
"""The edges at the short and the long wavelength. One that lies beyond the spectrum is None."""


@dataclass(frozen=True, eq=False)
class HalfPowerBand:
    """A stop band in transmission.

    Attributes:
        edges: where the power is half-way from the bottom to the envelope, which is 3 dB below the envelope
            unless the stop band is shallow.
        depth_db: from the envelope to the bottom. It is meaningful only if both edges are in the spectrum.
        is_floor_limited: whether the bottom is noise or stray light, so that the depth is a lower bound.
        peaks: the half-power intervals of the resonances that divide the stop band.
        envelope: the wavelengths around the stop band, and the envelope at them in dB.
        is_flat: whether the envelope is merely the highest level.
    """

    edges: Edges
    depth_db: float
    is_floor_limited: bool
    peaks: tuple[Interval, ...]
    envelope: tuple[Floats, Floats]
    is_flat: bool

    @property
    def interval(self) -> Interval:
        short, long = self.edges
        return short.wavelength_nm if short else -math.inf, long.wavelength_nm if long else math.inf

    def envelope_db(self, wavelength_nm: Floats | float) -> Floats:
        """Return the envelope, which is held constant beyond the range of its fit."""
        return np.asarray(np.interp(wavelength_nm, *self.envelope))


def surroundings(interval: Interval, wavelength_nm: Floats) -> Interval:
    """Return the part of a spectrum that holds a stop band and the pass bands on which its envelope rests."""
    limit_nm, width_nm = _PASS_BAND_FRACTION * wavelength_nm[[0, -1]].mean(), interval[1] - interval[0]
    margin_nm = min(2 * width_nm, max(limit_nm, width_nm / 2)) if math.isfinite(width_nm) else limit_nm
    return max(interval[0] - margin_nm, wavelength_nm[0]), min(interval[1] + margin_nm, wavelength_nm[-1])


@dataclass(frozen=True, eq=False)
class Transmission:
    """A transmitted level, with what is already known about it.

    Attributes:
        has_cavity: whether the device has a defect. Without one, every peak is a fringe of a pass band.
        resonances_nm: the wavelengths of peaks that are known to be resonances, and not pass bands.
        floor_db: the level of the detector's noise, or −∞ if the spectrum never falls to it.
    """

    wavelength_nm: Floats
    level_db: Floats
    has_cavity: bool
    resonances_nm: Sequence[float] = ()
    floor_db: float = -math.inf


def measure_stop_band(spectrum: Transmission, guess: Interval) -> HalfPowerBand | None:
    """Return the stop band that overlaps `guess`, or None if there is none or it has no edge in the spectrum.

    The envelope is fitted outside the stop band, whose edges depend on the envelope, so the two are found in
    turn.
    """
    band, (low_nm, high_nm) = None, guess
    for _ in range(4):
        refined = _refine(spectrum, guess)
        if refined is None or sum(map(bool, refined.edges)) < (sum(map(bool, band.edges)) if band else 1):
            break
        band = refined
        # A gentle edge, as of an apodised grating, is kept out of the next envelope.
        short_nm, long_nm = (_TRANSITION_SPAN * edge.uncertainty_nm if edge else 0.0 for edge in band.edges)
        guess = band.interval[0] - short_nm, band.interval[1] + long_nm
    return band if band and band.interval[0] < high_nm and low_nm < band.interval[1] else None


def _refine(spectrum: Transmission, guess: Interval) -> HalfPowerBand | None:
    """Return the stop band under the envelope that is fitted outside `guess`."""
    x, y = _resample(spectrum.wavelength_nm, spectrum.level_db, guess)
    is_inside = (x > guess[0]) & (x < guess[1])
    is_pass_band = ~is_inside & (running_median(y, 25) > spectrum.floor_db + _FLOOR_MARGIN_DB)
    if min(is_inside.sum(), is_pass_band.sum()) < 10:
        return None
    # Where the envelope has sunk to the noise, the darkness must not be taken for more of the stop band.
    lit = slice(*np.flatnonzero(is_inside | is_pass_band)[[0, -1]] + (0, 1))
    x, y, is_inside, is_pass_band = x[lit], y[lit], is_inside[lit], is_pass_band[lit]
    envelope_db = _fit_envelope(x, y, is_pass_band, guess)
    return _band_under(envelope_db, replace(spectrum, wavelength_nm=x, level_db=y), is_inside, is_flat=False)


def broadband_stop_band(
    spectrum: Transmission, fitted: HalfPowerBand | None, is_calibrated: bool
) -> HalfPowerBand | None:
    """Return the `fitted` stop band, or else the one under a flat envelope if a fitted one would distort it.

    A short row of holes has a wide stop band with gentle edges, which a fitted envelope would absorb. Such a
    band is referred to the highest level instead, if the spectrum is calibrated or is wider than the range of
    a grating coupler. It has no edges unless that level is a pass band's or a resonance's: a calibrated one
    must be half the power, and any other must not lie at an end of the spectrum.
    """
    start_nm, stop_nm = spectrum.wavelength_nm[[0, -1]]
    is_narrow = fitted and fitted.interval[1] - fitted.interval[0] < _NARROW_FRACTION * stop_nm
    if is_narrow or not (is_calibrated or stop_nm - start_nm > _COUPLER_RANGE * stop_nm):
        return fitted
    x, y = _resample(spectrum.wavelength_nm, spectrum.level_db, (-math.inf, math.inf))
    # The rounded bottom of a wide stop band passes for a floor, unless the floor must be noisy.
    is_noisy = noise_std(spectrum.level_db[spectrum.level_db < spectrum.floor_db + 3]) > 0.5
    resampled = replace(
        spectrum, wavelength_nm=x, level_db=y, floor_db=spectrum.floor_db if is_noisy else -math.inf
    )
    flat = _band_under(np.full(y.size, y.max()), resampled, np.full(y.size, True), is_flat=True)
    edges = [edge for edge in fitted.edges if edge] if fitted else []
    is_sharp = edges and all(edge.uncertainty_nm < _SHARP_FRACTION * stop_nm for edge in edges)
    is_lit = fitted and fitted.envelope_db(np.array(fitted.interval)).min() > y.max() - _MAX_COUPLER_LOSS_DB
    peaks = flat.peaks if flat else ()
    is_on_peak = any(
        abs(edge.wavelength_nm - low) < 2 * (high - low) for edge in edges for low, high in peaks
    )
    if flat is None or (is_sharp and is_lit and not is_on_peak):
        return fitted
    has_top = y.max() > -3 if is_calibrated else 0.02 < np.argmax(y) / y.size < 0.98
    return flat if has_top else replace(flat, edges=(None, None))


def _band_under(
    envelope_db: Floats, resampled: Transmission, is_inside: Bools, is_flat: bool
) -> HalfPowerBand | None:
    """Return the stop band that has its main valley among the points `is_inside`, if it is deep enough."""
    x, y = resampled.wavelength_nm, resampled.level_db
    relative_db = y - envelope_db
    smoothing_points = min(is_inside.sum(), _POINTS_PER_WIDTH) / 10
    smooth_db = running_median(relative_db, smoothing_points)
    depth_db = -float(smooth_db[is_inside].min())
    if depth_db < MIN_DEPTH_DB:
        return None
    bottom = 10 ** (-depth_db / 10)
    step = (10 ** (relative_db / 10) - bottom) / (1 - bottom)
    valleys, areas = find_valleys(x, step < 0.5, -relative_db)
    main = int(np.argmax(find_valleys(x, step < 0.5, -relative_db * is_inside)[1]))
    joined = join_valleys(x[valleys], areas, main)
    if resampled.has_cavity:
        depths_db = np.array([-smooth_db[start : stop + 1].min() for start, stop in valleys])
        joined = _join_across_resonances(
            joined, x[valleys], depths_db, None if is_flat else resampled.resonances_nm
        )
    valleys = valleys[joined]
    first, last = valleys[0, 0], valleys[-1, 1]
    if (
        not is_flat
        and y[first : last + 1].max()
        > np.delete(y, slice(first, last + 1)).max(initial=-np.inf) + _MAX_PEAK_DB
    ):
        return None
    rim, min_fringe = min(last - first, _POINTS_PER_WIDTH) // 10, max(0.1, 3 * bottom)
    edges = (
        _edge(
            x[::-1], step[::-1], x.size - 1 - first, x.size - 1 - min(first + rim, valleys[0, 1]), min_fringe
        ),
        _edge(x, step, last, max(last - rim, valleys[-1, 0]), min_fringe),
    )
    within = slice(first, last + 1)
    absolute_db = running_median(y, smoothing_points)[within]
    flat_fraction = max(np.mean(db < db.min() + depth_db / 10) for db in (smooth_db[within], absolute_db))
    is_at_floor = flat_fraction > _FLAT_FRACTION or absolute_db.min() < resampled.floor_db + _FLOOR_MARGIN_DB
    peaks = tuple((low, high) for low, high in x[valleys].ravel()[1:-1].reshape(-1, 2).tolist())
    return HalfPowerBand(edges, depth_db, bool(is_at_floor), peaks, (x, envelope_db), is_flat)


def _resample(wavelength_nm: Floats, level_db: Floats, interval: Interval) -> tuple[Floats, Floats]:
    """Return evenly spaced wavelengths over the `surroundings` of a stop band, and the mean power in dB."""
    start_nm, stop_nm = surroundings(interval, wavelength_nm)
    width_nm = min(interval[1] - interval[0], _PASS_BAND_FRACTION * stop_nm)
    count = int(np.clip(_POINTS_PER_WIDTH * (stop_nm - start_nm) / width_nm, 2, _MAX_POINTS))
    borders_nm = np.linspace(start_nm, stop_nm, count + 1)
    # The borders join the points, so that each bin's trapezoids are summed without cancellation.
    x = np.union1d(borders_nm, wavelength_nm[(wavelength_nm > start_nm) & (wavelength_nm < stop_nm)])
    power = 10 ** (np.interp(x, wavelength_nm, level_db) / 10)
    areas = np.add.reduceat(np.diff(x) * (power[1:] + power[:-1]) / 2, np.searchsorted(x, borders_nm[:-1]))
    return moving_average(borders_nm, 2)[1:], 10 * np.log10(areas / np.diff(borders_nm))


def _fit_envelope(x: Floats, y: Floats, is_pass_band: Bools, interval: Interval) -> Floats:
    """Return the envelope of the level `y`, which is held constant beyond the outermost pass band points.

    A parabola is fitted to the tops of the fringes by iteratively reweighted least squares. A point below it
    has a third of the weight of one above, and less if it is over 0.5 dB below. The two pass bands may have
    different losses, so a linear term across the stop band then makes the envelope touch each of them.
    """
    pass_nm, pass_db = x[is_pass_band], y[is_pass_band]
    weights = np.ones(pass_db.size)
    for _ in range(10):
        parabola = Polynomial.fit(pass_nm, pass_db, 2, w=weights)
        excess_db = pass_db - parabola(pass_nm)
        weights = np.where(excess_db < 0, 1 / 3 / np.hypot(1, excess_db / 0.5), 1.0)
    sides = excess_db[pass_nm <= interval[0]][::-1], excess_db[pass_nm >= interval[1]]
    offsets = [
        (edge_nm, np.quantile(side[: _POINTS_PER_WIDTH // 2], 0.9))
        for edge_nm, side in zip(interval, sides, strict=True)
        if side.size
    ]
    return np.asarray(parabola(x.clip(*parabola.domain)) + np.interp(x, *np.transpose(offsets)))


def find_valleys(x: Floats, is_dark: Bools, depth_db: Floats) -> tuple[Ints, Floats]:
    """Return the first and last index of each run of dark points, (n, 2), and its area in dB·nm."""
    runs = true_runs(is_dark) - (0, 1)
    integral = np.append(0, np.cumsum(depth_db * np.gradient(x)))
    return runs, integral[runs[:, 1] + 1] - integral[runs[:, 0]]


def join_valleys(intervals_nm: Floats, areas: Floats, main: int) -> Ints:
    """Return the indices of the valleys that make up one stop band with the `main` one.

    `intervals_nm` is (n, 2) and ascending. A valley joins if it is large enough, and nearer to those that
    have joined than the main one is wide.
    """
    large = np.flatnonzero(areas >= min(_MIN_AREA_RATIO * areas[main], areas[main]))
    gaps_nm = intervals_nm[large[1:], 0] - intervals_nm[large[:-1], 1]
    groups = np.split(large, np.flatnonzero(gaps_nm > np.ptp(intervals_nm[main])) + 1)
    return next(group for group in groups if main in group)


def _join_across_resonances(
    joined: Ints, intervals_nm: Floats, depths_db: Floats, resonances_nm: Sequence[float] | None
) -> Ints:
    """Return the `joined` valleys, and the deep ones that only a resonance separates from them.

    If `resonances_nm` is None, any peak may be one. A lone resonance joins even a shallow valley.
    """
    is_deep = (depths_db > _MIRROR_DEPTH_DB) | (resonances_nm is not None and len(resonances_nm) == 1)
    gaps_nm = intervals_nm.ravel()[1:-1].reshape(-1, 2)
    is_bridged = [
        resonances_nm is None or any(low < nm < high for nm in resonances_nm) for low, high in gaps_nm
    ]
    first, last = joined[[0, -1]]
    while first > 0 and is_bridged[first - 1] and is_deep[first - 1]:
        first -= 1
    while last < len(gaps_nm) and is_bridged[last] and is_deep[last + 1]:
        last += 1
    return np.concatenate([np.arange(first, joined[0]), joined, np.arange(joined[-1], last) + 1])


def _edge(x: Floats, step: Floats, last: int, first: int, min_fringe: float) -> HalfPowerEdge | None:
    """Return the edge at which `step` rises through one half after the index `last`, or None at the end.

    Slow light is lossy, so the first fringes beside a strong grating may stay below one half. If one after
    the index `first` reaches `min_fringe`, and falls again by half, the edge is at half of its height.

    The uncertainty is a quarter of the distance between the outer `_EDGE_LEVELS`, which is about the shift
    that an error of 1 dB in the envelope causes.
    """
    lower, half, upper = _EDGE_LEVELS
    if last >= x.size - 1:
        return None
    tips, shape = signal.find_peaks(step[: last + 1], height=min_fringe, prominence=0)
    fringes = tips[(tips >= first) & (shape["prominences"] > step[tips] / 2)]
    if fringes.size:
        step = step / step[fringes[0]]
        last = np.flatnonzero(step[: fringes[0]] < half)[-1]
    start = np.flatnonzero(step[: last + 1] < lower).max(initial=0)
    stop = last + np.flatnonzero(step[last:] > upper).min(initial=x.size - 1 - last)
    crossing_nm = np.interp(half, step[last : last + 2], x[last : last + 2])
    return HalfPowerEdge(float(crossing_nm), float(abs(x[stop] - x[start]) / 4))


def reflection_edges(wavelength_nm: Floats, level_db: Floats, band: HalfPowerBand) -> Edges:
    """Return the edges at which the reflection of a stop band falls to half of its plateau.

    The reflected light is divided by the envelope of the transmitted light. It passes a splitter and another
    coupler, so each edge is referred to the plateau in its own half of the stop band. An edge is None if the
    reflection is not lower outside the stop band than inside it.
    """
    x, y = _resample(wavelength_nm, level_db, band.interval)
    power = 10 ** ((y - band.envelope_db(x)) / 10)
    limit_nm = np.ptp(x) if band.is_flat else _PASS_BAND_FRACTION * x[-1]
    extent_nm = min(band.interval[1] - band.interval[0], limit_nm) / 2

    def edge_beside(edge: HalfPowerEdge | None, side: int) -> HalfPowerEdge | None:
        if edge is None:
            return None
        outward_nm, outward = side * (x[::side] - edge.wavelength_nm), power[::side]
        is_inside, is_outside = (outward_nm > -extent_nm) & (outward_nm < 0), outward_nm > 0
        if not (is_inside.any() and is_outside.any()):
            return None
        step = outward / np.quantile(outward[is_inside], 0.9)
        if np.quantile(step[is_outside], 0.1) > 0.5 or np.median(step[is_inside]) < 0.5:
            return None
        start = np.flatnonzero(is_inside & (step > 0.5))[-1]
        last = start + int(np.argmax(step[start:] <= 0.5)) - 1
        # The couplers' ripple would pass for a fringe, were it sought within the stop band.
        return _edge(x[::side], 1 - step, last, int(np.argmax(is_outside)), min_fringe=0.25)

    return edge_beside(band.edges[0], -1), edge_beside(band.edges[1], 1)
