"""The published search method: a genetic algorithm, followed by a search of the best cell's interior.

The unit cell is a grid of solid and air pixels. Pixels that are equivalent by symmetry form an orbit, and a
design, `bits`, has one boolean for each orbit. The last step splits each pixel in four, keeps the outline of
the solid, and searches the pixels inside it. A cell's `width` is its gap-to-midgap ratio, and the `ledger`
holds the search's budget, history and checkpoint.

The published solver uses a fixed plane-wave basis, and samples only the high-symmetry path of the Brillouin
zone. The gap that it reports, called the claimed gap, may therefore be wider than the converged one. `rule`
is the Fourier factorisation rule: "direct" uses the Fourier matrix of 1/ε, and any other value uses the
inverse of the Fourier matrix of ε.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from fabkit.core.arrays import Bools
from fabkit.core.progress import progress
from fabkit.crystals.pixels.local_search import scorer_for
from fabkit.crystals.pixels.problem import Candidate, PixelProblem, pixel_text, raster_of
from fabkit.crystals.pixels.rules import is_fabricable
from fabkit.crystals.pixels.symmetry import inversion_centres, is_hexagonal, orbits_of
from fabkit.search.genetic import SearchLedger, evolve
from fabkit.solvers.pwe.screening import published_path_frequencies
from fabkit.spec.search import GeneticSettings

_BATCH_SIZE = 8
"""The number of cells sent to a worker at once. Larger batches have less overhead, but balance the load less
evenly.
"""

MAX_INTERIORS = 1024
"""The most interiors that are scored. It allows ten free orbits to be enumerated, and bounds the time that is
spent on a larger interior.
"""

Fitness = Callable[[Candidate, Bools], float]
"""Returns the score of a design that has the given candidate's size and inversion centre."""


def search(
    problem: PixelProblem, rule: str, settings: GeneticSettings, seed: int, ledger: SearchLedger
) -> Candidate:
    """Return the fittest cell, with the gap that the published solver claims for it."""
    centre = inversion_centres(problem.lattice, problem.symmetry, problem.size)[0]
    orbits = orbits_of(problem.lattice, problem.symmetry, problem.size, centre)
    blank = Candidate("0" * problem.size**2, centre, problem.symmetry, {}, 1.0, 1.0)
    score = partial(fitness, problem, rule, blank)
    genomes, _ = evolve(score, len(orbits), settings, seed, ledger, batch=_BATCH_SIZE)
    return claimed_gap(problem, rule, replace(blank, pixels=pixel_text(genomes[0][orbits.labels])))


def fitness(problem: PixelProblem, rule: str, template: Candidate, bits: Bools) -> float:
    """Return the claimed relative gap width of the design `bits`, with the size and centre of `template`."""
    orbits = orbits_of(problem.lattice, problem.symmetry, template.size, template.centre)
    return claimed_gap(problem, rule, replace(template, pixels=pixel_text(bits[orbits.labels]))).width


def claimed_gap(problem: PixelProblem, rule: str, cell: Candidate) -> Candidate:
    """Return the cell with its widest gap along the path or, if it has none, its smallest band overlap."""
    raster = raster_of(problem.lattice, cell.size, cell.centre, 1)
    epsilon = np.where(cell.solid, problem.epsilon, 1.0)
    frequencies = published_path_frequencies(raster, epsilon, rule, problem.polarizations, problem.below_band)
    tops = {name: bands.max(axis=0).tolist() for name, bands in frequencies.items()}
    bottoms = {name: bands.min(axis=0).tolist() for name, bands in frequencies.items()}
    gaps = []
    for bands in itertools.product(range(1, problem.below_band), repeat=len(frequencies)):
        below = dict(zip(frequencies, bands, strict=True))
        lower = max(tops[name][band - 1] for name, band in below.items())
        upper = min(bottoms[name][band] for name, band in below.items())
        gaps.append(replace(cell, below=below, lower=lower, upper=upper))
    return max(gaps, key=lambda gap: gap.width)


def split(cell: Candidate) -> Candidate:
    """Return the same crystal on a grid that is twice as fine."""
    solid = cell.solid.repeat(2, axis=0).repeat(2, axis=1)
    return replace(cell, pixels=pixel_text(solid), centre=(2 * cell.centre[0], 2 * cell.centre[1]))


