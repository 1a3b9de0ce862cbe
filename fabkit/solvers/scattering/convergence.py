"""Refining the truncation until a patterned film's spectrum and its resonances stop changing.

A truncation fixes the plane waves along the film and the degree of the polynomials through it. The
truncations form a sequence of levels, each with twice the plane waves of the one before. Estimates of their
time and memory decide how many can be tried. A ray is one direction of incidence, and R and T are the
reflectance and transmittance. A window is the range of wavelengths and rays that one reduced model serves,
which is the projection of Maxwell's equations on a small basis of fields.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.fourier import coefficients
from fabkit.solvers.scattering.pattern import pattern_tables
from fabkit.solvers.scattering.poles import MIN_Q, Pole
from fabkit.solvers.scattering.response import (
    Scattering,
    SpectralWindow,
    distinct_rays,
    mode_count,
    solve_scattering,
    spectral_windows,
)
from fabkit.solvers.scattering.structure import Directions, PatternedFilm, Truncation, orders_within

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
"""The number of plane waves at level 0 for a grating, whose Fourier orders then run from −6 to 6."""
_MAX_LEVEL = 5
"""The last level, which has 32 times the plane waves of the first."""
_OPTIONAL_WORK_S = 60.0
"""A level beyond `FINE_LEVEL` gains little, so it is tried only if it should take under this many seconds."""
_MAX_BYTES = 7e8
"""The most memory that one reduced model may need, by the estimate of `_model_bytes`."""
_MAX_POLYNOMIALS = 600
"""The most polynomials through the film, which resolve a thickness of about 150 wavelengths."""

POWER_ACCURACY = 0.005
"""The change in R and T between two levels that counts as converged.

It is a choice of accuracy against time, since each further level may cost up to eight times as much.
"""
WAVELENGTH_ACCURACY = 0.001
"""The relative shift of a resonance between two levels that counts as converged: 1.5 nm at 1500 nm."""

_PROBED_RAYS = 3
"""The number of angles on which convergence is judged: the least, the median and the greatest."""
_PROBED_WAVELENGTHS = 2000
"""The most wavelengths on which convergence is judged. More would cost time at every level."""
_MIN_JUDGED_STRENGTH = 0.1
"""A resonance that scatters less than this amplitude shows little in R or T, so its shift is ignored."""


def is_uniform(film: PatternedFilm) -> bool:
    """Return whether one material fills the film.

    The film's medium holds a material number in place of each ε. The arithmetic and harmonic means of that
    number over the unit cell are equal only if it is constant.
    """
    direct, inverse = coefficients(film.medium, (1, 1))
    return bool(abs(direct[1, 1] * inverse[1, 1] - 1) < 1e-12)


def truncation_at(
    film: PatternedFilm, span_nm: tuple[float, float], level: int, *, patterned: bool = False
) -> Truncation:
    """Return the truncation of one level, for a range of wavelengths.

    Let n a/λ be the greatest number of wavelengths per period a in any of the film's materials. The
    plane-wave cutoff of level 0, in units of 2π/a, is at least 1.2 n a/λ for a grating and 0.9 n a/λ
    otherwise, so that it covers about all the orders that propagate in the film. The degree exceeds the phase
    π n d/λ across half the thickness d, which is where a Legendre series begins to converge. All the
    numerical factors and offsets are heuristic safety margins. The reduced basis has a tolerance of 2e-4 at
    level 0, and 3e-5 above it.

    A uniform film needs one plane wave, and gets a tolerance of 1e-6, unless the truncation must also serve
    `patterned` variants of it.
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
    if film.slope:
        # The first term raises the degree at every level, so that the error estimate covers it. The second
        # is a fraction of the phase by which a wall shifts the highest plane wave. In silicon gratings with
        # walls of 10° to 45°, a larger fraction changed R by 0.001 or less.
        degree += level + 0.15 * np.pi * cutoff * depth * abs(film.slope)
    return Truncation(cutoff, math.ceil(degree), middle, 2e-4 if level == COARSE_LEVEL else 3e-5)


def affordable_levels(film: PatternedFilm, wavelength_nm: Floats, rays: Directions) -> list[int]:
    """Return the levels to try in turn, within the limits on time and memory.

    Fewer than two means that the film is too large to solve, as it is with over 5,000 modes below the highest
    frequency or over `_MAX_POLYNOMIALS`. Level 0 is skipped if two others are affordable.
    """
    span = float(wavelength_nm.min()), float(wavelength_nm.max())
    if not is_uniform(film) and mode_count(film, np.array(span[:1]))[0] > 5000:
        return []
    windows, levels = _windows(film, wavelength_nm, rays), []
    for level in range(_MAX_LEVEL + 1):
        truncation = truncation_at(film, span, level)
        symmetry = min(len(window.key.flips) for window in windows)
        size = 2 * len(orders_within(film, truncation.cutoff)) / symmetry
        terms, memory = truncation.degree + 1, _model_bytes(film, truncation, size, span)
        limit = MAX_WORK_S if level <= FINE_LEVEL else _OPTIONAL_WORK_S
        if (
            memory > _MAX_BYTES
            or terms > _MAX_POLYNOMIALS
            or _total_seconds(film, truncation, windows, True) > limit
        ):
            break
        levels.append(level)
    return levels[1:] if len(levels) > 2 else levels


