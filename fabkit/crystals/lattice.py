"""`kind = "lattice"`: bands, gaps and, if asked for, defects and a mask."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.checkpoint import Resources
from fabkit.core.errors import InputError, Notice, prefixed
from fabkit.crystals.defects.drawn import drawn_wavelengths_nm
from fabkit.crystals.defects.modes import DefectModes
from fabkit.crystals.defects.notices import defect_notices
from fabkit.crystals.defects.solve import solve_defects
from fabkit.crystals.defects.structure import check_defects, tuned_index
from fabkit.crystals.defects.tuning import solve_tuned
from fabkit.crystals.modes import Observables, observe
from fabkit.crystals.notices import convergence_notices, material_notices, path_notices, slab_notices
from fabkit.crystals.scale import (
    all_materials,
    check_scale,
    likely_period_nm,
    solve_to_scale,
    target_gap,
    wanted_kind,
)
from fabkit.crystals.slabs import clad_film
from fabkit.crystals.solved import SolvedCell, gap_edges
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.from_spec import cell_of, given_period_nm, given_wavelength_nm, nominal_wavelength_nm
from fabkit.geometry.regions import cells_spanned, outline_of
from fabkit.geometry.zone import shortest_vectors
from fabkit.masks.mask import AsMade, CheckedMask, check_layout, check_mask, gap_as_made, mask_layout
from fabkit.materials.indices import index_of
from fabkit.solvers.pwe.diagram import Diagram, Path, path_of_points, path_through
from fabkit.solvers.pwe.gaps import Gap
from fabkit.solvers.slab.limits import check_slab
from fabkit.spec.lattice import LatticeSpec

MAX_CONTRAST = 200
MAX_WRAPPED_VERTICES = 200_000
"""All shapes' vertices, each counted once for every cell that its shape reaches into."""
MAX_LOSS = 0.2
"""A material whose k is over this share of its n has no bands to speak of."""


@dataclass(frozen=True, eq=False)
class LatticeSolution:
    solved: SolvedCell
    gap: Gap | None
    """The one that the crystal is for."""
    diagram: Diagram
    velocities: Mapping[Polarization, Floats]
    observables: Observables
    notices: Sequence[Notice]
    mask: CheckedMask | None = None
    as_made: AsMade | None = None
    defects: DefectModes | None = None
    drawn_nm: Sequence[float] = ()
    """The wavelength of the main defect mode in each of the mask's exposures."""


def check(spec: LatticeSpec) -> None:
    check_scale(spec)
    wavelength_nm = nominal_wavelength_nm(spec)
    _check_materials(spec, wavelength_nm)
    period_nm = likely_period_nm(spec)
    cell = cell_of(spec, period_nm)
    _check_cell(cell)
    if spec.slab and period_nm:
        film = clad_film(spec.slab, period_nm, wavelength_nm)
        if math.sqrt(cell.epsilons[-1]) <= film.cladding_index:
            raise InputError(
                f"slab.cladding is a refractive index, and {film.cladding_index:.4g} is not below the film's "
                f"{math.sqrt(cell.epsilons[-1]):.4g}, so nothing is guided. Lower it, or remove [slab]."
            )
        if spec.is_3d:
            check_slab(cell, film, spec.bands.count, spec.periodicity)
    check_defects(spec, period_nm, wavelength_nm)
    if spec.mask is not None:
        check_mask(spec, cell, given_period_nm(spec))


def _check_materials(spec: LatticeSpec, wavelength_nm: float) -> None:
    for key, material in all_materials(spec).items():
        with prefixed(key):
            index = index_of(material, np.array([wavelength_nm]))[0]
            if index.imag > MAX_LOSS * index.real:
                raise InputError(
                    f"at {wavelength_nm:.5g} nm it is a metal or a strong absorber (n = {index.real:.3g}, k "
                    f"= {index.imag:.3g}), and bands need transparent materials. Choose a dielectric."
                )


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
    if spec.tune:
        solved, defects = solve_tuned(spec)
    else:
        solved = solve_to_scale(spec)
        if not spec.defects:
            return _solve_crystal(spec, solved)
        defects = solve_defects(solved)
    solution = _solve_crystal(spec, solved)
    layout, main = solution.mask.layout if solution.mask else None, defects.main_mode(tuned_index(spec))
    return replace(
        solution,
        notices=[*solution.notices, *defect_notices(spec, defects, layout)],
        defects=defects,
        drawn_nm=drawn_wavelengths_nm(main, layout) if main and layout else (),
    )


def _solve_crystal(spec: LatticeSpec, solved: SolvedCell) -> LatticeSolution:
    settings = spec.bands
    diagram = solved.diagram(_path(spec, solved.cell))
    gap, observables = target_gap(solved), observe(solved)
    notices = [
        *convergence_notices(solved.crystal, settings, solved.cell),
        *path_notices(solved, diagram),
        *slab_notices(solved, wanted_kind(spec), gap),
        *material_notices(all_materials(spec), solved, gap),
        *observables.notices,
    ]
    velocities = {
        name: solved.group_velocities(name, diagram.path)
        for name in diagram.frequencies
        if settings.group_velocity
    }
    solution = LatticeSolution(solved, gap, diagram, velocities, observables, notices)
    if spec.mask is None:
        return solution
    period_nm = solved.period_nm
    assert period_nm is not None
    cell = cell_of(spec, period_nm, solved.wavelength_nm)
    mask = check_layout(mask_layout(spec, cell, period_nm), is_slab=spec.slab is not None)
    if gap is None:
        return replace(solution, mask=mask)
    designed, edges = (gap.lower, gap.upper), partial(gap_edges, solved, gap.below)
    as_made = gap_as_made(mask.layout.process, cell, period_nm, designed, edges, given_wavelength_nm(spec))
    return replace(solution, mask=mask, as_made=as_made)


def _path(spec: LatticeSpec, cell: Cell) -> Path:
    settings = spec.bands
    if settings.k_points is not None:
        return path_of_points(cell.vectors, settings.k_points)
    corners = [(0, 0), (0.5, 0)] if settings.path is None and spec.periodicity != "crystal" else settings.path
    return path_through(cell.vectors, corners, settings.points_per_segment)
