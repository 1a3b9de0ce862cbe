"""The band edges and resonances in a chip's transmission sweep, whose absolute level means nothing.

Resonances are found first, at every scale, and cut out. Edges are then found in the remaining background, and
the resonances that turn out to be their fringes are dropped. In this module `x` is the ascending wavelength
in nm, and `y` is the level in dB relative to its maximum `top_db`.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.spectra.edges import BandEdge, find_edges, remove_fringe_steps, smooth_sweep, stop_band_edges
from fabkit.spectra.extrema import PeakOrValley, find_extrema
from fabkit.spectra.noise import noise_floor, noise_std, replace_sentinels, running_median
from fabkit.spectra.resonances import (
    FittedResonance,
    belongs_to_edge,
    fit_resonances,
    is_first_fringe,
    is_stop_band,
    remove_resonances,
)
from fabkit.spectra.scan import merge_repeats

_MIN_POINTS = 30
"""A practical minimum: a shorter sweep cannot show both a feature and the noise on its two sides."""
_NEAR_NOISE_DB = 10.0
"""A feature closer than this to the noise floor is flagged, since noise then adds over 10% to its power."""
_MAX_RANGE_DB = 300.0
"""Lower levels are clipped, so that their linear power cannot underflow. No detector has such a range."""

Verdict = Literal["features", "featureless", "noise"]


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


def find_features(wavelength_nm: Floats, level_db: Floats) -> SweepFeatures:
    """Return the edges and resonances of a level in dB, with any offset, at wavelengths in any order."""
    x, measured_db = _sort_and_validate(wavelength_nm, level_db)
    top_db = float(measured_db.max())
    y = np.maximum(replace_sentinels(measured_db) - top_db, -_MAX_RANGE_DB)
    peaks = fit_resonances(x, y, find_extrema(x, y, 1))
    background = remove_resonances(x, y, peaks)
    valleys = find_extrema(x, background, -1)
    dips = fit_resonances(x, background, [valley for valley in valleys if not is_stop_band(valley)], peaks)
    lines = [*peaks, *dips]
    for _ in range(2):  # Dropping a line changes the level, so the edges are then found once more.
        background = remove_resonances(x, y, lines)
        sweep = smooth_sweep(x, background)
        edges = _add_stop_bands(x, background, find_edges(sweep), valleys, sweep.window_nm)
        count, lines = len(lines), [line for line in lines if not belongs_to_edge(x, y, line, edges)]
        if len(lines) == count:
            break
    smooth_db = np.interp(x, sweep.wavelength_nm, sweep.level_db)
    verdict: Verdict = "features" if edges or lines else "featureless"
    floor_db = noise_floor(y, running_median(smooth_db, 9))
    has_only_peaks = not edges and all(line.fit.is_peak for line in lines)
    if has_only_peaks and _is_noise(remove_resonances(x, y, lines), top_db):
        floor_db, verdict = float(np.median(smooth_db)), "features" if lines else "noise"
    near_noise_db = -np.inf if floor_db is None else floor_db + _NEAR_NOISE_DB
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
    """
    edges = list(steps)
    for valley in sorted(filter(is_stop_band, valleys), key=lambda valley: -valley.prominence_db):
        pair = stop_band_edges(x, y, valley)
        center_nm, extent_nm = valley.wavelength_nm, 0.75 * valley.width_nm + window_nm / 2
        own = [edge for edge in edges if -extent_nm < edge.distance_into_pass_band(center_nm) < 0]
        if not pair or any(edge not in steps for edge in own):
            continue
        others = [edge for edge in edges if edge not in own]
        nearest = min(others, key=lambda edge: abs(edge.wavelength_nm - center_nm), default=None)
        if (
            nearest
            and valley.prominence_db < 0.7 * nearest.contrast_db
            and (nearest.distance_into_pass_band(center_nm) < 0 or is_first_fringe(valley, nearest))
        ):
            continue
        if valley.width_nm < 8 * window_nm or len(own) < 2:
            edges = others + pair
    return remove_fringe_steps(sorted(edges, key=lambda edge: edge.wavelength_nm))


def _is_noise(y: Floats, top_db: float) -> bool:
    """Return whether a sweep shows only the detector's noise.

    Its trend must be flat within its noise, and it must look dark: noisier than a laser (1 dB), or clamped at
    a low level, or slightly noisy below −50 dB. These limits are heuristics.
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
    # Ripple as narrow as the line shifts it without leaving a residual, so the uncertainty has a floor.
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