def _model_bytes(
    film: PatternedFilm, truncation: Truncation, size: float, span_nm: tuple[float, float]
) -> float:
    """Return about how much memory a reduced model needs, with `size` unknowns for each polynomial.

    At 16 bytes an entry, it holds the direct solver's matrices and about 600 fields. Sloped walls add 240
    fields for GMRES, and matrices of half that size: 45 for the rotation and, at each depth, three for each
    material and five for each wavelength at which ε is stored. Dispersion needs about four such wavelengths.
    """
    terms = truncation.degree + 1
    field = 16 * 1.5 * size * terms
    memory = 16 * size**2 * (terms + 14) + 600 * field
    if film.slope and terms <= _MAX_POLYNOMIALS:
        epsilon = film.permittivities(np.array(span_nm)).pattern
        entry = 8 if film.medium.is_real and not epsilon.imag.any() else 16
        per_depth = 3 * epsilon.shape[1] + 5 * (4 if np.ptp(epsilon.real, axis=0).any() else 1)
        memory += 240 * field + entry * (size / 2) ** 2 * (45 + len(truncation.depths[0]) * per_depth)
    return memory


def solve_time_s(
    film: PatternedFilm, truncation: Truncation, wavelength_nm: Floats, rays: Directions
) -> float:
    """Return about how many seconds a solve takes on one core, without the search for resonances."""
    return _total_seconds(film, truncation, _windows(film, wavelength_nm, rays), False)


def _windows(film: PatternedFilm, wavelength_nm: Floats, rays: Directions) -> list[SpectralWindow]:
    """Return the windows that a solve would use, from small tables that suffice to show the symmetry.

    A cutoff of 4/√area gives about 50 plane waves in a 2D lattice.
    """
    cutoff = 0.0 if is_uniform(film) else 4 / math.sqrt(film.medium.cell.area)
    tables = pattern_tables(replace(film, slope=0.0), Truncation(cutoff, 1, float(wavelength_nm[0])))
    return spectral_windows(film, tables, wavelength_nm, distinct_rays(tables, rays)[0], each_order=False)


def _total_seconds(
    film: PatternedFilm, truncation: Truncation, windows: list[SpectralWindow], searches: bool
) -> float:
    """Return the estimated seconds for these windows, with the search for resonances if `searches` is set.

    The three terms for each window are the factorisation, the reduced basis, and the points and searches.
    Their coefficients were timed on one machine. Complex arithmetic triples the first term and dispersion
    doubles the second. The basis grows as the square root of the number of rays, up to four rays. Sloped
    walls make the second term eight times as large, and add the overhead of their iterations.
    """
    waves, terms, total = len(orders_within(film, truncation.cutoff)), truncation.degree + 1, 0.0
    ends = np.array([min(each.span_nm[0] for each in windows), max(each.span_nm[1] for each in windows)])
    epsilon = film.permittivities(ends).pattern
    arithmetic = 1 if film.medium.is_real and not epsilon.imag.any() else 3
    dispersion = 2 if np.ptp(epsilon.real, axis=0).any() else 1
    for window in windows:
        size, rays = 2 * waves / len(window.key.flips), len(window.rays)
        basis_factor = len(window.key.sources) * min(rays, 4) ** 0.5
        total += 0.01 + 6e-11 * arithmetic * (terms + 20) * size**3
        basis = 3e-5 * terms * size * (1 + size / 400) * basis_factor * dispersion
        total += 8 * basis + 0.1 * basis_factor if film.slope and waves > 1 else basis
        point = 3e-5 * basis_factor**2 + (3 + len(film.above_nm) + len(film.below_nm)) * 1e-7 * size
        total += rays * (len(window.wavelengths) * point + searches * (0.02 + 1e-4 * size) * basis_factor)
    return total


@dataclass(frozen=True, eq=False)
class ConvergedScattering:
    """The result at the last level that was solved. Its errors are the changes since the level before.

    Attributes:
        power_error: the largest change in R or T, apart from what the shifts of the resonances explain.
        wavelength_error: the largest of those shifts, as a fraction of the wavelength.
    """

    scattering: Scattering
    truncation: Truncation
    power_error: float
    wavelength_error: float

    @property
    def is_accurate(self) -> bool:
        return self.power_error <= POWER_ACCURACY and self.wavelength_error <= WAVELENGTH_ACCURACY


