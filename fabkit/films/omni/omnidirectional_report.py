"""The report of a stack's omnidirectional bands, and the map of R against angle that the filter shares."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.omni.omnidirectional import OmnidirectionalBands
from fabkit.report.blocks import Grid, Picture, Section
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def draw_angle_map(
    axes: "Axes", leakage: Floats, angle_deg: Floats, y: Floats, bands: Sequence[tuple[float, float]]
) -> None:
    """Draw R against angle and `y`, with p on the left and s on the right. Dashes mark the `bands`.

    `y` is a uniform grid of wavelengths or frequencies, and `leakage` is 1 − R, of shape (2, angles, len(y)).
    """
    reflected = 1 - np.concatenate([leakage[1, :0:-1], leakage[0]]).T
    across, up = max(angle_deg[-1] * (1 + 0.5 / len(angle_deg)), 0.5), (y[1] - y[0]) / 2
    extent = (-across, across, y[0] - up, y[-1] + up)
    axes.imshow(reflected, "cividis", aspect="auto", vmin=0, vmax=1, origin="lower", extent=extent)
    axes.hlines(np.ravel(bands), -across, across, "#b2182b", "dashed", linewidth=1.1)
    axes.xaxis.set_major_formatter(lambda angle, _: f"{abs(angle):g}")
    axes.set(xlabel="p  ←  angle (°)  →  s", ylim=(y[0], y[-1]))


def present_omnidirectional(found: OmnidirectionalBands) -> Presentation:
    """Return the keys and the report of the bands. The headline describes the widest."""
    bands = [
        {"from_nm": low, "to_nm": high, "relative_width": 2 * (high - low) / (high + low)}
        for low, high in found.bands_nm
    ]
    widest = bands[0] if bands else {"from_nm": None, "to_nm": None, "relative_width": 0.0}
    short = Readout(widest["from_nm"], "Reflects at every angle from", "nm", 4)
    long = Readout(widest["to_nm"], "Reflects at every angle to", "nm", 4)
    width = Readout(widest["relative_width"], "Omnidirectional band's width", "%")
    reflects = f"at every angle from {short.number} to {long}" if bands else "no band at every angle"
    return Presentation(
        data={"omnidirectional": {"bands": bands}},
        headline={
            "omnidirectional_from_nm": short,
            "omnidirectional_to_nm": long,
            "omnidirectional_relative_width": width,
        },
        finding=f"The film reflects {reflects}.",
        picture="omnidirectional",
        notices=found.notices,
        sections=lambda: [_section(found, bands)],
    )


def _section(found: OmnidirectionalBands, bands: Sequence[Mapping[str, float]]) -> Section:
    """Return the table of the bands, and the map of R."""
    angle_deg = found.angle_deg

    def draw(figure: "Figure") -> None:
        axes = figure.subplots()
        wavelengths, angles = np.linspace(*found.range_nm, 801), np.linspace(0, angle_deg[-1], len(angle_deg))
        draw_angle_map(axes, found.leakage(wavelengths, angles), angles, wavelengths, found.bands_nm)
        axes.set_ylabel("Wavelength (nm)")
        figure.colorbar(axes.images[0], label="R")

    rows = [[f"{b['from_nm']:.5g}", f"{b['to_nm']:.5g}", f"{b['relative_width']:.1%}"] for b in bands]
    return Section(
        "Omnidirectional bands",
        [
            f"A bin of 0.1% in wavelength counts if, at every whole degree up to {angle_deg[-1]:g}° and in "
            f"both polarisations, R ≥ {found.reflectance:g} over at least 90% of it. A band is a run of "
            "such bins, so it may hold narrower leaks.",
            Grid(["From (nm)", "To (nm)", "Relative width"], rows) if rows else "There is no such band.",
            Picture("omnidirectional", "R against angle and wavelength. Dashes mark the bands.", draw),
        ],
    )
