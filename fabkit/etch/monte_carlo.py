"""Monte Carlo over the errors of an etch, in memory that does not grow with the number of draws."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import progress
from fabkit.core.threads import thread_map
from fabkit.etch.calibration import Calibration
from fabkit.etch.errors import ERRORS, WIDEST, sensitivity_of
from fabkit.etch.replay import slices
from fabkit.etch.steps import LAYER, Steps
from fabkit.films.graded import GradedFilm, graded_layers
from fabkit.solvers.tmm.structure import Layers

_BATCH = 32
_RANKING_DRAWS = 8
_BINS = 512
_FINEST = 1e-5  # departures from the nominal R are binned evenly below this, and by their logarithm above

Etcher = Callable[[Floats, np.random.Generator], Floats]
"""From a vector of `ERRORS` to a spectrum. The last is a standard deviation, for the generator."""


@dataclass(frozen=True)
class Spread:
    nominal: Floats
    mean: Floats
    percentiles: Floats
    """The 5th, 50th and 95th, of shape (3, wavelengths)."""
    scores: Floats
    """One for each draw."""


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
        return etch(
            sigma * np.append(generator.standard_normal(len(sigma) - 1).clip(-WIDEST, WIDEST), 1), generator
        )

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
