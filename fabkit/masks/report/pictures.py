"""Pictures of a mask: its cell, a patch, the whole layout, and the places that break a rule."""

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import shapely
from shapely import Geometry

from fabkit.geometry import torus
from fabkit.geometry.planar import Box, mapped, moved, padded, polygons_of
from fabkit.masks.bias import cell_box
from fabkit.masks.device import Device
from fabkit.masks.layout import Exposure, Layout
from fabkit.masks.wording import Finding, measured

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

DRAWN = "#7fb8d8"
EDGE = "#0072b2"
ALERT = "#d55e00"
_MOST_SITES_DRAWN = 4000
_MOST_LINES = 200


def _show(axes: "Axes", regions: Iterable[Geometry], scale: float, **style: Any) -> None:
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    polygons = [part for region in regions for part in polygons_of(shapely.orient_polygons(region))]
    if polygons:
        rings = [
            Path(shapely.get_coordinates(ring) * scale, closed=True) for ring in shapely.get_rings(polygons)
        ]
        style = {"facecolor": DRAWN, "edgecolor": EDGE, "linewidth": 0.6} | style
        axes.add_artist(PathPatch(Path.make_compound_path(*rings), **style))


def _frame(axes: "Axes", window: Box, scale: float, title: str) -> None:
    left, bottom, right, top = np.multiply(window, scale)
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal", xlabel="x (µm)", ylabel="y (µm)")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    axes.set_title(title, fontsize=10)


def _close_up(axes: "Axes", layout: Layout, exposure: Exposure, window: Box, title: str) -> None:
    """`window` is in the device's coordinates, and the axes in the layout's."""
    scale = layout.process.micrometres(1)
    _show(axes, [moved(exposure.device.written(window), exposure.offset)], scale)
    _frame(axes, moved(shapely.box(*window), exposure.offset).bounds, scale, title)


