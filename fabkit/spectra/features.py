"""The band edges and resonances in a chip's transmission spectrum, on an arbitrary power scale.

A "sweep" is such a spectrum, and a "level" is a power in dB. Resonances are found first, at every scale, and
cut out. Edges are then found in the remaining background, and the resonances that turn out to be Fabry–Pérot
fringes beside them are dropped. In this module `x` is the ascending wavelength in nm, and `y` is the level
relative to its maximum `top_db`.

An extremum is a resonance if a Fano line fits it, and neither the fringes beside a band edge nor the
"envelope", the bell-shaped response of the grating couplers, explains it. q is the Fano parameter, and a
line's `asymmetry` is 1/q². Its `misfit` is the RMS residual of the fit as a fraction of its height, and its
`significance` is its signal-to-noise ratio. An extremum's `squareness` is its width near the tip divided by
that near the base, which is 1/3 for a Lorentzian and 1 for a rectangle.

The thresholds are heuristics. They are tested on measured sweeps and on simulated ones with known features.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import signal

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.spectra.edges import BandEdge, find_edges, remove_fringe_steps, smooth_sweep, stop_band_edges
from fabkit.spectra.extrema import STOP_BAND_SQUARENESS, PeakOrValley, find_extrema
from fabkit.spectra.lineshape import FanoLine, fit_fano_line
from fabkit.spectra.noise import bin_average, noise_floor, noise_std, replace_sentinels, running_median
from fabkit.spectra.scan import merge_repeats

_MIN_POINTS = 30
"""A practical minimum: a shorter sweep cannot show both a feature and the noise on its two sides."""
NEAR_NOISE_DB = 10.0
"""A feature closer than this to the noise floor is flagged, since noise then adds over 10% to its power."""
_MAX_RANGE_DB = 300.0
"""Lower levels are clipped, so that their linear power cannot underflow. No detector has such a range."""

Verdict = Literal["features", "featureless", "noise"]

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
class Level:
    """A quantity in dB that belongs to a feature, and is fitted beside its wavelength."""

    name: Literal["depth", "Q", "peak"]
    value_db: float
    uncertainty_db: float


@dataclass(frozen=True)
class Feature:
    """A band edge or a resonance of a sweep. The fields of the other kind are None."""

    kind: Literal["edge", "resonance"]
    wavelength_nm: float
    uncertainty_nm: float
    """One standard deviation, without the error of the instrument's own axis. For an edge it is half the
    distance from 25% to 75% of the step, since other definitions of an edge differ by that much.
    """
    contrast_db: float
    """From the stop band to the pass band, or from a resonance's tip to its base."""
    level_db: float
    """Half-way up an edge, or at a resonance's tip."""
    near_noise: bool
    """Whether the light around it is under 10 dB above the noise floor."""
    passes: Literal["short", "long"] | None = None
    """The wavelengths on the bright side of an edge."""
    shape: Literal["peak", "dip"] | None = None
    width_nm: float | None = None
    """A resonance's full width at half maximum."""
    Q: float | None = None
    is_resolved: bool = True
    """False for a resonance under two steps wide, whose Q may well be higher."""
    port: Literal["T", "R"] = "T"
    """Whether it is a feature of the transmitted or of the reflected light."""
    levels: tuple[Level, ...] = ()


@dataclass(frozen=True, eq=False)
class SweepFeatures:
    """The features of a sweep, with the curves in which they were found."""

    verdict: Verdict
    """Without features: "noise" if no light shows, and "featureless" if some does."""
    features: tuple[Feature, ...]
    """By ascending wavelength."""
    wavelength_nm: Floats
    """Ascending, as are the curves: those of the sweep, without its undefined points."""
    level_db: Floats
    smoothed_db: Floats
    """The level that the edges were found in, without fringes and resonances."""
    noise_floor_db: float | None
    """None if the sweep never falls to it."""


@dataclass(frozen=True)
class FittedResonance:
    """An extremum of the sweep, and the Fano line that was fitted to it."""

    fit: FanoLine
    extremum: PeakOrValley

    @property
    def width_nm(self) -> float:
        """The larger of the fitted and the directly measured width."""
        return max(self.fit.width_nm, self.extremum.width_nm)


