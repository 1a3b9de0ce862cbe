"""Maxwell's equations for a field u(r) exp(2πi k·r) along the holes, as A(k) u = (a/λ)² B u.

With q = k + G, TE (u is H) has A = q·η q and B = 1, where η stands for 1/ε.
TM (u is E) has A = |q|² and B = ε.

Fields are rows of plane-wave amplitudes, (fields, waves); with an inversion centre they are real.
Vector fields are held in circular components x ± iy, as (2, fields, waves). For real amplitudes the
second is the conjugate of the first, and is left out. Every product keeps the precision of its fields.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.threads import thread_map
from fabkit.geometry.fourier import Medium, coefficients
from fabkit.solvers.numerics.convolution import (
    Product,
    convolution_matrix,
    difference_orders,
    grid_product,
    matrix_product,
)
from fabkit.solvers.numerics.linalg import (
    Fields,
    Output,
    Task,
    batch_slices,
    hermitian_from_lower,
    match_precision,
)
from fabkit.solvers.pwe.smoothing import Tensor

_DENSE_WAVES = 500
"""Up to here, a matrix product is quicker than two Fourier transforms."""
_THREADED_WAVES = 2500
_ENTRIES_AT_ONCE = 30_000


@dataclass(frozen=True, eq=False)
class Eigenproblem:
    """One polarisation in one basis. TE has `eta` and a rough `eta_inverse`; TM has `epsilon`."""

    medium: Medium
    indices: Ints
    eta: Product | None = None
    eta_inverse: Product | None = None
    epsilon: Product | None = None

    @cached_property
    def waves(self) -> Floats:
        return self.indices @ self.medium.cell.reciprocal

    def map(self, function: Callable[[Task], Output], tasks: Sequence[Task]) -> list[Output]:
        """On all cores, if the basis is large enough for that to pay."""
        threaded = len(self.indices) > _THREADED_WAVES
        return thread_map(function, tasks) if threaded else list(map(function, tasks))

    def stiffness(self, k_point: Floats, fields: Fields) -> Fields:
        """A(k) u."""
        q = self.waves + k_point
        if self.eta is None:
            return fields * match_precision(fields, _squared(q))
        return self._sandwich(self._circular(q), self.eta, fields)

    def mass(self, fields: Fields) -> Fields:
        """B u."""
        return fields if self.epsilon is None else self.epsilon(fields)

    def precondition(self, k_point: Floats, fields: Fields) -> Fields:
        """Roughly A(k)⁻¹ u, kept finite at q = 0."""
        q = self.waves + k_point
        weights = 1 / (_squared(q) + 0.02 / self.medium.cell.area)
        if self.eta_inverse is None:
            return fields * match_precision(fields, weights)
        return self._sandwich(self._circular(q) * weights, self.eta_inverse, fields)

    def pencil(self, fields: Fields, known: Fields) -> Fields:
        """A(k) between `fields`, as the six matrices that multiply 1, kx, ky, kx², kx ky and ky².

        `known` is the pencil of the first few fields, which is not found again.
        """
        start = known.shape[1]
        pencil = np.empty((6, len(fields), len(fields)), dtype=fields.dtype)

        def fill(rows: slice) -> None:
            terms = self._terms(fields[rows])
            products = np.conjugate(terms, out=terms).reshape(-1, len(self.waves)) @ fields[: rows.stop].T
            pencil[:, rows, : rows.stop] = products.reshape(6, len(terms[0]), -1)

        self.map(fill, [slice(row, row + 8) for row in range(start, len(fields), 8)])
        pencil[:, :start, :start] = known
        return hermitian_from_lower(pencil)

    def _terms(self, fields: Fields) -> Fields:
        """The six terms of A(k), applied to fields."""
        if self.eta is None:
            ones = np.ones(len(self.waves))
            diagonals = np.array([_squared(self.waves), *(2 * self.waves.T), ones, 0 * ones, ones])
            return diagonals[:, None] * fields
        wave, x, y = (self._circular(q) for q in (self.waves, *np.eye(2)[:, None]))
        terms = np.empty((6, *fields.shape), dtype=fields.dtype)
        for rows in _batches(len(fields), len(self.waves)):
            by_wave, by_x, by_y = (self.eta(q * fields[rows]) for q in (wave, x, y))
            terms[0, rows] = self._dot(wave, by_wave)
            terms[1, rows] = self._dot(wave, by_x) + self._dot(x, by_wave)
            terms[2, rows] = self._dot(wave, by_y) + self._dot(y, by_wave)
            terms[3, rows] = self._dot(x, by_x)
            terms[4, rows] = self._dot(x, by_y) + self._dot(y, by_x)
            terms[5, rows] = self._dot(y, by_y)
        return terms

    def _sandwich(self, q: Complexes, product: Product, fields: Fields) -> Fields:
        q, result = match_precision(fields, q), np.empty_like(fields)
        for rows in _batches(len(fields), len(self.waves)):
            result[rows] = self._dot(q, product(q * fields[rows]))
        return result

    def _circular(self, q: Floats) -> Complexes:
        """The circular components of vectors (waves, 2), shaped to multiply fields."""
        circular = q[:, 0] + 1j * q[:, 1]
        return (circular[None] if self.medium.real else np.array([circular, circular.conj()]))[:, None]

    def _dot(self, q: Complexes, vectors: Complexes) -> Fields:
        """The fields q · v."""
        if self.medium.real:
            return (vectors[0] * q[0].conj()).real
        return vectors[0] * (q[1] / 2) + vectors[1] * (q[0] / 2)


def te_problem(medium: Medium, indices: Ints, tensor: Tensor) -> Eigenproblem:
    """TE, with η applied on the tensor's grid."""
    eta, inverse = (grid_product(indices, each.mean, each.skew) for each in (tensor, tensor.inverse()))
    return Eigenproblem(medium, indices, eta, inverse)


