"""x"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.solvers.numerics.linalg import Fields, is_single_precision, to_single_precision

Product = Callable[[Fields], Fields]


def basis_positions(wanted: Ints, indices: Ints) -> Ints:
    """Where each of `wanted` stands in `indices`, or −1."""
    reach = np.maximum(np.abs(wanted).max(axis=0), np.abs(indices).max(axis=0))
    places = np.full(2 * reach + 1, -1)
    places[tuple((indices + reach).T)] = np.arange(len(indices))
    return places[tuple((wanted + reach).T)]


def difference_orders(indices: Ints) -> tuple[int, int]:
    """The reach of a table that holds every G − G′."""
    first, second = np.ptp(indices, axis=0)
    return int(first), int(second)


def convolution_matrix(table: Complexes, indices: Ints, real: bool) -> Fields:
    """The matrix c(G − G′)."""
    places = indices @ (table.shape[1], 1)
    return (table.real if real else table).ravel()[places[:, None] - places + table.size // 2]


def matrix_product(matrix: Fields) -> Product:
    """The product that a matrix between the plane waves stands for."""

    single = to_single_precision(matrix)

    def multiply(fields: Fields) -> Fields:
        transposed = (single if is_single_precision(fields) else matrix).T
        if np.isrealobj(matrix) and np.iscomplexobj(fields):
            return fields.real.copy() @ transposed + 1j * (fields.imag.copy() @ transposed)
        return fields @ transposed

    return multiply


def grid_product(indices: Ints, mean: Floats, skew: Complexes | None = None) -> Product:
    """The product with a scalar, or with a `Tensor`, that is given on a grid."""
    shape = mean.shape
    places = _grid_places(indices, shape)
    sources = np.zeros(mean.size, dtype=np.int64)
    sources[places] = np.arange(len(places))
    unused = np.flatnonzero(np.bincount(places, minlength=mean.size) == 0)
    opposite = _grid_places(-np.indices(shape).reshape(2, -1).T, shape).reshape(shape)
    double = mean.astype(complex), skew
    single = to_single_precision(double[0]), None if skew is None else to_single_precision(skew)

    def multiply(fields: Fields) -> Fields:
        mean, skew = single if is_single_precision(fields) else double
        spectrum = np.take(fields, sources, axis=-1)
        spectrum[..., unused] = 0
        values = fft.ifft2(spectrum.reshape(*fields.shape[:-1], *shape), overwrite_x=True)
        if skew is None:
            values *= mean
        else:
            if len(values) == 2:
                crossed = values[::-1] * np.array([skew, skew.conj()])[:, None]
            else:  # conjugate amplitudes give the conjugate field at −r
                crossed = np.take(values.reshape(spectrum.shape), opposite, axis=-1)
                np.conjugate(crossed, out=crossed)
                crossed *= skew
            values *= mean
            values += crossed
        return np.take(fft.fft2(values, overwrite_x=True).reshape(spectrum.shape), places, axis=-1)

    return multiply


def _grid_places(indices: Ints, shape: tuple[int, ...]) -> Ints:
    return indices[:, 0] % shape[0] * shape[1] + indices[:, 1] % shape[1]
