"""A stack's layers with their indices at the reference wavelength; and any film, written as a stack."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, rounded
from fabkit.core.errors import Notice
from fabkit.films.graded import GradedFilm
from fabkit.films.layers import Items, spell_out, written_layers, written_materials
from fabkit.films.optics import dense_indices
from fabkit.films.spectrum import light_of
from fabkit.materials.indices import doping_notices, table_notices
from fabkit.spec.layers import Group, Layer
from fabkit.spec.material import Constant, Material, value_of
from fabkit.spec.stack import StackSpec

_ATOM_NM = 0.2


@dataclass(frozen=True, eq=False)
class LayerList:
    items: Items
    reference_nm: float
    index: Complexes
    """Of each layer as it is written, at `reference_nm`."""
    notices: Sequence[Notice]


def reference_wavelength_nm(spec: StackSpec) -> float:
    """The one given; else that of the first short form; else the middle of the spectrum."""
    entries = list(spec.layers[::-1])
    while entries and not spec.reference_wavelength_nm:
        entry = entries.pop()
        if isinstance(entry, Group):
            entries += entry.layers[::-1]
        elif not isinstance(entry, Layer):
            return value_of(entry.wavelength_nm)
    wavelengths, _ = light_of(spec.spectrum)
    return spec.reference_wavelength_nm or float(wavelengths.min() + wavelengths.max()) / 2


def list_layers(spec: StackSpec) -> LayerList:
    items, reference_nm = spell_out(spec.layers), reference_wavelength_nm(spec)
    layers = list(written_layers(items))
    index = dense_indices(layers, np.array([reference_nm]))[:, 0]
    plain = list(written_materials(items))
    notices = table_notices(plain) + [
        Notice(
            "thin-incoherent-layer",
            f"{layer.path} is incoherent, but only {waves:.2g} wavelengths thick; a spectrometer would "
            "resolve its fringes. Check that coherent = false is meant.",
        )
        for layer, n in zip(layers, index, strict=True)
        if not layer.coherent and (waves := layer.thickness_nm * n.real / reference_nm) < 5
    ]
    if not spec.etch:  # or else it is the process's host that is solved
        notices += doping_notices(plain, light_of(spec.spectrum)[0])
    if thin := next((layer for layer in layers if 0 < layer.thickness_nm < _ATOM_NM), None):
        message = (
            f"{thin.path} is {thin.thickness_nm:.3g} nm thick, less than an atom. Check that it is not in µm."
        )
        notices.append(Notice("layer-very-thin", message))
    return LayerList(items, reference_nm, index, notices)


def written_out(film: GradedFilm) -> list[Layer]:
    """A graded film as the layers of a spec, to seven digits. Neighbours that are alike become one."""
    film = film.blurred
    porous, rayleigh = film.family.porous, film.family.rayleigh

    def material(level: float) -> Material:
        if porous:
            return porous.replace(porosity=level, rayleigh=rayleigh)
        return Constant(n=level, rayleigh=rayleigh) if rayleigh else level

    starts = np.flatnonzero(np.diff(film.index, prepend=np.nan) != 0)
    each = zip(film.level[starts].tolist(), np.add.reduceat(film.thickness_nm, starts).tolist(), strict=True)
    return [Layer(material=material(rounded(level)), thickness_nm=rounded(depth)) for level, depth in each]
