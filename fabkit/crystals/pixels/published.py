"""The published search: a genetic algorithm with one bit for each orbit of symmetry-equivalent pixels.

Its solver uses a fixed plane-wave basis, and samples only the high-symmetry path of the Brillouin zone. The
gap that it claims may therefore be wider than the converged one. `rule` chooses how 1/ε is expanded.
"""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Bools
from fabkit.crystals.pixels.problem import Candidate, PixelProblem, pixel_text, raster_of
from fabkit.crystals.pixels.symmetry import inversion_centres, orbits_of
from fabkit.search.genetic import Tally, evolve
from fabkit.solvers.pwe.published import path_frequencies
from fabkit.spec.search import GeneticSettings

_BATCH_SIZE = 8
"""The cells that are sent to a worker at once. Larger batches cost less overhead, but balance the load worse.
"""


def search(problem: PixelProblem, rule: str, settings: GeneticSettings, seed: int, tally: Tally) -> Candidate:
    """Return the fittest cell, with the gap that the published solver claims for it."""
    centre = inversion_centres(problem.lattice, problem.symmetry, problem.size)[0]
    orbits = orbits_of(problem.lattice, problem.symmetry, problem.size, centre)
    blank = Candidate("0" * problem.size**2, centre, problem.symmetry, {}, 1.0, 1.0)
    score = partial(fitness, problem, rule, blank)
    genomes, _ = evolve(score, len(orbits), settings, seed, tally, batch=_BATCH_SIZE)
    return claimed_gap(problem, rule, replace(blank, pixels=pixel_text(genomes[0][orbits.labels])))


def fitness(problem: PixelProblem, rule: str, template: Candidate, bits: Bools) -> float:
    """Return the claimed relative gap width of the design `bits`, with the size and centre of `template`."""
    orbits = orbits_of(problem.lattice, problem.symmetry, template.size, template.centre)
    return claimed_gap(problem, rule, replace(template, pixels=pixel_text(bits[orbits.labels]))).width


def claimed_gap(problem: PixelProblem, rule: str, cell: Candidate) -> Candidate:
    """Return the cell with its widest gap along the path or, if it has none, its smallest band overlap."""
    raster = raster_of(problem.lattice, cell.size, cell.centre, 1)
    epsilon = np.where(cell.solid, problem.epsilon, 1.0)
    frequencies = path_frequencies(raster, epsilon, rule, problem.polarizations, problem.below_band)
    tops = {name: bands.max(axis=0).tolist() for name, bands in frequencies.items()}
    bottoms = {name: bands.min(axis=0).tolist() for name, bands in frequencies.items()}
    gaps = []
    for bands in itertools.product(range(1, problem.below_band), repeat=len(frequencies)):
        below = dict(zip(frequencies, bands, strict=True))
        lower = max(tops[name][band - 1] for name, band in below.items())
        upper = min(bottoms[name][band] for name, band in below.items())
        gaps.append(replace(cell, below=below, lower=lower, upper=upper))
    return max(gaps, key=lambda gap: gap.width)


claimed = claimed_gap  # ALIAS
