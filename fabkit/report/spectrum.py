"""spectrum.csv, its headline and its plots, as stacks and patterned films share them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Protocol

import numpy as np

from fabkit.core.arrays import Floats, Texts
from fabkit.core.columns import Columns
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Picture, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, significant
from fabkit.report.records import Record
from fabkit.report.thinning import averaged

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAX_CURVES = 8
_FAINT = 1e-4
_FEW_WAVELENGTHS = 20


class SpectrumTable(Record):
    wavelength_nm: Floats
    angle_deg: Floats
    polarization: Texts
    R: Floats
    T: Floats


class Powers(Protocol):
    """Arrays of shape (angles, wavelengths)."""

    @property
    def R(self) -> Floats: ...

    @property
    def T(self) -> Floats: ...

    @property
    def A(self) -> Floats: ...


def present_reflectance(wavelength_nm: Floats, reflectance: Floats, error: float = 0.0) -> Presentation:
    """`reflectance` has the wavelengths on its last axis, and `error` is its estimated one."""
    reflected = reflectance.ravel()
    top = int(reflected.argmax())
    places = 2 if error < 1e-4 and not 0.01 < reflected[top] < 0.99 else 1
    peak_nm = wavelength_nm[top % len(wavelength_nm)]
    digits = _wavelength_digits(wavelength_nm)
    at = Readout(peak_nm, "Wavelength of the highest reflectance", "nm", digits, listed=False)
    highest = Readout(reflected[top], "Highest reflectance", "%", places=places)
    mean = Readout(float(reflected.mean()), "Mean reflectance", "%", places=1, listed=len(reflected) > 1)
    finding = f"The film reflects {highest} at {at}."
    if np.ptp(wavelength_nm):
        span = f"From {significant(wavelength_nm.min(), 6)} to {significant(wavelength_nm.max(), 6)} nm"
        finding = f"{span} the film reflects most at {at}, {highest}."
        finding = finding if np.ptp(reflected) > 1e-4 else f"{span} the film reflects {highest}."
    return Presentation(
        headline={"R_max": replace(highest, text=f"{highest} at {at}"), "R_max_at_nm": at, "R_mean": mean},
        finding=finding,
    )


def _wavelength_digits(wavelength_nm: Floats) -> int:
    """As many as the grid resolves, and at least whole nanometres. A few chosen wavelengths keep theirs."""
    steps = np.diff(np.unique(wavelength_nm))
    if len(steps) < _FEW_WAVELENGTHS:
        return 6
    places = max(0, int(np.ceil(-np.log10(1.001 * steps.min()))))
    return int(np.log10(wavelength_nm.min())) + 1 + places


def light_table(wavelength_nm: Floats, angle_deg: Floats, values: dict[str, dict[str, Floats]]) -> Columns:
    """One spectrum after another: by polarisation, and within it by angle."""
    lights, names = list(values), next(iter(values.values()))
    return {
        "wavelength_nm": np.tile(wavelength_nm, len(lights) * len(angle_deg)),
        "angle_deg": np.tile(angle_deg.repeat(len(wavelength_nm)), len(lights)),
        "polarization": np.array(lights, object).repeat(len(angle_deg) * len(wavelength_nm)),
        **{name: np.concatenate([values[light][name].ravel() for light in lights]) for name in names},
    }


def spectrum_blocks(
    wavelength_nm: Floats,
    angle_deg: Floats,
    responses: Mapping[str, Powers],
    beside: Sequence[Series] = (),
    opaque: bool = False,
) -> list[Block]:
    """R, T and A by wavelength, by angle, or as maps. `beside` is drawn with R, such as a target.

    T is left out if the substrate is `opaque`, since nobody can measure it; so is a T or A near zero.
    """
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
        is_faint = max(abs(array).max() for array in values.values()) < _FAINT
        if (symbol != "R" and is_faint) or (symbol == "T" and opaque):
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
            x, y, colours = map(averaged, (wavelength_nm, angle_deg, array))
            mesh = axes.pcolormesh(x, y, colours, vmin=0, vmax=1, shading="nearest")
            axes.set(title=light, xlabel=WAVELENGTH)
        panels[0].set_ylabel("Angle (°)")
        figure.colorbar(mesh, ax=panels, label=title)

    return Picture(name, f"{title} by wavelength and angle.", draw, (8, 3.8))
