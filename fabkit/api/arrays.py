"""`reflectance` and `refractive_index`, for callers who bring their own arrays."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabkit.api.arguments import FilePath, material_of
from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError, prefixed, suggest
from fabkit.core.threads import thread_map
from fabkit.films.optics import ambient_index
from fabkit.materials.indices import index_of
from fabkit.solvers.tmm.response import POLARIZATIONS, response
from fabkit.solvers.tmm.structure import Layers, Stack
from fabkit.spec.base import SpecModel
from fabkit.spec.material import (
    MAX_INDEX,
    MAX_THICKNESS_NM,
    MAX_WAVELENGTH_NM,
    MIN_INDEX,
    MIN_WAVELENGTH_NM,
    Material,
)

_CHECKED_AT_ONCE = 2_000_000


def reflectance(
    n: ArrayLike | Sequence[object],
    thickness_nm: ArrayLike,
    wavelength_nm: ArrayLike,
    *,
    ambient: ArrayLike | Material = 1.0,
    substrate: ArrayLike | Material = 1.0,
    angle_deg: ArrayLike = 0.0,
    polarization: str = "s",
) -> Floats:
    """The reflectance of coherent layers, listed from the ambient down.

    `n` has shape (layers,) or (layers, wavelengths), and is real or n + ik with k ≥ 0. `ambient` (real) and
    `substrate` are one index, or one for each wavelength. A material, such as "Si", may stand for any of
    these, and for any layer. `polarization` is "s", "p" or "unpolarized".
    The result has shape (wavelengths,), or (angles, wavelengths) for an array of angles.
    """
    thickness = np.atleast_1d(_reals("thickness_nm", thickness_nm, 0, MAX_THICKNESS_NM))
    wavelengths = np.atleast_1d(_reals("wavelength_nm", wavelength_nm, MIN_WAVELENGTH_NM, MAX_WAVELENGTH_NM))
    angles = _reals("angle_deg", angle_deg, -90, 90)
    if not isinstance(polarization, str) or polarization not in POLARIZATIONS:
        raise InputError(
            f"polarization {polarization!r} is not known. {suggest(str(polarization), POLARIZATIONS)}"
        )
    layers, count = len(thickness), len(wavelengths)
    index = _indices("n", np.atleast_1d(_layer_indices(n, wavelengths)), [(layers,), (layers, count)])
    above = _indices("ambient", _ambient_index(ambient, wavelengths), [(), (count,)])
    below = _indices("substrate", _index("substrate", substrate, wavelengths), [(), (count,)])
    if np.iscomplexobj(above):
        raise InputError("ambient must be transparent: R has no meaning in an absorber. Give a real index.")
    reflected = response(
        Stack((Layers(index, thickness),), above, below), wavelengths, angles, polarization
    ).R
    return reflected if angles.ndim else reflected[0]


def refractive_index(material: Material | FilePath, wavelength_nm: ArrayLike) -> Complexes:
    """n + ik of any material that a spec takes, or of an n,k file, in the shape of the wavelengths."""
    wavelengths = real_array("wavelength_nm", wavelength_nm, MIN_WAVELENGTH_NM, MAX_WAVELENGTH_NM)
    known = material_of("material", material, porous=True)
    index = index_of(known, wavelengths.ravel()) if wavelengths.size else np.empty(0, complex)
    return index.reshape(wavelengths.shape)[()]


def _is_material(value: Any) -> bool:
    return isinstance(value, str | os.PathLike | SpecModel | Mapping)


def _index(name: str, value: Any, wavelength_nm: Floats) -> NDArray[Any]:
    if not _is_material(value):
        return _numbers(name, value)
    material = material_of(name, value, porous=True)
    with prefixed(name):
        return index_of(material, wavelength_nm)


def _ambient_index(ambient: Any, wavelength_nm: Floats) -> NDArray[Any]:
    if _is_material(ambient):
        return np.asarray(ambient_index(material_of("ambient", ambient, porous=True), wavelength_nm), float)
    return _numbers("ambient", ambient)


def _layer_indices(n: Any, wavelength_nm: Floats) -> NDArray[Any]:
    if isinstance(n, np.ndarray) and n.dtype.kind in "UO":
        n = n.tolist()
    layers = [n] if _is_material(n) else n
    if not (isinstance(layers, list | tuple) and any(map(_is_material, layers))):
        return _numbers("n", n)
    named = {layer: _index("n", layer, wavelength_nm) for layer in layers if isinstance(layer, str)}
    rows = [named[layer] if isinstance(layer, str) else _index("n", layer, wavelength_nm) for layer in layers]
    return _numbers("n", [np.full(len(wavelength_nm), row) if row.ndim == 0 else row for row in rows])


def real_array(
    name: str, values: ArrayLike, least: float | None = None, most: float = MAX_WAVELENGTH_NM
) -> Floats:
    """Real numbers. With `least`, they are defined and lie from there to `most`."""
    array = _numbers(name, values)
    if np.iscomplexobj(array):
        raise InputError(f"{name} must be real, and is complex.")
    if least is not None and (outside := array[~((array >= least) & (array <= most))]).size:
        raise InputError(f"{name} must be between {least:g} and {most:g}, and holds {outside[0]:g}.")
    return array


def _numbers(name: str, values: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give a rectangular array.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype.name}.")
    return np.asarray(array, complex if array.dtype.kind == "c" else float, order="C")


def _reals(name: str, values: ArrayLike, low: float, high: float) -> Floats:
    array = real_array(name, values, low, high)
    if array.ndim > 1:
        raise InputError(f"{name} must have at most one axis, and has shape {array.shape}.")
    return array


def _indices(name: str, array: NDArray[Any], shapes: list[tuple[int, ...]]) -> NDArray[Any]:
    from fabkit.solvers.tmm.kernels import count_unphysical

    if array.shape not in shapes:
        raise InputError(
            f"{name} has shape {array.shape}; for these thicknesses and wavelengths it must have "
            f"{shapes[0]} or {shapes[1]}."
        )
    flat = array.reshape(-1)
    pieces = [flat[start : start + _CHECKED_AT_ONCE] for start in range(0, flat.size, _CHECKED_AT_ONCE)]
    each = thread_map if len(pieces) > 1 else map
    if any(each(lambda piece: count_unphysical(piece, MIN_INDEX, MAX_INDEX), pieces)):
        while flat.size > 1:
            front, back = np.array_split(flat, 2)
            flat = front if count_unphysical(front, MIN_INDEX, MAX_INDEX) else back
        raise InputError(
            f"{name} holds {flat[0]:g}. An index is n + ik with n ≥ 0 and k ≥ 0, of size {MIN_INDEX:g} to "
            f"{MAX_INDEX:g}; if your data write loss as n − ik, pass their conjugate."
        )
    return array.real if np.iscomplexobj(array) and array.ndim < 2 and not array.imag.any() else array
