"""The product of a field with η = 1/ε or with ε, in a film whose permittivity varies with depth.

A field is expanded in orthonormal functions of z. In the uniform layers the product is a small matrix between
those functions. In the patterned layer it is a tensor on the in-plane grid, which acts on each of a few
*samples* of the field. With vertical sidewalls the samples are the layer's own Legendre coefficients, and one
tensor serves them all. With sloped sidewalls they are the values at Gauss points, each with the tensor of its
own depth.

A vector field is a list of its x, y and z components, each with the shape (fields, functions of z, ...). A
symmetric tensor is an array of its components xx, yy, xy and zz, followed by xz and yz if the walls slope.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.numerics.linalg import Fields, match_precision
from fabkit.solvers.permittivity.smoothing import SmoothedAverages

ComponentMatrices = tuple[Floats, Floats]
"""One matrix over the functions of z for the x and y components, and one for the z component."""


@dataclass(frozen=True, eq=False)
class DepthSampling:
    """How the permittivity acts on one basis of functions of z.

    Attributes:
        depths, weights: the depths below the top of the patterned layer at which its pattern is needed, in
            periods, and their quadrature weights, which sum to 1.
        to_samples: the matrices (samples, functions), scaled so that a sum over the samples is an integral.
        uniform_eta, uniform_epsilon: the matrices ∫ η u v dz and ∫ ε u v dz over the uniform layers.
    """

    depths: tuple[float, ...]
    weights: Floats
    to_samples: ComponentMatrices
    uniform_eta: ComponentMatrices
    uniform_epsilon: ComponentMatrices

    def multiply(
        self, parts: Sequence[Fields], in_pattern: Callable[[list[Fields]], Sequence[Fields]], inverse: bool
    ) -> list[Fields]:
        """Return η, or ε if `inverse`, times a vector field. `in_pattern` does the same for its samples."""
        products = in_pattern(combine_depths(self.to_samples, parts))
        results = combine_depths((self.to_samples[0].T, self.to_samples[1].T), products)
        uniform = self.uniform_epsilon if inverse else self.uniform_eta
        if uniform[0].any():
            for result, term in zip(results, combine_depths(uniform, parts), strict=True):
                result += term
        return results


def combine_depths(matrices: ComponentMatrices, parts: Sequence[Fields]) -> list[Fields]:
    """Return a vector field with real `matrices` applied along its axis of functions of z."""
    results = []
    for matrix, part in zip((matrices[0], *matrices), parts, strict=True):
        flat = np.ascontiguousarray(part).reshape(*part.shape[:2], math.prod(part.shape[2:]))
        # Viewing complex numbers as pairs of real ones halves the arithmetic.
        product = (match_precision(part, matrix) @ flat.view(flat.real.dtype)).view(flat.dtype)
        results.append(product.reshape(len(part), len(matrix), *part.shape[2:]))
    return results


def eta_tensor(averages: SmoothedAverages, slope: float = 0.0) -> Floats:
    """Return the smoothed tensor η = ηt + (ηn − ηt) n nᵀ at one depth, where n is the sidewall's normal.

    ηn and ηt apply to the normal and the tangential components of D. `slope` is tan θ for the sidewall angle
    θ, which gives the normal out of the solid an upward component sin θ.
    """
    tangential, excess = averages.eta_tangential, averages.eta_normal - averages.eta_tangential
    in_plane = excess / (1 + slope**2)
    mean, skew = tangential + in_plane / 2, in_plane / 2 * averages.normal_squared
    components = [mean + skew.real, mean - skew.real, skew.imag, tangential + in_plane * slope**2]
    if slope:
        coupling = in_plane * slope * averages.outward_normal
        components += [coupling.real, coupling.imag]
    return np.array(components)


def invert_tensor(tensor: Floats) -> Floats:
    """Return the inverse of a symmetric tensor at each point."""
    if len(tensor) == 4:
        xx, yy, xy, zz = tensor
        return np.array([*(np.array([yy, xx, -xy]) / (xx * yy - xy**2)), 1 / zz])
    xx, yy, xy, zz, xz, yz = tensor
    cofactors = np.array(
        [
            yy * zz - yz**2,
            xx * zz - xz**2,
            xz * yz - xy * zz,
            xx * yy - xy**2,
            xy * yz - yy * xz,
            xy * xz - xx * yz,
        ]
    )
    return np.asarray(cofactors / (xx * cofactors[0] + xy * cofactors[2] + xz * cofactors[4]))


def tensor_product(tensor: Fields, parts: Sequence[Fields]) -> list[Fields]:
    """Return the components of a symmetric tensor times a vector."""
    (xx, yy, xy, zz), (x, y, z) = tensor[:4], parts
    products = [xx * x + xy * y, xy * x + yy * y, zz * z]
    for product, component, coupling in zip(products, parts, tensor[4:], strict=False):
        product += coupling * z
        products[2] += coupling * component
    return products