def find_features(wavelength_nm: Floats, level_db: Floats) -> SweepFeatures:
    """Return the edges and resonances of a level in dB, with any offset, at wavelengths in any order."""
    x, measured_db = _sort_and_validate(wavelength_nm, level_db)
    top_db = float(measured_db.max())
    y = np.maximum(replace_sentinels(measured_db) - top_db, -_MAX_RANGE_DB)
    peaks = _fit_resonances(x, y, find_extrema(x, y, 1))
    background = _remove_resonances(x, y, peaks)
    valleys = find_extrema(x, background, -1)
    dips = _fit_resonances(x, background, [valley for valley in valleys if not _is_stop_band(valley)], peaks)
    lines = [*peaks, *dips]
    for _ in range(2):  # Dropping a line changes the level, so the edges are then found once more.
        background = _remove_resonances(x, y, lines)
        sweep = smooth_sweep(x, background)
        edges = _add_stop_bands(x, background, find_edges(sweep), valleys, sweep.window_nm)
        count, lines = len(lines), [line for line in lines if not _belongs_to_edge(x, y, line, edges)]
        if len(lines) == count:
            break
    smooth_db = np.interp(x, sweep.wavelength_nm, sweep.level_db)
    verdict: Verdict = "features" if edges or lines else "featureless"
    floor_db = noise_floor(y, running_median(smooth_db, 9))
    has_only_peaks = not edges and all(line.fit.is_peak for line in lines)
    if has_only_peaks and _is_noise(_remove_resonances(x, y, lines), top_db):
        floor_db, verdict = float(np.median(smooth_db)), "features" if lines else "noise"
    near_noise_db = -np.inf if floor_db is None else floor_db + NEAR_NOISE_DB
    features = [_edge_feature(edge, top_db, near_noise_db) for edge in edges]
    features += [_resonance_feature(line, x, top_db, near_noise_db) for line in lines]
    return SweepFeatures(
        verdict,
        tuple(sorted(features, key=lambda feature: feature.wavelength_nm)),
        x,
        measured_db,
        smooth_db + top_db,
        None if floor_db is None else floor_db + top_db,
    )


