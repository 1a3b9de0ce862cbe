"""The default pixel search: a multi-start optimisation that refines ever fewer cells ever more accurately.

| Stage   | Cells                                       | Solver                                   |
|---------|---------------------------------------------|------------------------------------------|
| sketch  | random greyscale cells on a coarse grid     | screening                                |
| develop | the best sketches, as binary pixels         | screening                                |
| climb   | the best of those, annealed                 | screening                                |
| verify  | the best so far                             | converged, over the whole zone           |
| polish  | the best verified cells, annealed again     | finer screening; each result is verified |

The screening solver is fast and approximate, and an evaluation, or step, is one solve by it. A cell's `width`
is its gap-to-midgap ratio, and `below` gives the number of the band under the gap for each polarisation.

A pass runs all five stages, some of them in several rounds. Each round gets a fixed fraction of the pass's
budget: 25% and 10% to sketch, 16% and 12% to develop, 12% to climb, 3% to verify, and 10%, 7% and 5% to
polish. These fractions are heuristics.

A task is one optimisation or verification, and its job is its input. Its random numbers follow from the seed
and from its position in the search, so the result does not depend on where it runs. The `ledger` holds the
search's budget, history and checkpoint, and is updated as tasks finish.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fabkit.core.progress import Update, progress
from fabkit.crystals.pixels.local_search import Sketch, anneal, pixelate, random_sketch
from fabkit.crystals.pixels.problem import Below, Candidate, PixelProblem
from fabkit.crystals.pixels.rules import is_fabricable
from fabkit.crystals.pixels.symmetry import SUPERGROUPS
from fabkit.crystals.pixels.verify import verify_candidate
from fabkit.search.genetic import SearchLedger
from fabkit.spec.pixel_search import Symmetry

_PASS_EVALUATIONS = 12_000
"""The evaluations in one pass, which take about a minute for 10 × 10 pixels. A larger budget is spent on more
passes, each with fresh starts.
"""

_SKETCH_STEPS = 24
"""The steps of gradient ascent for one sketch. More steps judge each start better, but leave fewer starts."""
_ANNEAL_STEPS = 100
"""The steps of one annealing run, which likewise trade depth against the number of runs."""
_MAX_RANKED = 200
"""The most verified cells that are kept. Only the first few are polished or reported."""
_VERIFIED_FRACTION = 1 / 1000
"""The cells that the verify stage solves, per evaluation of a pass. Screening errors reorder close
candidates, so several are verified, but each costs far more than an evaluation.
"""

Item = TypeVar("Item")
_Task = Callable[[PixelProblem, Any, int, np.random.Generator], tuple[Any, int]]
"""Takes the problem, a job, a number of steps and a random generator, and returns its result and the number
of evaluations that it used.
"""


def search(problem: PixelProblem, seed: int, ledger: SearchLedger) -> list[Candidate]:
    """Return the verified cells, widest gap first, with those that break a design rule last.

    A budget of evaluations is divided into equal passes. With only a time limit, passes are repeated until
    90% of the time is used.
    """
    budget = ledger.budget
    passes = max(1, round((budget.evaluations or 0) / _PASS_EVALUATIONS))
    allowance = (budget.evaluations or _PASS_EVALUATIONS) // passes
    endless = budget.minutes is not None and budget.evaluations is None
    ranked: list[Candidate] = []
    with progress("Searching", 1.0) as update:
        for number in itertools.count() if endless else range(passes):
            total = math.inf if endless else passes * allowance
            ranked = _Pass(problem, (seed, number), ledger, allowance, total, update).run(ranked)
            if budget.used(0, ledger.journal.seconds) > 0.9:  # Too little time is left for a useful pass.
                break
    return ranked


@dataclass
class _Pass:
    """One pass through all the stages.

    Attributes:
        key: the seed and the number of the pass, from which its tasks' seeds derive.
        allowance: the evaluations that this pass may use.
        total: the evaluations of the whole search, for the progress bar.
        _spent_fraction: the fraction of the allowance that has been given to stages so far.
        _start_time: the fraction of the time budget that was used before this pass.
    """

    problem: PixelProblem
    key: tuple[int, int]
    ledger: SearchLedger
    allowance: int
    total: float
    update: Update
    _spent_fraction: float = 0.0
    _start_time: float = field(init=False)

    def __post_init__(self) -> None:
        self._start_time = self._time_used()

    def run(self, ranked: list[Candidate]) -> list[Candidate]:
        """Return the ranking `ranked`, merged with the cells that this pass verifies.

        The cells that are annealed, the `leaders`, are the best so far. Each gets about two runs in the climb
        stage, and two, three and four runs in the successive rounds of polishing, which concentrate on ever
        fewer cells.
        """
        screened = self._pixelate_stage(self._sketch_stage())
        leaders = _widest_first(screened)[: self._task_count(0.12, 2 * _ANNEAL_STEPS)]
        screened += self._anneal_stage("climb", 0.12, anneal, leaders)
        chosen = _widest_first(screened)[: 1 + int(_VERIFIED_FRACTION * self.allowance)]
        ranked = self._merge_ranking(ranked, self._run_stage("verify", 0.03, _verify, chosen, 0))
        for fraction, runs_each in ((0.1, 2), (0.07, 3), (0.05, 4)):
            leaders = ranked[: self._task_count(fraction, runs_each * _ANNEAL_STEPS)]
            ranked = self._merge_ranking(ranked, self._anneal_stage("polish", fraction, _polish, leaders))
        return ranked

    def _sketch_stage(self) -> list[Sketch]:
        """Return the sketches, widest gap first.

        The first round cycles through the candidate gaps and symmetries. The second uses only the three gaps
        that gave the widest sketches.
        """
        choices, symmetries = self.problem.candidate_gaps(), SUPERGROUPS[self.problem.symmetry]
        sketches: list[Sketch] = []
        for fraction in (0.25, 0.1):
            jobs = [(below, symmetry) for symmetry in symmetries[::-1] for below in choices]
            count = self._task_count(fraction, _SKETCH_STEPS)
            steps = self._steps_per_task(fraction, count)
            results = self._run_stage("sketch", fraction, _sketch, _cycle_to(jobs, count), steps)
            sketches = sorted([*sketches, *results], key=lambda sketch: -sketch.width)
            choices = list({tuple(sketch.below.values()): sketch.below for sketch in sketches}.values())[:3]
        return sketches

    def _pixelate_stage(self, sketches: list[Sketch]) -> list[Candidate]:
        """Return binary cells made from the best sketches. This is the develop stage, and has two rounds.

        Each task gets about 30 + 1.5 · size steps, since a finer grid needs more flips. Sketches count as one
        if they have the same bands and their widths round to the same multiple of 0.02. In the first round,
        each of the best sketches is pixelated about three times. A sketch's rank may not survive pixelation
        and the design rules, so the second round uses the sketches behind the best sixth of the cells.
        """
        steps = 30 + 3 * self.problem.size // 2
        distinct = {(*sketch.below.values(), round(50 * sketch.width)): sketch for sketch in sketches[::-1]}
        by_width = sorted(distinct.values(), key=lambda sketch: -sketch.width)
        sources = by_width[: 1 + self._task_count(0.16, 3 * steps)]
        cells: list[Candidate] = []
        parents: list[Sketch] = []
        for fraction in (0.16, 0.12):
            count = self._task_count(fraction, steps)
            affordable_steps = self._steps_per_task(fraction, count)
            if cells and not affordable_steps:
                break
            sources = _cycle_to(sources, count)
            results = self._run_stage("develop", fraction, pixelate, sources, max(affordable_steps, 1))
            cells += results
            parents += sources[: len(results)]
            order = np.argsort([-cell.width for cell in cells], kind="stable")
            sources = [parents[index] for index in order[: 1 + count // 6]]
        return cells

    def _anneal_stage(
        self, stage: str, fraction: float, task: _Task, starts: list[Candidate]
    ) -> list[Candidate]:
        """Return the results of annealing runs from `starts` in turn, or none if the budget is too small."""
        count = self._task_count(fraction, _ANNEAL_STEPS)
        if (steps := self._steps_per_task(fraction, count)) < 2:
            return []
        return self._run_stage(stage, fraction, task, _cycle_to(starts, count), steps)

    def _merge_ranking(self, ranked: list[Candidate], new: list[Candidate]) -> list[Candidate]:
        """Return the distinct cells of both lists, fabricable ones first, and widest first among those."""
        cells = sorted(ranked + new, key=lambda cell: (not is_fabricable(self.problem, cell), -cell.width))
        return _remove_duplicates(cells)[:_MAX_RANKED]

    def _task_count(self, fraction: float, steps: int) -> int:
        """Return how many tasks of `steps` evaluations fit this fraction of the allowance, at least 1."""
        return max(1, int(fraction * self.allowance) // steps)

    def _steps_per_task(self, fraction: float, count: int) -> int:
        """Return the evaluations that each of `count` tasks gets from this fraction of the allowance."""
        return int(fraction * self.allowance) // count

    def _time_used(self) -> float:
        """Return the fraction of the time budget that is used, which is 0 if there is none."""
        return self.ledger.budget.used(0, self.ledger.journal.seconds)

    def _run_stage(
        self, stage: str, fraction: float, task: _Task, jobs: Sequence[Any], steps: int
    ) -> list[Any]:
        """Run `task` on each job in parallel, record the history, and return the results in order.

        With a budget in minutes, the stage ends early when its fraction of the time is used.
        """
        self._spent_fraction += fraction
        deadline = self._start_time + (1 - self._start_time) * self._spent_fraction
        stage_key = *self.key, round(100 * self._spent_fraction)
        items = [((*stage_key, index), job) for index, job in enumerate(jobs)]
        ledger, results = self.ledger, []
        run_task = partial(_run_task, task, self.problem, steps)
        for record, evaluations, is_valid in ledger.journal.map(stage, run_task, items):
            results.append(Sketch(**record) if task is _sketch else Candidate.from_json(record))
            ledger.evaluations += evaluations
            ledger.best = max(ledger.best, results[-1].width if is_valid else -math.inf)
            ledger.record(stage, results[-1].width)
            done = min(max(ledger.evaluations / self.total, self._time_used()), 1)
            self.update(done, f"{stage}, widest verified gap {ledger.best:.1%}" if ledger.best > 0 else stage)
            if self._time_used() >= deadline:
                break
        return results


def _run_task(
    task: _Task, problem: PixelProblem, steps: int, item: tuple[tuple[int, ...], Any]
) -> tuple[Any, int, bool]:
    """Return the task's result, the evaluations that it used, and whether it is verified and fabricable."""
    key, job = item
    result, evaluations = task(problem, job, steps, np.random.default_rng(key))
    is_valid = isinstance(result, Candidate) and result.edges is not None and is_fabricable(problem, result)
    return result, evaluations, is_valid


