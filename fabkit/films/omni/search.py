"""The search for the omnidirectional filter's f and N."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fabkit.core.arrays import Bools
from fabkit.core.progress import progress
from fabkit.films.omni.bands import band_fitness, published_fitness
from fabkit.films.omni.structure import Filter
from fabkit.search.genetic import SearchLedger, evolve
from fabkit.spec.omni_filter import OmniFilterSpec
from fabkit.spec.search import PUBLISHED_FILTER, GeneticSettings

REFINED = GeneticSettings(
    population=60, generations=6, crossover=0.9, mutation=0.08, selection="tournament", elite=2
)
F_STEPS = 5000
"""f runs from 0.5001 to 1 in steps of 0.0001."""
F_BITS = 13
SCAN_STEPS = (0.01, 0.001, 0.0001)
SCAN_REACH = 10
"""Each scan takes this many steps of f to either side of the best so far."""
BATCH = 16


@dataclass(frozen=True)
class FilterSearch:
    best: Filter
    scores: dict[Filter, float]
    """The fitness of every design that was tried."""


def search(spec: OmniFilterSpec, tally: SearchLedger) -> FilterSearch:
    """Find whichever of f and N the spec leaves out."""
    preset = PUBLISHED_FILTER if spec.method == "published" else REFINED
    bits = F_BITS * (spec.f is None) + spec.max_periods.bit_length() * (spec.periods is None)
    genomes, values = evolve(
        partial(_genome_fitness, spec), bits, spec.genetic.over(preset), spec.seed, tally, batch=BATCH
    )
    scores = {decode(spec, genome): value for genome, value in zip(genomes, values.tolist(), strict=True)}
    if spec.method == "refined":
        _scan(spec, scores, tally)
    return FilterSearch(_best(scores), scores)


def decode(spec: OmniFilterSpec, genome: Bools) -> Filter:
    """The bits of f, and then those of N. The refined method reads them as Gray codes, in which
    neighbouring values differ by one bit."""

    def pick(bits: Bools, choices: int) -> int:
        digits = np.logical_xor.accumulate(bits) if spec.method == "refined" else bits
        return 1 + int(digits @ 2 ** np.arange(len(bits))[::-1]) * choices // 2 ** len(bits)

    split = F_BITS * (spec.f is None)
    f = spec.f or (F_STEPS + pick(genome[:split], F_STEPS)) / (2 * F_STEPS)
    return Filter(spec.n_high, spec.n_low, f, spec.periods or pick(genome[split:], spec.max_periods))


def fitness(spec: OmniFilterSpec, design: Filter) -> float:
    return published_fitness(design) if spec.goal == "published" else band_fitness(design)


def _genome_fitness(spec: OmniFilterSpec, genome: Bools) -> float:
    return fitness(spec, decode(spec, genome))


def _best(scores: dict[Filter, float]) -> Filter:
    """Of equals, the one with fewer layers; then the larger f, which is further from splitting the band."""
    return max(scores, key=lambda design: (scores[design], -design.periods, design.f))


def _scan(spec: OmniFilterSpec, scores: dict[Filter, float], tally: SearchLedger) -> None:
    """Add ever finer scans of f around the best design, for each N that comes near it, to `scores`."""
    every_count = [spec.periods] if spec.periods else range(1, spec.max_periods + 1)
    with progress("Refining", len(SCAN_STEPS)) as update:
        for done, step in enumerate(SCAN_STEPS, start=1):
            if tally.used >= 1:
                return
            designs = [
                design
                for centre in _leaders(scores, every_count, everyone=done == 1)
                for design in _neighbours(centre, step if spec.f is None else 0.0)
                if design not in scores
            ]
            scores.update(
                zip(designs, tally.score("scan", partial(fitness, spec), designs, BATCH), strict=False)
            )
            tally.note("scan")
            update(done, f"best {tally.best:.4g}")


def _leaders(scores: dict[Filter, float], counts: Iterable[int], everyone: bool) -> list[Filter]:
    """Where to scan: at first the best f with every N, and later the best design of each N within 5%."""
    best = _best(scores)
    if everyone:
        return [Filter(best.n_high, best.n_low, best.f, count) for count in counts]
    groups = (
        {design: score for design, score in scores.items() if design.periods == count} for count in counts
    )
    leaders = [_best(group) for group in groups if group]
    return [design for design in leaders if scores[design] > 0.95 * scores[best]]


def _neighbours(centre: Filter, step: float) -> list[Filter]:
    if not step:
        return [centre]
    values = (round(centre.f + step * offset, 4) for offset in range(-SCAN_REACH, SCAN_REACH + 1))
    return [Filter(centre.n_high, centre.n_low, f, centre.periods) for f in values if 0.5 < f <= 1]
