"""The operators of the 2D band problem A(k) u = (a/λ)² B u, for a Bloch wave u(r) exp(2πi k·r).

With q = k + G in units of 2π/a and η = 1/ε, TE (u is Hz) has the stiffness operator A = q·η q and the mass
operator B = 1. TM (u is Ez) has A = |q|² and B = ε.

Fields are rows of plane-wave amplitudes, (fields, plane waves), and are real if the crystal has an inversion
centre. Vector fields are held in circular components x ± iy, as (2, fields, plane waves). For real amplitudes
the second component is the conjugate of the first, and is left out. Every operator keeps the precision of the
fields that it is given.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.threads import Answer, Item, thread_map
from fabkit.geometry.fourier import Medium, coefficients
from fabkit.solvers.numerics.convolution import (
    Product,
    convolution_matrix,
    difference_orders,
    grid_product,
    matrix_product,
)
from fabkit.solvers.numerics.linalg import Fields, batch_slices, hermitian_from_lower, match_precision
from fabkit.solvers.permittivity.smoothing import PlanarTensor

_MAX_DENSE_PLANE_WAVES = 500
"""The basis size up to which a dense matrix product is quicker than two FFTs. It affects only speed."""
_MIN_THREADED_PLANE_WAVES = 2500
"""The basis size above which a task outweighs the overhead of a thread. It affects only speed."""
_BATCH_ENTRIES = 30_000
"""The number of amplitudes that are transformed together, few enough to stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """The band problem of one polarization in one plane-wave basis.

    Attributes:
        indices: (plane waves, 2), the Fourier orders of each G.
        eta: for TE, the operator that multiplies a vector field by η. It is None for TM.
        eta_inverse: for TE, an approximate inverse of `eta`, for the preconditioner.
        epsilon: for TM, the operator that multiplies a scalar field by ε. It is None for TE.
        shape: the FFT grid on which η is sampled, if it is applied on one.
    """

    medium: Medium
    indices: Ints
    eta: Product | None = None
    eta_inverse: Product | None = None
    epsilon: Product | None = None
    shape: tuple[int, ...] | None = None

    @cached_property
    def g_vectors(self) -> Floats:
        """The Cartesian reciprocal-lattice vectors G, as (plane waves, 2)."""
        return self.indices @ self.medium.cell.reciprocal

    def map(self, function: Callable[[Item], Answer], tasks: Sequence[Item]) -> list[Answer]:
        """Return `function` of each task, on all cores if the basis is large enough for that to pay."""
        threaded = len(self.indices) > _MIN_THREADED_PLANE_WAVES
        return thread_map(function, tasks) if threaded else list(map(function, tasks))

    def stiffness(self, k_point: Floats, fields: Fields) -> Fields:
        """Return A(k) u for each field u."""
        q = self.g_vectors + k_point
        if self.eta is None:
            return fields * match_precision(fields, _squared_norms(q))
        return self._q_product_q(self._circular_components(q), self.eta, fields)

    def mass(self, fields: Fields) -> Fields:
        """Return B u for each field u."""
        return fields if self.epsilon is None else self.epsilon(fields)

    def precondition(self, k_point: Floats, fields: Fields) -> Fields:
        """Return an approximation to A(k)⁻¹ u: u / |q|² for TM, and (q / |q|²) · ε (q / |q|²) u for TE.

        A shift of 2% of the Brillouin zone's area is added to |q|², to keep the result finite at q = 0.
        """
        q = self.g_vectors + k_point
        weights = 1 / (_squared_norms(q) + 0.02 / self.medium.cell.area)
        if self.eta_inverse is None:
            return fields * match_precision(fields, weights)
        return self._q_product_q(self._circular_components(q) * weights, self.eta_inverse, fields)

    def pencil(self, fields: Fields, known: Fields) -> Fields:
        """Return A(k) projected onto `fields`, as the coefficients (6, n, n) of a polynomial in k.

        The matrices of this pencil multiply 1, kx, ky, kx², kx ky and ky². `known` is the pencil of the first
        few fields, and is not computed again. The lower triangle is filled eight rows at a time.
        """
        start = known.shape[1]
        pencil = np.empty((6, len(fields), len(fields)), dtype=fields.dtype)

        def fill(rows: slice) -> None:
            terms = self._pencil_terms(fields[rows])
            products = np.conjugate(terms, out=terms).reshape(-1, len(self.g_vectors)) @ fields[: rows.stop].T
            pencil[:, rows, : rows.stop] = products.reshape(6, len(terms[0]), -1)

        self.map(fill, [slice(row, row + 8) for row in range(start, len(fields), 8)])
        pencil[:, :start, :start] = known
        return hermitian_from_lower(pencil)

    def _pencil_terms(self, fields: Fields) -> Fields:
        """Return the six polynomial coefficients of A(k) applied to `fields`: (6, fields, plane waves)."""
        if self.eta is None:
            ones = np.ones(len(self.g_vectors))
            diagonals = _squared_norms(self.g_vectors), *(2 * self.g_vectors.T), ones, 0 * ones, ones
            return np.array(diagonals)[:, None] * fields
        g, x, y = (self._circular_components(q) for q in (self.g_vectors, *np.eye(2)[:, None]))
        terms = np.empty((6, *fields.shape), dtype=fields.dtype)
        for rows in _batches(len(fields), len(self.g_vectors)):
            eta_g, eta_x, eta_y = (self.eta(q * fields[rows]) for q in (g, x, y))
            terms[0, rows] = self._dot(g, eta_g)
            terms[1, rows] = self._dot(g, eta_x) + self._dot(x, eta_g)
            terms[2, rows] = self._dot(g, eta_y) + self._dot(y, eta_g)
            terms[3, rows] = self._dot(x, eta_x)
            terms[4, rows] = self._dot(x, eta_y) + self._dot(y, eta_x)
            terms[5, rows] = self._dot(y, eta_y)
        return terms

    def _q_product_q(self, q: Complexes, product: Product, fields: Fields) -> Fields:
        """Return q · P (q u) for each field u and the operator P = `product`. q is in circular components."""
        q, result = match_precision(fields, q), np.empty_like(fields)
        for rows in _batches(len(fields), len(self.g_vectors)):
            result[rows] = self._dot(q, product(q * fields[rows]))
        return result

    def _circular_components(self, q: Floats) -> Complexes:
        """Return the circular components of vectors (plane waves, 2), shaped to multiply fields."""
        circular = q[:, 0] + 1j * q[:, 1]
        return (circular[None] if self.medium.is_real else np.array([circular, circular.conj()]))[:, None]

    def _dot(self, q: Complexes, vectors: Complexes) -> Fields:
        """Return the scalar fields q · v, from the circular components of q and of the vector fields v."""
        if self.medium.is_real:
            return (vectors[0] * q[0].conj()).real
        return vectors[0] * (q[1] / 2) + vectors[1] * (q[0] / 2)


