"""The search for the omnidirectional filter's thickness factor f and its number of periods N.

Both methods run a genetic algorithm. The published one uses the publication's settings, and the refined one
follows a much shorter run with ever finer scans of f.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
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
"""The genetic settings of the refined method. They are a heuristic choice for a short run, which only has to
find the right neighbourhood for the scans.
"""
F_STEPS = 5000
"""The number of values of f, which runs from 0.5001 to 1 in steps of 0.0001, the precision of the published
value.
"""
F_BITS = 13
"""The fewest bits that encode that many values."""
SCAN_STEPS = (0.01, 0.001, 0.0001)
"""The step in f of each scan, down to its resolution."""
SCAN_HALF_WIDTH = 10
"""Each scan takes this many steps to either side of the best f, and so covers one step of the scan before."""
BATCH = 16
"""The number of designs that a worker gets at once. It affects only the speed."""


@dataclass(frozen=True)
class FilterSearch:
    """The outcome of a search."""

    best: Filter
    scores: dict[Filter, float]
    """The fitness of every design that was tried."""


def search_filter(spec: OmniFilterSpec, ledger: SearchLedger) -> FilterSearch:
    """Return the best design, varying whichever of f and N the spec leaves out."""
    preset = PUBLISHED_FILTER if spec.method == "published" else REFINED
    bits = F_BITS * (spec.f is None) + spec.max_periods.bit_length() * (spec.periods is None)
    settings = spec.genetic.over(preset)
    genomes, values = evolve(partial(_genome_fitness, spec), bits, settings, spec.seed, ledger, batch=BATCH)
    scores = {decode(spec, genome): value for genome, value in zip(genomes, values.tolist(), strict=True)}
    if spec.method == "refined":
        _scan(spec, scores, ledger)
    return FilterSearch(_best(scores), scores)


def decode(spec: OmniFilterSpec, genome: Bools) -> Filter:
    """Return the design that a genome encodes, with the bits of f first and then those of N.

    The refined method reads them as Gray codes, in which neighbouring values differ by one bit.
    """

    def pick(bits: Bools, choices: int) -> int:
        """Return the number from 1 to `choices` that the bits encode."""
        digits = np.logical_xor.accumulate(bits) if spec.method == "refined" else bits
        return 1 + int(digits @ 2 ** np.arange(len(bits))[::-1]) * choices // 2 ** len(bits)

    split = F_BITS * (spec.f is None)
    f = spec.f or (F_STEPS + pick(genome[:split], F_STEPS)) / (2 * F_STEPS)
    return Filter(spec.n_high, spec.n_low, f, spec.periods or pick(genome[split:], spec.max_periods))


def fitness(spec: OmniFilterSpec, design: Filter) -> float:
    """Return a design's fitness by the measure that the spec chooses."""
    return published_fitness(design) if spec.goal == "published" else band_fitness(design)


def _genome_fitness(spec: OmniFilterSpec, genome: Bools) -> float:
    return fitness(spec, decode(spec, genome))


def _best(scores: dict[Filter, float]) -> Filter:
    """Return the fittest design.

    Of equals, it is the one with fewer layers, and then that with the larger f, which is further from
    splitting the band.
    """
    return max(scores, key=lambda design: (scores[design], -design.periods, design.f))


def _scan(spec: OmniFilterSpec, scores: dict[Filter, float], ledger: SearchLedger) -> None:
    """Add ever finer scans of f around the best designs to `scores`, until the budget ends."""
    every_count = [spec.periods] if spec.periods else range(1, spec.max_periods + 1)
    with progress("Refining", len(SCAN_STEPS)) as update:
        for done, step in enumerate(SCAN_STEPS, start=1):
            if ledger.used >= 1:
                return
            designs = [
                design
                for centre in _scan_centres(scores, every_count, is_first=done == 1)
                for design in _neighbours(centre, step if spec.f is None else 0.0)
                if design not in scores
            ]
            values = ledger.score("scan", partial(fitness, spec), designs, BATCH)
            scores.update(zip(designs, values, strict=False))
            ledger.note("scan")
            update(done, f"best {ledger.best:.4g}")


def _scan_centres(scores: dict[Filter, float], counts: Iterable[int], is_first: bool) -> list[Filter]:
    """Return the designs around which to scan.

    The first scan takes the best f with every N in `counts`. Later ones take the best design of each N, if
    its fitness is within 5% of the best of all.
    """
    best = _best(scores)
    if is_first:
        return [replace(best, periods=count) for count in counts]
    groups = ({one: score for one, score in scores.items() if one.periods == count} for count in counts)
    leaders = [_best(group) for group in groups if group]
    return [design for design in leaders if scores[design] > 0.95 * scores[best]]


def _neighbours(centre: Filter, step: float) -> list[Filter]:
    """Return the designs of one scan of f around `centre`, or only that design if `step` is 0."""
    if not step:
        return [centre]
    values = (round(centre.f + step * offset, 4) for offset in range(-SCAN_HALF_WIDTH, SCAN_HALF_WIDTH + 1))
    return [replace(centre, f=f) for f in values if 0.5 < f <= 1]
