"""The plane-wave basis along a slab, and the operators that multiply a vector field by η = 1/ε or ε.

Lengths are in periods a, and wavevectors in units of 2π/a. `indices` (plane waves, 2) holds the Fourier
orders (m1, m2) of each G = m1 b1 + m2 b2. A vector field is an array (fields, components, plane waves). Its
components are the coefficients of the polynomials in z: first those of its x part, then as many of its y
part, and then those of its z part.

The factorization `rule` says how η is represented in the truncated basis. With [f] the matrix of the Fourier
coefficients f(G − G′), "direct" takes [1/ε], "inverse" takes [ε]⁻¹, and "normal-vector" applies the
anisotropically smoothed tensor of `permittivity.smoothing` by FFT.

A nanobeam's modes decay slowly sideways, so its supercell is made hundreds of periods wide by a real
coordinate stretch. The computational coordinate u spans a supercell of width w, which consists of the beam
and, on each side, a uniform padding of width p = `BEAM_PADDING`. The physical coordinate y follows from

    dy = du / r(u)²,    r(u) = 1 − (1 − r_min) sin²(π d / 2p),

where d = max(|u| − w/2 + p, 0) is the distance into the padding. Acting on √(dy/du) times the field, −i ∂/∂y
becomes r (−i ∂/∂u) r, and η is unchanged. That operator's eigenvectors replace the plane waves in y, and its
eigenvalues replace Gy, so the claddings stay exact. The stretch grows as the grid is refined, so the error of
the finite width is part of the grid's error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.fourier import Medium, coefficients, max_orders_for
from fabkit.solvers.numerics.convolution import (
    GridShape,
    Product,
    convolution_matrix,
    difference_orders,
    grid_product,
    matrix_product,
)
from fabkit.solvers.numerics.linalg import Fields, match_precision
from fabkit.solvers.permittivity.smoothing import PlanarTensor, smoothed_averages
from fabkit.solvers.pwe.basis import circular_basis, grid_basis, grid_shape
from fabkit.solvers.slab.layout import BEAM_PADDING, SlabLayout

_STRETCH_SAMPLES = 8192
"""The number of intervals at which r(u) is sampled, far more than the orders in y, to avoid aliasing."""
_STRETCH_RESOLUTION = 2.5
"""The constant c in r_min = min(0.2, (c / n)²), where n is the number of grid points across one padding.

