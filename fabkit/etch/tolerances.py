"""`[tolerances]`: the band that an etch's errors spread the spectrum over, the yield, and the ranking."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.etch.bench import Bench
from fabkit.etch.errors import ERRORS, deviations
from fabkit.etch.monte_carlo import Spread, effects, etcher, monte_carlo
from fabkit.etch.steps import Steps
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.layers import Items
from fabkit.films.optics import stack_parts, surrounded
from fabkit.films.spectrum import MAX_CROSSINGS, light_of
from fabkit.solvers.tmm.response import response
from fabkit.solvers.tmm.structure import Layers, Stack
from fabkit.spec.etch import Tolerances
from fabkit.spec.light import FilmSpec, Spectrum

MAX_WAVELENGTHS = 20_000
"""A finer spectrum is thinned to this for the draws."""


@dataclass(frozen=True, eq=False)
class ToleranceStudy:
    asked: Tolerances
    sigma: Mapping[str, float]
    """The standard deviation of each error."""
    wavelength_nm: Floats
    spread: Spread
    ranking: Mapping[str, float]
    """The mean RMS change in R from each error alone, greatest first."""
    target: tuple[Floats, Floats] | None
    """A reflector's wavelengths and wanted R."""


def check_tolerances(spec: FilmSpec, bench: Bench, layers: int, wavelengths: int) -> None:
    if spec.tolerances is None:
        return
    measured = bench.process.scatter
    if measured is None and all(getattr(spec.tolerances, name) is None for name in ERRORS):
        raise InputError(
            f"tolerances: the process {bench.process.name!r} states no [scatter]. Give the errors here, such "
            f"as rate = 0.01. The keys are {', '.join(ERRORS)}."
        )
    if spec.tolerances.porosity and not bench.process.by_porosity:
        raise InputError("tolerances.porosity: this process is calibrated by index. Give index instead.")
    crossings = spec.tolerances.draws * layers * min(wavelengths, MAX_WAVELENGTHS)
    if crossings > MAX_CROSSINGS:
        raise InputError(
            f"tolerances.draws: draws × layers × wavelengths is {crossings:.2g}, over the limit of "
            f"{MAX_CROSSINGS:.0g}. Use fewer draws or wavelengths."
        )


def study_tolerances(
    spec: FilmSpec,
    bench: Bench,
    steps: Steps,
    light: Spectrum,
    problem: ReflectorProblem | None = None,
    support: Items = (),
) -> ToleranceStudy | None:
    """A reflector is judged against its target; a stack against itself, in the first of its lights."""
    if spec.tolerances is None:
        return None
    wavelength, judged = _wavelengths(light, problem)
    check_tolerances(spec, bench, len(steps.etching), len(wavelength))
    angle, polarization = (0.0, "s") if problem else (light_of(light)[1][0], light.polarization[0])
    below = surrounded(spec, stack_parts(support, wavelength, spec.substrate), wavelength)

    def reflect(layers: Layers) -> Floats:
        stack = Stack((layers, *below.parts), below.ambient, below.substrate)
        return np.asarray(response(stack, wavelength, angle, polarization).R[0])

    def distance(reflected: Floats, reference: Floats) -> float:
        return float(np.sqrt(np.mean((reflected[judged] - reference[judged]) ** 2)))

    sigma, seed = deviations(spec.tolerances, bench.process.scatter), spec.tolerances.seed
    etch = etcher(bench.calibration, steps, sigma, wavelength, reflect)
    nominal = etch(0 * sigma, np.random.default_rng(seed))
    wanted = problem.wanted.at(wavelength) if problem else nominal
    spread = monte_carlo(etch, nominal, sigma, spec.tolerances.draws, seed, lambda r: distance(r, wanted))
    ranking = effects(etch, sigma, seed, lambda reflected: distance(reflected, nominal))
    sigmas, target = (
        dict(zip(ERRORS, sigma, strict=True)),
        (wavelength[judged], wanted[judged]) if problem else None,
    )
    return ToleranceStudy(spec.tolerances, sigmas, wavelength, spread, ranking, target)


def _wavelengths(light: Spectrum, problem: ReflectorProblem | None) -> tuple[Floats, slice]:
    """The spectrum's, and the part of them that is judged. A target's band is filled in if they miss it."""
    wavelength = np.unique(light_of(light)[0])
    wavelength = wavelength[:: -(-len(wavelength) // MAX_WAVELENGTHS)]
    if problem is None:
        return wavelength, slice(None)
    short, long = problem.wanted.band_nm
    inside = (wavelength >= short) & (wavelength <= long)
    if np.diff([short, *wavelength[inside], long]).max() > (long - short) / 100:
        filling = problem.scoring_nm
        wavelength = np.union1d(wavelength[~inside], filling[:: -(-len(filling) // MAX_WAVELENGTHS)])
    return wavelength, slice(np.searchsorted(wavelength, short), np.searchsorted(wavelength, long, "right"))