def _sketch(
    problem: PixelProblem, job: tuple[Below, Symmetry], steps: int, rng: np.random.Generator
) -> tuple[Sketch, int]:
    """Run `random_sketch` as a task, for the gap and the symmetry in `job`."""
    return random_sketch(problem, *job, steps, rng), steps


def _verify(problem: PixelProblem, cell: Candidate, *unused: Any) -> tuple[Candidate, int]:
    """Run `verify_candidate` as a task. It uses none of the budget of evaluations."""
    return verify_candidate(problem, cell), 0


def _polish(
    problem: PixelProblem, start: Candidate, steps: int, rng: np.random.Generator
) -> tuple[Candidate, int]:
    """Anneal from a verified cell, and verify the result unless it is unchanged."""
    cell, evaluations = anneal(problem, start, steps, rng)
    return start if cell.pixels == start.pixels else verify_candidate(problem, cell), evaluations


def _cycle_to(items: Sequence[Item], count: int) -> list[Item]:
    """Return the first `count` items, repeating them if there are too few."""
    return list(itertools.islice(itertools.cycle(items), count))


def _widest_first(cells: Sequence[Candidate]) -> list[Candidate]:
    """Return the distinct cells in order of decreasing gap width."""
    return _remove_duplicates(sorted(cells, key=lambda cell: -cell.width))


def _remove_duplicates(cells: Sequence[Candidate]) -> list[Candidate]:
    """Return the cells without translated or rotated copies of earlier ones.

    Copies are recognised by the sorted values of their periodic autocorrelation.
    """
    kept: dict[bytes, Candidate] = {}
    for cell in cells:
        autocorrelation = np.fft.ifft2(np.abs(np.fft.fft2(cell.solid)) ** 2).real
        kept.setdefault(np.sort(np.rint(autocorrelation).astype(np.int64), axis=None).tobytes(), cell)
    return list(kept.values())