def converge_scattering(
    film: PatternedFilm, wavelength_nm: Floats, rays: Directions, on_progress: Callable[[float], None]
) -> ConvergedScattering:
    """Return the response at the first level that is accurate, or else at the last that is affordable.

    The levels are compared on a sample of the rays and wavelengths, and the whole request is then solved at
    the chosen one. At least two levels must be affordable. `on_progress` is called with the fraction of the
    work that is done.
    """
    span = float(wavelength_nm.min()), float(wavelength_nm.max())
    probed_rays = rays[_even_sample(rays.angle, _PROBED_RAYS)]
    probed_nm = wavelength_nm[_even_sample(wavelength_nm, _PROBED_WAVELENGTHS)]
    is_whole = len(probed_rays) == len(rays) and len(probed_nm) == len(wavelength_nm)
    truncations = [truncation_at(film, span, level) for level in affordable_levels(film, wavelength_nm, rays)]
    seconds = [solve_time_s(film, truncation, probed_nm, probed_rays) for truncation in truncations]
    # If a solve of the whole request follows, the probes count as the first 30% of the progress.
    marks = np.cumsum([0, *seconds]) / sum(seconds) * (1 if is_whole else 0.3)
    solve = partial(solve_scattering, film, resonances=True)

    def progress_between(start: float, end: float) -> Callable[[float], None]:
        return lambda fraction: on_progress(start + fraction * (end - start))

    coarse = solve(truncations[0], probed_nm, probed_rays, on_progress=progress_between(*marks[:2]))
    for step, truncation in enumerate(truncations[1:], 1):
        update = progress_between(marks[step], marks[step + 1])
        fine = solve(truncation, probed_nm, probed_rays, orders=is_whole, on_progress=update)
        result = ConvergedScattering(fine, truncation, *_changes(coarse, fine, probed_nm, probed_rays))
        if result.is_accurate:
            break
        coarse = fine
    if is_whole:
        return result
    whole = solve(truncation, wavelength_nm, rays, orders=True, on_progress=progress_between(0.3, 1))
    return replace(result, scattering=whole)


def _even_sample(values: Floats, size: int) -> Ints:
    """Return the ascending indices of at most `size` of the values, evenly spaced in rank."""
    ranks = np.linspace(0, len(values) - 1, min(len(values), size)).round().astype(int)
    return np.sort(np.argsort(values)[ranks])


def _changes(
    coarse: Scattering, fine: Scattering, wavelength_nm: Floats, rays: Directions
) -> tuple[float, float]:
    """Return the `power_error` and the `wavelength_error` between two levels.

    On a sharp resonance the least shift changes R completely, so the change that each shift explains is
    subtracted from that of R and T. It is the resonance's strength times |L_fine − L_coarse|, where L is its
    `_lorentzian`. A resonance is matched with the nearest one of the coarser level whose strength is within a
    factor of two, provided that their `_distance` is at most 0.03. Those with Q below 3 `MIN_Q` are too broad
    to need this.
    """
    power, shift = 0.0, 0.0
    for ray, polarization in np.argwhere(rays.polarizations):
        change = np.abs(fine.totals[ray] - coarse.totals[ray])[..., polarization].max(axis=1)
        # Among many resonances the shifts could explain any change, so the median change always counts.
        power = max(power, float(np.median(change)) if len(change) > 2 else 0.0)
        for pole in fine.poles[ray]:
            strength = pole.strength[polarization]
            similar = [
                other
                for other in coarse.poles[ray]
                if 0.5 < (other.strength[polarization] + 1e-9) / (strength + 1e-9) < 2
            ]
            before = min(similar, key=partial(_distance, pole), default=None)
            if before is None or pole.Q < 3 * MIN_Q or _distance(pole, before) > 0.03:
                continue
            change -= strength * np.abs(_lorentzian(pole, wavelength_nm) - _lorentzian(before, wavelength_nm))
            if strength > _MIN_JUDGED_STRENGTH:
                shift = max(shift, abs(before.wavelength_nm / pole.wavelength_nm - 1))
        power = max(power, float(change.max()))
    return power, shift


def _distance(pole: Pole, other: Pole) -> float:
    """Return the distance between two poles in ln λ and ln Q. A factor of two in Q counts as 0.35% in λ."""
    return math.hypot(math.log(other.wavelength_nm / pole.wavelength_nm), math.log(other.Q / pole.Q) / 200)


def _lorentzian(pole: Pole, wavelength_nm: Floats) -> np.ndarray:
    """Return the complex line shape of a resonance, whose magnitude is 1 at its centre."""
    return 1 / (2 * pole.Q * (pole.wavelength_nm / wavelength_nm - 1) + 1j)
