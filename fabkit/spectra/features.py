"""The band edges and resonances in a sweep of transmission, where the level itself means nothing.

Lines are found first, at every scale, and bridged. Edges are then found in what is left, and the lines that
turn out to be their fringes are dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.spectra.edges import BandEdge, find_edges, smoothed, stop_band, without_fringes
from fabkit.spectra.extrema import PeakOrValley, find_extrema
from fabkit.spectra.noise import noise_floor, noise_std, replace_sentinels, running_median
from fabkit.spectra.resonances import (
    FoundLine,
    belongs_to_edge,
    bridged,
    fitted_lines,
    is_first_fringe,
    is_stop_band,
)
from fabkit.spectra.scan import merge_repeats

FEWEST_POINTS = 30
NEAR_NOISE_DB = 10.0
_DEEPEST_DB = 300.0

Verdict = Literal["features", "featureless", "noise"]


@dataclass(frozen=True)
class Feature:
    kind: Literal["edge", "resonance"]
    wavelength_nm: float
    uncertainty_nm: float
    """One deviation, without the error of the instrument's own axis. For an edge it is half the way from 25%
    to 75% of the step, since other definitions of an edge differ by that much."""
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
    """The edges and resonances of a level in dB, with any offset, at wavelengths in any order."""
    x, given = _ascending(wavelength_nm, level_db)
    top = float(given.max())
    y = np.maximum(replace_sentinels(given) - top, -_DEEPEST_DB)
    peaks = fitted_lines(x, y, find_extrema(x, y, 1))
    rest = bridged(x, y, peaks)
    valleys = find_extrema(x, rest, -1)
    dips = fitted_lines(x, rest, [one for one in valleys if not is_stop_band(one)], peaks)
    lines = [*peaks, *dips]
    for _ in range(2):
        rest = bridged(x, y, lines)
        even = smoothed(x, rest)
        edges = _with_stop_bands(x, rest, find_edges(even), valleys, even.window_nm)
        count, lines = len(lines), [line for line in lines if not belongs_to_edge(x, y, line, edges)]
        if len(lines) == count:
            break
    smooth = np.interp(x, even.wavelength_nm, even.level_db)
    verdict: Verdict = "features" if edges or lines else "featureless"
    floor = noise_floor(y, running_median(smooth, 9))
    if _is_noise(bridged(x, y, lines), top) and not edges and all(line.fit.is_peak for line in lines):
        floor, verdict = float(np.median(smooth)), "features" if lines else "noise"
    lit = -np.inf if floor is None else floor + NEAR_NOISE_DB
    features = [_edge(edge, top, lit) for edge in edges] + [_resonance(line, x, top, lit) for line in lines]
    return SweepFeatures(
        verdict,
        tuple(sorted(features, key=lambda feature: feature.wavelength_nm)),
        x,
        given,
        smooth + top,
        None if floor is None else floor + top,
    )


def _ascending(wavelength_nm: Floats, level_db: Floats) -> tuple[Floats, Floats]:
    x, y = np.asarray(wavelength_nm, float), np.asarray(level_db, float)
    if x.ndim != 1 or x.shape != y.shape:
        raise InputError(
            f"The levels have shape {y.shape}, and the wavelengths {x.shape}. Give one for each."
        )
    if np.isfinite(y).any():
        y = np.where(y == -np.inf, y[np.isfinite(y)].min(), y)
    known = np.isfinite(x) & np.isfinite(y) & (x > 0)
    x, y = merge_repeats(x[known], y[known])
    if x.size < FEWEST_POINTS:
        raise InputError(
            f"The sweep has {x.size} usable points, too few to find an edge or a resonance in. "
            f"Give {FEWEST_POINTS} or more."
        )
    return x, y


def _with_stop_bands(
    x: Floats, y: Floats, steps: list[BandEdge], valleys: Sequence[PeakOrValley], window_nm: float
) -> list[BandEdge]:
    """The steps, and the edges of flat-bottomed valleys. Those of a narrow one replace its steps."""
    edges = list(steps)
    for valley in sorted(filter(is_stop_band, valleys), key=lambda valley: -valley.prominence_db):
        pair = stop_band(x, y, valley)
        own = [
            edge
            for edge in edges
            if 0
            < edge.side * (edge.wavelength_nm - valley.wavelength_nm)
            < 0.75 * valley.width_nm + window_nm / 2
        ]
        others = [edge for edge in edges if edge not in own]
        nearest = min(others, key=lambda edge: abs(edge.wavelength_nm - valley.wavelength_nm), default=None)
        if not pair or any(edge not in steps for edge in own):
            continue
        if (
            nearest
            and valley.prominence_db < 0.7 * nearest.contrast_db
            and (
                nearest.side * (valley.wavelength_nm - nearest.wavelength_nm) < 0
                or is_first_fringe(valley, nearest)
            )
        ):
            continue
        if valley.width_nm < 8 * window_nm or len(own) < 2:
            edges = others + pair
    return without_fringes(sorted(edges, key=lambda edge: edge.wavelength_nm))


def _is_noise(y: Floats, top_db: float) -> bool:
    """Whether the level is flat within its scatter, and that is a detector's rather than a laser's."""
    trend = running_median(y, max(y.size / 15, 21))
    spread, noise = float(np.ptp(np.quantile(trend, [0.03, 0.97]))), noise_std(y)
    is_clamped = np.mean(y == y.min()) > 0.3 and np.median(y) + top_db < -20
    is_dark = noise > 1 or is_clamped or (noise > 0.05 and np.median(y) + top_db < -50)
    return bool(is_dark and spread <= max(1.5 * noise, 0.5))


def _edge(edge: BandEdge, top: float, lit: float) -> Feature:
    return Feature(
        "edge",
        edge.wavelength_nm,
        edge.uncertainty_nm,
        edge.contrast_db,
        top + (edge.pass_db + edge.stop_db) / 2,
        near_noise=bool(edge.pass_db < lit),
        passes="long" if edge.side > 0 else "short",
    )


def _resonance(line: FoundLine, x: Floats, top: float, lit: float) -> Feature:
    fit, extremum = line.fit, line.extremum
    place = int(np.searchsorted(x, fit.wavelength_nm).clip(1, x.size - 1))
    step = float(x[place] - x[place - 1])
    is_resolved = fit.width_nm >= 2 * step
    # Ripple as narrow as the line pulls it in a way that leaves no residual.
    least = fit.width_nm / 60 if is_resolved else step / 4
    return Feature(
        "resonance",
        fit.wavelength_nm,
        float(np.hypot(fit.uncertainty_nm, least)),
        extremum.prominence_db,
        top + extremum.level_db,
        near_noise=bool(extremum.level_db + (0 if extremum.is_peak else extremum.prominence_db) < lit),
        shape="peak" if fit.is_peak else "dip",
        width_nm=fit.width_nm,
        Q=fit.wavelength_nm / fit.width_nm,
        is_resolved=is_resolved,
    )
