"""A lattice's band diagram, with its cell, its zone and its gaps."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.slabs import effective_indices
from fabkit.crystals.solved import SolvedCell
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.from_spec import materials_of
from fabkit.geometry.regions import cells_spanned, outline_of
from fabkit.geometry.zone import shortest_vectors, zone_corners
from fabkit.materials.indices import permittivity
from fabkit.report.blocks import Block, Facts, Grid, Picture, Section
from fabkit.report.readouts import to_error, with_error
from fabkit.solvers.pwe.crystal import Crystal
from fabkit.solvers.pwe.diagram import Diagram, Path
from fabkit.solvers.pwe.gaps import Gap, band_numbers
from fabkit.spec.material import value_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = {"TE": "#d55e00", "TM": "#0072b2", "complete": "#f0c808"}
NAMES = {"TE": "TE (H along the holes)", "TM": "TM (E along the holes)", "complete": "complete"}

LEAST_ERROR = 3e-4  # an estimate is no bound, and no film is made to better than this

_MOST_TICKS = 12


def bands_section(
    solved: SolvedCell,
    diagram: Diagram,
    light_line: Floats | None,
    velocities: Mapping[Polarization, Floats],
) -> Section:
    cell, crystal, period_nm = solved.cell, solved.crystal, solved.period_nm
    shaded = "gaps of the whole zone" if solved.spec.periodicity == "crystal" else "stop bands along x"
    caption = f"Bands, with the {shaded} shaded. Darker parts of the cell have a higher ε."
    if solved.spec.is_3d:
        caption += " Only guided modes are drawn; in the grey light cone, light leaks out of the film."
    if any(parities.any() for parities in diagram.parities.values()):
        caption += " On a mirror line, filled dots are even modes and open dots odd ones."
    draw = partial(_draw_diagram, solved, diagram, light_line)
    blocks: list[Block] = [Picture("bands", caption, draw, (9.5, 5.6))]

    rows = [_gap_row(kind, gap, cell, period_nm) for kind in NAMES for gap in solved.gaps[kind]]
    header = ["Gap", "Bands", "Frequency a/λ", "Width ÷ middle", "k of the lower edge", "k of the upper edge"]
    blocks.append(
        Grid(header + ["Wavelengths (nm)"] * bool(period_nm), rows) if rows else "These bands have no gap."
    )
    facts = [("Point group of the crystal", crystal.bands["TE"].symmetry.name)]
    facts += [("Period", f"{period_nm:,.1f} nm")] if period_nm else []
    for name, bands in crystal.bands.items():
        basis = f"{bands.plane_waves:,} plane waves; estimated error {100 * bands.errors.max():.2g}%"
        facts.append((NAMES[name], basis))
    blocks.append(Facts(facts))
    if velocities:
        draw = partial(_draw_velocities, diagram.path, velocities)
        blocks.append(Picture("group-velocity", "The magnitude of each band's group velocity.", draw))
    return Section("Bands", blocks)


def media_section(solved: SolvedCell, wavelength_nm: float) -> Section:
    spec, film = solved.spec, solved.film
    blocks: list[Block] = []
    if spec.slab and film:
        how = "It is solved in 3D, with upright walls."
        if not spec.is_3d:
            how = (
                f"This is an approximation: it is replaced by its effective indices at {wavelength_nm:.5g} "
                "nm."
            )
        blocks.append(
            f"The film is {value_of(spec.slab.thickness_nm):g} nm thick, between indices of "
            f"{film.above**0.5:.4g} and {film.below**0.5:.4g}. {how} Only modes under the light line are "
            "guided."
        )
        indices = effective_indices(spec.slab, solved.cell.epsilons, wavelength_nm)
        rows = [
            [f"{core:.5g}", f"{index:.3f}", f"{indices['TM'][core]:.3f}"]
            for core, index in indices["TE"].items()
        ]
        blocks.append(
            Grid(
                [
                    "Film's ε",
                    *(f"Unpatterned film's {name} index at {wavelength_nm:.5g} nm" for name in indices),
                ],
                rows,
            )
        )
    if materials := materials_of(spec):
        rows = [[key, f"{permittivity(material, wavelength_nm):.5g}"] for key, material in materials.items()]
        blocks.append(Grid(["Material", f"ε at {wavelength_nm:.5g} nm"], rows))
    if solved.dispersion and solved.period_nm:
        long, short = solved.period_nm / solved.dispersion.frequency[[0, -1]]
        blocks.append(
            f"From {short:.0f} to {long:.0f} nm, each mode has the permittivities of its own wavelength. "
            "Beyond, they are held."
        )
    return Section("Slab" if spec.slab else "Materials", blocks)


def gap_edges(gap: Gap, period_nm: float | None = None) -> list[str]:
    """Ascending, in nm or else as a/λ, each to the digits that its error allows."""
    edges = [(gap.lower, gap.lower_error), (gap.upper, gap.upper_error)]
    if period_nm:
        edges = [(period_nm / edge, error) for edge, error in edges[::-1]]
    return [to_error(edge, edge * max(error, LEAST_ERROR)) for edge, error in edges]


def _gap_row(kind: str, gap: Gap, cell: Cell, period_nm: float | None) -> list[str]:
    places = [(cell.vectors @ k_point).round(3) + 0.0 for k_point in (gap.lower_k, gap.upper_k)]
    remarks = (" (light line)" * cut for cut in (gap.lower_on_light_line, gap.upper_on_light_line))
    return [
        NAMES[kind],
        band_numbers(gap.below),
        "–".join(edge + remark for edge, remark in zip(gap_edges(gap), remarks, strict=True)),
        f"{with_error(100 * gap.relative_width, 100 * max(gap.error, LEAST_ERROR))}%",
        *(f"({first:g}, {second:g})" for first, second in places),
        *(["–".join(gap_edges(gap, period_nm))] if period_nm else []),
    ]


def _path_axis(axes: "Axes", path: Path) -> Floats:
    """Label the horizontal axis, and return each k-point's place on it."""
    x = path.distances if path.joined else np.arange(len(path.reduced), dtype=float)
    if path.joined or len(x) <= _MOST_TICKS:
        crowded = sum(map(len, path.labels.values())) > 50
        axes.set_xticks(x[list(path.labels)], list(path.labels.values()), rotation=45 if crowded else 0)
        axes.grid(axis="x", color="0.8")
    else:
        axes.set_xlabel("k-point, counted from 0")
    axes.margins(x=0 if path.joined else 0.05)
    return x


