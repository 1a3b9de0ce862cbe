"""A seeded genetic algorithm on strings of bits, and the ledger of a search's budget.

A *genome* is a string of bits that encodes one design, and the caller decodes it in its fitness function. The
*budget* limits the number of evaluations, the time, or both. Evaluations go through a `Journal`, which runs
them in parallel and records them, so that an interrupted search resumes with the same results.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.checkpoint import Journal
from fabkit.core.progress import progress
from fabkit.spec.search import Budget, GeneticSettings

MAX_IDLE_GENERATIONS = 100
"""Evolution ends after this many consecutive generations without a new design, which cost no budget and could
otherwise go on for ever. The round number leaves rare mutations time to occur.
"""


class HistoryRow(NamedTuple):
    """The state of a search after one generation or other step. The fields are the columns of history.csv."""

    stage: str
    evaluations: int
    best_fitness: float
    mean_fitness: float


@dataclass(frozen=True)
class History:
    """The total number of evaluations of a finished search, and its progress step by step."""

    evaluations: int
    rows: Sequence[HistoryRow]


@dataclass
class SearchLedger:
    """The evaluations that a search has used and its best fitness so far, shared by all its stages."""

    journal: Journal
    budget: Budget
    evaluations: int = 0
    best: float = -math.inf
    rows: list[HistoryRow] = field(default_factory=list)

    @property
    def fraction_used(self) -> float:
        """The fraction of the budget that has been used, in evaluations or in time."""
        return self.budget.used(self.evaluations, self.journal.seconds)

    def score(
        self, stage: str, fitness: Callable[[Any], float], designs: Sequence[Any], batch: int = 1
    ) -> list[float]:
        """Return the fitness of each design, in order. The list is cut short if the budget ends.

        Designs are evaluated in parallel, `batch` to a task. An undefined fitness is −∞. `evaluations` and
        `best` are updated, and `stage` labels the records in the journal.
        """
        scores: list[float] = []
        if self.fraction_used >= 1:
            return scores
        if self.budget.evaluations is not None:
            designs = designs[: self.budget.evaluations - self.evaluations]
        for value in self.journal.map(stage, fitness, designs, batch):
            scores.append(-math.inf if value is None else value)
            self.evaluations += 1
            self.best = max(self.best, scores[-1])
            if self.fraction_used >= 1:
                break
        return scores

    def record(self, stage: str, mean: float = math.nan) -> None:
        """Add a row to the history, with the `mean` fitness of this step if it has one."""
        self.rows.append(HistoryRow(stage, self.evaluations, self.best, mean))

    def history(self) -> History:
        return History(self.evaluations, tuple(self.rows))


def evolve(
    fitness: Callable[[Bools], float],
    bits: int,
    settings: GeneticSettings,
    seed: int,
    ledger: SearchLedger,
    *,
    batch: int = 1,
) -> tuple[Bools, Floats]:
    """Maximise `fitness`, and return all the genomes evaluated, of shape (designs, bits), and their fitness.

    They are sorted by descending fitness, with ties in the order of evaluation. A genome is evaluated, and
    charged to the budget in `ledger`, only once. Each generation adds a row to the ledger's history.
    """
    generator = np.random.default_rng(seed)
    population = generator.random((settings.population, bits)) < 0.5
    known: dict[bytes, float] = {}
    idle = 0
    with progress("Evolving", 1.0) as update:
        for generation in range(1, settings.generations + 1):
            keys = [row.tobytes() for row in np.packbits(population, axis=1)]
            new = {key: genome for key, genome in zip(keys, population, strict=True) if key not in known}
            known.update(zip(new, ledger.score("genetic", fitness, list(new.values()), batch), strict=False))
            scores = np.array([known[key] for key in keys if key in known])
            defined = scores[np.isfinite(scores)]
            ledger.record("genetic", float(defined.mean()) if defined.size else math.nan)
            update(
                max(generation / settings.generations, min(ledger.fraction_used, 1)),
                f"best {ledger.best:.4g}",
            )
            idle = 0 if new else idle + 1
            if ledger.fraction_used >= 1 or idle == MAX_IDLE_GENERATIONS:
                break
            population = breed(population, scores, settings, generator)
    packed = np.frombuffer(b"".join(known), np.uint8).reshape(len(known), math.ceil(bits / 8))
    scores = np.array(list(known.values()), dtype=float)
    order = np.argsort(-scores, kind="stable")
    return np.unpackbits(packed[order], axis=1, count=bits).view(bool), scores[order]


def breed(
    population: Bools, scores: Floats, settings: GeneticSettings, generator: np.random.Generator
) -> Bools:
    """Return the next generation: the elite, then children by selection, crossover and mutation.

    The elite are the `settings.elite` fittest genomes, which are copied unchanged. A pair of parents is
    crossed with the probability `settings.crossover` at `settings.crossover_points` random positions, and
    each bit of a child is then flipped with the probability `settings.mutation`.
    """
    size, bits = population.shape
    elite = population[np.argsort(-scores, kind="stable")[: min(settings.elite, size - 1)]]
    count = size - len(elite)
    pairs = math.ceil(count / 2)
    mothers, fathers = population[_select(scores, 2 * pairs, settings, generator)].reshape(2, pairs, bits)

    cuts = np.zeros((pairs, bits), dtype=bool)
    cuts[:, 1 : 1 + settings.crossover_points] = True
    cuts[:, 1:] = generator.permuted(cuts[:, 1:], axis=1)
    exchanged = np.logical_xor.accumulate(cuts, axis=1) & (generator.random((pairs, 1)) < settings.crossover)
    children = np.vstack([np.where(exchanged, fathers, mothers), np.where(exchanged, mothers, fathers)])

    flips = generator.random((count, bits)) < settings.mutation
    return np.vstack([elite, children[:count] ^ flips])


def _select(scores: Floats, count: int, settings: GeneticSettings, generator: np.random.Generator) -> Any:
    """Return the indices of `count` parents, chosen by binary tournaments or by a roulette wheel."""
    if settings.selection == "tournament":
        first, second = generator.integers(len(scores), size=(2, count))
        return np.where(scores[first] >= scores[second], first, second)
    # A probability cannot be negative, so if any fitness is, all are measured from the lowest.
    defined = np.isfinite(scores)
    weights = np.where(defined, scores - scores[defined].min(initial=0.0), 0.0)
    if not weights.any():
        weights = defined.astype(float) if defined.any() else np.ones(len(scores))
    return generator.choice(len(scores), size=count, p=weights / weights.sum())
