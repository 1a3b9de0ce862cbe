"""A candidate's gap from the converged solver, over the whole zone."""

from dataclasses import replace

from fabkit.crystals.pixels.problem import Candidate, PixelProblem
from fabkit.solvers.pwe.crystal import solve_crystal


def verified(problem: PixelProblem, candidate: Candidate) -> Candidate:
    """The same cell with the true edges of its widest gap, as a lattice spec of it would give them."""
    crystal = solve_crystal(problem.cells(candidate.solid, candidate.middle), problem.below_band)
    below = next((gap.below for gap in crystal.gaps[problem.goal]), candidate.below)
    gaps = {name: crystal.gap({name: band}) for name, band in below.items()}
    edges = {
        name: [[gap.lower, *problem.vectors @ gap.lower_k], [gap.upper, *problem.vectors @ gap.upper_k]]
        for name, gap in gaps.items()
    }
    lower, upper = crystal.edges(below)
    return replace(candidate, below=below, lower=lower, upper=min(upper, problem.ceiling), edges=edges)
