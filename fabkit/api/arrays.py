"""`fabkit.reflectance`: the solver for callers who bring their own arrays."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, suggest
from fabkit.core.threads import thread_map
from fabkit.solvers.tmm.response import POLARIZATIONS, response
from fabkit.solvers.tmm.structure import Layers, Stack
from fabkit.spec.material import MAX_INDEX, MAX_THICKNESS_NM, MAX_WAVELENGTH_NM, MIN_INDEX, MIN_WAVELENGTH_NM

_CHECKED_AT_ONCE = 2_000_000


def reflectance(
    n: ArrayLike,
    thickness_nm: ArrayLike,
    wavelength_nm: ArrayLike,
    *,
    ambient: ArrayLike = 1.0,
    substrate: ArrayLike = 1.0,
    angle_deg: ArrayLike = 0.0,
    polarization: str = "s",
) -> Floats:
    """The reflectance of coherent layers, listed from the ambient down.

    `n` has shape (layers,) or (layers, wavelengths), and is real or n + ik with k ≥ 0. `ambient` (real) and
    `substrate` are one index, or one for each wavelength. `polarization` is "s", "p" or "unpolarized".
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
    index = _indices("n", np.atleast_1d(_numbers("n", n)), [(layers,), (layers, count)])
    above = _indices("ambient", _numbers("ambient", ambient), [(), (count,)])
    below = _indices("substrate", _numbers("substrate", substrate), [(), (count,)])
    if np.iscomplexobj(above):
        raise InputError("ambient must be transparent: R has no meaning in an absorber. Give a real index.")
    reflected = response(
        Stack((Layers(index, thickness),), above, below), wavelengths, angles, polarization
    ).R
    return reflected if angles.ndim else reflected[0]


def _numbers(name: str, values: ArrayLike) -> NDArray[Any]:
    try:
        array = np.asarray(values)
    except ValueError:
        raise InputError(f"{name} has rows of different lengths. Give a rectangular array.") from None
    if array.dtype.kind not in "iufc":
        raise InputError(f"{name} must hold numbers, not {array.dtype.name}.")
    return np.asarray(array, complex if array.dtype.kind == "c" else float, order="C")


def _reals(name: str, values: ArrayLike, low: float, high: float) -> Floats:
    array = _numbers(name, values)
    if array.ndim > 1 or np.iscomplexobj(array):
        raise InputError(
            f"{name} must be real, with at most one axis; it is {array.dtype}, shape {array.shape}."
        )
    outside = array[~((array >= low) & (array <= high))]
    if outside.size:
        raise InputError(f"{name} must be between {low:g} and {high:g}, and holds {outside[0]:g}.")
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
    if any(thread_map(lambda piece: count_unphysical(piece, MIN_INDEX, MAX_INDEX), pieces)):
        while flat.size > 1:
            front, back = np.array_split(flat, 2)
            flat = front if count_unphysical(front, MIN_INDEX, MAX_INDEX) else back
        raise InputError(
            f"{name} holds {flat[0]:g}. An index is n + ik with n ≥ 0 and k ≥ 0, of size {MIN_INDEX:g} to "
            f"{MAX_INDEX:g}; if your data write loss as n − ik, pass their conjugate."
        )
    return array.real if array.ndim < 2 and not np.any(array.imag) else array
