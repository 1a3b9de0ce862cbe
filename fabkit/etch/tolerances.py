"""`[tolerances]`: the band that an etch's errors spread the spectrum over, the yield, and the ranking."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError
from fabkit.core.progress import progress
from fabkit.core.threads import thread_map
from fabkit.etch.bench import Bench
from fabkit.etch.calibration import Calibration
from fabkit.etch.replay import slices
from fabkit.etch.steps import LAYER, Steps, middles
from fabkit.films.design.problem import ReflectorProblem
from fabkit.films.design.target import Illumination, TargetCurve
from fabkit.films.followed_resonance import follow
from fabkit.films.graded import GradedFilm, graded_layers
from fabkit.films.layers import Items
from fabkit.films.optics import spot_response, stack_parts, surrounded
from fabkit.films.resonances import StackResonance
from fabkit.films.sample import FilmSample
from fabkit.films.spectrum import MAX_CROSSINGS, light_of
from fabkit.solvers.tmm.structure import Layers, Stack
from fabkit.spec.base import unchecked_copy
from fabkit.spec.etch import Tolerances
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.process import Scatter

ERRORS = ("rate", "porosity", "index", "drift", "timing_s")
"""The order of a vector of errors. All but the last are one number for a whole etch."""

WIDEST = 5.0
"""Draws are held to this many standard deviations."""

_LEAST_FACTOR = 0.01

MAX_WAVELENGTHS = 20_000
"""A finer spectrum is thinned to this for the draws."""

_BATCH = 32
_RANKING_DRAWS = 8
_BINS = 512
_FINEST = 1e-5  # departures from the nominal R are binned evenly below this, and by their logarithm above

Etcher = Callable[[Floats, np.random.Generator], Floats]
"""From a vector of `ERRORS` to a spectrum. The last is a standard deviation, for the generator."""


def deviations(given: Scatter, measured: Scatter | None) -> Floats:
    """The standard deviations. Porosity and index say the same thing, so either overrides both."""
    default = measured or Scatter()
    if given.porosity is not None or given.index is not None:
        default = unchecked_copy(default, porosity=None, index=None)
    chosen = (given if getattr(given, name) is not None else default for name in ERRORS)
    return np.array([getattr(source, name) or 0.0 for source, name in zip(chosen, ERRORS, strict=True)])


@dataclass(frozen=True)
class Distortion:
    """Each layer's index becomes gain · n + offset, and its thickness stretch · d."""

    gain: Floats
    offset: Floats
    stretch: Floats


@dataclass(frozen=True)
class Sensitivity:
    """For each layer, its share of the way down, and dn/dporosity.

    Errors in the index are those of the dry film. With filled pores, n = `filled_gain` · (n_dry − 1) +
    `filled_base` near each layer's own porosity.
    """

    position: Floats
    index_per_porosity: Floats
    filled_gain: Floats | float = 1.0
    filled_base: Floats | float = 1.0

    def distortion(self, errors: Floats) -> Distortion:
        """For the first four `ERRORS`. Drift scales the rate and n − 1 alike, as depletion does."""
        rate, porosity, index, drift = errors[:4]
        gain = np.maximum(1 + drift * self.position, _LEAST_FACTOR)
        offset = (1 - gain) * self.filled_base + index * self.filled_gain + porosity * self.index_per_porosity
        return Distortion(gain, offset, max(1 + rate, _LEAST_FACTOR) * gain)

    def index_margin(self, sigma: Floats, index_max: float) -> float:
        """How far an index can stray."""
        return float(WIDEST * (sigma[1:4] @ [abs(self.index_per_porosity).max(), 1, index_max - 1]))


def sensitivity_of(graded: GradedFilm) -> Sensitivity:
    family, position = graded.family, middles(graded.thickness_nm) / graded.thickness_nm.sum()
    if family.porous is None:
        return Sensitivity(position, np.zeros_like(graded.index))
    porosity, nudge = graded.level, 1e-6
    slope = (family.index(porosity + nudge) - family.index(porosity)) / nudge
    if family.porous.pores == "air":
        return Sensitivity(position, slope)
    dry = replace(family, porous=unchecked_copy(family.porous, pores="air"))
    gain = slope * nudge / (dry.index(porosity + nudge) - dry.index(porosity))
    return Sensitivity(position, slope, gain, graded.index - gain * (dry.index(porosity) - 1))


@dataclass(frozen=True)
class Spread:
    nominal: Floats
    mean: Floats
    percentiles: Floats
    """The 5th, 50th and 95th, of shape (3, wavelengths)."""
    scores: Floats
    """One for each draw."""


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
    lights = problem.lights
    places, wanted, weights = [], [], []
    for target, target_weight in zip(problem.targets, problem.shares, strict=True):
        row = quantities.index(target.quantity) * len(lights) + lights.index(target.light.canonical)
        inside = np.flatnonzero(target.covers(wavelength_nm))
        spacing = np.gradient(wavelength_nm[inside])
        places.append(row * len(wavelength_nm) + inside)
        wanted.append(target.at(wavelength_nm[inside]))
        weights.append(target_weight * spacing / spacing.sum())
    return np.concatenate(places), np.concatenate(wanted), np.concatenate(weights)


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
            covered = [other.covers(wavelength) & (other is not target) for other in problem.targets]
            shared = np.any(covered, axis=0)
            wavelength = np.union1d(wavelength[~inside | shared], filling)
    return wavelength


