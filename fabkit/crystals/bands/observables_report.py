"""The tables and plots of a lattice's mode fields, iso-frequency contours and density of states."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.columns import Columns
from fabkit.crystals.bands.observables import FIELD_SAMPLES, FieldMap, Observables
from fabkit.crystals.bands.pictures import KIND_LABELS, PANEL_COLUMNS, panel_grid
from fabkit.crystals.bands.solve import SolvedCell
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fourier import medium_of
from fabkit.geometry.zone import nearest_images, zone_corners
from fabkit.report.blocks import Chart, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.solvers.pwe.observables import permittivity_map
from fabkit.spec.lattice import Mode

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def present_observables(observables: Observables, solved: SolvedCell) -> Presentation:
    """Return the tables and report sections of whichever optional outputs were computed."""
    presentation = Presentation()
    if observables.fields:
        presentation += _present_fields(observables.fields, solved)
    if observables.surfaces:
        presentation += _present_contours(observables.k_points, observables.surfaces, solved.cell.reciprocal)
    if observables.densities:
        presentation += _present_densities(observables.bin_edges, observables.densities)
    return presentation


def _present_fields(fields: Sequence[FieldMap], solved: SolvedCell) -> Presentation:
    """Return the fields in the plane and, for a 3D slab, in cross-section."""
    in_plane, in_depth = [], []
    for field in fields:
        x, y = np.moveaxis(field.points, -1, 0)
        in_plane.append(_field_columns(field.mode, field.values, x=x, y=y))
        if section := field.cross_section:
            x, y = np.hsplit(section.points, 2)
            in_depth.append(_field_columns(field.mode, section.values, x=x, y=y, z=section.z))
    tables = {"fields": stack_tables(in_plane)}
    caption = (
        "The real part of the field along the holes, which is H for TE and E for TM, around the origin. "
        "Red is positive, and black lines are interfaces."
    )
    size = _figure_size(len(fields), 2.9)
    draw = partial(_draw_fields, fields, solved.cell, solved.spec.periodicity == "beam")
    pictures = [Picture("fields", caption, draw, size)]
    if in_depth:
        tables["fields_in_depth"] = stack_tables(in_depth)
        caption = "The same in depth, along a1 through each field's peak. Black lines are the film's faces."
        pictures.append(Picture("fields-in-depth", caption, partial(_draw_cross_sections, fields), size))
    return Presentation(tables=tables, sections=lambda: [Section("Fields", pictures)])


def _field_columns(mode: Mode, values: Complexes, **coordinates: Floats) -> dict[str, Any]:
    """Return one mode's part of a field table. The coordinates are broadcast against `values`."""
    k1, k2 = mode.k_point
    labels = {"polarization": mode.polarization, "band": mode.band, "k1": k1, "k2": k2}
    return {**labels, **coordinates, "real": values.real, "imag": values.imag}


def stack_tables(tables: Sequence[Mapping[str, Any]]) -> Columns:
    """Return the rows of all the tables in order. Within each, the columns are broadcast and flattened."""
    broadcast = [np.broadcast_arrays(*table.values()) for table in tables]
    columns = [np.concatenate(parts, axis=None) for parts in zip(*broadcast, strict=True)]
    return dict(zip(tables[0], columns, strict=True))


def _present_contours(k_points: Floats, surfaces: Mapping[str, Floats], reciprocal: Floats) -> Presentation:
    """Return the band surfaces, with their k-points folded into the first Brillouin zone."""
    kx, ky = nearest_images(k_points.reshape(-1, 2), reciprocal)[0].T
    table = {"kx": kx, "ky": ky} | {name: grid.ravel() for name, grid in surfaces.items()}
    caption = "Lines of equal a/λ over the first zone. TE has H along the holes, and TM has E along them."
    draw = partial(_draw_contours, k_points, surfaces, reciprocal)
    picture = Picture("contours", caption, draw, _figure_size(len(surfaces), 3.4))
    section = Section("Iso-frequency contours", [picture])
    return Presentation(tables={"contours": table}, sections=lambda: [section])


def _present_densities(edges: Floats, densities: Mapping[Polarization, Floats]) -> Presentation:
    """Return the densities of states in the frequency bins between `edges`."""
    table = {"frequency": (edges[1:] + edges[:-1]) / 2, "TE": densities["TE"], "TM": densities["TM"]}
    # In reverse order, the chart's default colours match those of the band diagram.
    series = [Series(KIND_LABELS[name], edges, values, "steps") for name, values in densities.items()][::-1]
    caption = "Modes per cell and per unit of a/λ. Each band holds one mode per cell."
    chart = Chart("density-of-states", caption, "Frequency a/λ", "Density of states", series)
    section = Section("Density of states", [chart])
    return Presentation(tables={"density_of_states": table}, sections=lambda: [section])


