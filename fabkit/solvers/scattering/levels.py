"""The sequence of truncations through which a spectrum is converged, and the cost of each.

Each level has twice the plane waves of the one before. A ray is one direction of incidence.
"""

import math

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.fourier import coefficients
from fabkit.solvers.scattering.pattern import pattern_tables
from fabkit.solvers.scattering.structure import Directions, PatternedFilm, Truncation, orders_within
from fabkit.solvers.scattering.windows import SpectralWindow, distinct_rays, mode_count, spectral_windows

COARSE_LEVEL = 0
"""The level for rough work, such as the search stage of a fit."""
FINE_LEVEL = 2
"""The level at which a spectrum has usually converged."""
MAX_WORK_S = 1800.0
"""The longest estimated time for one level up to `FINE_LEVEL`, in seconds. Longer work is refused."""

_COARSE_WAVES = 75
"""The number of plane waves at level 0 for a 2D lattice.

It is a heuristic starting point. Fewer would need more levels to converge, and more would slow every solve.
"""
_COARSE_GRATING_WAVES = 13
"""The same for a grating, whose orders then run from −6 to 6."""
_MAX_LEVEL = 5
"""The last level, which has 32 times the plane waves of the first."""
_OPTIONAL_WORK_S = 60.0
"""A level beyond `FINE_LEVEL` gains little, so it is tried only if it should take under this many seconds."""
_MAX_BYTES = 7e8
"""The most memory that one reduced model may need, by the estimate in `affordable_levels`."""


def is_uniform(film: PatternedFilm) -> bool:
    """Return whether one material fills the film.

    Only then does the mean of the materials' numbers over the cell equal their harmonic mean.
    """
    direct, inverse = coefficients(film.medium, (1, 1))
    return bool(abs(direct[1, 1] * inverse[1, 1] - 1) < 1e-12)


def truncation_at(
    film: PatternedFilm, span_nm: tuple[float, float], level: int, *, patterned: bool = False
) -> Truncation:
    """Return the truncation of one level, for a range of wavelengths.

    The plane-wave cutoff of level 0 is raised if the wavelength in the film is short, so that it covers about
    all the orders that propagate there. The degree exceeds the phase across half the film, which is where a
    Legendre series begins to converge; the margins on both are heuristic. Level 0 also has a looser reduced
    basis.

    A uniform film needs one plane wave, unless the truncation must also serve `patterned` variants of it.
    """
    sampled = np.linspace(*span_nm, 9)
    index = np.abs(np.sqrt(film.permittivities(sampled).pattern)).max(axis=1)
    periods = float((index * film.period_nm / sampled).max())
    depth, middle = film.thickness_nm / film.period_nm, sum(span_nm) / 2
    phase = np.pi * periods * depth
    if not patterned and is_uniform(film):
        return Truncation(0.0, math.ceil(1.2 * phase + 3 * phase ** (1 / 3)) + 6 + level, middle, 1e-6)
    if film.is_grating:
        cutoff = max(_COARSE_GRATING_WAVES / 2, 1.2 * periods) * 2.0**level
    else:
        coarse_cutoff = math.sqrt(_COARSE_WAVES / (np.pi * film.medium.cell.area))
        cutoff = max(coarse_cutoff, 0.9 * periods) * 2 ** (level / 2)
    # Polynomials resolve finer detail near the interfaces, so the degree that the most evanescent wave needs
    # grows only as the square root of its decay across the film.
    degree = max(1.1 * phase + 2.5 + level / 2, 1.2 * math.sqrt(np.pi * cutoff * depth) + 1.5)
    return Truncation(cutoff, math.ceil(degree), middle, 2e-4 if level == COARSE_LEVEL else 3e-5)


def affordable_levels(film: PatternedFilm, wavelength_nm: Floats, rays: Directions) -> list[int]:
    """Return the levels to try in turn, within the limits on time and memory.

    Fewer than two means that the film is too large to solve, as it is with over 5,000 modes below the highest
    frequency or over 600 polynomials. Level 0 is skipped if two others are affordable.
    """
    span = float(wavelength_nm.min()), float(wavelength_nm.max())
    if not is_uniform(film) and mode_count(film, np.array(span[:1]))[0] > 5000:
        return []
    windows, levels = _windows(film, wavelength_nm, rays), []
    for level in range(_MAX_LEVEL + 1):
        truncation = truncation_at(film, span, level)
        symmetry = min(len(window.key.flips) for window in windows)
        size = 2 * len(orders_within(film, truncation.cutoff)) / symmetry
        terms = truncation.degree + 1
        # This counts the complex matrices of the direct solver, and the reduced basis with its products.
        memory = 16 * size**2 * (terms + 14) + 16 * 1.5 * size * terms * 600
        limit = MAX_WORK_S if level <= FINE_LEVEL else _OPTIONAL_WORK_S
        if memory > _MAX_BYTES or terms > 600 or _total_seconds(film, truncation, windows, True) > limit:
            break
        levels.append(level)
    return levels[1:] if len(levels) > 2 else levels


def solve_time_s(
    film: PatternedFilm, truncation: Truncation, wavelength_nm: Floats, rays: Directions
) -> float:
    """Return about how many seconds a solve takes on one core, without the search for resonances."""
    return _total_seconds(film, truncation, _windows(film, wavelength_nm, rays), False)


def _windows(film: PatternedFilm, wavelength_nm: Floats, rays: Directions) -> list[SpectralWindow]:
    """Return the windows that a solve would use, from small tables that suffice to show the symmetry."""
    cutoff = 0.0 if is_uniform(film) else 4 / math.sqrt(film.medium.cell.area)
    tables = pattern_tables(film, Truncation(cutoff, 1, float(wavelength_nm[0])))
    return spectral_windows(film, tables, wavelength_nm, distinct_rays(tables, rays)[0], each_order=False)


def _total_seconds(
    film: PatternedFilm, truncation: Truncation, windows: list[SpectralWindow], searches: bool
) -> float:
    """Return the estimated time for these windows, with the search for resonances if `searches` is set.

    The three terms for each window are the factorisation, the reduced basis, and the points and searches.
    Their coefficients were timed on one machine. Complex arithmetic, dispersion and several rays each make it
    slower.
    """
    waves, terms, total = len(orders_within(film, truncation.cutoff)), truncation.degree + 1, 0.0
    ends = np.array([min(one.span_nm[0] for one in windows), max(one.span_nm[1] for one in windows)])
    epsilon = film.permittivities(ends).pattern
    arithmetic = 1 if film.medium.real and not epsilon.imag.any() else 3
    dispersion = 2 if np.ptp(epsilon.real, axis=0).any() else 1
    for window in windows:
        size, rays = 2 * waves / len(window.key.flips), len(window.rays)
        basis_factor = len(window.key.sources) * min(rays, 4) ** 0.5
        total += 0.01 + 6e-11 * arithmetic * (terms + 20) * size**3
        total += 3e-5 * terms * size * (1 + size / 400) * basis_factor * dispersion
        point = 3e-5 * basis_factor**2 + (3 + len(film.below_nm)) * 1e-7 * size
        total += rays * (len(window.wavelengths) * point + searches * (0.02 + 1e-4 * size) * basis_factor)
    return total


COARSE = COARSE_LEVEL  # ALIAS
FINE = FINE_LEVEL  # ALIAS
_TOP = _MAX_LEVEL  # ALIAS
_WAVES = _COARSE_WAVES  # ALIAS
work_of = solve_time_s  # ALIAS