def te_problem(medium: Medium, indices: Ints, tensor: PlanarTensor) -> Eigenproblem:
    """Return the TE problem in the basis `indices`, with η applied by FFT on the grid of `tensor`."""
    eta = grid_product(indices, tensor.mean, tensor.anisotropy)
    inverse = tensor.inverse()
    return Eigenproblem(
        medium, indices, eta, grid_product(indices, inverse.mean, inverse.anisotropy), shape=tensor.mean.shape
    )


def tm_problem(medium: Medium, indices: Ints) -> Eigenproblem:
    """Return the TM problem in the basis `indices`, with the exact Fourier coefficients of ε.

    Its frequencies are variational upper bounds. A large basis applies ε by FFT, on a grid that is fine
    enough to hold every G − G′ without aliasing.
    """
    max_orders = difference_orders(indices)
    table, _ = coefficients(medium, max_orders)
    if len(indices) <= _MAX_DENSE_PLANE_WAVES:
        matrix = convolution_matrix(table, indices, medium.is_real)
        return Eigenproblem(medium, indices, epsilon=matrix_product(matrix))
    shape = fft.next_fast_len(table.shape[0]), fft.next_fast_len(table.shape[1])
    padded = np.pad(table, [(0, size - used) for size, used in zip(shape, table.shape, strict=True)])
    epsilon = fft.ifft2(np.roll(padded, np.negative(max_orders), axis=(0, 1)), norm="forward").real
    product = grid_product(indices, epsilon)

    def multiply(fields: Fields) -> Fields:
        result = np.vstack([product(fields[rows]) for rows in _batches(len(fields), epsilon.size)])
        return np.ascontiguousarray(result.real) if medium.is_real else result

    return Eigenproblem(medium, indices, epsilon=multiply)


def _batches(count: int, size: int) -> list[slice]:
    """Return slices over `count` fields of `size` entries each, in batches that stay in the cache."""
    return batch_slices(count, max(2, _BATCH_ENTRIES // size))


def _squared_norms(q: Floats) -> Floats:
    """Return |q|² of each row of q (plane waves, 2)."""
    return q[:, 0] ** 2 + q[:, 1] ** 2
