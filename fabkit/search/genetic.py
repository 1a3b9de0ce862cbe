"""A seeded binary genetic algorithm. It knows nothing of what the bits mean."""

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
"""Evolution ends after this many generations in a row without a design that is new."""


class Milestone(NamedTuple):
    stage: str
    evaluations: int
    best_fitness: float
    mean_fitness: float


@dataclass(frozen=True)
class History:
    evaluations: int
    rows: Sequence[Milestone]


@dataclass
class Tally:
    """What a search has spent, and its best fitness along the way. All its stages share one."""

    journal: Journal
    budget: Budget
    evaluations: int = 0
    best: float = -math.inf
    rows: list[Milestone] = field(default_factory=list)

    @property
    def used(self) -> float:
        """The share of the budget that is gone."""
        return self.budget.used(self.evaluations, self.journal.seconds)

    def score(
        self, stage: str, fitness: Callable[[Any], float], designs: Sequence[Any], batch: int = 1
    ) -> list[float]:
        """Score designs in parallel, in order, until the budget ends. An undefined fitness is −∞."""
        scores: list[float] = []
        if self.used >= 1:
            return scores
        if self.budget.evaluations is not None:
            designs = designs[: self.budget.evaluations - self.evaluations]
        for value in self.journal.map(stage, fitness, designs, batch):
            scores.append(-math.inf if value is None else value)
            self.evaluations += 1
            self.best = max(self.best, scores[-1])
            if self.used >= 1:
                break
        return scores

    def note(self, stage: str, mean: float = math.nan) -> None:
        """Add a row to the history."""
        self.rows.append(Milestone(stage, self.evaluations, self.best, mean))

    def history(self) -> History:
        return History(self.evaluations, tuple(self.rows))


def evolve(
    fitness: Callable[[Bools], float],
    bits: int,
    settings: GeneticSettings,
    seed: int,
    tally: Tally,
    *,
    stage: str = "genetic",
    batch: int = 1,
) -> tuple[Bools, Floats]:
    """Maximise `fitness`. Returns all genomes scored, shape (designs, bits), and their fitness, best first.

    A genome is scored, and charged to the budget, only once. Of equals, the earlier found comes first.
    """
    generator = np.random.default_rng(seed)
    population = generator.random((settings.population, bits)) < 0.5
    known: dict[bytes, float] = {}
    idle = 0
    with progress("Evolving", 1.0) as update:
        for generation in range(1, settings.generations + 1):
            keys = [row.tobytes() for row in np.packbits(population, axis=1)]
            new = {key: genome for key, genome in zip(keys, population, strict=True) if key not in known}
            known.update(zip(new, tally.score(stage, fitness, list(new.values()), batch), strict=False))
            scores = np.array([known[key] for key in keys if key in known])
            defined = scores[np.isfinite(scores)]
            tally.note(stage, float(defined.mean()) if defined.size else math.nan)
            update(max(generation / settings.generations, min(tally.used, 1)), f"best {tally.best:.4g}")
            idle = 0 if new else idle + 1
            if tally.used >= 1 or idle == MAX_IDLE_GENERATIONS:
                break
            population = breed(population, scores, settings, generator)
    packed = np.frombuffer(b"".join(known), np.uint8).reshape(len(known), math.ceil(bits / 8))
    scores = np.array(list(known.values()), dtype=float)
    order = np.argsort(-scores, kind="stable")
    return np.unpackbits(packed[order], axis=1, count=bits).view(bool), scores[order]


def breed(
    population: Bools, scores: Floats, settings: GeneticSettings, generator: np.random.Generator
) -> Bools:
    """The next generation: the elite, then children by selection, crossover and mutation."""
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
    """The indices of `count` parents."""
    if settings.selection == "tournament":
        first, second = generator.integers(len(scores), size=(2, count))
        return np.where(scores[first] >= scores[second], first, second)
    # A wheel has no negative slots, so where a fitness is below zero, all count from the lowest.
    defined = np.isfinite(scores)
    slots = np.where(defined, scores - scores[defined].min(initial=0.0), 0.0)
    if not slots.any():
        slots = defined.astype(float) if defined.any() else np.ones(len(scores))
    return generator.choice(len(scores), size=count, p=slots / slots.sum())
