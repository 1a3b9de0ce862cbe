"""Presenting a lattice: its bands and gaps, and all else that its spec asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.crystals.diagram_report import bands_section, slab_section
from fabkit.crystals.lattice import LatticeSolution
from fabkit.crystals.modes_report import present_observables
from fabkit.crystals.scale import EffectiveFilm
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.zone import zone_corners
from fabkit.masks.report import present_as_made, present_mask
from fabkit.report.presentation import Presentation
from fabkit.solvers.pwe.crystal import Crystal
from fabkit.solvers.pwe.diagram import Diagram
from fabkit.solvers.pwe.gaps import Gap

PARITY_NAMES = np.array(["odd", "", "even"])


def present(solution: LatticeSolution) -> Presentation:
    shown = _present_bands(solution)
    if solution.film is not None:
        shown += _present_slab(solution.film)
    shown += present_observables(solution.observables, solution.cell.vectors)
    if solution.mask is not None:
        shown += present_mask(solution.mask)
        if solution.as_made is not None:
            shown += present_as_made(solution.mask.layout, solution.as_made)
    return shown


def _present_bands(solution: LatticeSolution) -> Presentation:
    cell, crystal, diagram, period_nm = solution.cell, solution.crystal, solution.diagram, solution.period_nm
    light_line, velocities = solution.light_line, solution.velocities
    path, symmetry = diagram.path, crystal.bands["TE"].symmetry
    bands: dict[str, Any] = {"k_points": path.reduced}
    bands |= {"TE": diagram.frequencies["TE"], "TM": diagram.frequencies["TM"], "parity": diagram.parities}
    bands |= {"group_velocity": velocities} if velocities else {}
    bands |= {"light_line": light_line} if light_line is not None else {}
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
    return Presentation(
        data=data,
        headline=_headline(crystal, cell, period_nm),
        notices=solution.notices,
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


def _present_slab(film: EffectiveFilm) -> Presentation:
    materials = [
        {"epsilon": core, **{name: indices[core] for name, indices in film.indices.items()}}
        for core in film.indices["TE"]
    ]
    return Presentation(
        data={"slab": {"wavelength_nm": film.wavelength_nm, "effective_indices": materials}},
        sections=lambda: [slab_section(film.slab, film.wavelength_nm, materials)],
    )
