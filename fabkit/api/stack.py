"""`kind = "stack"`: the spectrum of given layers."""

from itertools import islice

import numpy as np

from fabkit.core.errors import Notice
from fabkit.etch.stack import check_etch, etched_stack
from fabkit.films.layers import (
    Between,
    Items,
    PlainLayer,
    all_layers,
    count_layers,
    spell_out,
    total_thickness_nm,
    written_layers,
)
from fabkit.films.omni.omnidirectional import check_omnidirectional, omnidirectional_outcome
from fabkit.films.optics import dense_indices, stack_parts, table_rows
from fabkit.films.report import profile_chart
from fabkit.films.spectrum import check_media, check_work, light_of, spectrum_outcome, table_notices
from fabkit.report.blocks import Grid, Section
from fabkit.report.outcome import Options, Outcome
from fabkit.spec.layers import Group
from fabkit.spec.material import value_of
from fabkit.spec.stack import StackSpec

_DRAWN_LAYERS = 25_000
_LISTED_LAYERS = 40
_ATOM_NM = 0.2


def reference_wavelength_nm(spec: StackSpec) -> float:
    """The one given; else that of the first short form; else the middle of the spectrum."""
    entries = list(spec.layers[::-1])
    while entries and not spec.reference_wavelength_nm:
        entry = entries.pop()
        if isinstance(entry, Group):
            entries += entry.layers[::-1]
        elif hasattr(entry, "wavelength_nm"):
            return value_of(entry.wavelength_nm)
    wavelengths, _ = light_of(spec.spectrum)
    return spec.reference_wavelength_nm or float(wavelengths.min() + wavelengths.max()) / 2


def check(spec: StackSpec) -> None:
    wavelengths, _ = light_of(spec.spectrum)
    check_media(spec, wavelengths)
    items, reference_nm = spell_out(spec.layers), reference_wavelength_nm(spec)
    check_work(spec.spectrum, sum(1 for _ in written_layers(items)))
    if spec.omnidirectional:
        check_omnidirectional(spec, spec.omnidirectional, items)
    stack_parts(items, np.array([wavelengths.min(), wavelengths.max(), reference_nm]))
    if spec.etch:
        check_etch(spec, items, reference_nm)


def solve(spec: StackSpec, options: Options) -> Outcome:
    items, reference_nm = spell_out(spec.layers), reference_wavelength_nm(spec)
    if spec.etch:
        spectrum = etched_stack(spec, items, reference_nm)
    else:
        spectrum = spectrum_outcome(
            spec, spec.spectrum, lambda w: stack_parts(items, w), table_rows=table_rows(items)
        )
    if spec.omnidirectional:
        spectrum += omnidirectional_outcome(spec, spec.omnidirectional, items)
    return spectrum + _layers(items, reference_nm)


def _layers(items: Items, reference_nm: float) -> Outcome:
    layers = list(written_layers(items))
    index = dense_indices(layers, np.array([reference_nm]))[:, 0]
    materials = (layer.material for layer in layers)
    plain = (end for m in materials for end in ((m.low, m.high) if isinstance(m, Between) else (m,)))
    notices = table_notices(plain) + [
        Notice(
            "thin-incoherent-layer",
            f"{layer.path} is incoherent, but only {waves:.2g} wavelengths thick; a spectrometer would "
            "resolve its fringes. Check that coherent = false is meant.",
        )
        for layer, n in zip(layers, index, strict=True)
        if not layer.coherent and (waves := layer.thickness_nm * n.real / reference_nm) < 5
    ]
    if thin := next((layer for layer in layers if 0 < layer.thickness_nm < _ATOM_NM), None):
        message = (
            f"{thin.path} is {thin.thickness_nm:.3g} nm thick, less than an atom. Check that it is not in µm."
        )
        notices.append(Notice("layer-very-thin", message))
    size = {"layer_count": count_layers(items), "depth_um": total_thickness_nm(items) / 1000}
    return Outcome(
        data={"reference_wavelength_nm": reference_nm, **size},
        headline=size,
        notices=notices,
        sections=lambda: _sections(items, dict(zip(map(id, layers), index, strict=True)), reference_nm),
    )


def _sections(items: Items, index: dict[int, complex], reference_nm: float) -> list[Section]:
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
