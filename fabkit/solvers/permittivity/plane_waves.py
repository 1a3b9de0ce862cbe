"""The operators that multiply a vector field of plane waves by η = 1/ε or by ε, in a patterned layer.

`indices` (plane waves, 2) holds the Fourier orders (m1, m2) of each G = m1 b1 + m2 b2. A vector field is an
array (fields, components, plane waves). Its components are coefficients or samples in z: first those of its x
part, then as many of its y part, and then those of its z part divided by i. With that factor, the operators
are real if the pattern has a centre of inversion.

The factorization `rule` says how η is represented in the truncated basis. With [f] the matrix of the Fourier
coefficients f(G − G′), "direct" takes [1/ε], "inverse" takes [ε]⁻¹, and "normal-vector" applies the
anisotropically smoothed tensor of `smoothing` by FFT. Each function returns the operators for η and for its
approximate inverse.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.fourier import Medium, coefficients, max_orders_for
from fabkit.solvers.numerics.convolution import (
    GridShape,
    Product,
    convolution_matrix,
    difference_orders,
    grid_product,
    grid_transforms,
    matrix_product,
)
from fabkit.solvers.numerics.linalg import Fields, is_single_precision, to_single_precision
from fabkit.solvers.permittivity.layered import eta_tensor, invert_tensor, tensor_product
from fabkit.solvers.permittivity.slices import slice_at
from fabkit.solvers.permittivity.smoothing import PlanarTensor, SmoothedAverages, smoothed_averages

TensorProduct = Callable[[Fields, int], Fields]
"""An operator that multiplies vector fields by a tensor, given the number of components in their x part."""

ProductPair = tuple[TensorProduct, TensorProduct]


def grid_step(medium: Medium, shape: GridShape) -> float:
    """Return the spacing of a grid over the unit cell, in periods. A grating's grid has the shape (n, 1)."""
    return 1 / shape[0] if shape[1] == 1 else math.sqrt(medium.cell.area / (shape[0] * shape[1]))


def dense_products(medium: Medium, indices: Ints, rule: str) -> ProductPair:
    """Return the operators of the direct or the inverse `rule`, which are dense matrices."""
    first, second = difference_orders(indices)
    tables = coefficients(medium, (first, max(second, 1)))
    epsilon, inverse = (convolution_matrix(table, indices, medium.is_real) for table in tables)
    eta = inverse if rule == "direct" else np.linalg.inv(epsilon)
    return _isotropic_product(matrix_product(eta)), _isotropic_product(matrix_product(np.linalg.inv(eta)))


def vertical_products(medium: Medium, indices: Ints, shape: GridShape) -> ProductPair:
    """Return the normal-vector operators for vertical sidewalls, to which Dz is tangential."""
    averages = _averages_on(medium, shape)
    tangential, normal = averages.eta_tangential, averages.eta_normal
    tensor = PlanarTensor((tangential + normal) / 2, (normal - tangential) / 2 * averages.normal_squared)
    eta = _vertical_product(indices, tensor, tangential)
    return eta, _vertical_product(indices, tensor.inverse(), 1 / tangential)


def sloped_products(
    medium: Medium, indices: Ints, shape: GridShape, slope: float, depths: Sequence[float]
) -> ProductPair:
    """Return the normal-vector operators for sloped sidewalls, on fields that are sampled at `depths`.

    `medium` is the pattern at the top, and `slope` and `depths` are those of `slices.slice_at`.
    """
    slices = [eta_tensor(_averages_on(slice_at(medium, slope, depth), shape), slope) for depth in depths]
    tensor = np.stack(slices, axis=1)
    return _sloped_product(indices, tensor), _sloped_product(indices, invert_tensor(tensor))


def _averages_on(medium: Medium, shape: GridShape) -> SmoothedAverages:
    """Return the smoothed averages on a grid, with the filter extending to 1.25 cycles per grid step."""
    step = grid_step(medium, shape)
    first, second = max_orders_for(medium.cell.vectors, 1.25 / step)
    return smoothed_averages(medium, shape, step, (first, second if shape[1] > 1 else 1))


def _isotropic_product(product: Product) -> TensorProduct:
    """Return the operator on vector fields that applies the scalar operator `product` to every component."""
    return lambda fields, count: product(fields.reshape(-1, fields.shape[-1])).reshape(fields.shape)


def _sloped_product(indices: Ints, tensor: Floats) -> TensorProduct:
    """Return the operator that multiplies by a tensor (6, depths, n1, n2) by FFT.

    Real fields are transformed in pairs, as the real and imaginary parts of one.
    """
    to_grid, from_grid = grid_transforms(indices, tensor.shape[2:])
    single = to_single_precision(tensor)

    def multiply(fields: Fields, count: int) -> Fields:
        is_real, half = np.isrealobj(fields), len(fields) // 2
        packed = fields[half if is_real else 0 :].astype(np.result_type(fields, np.complex64))
        if is_real:
            packed.imag[:half] = fields[:half]
        packed[:, 2 * count :] *= 1j
        parts = np.split(to_grid(packed), 3, axis=1)
        products = tensor_product(single if is_single_precision(fields) else tensor, parts)
        packed = from_grid(np.concatenate(products, axis=1))
        packed[:, 2 * count :] *= -1j
        return np.concatenate([packed.imag[:half], packed.real]) if is_real else packed

    return multiply


def _vertical_product(indices: Ints, tensor: PlanarTensor, zz: Floats) -> TensorProduct:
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
