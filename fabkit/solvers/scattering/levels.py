"""The ladder of truncations, and what each costs. Each level has twice the waves of the one before."""

import math

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.fourier import coefficients
from fabkit.solvers.scattering.pattern import pattern_tables
from fabkit.solvers.scattering.structure import PatternedFilm, Truncation, orders_within
from fabkit.solvers.scattering.windows import (
    Directions,
    SpectralWindow,
    distinct_rays,
    mode_count,
    windows_of,
)

COARSE, FINE = 0, 2
MAX_WORK_S = 1800.0

_WAVES, _GRATING_WAVES = 75, 13
_TOP = 5
_OPTIONAL_WORK_S = 60.0
"""A level beyond `FINE` is tried only if it takes less than about this."""
_MAX_BYTES = 7e8


def is_uniform(film: PatternedFilm) -> bool:
    """Only then is a mean of the materials' numbers their harmonic mean too."""
    direct, inverse = coefficients(film.medium, (1, 1))
    return bool(abs(direct[1, 1] * inverse[1, 1] - 1) < 1e-12)


def truncation_at(
    film: PatternedFilm, span_nm: tuple[float, float], level: int, *, patterned: bool = False
) -> Truncation:
    """Level 0 has 75 waves, or 13 for a grating, and more if the wavelength in the film is short.

    A uniform film needs one, unless it is to stand for `patterned` ones.
    """
    sampled = np.linspace(*span_nm, 9)
    index = np.abs(np.sqrt(film.permittivities(sampled).pattern)).max(axis=1)
    waves = float((index * film.period_nm / sampled).max())
    depth, middle = film.thickness_nm / film.period_nm, sum(span_nm) / 2
    phase = np.pi * waves * depth
    if not patterned and is_uniform(film):
        return Truncation(0.0, math.ceil(1.2 * phase + 3 * phase ** (1 / 3)) + 6 + level, middle, 1e-6)
    if film.is_grating:
        cutoff = max(_GRATING_WAVES / 2, 1.2 * waves) * 2.0**level
    else:
        cutoff = max(math.sqrt(_WAVES / (np.pi * film.medium.cell.area)), 0.9 * waves) * 2 ** (level / 2)
    # Polynomials crowd towards the faces, so the fastest evanescent wave needs only a root of its decay.
    degree = max(1.1 * phase + 2.5 + level / 2, 1.2 * math.sqrt(np.pi * cutoff * depth) + 1.5)
    return Truncation(cutoff, math.ceil(degree), middle, 2e-4 if level == COARSE else 3e-5)


def affordable_levels(film: PatternedFilm, wavelength_nm: Floats, rays: Directions) -> list[int]:
    """The levels to try in turn. Fewer than two means that the film is too large to solve."""
    span = float(wavelength_nm.min()), float(wavelength_nm.max())
    if not is_uniform(film) and mode_count(film, np.array(span[:1]))[0] > 5000:
        return []
    windows, levels = _windows(film, wavelength_nm, rays), []
    for level in range(_TOP + 1):
        truncation = truncation_at(film, span, level)
        size = (
            2 * len(orders_within(film, truncation.cutoff)) / min(len(window.key.flips) for window in windows)
        )
        terms = truncation.degree + 1
        memory = 16 * size**2 * (terms + 14) + 16 * 1.5 * size * terms * 600
        limit = MAX_WORK_S if level <= FINE else _OPTIONAL_WORK_S
        if memory > _MAX_BYTES or terms > 600 or _work(film, truncation, windows, True) > limit:
            break
        levels.append(level)
    return levels[1:] if len(levels) > 2 else levels


def work_of(film: PatternedFilm, truncation: Truncation, wavelength_nm: Floats, rays: Directions) -> float:
    """About how many seconds a solve takes on one core, without its resonances."""
    return _work(film, truncation, _windows(film, wavelength_nm, rays), False)


def _windows(film: PatternedFilm, wavelength_nm: Floats, rays: Directions) -> list[SpectralWindow]:
    cutoff = 0.0 if is_uniform(film) else 4 / math.sqrt(film.medium.cell.area)
    tables = pattern_tables(film, Truncation(cutoff, 1, float(wavelength_nm[0])))
    return windows_of(film, tables, wavelength_nm, distinct_rays(tables, rays)[0], each_order=False)


def _work(
    film: PatternedFilm, truncation: Truncation, windows: list[SpectralWindow], searches: bool
) -> float:
    """The factorisation, the basis, each point and each search for resonances, as timed on one machine."""
    waves, terms, total = len(orders_within(film, truncation.cutoff)), truncation.degree + 1, 0.0
    ends = np.array([min(one.span_nm[0] for one in windows), max(one.span_nm[1] for one in windows)])
    epsilon = film.permittivities(ends).pattern
    arithmetic = 1 if film.medium.real and not epsilon.imag.any() else 3
    dispersion = 2 if np.ptp(epsilon.real, axis=0).any() else 1
    for window in windows:
        size, rays = 2 * waves / len(window.key.flips), len(window.rays)
        richness = len(window.key.sources) * min(rays, 4) ** 0.5
        total += 0.01 + 6e-11 * arithmetic * (terms + 20) * size**3
        total += 3e-5 * terms * size * (1 + size / 400) * richness * dispersion
        point = 3e-5 * richness**2 + (3 + len(film.below_nm)) * 1e-7 * size
        total += rays * (len(window.wavelengths) * point + searches * (0.02 + 1e-4 * size) * richness)
    return total
