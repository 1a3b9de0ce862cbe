"""Refining the truncation until a patterned film's spectrum and its resonances stop changing.

Each level of truncation has twice the plane waves of the one before. A ray is one direction of incidence.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.scattering.levels import affordable_levels, solve_time_s, truncation_at
from fabkit.solvers.scattering.poles import MIN_Q, Pole
from fabkit.solvers.scattering.response import Scattering, solve_scattering
from fabkit.solvers.scattering.structure import Directions, PatternedFilm, Truncation

POWER_ACCURACY = 0.005
"""The change in R and T between two levels that counts as converged.

It is a choice of accuracy against time, since each further level may cost up to eight times as much.
"""
WAVELENGTH_ACCURACY = 0.001
"""The same for the relative shift of a resonance. It is about 1.5 nm in the telecom band."""

_PROBED_RAYS = 3
"""The number of angles on which convergence is judged: the least, the median and the greatest."""
_PROBED_WAVELENGTHS = 2000
"""The most wavelengths on which convergence is judged. More would cost time at every level."""
_MIN_JUDGED_STRENGTH = 0.1
"""A resonance that scatters less than this amplitude shows little in R or T, so its shift is ignored."""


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
    subtracted from that of R and T. A resonance is matched with the nearest one of the coarser level that
    lies within 3% and whose strength is within a factor of two. Those with Q below 3 `MIN_Q` are too broad to
    need this.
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


converge = converge_scattering  # ALIAS
