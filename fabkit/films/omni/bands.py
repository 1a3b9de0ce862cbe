"""Omnidirectional bands by the rule of bins.

A deep stack has hundreds of resonances far narrower than any grid, so "no leak at any sample" changes with
the grid. This rule does not: a bin counts if, at every angle and in both polarisations, it reflects over at
least 90% of its width. A band is a run of such bins.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from fabkit.core.arrays import Bools, Floats, runs
from fabkit.films.omni.structure import ANGLES_DEG, REFLECTING, Filter

Escape = Callable[[Floats, Floats], Floats]
"""From frequencies (or wavelengths) and angles in degrees to 1 − R, shape (2, angles, frequencies)."""

LEAKY_SHARE = 0.1
COARSE, FINE = 4, 200
"""Steps across a bin: for a first look, and to measure the share that leaks."""
WING_FACTOR = 50
"""A resonance that leaks over a twentieth of a bin has Lorentzian wings. However it lies between the coarse
samples, they differ by over 1/30 of the limit on 1 − R. So a bin whose samples differ by less than 1/50 of
their margin to that limit holds no such leak."""
BINS_AT_ONCE = 1024

Band = tuple[float, float]
"""The lower and the upper edge."""

BINS_PER_UNIT = 500
"""A bin is 0.002 ω₀ wide, and ω₀ is an edge."""
EDGES = np.arange(1, 4 * BINS_PER_UNIT + 1) / BINS_PER_UNIT
"""For f ≥ ½, the thin half's first stop band ends below 4 ω₀."""
PUBLISHED_FREQUENCIES = np.arange(2 * BINS_PER_UNIT + 1) / BINS_PER_UNIT


def reflecting_bins(
    escape: Escape,
    edges: Floats,
    angle_deg: Floats,
    reflectance: float,
    around: int | None = None,
    leaky_share: float = LEAKY_SHARE,
) -> Bools:
    """Which bins between `edges` count. With `around`, only those in the run that spans that edge."""
    counts = np.ones(len(edges) - 1, dtype=bool)
    limit = 1 - reflectance
    doubts: list[tuple[int, Floats]] = []
    # The normal and the steepest angle rule out most bins, at a small share of the cost.
    for angles in (angle_deg[[0, -1]], angle_deg):
        doubts.clear()
        for start, stop in runs(counts):
            for first in range(start, stop, BINS_AT_ONCE):
                last = min(first + BINS_AT_ONCE, stop)
                steps = np.linspace(first, last, COARSE * (last - first) + 1)
                samples = escape(np.interp(steps, np.arange(len(edges)), edges), angles)
                most, least = _extremes(samples)
                counts[first:last] = (least <= limit).all(axis=(0, 1))
                doubtful = np.max(most + WING_FACTOR * (most - least), axis=0) > limit
                places = np.flatnonzero(doubtful.any(axis=0))
                doubts += [(first + i, angles[doubtful[:, i]]) for i in places.tolist()]
        counts = _only_around(counts, around)
    for place, angles in doubts:
        if counts[place]:
            inside = edges[place] + (edges[place + 1] - edges[place]) * (np.arange(FINE) + 0.5) / FINE
            counts[place] = (escape(inside, angles) > limit).sum(axis=2).max() <= leaky_share * FINE
    return _only_around(counts, around)


def _extremes(samples: Floats) -> tuple[Floats, Floats]:
    """The greatest and the least sample of each bin, both of its edges included."""
    most, least = samples[..., COARSE::COARSE].copy(), samples[..., COARSE::COARSE].copy()
    for step in range(COARSE):
        np.maximum(most, samples[..., step:-1:COARSE], out=most)
        np.minimum(least, samples[..., step:-1:COARSE], out=least)
    return most, least


def _only_around(counts: Bools, edge: int | None) -> Bools:
    if edge is None:
        return counts
    kept = np.zeros_like(counts)
    for start, stop in runs(counts):
        kept[start:stop] = start < edge < stop
    return kept


def width(band: Band | None) -> float:
    return round(band[1] - band[0], 3) if band else 0.0


def central_band(escape: Escape, leaky_share: float = LEAKY_SHARE) -> Band | None:
    """The band around ω₀, if there is one."""
    found = _bands(escape, BINS_PER_UNIT - 1, leaky_share)
    return found[0] if found else None


def all_bands(design: Filter, half: float | None = None) -> list[Band]:
    """The bands that begin below 2 ω₀, of the whole or of one half, widest first."""
    found = _bands(partial(design.transmittance, half=half))
    return sorted((band for band in found if band[0] < 2), key=width, reverse=True)


def _bands(escape: Escape, around: int | None = None, leaky_share: float = LEAKY_SHARE) -> list[Band]:
    counts = reflecting_bins(escape, EDGES, ANGLES_DEG, REFLECTING, around, leaky_share)
    return [(lower, upper) for lower, upper in EDGES[runs(counts)].tolist()]


def band_fitness(design: Filter) -> float:
    """The width of the band around ω₀, if it holds with half the leakage that the rule allows.

    Given the whole allowance, a search ends on a leak of just a tenth of a bin, and whether the band is
    whole then depends on how it is sampled.
    """
    return width(central_band(design.transmittance, LEAKY_SHARE / 2))


def published_fitness(design: Filter) -> float:
    """The share of 1,001 frequencies from 0 to 2 ω₀ that are reflected at every whole degree."""
    reflected = design.transmittance(PUBLISHED_FREQUENCIES, ANGLES_DEG).max(axis=(0, 1)) <= 1 - REFLECTING
    reflected[BINS_PER_UNIT] = False  # T(ω₀) = 1, but a line under 1e-16 wide can slip between two doubles
    return float(reflected.mean())
