"""Plots of a band structure: the band diagram with its unit cell and Brillouin zone, and group velocities."""

import itertools
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.bands.solve import SolvedCell
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.regions import cells_spanned, outline_of
from fabkit.geometry.zone import shortest_vectors, zone_corners
from fabkit.solvers.pwe.diagram import Diagram, Path

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KIND_COLOURS = {"TE": "#d55e00", "TM": "#0072b2", "complete": "#f0c808"}
KIND_LABELS = {"TE": "TE (H along the holes)", "TM": "TM (E along the holes)", "complete": "complete"}

PANEL_COLUMNS = 3
"""The largest number of panels that fit side by side at the report's width."""

_MAX_TICKS = 12
"""A list of separate k-points is labelled point by point only up to this length."""


def panel_grid(figure: "Figure", count: int, max_columns: int = PANEL_COLUMNS) -> list["Axes"]:
    """Add `count` panels to the figure, row by row, and return them."""
    columns = min(count, max_columns)
    return [figure.add_subplot(math.ceil(count / columns), columns, index + 1) for index in range(count)]


def _label_path_axis(axes: "Axes", path: Path) -> Floats:
    """Label the horizontal axis with the path's k-points, and return the position of each on that axis."""
    x = path.distances if path.joined else np.arange(len(path.reduced), dtype=float)
    if path.joined or len(x) <= _MAX_TICKS:
        crowded = sum(map(len, path.labels.values())) > 50
        axes.set_xticks(x[list(path.labels)], list(path.labels.values()), rotation=45 if crowded else 0)
        axes.grid(axis="x", color="0.8")
    else:
        axes.set_xlabel("k-point, counted from 0")
    axes.margins(x=0 if path.joined else 0.05)
    return x


def draw_band_diagram(
    solved: SolvedCell, diagram: Diagram, light_line: Floats | None, figure: "Figure"
) -> None:
    """Draw the bands with their parities, gaps and light cone, beside the cell and a 2D crystal's zone."""
    period_nm, periodicity = solved.period_nm, solved.spec.periodicity
    panels = figure.subplot_mosaic("BC;BZ" if periodicity == "crystal" else "BC", width_ratios=(2.6, 1))
    axes, path = panels["B"], diagram.path
    x = _label_path_axis(axes, path)
    style = "-" if path.joined else "_"
    for polarization, frequencies in diagram.frequencies.items():
        colour = KIND_COLOURS[polarization]
        lines = axes.plot(x, frequencies, style, color=colour, linewidth=1.2, markersize=14)
        lines[0].set_label(KIND_LABELS[polarization])
        for parity, fill in ((1, colour), (-1, "white")) if len(x) <= 200 else ():
            rows, bands = np.nonzero(diagram.parities[polarization] == parity)
            axes.plot(x[rows], frequencies[rows, bands], "o", color=colour, mfc=fill, markersize=2.8, mew=0.6)
    for kind, gaps in solved.gaps.items():
        colour, alpha = KIND_COLOURS[kind], 0.7 if kind == "complete" else 0.16
        for index, gap in enumerate(gaps):
            label = None if index else f"{kind} gap"
            axes.axhspan(gap.lower, gap.upper, color=colour, alpha=alpha, linewidth=0, label=label)
    highest = np.fmax.reduce(list(diagram.frequencies.values()), axis=None, initial=0)
    if solved.spec.is_3d and light_line is not None:
        highest = min(light_line.max(), 1.15 * highest or np.inf)
    top = 1.02 * highest or 1.0
    if light_line is not None:
        axes.plot(x, light_line, f"k{style}", linewidth=1.2, label="light line")
        is_filled = [path.joined] * len(x)
        axes.fill_between(x, light_line, top, where=is_filled, color="0.5", alpha=0.2, linewidth=0)
    y_label = f"Frequency a/λ, with a = {period_nm:.6g} nm" if period_nm else "Frequency a/λ"
    axes.set(ylim=(0, top), ylabel=y_label)
    figure.legend(loc="outside upper center", ncols=6, frameon=False, fontsize=8.5)
    _draw_cell(panels["C"], solved.cell, periodicity == "beam")
    if "Z" in panels:
        _draw_zone(panels["Z"], solved, path)


