"""`kind = "lattice"`: bands, gaps and, if asked for, a mask."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.core.errors import InputError
from fabkit.crystals.diagram_report import bands_section, slab_section
from fabkit.crystals.gap_map import gap_map_section
from fabkit.crystals.modes import extras
from fabkit.crystals.notices import convergence_notices, path_notices, slab_notices
from fabkit.crystals.scale import EffectiveFilm, cells_for, check_scale, film_of, period_of, target_gap
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.from_spec import cell_of, given_period_nm
from fabkit.geometry.regions import cells_spanned, outline_of
from fabkit.geometry.zone import shortest_vectors, zone_corners
from fabkit.report.blocks import Section
from fabkit.report.outcome import Options, Outcome
from fabkit.solvers.pwe.crystal import Crystal, solve_crystal
from fabkit.solvers.pwe.diagram import Diagram, path_of_points, path_through, trace
from fabkit.solvers.pwe.fixed import solve_fixed
from fabkit.solvers.pwe.gaps import Gap
from fabkit.spec.lattice import Bands, LatticeSpec

MAX_CONTRAST = 200
MAX_WRAPPED_VERTICES = 200_000
"""All shapes' vertices, each counted once for every cell that its shape reaches into."""

PARITY_NAMES = np.array(["odd", "", "even"])


def check(spec: LatticeSpec) -> None:
    cell = cell_of(spec)
    check_scale(spec, cell)
    _check_cell(cell)
    if spec.mask is not None:
        from fabkit.masks import mask

        mask.check(spec, cell, given_period_nm(spec))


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


def solve(spec: LatticeSpec, options: Options) -> Outcome:
    cell, settings = cell_of(spec), spec.bands
    film = film_of(spec, cell)
    crystal = _solved(cells_for(cell, film), settings, settings.count)
    if settings.k_points is None:
        path = path_through(cell.vectors, settings.path, settings.points_per_segment)
    else:
        path = path_of_points(cell.vectors, settings.k_points)
    diagram = trace(crystal, path, settings.mirror_blocks)
    period_nm, gap = period_of(spec, crystal), target_gap(spec, crystal)

    outcome = _bands_outcome(cell, settings, crystal, diagram, period_nm, film)
    if film is not None:
        outcome += _slab_outcome(film, cell, gap)
    outcome += extras(crystal, settings, cell.vectors)
    if spec.mask is not None:
        from fabkit.masks import mask

        def resolve(other: Cell) -> Crystal:
            assert gap is not None
            cells = {name: seen for name, seen in cells_for(other, film).items() if name in gap.below}
            return _solved(cells, settings, max(gap.below.values()) + 1)

        assert period_nm is not None
        outcome += mask.solve(spec, cell, period_nm, gap, resolve)
    return outcome


def sweep_sections(
    keys: Sequence[str], points: Sequence[Sequence[float]], results: Sequence[Mapping[str, Any] | None]
) -> Sequence[Section]:
    """The gap map of a sweep, from each point's `gaps`."""
    return [gap_map_section(keys, points, [result["gaps"] if result else None for result in results])]


def _solved(cells: Mapping[Polarization, Cell], settings: Bands, count: int) -> Crystal:
    if settings.fixed_waves is None:
        return solve_crystal(cells, count, settings.accuracy)
    return solve_fixed(cells, count, settings.rule, settings.fixed_waves, settings.accuracy)


