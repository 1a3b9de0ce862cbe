"""The published last step: split each pixel in four, keep the outline, and search the interior."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Bools
from fabkit.core.progress import progress
from fabkit.crystals.pixels.anneal import scorer_for
from fabkit.crystals.pixels.problem import Candidate, PixelProblem, pixel_text
from fabkit.crystals.pixels.rules import can_be_made
from fabkit.crystals.pixels.symmetry import is_hexagonal, orbits_of
from fabkit.search.genetic import Tally

MOST_EVALUATIONS = 1024
"""An interior with more designs than this is not enumerated, but improved in rounds: every single flip is
tried, and then the good ones together."""

Fitness = Callable[[Candidate, Bools], float]
"""Scores the bits of a design that has the candidate's size and symmetry."""


def split(cell: Candidate) -> Candidate:
    """The same crystal on a grid twice as fine."""
    solid = cell.solid.repeat(2, axis=0).repeat(2, axis=1)
    return replace(cell, pixels=pixel_text(solid), centre=(2 * cell.centre[0], 2 * cell.centre[1]))


def for_split_cells(problem: PixelProblem) -> PixelProblem:
    """A sixfold axis must lie in a pixel's middle, and after a split it does not. The rest is kept."""
    if not is_hexagonal(problem.lattice, problem.symmetry):
        return problem
    return replace(problem, symmetry="mirror" if problem.symmetry == "full" else "inversion")


def interior(solid: Bools) -> Bools:
    """The pixels that do not touch the surrounding air, which is the largest piece of it."""
    size = len(solid)
    pieces = ndimage.label(~np.tile(solid, (3, 3)))[0]
    areas = np.bincount(pieces.ravel(), weights=pieces.ravel() > 0)[pieces[size:-size, size:-size]]
    outside = ~solid & (areas > areas.max() / 2)
    return ~ndimage.maximum_filter(outside, 3, mode="wrap")


def refill(problem: PixelProblem, cell: Candidate, fitness: Fitness, tally: Tally) -> Candidate:
    """The split `cell` with the best interior that is found. Its gap is left as it was."""
    orbits = orbits_of(problem.lattice, problem.symmetry, cell.size, cell.centre)
    free = np.flatnonzero(orbits.means(interior(cell.solid).astype(float)) > 0.99)
    bits, scores = orbits.bits(cell.solid), dict[tuple[int, ...], float]()

    def flipped(flips: tuple[int, ...]) -> Bools:
        return bits ^ np.isin(np.arange(len(bits)), flips)

    with progress("Searching the interior", MOST_EVALUATIONS, may_end_early=True) as update:

        def best_with(trials: list[tuple[int, ...]]) -> tuple[int, ...]:
            new = [flips for flips in dict.fromkeys(trials) if flips not in scores]
            designs = [flipped(flips) for flips in new[: MOST_EVALUATIONS - len(scores)]]
            scores.update(zip(new, tally.score("interior", partial(fitness, cell), designs, 8), strict=False))
            tally.note("interior")
            update(len(scores), "")
            return max(scores, key=scores.__getitem__, default=())

        if 2 ** len(free) <= MOST_EVALUATIONS:
            subsets = (itertools.combinations(free.tolist(), count) for count in range(len(free) + 1))
            best = best_with(list(itertools.chain(*subsets)))
        else:
            before, best = None, best_with([()])
            while best != before:
                singles = {orbit: _toggled(best, [orbit]) for orbit in free.tolist()}
                best_with(list(singles.values()))
                gains = {orbit: scores.get(flips, -math.inf) for orbit, flips in singles.items()}
                good = sorted((o for o in gains if gains[o] > scores.get(best, 0)), key=lambda o: -gains[o])
                before, best = best, best_with([_toggled(best, good[: n + 1]) for n in range(len(good))])
    return replace(cell, pixels=pixel_text(flipped(best)[orbits.labels]))


def _toggled(flips: tuple[int, ...], more: list[int]) -> tuple[int, ...]:
    return tuple(sorted({*flips} ^ {*more}))


def screened(problem: PixelProblem, like: Candidate, bits: Bools) -> float:
    """The refined method's fitness: the gap by the screening solver, for a cell that keeps the rules."""
    solid = bits[orbits_of(problem.lattice, problem.symmetry, like.size, like.centre).labels]
    cell = replace(like, pixels=pixel_text(solid), edges=None)
    return (
        scorer_for(problem, cell).read(solid.astype(float)).width if can_be_made(problem, cell) else -math.inf
    )
