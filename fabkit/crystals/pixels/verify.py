"""The converged gap of a candidate cell over the whole Brillouin zone, in 3D if the slab's method is 3D.

A candidate arrives with the gap that a fast, approximate 2D screening solver found for it. Frequencies are
a/λ. A candidate's `middle` is its mid-gap frequency, and `below` gives the number of the band under its gap
for each polarisation.
"""

from dataclasses import replace

import numpy as np

from fabkit.crystals.pixels.problem import Candidate, PixelProblem
from fabkit.geometry.cell import Cell, Polarization
from fabkit.solvers.pwe.crystal import solve_crystal
from fabkit.solvers.pwe.gaps import Gap, intersect_gaps
from fabkit.solvers.slab.solve import solve_slab

_RANKING_ACCURACY = 0.006
"""The relative accuracy of the 3D solves that rank the candidates. It is looser than a lattice's default
because many cells are solved; the winner is solved again at full accuracy.
"""
_MAX_SOLVES = 3
"""The limit on 3D solves of one cell while its period is adjusted. It bounds the cost of a verification."""
_PERIOD_EXPONENT = 1.4
"""Each ratio by which the period is corrected is raised to this power. A longer period makes the film thinner
in periods, which raises the gap's a/λ, so the wavelength grows more slowly than the period. The value
corresponds to ∂ln λ/∂ln a ≈ 0.7.
"""
_EFFECTIVE_INDEX_CORRECTION = 1.06
"""The first guess at the ratio of the 3D mid-gap frequency to the screening solver's. The effective-index
approximation that the latter uses puts a silicon film's gap 4 to 10% too low.
"""


def verify_candidate(problem: PixelProblem, candidate: Candidate) -> Candidate:
    """Return the candidate with the converged edges of its widest gap.

    Its `edges` become [[lower, k1, k2], [upper, k1, k2]] for each polarisation, with k in the basis of the
    reciprocal lattice. Under the effective-index method, the upper edge is limited to the light line,
    `problem.max_frequency`. If no gap is guided, `edges` is empty and the relative width is set to −50%.
    """
    gaps = _gaps_in_3d(problem, candidate) if problem.is_3d else _gaps_in_2d(problem, candidate)
    if not gaps:  # No gap is guided, so a negative width makes the cell rank last.
        return replace(candidate, lower=candidate.middle * 1.25, upper=candidate.middle * 0.75, edges={})
    edges = {
        name: [[gap.lower, *problem.vectors @ gap.lower_k], [gap.upper, *problem.vectors @ gap.upper_k]]
        for name, gap in gaps.items()
    }
    common = intersect_gaps(list(gaps.values()))
    upper = common.upper if problem.is_3d else min(common.upper, problem.max_frequency)
    return replace(candidate, below=common.below, lower=common.lower, upper=upper, edges=edges)


def _gaps_in_2d(problem: PixelProblem, candidate: Candidate) -> dict[Polarization, Gap]:
    """Return the gap of each polarisation between the bands that bound the widest gap of the requested kind.

    If no such gap is open, the bands are those of `candidate.below`.
    """
    crystal = solve_crystal(problem.cells(candidate.solid, candidate.middle), problem.below_band)
    below = next((gap.below for gap in crystal.gaps[problem.goal]), candidate.below)
    return {name: crystal.gap({name: band}) for name, band in below.items()}


def _gaps_in_3d(problem: PixelProblem, candidate: Candidate) -> dict[Polarization, Gap]:
    """Return the gap of each polarisation between the bands that bound the slab's widest guided gap.

    If no such gap is open, the bands are those of `candidate.below`. The result is empty if one of those
    bands is not guided, or if a lower edge lies on the light line. If the search has a wavelength, the period
    is adjusted, in at most `_MAX_SOLVES` solves, until the gap is centred on it.
    """
    period_nm = problem.period_at(candidate.middle * (1 if candidate.edges else _EFFECTIVE_INDEX_CORRECTION))
    assert problem.film_nm is not None and period_nm is not None
    cell = Cell(problem.vectors, pixels=np.where(candidate.solid, problem.epsilon, 1.0))
    for _ in range(_MAX_SOLVES):
        film = problem.film_nm.scaled(1 / period_nm)
        crystal = solve_slab(
            cell, film, problem.below_band, _RANKING_ACCURACY, polarizations=problem.polarizations
        )
        widest = next((gap for gap in crystal.gaps[problem.goal] if not gap.lower_on_light_line), None)
        gaps = {name: crystal.gap({name: band}) for name, band in (widest or candidate).below.items()}
        if any(np.isnan(gap.midgap) or gap.lower_on_light_line for gap in gaps.values()):
            return {}
        if widest is None or not problem.wavelength_nm:
            break
        period_ratio = problem.wavelength_nm * widest.midgap / period_nm
        if abs(period_ratio - 1) < _RANKING_ACCURACY:
            break
        period_nm *= period_ratio**_PERIOD_EXPONENT
    return gaps
