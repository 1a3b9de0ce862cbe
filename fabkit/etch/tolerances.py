"""The `[tolerances]` table: a Monte Carlo study of the run-to-run errors of an anodisation.

Each *draw* is one simulated etch with normally distributed errors. The study gives the percentiles of the
spectrum, the RMS error of each draw, and a ranking of the sources of error. Spectra are accumulated in
histograms, so their memory does not grow with the number of draws.

The *bench* is the calibrated process together with the cell's area and the current source. A reflector's
*targets* are the spectra that it is designed to match. `light` gives the wavelengths, angles and
polarisations of the spec's spectrum, and `lights` are illuminations, each with one angle of incidence and one
polarisation.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError
from fabkit.core.progress import progress
from fabkit.core.threads import thread_map
from fabkit.etch.bench import Bench
from fabkit.etch.calibration import Calibration
from fabkit.etch.replay import film_slices
from fabkit.etch.steps import LAYER, Steps, midpoints
from fabkit.films.design.problem import Illumination, ReflectorProblem, TargetCurve
from fabkit.films.graded import GradedFilm, graded_layers
from fabkit.films.layers import LayerTree
from fabkit.films.optics import build_stack, spot_response, stack_parts
from fabkit.films.resonances import StackResonance, resonance_tracker
from fabkit.films.sample import FilmSample
from fabkit.films.spectrum import MAX_CROSSINGS, spectrum_grid
from fabkit.solvers.tmm.structure import Layers, Stack
from fabkit.spec.base import unchecked_copy
from fabkit.spec.etch import Tolerances
from fabkit.spec.light import FilmSpec, Spectrum
from fabkit.spec.process import Scatter

ERRORS = ("rate", "porosity", "index", "drift", "timing_s")
"""The order of the entries in a vector of errors, or of their standard deviations `sigma`.

"rate" is the relative error of the etch rate, and "porosity" and "index" are offsets of every layer. "drift"
is the relative change of the etch rate and of n − 1 from the top of the film to its bottom. These four take
one value for a whole etch. The timing error, in s, is drawn anew for each step boundary.
"""

MAX_SIGMAS = 5.0
"""The first four errors are clipped at this many standard deviations, which bounds the indices to tabulate.

Fewer than one normal draw in a million lies beyond it.
"""

_MIN_SCALE = 0.01
"""The floor on factors that scale a thickness or n − 1, which keeps them positive under very large errors."""

MAX_WAVELENGTHS = 20_000
"""The number of points to which a finer spectrum is thinned, to bound the time and the histograms (41 MB)."""

_BATCH_SIZE = 32
"""The number of draws that are solved in parallel and held in memory at once. It changes no draw."""
_RANKING_DRAWS = 8
"""The number of stratified samples over which each error's effect is averaged, at one spectrum each."""
_BINS = 512
"""Histogram bins for each wavelength. More take more memory, and with 512 each logarithmic bin is 5% wide."""
_LINEAR_WIDTH = 1e-5
"""Deviations from the nominal spectrum are binned linearly below this size and logarithmically above it.

It lies well below what a spectrometer resolves. A smaller value would widen the logarithmic bins.
"""

EtchSimulator = Callable[[Floats, np.random.Generator], Floats]
"""A function that returns the spectrum of one etch from a vector of `ERRORS` and a random generator.

The last entry of the vector is the standard deviation of the timing errors, which the generator draws.
"""


def error_sigmas(specified: Scatter, measured: Scatter | None) -> Floats:
    """Return the standard deviation of each of `ERRORS`: the given one, else the measured one, else zero.

    Errors of porosity and of index describe the same thing, so if either is given, both measured values are
    ignored.
    """
    default = measured or Scatter()
    if specified.porosity is not None or specified.index is not None:
        default = unchecked_copy(default, porosity=None, index=None)
    chosen = (specified if getattr(specified, name) is not None else default for name in ERRORS)
    return np.array([getattr(source, name) or 0.0 for source, name in zip(chosen, ERRORS, strict=True)])


