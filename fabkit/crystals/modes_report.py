"""Presenting a lattice's fields, iso-frequency contours and density of states."""

import itertools
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.crystals.diagram_report import NAMES
from fabkit.crystals.modes import FIELD_SIDE, FieldMap, Observables
from fabkit.geometry.cell import Polarization, reciprocal_of
from fabkit.geometry.fourier import Medium
from fabkit.geometry.zone import nearest_images, zone_corners
from fabkit.report.blocks import Chart, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.solvers.pwe.observables import cell_points, permittivity_map

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_ACROSS = 3


def present_observables(found: Observables, vectors: Floats) -> Presentation:
    shown, reciprocal = Presentation(), reciprocal_of(vectors)
    if found.fields:
        shown += _present_fields(found.fields, found.medium, vectors)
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


def _present_fields(maps: Sequence[FieldMap], medium: Medium, vectors: Floats) -> Presentation:
    x, y = cell_points(vectors, FIELD_SIDE).reshape(-1, 2).T
    parts = [
        {"polarization": one.mode.polarization, "band": one.mode.band}
        | dict(zip(("k1", "k2"), one.mode.k_point, strict=True))
        | {"x": x, "y": y, "real": one.values.real.ravel(), "imag": one.values.imag.ravel()}
        for one in maps
    ]
    return Presentation(
        tables={"fields": _stacked(parts)},
        sections=lambda: [
            fields_section(
                maps, vectors, permittivity_map(medium, vectors, 2 * FIELD_SIDE), medium.cell.epsilons
            )
        ],
    )


def _stacked(parts: Sequence[Mapping[str, Any]]) -> Columns:
    """One table from several, whose single values fill their rows."""
    tables = [np.broadcast_arrays(*part.values()) for part in parts]
    return dict(zip(parts[0], map(np.concatenate, zip(*tables, strict=True)), strict=True))


def fields_section(
    maps: Sequence[FieldMap], vectors: Floats, epsilon: Floats, materials: Sequence[float]
) -> Section:
    """`epsilon` maps the cell, and `materials` are its distinct values in order."""
    caption = (
        "The real part of the field along the holes, which is H for TE and E for TM, over 2 × 2 cells. "
        "Red is positive, and black lines are interfaces."
    )
    interfaces = [(low + high) / 2 for low, high in itertools.pairwise(materials)]
    draw = partial(_draw_fields, maps, vectors, epsilon, interfaces)
    return Section("Fields", [Picture("fields", caption, draw, _size(len(maps), 2.9))])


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


def _draw_fields(
    maps: Sequence[FieldMap], vectors: Floats, epsilon: Floats, interfaces: Sequence[float], figure: "Figure"
) -> None:
    for axes, field in zip(_panels(figure, len(maps)), maps, strict=True):
        mode, side = field.mode, len(field.values)
        x, y, values = _tiled(field.values, vectors)
        first, second = (np.exp(2j * np.pi * k * (np.arange(-side, side + 1) // side)) for k in mode.k_point)
        values = (values * np.outer(first, second)).real
        axes.pcolormesh(x, y, values, cmap="RdBu_r", vmin=-1, vmax=1, shading="gouraud")
        if levels := [level for level in interfaces if epsilon.min() < level < epsilon.max()]:
            axes.contour(*_tiled(epsilon, vectors), levels, colors="k", linewidths=0.6)
        where = f"k = ({mode.k_point[0]:.3g}, {mode.k_point[1]:.3g})"
        axes.set_title(f"{mode.polarization} {mode.band}, {where}, a/λ = {field.frequency:.4f}", fontsize=9)
        axes.set(aspect="equal", xlabel="x / a", ylabel="y / a")


def _draw_contours(
    k_points: Floats, surfaces: Mapping[str, Floats], reciprocal: Floats, figure: "Figure"
) -> None:
    corners = zone_corners(reciprocal)
    spanning = len(k_points) * np.array([k_points[1, 0], k_points[0, 1]])
    for axes, (name, surface) in zip(_panels(figure, len(surfaces)), surfaces.items(), strict=True):
        (zone,) = axes.fill(*corners.T, fill=False, edgecolor="k", zorder=3)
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
