"""The default search: many cheap starts, of which ever fewer are given ever more care.

| Stage   | Cells                             | Solver                                 |
|---------|-----------------------------------|----------------------------------------|
| sketch  | random and grey, on a coarse grid | rough                                  |
| develop | the best sketches, as real pixels | rough                                  |
| climb   | the best of those, annealed       | rough                                  |
| verify  | the best so far                   | converged, over the whole zone         |
| polish  | the best verified ones, annealed  | finer, corrected; each result verified |

A task's random numbers follow from the seed and from its own name, so it may run anywhere.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from fabkit.core.progress import Update, progress
from fabkit.crystals.pixels.anneal import anneal, develop
from fabkit.crystals.pixels.grey import Sketch, sketch
from fabkit.crystals.pixels.problem import Below, Candidate, PixelProblem
from fabkit.crystals.pixels.rules import can_be_made
from fabkit.crystals.pixels.symmetry import AT_LEAST
from fabkit.crystals.pixels.verify import verified
from fabkit.search.genetic import Tally
from fabkit.spec.pixel_search import Symmetry

PASS_EVALUATIONS = 12_000
"""The cells that one pass through all stages scores. A larger budget buys more passes."""

_SKETCH_STEPS = 24
_ANNEAL_STEPS = 100
_KEPT = 200
_VERIFIED_SHARE = 1 / 1000
"""Of a pass's evaluations, how many rough winners go on to the converged solver."""

Item = TypeVar("Item")
_Task = Callable[[PixelProblem, Any, int, np.random.Generator], tuple[Any, int]]


def search(problem: PixelProblem, seed: int, tally: Tally) -> list[Candidate]:
    """All cells that were verified, best first, and those that break a rule last."""
    budget = tally.budget
    passes = max(1, round((budget.evaluations or 0) / PASS_EVALUATIONS))
    allowance = (budget.evaluations or PASS_EVALUATIONS) // passes
    endless = budget.minutes is not None and budget.evaluations is None
    ranked: list[Candidate] = []
    with progress("Searching", 1.0) as update:
        for number in itertools.count() if endless else range(passes):
            total = math.inf if endless else passes * allowance
            ranked = _Pass(problem, (seed, number), tally, allowance, total, update).run(ranked)
            if budget.used(0, tally.journal.seconds) > 0.9:
                break
    return ranked


