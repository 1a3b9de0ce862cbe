"""`kind = "lattice"`: bands, gaps and, if asked for, a mask."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.checkpoint import Resources
from fabkit.core.errors import InputError, Notice
from fabkit.crystals.modes import Observables, observe
from fabkit.crystals.notices import convergence_notices, path_notices, slab_notices
from fabkit.crystals.scale import EffectiveFilm, cells_for, check_scale, film_of, period_of, target_gap
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.from_spec import cell_of, given_period_nm, given_wavelength_nm
from fabkit.geometry.regions import cells_spanned, outline_of
from fabkit.geometry.zone import shortest_vectors
from fabkit.masks.mask import AsMade, CheckedMask, check_layout, check_mask, gap_as_made, mask_layout
from fabkit.solvers.pwe.crystal import Crystal, solve_crystal
from fabkit.solvers.pwe.diagram import Diagram, path_of_points, path_through, trace
from fabkit.solvers.pwe.fixed import solve_fixed
from fabkit.spec.lattice import Bands, LatticeSpec

MAX_CONTRAST = 200
MAX_WRAPPED_VERTICES = 200_000
"""All shapes' vertices, each counted once for every cell that its shape reaches into."""


@dataclass(frozen=True, eq=False)
class LatticeSolution:
    cell: Cell
    crystal: Crystal
    diagram: Diagram
    period_nm: float | None
    film: EffectiveFilm | None
    light_line: Floats | None
    velocities: Mapping[Polarization, Floats]
    observables: Observables
    notices: Sequence[Notice]
    mask: CheckedMask | None = None
    as_made: AsMade | None = None


def check(spec: LatticeSpec) -> None:
    cell = cell_of(spec)
    check_scale(spec, cell)
    _check_cell(cell)
    if spec.mask is not None:
        check_mask(spec, cell, given_period_nm(spec))


def _check_cell(cell: Cell) -> None:
    low, high = cell.epsilons[0], cell.epsilons[-1]
    if high > MAX_CONTRAST * low:
        raise InputError(
            f"The cell's ε runs from {low:g} to {high:g}, and plane waves do not converge beyond a ratio of "
            f"{MAX_CONTRAST}. Check each epsilon, and background_epsilon."
        )
    to_lattice = np.linalg.inv(shortest_vectors(cell.vectors))
    outlines = [outline_of(shape) @ to_lattice for shape in cell.shapes]
    wrapped = sum(len(outline) * math.prod(np.ptp(cells_spanned(outline), axis=0)) for outline in outlines)
    if wrapped > MAX_WRAPPED_VERTICES:
        raise InputError(
            f"shapes: wrapped into one cell, they have {wrapped:,} vertices, and the limit is "
            f"{MAX_WRAPPED_VERTICES:,}. Sizes are fractions of the period; use smaller or simpler shapes."
        )


def solve(spec: LatticeSpec, resources: Resources) -> LatticeSolution:
    cell, settings = cell_of(spec), spec.bands
    film = film_of(spec, cell)
    crystal = _solved(cells_for(cell, film), settings, settings.count)
    if settings.k_points is None:
        path = path_through(cell.vectors, settings.path, settings.points_per_segment)
    else:
        path = path_of_points(cell.vectors, settings.k_points)
    diagram = trace(crystal, path, settings.mirror_blocks)
    period_nm, gap = period_of(spec, crystal), target_gap(spec, crystal)
    notices = [*convergence_notices(crystal, settings, cell), *path_notices(crystal, diagram)]
    light_line = None
    if film is not None:
        light_line = np.hypot(*crystal.bands["TE"].folded(path.cartesian)[0].T) / max(film.slab.claddings)
        notices += slab_notices(film, cell, gap)
    velocities = {
        name: bands.group_velocities(path.cartesian, path.directions)
        for name, bands in crystal.bands.items()
        if settings.group_velocity
    }
    observables = observe(crystal, settings, cell.vectors)
    solution = LatticeSolution(
        cell, crystal, diagram, period_nm, film, light_line, velocities, observables, notices
    )
    if spec.mask is None:
        return solution
    assert period_nm is not None
    mask = check_layout(mask_layout(spec, cell, period_nm), is_slab=spec.slab is not None)
    if gap is None:
        return replace(solution, mask=mask)

    def edges(other: Cell, thicker_nm: float) -> tuple[float, float]:
        cells = {name: seen for name, seen in cells_for(other, film).items() if name in gap.below}
        return _solved(cells, settings, max(gap.below.values()) + 1).edges(gap.below)

    designed, wavelength_nm = (gap.lower, gap.upper), given_wavelength_nm(spec)
    return replace(
        solution,
        mask=mask,
        as_made=gap_as_made(mask.layout.process, cell, period_nm, designed, edges, wavelength_nm),
    )


def _solved(cells: Mapping[Polarization, Cell], settings: Bands, count: int) -> Crystal:
    if settings.fixed_waves is None:
        return solve_crystal(cells, count, settings.accuracy)
    return solve_fixed(cells, count, settings.rule, settings.fixed_waves, settings.accuracy)
