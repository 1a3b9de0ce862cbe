"""Pictures of defect modes, and of a waveguide's bands."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fabkit.crystals.defects.modes import DefectMode, GuidedBand, ProjectedBands
from fabkit.crystals.solved import SolvedCell
from fabkit.geometry.regions import outline_of
from fabkit.report.blocks import COLOURS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_WIDTH = 9.5


def panels_size(modes: Sequence[DefectMode], in_depth: bool) -> tuple[float, float]:
    picture, across = modes[0].mode.picture, _across(modes)
    shape = (picture.z if in_depth else picture.y)[-1] / picture.x[-1]
    return _WIDTH, max(2.5, math.ceil(len(modes) / across) * (0.7 + min(shape * _WIDTH / across, 4)))


def draw_in_plane(modes: Sequence[DefectMode], titles: Sequence[str], figure: "Figure") -> None:
    from matplotlib.collections import PolyCollection

    for axes, one in zip(_panels(figure, modes, titles), modes, strict=True):
        picture, setting = one.mode.picture, one.mode.setting
        _show(axes, picture.x, picture.y, picture.in_plane)
        cell = setting.structure.geometry.supercell(max(setting.columns, 8), setting.rows)
        outlines = [outline_of(shape) for shape in cell.shapes]
        axes.add_collection(
            PolyCollection(outlines, facecolors="none", edgecolors="black", linewidths=0.4), autolim=False
        )
        axes.set_ylabel("y")


def draw_in_depth(modes: Sequence[DefectMode], titles: Sequence[str], figure: "Figure") -> None:
    for axes, one in zip(_panels(figure, modes, titles), modes, strict=True):
        picture, film = one.mode.picture, one.mode.setting.structure.film
        assert film is not None
        _show(axes, picture.x, picture.z, picture.in_depth)
        for side in (-0.5, 0.5):
            axes.axhline(side * film.thickness, color="black", linewidth=0.5)
        axes.set_ylabel("z")


def draw_bands(
    bands: Sequence[GuidedBand],
    labels: Sequence[str],
    projected: Mapping[str, ProjectedBands],
    solved: SolvedCell,
    figure: "Figure",
) -> None:
    axes = figure.add_subplot()
    low, high = min(one.frequencies.min() for one in bands), max(one.frequencies.max() for one in bands)
    limits = 0.85 * low, 1.12 * high
    light = None
    if solved.film and solved.spec.is_3d:
        light = 1 / solved.film.cladding_index / float(np.hypot(*solved.cell.vectors[0]))
    for name, crystal in projected.items():
        for place, (lowest, highest) in enumerate(zip(crystal.lowest.T, crystal.highest.T, strict=True)):
            label = None if place else f"the crystal's {name} bands"
            axes.fill_between(crystal.k, lowest, highest, color="#c9dcc5", linewidth=0, label=label)
    if light:
        axes.fill_between([0, 0.5], [0, 0.5 * light], 10, color="0.85", linewidth=0, label="light cone")
    for place, (one, label) in enumerate(zip(bands, labels, strict=True)):
        style = "--" if one.mode.parity < 0 else "-"
        axes.plot(one.mode.k, one.frequencies, style, color=COLOURS[place % len(COLOURS)], label=label)
    start = max(0.0, limits[0] / light - 0.05) if light else 0.0
    axes.set(
        xlim=(start, 0.5),
        ylim=limits,
        xlabel="k along the guide, in 2π over its pitch",
        ylabel="Frequency a/λ",
    )
    if period_nm := solved.period_nm:

        def other(values: np.ndarray) -> np.ndarray:
            return np.asarray(period_nm / np.maximum(values, 1e-9))

        axes.secondary_yaxis("right", functions=(other, other)).set_ylabel("Wavelength (nm)")  # type: ignore[arg-type]
    figure.legend(loc="outside upper center", ncols=3, frameon=False)


def _across(modes: Sequence[DefectMode]) -> int:
    picture = modes[0].mode.picture
    return min(len(modes), 1 if picture.x[-1] > 3 * picture.y[-1] else 3)


def _panels(figure: "Figure", modes: Sequence[DefectMode], titles: Sequence[str]) -> list["Axes"]:
    across = _across(modes)
    panels = [figure.add_subplot(math.ceil(len(modes) / across), across, at + 1) for at in range(len(modes))]
    for axes, title in zip(panels, titles, strict=True):
        axes.set_title(title, fontsize=9)
        axes.set_xlabel("x")
    return panels


def _show(axes: "Axes", x: np.ndarray, y: np.ndarray, values: np.ndarray) -> None:
    extent = x[0], x[-1], y[0], y[-1]
    axes.imshow(values, "RdBu_r", vmin=-1, vmax=1, origin="lower", extent=extent, interpolation="bilinear")