def _bands_outcome(
    cell: Cell,
    settings: Bands,
    crystal: Crystal,
    diagram: Diagram,
    period_nm: float | None,
    film: EffectiveFilm | None,
) -> Outcome:
    path, symmetry = diagram.path, crystal.bands["TE"].symmetry
    cladding = max(film.slab.claddings) if film else None
    light_line = np.hypot(*crystal.bands["TE"].folded(path.cartesian)[0].T) / cladding if cladding else None
    velocities = {
        name: bands.group_velocities(path.cartesian, path.directions)
        for name, bands in crystal.bands.items()
        if settings.group_velocity
    }
    bands: dict[str, Any] = {"k_points": path.reduced}
    bands |= {"TE": diagram.frequencies["TE"], "TM": diagram.frequencies["TM"], "parity": diagram.parities}
    bands |= {"group_velocity": velocities} if velocities else {}
    bands |= {"light_line": light_line} if film else {}
    data = {
        "bands": bands,
        "gaps": {
            kind: [_gap_data(gap, cell, period_nm) for gap in gaps] for kind, gaps in crystal.gaps.items()
        },
        "period_nm": period_nm,
        "convergence": {
            name: {"plane_waves": len(bands.problem.indices), "error": bands.errors.max()}
            for name, bands in crystal.bands.items()
        },
        "symmetry": {
            "point_group": symmetry.name,
            "irreducible_zone": zone_corners(cell.reciprocal, symmetry.rotations) @ cell.vectors.T,
        },
    }
    return Outcome(
        data=data,
        headline=_headline(crystal, cell, period_nm),
        notices=(*convergence_notices(crystal, settings, cell), *path_notices(crystal, diagram)),
        tables={"bands": _band_table(diagram, velocities, light_line)},
        sections=lambda: [bands_section(cell, crystal, diagram, period_nm, light_line, velocities)],
    )


def _gap_data(gap: Gap, cell: Cell, period_nm: float | None) -> dict[str, Any]:
    data = {
        "lower": gap.lower,
        "upper": gap.upper,
        "width": gap.upper - gap.lower,
        "relative_width": gap.relative_width,
        "error": gap.error,
        "bands": {name: [band, band + 1] for name, band in gap.below.items()},
        "lower_k": (cell.vectors @ gap.lower_k).round(9) + 0.0,
        "upper_k": (cell.vectors @ gap.upper_k).round(9) + 0.0,
    }
    return data | ({"from_nm": period_nm / gap.upper, "to_nm": period_nm / gap.lower} if period_nm else {})


def _headline(crystal: Crystal, cell: Cell, period_nm: float | None) -> dict[str, float | str | None]:
    """The widest gap of each kind."""
    headline: dict[str, float | str | None] = {"period_nm": period_nm} if period_nm else {}
    for kind, gaps in crystal.gaps.items():
        widest = _gap_data(gaps[0], cell, period_nm) if gaps else {}
        headline[f"{kind.lower()}_gap"] = widest.get("relative_width")
        for key in ("lower", "upper", "width", *(("from_nm", "to_nm") if period_nm else ())):
            headline[f"{kind.lower()}_{key}"] = widest.get(key)
    return headline | {"frequency_error": crystal.error}


def _band_table(
    diagram: Diagram, velocities: Mapping[Polarization, Floats], light_line: Floats | None
) -> Columns:
    path = diagram.path
    table: dict[str, Any] = dict(
        zip(("k1", "k2", "kx", "ky"), (*path.reduced.T, *path.cartesian.T), strict=True)
    )
    table |= {"distance": path.distances} | ({} if light_line is None else {"light_line": light_line})
    quantities = [(name, "", values) for name, values in diagram.frequencies.items()]
    quantities += [(name, "_parity", PARITY_NAMES[signs + 1]) for name, signs in diagram.parities.items()]
    for name, vectors in velocities.items():
        quantities += [(name, "_vx", vectors[..., 0]), (name, "_vy", vectors[..., 1])]
    for name, suffix, values in quantities:
        table |= {f"{name}_{band}{suffix}": column for band, column in enumerate(values.T, start=1)}
    return table


def _slab_outcome(film: EffectiveFilm, cell: Cell, gap: Gap | None) -> Outcome:
    materials = [
        {"epsilon": core, **{name: indices[core] for name, indices in film.indices.items()}}
        for core in film.indices["TE"]
    ]
    return Outcome(
        data={"slab": {"wavelength_nm": film.wavelength_nm, "effective_indices": materials}},
        notices=tuple(slab_notices(film, cell, gap)),
        sections=lambda: [slab_section(film.slab, film.wavelength_nm, materials)],
    )