def split_problem(problem: PixelProblem) -> PixelProblem:
    """Return the problem for cells whose pixels have been split in four.

    A sixfold axis must lie at the centre of a pixel, and splitting puts it on a corner. Hexagonal symmetry is
    therefore reduced to mirror or inversion symmetry.
    """
    if not is_hexagonal(problem.lattice, problem.symmetry):
        return problem
    return replace(problem, symmetry="mirror" if problem.symmetry == "full" else "inversion")


def interior(solid: Bools) -> Bools:
    """Return a boolean array (size, size) of the pixels that neither are in the surrounding air nor touch it.

    The surrounding air is every connected region of air that has over half the area of the largest. The areas
    are measured over 3 × 3 cells, so that air that extends through the crystal outweighs enclosed holes.
    """
    size = len(solid)
    pieces = ndimage.label(~np.tile(solid, (3, 3)))[0]
    areas = np.bincount(pieces.ravel(), weights=pieces.ravel() > 0)[pieces[size:-size, size:-size]]
    outside = ~solid & (areas > areas.max() / 2)
    return ~ndimage.maximum_filter(outside, 3, mode="wrap")


def optimize_interior(
    problem: PixelProblem, cell: Candidate, score: Fitness, ledger: SearchLedger
) -> Candidate:
    """Return `cell`, whose pixels are already split, with the interior that maximises `score`.

    Only orbits that lie wholly in the interior are changed, and the cell's recorded gap is not updated. If
    there are at most `MAX_INTERIORS` designs, all are scored. Otherwise the interior is improved in rounds:
    every single flip is tried, and then the best one, two, three and so on of the improving flips together.
    """
    orbits = orbits_of(problem.lattice, problem.symmetry, cell.size, cell.centre)
    free = np.flatnonzero(orbits.means(interior(cell.solid).astype(float)) > 0.99)
    bits, scores = orbits.bits(cell.solid), dict[tuple[int, ...], float]()

    def design_with(flips: tuple[int, ...]) -> Bools:
        return bits ^ np.isin(np.arange(len(bits)), flips)

    with progress("Searching the interior", MAX_INTERIORS, may_end_early=True) as update:

        def score_trials(trials: list[tuple[int, ...]]) -> tuple[int, ...]:
            """Score the new sets of flipped orbits, within the budget, and return the best set so far."""
            new = [flips for flips in dict.fromkeys(trials) if flips not in scores]
            designs = [design_with(flips) for flips in new[: MAX_INTERIORS - len(scores)]]
            scores.update(zip(new, ledger.score("interior", partial(score, cell), designs, 8), strict=False))
            ledger.record("interior")
            update(len(scores), "")
            return max(scores, key=scores.__getitem__, default=())

        if 2 ** len(free) <= MAX_INTERIORS:
            subsets = (itertools.combinations(free.tolist(), count) for count in range(len(free) + 1))
            best = score_trials(list(itertools.chain(*subsets)))
        else:
            before, best = None, score_trials([()])
            while best != before:
                single_flips = {orbit: _toggle(best, [orbit]) for orbit in free.tolist()}
                score_trials(list(single_flips.values()))
                single_scores = {orbit: scores.get(flips, -math.inf) for orbit, flips in single_flips.items()}
                improving = [orbit for orbit in single_scores if single_scores[orbit] > scores.get(best, 0)]
                improving.sort(key=single_scores.__getitem__, reverse=True)
                combined = [_toggle(best, improving[: count + 1]) for count in range(len(improving))]
                before, best = best, score_trials(combined)
    return replace(cell, pixels=pixel_text(design_with(best)[orbits.labels]))


def _toggle(flips: tuple[int, ...], more: list[int]) -> tuple[int, ...]:
    """Return the symmetric difference of two sets of orbits, sorted."""
    return tuple(sorted({*flips} ^ {*more}))


def screening_fitness(problem: PixelProblem, template: Candidate, bits: Bools) -> float:
    """Return a design's gap width from the fast screening solver, or −∞ if it breaks a design rule."""
    solid = bits[orbits_of(problem.lattice, problem.symmetry, template.size, template.centre).labels]
    cell = replace(template, pixels=pixel_text(solid), edges=None)
    if not is_fabricable(problem, cell):
        return -math.inf
    return scorer_for(problem, cell).solve(solid.astype(float)).width
