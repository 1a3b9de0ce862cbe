"""`kind = "pixel-search"`: find a cell, then solve it as a lattice and go on to its mask."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Bools
from fabkit.core.checkpoint import Resources, journal_for
from fabkit.core.errors import InputError, Notice
from fabkit.crystals import lattice
from fabkit.crystals.pixels.problem import Candidate, PixelProblem, pixel_text
from fabkit.crystals.pixels.rules import can_be_made
from fabkit.crystals.pixels.search import Ranking, search
from fabkit.crystals.slabs import cladding_epsilons
from fabkit.geometry.cell import Cell
from fabkit.geometry.from_spec import cell_of, given_period_nm, given_wavelength_nm, nominal_wavelength_nm
from fabkit.masks.checks import check_device
from fabkit.masks.layout import build_layout
from fabkit.masks.mask import lithography_of
from fabkit.masks.process import Lithography
from fabkit.search.genetic import History, Tally
from fabkit.spec.base import unchecked_copy
from fabkit.spec.lattice import Bands, LatticeSpec
from fabkit.spec.pixel_search import MAX_SEARCH_EPSILON, PixelSearchSpec
from fabkit.spec.shapes import Pixels

LEAST_GAP = 0.003
"""A narrower relative gap is within the solver's error of being closed."""
OVERSTATED = 0.007
"""A published claim that exceeds the converged width by this much is pointed out."""
_SHIFTS = 15


@dataclass(frozen=True, eq=False)
class PixelSolution:
    problem: PixelProblem
    ranking: Ranking
    history: History
    winner: LatticeSpec
    solved: lattice.LatticeSolution
    """Of the winner."""
    notices: Sequence[Notice]


def check(spec: PixelSearchSpec) -> None:
    """All that a lattice would refuse of any winner is refused before the search."""
    middle = np.abs(np.arange(spec.size) - (spec.size - 1) / 2) < spec.size / 4
    stand_in = _lattice_spec(spec, ~np.outer(middle, middle))
    lattice.check(stand_in)
    problem = _problem(spec)
    if problem.process is None:
        return
    # No band under the limit lies much above the same band of empty space.
    period_nm = problem.period_at(min(problem.ceiling, 0.7 * spec.below_band**0.5))
    needed_nm = problem.process.mask.grid_nm * (problem.process.least("solid") + problem.process.least("air"))
    assert period_nm is not None
    if needed_nm > period_nm:
        raise InputError(
            f"mask.rules: the least width and space add up to {needed_nm:g} nm, and the period is at most "
            f"{period_nm:.4g} nm, so no cell can keep them. Check the rules, and the period or wavelength."
        )


def solve(spec: PixelSearchSpec, resources: Resources) -> PixelSolution:
    problem = _problem(spec)
    with journal_for(spec, resources, edition=spec.edition) as journal:
        tally = Tally(journal, spec.budget)
        found = search(spec, problem, tally)
        winner, history = found.cells[0], tally.history()
        solid = _cut_cleanly(problem, winner)
        cell_spec = _lattice_spec(spec, solid)
        if winner.width < LEAST_GAP:  # nothing to centre on a wavelength, or to make a mask of
            scale = {"period_nm": problem.period_at(winner.middle), "wavelength_nm": None, "mask": None}
            cell_spec = unchecked_copy(cell_spec, **scale)
        solved = lattice.solve(cell_spec, resources)

    cells = [replace(winner, pixels=pixel_text(solid)), *found.cells[1:]]
    notices = tuple(_notices(spec, problem, found))
    return PixelSolution(problem, replace(found, cells=cells), history, cell_spec, solved, notices)


def rows_of(solid: Bools) -> Sequence[str]:
    """As `[pixels]` takes them."""
    return ["".join(np.where(row, "#", ".")) for row in solid.T[::-1]]