def etcher(
    calibration: Calibration,
    steps: Steps,
    sigma: Floats,
    wavelength_nm: Floats,
    reflect: Callable[[Layers], Floats],
) -> Etcher:
    """All that the draws share is worked out once, so that each costs one pass of the solver."""
    level, thickness, step = slices(calibration, steps)
    family, index = calibration.family, calibration.index_of(level)
    nominal = GradedFilm(family, index, thickness)
    sensitivity, blur = sensitivity_of(nominal), nominal.blur
    margin, (least, most) = sensitivity.index_margin(sigma, index.max()), family.index_range
    low, high = max(index.min() - margin, least), min(index.max() + margin, most)
    grade = family.grade(low, high, wavelength_nm)
    times, source = steps.edges_s, np.flatnonzero(steps.role == LAYER)[step]

    def etch(errors: Floats, generator: np.random.Generator) -> Floats:
        change = sensitivity.distortion(errors)
        stretch = change.stretch
        if errors[-1]:
            switched = np.maximum.accumulate(times + errors[-1] * generator.standard_normal(len(times)))
            stretch = stretch * (np.diff(switched) / steps.duration_s)[source]
        moved = (change.gain * index + change.offset).clip(low, high)
        layers = blur(moved, stretch * thickness)[:2] if blur else (moved, stretch * thickness)
        return reflect(graded_layers(grade, *layers))

    return etch


def drawn(etch: Etcher, sigma: Floats, draws: int, seed: int) -> Iterator[Floats]:
    """The draws, in batches. Draw i depends on the seed and on i alone."""

    def draw(number: int) -> Floats:
        generator = np.random.default_rng([seed, number])
        standard_scores = generator.standard_normal(len(sigma) - 1).clip(-WIDEST, WIDEST)
        return etch(sigma * np.append(standard_scores, 1), generator)

    with progress("Drawing errors", draws) as update:
        for start in range(0, draws, _BATCH):
            end = min(start + _BATCH, draws)
            yield np.array(thread_map(draw, range(start, end)))
            update(end, "")


def monte_carlo(
    etch: Etcher, nominal: Floats, sigma: Floats, draws: int, seed: int, score: Callable[[Floats], float]
) -> Spread:
    tally, scores = _Tally(nominal), []
    for batch in drawn(etch, sigma, draws, seed):
        scores += [score(reflected) for reflected in batch]
        tally.add(batch)
    percentiles = np.array([tally.quantile(share) for share in (0.05, 0.5, 0.95)])
    return Spread(nominal, tally.total / draws, percentiles, np.array(scores))


def effects(etch: Etcher, sigma: Floats, seed: int, change: Callable[[Floats], float]) -> dict[str, float]:
    """The mean of `change` under each error alone, greatest first.

    An error takes the means of equally likely slices of its bell curve, which a few hundred random draws
    would not better.
    """
    bell = NormalDist()
    heights = [0, *(bell.pdf(bell.inv_cdf(i / _RANKING_DRAWS)) for i in range(1, _RANKING_DRAWS)), 0]
    sizes = -np.diff(heights) * _RANKING_DRAWS

    def alone(task: tuple[int, int]) -> float:
        which, number = task
        errors = np.zeros_like(sigma)
        errors[which] = sigma[which] * (1 if ERRORS[which] == "timing_s" else sizes[number])
        return change(etch(errors, np.random.default_rng([seed, number])))

    found = {
        ERRORS[which]: float(np.mean(thread_map(alone, [(which, n) for n in range(_RANKING_DRAWS)])))
        for which in np.flatnonzero(sigma).tolist()
    }
    return dict(sorted(found.items(), key=lambda item: -item[1]))


class _Tally:
    """A histogram for each wavelength. A quantile is good to a few percent of its distance from nominal."""

    _REACH = float(np.arcsinh(1 / _FINEST))

    def __init__(self, nominal: Floats) -> None:
        self.nominal = nominal
        self.counts = np.zeros((len(nominal), _BINS), np.int32)
        self.total = np.zeros_like(nominal)
        self.least, self.most = np.full_like(nominal, np.inf), np.full_like(nominal, -np.inf)

    def add(self, spectra: Floats) -> None:
        place = (np.arcsinh((spectra - self.nominal) / _FINEST) / self._REACH + 1) * (_BINS / 2)
        rows = np.arange(len(self.nominal))
        for bins in place.astype(np.int64).clip(0, _BINS - 1):
            self.counts[rows, bins] += 1
        self.total += spectra.sum(axis=0)
        self.least, self.most = np.minimum(self.least, spectra.min(0)), np.maximum(self.most, spectra.max(0))

    def quantile(self, share: float) -> Floats:
        running = self.counts.cumsum(axis=1, dtype=np.int32)
        rank, rows = share * running[0, -1], np.arange(len(running))
        bins = (running >= rank).argmax(axis=1)
        place = bins + 1 - (running[rows, bins] - rank) / self.counts[rows, bins]
        departure = _FINEST * np.sinh((2 * place / _BINS - 1) * self._REACH)
        return np.asarray((self.nominal + departure).clip(self.least, self.most))
