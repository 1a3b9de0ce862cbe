"""What a user should know before trusting a lattice's bands."""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fabkit.core.errors import Notice
from fabkit.crystals.slabs import effective_indices
from fabkit.crystals.solved import SolvedCell
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.geometry.fourier import Medium, coefficients, table_indices
from fabkit.geometry.regions import disjoint_regions, outline_of
from fabkit.geometry.zone import zone_middles
from fabkit.materials.indices import common_range_nm, index_of, table_notices
from fabkit.solvers.pwe.crystal import Crystal
from fabkit.solvers.pwe.diagram import Diagram
from fabkit.solvers.pwe.gaps import Gap, band_numbers, width_over_middle
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.solve import SlabCrystal
from fabkit.spec.lattice import Bands, GapKind, Slab
from fabkit.spec.material import Material

MISLEADING_WIDTH = 0.005
"""A path misleads if it overstates a relative width by this much."""

_ALIKE = 0.05
_NOTABLE_LOSS = 1e-3


def convergence_notices(crystal: Crystal[Any], settings: Bands, cell: Cell) -> Iterator[Notice]:
    for name, bands in crystal.bands.items():
        if (error := bands.errors.max()) <= crystal.accuracy:
            continue
        if settings.fixed_waves:
            advice = "Leave out bands.rule and bands.plane_waves for a converged result."
        elif cell.has_corner_contacts:
            advice = (
                "Pixels that touch only at a corner converge slowly, and cannot be made. Join or part them."
            )
        else:
            advice = (
                "That is the largest basis for this many bands. Ask for fewer, or widen the finest features."
            )
        yield Notice(
            "not-converged",
            f"The {name} bands have not converged: with {bands.plane_waves:,} plane waves their "
            f"error is about {100 * error:.2g}%, and {100 * crystal.accuracy:.2g}% was asked for. {advice}",
        )


def path_notices(solved: SolvedCell, diagram: Diagram) -> Iterator[Notice]:
    """For each kind of gap, the widest that the drawn path overstates."""
    if not diagram.path.joined or solved.spec.periodicity != "crystal":
        return
    apparent: dict[str, list[dict[Polarization, int]]] = {}
    for name, frequencies in diagram.frequencies.items():
        candidates = [{name: band} for band in range(1, frequencies.shape[1])]
        apparent[name] = [below for below in candidates if _apparent_width(diagram, below) > MISLEADING_WIDTH]
    apparent["complete"] = [te | tm for te, tm in itertools.product(apparent["TE"], apparent["TM"])]
    for kind, candidates in apparent.items():
        for below in sorted(candidates, key=lambda below: -_apparent_width(diagram, below)):
            drawn = _apparent_width(diagram, below)
            true = next((gap.relative_width for gap in solved.gaps[kind] if gap.below == below), 0)
            if drawn - true > MISLEADING_WIDTH and (true or not _ends_in_light_cone(solved, below)):
                verdict = f"it is {true:.1%}" if true else "there is none"
                yield Notice(
                    "path-misleads",
                    f"The drawn path suggests a {kind} gap of {drawn:.1%} (bands {band_numbers(below)}), but "
                    f"over the whole zone {verdict}. The gaps that are listed and shaded are the true ones.",
                )
                break


def _apparent_width(diagram: Diagram, below: dict[Polarization, int]) -> float:
    return width_over_middle(*diagram.apparent_edges(below))


def _ends_in_light_cone(solved: SolvedCell, below: Mapping[Polarization, int]) -> bool:
    gap = solved.crystal.gap(below)
    return math.isnan(gap.upper) or gap.lower_on_light_line or gap.upper_on_light_line


def slab_notices(solved: SolvedCell, kind: GapKind | None, gap: Gap | None) -> Iterator[Notice]:
    """`gap` is the target, of the wanted `kind` if there is one."""
    slab, film, cell = solved.spec.slab, solved.film, solved.cell
    if slab is None or film is None:
        return
    if cell.epsilons[0] < film.above * (1 - _ALIKE) and math.isclose(cell.epsilons[0], 1, abs_tol=0.01):
        yield Notice(
            "air-under-cladding",
            f"The holes hold air under a cladding of index {math.sqrt(film.above):.4g}. A deposited cladding "
            "fills them, which moves and narrows the gap. Give the holes its material, or for a bare film "
            "write cladding = [1, below].",
        )
    if advice := one_dimensional_advice(solved):
        yield Notice("one-dimensional", advice)
    if not isinstance(solved.crystal, SlabCrystal):
        yield from _effective_index_notices(slab, film, solved, gap)
        return
    for name in (name for name in solved.crystal.bands if not solved.crystal.guided_count(name)):
        yield Notice(
            "slab-cut-off",
            f"The film guides no {name} light at this period. Thicken it, or make its claddings more alike.",
        )
    if gap is None:
        if cause := light_line_cause(solved, kind):
            yield Notice("above-light-line", f"There is no {kind or 'guided'} gap. {cause}")
    elif gap.lower_on_light_line or gap.upper_on_light_line:
        sides = [
            side
            for side, cut in (("lower", gap.lower_on_light_line), ("upper", gap.upper_on_light_line))
            if cut
        ]
        yield Notice(
            "above-light-line",
            f"The gap at a/λ = {gap.lower:.4f}–{gap.upper:.4f} has its {' and its '.join(sides)} edge on "
            "the light line. That is no band edge: the band goes on into the gap as a leaky one. Use a "
            "thicker film, smaller holes or a cladding of lower index to bring it under the light line.",
        )


