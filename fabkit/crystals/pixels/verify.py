"""The converged gap of a candidate cell over the whole Brillouin zone, in 3D if it is a slab.

Frequencies are a/λ.
"""

from dataclasses import replace

import numpy as np

from fabkit.crystals.pixels.problem import Candidate, PixelProblem
from fabkit.geometry.cell import Cell, Polarization
from fabkit.solvers.pwe.crystal import solve_crystal
from fabkit.solvers.pwe.gaps import Gap, intersect_gaps
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.solve import solve_slab
from fabkit.spec.material import value_of

_RANKING_ACCURACY = 0.006
"""The relative accuracy of the 3D solves that rank the candidates. It is looser than a lattice's default
because many cells are solved; the winner is solved again at full accuracy.
"""
_MAX_SOLVES = 3
"""The limit on 3D solves of one cell while its period is adjusted. It bounds the cost of a verification."""
_PERIOD_EXPONENT = 1.4
"""Each correction of the period is raised to this power. A longer period makes the film thinner in periods,
which raises the gap further. The value corresponds to ∂ln λ/∂ln a ≈ 0.7.
"""
_EFFECTIVE_INDEX_CORRECTION = 1.06
"""The first guess at the 3D mid-gap frequency over the screened one. Effective indices put a silicon film's
gap 4 to 10% too low.
"""


def verify_candidate(problem: PixelProblem, candidate: Candidate) -> Candidate:
    """Return the cell with the converged edges of its widest gap, as a lattice spec of it would give them."""
    gaps = _gaps_in_3d(problem, candidate) if problem.is_3d else _gaps_in_2d(problem, candidate)
    if not gaps:  # No gap is guided, so crossed edges make the cell rank last.
        return replace(candidate, lower=candidate.middle * 1.25, upper=candidate.middle * 0.75, edges={})
    edges = {
        name: [[gap.lower, *problem.vectors @ gap.lower_k], [gap.upper, *problem.vectors @ gap.upper_k]]
        for name, gap in gaps.items()
    }
    common = intersect_gaps(list(gaps.values()))
    upper = common.upper if problem.is_3d else min(common.upper, problem.max_frequency)
    return replace(candidate, below=common.below, lower=common.lower, upper=upper, edges=edges)


def _gaps_in_2d(problem: PixelProblem, candidate: Candidate) -> dict[Polarization, Gap]:
    """Return each polarisation's part of the widest gap or, if none is open, of the candidate's own gap."""
    crystal = solve_crystal(problem.cells(candidate.solid, candidate.middle), problem.below_band)
    below = next((gap.below for gap in crystal.gaps[problem.goal]), candidate.below)
    return {name: crystal.gap({name: band}) for name, band in below.items()}


def _gaps_in_3d(problem: PixelProblem, candidate: Candidate) -> dict[Polarization, Gap]:
    """Return each polarisation's part of the slab's widest guided gap, or else of the candidate's own gap.

    The result is empty if the light line cuts that gap off. If the search has a wavelength, the period is
    adjusted until the gap is centred on it.
    """
    period_nm = problem.period_at(candidate.middle * (1 if candidate.edges else _EFFECTIVE_INDEX_CORRECTION))
    assert problem.slab is not None and period_nm is not None
    cell = Cell(problem.vectors, pixels=np.where(candidate.solid, problem.epsilon, 1.0))
    for _ in range(_MAX_SOLVES):
        film = CladFilm(value_of(problem.slab.thickness_nm) / period_nm, *problem.claddings)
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
