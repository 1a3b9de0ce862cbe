"""From a spec to its winner, by either method."""

import math
from dataclasses import dataclass
from functools import partial

from fabkit.crystals.pixels import outline, published, refined
from fabkit.crystals.pixels.problem import Candidate, PixelProblem
from fabkit.crystals.pixels.rules import can_be_made
from fabkit.crystals.pixels.verify import verified
from fabkit.search.genetic import Tally
from fabkit.spec.pixel_search import PixelSearchSpec
from fabkit.spec.search import PUBLISHED_PIXELS, Budget

_OUTLINE_SHARE = 0.2


@dataclass(frozen=True)
class Ranking:
    """Verified cells, best first.

    Attributes:
        claims: what the published solver claimed for each, if it was used.
    """

    cells: list[Candidate]
    claims: list[Candidate]


def search(spec: PixelSearchSpec, problem: PixelProblem, tally: Tally) -> Ranking:
    tally.budget = _before_outline(spec.budget) if spec.fixed_outline else spec.budget
    rule, finer = spec.rule or "direct", outline.for_split_cells(problem)
    if spec.method == "published":
        claims = [published.search(problem, rule, spec.genetic.over(PUBLISHED_PIXELS), spec.seed, tally)]
        if spec.fixed_outline:
            tally.budget = spec.budget
            cell = outline.refill(
                finer, outline.split(claims[0]), partial(published.fitness, finer, rule), tally
            )
            claims.insert(0, published.claimed(finer, rule, cell))
        return Ranking(_verified(problem, claims, tally), claims)

    cells = refined.search(problem, spec.seed, tally)
    if spec.fixed_outline:
        tally.budget, best, start = spec.budget, tally.best, outline.split(cells[0])
        cell = outline.refill(finer, start, partial(outline.screened, finer), tally)
        tally.rows = [row for row in tally.rows if row.stage != "interior"]  # their scores are rough
        both = [start, *_verified(problem, [cell] * (cell != start), tally)]
        winner = max(both, key=lambda one: (can_be_made(problem, one), one.width))
        tally.best = max(best, winner.width)
        tally.note("interior", winner.width)
        cells = [winner, *cells]
    return Ranking(cells, [])


def _verified(problem: PixelProblem, cells: list[Candidate], tally: Tally) -> list[Candidate]:
    return [
        Candidate.restored(cell) for cell in tally.journal.map("final", partial(verified, problem), cells)
    ]


def _before_outline(budget: Budget) -> Budget:
    """The budget, less what is kept for the interior."""
    evaluations, minutes = budget.evaluations, budget.minutes
    if evaluations is not None:
        evaluations -= min(outline.MOST_EVALUATIONS, math.floor(_OUTLINE_SHARE * evaluations))
    return Budget(evaluations=evaluations, minutes=minutes and (1 - _OUTLINE_SHARE) * minutes)
