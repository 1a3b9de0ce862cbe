"""`[tolerances]`: the band that an etch's errors spread the spectrum over, the yield, and the ranking."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError
from fabkit.etch.bench import Bench
from fabkit.etch.errors import ERRORS, deviations
from fabkit.etch.monte_carlo import Spread, drawn, effects, etcher, monte_carlo
from fabkit.etch.steps import Steps
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.target import Illumination, TargetCurve
from fabkit.films.followed_resonance import follow
from fabkit.films.layers import Items
from fabkit.films.optics import spot_response, stack_parts, surrounded
from fabkit.films.resonances import StackResonance
from fabkit.films.sample import FilmSample
from fabkit.films.spectrum import MAX_CROSSINGS, light_of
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
    quantities: Sequence[str]
    lights: Sequence[Illumination]
    spread: Spread
    """Its spectra are flat: by quantity, within that by light, and within that by wavelength."""
    ranking: Mapping[str, float]
    """The mean RMS change in the judged spectra from each error alone, greatest first."""
    targets: Sequence[TargetCurve]
    """A reflector's."""
    resonance: Floats | None = None
    """The wavelength and Q of a stack's main resonance, of shape (draws, 2); NaN where it is lost."""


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
    """A reflector is judged against its targets; a stack against itself, in the first of its lights."""
    if spec.tolerances is None:
        return None
    targets = problem.targets if problem else ()
    quantities = ("R", "T") if any(target.quantity == "T" for target in targets) else ("R",)
    lights = problem.lights if problem else [Illumination(light_of(light)[1][0], light.polarization[0])]
    wavelength = _wavelengths(light, problem, MAX_WAVELENGTHS // (len(quantities) * len(lights)))
    check_tolerances(spec, bench, len(steps.etching) * len(lights), len(wavelength))
    below = surrounded(spec, stack_parts(support, wavelength, spec.substrate), wavelength)

    def spectra(layers: Layers) -> Floats:
        stack = Stack((layers, *below.parts), below.ambient, below.substrate)
        solved = [spot_response(spec, stack, wavelength, one.angle_deg, one.polarization) for one in lights]
        return np.ravel([getattr(one, quantity) for quantity in quantities for one in solved])

    sigma, seed = deviations(spec.tolerances, bench.process.scatter), spec.tolerances.seed
    etch = etcher(bench.calibration, steps, sigma, wavelength, spectra)
    nominal = etch(0 * sigma, np.random.default_rng(seed))
    judged, wanted, weight = np.arange(len(nominal)), nominal, np.full(len(nominal), 1 / len(nominal))
    if problem:
        judged, wanted, weight = _judged(problem, quantities, wavelength)

    def distance(found: Floats, reference: Floats) -> float:
        return float(np.sqrt(weight @ (found[judged] - reference) ** 2))

    spread = monte_carlo(etch, nominal, sigma, spec.tolerances.draws, seed, lambda r: distance(r, wanted))
    ranking = effects(etch, sigma, seed, lambda found: distance(found, nominal[judged]))
    sigmas = dict(zip(ERRORS, sigma, strict=True))
    return ToleranceStudy(spec.tolerances, sigmas, wavelength, quantities, lights, spread, ranking, targets)


def with_resonance(
    study: ToleranceStudy, bench: Bench, steps: Steps, sample: FilmSample, resonance: StackResonance
) -> ToleranceStudy:
    """Follow a resonance of the recipe's film through the same draws."""
    sigma = np.array(list(study.sigma.values()))
    etch = etcher(bench.calibration, steps, sigma, *follow(sample, resonance))
    return replace(study, resonance=np.vstack(list(drawn(etch, sigma, study.asked.draws, study.asked.seed))))


def _judged(
    problem: ReflectorProblem, quantities: Sequence[str], wavelength_nm: Floats
) -> tuple[Ints, Floats, Floats]:
    """The targets' places in the flat spectra, their values there, and weights that add up to 1."""
    lights, parts = problem.lights, []
    for target, share in zip(problem.targets, problem.shares, strict=True):
        row = quantities.index(target.quantity) * len(lights) + lights.index(target.light.canonical)
        inside = np.flatnonzero(target.covers(wavelength_nm))
        step = np.gradient(wavelength_nm[inside])
        parts.append(
            (row * len(wavelength_nm) + inside, target.at(wavelength_nm[inside]), share * step / step.sum())
        )
    places, wanted, weight = map(np.concatenate, zip(*parts, strict=True))
    return places, wanted, weight


def _wavelengths(light: Spectrum, problem: ReflectorProblem | None, most: int) -> Floats:
    """The spectrum's, thinned to about `most`. A target's band is filled in if they miss it."""
    wavelength = np.unique(light_of(light)[0])
    wavelength = wavelength[:: -(-len(wavelength) // most)]
    if problem is None:
        return wavelength
    for target in problem.targets:
        (short, long), inside = target.band_nm, target.covers(wavelength)
        if np.diff([short, *wavelength[inside], long]).max() > target.detail_nm:
            filling = problem.scoring_nm(target)
            filling = filling[:: -(-len(filling) // max(most // len(problem.targets), 200))]
            # The spectrum's own points give way, unless another target is judged on them.
            shared = np.any(
                [other.covers(wavelength) & (other is not target) for other in problem.targets], 0
            )
            wavelength = np.union1d(wavelength[~inside | shared], filling)
    return wavelength