@dataclass(frozen=True)
class FilmDistortion:
    """The effect of errors on each layer's index and thickness: n → gain · n + offset, d → stretch · d."""

    gain: Floats
    offset: Floats
    stretch: Floats


@dataclass(frozen=True)
class ErrorSensitivity:
    """The linearised response of a film's layers to the errors of an etch, as arrays of shape (layers,).

    `position` is the depth of a layer's middle as a fraction of the film's thickness, and
    `index_per_porosity` is dn/d(porosity). Index errors refer to the dry film. With filled pores, the index
    near each layer's own porosity is n = filled_gain · (n_dry − 1) + filled_base.
    """

    position: Floats
    index_per_porosity: Floats
    filled_gain: Floats | float = 1.0
    filled_base: Floats | float = 1.0

    def distortion(self, errors: Floats) -> FilmDistortion:
        """Return the distortion caused by the first four `ERRORS`.

        Drift scales the etch rate and n − 1 by the same factor, which is linear in depth, as HF depletion
        does.
        """
        rate, porosity, index, drift = errors[:4]
        gain = np.maximum(1 + drift * self.position, _MIN_SCALE)
        offset = (1 - gain) * self.filled_base + index * self.filled_gain + porosity * self.index_per_porosity
        return FilmDistortion(gain, offset, max(1 + rate, _MIN_SCALE) * gain)

    def index_margin(self, sigma: Floats, index_max: float) -> float:
        """Return a bound on the change of any layer's index when each error is at `MAX_SIGMAS` deviations.

        The errors of porosity, index and drift, `sigma[1:4]`, change n by dn/d(porosity), 1 and at most n − 1
        per unit of error.
        """
        return float(MAX_SIGMAS * (sigma[1:4] @ [abs(self.index_per_porosity).max(), 1, index_max - 1]))


def error_sensitivity(graded: GradedFilm) -> ErrorSensitivity:
    """Return the sensitivity of a film to etch errors, using a forward difference in porosity."""
    family, position = graded.family, midpoints(graded.thickness_nm) / graded.thickness_nm.sum()
    if family.porous is None:
        return ErrorSensitivity(position, np.zeros_like(graded.index))
    porosity, delta = graded.level, 1e-6
    slope = (family.index(porosity + delta) - family.index(porosity)) / delta
    if family.porous.pores == "air":
        return ErrorSensitivity(position, slope)
    dry = replace(family, porous=unchecked_copy(family.porous, pores="air"))
    gain = slope * delta / (dry.index(porosity + delta) - dry.index(porosity))
    return ErrorSensitivity(position, slope, gain, graded.index - gain * (dry.index(porosity) - 1))


@dataclass(frozen=True)
class SpectrumSpread:
    """The statistics of a spectrum over the draws. `nominal` is the spectrum without errors."""

    nominal: Floats
    mean: Floats
    percentiles: Floats
    """The 5th, 50th and 95th percentiles, of shape (3, points)."""
    rms_errors: Floats
    """The RMS difference of each draw from a reflector's targets, or from a stack's nominal spectrum."""


@dataclass(frozen=True, eq=False)
class ToleranceStudy:
    """The outcome of a Monte Carlo study, for the `quantities` R and perhaps T under each of the `lights`."""

    settings: Tolerances
    sigma: Mapping[str, float]
    """The standard deviation of each error."""
    wavelength_nm: Floats
    quantities: Sequence[str]
    lights: Sequence[Illumination]
    spread: SpectrumSpread
    """Its spectra are arrays of shape (quantities, lights, wavelengths), flattened."""
    ranking: Mapping[str, float]
    """The mean RMS change of the spectrum that each error causes on its own, in descending order."""
    targets: Sequence[TargetCurve]
    """The targets of a reflector; empty for a stack."""
    resonance: Floats | None = None
    """The wavelength in nm and Q of the tracked resonance, of shape (draws, 2); NaN where it is not found."""


