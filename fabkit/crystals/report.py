"""Presenting a lattice: its bands and gaps, and all else that its spec asks for."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.crystals.defects.report import present_defects
from fabkit.crystals.diagram_report import LEAST_ERROR, bands_section, gap_edges, media_section
from fabkit.crystals.lattice import LatticeSolution
from fabkit.crystals.modes_report import present_observables
from fabkit.crystals.slabs import effective_indices
from fabkit.crystals.solved import SolvedCell
from fabkit.geometry.cell import Polarization
from fabkit.geometry.from_spec import given_wavelength_nm, materials_of
from fabkit.geometry.zone import zone_corners
from fabkit.masks.report import present_as_made, present_mask
from fabkit.materials.indices import permittivity
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, to_error
from fabkit.solvers.pwe.diagram import Diagram
from fabkit.solvers.pwe.gaps import Gap

PARITY_NAMES = np.array(["odd", "", "even"])

_GAP_NAMES = {
    "TE": "TE gap, H along the holes",
    "TM": "TM gap, E along the holes",
    "complete": "Complete gap",
}


def present(solution: LatticeSolution) -> Presentation:
    shown = _present_bands(solution) + _present_media(solution.solved, solution.gap)
    shown += present_observables(solution.observables, solution.solved)
    drawn_nm = solution.drawn_nm
    if solution.defects is not None:
        is_single = len(set(drawn_nm)) == 1
        shown += present_defects(solution.defects, solution.solved, drawn_nm[0] if is_single else None)
    if solution.mask is not None:
        shown += present_mask(solution.mask, {"wavelength_nm": drawn_nm} if drawn_nm else None)
        if solution.as_made is not None:
            shown += present_as_made(solution.mask.layout, solution.as_made)
    return shown


def _present_bands(solution: LatticeSolution) -> Presentation:
    solved, diagram, velocities = solution.solved, solution.diagram, solution.velocities
    cell, crystal, path = solved.cell, solved.crystal, diagram.path
    light_line, symmetry = solved.light_line(path.cartesian), crystal.bands["TE"].symmetry
    bands: dict[str, Any] = {"k_points": path.reduced}
    bands |= {"TE": diagram.frequencies["TE"], "TM": diagram.frequencies["TM"], "parity": diagram.parities}
    bands |= {"group_velocity": velocities} if velocities else {}
    bands |= {} if light_line is None else {"light_line": light_line}
    zone = np.array([[0, 0], [0.5, 0]])
    if solved.spec.periodicity == "crystal":
        zone = zone_corners(cell.reciprocal, symmetry.rotations) @ cell.vectors.T
    data = {
        "bands": bands,
        "gaps": {kind: [_gap_data(gap, solved) for gap in gaps] for kind, gaps in solved.gaps.items()},
        "period_nm": solved.period_nm,
        "convergence": {
            name: {"plane_waves": bands.plane_waves, "error": bands.errors.max()}
            for name, bands in crystal.bands.items()
        },
        "symmetry": {"point_group": symmetry.name, "irreducible_zone": zone},
    }
    return Presentation(
        data=data,
        headline=_headline(solved),
        finding=_finding(solution),
        picture="bands",
        notices=solution.notices,
        tables={"bands": _band_table(diagram, velocities, light_line)},
        sections=lambda: [bands_section(solved, diagram, light_line, velocities)],
    )


def _gap_data(gap: Gap, solved: SolvedCell) -> dict[str, Any]:
    vectors, period_nm = solved.cell.vectors, solved.period_nm
    data = {
        "lower": gap.lower,
        "upper": gap.upper,
        "width": gap.upper - gap.lower,
        "relative_width": gap.relative_width,
        "error": gap.error,
        "bands": {name: [band, band + 1] for name, band in gap.below.items()},
        "lower_k": (vectors @ gap.lower_k).round(9) + 0.0,
        "upper_k": (vectors @ gap.upper_k).round(9) + 0.0,
    }
    if solved.spec.is_3d:
        data |= {
            "lower_on_light_line": gap.lower_on_light_line,
            "upper_on_light_line": gap.upper_on_light_line,
        }
    return data | ({"from_nm": period_nm / gap.upper, "to_nm": period_nm / gap.lower} if period_nm else {})


def period_headline(period_nm: float | None) -> dict[str, Readout]:
    return {"period_nm": Readout(period_nm, "Period", "nm", places=1)} if period_nm else {}


def _headline(solved: SolvedCell) -> dict[str, Readout]:
    """The first gap of each kind."""
    period_nm = solved.period_nm
    headline = period_headline(period_nm)
    parts = {"lower": ("lower edge", "a/λ"), "upper": ("upper edge", "a/λ"), "width": ("width", "a/λ")}
    parts |= {"from_nm": ("from", "nm"), "to_nm": ("to", "nm")} if period_nm else {}
    for kind, gaps in solved.gaps.items():
        first, name = _gap_data(gaps[0], solved) if gaps else {}, _GAP_NAMES[kind]
        text = _gap_words(gaps[0], period_nm) if gaps else "none"
        headline[f"{kind.lower()}_gap"] = Readout(first.get("relative_width"), name, "%", text=text)
        for key, (part, unit) in parts.items():
            short = name.partition(",")[0]
            headline[f"{kind.lower()}_{key}"] = Readout(
                first.get(key), f"{short}, {part}", unit, 4, listed=False
            )
    return headline | {
        "frequency_error": Readout(solved.crystal.error, "Estimated error of the bands", "%", 1)
    }


def _gap_words(gap: Gap, period_nm: float | None) -> str:
    """Its edges and its width, each to the digits that its error allows."""
    low, high = gap_edges(gap, period_nm)
    width = to_error(100 * gap.relative_width, 100 * max(gap.lower_error + gap.upper_error, 3 * LEAST_ERROR))
    return f"{low} to {high} nm, {width}% wide" if period_nm else f"a/λ = {low} to {high}, {width}% wide"


def _finding(solution: LatticeSolution) -> str:
    solved, gap = solution.solved, solution.gap
    noun, feature = solved.spec.periodicity, "gap" if solved.spec.periodicity == "crystal" else "stop band"
    if gap is None or not gap.relative_width > 0:
        gap = max(
            (gaps[0] for gaps in solved.gaps.values() if gaps),
            key=lambda one: one.relative_width,
            default=None,
        )
    if gap is None:
        return f"The {noun} has no {feature} among its first {solved.spec.bands.count} bands."
    kind = "complete" if len(gap.below) > 1 else next(iter(gap.below))
    period = f"With a period of {solved.period_nm:,.1f} nm, the" if solved.period_nm else "The"
    return f"{period} {noun} has a {kind} {feature} from {_gap_words(gap, solved.period_nm)}."


def _present_media(solved: SolvedCell, gap: Gap | None) -> Presentation:
    """The slab, and the materials that are not given by an ε."""
    spec, wavelength_nm = solved.spec, solved.wavelength_nm
    if spec.is_3d and gap and solved.period_nm and not (solved.dispersion or given_wavelength_nm(spec)):
        wavelength_nm = solved.period_nm / gap.middle  # the solution holds at any
    data: dict[str, Any] = {}
    if materials := materials_of(spec):
        epsilons = {key: permittivity(material, wavelength_nm) for key, material in materials.items()}
        data["materials"] = {"wavelength_nm": wavelength_nm, "epsilon": epsilons}
    if spec.slab:
        indices = effective_indices(spec.slab, solved.cell.epsilons, wavelength_nm)
        cores = [
            {"epsilon": core, "TE": index, "TM": indices["TM"][core]} for core, index in indices["TE"].items()
        ]
        data["slab"] = {
            "method": spec.slab.method,
            "wavelength_nm": wavelength_nm,
            "effective_indices": cores,
        }
    return Presentation(data, sections=lambda: [media_section(solved, wavelength_nm)] if data else [])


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
