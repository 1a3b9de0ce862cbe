"""Choosing the truncation, and refining it until the spectrum and its resonances stand still."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.scattering.levels import affordable_levels, truncation_at, work_of
from fabkit.solvers.scattering.poles import MIN_Q, Pole
from fabkit.solvers.scattering.response import Scattering, scatter
from fabkit.solvers.scattering.structure import PatternedFilm, Truncation
from fabkit.solvers.scattering.windows import Directions

POWER_ACCURACY = 0.005
WAVELENGTH_ACCURACY = 0.001

_PROBED_RAYS = 3
_PROBED_WAVELENGTHS = 2000
_JUDGED_STRENGTH = 0.1


@dataclass(frozen=True, eq=False)
class ConvergedScattering:
    """The errors are the changes since the level before, which had half as many waves.

    Attributes:
        power_error: of R and T, apart from what the shifts of the resonances explain.
        wavelength_error: the largest of those shifts, as a share of the wavelength.
    """

    scattering: Scattering
    truncation: Truncation
    power_error: float
    wavelength_error: float

    @property
    def is_accurate(self) -> bool:
        return self.power_error <= POWER_ACCURACY and self.wavelength_error <= WAVELENGTH_ACCURACY


def converge(
    film: PatternedFilm, wavelength_nm: Floats, rays: Directions, report: Callable[[float], None]
) -> ConvergedScattering:
    """Levels are judged on the first, middle and last angle, and all is solved at the one that passes."""
    span = float(wavelength_nm.min()), float(wavelength_nm.max())
    probed = np.sort(np.argsort(rays.angle)[_spread(len(rays), _PROBED_RAYS)])
    some = wavelength_nm[np.sort(np.argsort(wavelength_nm)[_spread(len(wavelength_nm), _PROBED_WAVELENGTHS)])]
    is_whole = len(probed) == len(rays) and len(some) == len(wavelength_nm)
    levels = affordable_levels(film, wavelength_nm, rays)
    works = [work_of(film, truncation_at(film, span, level), some, rays[probed]) for level in levels]
    ends = np.cumsum([0, *works]) / sum(works) * (1 if is_whole else 0.3)

    def solve(step: int) -> Scattering:
        return scatter(
            film,
            truncation_at(film, span, levels[step]),
            some,
            rays[probed],
            orders=is_whole and step > 0,
            resonances=True,
            report=lambda share: report(ends[step] + share * (ends[step + 1] - ends[step])),
        )

    coarse = solve(0)
    for step in range(1, len(levels)):
        fine, truncation = solve(step), truncation_at(film, span, levels[step])
        result = ConvergedScattering(fine, truncation, *_changes(coarse, fine, some, rays[probed]))
        if result.is_accurate:
            break
        coarse = fine
    if is_whole:
        return result
    whole = scatter(
        film,
        truncation,
        wavelength_nm,
        rays,
        orders=True,
        resonances=True,
        report=lambda share: report(0.3 + 0.7 * share),
    )
    return ConvergedScattering(whole, truncation, result.power_error, result.wavelength_error)


def _spread(count: int, most: int) -> np.ndarray:
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _changes(
    coarse: Scattering, fine: Scattering, wavelength_nm: Floats, rays: Directions
) -> tuple[float, float]:
    """On a sharp resonance the least shift changes R wholly, so the two kinds of change are told apart."""
    power, shift = 0.0, 0.0
    for ray, light in np.argwhere(rays.lights):
        change = np.abs(fine.totals[ray, :, :, light] - coarse.totals[ray, :, :, light]).max(axis=1)
        # Among many resonances, their shifts could explain anything away.
        power = max(power, float(np.median(change)) if len(change) > 2 else 0.0)
        for pole in fine.poles[ray]:
            others = [
                other
                for other in coarse.poles[ray]
                if 0.5 < (other.strength[light] + 1e-9) / (pole.strength[light] + 1e-9) < 2
            ]
            before = min(others, key=lambda other: _distance(pole, other), default=None)
            if before is None or pole.Q < 3 * MIN_Q or _distance(pole, before) > 0.03:
                continue
            change -= pole.strength[light] * np.abs(_line(pole, wavelength_nm) - _line(before, wavelength_nm))
            if pole.strength[light] > _JUDGED_STRENGTH:
                shift = max(shift, abs(before.wavelength_nm / pole.wavelength_nm - 1))
        power = max(power, float(change.max()))
    return power, shift


def _distance(pole: Pole, other: Pole) -> float:
    """In wavelength; a factor of two in Q counts as 0.35%."""
    return math.hypot(math.log(other.wavelength_nm / pole.wavelength_nm), math.log(other.Q / pole.Q) / 200)


def _line(pole: Pole, wavelength_nm: Floats) -> np.ndarray:
    return 1 / (2 * pole.Q * (pole.wavelength_nm / wavelength_nm - 1) + 1j)
