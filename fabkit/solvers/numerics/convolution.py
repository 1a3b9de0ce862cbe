"""Operators that multiply a plane-wave expansion by a periodic function, as convolutions over G.

A basis is given by `indices` (plane waves, 2): the Fourier orders (m1, m2) of each G = m1 b1 + m2 b2. Fields
hold their amplitudes along the last axis. A `table` holds a function's Fourier coefficients as an array
(2 M1 + 1, 2 M2 + 1), with G = 0 in the middle.
"""

from collections.abc import Callable

import numpy as np
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.solvers.numerics.linalg import Fields, is_single_precision, to_single_precision

GridShape = tuple[int, int]
"""The numbers of points of a real-space grid along the two lattice vectors."""

Product = Callable[[Fields], Fields]
"""An operator that multiplies fields by a function of position, keeping their floating-point precision."""


def basis_positions(wanted: Ints, indices: Ints) -> Ints:
    """Return the row of `indices` that equals each row of `wanted`, or −1 if there is none."""
    max_orders = np.maximum(np.abs(wanted).max(axis=0), np.abs(indices).max(axis=0))
    lookup = np.full(2 * max_orders + 1, -1)
    lookup[tuple((indices + max_orders).T)] = np.arange(len(indices))
    return lookup[tuple((wanted + max_orders).T)]


def transfer_amplitudes(fields: Fields, source: Ints, target: Ints) -> Fields:
    """Return fields of the basis `source` in the basis `target`, with zeros for the new plane waves."""
    positions = basis_positions(target, source)
    return np.take(fields, positions, axis=-1) * (positions >= 0)


def difference_orders(indices: Ints) -> tuple[int, int]:
    """Return the highest orders (M1, M2) that a table needs in order to hold every G − G′ of this basis."""
    first, second = np.ptp(indices, axis=0)
    return int(first), int(second)


def convolution_matrix(table: Complexes, indices: Ints, real: bool) -> Fields:
    """Return the block-Toeplitz matrix c(G − G′) of a Fourier `table`, or its real part if `real`."""
    positions = indices @ (table.shape[1], 1)
    return (table.real if real else table).ravel()[positions[:, None] - positions + table.size // 2]


def matrix_product(matrix: Fields) -> Product:
    """Return the operator that applies a dense `matrix` (plane waves, plane waves) to each field.

    A real matrix is applied to the real and imaginary parts separately, which halves the arithmetic.
    """

    single = to_single_precision(matrix)

    def multiply(fields: Fields) -> Fields:
        transposed = (single if is_single_precision(fields) else matrix).T
        if np.isrealobj(matrix) and np.iscomplexobj(fields):
            return fields.real.copy() @ transposed + 1j * (fields.imag.copy() @ transposed)
        return fields @ transposed

    return multiply


def grid_transforms(indices: Ints, shape: tuple[int, ...]) -> tuple[Product, Product]:
    """Return the FFT from complex plane-wave amplitudes to a real-space grid of this shape, and its inverse.

    The inverse may overwrite its argument.
    """
    positions, size = _flat_grid_positions(indices, shape), shape[0] * shape[1]
    wave_at_position = np.zeros(size, dtype=np.int64)
    wave_at_position[positions] = np.arange(len(positions))
    unused = np.flatnonzero(np.bincount(positions, minlength=size) == 0)

    def to_grid(fields: Fields) -> Fields:
        spectrum = np.take(fields, wave_at_position, axis=-1)
        spectrum[..., unused] = 0
        return np.asarray(fft.ifft2(spectrum.reshape(*fields.shape[:-1], *shape), overwrite_x=True))

    def from_grid(values: Fields) -> Fields:
        spectrum = fft.fft2(values, overwrite_x=True).reshape(*values.shape[:-2], size)
        return np.take(spectrum, positions, axis=-1)

    return to_grid, from_grid


def grid_product(indices: Ints, mean: Floats, anisotropy: Complexes | None = None) -> Product:
    """Return the operator that multiplies by a scalar or a symmetric 2 × 2 tensor on a real-space grid.

    It is applied by FFT. For a scalar, `mean` holds its samples. For a tensor t,

        mean = (txx + tyy)/2,    anisotropy = (txx − tyy)/2 + i txy.

    The fields are then vectors in circular components v± = vx ± i vy, as an array (2, fields, plane waves).
    The product has the components mean · v+ + anisotropy · v− and mean · v− + conj(anisotropy) · v+.
    If vx and vy have real amplitudes, v+ alone may be given, and the first axis then has length 1.
    """
    shape = mean.shape
    to_grid, from_grid = grid_transforms(indices, shape)
    inverted = _flat_grid_positions(-np.indices(shape).reshape(2, -1).T, shape).reshape(shape)
    double = mean.astype(complex), anisotropy
    single = to_single_precision(double[0]), None if anisotropy is None else to_single_precision(anisotropy)

    def multiply(fields: Fields) -> Fields:
        mean, anisotropy = single if is_single_precision(fields) else double
        values = to_grid(fields)
        if anisotropy is None:
            values *= mean
        else:
            if len(values) == 2:
                coupling = values[::-1] * np.array([anisotropy, anisotropy.conj()])[:, None]
            else:  # conjugate amplitudes give the conjugate field at −r
                coupling = np.take(values.reshape(*fields.shape[:-1], mean.size), inverted, axis=-1)
                np.conjugate(coupling, out=coupling)
                coupling *= anisotropy
            values *= mean
            values += coupling
        return from_grid(values)

    return multiply


def _flat_grid_positions(indices: Ints, shape: tuple[int, ...]) -> Ints:
    """Return each plane wave's position in the flattened FFT of a grid of this shape."""
    return indices[:, 0] % shape[0] * shape[1] + indices[:, 1] % shape[1]
