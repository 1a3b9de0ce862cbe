"""A candidate's gap from the converged solver, over the whole zone; for a slab, in 3D."""

from dataclasses import replace

import numpy as np

from fabkit.crystals.pixels.problem import Candidate, PixelProblem
from fabkit.geometry.cell import Cell, Polarization
from fabkit.solvers.pwe.crystal import solve_crystal
from fabkit.solvers.pwe.gaps import Gap, overlap
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.solve import solve_slab
from fabkit.spec.material import value_of

_RANKING_ACCURACY = 0.006
_MOST_SOLVES = 3
_OVERSHOOT = 1.4  # a longer period thins the film, in periods, which raises the gap further
_ROUGH_TO_3D = 1.06  # effective indices put a gap about this much too low


def verified(problem: PixelProblem, candidate: Candidate) -> Candidate:
    """The same cell with the true edges of its widest gap, as a lattice spec of it would give them."""
    gaps = _gaps_in_3d(problem, candidate) if problem.is_3d else _gaps_in_2d(problem, candidate)
    if not gaps:  # the light line leaves it none
        return replace(candidate, lower=candidate.middle * 1.25, upper=candidate.middle * 0.75, edges={})
    edges = {
        name: [[gap.lower, *problem.vectors @ gap.lower_k], [gap.upper, *problem.vectors @ gap.upper_k]]
        for name, gap in gaps.items()
    }
    common = overlap(list(gaps.values()))
    upper = common.upper if problem.is_3d else min(common.upper, problem.ceiling)
    return replace(candidate, below=common.below, lower=common.lower, upper=upper, edges=edges)


def _gaps_in_2d(problem: PixelProblem, candidate: Candidate) -> dict[Polarization, Gap]:
    crystal = solve_crystal(problem.cells(candidate.solid, candidate.middle), problem.below_band)
    below = next((gap.below for gap in crystal.gaps[problem.goal]), candidate.below)
    return {name: crystal.gap({name: band}) for name, band in below.items()}


def _gaps_in_3d(problem: PixelProblem, candidate: Candidate) -> dict[Polarization, Gap]:
    """At the period that the gap itself asks for, if a wavelength sets that."""
    period_nm = problem.period_at(candidate.middle * (1 if candidate.edges else _ROUGH_TO_3D))
    assert problem.slab is not None and period_nm is not None
    cell = Cell(problem.vectors, pixels=np.where(candidate.solid, problem.epsilon, 1.0))
    for _ in range(_MOST_SOLVES):
        film = CladFilm(value_of(problem.slab.thickness_nm) / period_nm, *problem.claddings)
        crystal = solve_slab(
            cell, film, problem.below_band, _RANKING_ACCURACY, polarizations=problem.polarizations
        )
        found = next((gap for gap in crystal.gaps[problem.goal] if not gap.lower_on_light_line), None)
        gaps = {name: crystal.gap({name: band}) for name, band in (found or candidate).below.items()}
        if any(np.isnan(gap.middle) or gap.lower_on_light_line for gap in gaps.values()):
            return {}
        factor = problem.wavelength_nm * found.middle / period_nm if found and problem.wavelength_nm else 1
        if abs(factor - 1) < _RANKING_ACCURACY:
            break
        period_nm *= factor**_OVERSHOOT
    return gaps