A smaller number widens the supercell, but the grid must still resolve the narrow minimum of r. The value is a
heuristic balance between those two errors.
"""
TensorProduct = Callable[[Fields, int], Fields]
"""An operator that multiplies vector fields by a tensor, given the number of polynomials in their x part."""


@dataclass(frozen=True, eq=False)
class CoordinateStretch:
    """The basis functions across a nanobeam's stretched supercell.

    Attributes:
        g_vectors: (basis functions, 2), with the stretched derivative's eigenvalues as Gy.
        vectors: its real, orthogonal eigenvectors, as columns over the plane waves in u.
        positions: each basis function's flat index in the row-major array of all Fourier orders (m1, m2).
        sources: the inverse permutation of `positions`.
        u, y, r: the mapping, sampled from one side of the supercell to the other, with u and y in periods.
    """

    g_vectors: Floats
    vectors: Floats
    positions: Ints
    sources: Ints
    u: Floats
    y: Floats
    r: Floats

    def reordered(self, order: Ints) -> "CoordinateStretch":
        """Return the stretch with its basis functions, given in row-major order, permuted by `order`."""
        return replace(self, g_vectors=self.g_vectors[order], positions=order, sources=np.argsort(order))

    def to_fourier(self, fields: Fields) -> Fields:
        """Return the amplitudes of the plane waves in u, from those of the stretched basis functions."""
        return self._transform_y(fields, self.vectors.T)

    def from_fourier(self, fields: Fields) -> Fields:
        """Return the amplitudes of the stretched basis functions, from those of the plane waves in u."""
        return self._transform_y(fields, self.vectors)

    def _transform_y(self, fields: Fields, matrix: Floats) -> Fields:
        """Return the fields with `matrix` applied over the orders in y, separately for each order in x."""
        rows = np.take(fields, self.sources, axis=-1).reshape(-1, len(matrix))
        transformed = (rows @ match_precision(fields, matrix)).reshape(fields.shape)
        return np.take(transformed, self.positions, axis=-1)


def build_stretch(width: float, indices: Ints) -> CoordinateStretch:
    """Return the coordinate stretch of a supercell whose `width` in u is given in periods.

    `indices` must list all the Fourier orders with |m1| ≤ M1 and |m2| ≤ M2, with m2 varying fastest. The
    period along x is 1, so Gx = m1.
    """
    max_order = int(indices[:, 1].max())
    orders = np.arange(-max_order, max_order + 1)
    r_min = min(0.2, (_STRETCH_RESOLUTION * width / (BEAM_PADDING * (len(orders) + 1))) ** 2)
    u = np.linspace(-width / 2, width / 2, _STRETCH_SAMPLES + 1)
    r = 1 - (1 - r_min) * np.sin(np.pi / 2 * np.maximum(1 + (np.abs(u) - width / 2) / BEAM_PADDING, 0)) ** 2
    r_matrix = np.fft.fft(np.fft.ifftshift(r[:-1]), norm="forward").real[orders[:, None] - orders]
    values, vectors = np.linalg.eigh(r_matrix * (orders / width) @ r_matrix)
    values[max_order], vectors[:, :max_order] = 0, vectors[::-1, :max_order:-1]  # the mirror y → −y swaps ±Gy
    y = np.concatenate([[0], np.cumsum(np.diff(u) / (r[1:] * r[:-1]))])
    g_vectors = np.column_stack([indices[:, 0], values[indices[:, 1] + max_order]])
    positions = np.arange(len(indices))
    return CoordinateStretch(g_vectors, vectors, positions, positions, u, y - y[-1] / 2, r)


@dataclass(frozen=True, eq=False)
class PlaneBasis:
    """The plane waves along the film, sorted by |G| so that G = 0 is the first.

    Attributes:
        indices: (plane waves, 2), the Fourier orders (m1, m2) of each G.
        g_vectors: (plane waves, 2), the Cartesian G in units of 2π/a.
        shape: the FFT grid on which η is applied, or None if η is a dense matrix.
        rule: the factorization rule of η, which is "normal-vector", "inverse" or "direct".
        eta, epsilon: the operators that multiply a vector field by η and by its approximate inverse.
        stretch: for a nanobeam, the stretched coordinate that replaces y, and otherwise None.
    """

    indices: Ints
    g_vectors: Floats
    shape: GridShape | None
    rule: str
    eta: TensorProduct
    epsilon: TensorProduct
    stretch: CoordinateStretch | None

    @cached_property
    def g_norms(self) -> Floats:
        """|G| of each plane wave, in ascending order."""
        return np.hypot(*self.g_vectors.T)

    @cached_property
    def mean_epsilon(self) -> float:
        """The average of ε over the unit cell."""
        uniform = np.zeros((1, 3, len(self)), dtype=complex)
        uniform[..., 0] = 1
        return float(self.epsilon(uniform, 1)[0, 2, 0].real)

    def __len__(self) -> int:
        return len(self.indices)

    def to_fourier(self, fields: Fields) -> Fields:
        """Return the amplitudes of the true plane waves, which differ from `fields` only in a nanobeam."""
        return fields if self.stretch is None else self.stretch.to_fourier(fields)

    def from_fourier(self, fields: Fields) -> Fields:
        """Return the amplitudes in this basis, from those of the true plane waves `indices`."""
        return fields if self.stretch is None else self.stretch.from_fourier(fields)


def slab_grid_shape(layout: SlabLayout, size: float) -> GridShape:
    """Return the shape of an FFT grid of about `size` evenly spaced points. A grating's is (n, 1).

    Each side is even, and is a length for which the FFT is fast. A nanobeam's grid is evenly spaced in x and
    u, and has at least four points along x.
    """
    if layout.periodicity == "crystal":
        return grid_shape(layout.medium.cell, round(size))
    if layout.periodicity == "grating":
        return 2 * next_fast_len(round(size / 2)), 1
    # A nanobeam's supercell is one period long, so its area equals its width in periods.
    width = layout.medium.cell.area
    points_x = max(4, 2 * next_fast_len(round(math.sqrt(size / width) / 2)))
    return points_x, 2 * next_fast_len(round(points_x * width / 2))


def plane_basis(layout: SlabLayout, size: float, rule: str = "normal-vector") -> PlaneBasis:
    """Return a basis of about `size` plane waves, in which η is factorized by `rule`."""
    cell, shape = layout.medium.cell, slab_grid_shape(layout, size)
    if layout.periodicity != "crystal":
        first, second = ((side - 1) // 2 for side in shape)
        indices = np.mgrid[-first : first + 1, -second : second + 1].reshape(2, -1).T
    else:
        indices = grid_basis(cell, shape) if rule == "normal-vector" else circular_basis(cell, round(size))
    g_vectors, stretch = indices @ cell.reciprocal, None
    if layout.periodicity == "beam":
        # The supercell is one period long, so its area equals its width in periods.
        stretch = build_stretch(cell.area, indices)
        g_vectors = stretch.g_vectors
    order = np.argsort(np.hypot(*g_vectors.T).round(12), kind="stable")
    indices, g_vectors, stretch = indices[order], g_vectors[order], stretch and stretch.reordered(order)
    grid = shape if rule == "normal-vector" else None
    eta, epsilon = permittivity_products(layout.medium, indices, grid, rule, stretch)
    return PlaneBasis(indices, g_vectors, grid, rule, eta, epsilon, stretch)


def permittivity_products(
    medium: Medium, indices: Ints, shape: GridShape | None, rule: str, stretch: CoordinateStretch | None
) -> tuple[TensorProduct, TensorProduct]:
    """Return the operators that multiply by η and by its approximate inverse, in the basis `indices`.

    With a grid `shape`, η is the smoothed tensor, whose filter extends to 1.25 cycles per
    grid step. With ⟨ ⟩ the average over about one step, it multiplies the component of D normal to a sidewall
    by ⟨1/ε⟩, and the tangential ones by 1/⟨ε⟩. The sidewalls are vertical, so Dz is tangential. Without a
    grid, η is the dense matrix of the direct or the inverse `rule`.
    """
    if shape is None:
        first, second = difference_orders(indices)
        tables = coefficients(medium, (first, max(second, 1)))
        epsilon, inverse = (convolution_matrix(table, indices, medium.is_real) for table in tables)
        eta = inverse if rule == "direct" else np.linalg.inv(epsilon)
        pair = _isotropic_product(matrix_product(eta)), _isotropic_product(matrix_product(np.linalg.inv(eta)))
    else:
        cell = medium.cell
        step = 1 / shape[0] if shape[1] == 1 else math.sqrt(cell.area / (shape[0] * shape[1]))
        max_orders = max_orders_for(cell.vectors, 1.25 / step)
        max_orders = max_orders[0], max_orders[1] if shape[1] > 1 else 1
        tangential, normal, normal_squared = smoothed_averages(medium, shape, step, max_orders)
        tensor = PlanarTensor((tangential + normal) / 2, (normal - tangential) / 2 * normal_squared)
        eta_product = _grid_tensor_product(indices, tensor, tangential)
        pair = eta_product, _grid_tensor_product(indices, tensor.inverse(), 1 / tangential)
    if stretch is None:
        return pair
    return _stretched_product(pair[0], stretch), _stretched_product(pair[1], stretch)


def _isotropic_product(product: Product) -> TensorProduct:
    """Return the operator on vector fields that applies the scalar operator `product` to every component."""
    return lambda fields, count: product(fields.reshape(-1, fields.shape[-1])).reshape(fields.shape)


def _stretched_product(product: TensorProduct, stretch: CoordinateStretch) -> TensorProduct:
    """Return the operator `product`, transformed from plane waves in u to a nanobeam's stretched basis."""
    return lambda fields, count: stretch.from_fourier(product(stretch.to_fourier(fields), count))


def _grid_tensor_product(indices: Ints, tensor: PlanarTensor, zz: Floats) -> TensorProduct:
    """Return the operator that multiplies by a tensor by FFT, given its in-plane part and its zz component.

    Both `tensor` and `zz` are sampled on the real-space grid. If the amplitudes are real, one complex FFT
    serves two components: the in-plane ones are transformed as x + iy, and half of the z components are
    transformed as the imaginary parts of the other half.
    """
    in_plane, along_z = grid_product(indices, tensor.mean, tensor.anisotropy), grid_product(indices, zz)

    def multiply(fields: Fields, count: int) -> Fields:
        plane_waves, result = fields.shape[-1], np.empty_like(fields)
        x, y, z = (part.reshape(-1, plane_waves) for part in np.split(fields, (count, 2 * count), axis=1))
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
        return result

    return multiply
