"""The report of a film: its spectrum, its index profile and its layers."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns
from fabkit.films.graded import GradedFilm
from fabkit.films.layers import PlainLayer, all_layers, count_layers, total_thickness_nm, written_layers
from fabkit.films.spectrum import FilmSpectrum, spectrum_grid
from fabkit.films.stack import LayerList
from fabkit.report.blocks import Block, Chart, Grid, Section, Series
from fabkit.report.presentation import Presentation
from fabkit.report.readouts import Readout, significant, values_of
from fabkit.report.spectrum import light_table, present_reflectance, spectrum_blocks
from fabkit.solvers.tmm.structure import Response

_MAX_DRAWN_LAYERS = 25_000
"""The most layers in the chart of the index profile."""
_MAX_LISTED_LAYERS = 40
"""The table of layers is left out if it would have more rows than this."""


def present_spectrum(spectrum: FilmSpectrum, beside: Sequence[Series] = ()) -> Presentation:
    """Return the tables, the headline and the charts of a spectrum. The curves `beside` are drawn with R."""
    wavelengths, angles = spectrum_grid(spectrum.light)
    shown: dict[str, Response] = {name: spectrum.responses[name] for name in spectrum.light.polarization}
    tables = {"spectrum": spectrum_table(spectrum)}
    if spectrum.light.amplitudes:
        amplitudes = {name: _amplitudes(spectrum.responses[name]) for name in "sp"}
        tables["amplitudes"] = light_table(wavelengths, angles, amplitudes)
    opaque = spectrum.on_opaque_substrate
    return present_reflectance(wavelengths, spectrum.R) + Presentation(
        notices=spectrum.notices,
        tables=tables,
        sections=lambda: [Section("Spectrum", spectrum_blocks(wavelengths, angles, shown, beside, opaque))],
        picture="spectrum",
    )


def spectrum_table(spectrum: FilmSpectrum) -> Columns:
    """Return the columns of spectrum.csv: R and T for each polarisation, angle and wavelength."""
    shown = ((name, spectrum.responses[name]) for name in spectrum.light.polarization)
    powers = {name: {"R": one.R, "T": one.T} for name, one in shown}
    return light_table(*spectrum_grid(spectrum.light), powers)


def first_curve(spectrum: FilmSpectrum, label: str | None = None) -> Series:
    """Return R against wavelength at the first angle and polarisation. With a `label`, it is dashed."""
    wavelengths, angles = spectrum_grid(spectrum.light)
    wavelength, order = np.unique(wavelengths, return_index=True)
    where, reflected = f"{spectrum.light.polarization[0]}, {angles[0]:g}°", spectrum.R
    if label is None:
        return Series(where, wavelength, reflected[0, 0, order])
    label += f", {where}" * (len(reflected) > 1 or bool(np.ptp(angles)))
    return Series(label, wavelength, reflected[0, 0, order], "dashed")


def _amplitudes(solved: Response) -> dict[str, Floats]:
    """Return the absorptance, and the real and imaginary parts of r and t, which are NaN if undefined."""
    columns = {"A": solved.A}
    for name, amplitude in (("r", solved.r), ("t", solved.t)):
        values = np.full(solved.R.shape, complex(np.nan, np.nan)) if amplitude is None else amplitude
        columns |= {f"{name}_real": values.real, f"{name}_imag": values.imag}
    return columns


def profile_chart(index: Floats, thickness_nm: Floats, reference_nm: float, remark: str = "") -> Chart:
    """Return the chart of the real index against depth. `remark` is appended to its caption."""
    depth = np.concatenate([[0], np.cumsum(thickness_nm)]) / 1000
    caption = f"The real index at {reference_nm:g} nm, from the top surface down.{remark}"
    return Chart("profile", caption, "Depth (µm)", "Index", [Series("index", depth, index, "steps")])


def profile_table(film: GradedFilm) -> Columns:
    """Return the columns of profile.csv: each layer's thickness and index, and its porosity if it has one."""
    columns = {"thickness_nm": film.thickness_nm, "n": film.index}
    return columns | ({"porosity": film.level} if film.family.porous else {})


def size_headline(layers: int, depth_um: float) -> dict[str, Readout]:
    """Return the readouts of a film's number of layers and its physical thickness."""
    return {"layer_count": Readout(layers, "Layers"), "depth_um": Readout(depth_um, "Depth", "µm", 4)}


def reference_headline(wavelength_nm: float) -> dict[str, Readout]:
    """Return the readout of the wavelength at which a film's indices are quoted."""
    return {"reference_wavelength_nm": Readout(wavelength_nm, "Reference wavelength", "nm", 6)}


def present_layers(stack: LayerList) -> Presentation:
    """Return the keys, the notices and the report of a stack's layers."""
    size = size_headline(count_layers(stack.items), total_thickness_nm(stack.items) / 1000)
    return Presentation(
        data={"reference_wavelength_nm": stack.reference_nm, **values_of(size)},
        headline=size,
        notices=stack.notices,
        sections=lambda: _layer_sections(stack),
    )


def _layer_sections(stack: LayerList) -> list[Section]:
    """Return the section with the index profile and the table of layers, where either is of use."""
    items, reference_nm = stack.items, stack.reference_nm
    index = dict(zip(map(id, written_layers(items)), stack.index, strict=True))

    def row(layer: PlainLayer) -> list[str]:
        n = index[id(layer)]
        thickness = significant(layer.thickness_nm, 4) + ", incoherent" * (not layer.coherent)
        return [layer.path, thickness, significant(n.real, 4), significant(n.imag, 2)]

    blocks: list[Block] = []
    drawn = [layer for layer in islice(all_layers(items), _MAX_DRAWN_LAYERS) if layer.coherent]
    if len(drawn) > 1:
        is_partial = len(drawn) < count_layers(items)
        remark = " Incoherent layers, and any past the first 25,000, are left out." if is_partial else ""
        n = np.array([index[id(layer)].real for layer in drawn])
        thickness_nm = np.array([layer.thickness_nm for layer in drawn])
        blocks.append(profile_chart(n, thickness_nm, reference_nm, remark))
    if 0 < len(index) <= _MAX_LISTED_LAYERS:
        header = ["Layer in the spec", "Thickness (nm)", f"Index n at {reference_nm:g} nm", "Extinction k"]
        blocks.append(Grid(header, list(map(row, islice(written_layers(items), _MAX_LISTED_LAYERS)))))
    return [Section("Layers", blocks)] if blocks else []
