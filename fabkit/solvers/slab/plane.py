"""The plane-wave basis along a slab, and the permittivity of its patterned layer in that basis.

Lengths are in periods a, and wavevectors in units of 2π/a. `indices` (plane waves, 2) holds the Fourier
orders (m1, m2) of each G = m1 b1 + m2 b2. Vector fields and the factorization `rule` of η = 1/ε are those of
`permittivity.plane_waves`.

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
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.fft import next_fast_len

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.numerics.convolution import (
    GridShape,
)
from fabkit.solvers.numerics.linalg import Fields, match_precision
from fabkit.solvers.permittivity.layered import DepthSampling
from fabkit.solvers.permittivity.plane_waves import (
    ProductPair,
    TensorProduct,
    dense_products,
    grid_step,
    sloped_products,
    vertical_products,
)
from fabkit.solvers.permittivity.slices import slice_at
from fabkit.solvers.pwe.basis import circular_basis, grid_basis, grid_shape
from fabkit.solvers.slab.depth import DepthBasis
from fabkit.solvers.slab.layout import BEAM_PADDING, SlabLayout

_STRETCH_SAMPLES = 8192
"""The number of intervals at which r(u) is sampled, far more than the orders in y, to avoid aliasing."""
_STRETCH_RESOLUTION = 2.5
"""The constant c in r_min = min(0.2, (c / n)²), where n is the number of grid points across one padding.

A smaller number widens the supercell, but the grid must still resolve the narrow minimum of r. The value is a
heuristic balance between those two errors.
"""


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
        layout: the pattern and its film.
        stretch: for a nanobeam, the stretched coordinate that replaces y, and otherwise None.
    """

    indices: Ints
    g_vectors: Floats
    shape: GridShape | None
    rule: str
    layout: SlabLayout
    stretch: CoordinateStretch | None
    _products: dict[tuple[float, ...], ProductPair] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def g_norms(self) -> Floats:
        """|G| of each plane wave, in ascending order."""
        return np.hypot(*self.g_vectors.T)

    @cached_property
    def mean_epsilon(self) -> float:
        """The average of ε over the film. Sloped sidewalls are taken at half their depth."""
        film, uniform = self.layout.film, np.zeros((1, 3, len(self)), dtype=complex)
        uniform[..., 0] = 1
        pattern_mean = float(self.products()[1](uniform, 1)[0, 2, 0].real)
        thicknesses, epsilons = zip(*film.stack(pattern_mean), strict=True)
        return float(np.average(epsilons, weights=thicknesses))

    def products(self, depths: tuple[float, ...] = ()) -> ProductPair:
        """Return the operators that multiply a vector field in the patterned layer by η and by ε.

        With sloped sidewalls, the field is sampled at `depths` below the layer's top. Without `depths`, such
        sidewalls are replaced by vertical ones, which stand where they do at half their depth.
        """
        if depths not in self._products:
            medium, film = self.layout.medium, self.layout.film
            if self.shape is None:
                pair = dense_products(medium, self.indices, self.rule)
            elif depths:
                pair = sloped_products(medium, self.indices, self.shape, film.slope, depths)
            else:
                pair = vertical_products(
                    slice_at(medium, film.slope, film.thickness / 2), self.indices, self.shape
                )
            self._products[depths] = self._stretched(pair[0]), self._stretched(pair[1])
        return self._products[depths]

    def depth_sampling(self, depth: DepthBasis) -> DepthSampling:
        """Return the samples in z at which the permittivity acts on the polynomials `depth`, on this grid."""
        return depth.sampling(depth.depth_count(grid_step(self.layout.medium, self.shape or (1, 1))))

    def multiply(self, depth: DepthBasis, vectors: Fields, inverse: bool = False) -> Fields:
        """Return η, or ε if `inverse`, times vector fields that are expanded in the polynomials `depth`."""
        if depth.film.is_plain:
            return self.products()[inverse](vectors, len(depth.s))
        sampling = self.depth_sampling(depth)
        product = self.products(sampling.depths if depth.film.slope else ())[inverse]

        def components(stacked: Fields, count: int) -> list[Fields]:
            return np.split(stacked, (count, 2 * count), axis=1)

        def in_pattern(samples: list[Fields]) -> list[Fields]:
            count = samples[0].shape[1]
            return components(product(np.concatenate(samples, axis=1), count), count)

        return np.concatenate(
            sampling.multiply(components(vectors, len(depth.s)), in_pattern, inverse), axis=1
        )

    def _stretched(self, product: TensorProduct) -> TensorProduct:
        """Return an operator on plane waves in u as one on this basis."""
        if (stretch := self.stretch) is None:
            return product
        return lambda fields, count: stretch.from_fourier(product(stretch.to_fourier(fields), count))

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
    basis = PlaneBasis(indices, g_vectors, grid, rule, layout, stretch)
    basis.products()  # They are built before the basis is shared between threads.
    return basis
