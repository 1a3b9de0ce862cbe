"""The waves in the film's plane, and the products with η = 1/ε and with ε between them.

A displacement has the shape (fields, components, waves). Its components are the x parts of all the
polynomials of s, then their y parts, then the z parts of the polynomials of h.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.fourier import Medium, coefficients, reach_of
from fabkit.solvers.numerics.convolution import (
    Product,
    convolution_matrix,
    difference_orders,
    grid_product,
    matrix_product,
)
from fabkit.solvers.numerics.linalg import Fields, match_precision
from fabkit.solvers.pwe.basis import GridShape, circular_basis, grid_basis, grid_shape
from fabkit.solvers.pwe.smoothing import Tensor, smoothed_averages
from fabkit.solvers.slab.layout import BEAM_PAD, SlabLayout

_SAMPLES = 8192
_TURN = 2.5
"""The least r is (this / the grid points in a strip)², so that the grid resolves where r turns."""
TensorProduct = Callable[[Fields, int], Fields]
"""Takes displacements, and the number of polynomials of s."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """The waves across a stretched supercell.

    Attributes:
        waves: (waves, 2), with the eigenvalues as Gy.
        vectors: the real, orthogonal eigenvectors, as columns over the plane waves in u.
        places, sources: each wave's place in the rectangle of indices, and the wave at each place.
        u, y, r: the mapping, sampled from one side of the supercell to the other.
    """

    waves: Floats
    vectors: Floats
    places: Ints
    sources: Ints
    u: Floats
    y: Floats
    r: Floats

    def sorted(self, order: Ints) -> "Stretch":
        return replace(self, waves=self.waves[order], places=order, sources=np.argsort(order))

    def to_fourier(self, fields: Fields) -> Fields:
        return self._mixed(fields, self.vectors.T)

    def from_fourier(self, fields: Fields) -> Fields:
        return self._mixed(fields, self.vectors)

    def _mixed(self, fields: Fields, matrix: Floats) -> Fields:
        rows = np.take(fields, self.sources, axis=-1).reshape(-1, len(matrix))
        return np.take((rows @ match_precision(fields, matrix)).reshape(fields.shape), self.places, axis=-1)


def stretch_of(width: float, indices: Ints) -> Stretch:
    """For a supercell of that `width` in u, and a rectangle of `indices` in row order."""
    reach = int(indices[:, 1].max())
    orders = np.arange(-reach, reach + 1)
    least = min(0.2, (_TURN * width / (BEAM_PAD * (len(orders) + 1))) ** 2)
    u = np.linspace(-width / 2, width / 2, _SAMPLES + 1)
    r = 1 - (1 - least) * np.sin(np.pi / 2 * np.maximum(1 + (np.abs(u) - width / 2) / BEAM_PAD, 0)) ** 2
    factor = np.fft.fft(np.fft.ifftshift(r[:-1]), norm="forward").real[orders[:, None] - orders]
    values, vectors = np.linalg.eigh(factor * (orders / width) @ factor)
    values[reach], vectors[:, :reach] = 0, vectors[::-1, :reach:-1]  # the mirror y → −y swaps ±Gy
    y = np.concatenate([[0], np.cumsum(np.diff(u) / (r[1:] * r[:-1]))])
    waves, places = np.column_stack([indices[:, 0], values[indices[:, 1] + reach]]), np.arange(len(indices))
    return Stretch(waves, vectors, places, places, u, y - y[-1] / 2, r)


@dataclass(frozen=True, eq=False)
class PlaneBasis:
    """Waves G (waves, 2) in order of length, so that G = 0 is the first.

    Attributes:
        shape: the grid on which η is applied, or None if it is a matrix.
        rule: how η is expanded; see `fabkit.solvers.pwe.dense`.
        stretch: for a beam, whose waves across y are those of a stretched coordinate.
    """

    indices: Ints
    waves: Floats
    shape: GridShape | None
    rule: str
    eta: TensorProduct
    epsilon: TensorProduct
    stretch: Stretch | None

    @cached_property
    def lengths(self) -> Floats:
        return np.hypot(*self.waves.T)

    @cached_property
    def mean_epsilon(self) -> float:
        uniform = np.zeros((1, 3, len(self)), dtype=complex)
        uniform[..., 0] = 1
        return float(self.epsilon(uniform, 1)[0, 2, 0].real)

    def __len__(self) -> int:
        return len(self.indices)

    def to_fourier(self, fields: Fields) -> Fields:
        """Amplitudes of the plane waves `indices`, which differ from these only in a beam."""
        return fields if self.stretch is None else self.stretch.to_fourier(fields)

    def from_fourier(self, fields: Fields) -> Fields:
        return fields if self.stretch is None else self.stretch.from_fourier(fields)


def grid_of(layout: SlabLayout, size: float) -> GridShape:
    """A grid of about `size` points. A grating's is a line."""
    if layout.periodicity == "crystal":
        return grid_shape(layout.medium.cell, round(size))
    if layout.periodicity == "grating":
        return 2 * next_fast_len(round(size / 2)), 1
    width = layout.medium.cell.area
    along = max(4, 2 * next_fast_len(round(math.sqrt(size / width) / 2)))
    return along, 2 * next_fast_len(round(along * width / 2))