def _draw_diagram(
    solved: SolvedCell,
    diagram: Diagram,
    light_line: Floats | None,
    figure: "Figure",
) -> None:
    cell, period_nm, periodicity = solved.cell, solved.period_nm, solved.spec.periodicity
    panels = figure.subplot_mosaic("BC;BZ" if periodicity == "crystal" else "BC", width_ratios=(2.6, 1))
    axes, path = panels["B"], diagram.path
    x = _path_axis(axes, path)
    for name, frequencies in diagram.frequencies.items():
        colour = COLOURS[name]
        lines = axes.plot(
            x, frequencies, "-" if path.joined else "_", color=colour, linewidth=1.2, markersize=14
        )
        lines[0].set_label(NAMES[name])
        for parity, face in ((1, colour), (-1, "white")) if len(x) <= 200 else ():
            rows, bands = np.nonzero(diagram.parities[name] == parity)
            axes.plot(x[rows], frequencies[rows, bands], "o", color=colour, mfc=face, markersize=2.8, mew=0.6)
    for kind, gaps in solved.gaps.items():
        for number, gap in enumerate(gaps):
            label, alpha = None if number else f"{kind} gap", 0.7 if kind == "complete" else 0.16
            axes.axhspan(gap.lower, gap.upper, color=COLOURS[kind], alpha=alpha, linewidth=0, label=label)
    highest = np.fmax.reduce(list(diagram.frequencies.values()), axis=None, initial=0)
    if solved.spec.is_3d and light_line is not None:
        highest = min(light_line.max(), 1.15 * highest or np.inf)
    top = 1.02 * highest or 1.0
    if light_line is not None:
        axes.plot(x, light_line, "k-" if path.joined else "k_", linewidth=1.2, label="light line")
        axes.fill_between(
            x, light_line, top, where=[path.joined] * len(x), color="0.5", alpha=0.2, linewidth=0
        )
    axes.set(
        ylim=(0, top), ylabel=f"Frequency a/λ, with a = {period_nm:.6g} nm" if period_nm else "Frequency a/λ"
    )
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize=8.5)
    _draw_cell(panels["C"], cell, periodicity == "beam")
    if "Z" in panels:
        _draw_zone(panels["Z"], cell, solved.crystal, path)


