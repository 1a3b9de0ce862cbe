"""Presenting a lattice's fields, iso-frequency contours and density of states."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.columns import Columns
from fabkit.crystals.diagram_report import NAMES
from fabkit.crystals.modes import FIELD_SIDE, FieldMap, Observables
from fabkit.crystals.solved import SolvedCell
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fourier import medium_of
from fabkit.geometry.zone import nearest_images, zone_corners
from fabkit.report.blocks import Chart, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.solvers.pwe.observables import permittivity_map
from fabkit.spec.lattice import Mode

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ACROSS = 3


def present_observables(found: Observables, solved: SolvedCell) -> Presentation:
    shown, reciprocal = Presentation(), solved.cell.reciprocal
    if found.fields:
        shown += _present_fields(found.fields, solved)
    if found.surfaces:
        kx, ky = nearest_images(found.k_points.reshape(-1, 2), reciprocal)[0].T
        surfaces = {name: grid.ravel() for name, grid in found.surfaces.items()}
        shown += Presentation(
            tables={"contours": {"kx": kx, "ky": ky} | surfaces},
            sections=lambda: [contours_section(found.k_points, found.surfaces, reciprocal)],
        )
    if found.densities:
        edges, densities = found.frequency_edges, found.densities
        table = {"frequency": (edges[1:] + edges[:-1]) / 2, "TE": densities["TE"], "TM": densities["TM"]}
        shown += Presentation(
            tables={"density_of_states": table}, sections=lambda: [density_section(edges, densities)]
        )
    return shown


def _present_fields(maps: Sequence[FieldMap], solved: SolvedCell) -> Presentation:
    def part(mode: Mode, places: Mapping[str, Floats], values: Complexes) -> dict[str, Any]:
        k1, k2 = mode.k_point
        columns = {**places, "real": values.real, "imag": values.imag}
        heading = {"polarization": mode.polarization, "band": mode.band, "k1": k1, "k2": k2}
        return heading | {
            name: np.broadcast_to(column, values.shape).ravel() for name, column in columns.items()
        }

    planes = [part(one.mode, {"x": one.points[..., 0], "y": one.points[..., 1]}, one.values) for one in maps]
    cuts = [
        part(one.mode, {"x": cut.points[:, :1], "y": cut.points[:, 1:], "z": cut.z}, cut.values)
        for one in maps
        if (cut := one.cut)
    ]
    return Presentation(
        tables={"fields": _stacked(planes)} | ({"fields_in_depth": _stacked(cuts)} if cuts else {}),
        sections=lambda: [_fields_section(maps, solved)],
    )


def _fields_section(maps: Sequence[FieldMap], solved: SolvedCell) -> Section:
    caption = (
        "The real part of the field along the holes, which is H for TE and E for TM, around the origin. "
        "Red is positive, and black lines are interfaces."
    )
    draw = partial(_draw_fields, maps, solved.cell, solved.spec.periodicity == "beam")
    pictures = [Picture("fields", caption, draw, _size(len(maps), 2.9))]
    if maps[0].cut:
        caption = "The same in depth, along a1 through each field's peak. Black lines are the film's faces."
        pictures.append(Picture("fields-in-depth", caption, partial(_draw_cuts, maps), _size(len(maps), 2.9)))
    return Section("Fields", pictures)


def _stacked(parts: Sequence[Mapping[str, Any]]) -> Columns:
    """One table from several, whose single values fill their rows."""
    tables = [np.broadcast_arrays(*part.values()) for part in parts]
    return dict(zip(parts[0], map(np.concatenate, zip(*tables, strict=True)), strict=True))


def contours_section(k_points: Floats, surfaces: Mapping[str, Floats], reciprocal: Floats) -> Section:
    caption = "Lines of equal a/λ over the first zone. TE has H along the holes, and TM has E along them."
    draw = partial(_draw_contours, k_points, surfaces, reciprocal)
    return Section("Iso-frequency contours", [Picture("contours", caption, draw, _size(len(surfaces), 3.4))])


def density_section(edges: Floats, densities: Mapping[Polarization, Floats]) -> Section:
    series = [
        Series(NAMES[name], edges, values, "steps") for name, values in reversed(list(densities.items()))
    ]  # the diagram's colours
    caption = "Modes per cell and per unit of a/λ. Each band holds one mode per cell."
    chart = Chart("density-of-states", caption, "Frequency a/λ", "Density of states", series)
    return Section("Density of states", [chart])


def _size(count: int, height: float) -> tuple[float, float]:
    return max(6.0, 4.0 * min(count, _ACROSS)), max(4.0, height * math.ceil(count / _ACROSS))


def _panels(figure: "Figure", count: int) -> list["Axes"]:
    across = min(count, _ACROSS)
    return [figure.add_subplot(math.ceil(count / across), across, place + 1) for place in range(count)]


def _tiled(values: np.ndarray, vectors: Floats) -> tuple[Floats, Floats, np.ndarray]:
    """x, y and the values over the four cells that meet at the origin, both rims included."""
    steps = np.arange(-len(values), len(values) + 1)
    x, y = np.tensordot(vectors.T, np.meshgrid(steps, steps, indexing="ij"), 1) / len(values)
    return x, y, values[np.ix_(steps % len(values), steps % len(values))]


def _title(field: FieldMap) -> str:
    mode = field.mode
    where = f"k = ({mode.k_point[0]:.3g}, {mode.k_point[1]:.3g})"
    return f"{mode.polarization} {mode.band}, {where}, a/λ = {field.frequency:.4f}"


def _draw_fields(maps: Sequence[FieldMap], cell: Cell, is_beam: bool, figure: "Figure") -> None:
    """Over 2 × 2 cells; or, of a beam, over two periods of its one row."""
    epsilon = permittivity_map(medium_of(cell), cell.vectors, 2 * FIELD_SIDE)
    interfaces = [(low + high) / 2 for low, high in itertools.pairwise(cell.epsilons)]

    def shown(tiled: Sequence[np.ndarray]) -> list[np.ndarray]:
        quarter = tiled[0].shape[1] // 4
        return [part[:, quarter : 3 * quarter] if is_beam else part for part in tiled]

    for axes, field in zip(_panels(figure, len(maps)), maps, strict=True):
        side = len(field.values)
        x, y, values = _tiled(np.roll(field.values, side // 2 * is_beam, axis=1), cell.vectors)
        steps, (k1, k2) = np.arange(-side, side + 1) // side, field.mode.k_point
        values = values * np.exp(2j * np.pi * np.add.outer(k1 * steps, k2 * steps * (not is_beam)))
        axes.pcolormesh(*shown([x, y, values.real]), cmap="RdBu_r", vmin=-1, vmax=1, shading="gouraud")
        if levels := [level for level in interfaces if epsilon.min() < level < epsilon.max()]:
            axes.contour(*shown(_tiled(epsilon, cell.vectors)), levels, colors="k", linewidths=0.6)
        axes.set_title(_title(field), fontsize=9)
        axes.set(aspect="equal", xlabel="x / a", ylabel="y / a")


def _draw_cuts(maps: Sequence[FieldMap], figure: "Figure") -> None:
    for axes, field in zip(_panels(figure, len(maps)), maps, strict=True):
        cut = field.cut
        assert cut is not None
        values = np.vstack([cut.values * np.exp(-2j * np.pi * field.mode.k_point[0]), cut.values]).real
        along = np.arange(-len(cut.points), len(cut.points)) * np.linalg.norm(cut.points[1] - cut.points[0])
        limit = np.abs(values).max()
        axes.pcolormesh(along, cut.z, values.T, cmap="RdBu_r", vmin=-limit, vmax=limit, shading="gouraud")
        axes.hlines([-cut.thickness / 2, cut.thickness / 2], along[0], along[-1], "k", linewidth=0.6)
        axes.set_title(_title(field), fontsize=9)
        axes.set(aspect="equal", xlabel="Distance along a1 / a", ylabel="z / a")


def _draw_contours(
    k_points: Floats, surfaces: Mapping[str, Floats], reciprocal: Floats, figure: "Figure"
) -> None:
    corners = zone_corners(reciprocal)
    spanning = len(k_points) * np.array([k_points[1, 0], k_points[0, 1]])
    for axes, (name, surface) in zip(_panels(figure, len(surfaces)), surfaces.items(), strict=True):
        (zone,) = axes.fill(*corners.T, fill=False, edgecolor="k", zorder=3)
        if np.isnan(surface).all():
            axes.set(aspect="equal", title=f"{name.replace('_', ' band ')} is not guided")
            continue
        filled = axes.contourf(*_tiled(surface, spanning), 14)
        lines = axes.contour(filled, colors="w", linewidths=0.5)
        for artist in (filled, lines):
            artist.set_clip_path(zone)
        width, height = 1.04 * np.abs(corners).max(axis=0)
        axes.set(
            xlim=(-width, width), ylim=(-height, height), aspect="equal", title=name.replace("_", " band ")
        )
        axes.set(xlabel="kx a / 2π", ylabel="ky a / 2π")
        figure.colorbar(filled, ax=axes, label="a/λ", shrink=0.8)