def plane_basis(layout: SlabLayout, size: float, rule: str = "normal-vector") -> PlaneBasis:
    """About `size` waves."""
    cell, shape = layout.medium.cell, grid_of(layout, size)
    if layout.periodicity != "crystal":
        first, second = ((side - 1) // 2 for side in shape)
        indices = np.mgrid[-first : first + 1, -second : second + 1].reshape(2, -1).T
    else:
        indices = grid_basis(cell, shape) if rule == "normal-vector" else circular_basis(cell, round(size))
    waves, stretch = indices @ cell.reciprocal, None
    if layout.periodicity == "beam":
        stretch = stretch_of(cell.area, indices)
        waves = stretch.waves
    order = np.argsort(np.hypot(*waves.T).round(12), kind="stable")
    indices, waves, stretch = indices[order], waves[order], stretch and stretch.sorted(order)
    grid = shape if rule == "normal-vector" else None
    eta, epsilon = products(layout.medium, indices, grid, rule, stretch)
    return PlaneBasis(indices, waves, grid, rule, eta, epsilon, stretch)


def products(
    medium: Medium, indices: Ints, shape: GridShape | None, rule: str, stretch: Stretch | None
) -> tuple[TensorProduct, TensorProduct]:
    """η, and roughly its inverse. The walls are upright, so Dz runs along them and sees 1/⟨ε⟩."""
    if shape is None:
        first, second = difference_orders(indices)
        tables = coefficients(medium, (first, max(second, 1)))
        epsilon, inverse = (convolution_matrix(table, indices, medium.real) for table in tables)
        eta = inverse if rule == "direct" else np.linalg.inv(epsilon)
        pair = _isotropic(matrix_product(eta)), _isotropic(matrix_product(np.linalg.inv(eta)))
    else:
        cell = medium.cell
        step = 1 / shape[0] if shape[1] == 1 else math.sqrt(cell.area / (shape[0] * shape[1]))
        reach = reach_of(cell.vectors, 1.25 / step)
        reach = reach[0], reach[1] if shape[1] > 1 else 1
        along, across, normal = smoothed_averages(medium, shape, step, reach)
        tensor = Tensor((along + across) / 2, (across - along) / 2 * normal)
        pair = _on_grid(indices, tensor, along), _on_grid(indices, tensor.inverse(), 1 / along)
    if stretch is None:
        return pair
    return _stretched(pair[0], stretch), _stretched(pair[1], stretch)


def _isotropic(product: Product) -> TensorProduct:
    return lambda fields, count: product(fields.reshape(-1, fields.shape[-1])).reshape(fields.shape)


def _stretched(product: TensorProduct, stretch: Stretch) -> TensorProduct:
    return lambda fields, count: stretch.from_fourier(product(stretch.to_fourier(fields), count))


def _on_grid(indices: Ints, tensor: Tensor, upright: Floats) -> TensorProduct:
    """Real amplitudes share transforms: x with y, and the z parts in pairs."""
    in_plane, along_z = grid_product(indices, tensor.mean, tensor.skew), grid_product(indices, upright)

    def multiply(fields: Fields, count: int) -> Fields:
        waves, result = fields.shape[-1], np.empty_like(fields)
        x, y, z = (part.reshape(-1, waves) for part in np.split(fields, (count, 2 * count), axis=1))
        if np.iscomplexobj(fields):
            plus, minus = in_plane(np.array([x + 1j * y, x - 1j * y]))
            parts = (plus + minus) / 2, (plus - minus) / 2j, along_z(z)
        else:
            plus, half = in_plane((x + 1j * y)[None])[0], len(z) // 2
            packed = z[half:].astype(plus.dtype)
            packed.imag[:half] = z[:half]
            packed = along_z(packed)
            parts = plus.real, plus.imag, np.concatenate([packed.imag[:half], packed.real])
        for target, part in zip(np.split(result, (count, 2 * count), axis=1), parts, strict=True):
            target[:] = part.reshape(target.shape)
        return match_precision(fields, result)

    return multiply