def _draw_cell(axes: "Axes", cell: Cell, is_beam: bool) -> None:
    from matplotlib.collections import PolyCollection

    low, high = min(1, cell.epsilons[0]), cell.epsilons[-1]

    def shade(epsilon: float) -> str:
        return f"{1 - 0.65 * (epsilon - low) / ((high - low) or 1):.3f}"

    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    frame = (corners - (0.5 if cell.pixels is None else 0)) @ cell.vectors
    center, half = frame.mean(axis=0), 0.5 * np.ptp(frame, axis=0) + 0.45 * np.sqrt(cell.area)
    half = np.array([1.5, cell.vectors[1, 1] / 2]) if is_beam else half
    window = center + (2 * corners - 1) * half
    vectors = shortest_vectors(cell.vectors)

    def repeats(outline: Floats) -> Floats:
        extent = (window[:, None] - outline).reshape(-1, 2) @ np.linalg.inv(vectors)
        steps = np.array(list(itertools.product(*map(range, *cells_spanned(extent))))) @ vectors
        return steps[steps[:, 1] == 0] if is_beam else steps

    axes.set_facecolor(shade(cell.background))
    layers = [(outline_of(shape)[None], outline_of(shape), shape.epsilon) for shape in cell.shapes]
    if cell.pixels is not None:
        for epsilon in set(cell.epsilons) - {cell.background}:
            tiles = (np.argwhere(cell.pixels == epsilon)[:, None] + corners) / cell.pixels.shape
            layers.append((tiles @ cell.vectors, frame, epsilon))
    for polygons, outline, epsilon in layers:
        copies = (polygons + repeats(outline)[:, None, None]).reshape(-1, *polygons.shape[1:])
        axes.add_collection(PolyCollection(list(copies), color=shade(epsilon), linewidth=0.2))
    axes.fill(*frame.T, fill=False, edgecolor="#009e73", linewidth=1.2)
    axes.set(xlim=window[:2, 0], ylim=window[1:3, 1], aspect="equal", xlabel="x / a", ylabel="y / a")


def _draw_zone(axes: "Axes", cell: Cell, crystal: Crystal[Any], path: Path) -> None:
    bands = crystal.bands["TE"]
    _, (turn,) = bands.folded(path.cartesian.mean(axis=0)[None])  # of the equivalent parts, the path's own
    wedge = zone_corners(cell.reciprocal, bands.symmetry.rotations) @ turn
    axes.fill(*wedge.T, color="#009e73", alpha=0.25, linewidth=0)
    axes.fill(*zone_corners(cell.reciprocal).T, fill=False, edgecolor="0.4")
    axes.plot(*path.cartesian.T, "k-" if path.joined else "k.", linewidth=1)
    for label, place in {label: place for place, label in path.labels.items() if len(label) < 3}.items():
        axes.annotate(label, tuple(path.cartesian[place]), xytext=(3, 3), textcoords="offset points")
    axes.set_aspect("equal")
    axes.set_title("The zone, and its irreducible part", fontsize=9, pad=14)
    axes.set_axis_off()


def _draw_velocities(path: Path, velocities: Mapping[Polarization, Floats], figure: "Figure") -> None:
    for axes, (name, vectors) in zip(figure.subplots(1, 2, sharey=True), velocities.items(), strict=True):
        lines = axes.plot(
            _path_axis(axes, path), np.linalg.norm(vectors, axis=2), "-" if path.joined else "o"
        )
        axes.set(title=NAMES[name], ylabel="Group velocity / c")
        axes.label_outer()
        for number, line in enumerate(lines):
            line.set_linestyle("--" if path.joined and number >= 7 else line.get_linestyle())
    labels = [f"band {number}" for number in range(1, min(len(lines), 14) + 1)]
    figure.legend(lines[:14], labels, loc="outside right upper", frameon=False)