def tm_problem(medium: Medium, indices: Ints) -> Eigenproblem:
    """TM, with the exact coefficients of ε. Its frequencies are upper bounds."""
    reach = difference_orders(indices)
    table, _ = coefficients(medium, reach)
    if len(indices) <= _DENSE_WAVES:
        matrix = convolution_matrix(table, indices, medium.real)
        return Eigenproblem(medium, indices, epsilon=matrix_product(matrix))
    shape = fft.next_fast_len(table.shape[0]), fft.next_fast_len(table.shape[1])
    padded = np.pad(table, [(0, size - used) for size, used in zip(shape, table.shape, strict=True)])
    epsilon = fft.ifft2(np.roll(padded, np.negative(reach), axis=(0, 1)), norm="forward").real
    product = grid_product(indices, epsilon)

    def multiply(fields: Fields) -> Fields:
        result = np.vstack([product(fields[rows]) for rows in _batches(len(fields), epsilon.size)])
        return np.ascontiguousarray(result.real) if medium.real else result

    return Eigenproblem(medium, indices, epsilon=multiply)


def _batches(count: int, size: int) -> list[slice]:
    """Runs of rows that are small enough to stay in the cache."""
    return batch_slices(count, max(2, _ENTRIES_AT_ONCE // size))


def _squared(q: Floats) -> Floats:
    return q[:, 0] ** 2 + q[:, 1] ** 2


from fabkit.solvers.numerics.linalg import Fields as Fields  # noqa  # ALIAS
from fabkit.solvers.numerics.linalg import to_single_precision as in_single_precision  # noqa  # ALIAS
from fabkit.solvers.numerics.linalg import match_precision as like  # noqa  # ALIAS
from fabkit.solvers.numerics.convolution import convolution_matrix as toeplitz  # noqa  # ALIAS
from fabkit.solvers.numerics.convolution import difference_orders as difference_reach  # noqa  # ALIAS
