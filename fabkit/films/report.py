"""Presenting a film: its spectrum, its index profile and its layers."""

from collections.abc import Mapping, Sequence
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.films.graded import GradedFilm
from fabkit.films.layers import PlainLayer, all_layers, count_layers, total_thickness_nm, written_layers
from fabkit.films.spectrum import FilmSpectrum, light_of
from fabkit.films.stack import LayerList
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Grid, Picture, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.solvers.tmm.structure import Response

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_MAX_CURVES = 8
_DRAWN_LAYERS = 25_000
_LISTED_LAYERS = 40


def present_spectrum(spectrum: FilmSpectrum, beside: Sequence[Series] = ()) -> Presentation:
    """spectrum.csv and its plots. `beside` is drawn with R."""
    wavelengths, angles = light_of(spectrum.light)
    shown: dict[str, Response] = {name: spectrum.responses[name] for name in spectrum.light.polarization}
    tables = {"spectrum": spectrum_table(spectrum)}
    if spectrum.light.amplitudes:
        amplitudes = {name: _amplitudes(spectrum.responses[name]) for name in "sp"}
        tables["amplitudes"] = _table(wavelengths, angles, amplitudes)
    reflected = spectrum.R.ravel()
    top = int(reflected.argmax())
    return Presentation(
        headline={
            "R_max": reflected[top],
            "R_max_at_nm": wavelengths[top % len(wavelengths)],
            "R_mean": float(reflected.mean()),
        },
        notices=spectrum.notices,
        tables=tables,
        sections=lambda: [Section("Spectrum", spectrum_blocks(wavelengths, angles, shown, beside))],
    )


def spectrum_table(spectrum: FilmSpectrum) -> Columns:
    shown = ((name, spectrum.responses[name]) for name in spectrum.light.polarization)
    return _table(*light_of(spectrum.light), {name: {"R": one.R, "T": one.T} for name, one in shown})


def first_curve(spectrum: FilmSpectrum, label: str | None = None) -> Series:
    """R at the first angle and polarisation; dashed, if it has a `label`."""
    wavelengths, angles = light_of(spectrum.light)
    wavelength, order = np.unique(wavelengths, return_index=True)
    where, reflected = f"{spectrum.light.polarization[0]}, {angles[0]:g}°", spectrum.R
    if label is None:
        return Series(where, wavelength, reflected[0, 0, order])
    label += f", {where}" * (len(reflected) > 1 or bool(np.ptp(angles)))
    return Series(label, wavelength, reflected[0, 0, order], "dashed")


def _amplitudes(solved: Response) -> dict[str, Floats]:
    columns = {"A": solved.A}
    for name, amplitude in (("r", solved.r), ("t", solved.t)):
        values = np.full(solved.R.shape, complex(np.nan, np.nan)) if amplitude is None else amplitude
        columns |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return columns


def _table(wavelength_nm: Floats, angle_deg: Floats, values: dict[str, dict[str, Floats]]) -> Columns:
    """One spectrum after another: by polarisation, and within it by angle."""
    lights, names = list(values), next(iter(values.values()))
    return {
        "wavelength_nm": np.tile(wavelength_nm, len(lights) * len(angle_deg)),
        "angle_deg": np.tile(angle_deg.repeat(len(wavelength_nm)), len(lights)),
        "polarization": np.array(lights, object).repeat(len(angle_deg) * len(wavelength_nm)),
        **{name: np.concatenate([values[light][name].ravel() for light in lights]) for name in names},
    }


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


def profile_table(film: GradedFilm) -> Columns:
    columns = {"thickness_nm": film.thickness_nm, "n": film.index}
    return columns | ({"porosity": film.level} if film.family.porous else {})


def present_layers(stack: LayerList) -> Presentation:
    size = {"layer_count": count_layers(stack.items), "depth_um": total_thickness_nm(stack.items) / 1000}
    return Presentation(
        data={"reference_wavelength_nm": stack.reference_nm, **size},
        headline=size,
        notices=stack.notices,
        sections=lambda: _layer_sections(stack),
    )


def _layer_sections(stack: LayerList) -> list[Section]:
    items, reference_nm = stack.items, stack.reference_nm
    index = dict(zip(map(id, written_layers(items)), stack.index, strict=True))

    def row(layer: PlainLayer) -> list[str]:
        n = index[id(layer)]
        return [
            layer.path,
            f"{layer.thickness_nm:.6g}",
            f"{n.real:.5g}",
            f"{n.imag:.3g}",
            "" if layer.coherent else "incoherent",
        ]

    thin = [layer for layer in islice(all_layers(items), _DRAWN_LAYERS) if layer.coherent]
    partial = " Incoherent layers, and any past the first 25,000, are left out." * (
        len(thin) < count_layers(items)
    )
    chart = profile_chart(
        np.array([index[id(layer)].real for layer in thin]),
        np.array([layer.thickness_nm for layer in thin]),
        reference_nm,
        partial,
    )
    table = Grid(
        ["Entry", "Thickness (nm)", "n", "k", ""],
        [row(layer) for layer in islice(written_layers(items), _LISTED_LAYERS)],
    )
    blocks = [
        block for block, wanted in ((chart, bool(thin)), (table, 0 < len(index) <= _LISTED_LAYERS)) if wanted
    ]
    return [Section("Layers", blocks)] if blocks else []