def _figure_size(count: int, row_height: float) -> tuple[float, float]:
    """Return the width and height, in inches, of a figure with `count` panels."""
    return max(6.0, 4.0 * min(count, PANEL_COLUMNS)), max(4.0, row_height * math.ceil(count / PANEL_COLUMNS))


def _tile_around_origin(values: np.ndarray, vectors: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """Return x, y and the periodic `values` (n, n) over the four cells at the origin, each (2n+1, 2n+1)."""
    steps = np.arange(-len(values), len(values) + 1)
    x, y = np.tensordot(vectors.T, np.meshgrid(steps, steps, indexing="ij"), 1) / len(values)
    return x, y, values[np.ix_(steps % len(values), steps % len(values))]


def _field_title(field: FieldMap) -> str:
    mode, (k1, k2) = field.mode, field.mode.k_point
    return f"{mode.polarization} {mode.band}, k = ({k1:.3g}, {k2:.3g}), a/λ = {field.frequency:.4f}"


def _draw_fields(fields: Sequence[FieldMap], cell: Cell, is_beam: bool, figure: "Figure") -> None:
    """Draw the real part of each Bloch mode over 2 × 2 cells, or over two periods of a nanobeam."""
    epsilon = permittivity_map(medium_of(cell), cell.vectors, 2 * FIELD_SAMPLES)
    interfaces = [(low + high) / 2 for low, high in itertools.pairwise(cell.epsilons)]

    def crop(grids: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Keep only the middle half in y of a nanobeam's grids, which holds one beam."""
        quarter = grids[0].shape[1] // 4
        return [grid[:, quarter : 3 * quarter] if is_beam else grid for grid in grids]

    for axes, field in zip(panel_grid(figure, len(fields)), fields, strict=True):
        samples = len(field.values)
        centred = np.roll(field.values, samples // 2, axis=1) if is_beam else field.values
        x, y, values = _tile_around_origin(centred, cell.vectors)
        cell_indices, (k1, k2) = np.arange(-samples, samples + 1) // samples, field.mode.k_point
        bloch_phase = np.add.outer(k1 * cell_indices, k2 * cell_indices * (not is_beam))
        values = values * np.exp(2j * np.pi * bloch_phase)
        axes.pcolormesh(*crop([x, y, values.real]), cmap="RdBu_r", vmin=-1, vmax=1, shading="gouraud")
        if levels := [level for level in interfaces if epsilon.min() < level < epsilon.max()]:
            tiled_epsilon = crop(_tile_around_origin(epsilon, cell.vectors))
            axes.contour(*tiled_epsilon, levels, colors="k", linewidths=0.6)
        axes.set_title(_field_title(field), fontsize=9)
        axes.set(aspect="equal", xlabel="x / a", ylabel="y / a")


def _draw_cross_sections(fields: Sequence[FieldMap], figure: "Figure") -> None:
    """Draw the real part of each slab mode in a vertical plane, over two periods along a1."""
    for axes, field in zip(panel_grid(figure, len(fields)), fields, strict=True):
        section = field.cross_section
        assert section is not None
        previous_cell = section.values * np.exp(-2j * np.pi * field.mode.k_point[0])
        values, points = np.vstack([previous_cell, section.values]).real, section.points
        x = np.arange(-len(points), len(points)) * np.linalg.norm(points[1] - points[0])
        limit = np.abs(values).max()
        axes.pcolormesh(x, section.z, values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="gouraud")
        axes.hlines([-section.thickness / 2, section.thickness / 2], x[0], x[-1], "k", linewidth=0.6)
        axes.set_title(_field_title(field), fontsize=9)
        axes.set(aspect="equal", xlabel="Distance along a1 / a", ylabel="z / a")


def _draw_contours(
    k_points: Floats, surfaces: Mapping[str, Floats], reciprocal: Floats, figure: "Figure"
) -> None:
    """Draw each band's iso-frequency contours, clipped to the first Brillouin zone."""
    corners = zone_corners(reciprocal)
    grid_vectors = len(k_points) * np.array([k_points[1, 0], k_points[0, 1]])
    for axes, (name, surface) in zip(panel_grid(figure, len(surfaces)), surfaces.items(), strict=True):
        (zone,) = axes.fill(*corners.T, fill=False, edgecolor="k", zorder=3)
        title = name.replace("_", " band ")
        if np.isnan(surface).all():
            axes.set(aspect="equal", title=f"{title} is not guided")
            continue
        filled = axes.contourf(*_tile_around_origin(surface, grid_vectors), 14)
        lines = axes.contour(filled, colors="w", linewidths=0.5)
        for artist in (filled, lines):
            artist.set_clip_path(zone)
        width, height = 1.04 * np.abs(corners).max(axis=0)
        axes.set(xlim=(-width, width), ylim=(-height, height), aspect="equal", title=title)
        axes.set(xlabel="kx a / 2π", ylabel="ky a / 2π")
        figure.colorbar(filled, ax=axes, label="a/λ", shrink=0.8)
