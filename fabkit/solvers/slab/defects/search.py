"""Finding all the bound modes of one symmetry sector, from the coarse model's guesses.

A sector is one choice of parities under the defect's mirrors. A cluster is a group of nearly degenerate modes
that are iterated together. Frequencies are a/λ.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

from fabkit.solvers.slab.defects.discretization import (
    COARSE_CUTOFF_FACTORS,
    COARSE_MODEL_ERROR,
    Discretization,
    ModeGuesses,
    Window,
)
from fabkit.solvers.slab.defects.iteration import MAX_ITERATION_ERROR, SupercellModes
from fabkit.solvers.slab.defects.observables import SAME_MODE_OVERLAP, overlap


@dataclass(frozen=True, eq=False)
class SectorModes:
    """The solved clusters of one sector, each with its discretisation.

    `complete` is false if a guess inside the gap failed to converge, or reached the same mode as another.
    """

    clusters: Sequence[tuple[Discretization, SupercellModes]]
    complete: bool


def sector_modes(
    sector: Discretization, clusters: Sequence[ModeGuesses], window: Window, leaky: bool, max_clusters: int
) -> SectorModes:
    """Return the modes to which the first `max_clusters` clusters of guesses converge.

    The coarse model is poor for thin dielectric veins and for gaps at high frequencies. If a guess inside
    `window` fails to converge, repeats another mode or proves to be far off, the search is repeated with a
    higher plane-wave cutoff, as far as memory allows. If the modes are `leaky`, their losses are converged.
    """
    for factor in (*COARSE_CUTOFF_FACTORS, None):
        clusters = clusters[:max_clusters]
        found = sector.parallel_map(partial(ModeGuesses.solve, leaky=leaky), clusters, window[1])
        solved = list(zip(clusters, found, strict=True))
        in_gap = [
            (guess, modes[row : row + 1])
            for cluster, modes in solved
            for row, guess in enumerate(cluster.frequencies)
            if window[0] < guess < window[1]
        ]
        converged = all(mode.errors[0] < MAX_ITERATION_ERROR for _, mode in in_gap)
        pairs = itertools.combinations([mode for _, mode in in_gap], 2)
        complete = converged and not any(_is_same_mode(*pair) for pair in pairs)
        misses = [abs(guess / mode.frequencies[0].real - 1) for guess, mode in in_gap]
        is_close = all(miss < COARSE_MODEL_ERROR for miss in misses)
        if (complete and is_close) or factor is None:
            break
        sector = replace(sector, coarse_cutoff_factor=factor)
        if not sector.fits(sum(window) / 2):
            break
        clusters = sector.search(window)
    # The higher cutoff serves the search only; later solves start from converged fields.
    reset = [(replace(each.discretization, coarse_cutoff_factor=1.0), modes) for each, modes in solved]
    return SectorModes(reset, complete)


def _is_same_mode(first: SupercellModes, second: SupercellModes) -> bool:
    """Return whether two single modes agree in frequency to 0.1%, and have nearly parallel fields."""
    is_degenerate = abs(first.frequencies[0] / second.frequencies[0] - 1) < 1e-3
    return bool(is_degenerate and overlap(first.fields, second.fields) > SAME_MODE_OVERLAP)