def _draw_cell(axes: "Axes", cell: Cell, is_beam: bool) -> None:
    """Draw the outlined unit cell among its neighbours, in greys that darken with ε."""
    from matplotlib.collections import PolyCollection

    low, high = min(1, cell.epsilons[0]), cell.epsilons[-1]

    def shade(epsilon: float) -> str:
        return f"{1 - 0.65 * (epsilon - low) / ((high - low) or 1):.3f}"

    corners = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
    frame = (corners - (0.5 if cell.pixels is None else 0)) @ cell.vectors
    half_size = 0.5 * np.ptp(frame, axis=0) + 0.45 * np.sqrt(cell.area)
    half_size = np.array([1.5, cell.vectors[1, 1] / 2]) if is_beam else half_size
    window = frame.mean(axis=0) + (2 * corners - 1) * half_size
    vectors = shortest_vectors(cell.vectors)

    def visible_translations(outline: Floats) -> Floats:
        """Return the lattice translations, (n, 2), that may bring part of `outline` into the window."""
        extent = (window[:, None] - outline).reshape(-1, 2) @ np.linalg.inv(vectors)
        translations = np.array(list(itertools.product(*map(range, *cells_spanned(extent))))) @ vectors
        return translations[translations[:, 1] == 0] if is_beam else translations

    axes.set_facecolor(shade(cell.background))
    layers = [(outline_of(shape)[None], outline_of(shape), shape.epsilon) for shape in cell.shapes]
    if cell.pixels is not None:
        for epsilon in set(cell.epsilons) - {cell.background}:
            tiles = (np.argwhere(cell.pixels == epsilon)[:, None] + corners) / cell.pixels.shape
            layers.append((tiles @ cell.vectors, frame, epsilon))
    for polygons, outline, epsilon in layers:
        copies = (polygons + visible_translations(outline)[:, None, None]).reshape(-1, *polygons.shape[1:])
        axes.add_collection(PolyCollection(list(copies), color=shade(epsilon), linewidth=0.2))
    axes.fill(*frame.T, fill=False, edgecolor="#009e73", linewidth=1.2)
    axes.set(xlim=window[:2, 0], ylim=window[1:3, 1], aspect="equal", xlabel="x / a", ylabel="y / a")


def _draw_zone(axes: "Axes", solved: SolvedCell, path: Path) -> None:
    """Draw the first Brillouin zone, the path, and the copy of the irreducible zone that holds the path."""
    bands, reciprocal = solved.crystal.bands["TE"], solved.cell.reciprocal
    _, (rotation,) = bands.folded(path.cartesian.mean(axis=0)[None])
    wedge = zone_corners(reciprocal, bands.symmetry.rotations) @ rotation
    axes.fill(*wedge.T, color="#009e73", alpha=0.25, linewidth=0)
    axes.fill(*zone_corners(reciprocal).T, fill=False, edgecolor="0.4")
    axes.plot(*path.cartesian.T, "k-" if path.joined else "k.", linewidth=1)
    named_points = {label: index for index, label in path.labels.items() if len(label) < 3}
    for label, index in named_points.items():
        axes.annotate(label, tuple(path.cartesian[index]), xytext=(3, 3), textcoords="offset points")
    axes.set_aspect("equal")
    axes.set_title("The zone, and its irreducible part", fontsize=9, pad=14)
    axes.set_axis_off()


def draw_group_velocities(path: Path, velocities: Mapping[Polarization, Floats], figure: "Figure") -> None:
    """Draw the magnitude of `velocities` (k-points, bands, 2) along the path, one panel per polarisation."""
    for axes, (name, vectors) in zip(figure.subplots(1, 2, sharey=True), velocities.items(), strict=True):
        x = _label_path_axis(axes, path)
        lines = axes.plot(x, np.linalg.norm(vectors, axis=2), "-" if path.joined else "o")
        axes.set(title=KIND_LABELS[name], ylabel="Group velocity / c")
        axes.label_outer()
        for line in lines[7:] if path.joined else ():  # The colours repeat after seven bands.
            line.set_linestyle("--")
    labels = [f"band {number}" for number in range(1, min(len(lines), 14) + 1)]
    figure.legend(lines[:14], labels, loc="outside right upper", frameon=False)