def _scale(layout: Layout) -> int:
    """The size of one site. A beam's cell is far higher than the beam."""
    lattice = layout.devices[0].field.lattice
    return max(lattice.pitch, lattice.height // 4) if layout.process.periodicity == "beam" else lattice.span


def draw_cell(figure: "Figure", layout: Layout) -> None:
    device, scale = layout.devices[0], layout.process.micrometres(1)
    lattice, (cell_axes, patch_axes) = device.field.lattice, figure.subplots(1, 2)
    corner = (device.pattern.anchor - 0.5) @ lattice.vectors
    reach = _scale(layout)
    window = padded(moved(shapely.box(*cell_box(lattice.vectors)), corner).bounds, reach / 10)
    _show(cell_axes, [device.tiling.bulk(window)], scale, linewidth=0)
    design = torus.unrolled(device.pattern.solid, lattice.vectors, padded(window, lattice.span / 10))
    _show(cell_axes, [design], scale, facecolor="none", edgecolor="#222222")
    outline = moved(mapped(torus.UNIT_SQUARE, lattice.vectors), corner)
    _show(cell_axes, [outline], scale, facecolor="none", edgecolor=ALERT, linestyle="--", linewidth=1)
    _frame(cell_axes, window, scale, "One cell")
    cell_axes.locator_params(axis="x", nbins=2 if layout.process.periodicity == "beam" else 5)
    window = padded((0, 0, 0, 0), 2.5 * reach)
    _show(patch_axes, [device.tiling.bulk(window)], scale)
    _frame(patch_axes, window, scale, "Tiled")


def _places(device: Device) -> list[tuple[str, tuple[float, float]]]:
    (left, bottom, _, _), span = device.field.frame, device.field.lattice.span
    places: list[tuple[str, tuple[float, float]]] = [("Cavity", cavity) for cavity in device.cavities[:1]]
    places += [("Waveguide's end", (left + 2 * span, y)) for y in device.waveguides[:1]]
    return [*places, ("Corner", (left + 4 * span, bottom + 4 * span))]


def draw_details(figure: "Figure", layout: Layout) -> None:
    exposure = layout.exposures[0]
    device, span = exposure.device, _scale(layout)
    places = _places(device)
    if layout.process.mask.outline == "circle":
        places[-1] = "Edge", (device.field.frame[0] + 4 * span, device.field.centre[1])
    if layout.process.periodicity == "beam":
        places[-1] = "End", (device.field.frame[0] + 9 * span, device.field.centre[1])
        for axes, (title, (x, y)) in zip(
            figure.subplots(len(places), squeeze=False)[:, 0], places, strict=True
        ):
            _close_up(
                axes, layout, exposure, (x - 12 * span, y - 2 * span, x + 12 * span, y + 2 * span), title
            )
        return
    for axes, (title, point) in zip(figure.subplots(1, len(places), squeeze=False)[0], places, strict=True):
        _close_up(axes, layout, exposure, padded((*point, *point), 5 * span), title)


def draw_layout(figure: "Figure", layout: Layout) -> None:
    axes, scale, grid = figure.subplots(), layout.process.micrometres(1), layout.write_fields
    in_full = sum(exposure.device.field.sites for exposure in layout.exposures) <= _MOST_SITES_DRAWN
    for exposure in layout.exposures:
        device, frame = exposure.device, exposure.device.field.frame
        if in_full:
            crystal = list(device.field.copies(padded(frame, device.field.lattice.span)))
        elif layout.process.mask.outline == "circle":
            crystal = [shapely.Point(device.field.centre).buffer((frame[2] - frame[0]) / 2, quad_segs=32)]
        else:
            crystal = [shapely.box(*frame)]
        style = {"linewidth": 0} if in_full else {"facecolor": "white", "hatch": "//"}
        _show(axes, [moved(region, exposure.offset) for region in crystal], scale, **style)
        _show(axes, [moved(device.access, exposure.offset)], scale, linewidth=0)
        if not in_full:
            x, y = exposure.offset
            axes.hlines(
                np.add(device.waveguides, y) * scale, (frame[0] + x) * scale, (frame[2] + x) * scale, EDGE
            )
            axes.plot(*((np.reshape(device.cavities, (-1, 2)) + exposure.offset) * scale).T, ".", color=ALERT)
    lettering = [exposure.lettering for exposure in layout.exposures if exposure.lettering is not None]
    marks = [moved(layout.mark, centre) for centre in layout.marks]
    _show(axes, [*lettering, *marks], scale, facecolor="#222222", edgecolor="#222222", linewidth=0.3)
    bounds = grid.bounds if grid else layout.bounds
    if grid and max(grid.columns, grid.rows) <= _MOST_LINES:
        left, bottom, right, top = np.multiply(bounds, scale)
        axes.vlines(
            np.linspace(left, right, grid.columns + 1), bottom, top, "#888888", "dashed", linewidth=0.7
        )
        axes.hlines(np.linspace(bottom, top, grid.rows + 1), left, right, "#888888", "dashed", linewidth=0.7)
    _frame(axes, padded(bounds, 0.03 * max(bounds[2] - bounds[0], bounds[3] - bounds[1])), scale, layout.name)


def draw_faults(figure: "Figure", layout: Layout, faults: Sequence[Finding]) -> None:
    scale, columns = layout.process.micrometres(1), min(len(faults), 3)
    for index, (exposure, marker) in enumerate(faults, start=1):
        axes = figure.add_subplot(math.ceil(len(faults) / columns), columns, index)
        reach = max(0.4 * _scale(layout), 0.7 * np.ptp(marker.points, axis=0).max())
        x, y = marker.middle
        title = f"{marker.check}\n{measured(marker, layout.process.mask.grid_nm)}"
        _close_up(axes, layout, exposure, padded((x, y, x, y), reach), title)
        points = (marker.points + exposure.offset) * scale
        axes.plot(*np.concatenate([points, points[:1]]).T, color=ALERT, linewidth=2)
        axes.plot(
            *(marker.middle + exposure.offset) * scale, "o", color=ALERT, markersize=28, fillstyle="none"
        )