def _sort_and_validate(wavelength_nm: Floats, level_db: Floats) -> tuple[Floats, Floats]:
    """Return the defined points by ascending wavelength, with repeats averaged and −∞ set to the minimum."""
    x, y = np.asarray(wavelength_nm, float), np.asarray(level_db, float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(
            f"The levels have shape {y.shape}, and the wavelengths {x.shape}. Give one for each."
        )
    if np.isfinite(y).any():
        y = np.where(y == -np.inf, y[np.isfinite(y)].min(), y)
    known = np.isfinite(x) & np.isfinite(y) & (x > 0)
    x, y = merge_repeats(x[known], y[known])
    if x.size < _MIN_POINTS:
        raise InputError(
            f"The sweep has {x.size} usable points, too few to find an edge or a resonance in. "
            f"Give {_MIN_POINTS} or more."
        )
    return x, y


def _add_stop_bands(
    x: Floats, y: Floats, steps: list[BandEdge], valleys: Sequence[PeakOrValley], window_nm: float
) -> list[BandEdge]:
    """Return the steps together with the edges of flat-bottomed valleys, by ascending wavelength.

    Smoothing over `window_nm` blurs a stop band under eight windows wide, so its own edges replace the steps
    found there. A valley that is much shallower than the nearest edge is ignored if it lies in that edge's
    stop band, or is its first fringe.

    `steps` are the edges found in the smoothed sweep. Those of a wider stop band are replaced too, if there
    are fewer than two. "Much shallower" means under 70% of the edge's contrast.
    """
    edges = list(steps)
    for valley in sorted(filter(_is_stop_band, valleys), key=lambda valley: -valley.prominence_db):
        pair = stop_band_edges(x, y, valley)
        center_nm, extent_nm = valley.wavelength_nm, 0.75 * valley.width_nm + window_nm / 2
        flanking = [edge for edge in edges if -extent_nm < edge.distance_into_pass_band(center_nm) < 0]
        if not pair or any(edge not in steps for edge in flanking):
            continue
        others = [edge for edge in edges if edge not in flanking]
        nearest = min(others, key=lambda edge: abs(edge.wavelength_nm - center_nm), default=None)
        if (
            nearest
            and valley.prominence_db < 0.7 * nearest.contrast_db
            and (nearest.distance_into_pass_band(center_nm) < 0 or _is_first_fringe(valley, nearest))
        ):
            continue
        if valley.width_nm < 8 * window_nm or len(flanking) < 2:
            edges = others + pair
    return remove_fringe_steps(sorted(edges, key=lambda edge: edge.wavelength_nm))


def _is_noise(y: Floats, top_db: float) -> bool:
    """Return whether a sweep shows only the detector's noise.

    Its running median must be flat to within 1.5 standard deviations of the noise, or 0.5 dB. It must also
    look like a dark reading in one of three ways: the noise exceeds 1 dB, or 30% of the points are clamped at
    the minimum with a median below −20 dB, or the noise exceeds 0.05 dB with a median below −50 dB.
    """
    trend = running_median(y, max(y.size / 15, 21))
    spread, noise = float(np.ptp(np.quantile(trend, [0.03, 0.97]))), noise_std(y)
    is_clamped = np.mean(y == y.min()) > 0.3 and np.median(y) + top_db < -20
    is_dark = noise > 1 or is_clamped or (noise > 0.05 and np.median(y) + top_db < -50)
    return bool(is_dark and spread <= max(1.5 * noise, 0.5))


def _edge_feature(edge: BandEdge, top_db: float, near_noise_db: float) -> Feature:
    """Return an edge as a `Feature`. It is near the noise if its pass band lies below `near_noise_db`."""
    return Feature(
        "edge",
        edge.wavelength_nm,
        edge.uncertainty_nm,
        edge.contrast_db,
        top_db + (edge.pass_db + edge.stop_db) / 2,
        near_noise=bool(edge.pass_db < near_noise_db),
        passes="long" if edge.side > 0 else "short",
    )


def _resonance_feature(line: FittedResonance, x: Floats, top_db: float, near_noise_db: float) -> Feature:
    """Return a resonance as a `Feature`. It is near the noise if its top lies below `near_noise_db`."""
    fit, extremum = line.fit, line.extremum
    index = int(np.searchsorted(x, fit.wavelength_nm).clip(1, x.size - 1))
    step_nm = float(x[index] - x[index - 1])
    is_resolved = fit.width_nm >= 2 * step_nm
    # Ripple as narrow as the line shifts it without leaving a residual, so the uncertainty has a heuristic
    # floor of 1/60 of the linewidth, or a quarter of the wavelength step for an unresolved line.
    min_uncertainty_nm = fit.width_nm / 60 if is_resolved else step_nm / 4
    return Feature(
        "resonance",
        fit.wavelength_nm,
        float(np.hypot(fit.uncertainty_nm, min_uncertainty_nm)),
        extremum.prominence_db,
        top_db + extremum.level_db,
        near_noise=bool(
            extremum.level_db + (0 if extremum.is_peak else extremum.prominence_db) < near_noise_db
        ),
        shape="peak" if fit.is_peak else "dip",
        width_nm=fit.width_nm,
        Q=fit.wavelength_nm / fit.width_nm,
        is_resolved=is_resolved,
    )


def _is_stop_band(valley: PeakOrValley) -> bool:
    """Return whether a valley has a flat bottom, and enough points across it to show that."""
    return valley.squareness > STOP_BAND_SQUARENESS and valley.points >= 3


def _fit_resonances(
    wavelength_nm: Floats,
    level_db: Floats,
    extrema: Sequence[PeakOrValley],
    known: Sequence[FittedResonance] = (),
) -> list[FittedResonance]:
    """Return the extrema that are resonances, with their fits, most prominent first.

    An extremum whose fit coincides with an earlier or a `known` resonance is skipped, since it is the other
    lobe of the same Fano line.
    """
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
    """Return whether the centres of two lines are closer than the narrower linewidth."""
    return abs(first.wavelength_nm - second.wavelength_nm) < min(first.width_nm, second.width_nm)


def _is_resonance(wavelength_nm: Floats, level_db: Floats, line: FittedResonance) -> bool:
    """Return whether a fitted line is a resonance, rather than noise, the envelope or part of a band edge.

    Every line needs a significance of 8, a misfit of at most 10%, a quality factor of `_MIN_Q`, and one
    linewidth of the sweep on each side. A broad line needs a misfit of at most 3% and a prominence of 2.5 dB.
    A peak below `_LOW_Q` could be the envelope, so it also needs a prominence of 5 dB, and the wings and the
    squareness of a Lorentzian. Finally, a line must not be the shoulder of a band edge, and a peak must not
    be the last fringe of a pass band unless it is a clearly asymmetric line with a misfit under 2%.
    """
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

    At detunings ±ε, in half widths, a Fano line's sides differ by 20 log₁₀((ε + q) / (ε − q)) dB. The line is
    a shoulder if the measured difference exceeds this by 5 dB at ε = 6 or at ε = 12.
    """
    q = line.fit.asymmetry**-0.5
    width_nm = max(line.fit.width_nm, line.extremum.width_nm / line.extremum.points)
    return any(
        np.ptp(_levels_beside(wavelength_nm, level_db, line, detuning * width_nm / 2))
        > 20 * np.log10((detuning + q) / (detuning - q)) + 5
        for detuning in (6, 12)
    )


def _is_last_fringe(wavelength_nm: Floats, level_db: Floats, peak: PeakOrValley) -> bool:
    """Return whether a peak is the last fringe of a pass band, with the stop band on its other side.

    The two sides are compared from 1.5 linewidths out to 4, and then out to 12. The pass band must come
    within 3 dB of the peak and have a median within 9 dB of it, and the other side's median must be 12 dB
    lower.
    """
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


def _remove_resonances(wavelength_nm: Floats, level_db: Floats, lines: Sequence[FittedResonance]) -> Floats:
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
    """Return the extent of a peak's Fano minimum and wings on each side, in linewidths.

    A Fano peak has its minimum q/2 widths from the centre, and a background 1 + q² times lower than its tip.
    If the sweep shows both (a 5 dB difference between the sides, and the background to within 6 dB) and q <
    30, the extent is 4q but at least 6. Otherwise it is 6 for a strongly asymmetric peak, and 0 for any
    other.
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

    The wing ends where the level rises 10 dB above the Lorentzian or above its own running minimum. The foot
    is the first point within 0.5 dB of the lowest smoothed level before that.
    """
    is_past_wing = outward_db > np.minimum(lorentzian_db, np.minimum.accumulate(outward_db)) + 10
    wing = outward_db[: is_past_wing.argmax() + 1] if is_past_wing.any() else outward_db
    wing = running_median(wing, wing.size / 5)
    return int(np.argmax(wing <= wing.min() + 0.5))


def _belongs_to_edge(
    wavelength_nm: Floats, level_db: Floats, line: FittedResonance, edges: Sequence[BandEdge]
) -> bool:
    """Return whether a line is a fringe or a disorder peak beside a band edge, or a dip in a stop band.

    Only the nearest edge is considered. A peak in its pass band is a fringe if it lies within 50 linewidths
    of the edge, and less than half its prominence rises above the pass band. A peak in its stop band is due
    to disorder if it lies within `_EDGE_DISORDER_FRACTION` of the wavelength or two linewidths from the edge,
    but at most 15% of the way across the stop band. Up to six times that fraction away, a peak 10 dB below
    the pass band is due to disorder if it is one of a cluster of three or more.
    """
    if not edges:
        return False
    fit, extremum = line.fit, line.extremum
    edge = min(edges, key=lambda edge: abs(edge.wavelength_nm - fit.wavelength_nm))
    distance_nm = abs(fit.wavelength_nm - edge.wavelength_nm)
    in_pass_band = edge.distance_into_pass_band(fit.wavelength_nm) > 0
    if not fit.is_peak:
        return not in_pass_band or _is_first_fringe(extremum, edge)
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


def _is_first_fringe(valley: PeakOrValley, edge: BandEdge) -> bool:
    """Return whether a valley is close enough to a band edge to be the first of its fringes.

    These fringes grow shallower so fast that the first is not recognised as one of a train. Beyond the edge's
    own width, the valley may lie six of its widths away if it has a similar neighbour, three if its depth is
    under 70% of the edge's contrast, and otherwise one.
    """
    distance_nm = abs(valley.wavelength_nm - edge.wavelength_nm) - edge.width_nm
    if valley.has_competing_peak:
        return distance_nm < 6 * valley.width_nm
    return distance_nm < (3 if valley.prominence_db < 0.7 * edge.contrast_db else 1) * valley.width_nm
