"""The tables that every design search takes: its budget, and the genetic algorithm's settings.

To *score* a design is to evaluate its objective function (its fitness) once, and the *winner* is the best
design found. The `MAX_` constants only guard against mistyped numbers, and affect no result.
"""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

from pydantic import Field

from fabkit.spec.base import Count, Fraction, Positive, SpecModel

MAX_EVALUATIONS = 2_000_000
"""The largest budget of designs to score."""
MAX_MINUTES = 100_000
"""The largest budget of time, which is about ten weeks."""
MAX_POPULATION = 10_000
"""The most designs in one generation."""
MAX_GENERATIONS = 100_000
"""The most generations of one search."""


class Budget(SpecModel):
    """Limits on a search. It stops at the first that it reaches, or sooner if it has finished."""

    evaluations: Annotated[Count, Field(le=MAX_EVALUATIONS)] | None = None
    """The most designs to score. With this limit alone, one seed always gives one result."""
    minutes: Annotated[Positive, Field(le=MAX_MINUTES)] | None = None
    """The longest time to search, before the winner is verified. The result then depends on the machine."""

    def used(self, evaluations: int, seconds: float) -> float:
        """Return the larger of the fractions of the evaluation limit and the time limit that are spent.

        A search stops when this reaches 1. It is 0 if neither limit is set.
        """
        return max(
            evaluations / self.evaluations if self.evaluations else 0.0,
            seconds / (60 * self.minutes) if self.minutes else 0.0,
        )


@dataclass(frozen=True)
class GeneticSettings:
    """A full set of the genetic algorithm's settings, each of which has the same meaning as in `Genetic`."""

    population: int
    generations: int
    crossover: float
    mutation: float
    crossover_points: int = 1
    selection: Literal["roulette", "tournament"] = "roulette"
    elite: int = 1


PUBLISHED_FILTER = GeneticSettings(population=300, generations=50, crossover=0.9, mutation=0.005)
"""The settings for the omnidirectional filter. These four numbers are from Cui et al. 2008, and the genetic
operators are the textbook ones.
"""

PUBLISHED_PIXELS = GeneticSettings(
    population=100, generations=200, crossover=0.9, mutation=0.05, crossover_points=4
)
"""The settings of the published pixel search: roulette selection with elitism, and multi-point crossover.
The numbers of crossover points and of generations are fabkit's own choices.
"""


class Genetic(SpecModel):
    """Changes to the genetic algorithm. A key that is left out keeps the value that `method` gives it."""

    population: Annotated[Count, Field(ge=2, le=MAX_POPULATION)] | None = None
    """The designs in each generation."""
    generations: Annotated[Count, Field(le=MAX_GENERATIONS)] | None = None
    """How many generations to score, counting the first, which is random."""
    crossover: Fraction | None = None
    """The chance that two parents exchange bits."""
    mutation: Fraction | None = None
    """The chance that each bit of a child flips."""
    crossover_points: Annotated[Count, Field(le=1000)] | None = None
    """The places at which two parents are cut."""
    selection: Literal["roulette", "tournament"] | None = None
    """How a parent is drawn: with a chance in proportion to its fitness, or as the better of two."""
    elite: Annotated[int, Field(strict=True, ge=0, le=MAX_POPULATION)] | None = None
    """How many of the best designs pass on unchanged. At least one child is always bred."""

    def over(self, preset: GeneticSettings) -> GeneticSettings:
        """Return the preset with the keys that this table sets overriding it."""
        return replace(preset, **self.model_dump(exclude_none=True))