def _cut_cleanly(problem: PixelProblem, winner: Candidate) -> Bools:
    """The winner, mirrored or shifted if need be so that the border of the mask's field breaks no rule.

    A field of stripes ends along the sides of whole cells, and neither move changes the gaps.
    """
    process, period_nm = problem.process, problem.period_at(winner.middle)
    if process is None or period_nm is None or winner.width < LEAST_GAP or not can_be_made(problem, winner):
        return winner.solid
    shifts = [(0, 0), *np.random.default_rng(0).integers(winner.size, size=(_SHIFTS, 2)).tolist()]
    for solid in (
        np.roll(image, shift, (0, 1)) for shift in shifts for image in (winner.solid, winner.solid.T)
    ):
        cell = Cell(problem.vectors, pixels=np.where(solid, problem.epsilon, 1.0))
        device = build_layout("trial", cell, process, period_nm).devices[0]
        if not any(marker.is_fault and marker.place == "border" for marker in check_device(device, process)):
            return solid
    return winner.solid


def _lattice_spec(spec: PixelSearchSpec, solid: Bools) -> LatticeSpec:
    """Of one cell. It has only the bands that were searched, so its widest gap is the one that was found."""
    mask = spec.mask
    if mask is not None and mask.rules is not None and not isinstance(mask.rules, str):
        mask = unchecked_copy(mask, rules=_process(spec).rules)  # the file stands by itself
    return LatticeSpec(
        kind="lattice",
        name=spec.title,
        lattice=spec.lattice,
        pixels=Pixels(epsilon=spec.epsilon, material=spec.material, rows=tuple(rows_of(solid))),
        period_nm=spec.period_nm,
        wavelength_nm=spec.wavelength_nm,
        gap=spec.goal,
        bands=Bands(count=spec.below_band),
        slab=spec.slab,
        mask=mask,
    )


def _process(spec: PixelSearchSpec) -> Lithography:
    assert spec.mask is not None
    return lithography_of(spec.mask, spec.slab)


def _problem(spec: PixelSearchSpec) -> PixelProblem:
    scaled = _lattice_spec(spec, np.ones((1, 1), dtype=bool))
    process = _process(spec) if spec.mask else None
    suspended = process.suspended if process else spec.slab is not None and spec.slab.in_air
    epsilon = cell_of(scaled).epsilons[-1]
    if not 1 < epsilon <= MAX_SEARCH_EPSILON:
        raise InputError(
            f"material: its ε is {epsilon:.3g}, and must be over 1 and at most {MAX_SEARCH_EPSILON}."
        )
    return PixelProblem(
        spec.lattice,
        epsilon,
        spec.size,
        spec.below_band,
        spec.goal,
        spec.symmetry,
        spec.connected or suspended,
        given_period_nm(scaled),
        given_wavelength_nm(scaled),
        spec.slab,
        process,
        cladding_epsilons(spec.slab, nominal_wavelength_nm(scaled)) if spec.slab else (1.0, 1.0),
    )


def _notices(spec: PixelSearchSpec, problem: PixelProblem, found: Ranking) -> Iterator[Notice]:
    winner: Candidate = found.cells[0]
    if winner.width < LEAST_GAP:
        place = " and under the light line" if spec.slab else ""
        yield Notice(
            "no-gap",
            f"No cell was found with a {spec.goal} gap below band {spec.below_band}{place}; the one shown "
            f"came nearest{', and gets no mask' if spec.mask else ''}. Try more pixels, a higher below_band "
            "or a larger budget. If ε is low or the film thin, there may be no such cell.",
            unfit=spec.mask is not None,
        )
    elif not can_be_made(problem, winner) and spec.mask is None:
        yield Notice(
            "cannot-be-made",
            "The winner has pixels that touch only at a corner, or loose pieces. Use the refined method, "
            "with a larger budget if it was given one.",
        )
    if found.claims and found.claims[0].width - winner.width > OVERSTATED:
        truth = f"it is {winner.width:.1%}" if winner.width >= LEAST_GAP else "there is none"
        yield Notice(
            "gap-overstated",
            f"The published solver claims a gap of {found.claims[0].width:.1%} for the winner. Converged and "
            f"over the whole zone, {truth}.",
        )
