"""The filter's omnidirectional bands, and the two measures of fitness."""

from functools import partial

import numpy as np

from fabkit.core.arrays import runs
from fabkit.films.omni.bins import LEAKY_SHARE, Escape, reflecting_bins
from fabkit.films.omni.structure import ANGLES_DEG, REFLECTING, Filter

Band = tuple[float, float]
"""The lower and the upper edge."""

BINS_PER_UNIT = 500
"""A bin is 0.002 ω₀ wide, and ω₀ is an edge."""
EDGES = np.arange(1, 4 * BINS_PER_UNIT + 1) / BINS_PER_UNIT
"""For f ≥ ½, the thin half's first stop band ends below 4 ω₀."""
PUBLISHED_FREQUENCIES = np.arange(2 * BINS_PER_UNIT + 1) / BINS_PER_UNIT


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
