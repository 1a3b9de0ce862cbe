"""The basis functions along one axis of a rectangular supercell, and their values on its grid.

Positions x are in lattice periods, from the supercell's centre. Each wavenumber g, in cycles per period, has
a pair of functions (F, F′) with ∂F = 2πg F′ and ∂F′ = −2πg F. They are a cosine and a sine (standing waves),
or exp(2πi g x) and i times that (travelling waves). F is called family 0, and F′ family 1. Hz is a sum of
products Fx Fy, so Dx is a sum of Fx F′y, Dy of F′x Fy, and Dz of F′x F′y. A mirror halves both the basis and
the grid. The transforms to and from the grid are matrix products.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.solvers.numerics.linalg import Fields, match_precision

_PML_STRETCH = 5 + 5j
"""The complex coordinate stretch dy/du − 1 at the outer edge of the perfectly matched layer (PML).

Its imaginary part absorbs radiation, and its real part damps evanescent waves. The value is a heuristic: a
weaker stretch lets light return from the boundary, and a stronger one varies too fast for the basis.
"""
_PML_MAX_WAVENUMBER = 4.0
"""The PML's effect is tapered to zero between half this wavenumber and this one, in cycles per period.

Radiation has much smaller wavenumbers, and including greater ones would make the PML's modes nearly linearly
dependent.
"""


@dataclass(frozen=True)
class Axis:
    """One axis of a supercell, with a grid that is symmetric about the origin and has no point on it.

    Attributes:
        length: the supercell's length, in periods.
        points: the even number of grid points over that length.
        parity: the parity (+1 or −1) of Hz under the mirror at the origin, or 0 if no mirror is used.
        bloch_phase: the Bloch phase over the length, in units of 2π. Standing waves allow only 0 and ½.
        travelling: whether the basis functions are exponentials, as they are along a waveguide.
        pml_thickness: the thickness in periods of the perfectly matched layer (PML) at each end, or 0.
    """

    length: float
    points: int
    parity: int = 0
    bloch_phase: float = 0.5
    travelling: bool = False
    pml_thickness: float = 0.0

    @property
    def kept(self) -> slice:
        """The stored part of the whole grid, which is its positive half if there is a mirror."""
        return slice(self.points // 2 if self.parity else 0, None)

    @cached_property
    def positions(self) -> Floats:
        """The coordinates of the stored grid points, in periods."""
        return ((np.arange(self.points) + 0.5) / self.points - 0.5)[self.kept] * self.length

    @cached_property
    def wavenumbers(self) -> Floats:
        """The wavenumber g of each basis function, in cycles per period."""
        return self._basis(np.zeros(1))[0]

    @cached_property
    def on_grid(self) -> Fields:
        """The values of F and F′ on the grid, with shape (2, positions, wavenumbers).

        The columns are orthonormal, apart from a sine with g = 0, which vanishes.
        """
        return self.at(self.positions) / np.sqrt(len(self.positions))

    @cached_property
    def from_grid(self) -> Fields:
        """The inverse of `on_grid`, with shape (2, wavenumbers, positions)."""
        return np.ascontiguousarray(self.dual(self.on_grid).swapaxes(1, 2))

    @cached_property
    def exists(self) -> Bools:
        """Whether each basis function F and F′ is nonzero on the grid, with shape (2, wavenumbers)."""
        return np.asarray(np.abs(self.on_grid).max(axis=1) > 1e-9)

    def edge_ramp(self, thickness: float) -> Floats:
        """Return a ramp on the grid that rises from 0 to 1 over the last `thickness` periods at each end."""
        return np.asarray(np.maximum(1 + (np.abs(self.positions) - self.length / 2) / thickness, 0))

    def dual(self, values: Fields) -> Fields:
        """Return the left (dual) vectors that correspond to `values`, for use in inner products.

        They are conjugated for travelling waves, between which the operator is Hermitian. Between standing
        waves it is complex symmetric, and they are unchanged.
        """
        return values.conj() if self.travelling else values

    def products(self, first: Fields, second: Fields) -> Fields:
        """Return the integrand (n, n, positions) of each pair of basis functions, given as (n, positions)."""
        return np.asarray(self.dual(first)[:, None] * second)

    def at(self, positions: Floats) -> Fields:
        """Return F and F′ at any positions, scaled to a mean square of 1, as (2, positions, wavenumbers)."""
        return self._basis(positions)[1]

    def _basis(self, positions: Floats) -> tuple[Floats, Fields]:
        """Return the wavenumbers, and the values of F and F′ at `positions`."""
        half = self.points // 2
        orders = np.arange(-half if self.travelling else 0, half) + self.bloch_phase
        angles = 2 * np.pi / self.length * np.outer(positions, orders)
        if self.travelling:
            return orders / self.length, np.multiply.outer([1, 1j], np.exp(1j * angles))
        cosine, sine = np.array([np.cos(angles), np.sin(angles)]) * np.where(orders > 0, np.sqrt(2), 1)
        families = {1: [(cosine, -sine)], -1: [(sine, cosine)], 0: [(cosine, -sine), (sine, cosine)]}
        values = np.concatenate(families[self.parity], axis=-1)
        return np.tile(orders, values.shape[-1] // half) / self.length, values

    @cached_property
    def pml_modes(self) -> tuple[Complexes, Complexes]:
        """The basis that replaces the standing waves where the PML acts.

        The first array holds its complex wavenumbers. The second, of shape (2, wavenumbers, modes), holds its
        F and F′ as combinations of the standing waves. In the PML the grid's real coordinate u is stretched
        to dy = du / r², where 1/r² = 1 + `_PML_STRETCH` · sin²(π t/2) and t rises from 0 to 1 across the
        layer. The modes are the eigenfunctions of (r ∂ r)², where ∂ is d/du.
        """
        wavenumbers, values = self._basis(self.positions)
        scaling = (1 + _PML_STRETCH * np.sin(np.pi / 2 * self.edge_ramp(self.pml_thickness)) ** 2) ** -0.5
        taper = np.cos(np.pi / 2 * np.clip(2 * wavenumbers / _PML_MAX_WAVENUMBER - 1, 0, 1)) ** 2
        perturbation = values.swapaxes(1, 2) * (scaling - 1) @ values / len(scaling)
        inner, outer = np.eye(len(wavenumbers)) + np.outer(taper, taper) * perturbation
        derivative, half = outer * wavenumbers @ inner, self.points // 2
        mixing, stretched = np.zeros((2, *derivative.shape), dtype=complex), wavenumbers.astype(complex)
        # Without a mirror the basis holds both parities, which the symmetric PML does not couple.
        for start in range(0, len(wavenumbers), half):
            part = slice(start, start + half)
            block = derivative[part, part]
            squares, vectors = np.linalg.eig(block.T @ block)
            vectors /= np.sqrt((vectors**2).sum(axis=0))
            stretched[part] = np.sqrt(squares)
            mixing[:, part, part] = vectors, block @ vectors / stretched[part]
        return stretched, mixing


def transform_2d(first: Fields, second: Fields, values: Fields) -> Fields:
    """Apply `first` along the second-last axis of `values` and `second` along the last, and swap the two."""
    return _matmul(second, _matmul(first, values).swapaxes(-1, -2))


def _matmul(matrix: Fields, values: Fields) -> Fields:
    """Return `matrix @ values` in the precision of `values`. A real matrix stays real, at half the cost."""
    matrix, values = match_precision(values, matrix), np.ascontiguousarray(values)
    if np.iscomplexobj(values) and np.isrealobj(matrix):
        return (matrix @ values.view(matrix.dtype)).view(values.dtype)
    return matrix @ values
