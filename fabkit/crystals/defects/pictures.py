"""Plots of the fields of defect modes, and of a waveguide's dispersion diagram. Lengths are in periods."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fabkit.crystals.bands.pictures import PANEL_COLUMNS, panel_grid
from fabkit.crystals.bands.solve import SolvedCell
from fabkit.crystals.defects.modes import DefectMode, GuidedBand, ProjectedBands
from fabkit.geometry.regions import outline_of
from fabkit.report.blocks import COLOURS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_WIDTH = 9.5
"""The width of a figure of fields, in inches."""


def _column_count(modes: Sequence[DefectMode]) -> int:
    """Return how many fields are drawn side by side. A long, narrow one takes a whole row."""
    field = modes[0].mode.picture
    return min(len(modes), 1 if field.x[-1] > 3 * field.y[-1] else PANEL_COLUMNS)


def field_figure_size(modes: Sequence[DefectMode], in_depth: bool) -> tuple[float, float]:
    """Return the width and height, in inches, of the figure that `draw_fields` needs."""
    field, columns = modes[0].mode.picture, _column_count(modes)
    aspect_ratio = (field.z if in_depth else field.y)[-1] / field.x[-1]
    row_height = 0.7 + min(aspect_ratio * _FIGURE_WIDTH / columns, 4)
    return _FIGURE_WIDTH, max(2.5, math.ceil(len(modes) / columns) * row_height)


def draw_fields(modes: Sequence[DefectMode], in_depth: bool, figure: "Figure") -> None:
    """Draw each mode's field in the xy plane with the shapes outlined or, if `in_depth`, in the xz plane."""
    from matplotlib.collections import PolyCollection

    for axes, mode in zip(panel_grid(figure, len(modes), _column_count(modes)), modes, strict=True):
        field, supercell = mode.mode.picture, mode.mode.setting
        position = f"{mode.wavelength_nm:.1f} nm" if mode.model.period_nm else f"a/λ = {mode.frequency:.4f}"
        axes.set_title(f"{mode.label}, {position}", fontsize=9)
        axes.set(xlabel="x", ylabel="z" if in_depth else "y")
        vertical, values = (field.z, field.in_depth) if in_depth else (field.y, field.in_plane)
        extent = field.x[0], field.x[-1], vertical[0], vertical[-1]
        axes.imshow(
            values, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=extent, interpolation="bilinear"
        )
        if in_depth:
            assert supercell.structure.film is not None
            for side in (-0.5, 0.5):
                axes.axhline(side * supercell.structure.film.thickness, color="black", linewidth=0.5)
        else:
            cell = supercell.structure.geometry.supercell(max(supercell.columns, 8), supercell.rows)
            outlines = [outline_of(shape) for shape in cell.shapes]
            shapes = PolyCollection(outlines, facecolors="none", edgecolors="black", linewidths=0.4)
            axes.add_collection(shapes, autolim=False)


def draw_guided_bands(
    bands: Mapping[str, GuidedBand],
    projected: Mapping[str, ProjectedBands],
    solved: SolvedCell,
    figure: "Figure",
) -> None:
    """Draw the labelled `bands` over the crystal's projected bands and the light cone, odd ones dashed."""
    axes = figure.add_subplot()
    frequencies = np.concatenate([band.frequencies for band in bands.values()])
    limits = 0.85 * frequencies.min(), 1.12 * frequencies.max()
    for polarization, crystal in projected.items():
        for index, (lowest, highest) in enumerate(zip(crystal.lowest.T, crystal.highest.T, strict=True)):
            label = None if index else f"the crystal's {polarization} bands"
            axes.fill_between(crystal.k, lowest, highest, color="#c9dcc5", linewidth=0, label=label)
    min_k = 0.0
    if solved.film and solved.spec.is_3d:
        light_slope = 1 / solved.film.cladding_index / float(np.hypot(*solved.cell.vectors[0]))
        axes.fill_between([0, 0.5], [0, 0.5 * light_slope], 10, color="0.85", linewidth=0, label="light cone")
        min_k = max(0.0, limits[0] / light_slope - 0.05)
    for index, (label, band) in enumerate(bands.items()):
        style = "--" if band.mode.parity < 0 else "-"
        axes.plot(band.mode.k, band.frequencies, style, color=COLOURS[index % len(COLOURS)], label=label)
    axes.set(xlim=(min_k, 0.5), ylim=limits)
    axes.set(xlabel="k along the guide, in 2π over its pitch", ylabel="Frequency a/λ")
    if period_nm := solved.period_nm:

        def convert(values: np.ndarray) -> np.ndarray:
            """Convert a/λ to λ in nm, or back again."""
            return np.asarray(period_nm / np.maximum(values, 1e-9))

        axes.secondary_yaxis("right", functions=(convert, convert)).set_ylabel("Wavelength (nm)")  # type: ignore[arg-type]
    figure.legend(loc="outside upper center", ncols=3, frameon=False)
