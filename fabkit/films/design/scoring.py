"""How well a film meets its targets, measured on wavelengths that the optimiser did not use."""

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
    """A target, and the R or T that a film gives across its band under its illumination."""

    target: TargetCurve
    wavelength_nm: Floats
    simulated: Floats

    @property
    def rms(self) -> float:
        """The RMS difference from the target."""
        return float(np.sqrt(np.mean((self.simulated - self.target.at(self.wavelength_nm)) ** 2)))


@dataclass(frozen=True)
class StrayReflection:
    """The highest R among wavelengths at which none is wanted, and where it occurs."""

    R: float
    wavelength_nm: float
    light: Illumination


def overall_rms(scores: Sequence[TargetScore]) -> float:
    """Return the weighted RMS error of all the targets, √(Σ w·rms² / Σ w)."""
    squares, weights = zip(*((score.rms**2, score.target.weight) for score in scores), strict=True)
    return float(np.sqrt(np.average(squares, weights=weights)))


def score_targets(spec: ReflectorSpec, problem: ReflectorProblem, film: GradedFilm) -> list[TargetScore]:
    """Return the film's score for each of the problem's targets."""
    scores = []
    for target in problem.targets:
        grid = problem.scoring_nm(target)
        scores.append(TargetScore(target, grid, _simulate(spec, film, grid, target.light, target.quantity)))
    return scores


def highest_reflectance(
    spec: ReflectorSpec,
    problem: ReflectorProblem,
    film: GradedFilm,
    band_nm: Band,
    per_fringe: float,
    selects: Callable[[Floats, Illumination], Bools],
) -> StrayReflection | None:
    """Return the highest R in a band under any of the targets' illuminations.

    The band is sampled at `per_fringe` points per Fabry–Pérot fringe, and only the wavelengths for which
    `selects(wavelengths, light)` is true count. The result is None if there are none.
    """
    grid, peaks = np.append(problem.wavelengths(*band_nm, per_fringe), band_nm), []
    for light in problem.lights:
        if len(wavelength := np.sort(grid[selects(grid, light)])):
            reflected = _simulate(spec, film, wavelength, light, "R")
            top = reflected.argmax()
            peaks.append(StrayReflection(float(reflected[top]), float(wavelength[top]), light))
    return max(peaks, key=lambda peak: peak.R, default=None)


def _simulate(
    spec: ReflectorSpec, film: GradedFilm, wavelength_nm: Floats, light: Illumination, quantity: str
) -> Floats:
    """Return a film's R or T at each wavelength, under one illumination."""
    angle_deg, polarization = light.angle_deg, light.polarization
    solved = film_response(spec, lambda w: [film.layers(w)], wavelength_nm, angle_deg, polarization)
    return np.asarray((solved.R if quantity == "R" else solved.T)[0])


Glare = StrayReflection  # ALIAS