def _effective_index_notices(
    slab: Slab, film: CladFilm, solved: SolvedCell, gap: Gap | None
) -> Iterator[Notice]:
    wavelength_nm = solved.wavelength_nm
    yield Notice(
        "slab-approximation",
        f"The slab is approximated by its effective indices at {wavelength_nm:.5g} nm. That puts a silicon "
        "film's gap 4 to 10% too far to the red, so a chip made from it misses 1,550 nm by 60 to 150 nm. "
        "Leave out slab.method to solve it in 3D.",
    )
    for name, indices in effective_indices(slab, solved.cell.epsilons, wavelength_nm).items():
        if max(indices.values()) <= film.cladding_index:
            yield Notice(
                "slab-cut-off",
                f"The film is too thin to guide {name} light at {wavelength_nm:.5g} nm, so those bands "
                "mean nothing. Thicken it, or make its two claddings more alike.",
            )
    if gap is None:
        return
    for frequency, k_point in ((gap.upper, gap.upper_k), (gap.lower, gap.lower_k)):
        if frequency > (light := math.hypot(*k_point) / film.cladding_index):
            yield Notice(
                "above-light-line",
                f"The gap's edge at a/λ = {frequency:.4f} lies above the light line, which is {light:.4f} at "
                "its k. Light leaks into the cladding there. Use a lower gap, or a thicker film.",
            )
            return


def light_line_cause(solved: SolvedCell, kind: GapKind | None) -> str | None:
    """Why a slab has no gap, if too few bands are guided at the zone's nearest edge to bound one."""
    spec, cell = solved.spec, solved.cell
    middles = zone_middles(cell.reciprocal) if spec.periodicity == "crystal" else np.array([[0.5, 0.0]])
    edge = middles[[np.hypot(*middles.T).argmin()]]
    light = solved.light_line(edge)
    if light is None or not spec.is_3d or spec.bands.count < 2:
        return None
    wanted = POLARIZATIONS if kind == "complete" else (kind or "TE",)
    for name in (name for name in wanted if name in solved.crystal.bands):
        if (guided := int(np.isfinite(solved.crystal.bands[name].frequencies(edge)).sum())) < 2:
            return (
                f"At the zone's edge {'only one' if guided else 'no'} {name} band lies under the light line "
                f"(a/λ = {light[0]:.3f}), and a gap needs a guided band on each side. Use a thicker or "
                "denser film, smaller holes, or a cladding of lower index."
            )
    return None


def one_dimensional_advice(solved: SolvedCell) -> str | None:
    """For a slab's cell that is a grating or a beam in all but name."""
    cell, (first, second) = solved.cell, solved.cell.vectors
    if solved.spec.periodicity != "crystal" or not solved.spec.slab or first[1] or len(cell.epsilons) < 2:
        return None
    table = np.abs(coefficients(Medium(cell, *disjoint_regions(cell)), (6, 6))[0])
    waves = table_indices((6, 6)) @ cell.reciprocal
    reason = "It has no gap over a 2D zone, since light runs freely along y."
    if table[np.abs(waves[..., 1]) > 1e-9].max() < 1e-6 * table.max():
        return f'The cell is uniform in y. {reason} For its stop band along x, set lattice = "grating".'
    heights = np.concatenate([outline_of(shape)[:, 1] for shape in cell.shapes] or [cell.vectors[:, 1]])
    is_strip = any(np.ptp(outline_of(shape)[:, 0]) >= abs(first[0]) - 1e-9 for shape in cell.shapes)
    if is_strip and cell.background == cell.epsilons[0] and abs(second[1]) - np.ptp(heights) >= 1:
        return (
            "The cell is a row of beams, and its gaps are those of that 2D crystal. For the stop band of one "
            'beam along x, set lattice = "beam".'
        )
    return None


def missing_gap_advice(solved: SolvedCell, kind: GapKind | None) -> str:
    others = [other for other, gaps in solved.gaps.items() if gaps and not gaps[0].lower_on_light_line]
    remedy = f'set gap = "{others[0]}"' if others else "raise bands.count"
    cause = one_dimensional_advice(solved) or light_line_cause(solved, kind)
    return cause or f"Change the cell, {remedy}, or give period_nm."


def material_notices(
    materials: Mapping[str, Material], solved: SolvedCell, gap: Gap | None
) -> Iterator[Notice]:
    """Loss, which the bands leave out, and a gap that lies beyond a material's table."""
    yield from table_notices(materials.values())
    wavelength_nm = np.array([solved.wavelength_nm])
    if gap and solved.period_nm:
        wavelength_nm = solved.period_nm / np.array([gap.upper, gap.lower])
    for key, material in materials.items():
        short, long = common_range_nm([material])
        if wavelength_nm.min() < short or wavelength_nm.max() > long:
            yield Notice(
                "outside-table",
                f"{key} is known from {short:g} to {long:g} nm, and the gap reaches beyond that, where its "
                "index is held. Give an n,k file that covers the gap.",
            )
        loss = index_of(material, wavelength_nm.clip(short, long)).imag
        if loss.max() > _NOTABLE_LOSS:
            yield Notice(
                "material-absorbs",
                f"{key} absorbs: k is {loss.max():.2g} at {wavelength_nm[loss.argmax()]:.0f} nm. The bands "
                "leave loss out.",
            )
