"""Omnidirectional bands by the rule of bins.

A deep stack has hundreds of resonances far narrower than any grid, so "no leak at any sample" changes with
the grid. This rule does not: a bin counts if, at every angle and in both polarisations, it reflects over at
least 90% of its width. A band is a run of such bins.
"""

from collections.abc import Callable

import numpy as np

from fabkit.core.arrays import Bools, Floats, runs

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
