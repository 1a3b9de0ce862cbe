"""The published search: a genetic algorithm over one bit for each pair of opposite pixels."""

import itertools
from dataclasses import replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Bools
from fabkit.crystals.pixels.problem import Candidate, PixelProblem, pixel_text, raster_of
from fabkit.crystals.pixels.symmetry import centres, orbits_of
from fabkit.search.genetic import Tally, evolve
from fabkit.solvers.pwe.published import path_frequencies
from fabkit.spec.search import GeneticSettings

BATCH = 8


def search(problem: PixelProblem, rule: str, settings: GeneticSettings, seed: int, tally: Tally) -> Candidate:
    """The winner, with the gap that the published solver claims for it."""
    centre = centres(problem.lattice, problem.symmetry, problem.size)[0]
    orbits = orbits_of(problem.lattice, problem.symmetry, problem.size, centre)
    blank = Candidate("0" * problem.size**2, centre, problem.symmetry, {}, 1.0, 1.0)
    genomes, _ = evolve(
        partial(fitness, problem, rule, blank), len(orbits), settings, seed, tally, batch=BATCH
    )
    return claimed(problem, rule, replace(blank, pixels=pixel_text(genomes[0][orbits.labels])))


def fitness(problem: PixelProblem, rule: str, like: Candidate, bits: Bools) -> float:
    """The claimed gap of a design with the size and the symmetry of `like`."""
    orbits = orbits_of(problem.lattice, problem.symmetry, like.size, like.centre)
    return claimed(problem, rule, replace(like, pixels=pixel_text(bits[orbits.labels]))).width


def claimed(problem: PixelProblem, rule: str, cell: Candidate) -> Candidate:
    """The cell with its widest gap along the path or, if it has none, with the least overlap."""
    raster = raster_of(problem.lattice, cell.size, cell.centre, 1)
    epsilon = np.where(cell.solid, problem.epsilon, 1.0)
    found = path_frequencies(raster, epsilon, rule, problem.polarizations, problem.below_band)
    tops = {name: bands.max(axis=0).tolist() for name, bands in found.items()}
    bottoms = {name: bands.min(axis=0).tolist() for name, bands in found.items()}
    gaps = []
    for bands in itertools.product(range(1, problem.below_band), repeat=len(found)):
        below = dict(zip(found, bands, strict=True))
        lower = max(tops[name][band - 1] for name, band in below.items())
        upper = min(bottoms[name][band] for name, band in below.items())
        gaps.append(replace(cell, below=below, lower=lower, upper=upper))
    return max(gaps, key=lambda gap: gap.width)