def check_tolerances(spec: FilmSpec, bench: Bench, layers: int, wavelengths: int) -> None:
    """Raise an InputError if `[tolerances]` has no errors, has an inapplicable one, or is too large.

    `layers` and `wavelengths` are the numbers of each in one draw. Their product with the number of draws
    must not exceed `MAX_CROSSINGS`.
    """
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
    support: LayerTree = (),
) -> ToleranceStudy | None:
    """Return the Monte Carlo study of a recipe, or None if the spec has no `[tolerances]` table.

    A reflector, for which `problem` is given, is scored against its targets. A stack is scored against its
    own nominal reflectance, at its first angle and polarisation. `support` holds the layers beneath the film.
    """
    if spec.tolerances is None:
        return None
    targets = problem.targets if problem else ()
    quantities = ("R", "T") if any(target.quantity == "T" for target in targets) else ("R",)
    lights = (
        problem.illuminations
        if problem
        else [Illumination(spectrum_grid(light)[1][0], light.polarization[0])]
    )
    wavelength = _wavelengths(light, problem, MAX_WAVELENGTHS // (len(quantities) * len(lights)))
    check_tolerances(spec, bench, len(steps.layer_steps) * len(lights), len(wavelength))
    below = build_stack(spec, stack_parts(support, wavelength, spec.substrate), wavelength)

    def spectra(layers: Layers) -> Floats:
        """Return the spectra of a film on its support, for every quantity and illumination, flattened."""
        stack = Stack((layers, *below.parts), below.ambient, below.substrate)
        solved = [spot_response(spec, stack, wavelength, one.angle_deg, one.polarization) for one in lights]
        return np.ravel([getattr(one, quantity) for quantity in quantities for one in solved])

    sigma, seed = error_sigmas(spec.tolerances, bench.process.scatter), spec.tolerances.seed
    simulate = etch_simulator(bench.calibration, steps, sigma, wavelength, spectra)
    nominal = simulate(0 * sigma, np.random.default_rng(seed))
    scored, desired, weight = np.arange(len(nominal)), nominal, np.full(len(nominal), 1 / len(nominal))
    if problem:
        scored, desired, weight = _target_samples(problem, quantities, wavelength)

    def rms_difference(spectrum: Floats, reference: Floats) -> float:
        """Return the weighted RMS difference from `reference`, which holds only the scored points."""
        return float(np.sqrt(weight @ (spectrum[scored] - reference) ** 2))

    batches = _draw_batches(simulate, sigma, spec.tolerances.draws, seed)
    spread = _spectrum_spread(batches, nominal, lambda spectrum: rms_difference(spectrum, desired))
    ranking = _rank_errors(simulate, sigma, seed, lambda spectrum: rms_difference(spectrum, nominal[scored]))
    sigmas = dict(zip(ERRORS, sigma, strict=True))
    return ToleranceStudy(spec.tolerances, sigmas, wavelength, quantities, lights, spread, ranking, targets)


def with_resonance(
    study: ToleranceStudy, bench: Bench, steps: Steps, sample: FilmSample, resonance: StackResonance
) -> ToleranceStudy:
    """Return the study with the wavelength and Q of a resonance, followed through the same draws."""
    sigma = np.array(list(study.sigma.values()))
    simulate = etch_simulator(bench.calibration, steps, sigma, *resonance_tracker(sample, resonance))
    batches = _draw_batches(simulate, sigma, study.settings.draws, study.settings.seed)
    return replace(study, resonance=np.vstack(list(batches)))


def _target_samples(
    problem: ReflectorProblem, quantities: Sequence[str], wavelength_nm: Floats
) -> tuple[Ints, Floats, Floats]:
    """Return where the targets lie in the flattened spectra, their values there, and weights that sum to 1.

    A target's weight is spread over its points in proportion to the local wavelength spacing.
    """
    lights = problem.illuminations
    positions, desired, weights = [], [], []
    for target, target_weight in zip(problem.targets, problem.normalized_weights, strict=True):
        row = quantities.index(target.quantity) * len(lights) + lights.index(target.light.canonical)
        inside = np.flatnonzero(target.covers(wavelength_nm))
        spacing = np.gradient(wavelength_nm[inside])
        positions.append(row * len(wavelength_nm) + inside)
        desired.append(target.at(wavelength_nm[inside]))
        weights.append(target_weight * spacing / spacing.sum())
    return np.concatenate(positions), np.concatenate(desired), np.concatenate(weights)


def _wavelengths(light: Spectrum, problem: ReflectorProblem | None, max_count: int) -> Floats:
    """Return the wavelengths of the study: those of the spectrum, thinned to about `max_count`.

    Where they sample a target's band too coarsely, the target's own grid replaces them. That grid is thinned
    to at most `max_count` divided by the number of targets, or to 200 points if that is more. The expression
    -(-a // b) is a/b rounded up.
    """
    wavelength = np.unique(spectrum_grid(light)[0])
    wavelength = wavelength[:: -(-len(wavelength) // max_count)]
    if problem is None:
        return wavelength
    for target in problem.targets:
        (short, long), inside = target.band_nm, target.covers(wavelength)
        if np.diff([short, *wavelength[inside], long]).max() > target.sampling_step_nm:
            target_grid = problem.scoring_grid_nm(target)
            target_grid = target_grid[:: -(-len(target_grid) // max(max_count // len(problem.targets), 200))]
            # The spectrum's own points in the band are dropped, unless another target is scored on them.
            covered = [other.covers(wavelength) & (other is not target) for other in problem.targets]
            shared = np.any(covered, axis=0)
            wavelength = np.union1d(wavelength[~inside | shared], target_grid)
    return wavelength


def etch_simulator(
    calibration: Calibration,
    steps: Steps,
    sigma: Floats,
    wavelength_nm: Floats,
    reflect: Callable[[Layers], Floats],
) -> EtchSimulator:
    """Return a function that simulates one etch of these steps with given errors.

    `reflect` computes the returned spectrum from the perturbed layers. The film's thin uniform slices and the
    table of indices, which covers errors with the standard deviations `sigma`, are prepared once, so that
    each draw costs one pass of the transfer-matrix solver.
    """
    level, thickness, step = film_slices(calibration, steps)
    family, index = calibration.family, calibration.index_of(level)
    nominal = GradedFilm(family, index, thickness)
    sensitivity, blur = error_sensitivity(nominal), nominal.blur
    margin, (min_index, max_index) = sensitivity.index_margin(sigma, index.max()), family.index_range
    low, high = max(index.min() - margin, min_index), min(index.max() + margin, max_index)
    grade = family.grade(low, high, wavelength_nm)
    times, step_of_slice = steps.boundaries_s, np.flatnonzero(steps.role == LAYER)[step]

    def simulate(errors: Floats, generator: np.random.Generator) -> Floats:
        distortion = sensitivity.distortion(errors)
        stretch = distortion.stretch
        if errors[-1]:
            switch_times = np.maximum.accumulate(times + errors[-1] * generator.standard_normal(len(times)))
            stretch = stretch * (np.diff(switch_times) / steps.duration_s)[step_of_slice]
        perturbed = (distortion.gain * index + distortion.offset).clip(low, high)
        layers = blur(perturbed, stretch * thickness)[:2] if blur else (perturbed, stretch * thickness)
        return reflect(graded_layers(grade, *layers))

    return simulate


def _draw_batches(simulate: EtchSimulator, sigma: Floats, draws: int, seed: int) -> Iterator[Floats]:
    """Yield simulated spectra in batches of shape (draws, points). Draw i depends only on `seed` and i."""

    def draw(number: int) -> Floats:
        generator = np.random.default_rng([seed, number])
        standard_scores = generator.standard_normal(len(sigma) - 1).clip(-MAX_SIGMAS, MAX_SIGMAS)
        return simulate(sigma * np.append(standard_scores, 1), generator)

    with progress("Drawing errors", draws) as update:
        for start in range(0, draws, _BATCH_SIZE):
            end = min(start + _BATCH_SIZE, draws)
            yield np.array(thread_map(draw, range(start, end)))
            update(end, "")


def _spectrum_spread(
    batches: Iterator[Floats], nominal: Floats, score: Callable[[Floats], float]
) -> SpectrumSpread:
    """Return the statistics of batches of simulated spectra. `score` gives the RMS error of one spectrum."""
    histogram, rms_errors = _RunningHistogram(nominal), []
    for batch in batches:
        rms_errors += [score(spectrum) for spectrum in batch]
        histogram.add(batch)
    percentiles = np.array([histogram.quantile(fraction) for fraction in (0.05, 0.5, 0.95)])
    return SpectrumSpread(nominal, histogram.total / len(rms_errors), percentiles, np.array(rms_errors))


def _rank_errors(
    simulate: EtchSimulator, sigma: Floats, seed: int, change: Callable[[Floats], float]
) -> dict[str, float]:
    """Return the mean of `change(spectrum)` under each nonzero error on its own, in descending order.

    The normal distribution is cut into equally probable strata, and the error takes the mean of each in turn.
    This is as accurate as a few hundred random draws. Timing errors are drawn at random instead.
    """
    normal = NormalDist()
    pdf_at_edges = [0, *(normal.pdf(normal.inv_cdf(i / _RANKING_DRAWS)) for i in range(1, _RANKING_DRAWS)), 0]
    stratum_means = -np.diff(pdf_at_edges) * _RANKING_DRAWS

    def effect_of(kind: int, number: int) -> float:
        """Return the change caused by error `kind` alone, in stratum `number`."""
        errors = np.zeros_like(sigma)
        errors[kind] = sigma[kind] * (1 if ERRORS[kind] == "timing_s" else stratum_means[number])
        return change(simulate(errors, np.random.default_rng([seed, number])))

    effects = {}
    for kind in np.flatnonzero(sigma).tolist():
        effects[ERRORS[kind]] = float(np.mean(thread_map(partial(effect_of, kind), range(_RANKING_DRAWS))))
    return dict(sorted(effects.items(), key=lambda item: -item[1]))


class _RunningHistogram:
    """A histogram at each wavelength of the deviations from the nominal spectrum, on an arcsinh scale.

    A quantile is accurate to a few percent of its distance from the nominal value.
    """

    _ARCSINH_LIMIT = float(np.arcsinh(1 / _LINEAR_WIDTH))
    """The end of the scale, which corresponds to the largest possible deviation, 1."""

    def __init__(self, nominal: Floats) -> None:
        self.nominal = nominal
        self.counts = np.zeros((len(nominal), _BINS), np.int32)
        self.total = np.zeros_like(nominal)
        self.minimum, self.maximum = np.full_like(nominal, np.inf), np.full_like(nominal, -np.inf)

    def add(self, spectra: Floats) -> None:
        """Count a batch of spectra, of shape (draws, points)."""
        scaled = np.arcsinh((spectra - self.nominal) / _LINEAR_WIDTH) / self._ARCSINH_LIMIT
        position = (scaled + 1) * (_BINS / 2)
        rows = np.arange(len(self.nominal))
        for bins in position.astype(np.int64).clip(0, _BINS - 1):
            self.counts[rows, bins] += 1
        self.total += spectra.sum(axis=0)
        self.minimum = np.minimum(self.minimum, spectra.min(axis=0))
        self.maximum = np.maximum(self.maximum, spectra.max(axis=0))

    def quantile(self, fraction: float) -> Floats:
        """Return the quantile at each wavelength, interpolated in its bin and clipped to the data."""
        cumulative = self.counts.cumsum(axis=1, dtype=np.int32)
        rank, rows = fraction * cumulative[0, -1], np.arange(len(cumulative))
        bins = (cumulative >= rank).argmax(axis=1)
        position = bins + 1 - (cumulative[rows, bins] - rank) / self.counts[rows, bins]
        deviation = _LINEAR_WIDTH * np.sinh((2 * position / _BINS - 1) * self._ARCSINH_LIMIT)
        return np.asarray((self.nominal + deviation).clip(self.minimum, self.maximum))