@dataclass
class _Pass:
    problem: PixelProblem
    key: tuple[int, int]
    tally: Tally
    allowance: int
    total: float
    update: Update
    _share: float = 0.0
    _began: float = field(init=False)

    def __post_init__(self) -> None:
        self._began = self._time_used()

    def run(self, ranked: list[Candidate]) -> list[Candidate]:
        """`ranked` with the cells that this pass verifies."""
        rough = self._developed(self._sketches())
        rough += self._cells("climb", 0.12, anneal, _widest(rough)[: self._count(0.12, 2 * _ANNEAL_STEPS)])
        chosen = _widest(rough)[: 1 + int(_VERIFIED_SHARE * self.allowance)]
        ranked = self._ranked(ranked, self._run("verify", 0.03, _verify, chosen, 0))
        for share, tries in ((0.1, 2), (0.07, 3), (0.05, 4)):
            leaders = ranked[: self._count(share, tries * _ANNEAL_STEPS)]
            ranked = self._ranked(ranked, self._cells("polish", share, _polish, leaders))
        return ranked

    def _sketches(self) -> list[Sketch]:
        """Every place for the gap gets its tries, and the most promising get more."""
        choices, symmetries = self.problem.band_choices(), AT_LEAST[self.problem.symmetry]
        sketches: list[Sketch] = []
        for share in (0.25, 0.1):
            jobs = [(below, symmetry) for symmetry in symmetries[::-1] for below in choices]
            count = self._count(share, _SKETCH_STEPS)
            found = self._run("sketch", share, _sketch, _cycled(jobs, count), self._steps(share, count))
            sketches = sorted([*sketches, *found], key=lambda one: -one.width)
            choices = list({tuple(one.below.values()): one.below for one in sketches}.values())[:3]
        return sketches

    def _developed(self, sketches: list[Sketch]) -> list[Candidate]:
        """A sketch's rank may not survive the pixels and the rules, so the second round follows the first."""
        steps = 30 + 3 * self.problem.size // 2
        kinds = {(*one.below.values(), round(50 * one.width)): one for one in sketches[::-1]}
        sources = sorted(kinds.values(), key=lambda one: -one.width)[: 1 + self._count(0.16, 3 * steps)]
        cells: list[Candidate] = []
        parents: list[Sketch] = []
        for share in (0.16, 0.12):
            count = self._count(share, steps)
            if cells and not self._steps(share, count):
                break
            sources = _cycled(sources, count)
            found = self._run("develop", share, develop, sources, max(self._steps(share, count), 1))
            cells += found
            parents += sources[: len(found)]
            order = np.argsort([-cell.width for cell in cells], kind="stable")
            sources = [parents[place] for place in order[: 1 + count // 6]]
        return cells

    def _cells(self, stage: str, share: float, task: _Task, starts: list[Candidate]) -> list[Candidate]:
        count = self._count(share, _ANNEAL_STEPS)
        if (steps := self._steps(share, count)) < 2:
            return []
        return self._run(stage, share, task, _cycled(starts, count), steps)

    def _ranked(self, ranked: list[Candidate], found: list[Candidate]) -> list[Candidate]:
        cells = sorted([*ranked, *found], key=lambda cell: (not can_be_made(self.problem, cell), -cell.width))
        return _distinct(cells)[:_KEPT]

    def _count(self, share: float, steps: int) -> int:
        return max(1, int(share * self.allowance) // steps)

    def _steps(self, share: float, count: int) -> int:
        return int(share * self.allowance) // count

    def _time_used(self) -> float:
        return self.tally.budget.used(0, self.tally.journal.seconds)

    def _run(self, stage: str, share: float, task: _Task, jobs: Sequence[Any], steps: int) -> list[Any]:
        """The tasks' results, in order. With a budget in minutes, a stage ends when its share is gone."""
        self._share += share
        deadline = self._began + (1 - self._began) * self._share
        items = [((*self.key, round(100 * self._share), place), job) for place, job in enumerate(jobs)]
        tally, results = self.tally, []
        for plain, evaluations, sound in tally.journal.map(
            stage, partial(_run_task, task, self.problem, steps), items
        ):
            results.append(Sketch(**plain) if task is _sketch else Candidate.restored(plain))
            tally.evaluations += evaluations
            tally.best = max(tally.best, results[-1].width if sound else -math.inf)
            tally.note(stage, results[-1].width)
            done = min(max(tally.evaluations / self.total, self._time_used()), 1)
            self.update(done, f"{stage}, widest verified gap {tally.best:.1%}" if tally.best > 0 else stage)
            if self._time_used() >= deadline:
                break
        return results


def _run_task(
    task: _Task, problem: PixelProblem, steps: int, item: tuple[tuple[int, ...], Any]
) -> tuple[Any, int, bool]:
    """The task's result, the cells that it scored, and whether the result is verified and can be made."""
    key, job = item
    result, evaluations = task(problem, job, steps, np.random.default_rng(key))
    sound = isinstance(result, Candidate) and result.edges is not None and can_be_made(problem, result)
    return result, evaluations, sound


def _sketch(
    problem: PixelProblem, job: tuple[Below, Symmetry], steps: int, generator: np.random.Generator
) -> tuple[Sketch, int]:
    return sketch(problem, *job, steps, generator), steps


def _verify(problem: PixelProblem, cell: Candidate, *unused: Any) -> tuple[Candidate, int]:
    return verified(problem, cell), 0


def _polish(
    problem: PixelProblem, start: Candidate, steps: int, generator: np.random.Generator
) -> tuple[Candidate, int]:
    cell, evaluations = anneal(problem, start, steps, generator)
    return start if cell.pixels == start.pixels else verified(problem, cell), evaluations


def _cycled(items: Sequence[Item], count: int) -> list[Item]:
    return list(itertools.islice(itertools.cycle(items), count))


def _widest(cells: Sequence[Candidate]) -> list[Candidate]:
    return _distinct(sorted(cells, key=lambda cell: -cell.width))


def _distinct(cells: Sequence[Candidate]) -> list[Candidate]:
    """Without those that are only an earlier one moved or turned, as their autocorrelation shows."""
    kept: dict[bytes, Candidate] = {}
    for cell in cells:
        overlaps = np.fft.ifft2(np.abs(np.fft.fft2(cell.solid)) ** 2).real
        kept.setdefault(np.sort(np.rint(overlaps).astype(np.int64), axis=None).tobytes(), cell)
    return list(kept.values())
