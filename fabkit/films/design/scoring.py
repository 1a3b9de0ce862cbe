"""How well a film meets its targets, on wavelengths that the optimiser did not use."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.films.design.problem import Band, ReflectorProblem
from fabkit.films.design.target import Illumination, TargetCurve
from fabkit.films.graded import GradedFilm
from fabkit.films.optics import film_response
from fabkit.spec.reflector import ReflectorSpec


@dataclass(frozen=True, eq=False)
class TargetScore:
    """A target, and what a film gives across its band, in its light."""

    target: TargetCurve
    wavelength_nm: Floats
    found: Floats

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean((self.found - self.target.at(self.wavelength_nm)) ** 2)))


@dataclass(frozen=True)
class Glare:
    """The highest R where none is wanted."""

    R: float
    wavelength_nm: float
    light: Illumination


def overall_rms(scores: Sequence[TargetScore]) -> float:
    """√(Σ w·rms² / Σ w), for the targets' weights w."""
    squares, weights = zip(*((score.rms**2, score.target.weight) for score in scores), strict=True)
    return float(np.sqrt(np.average(squares, weights=weights)))


def score_targets(spec: ReflectorSpec, problem: ReflectorProblem, film: GradedFilm) -> list[TargetScore]:
    grids = ((target, problem.scoring_nm(target)) for target in problem.targets)
    return [
        TargetScore(target, grid, _power(spec, film, grid, target.light, target.quantity))
        for target, grid in grids
    ]


def brightest(
    spec: ReflectorSpec,
    problem: ReflectorProblem,
    film: GradedFilm,
    band_nm: Band,
    per_fringe: float,
    counts: Callable[[Floats, Illumination], Bools],
) -> Glare | None:
    """The highest R in any of the targets' lights, among the wavelengths of a band that `counts` picks."""
    grid, found = np.append(problem.wavelengths(*band_nm, per_fringe), band_nm), []
    for light in problem.lights:
        if len(wavelength := np.sort(grid[counts(grid, light)])):
            reflected = _power(spec, film, wavelength, light, "R")
            found.append(Glare(float(reflected.max()), float(wavelength[reflected.argmax()]), light))
    return max(found, key=lambda glare: glare.R, default=None)


def _power(
    spec: ReflectorSpec, film: GradedFilm, wavelength_nm: Floats, light: Illumination, quantity: str
) -> Floats:
    solved = film_response(
        spec, lambda w: [film.layers(w)], wavelength_nm, light.angle_deg, light.polarization
    )
    return np.asarray((solved.R if quantity == "R" else solved.T)[0])
