"""Sections for thin films: spectra, index profiles and layer tables."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.report.blocks import Block, Chart, Picture, Series
from fabkit.solvers.tmm.structure import Response

if TYPE_CHECKING:
    from matplotlib.figure import Figure

WAVELENGTH = "Wavelength (nm)"

_MAX_CURVES = 8


def spectrum_blocks(
    wavelength_nm: Floats, angle_deg: Floats, responses: Mapping[str, Response], beside: Sequence[Series] = ()
) -> list[Block]:
    """R, T and A by wavelength, by angle, or as maps. `beside` is drawn with R, such as a target."""
    order, turn = np.argsort(wavelength_nm), np.argsort(angle_deg)
    wavelength_nm, angle_deg = wavelength_nm[order], angle_deg[turn]
    by_angle = len(angle_deg) > len(wavelength_nm)
    curves = min(len(angle_deg), len(wavelength_nm)) * len(responses)
    blocks: list[Block] = []
    for name, symbol, title in (
        ("spectrum", "R", "Reflectance"),
        ("transmittance", "T", "Transmittance"),
        ("absorptance", "A", "Absorptance"),
    ):
        values = {light: getattr(solved, symbol)[np.ix_(turn, order)] for light, solved in responses.items()}
        if symbol != "R" and max(abs(array).max() for array in values.values()) < 1e-6:
            continue
        if curves > _MAX_CURVES and min(len(angle_deg), len(wavelength_nm)) > 2:
            blocks.append(_map(name, title, wavelength_nm, angle_deg, values))
            continue
        x, fixed, unit = (angle_deg, wavelength_nm, " nm") if by_angle else (wavelength_nm, angle_deg, "°")
        series = [
            Series(f"{light}, {at:g}{unit}", x, row)
            for light, array in values.items()
            for at, row in zip(fixed, array.T if by_angle else array, strict=True)
        ]
        caption = f"{title}, {series[0].label}." if len(series) == 1 else f"{title}."
        series += beside if symbol == "R" and not by_angle else ()
        blocks.append(Chart(name, caption, "Angle (°)" if by_angle else WAVELENGTH, title, series))
    return blocks


def _map(
    name: str, title: str, wavelength_nm: Floats, angle_deg: Floats, values: Mapping[str, Floats]
) -> Picture:
    def draw(figure: "Figure") -> None:
        panels = figure.subplots(1, len(values), sharey=True, squeeze=False)[0]
        for axes, (light, array) in zip(panels, values.items(), strict=True):
            mesh = axes.pcolormesh(wavelength_nm, angle_deg, array, vmin=0, vmax=1, shading="nearest")
            axes.set(title=light, xlabel=WAVELENGTH)
        panels[0].set_ylabel("Angle (°)")
        figure.colorbar(mesh, ax=panels, label=title)

    return Picture(name, f"{title} by wavelength and angle.", draw, (8, 3.8))


def profile_chart(index: Floats, thickness_nm: Floats, reference_nm: float, remark: str = "") -> Chart:
    depth = np.concatenate([[0], np.cumsum(thickness_nm)]) / 1000
    caption = f"The real index at {reference_nm:g} nm, from the top surface down.{remark}"
    return Chart("profile", caption, "Depth (µm)", "Index", [Series("index", depth, index, "steps")])
