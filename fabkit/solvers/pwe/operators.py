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
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.threads import thread_map
from fabkit.geometry.fourier import Medium, coefficients
from fabkit.solvers.pwe.smoothing import Tensor

Item = TypeVar("Item")
Answer = TypeVar("Answer")

Fields = NDArray[Any]
Product = Callable[[Fields], Fields]
"""Multiplies fields by a function of position."""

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

    def map(self, function: Callable[[Item], Answer], items: Sequence[Item]) -> list[Answer]:
        """On all cores, if the basis is large enough for that to pay."""
        return (
            thread_map(function, items) if len(self.indices) > _THREADED_WAVES else list(map(function, items))
        )

    def stiffness(self, k_point: Floats, fields: Fields) -> Fields:
        """A(k) u."""
        q = self.waves + k_point
        if self.eta is None:
            return fields * like(fields, _squared(q))
        return self._sandwich(self._circular(q), self.eta, fields)

    def mass(self, fields: Fields) -> Fields:
        """B u."""
        return fields if self.epsilon is None else self.epsilon(fields)

    def precondition(self, k_point: Floats, fields: Fields) -> Fields:
        """Roughly A(k)⁻¹ u, kept finite at q = 0."""
        q = self.waves + k_point
        weights = 1 / (_squared(q) + 0.02 / self.medium.cell.area)
        if self.eta_inverse is None:
            return fields * like(fields, weights)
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
        return np.tril(pencil) + np.tril(pencil, -1).conj().transpose(0, 2, 1)

    def _terms(self, fields: Fields) -> Fields:
        """The six terms of A(k), applied to fields."""
        if self.eta is None:
            ones = np.ones(len(self.waves))
            return (
                np.array([_squared(self.waves), *(2 * self.waves.T), ones, 0 * ones, ones])[:, None] * fields
            )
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
        q, result = like(fields, q), np.empty_like(fields)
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
    reach = difference_reach(indices)
    table, _ = coefficients(medium, reach)
    if len(indices) <= _DENSE_WAVES:
        return Eigenproblem(medium, indices, epsilon=matrix_product(toeplitz(table, indices, medium.real)))
    shape = fft.next_fast_len(table.shape[0]), fft.next_fast_len(table.shape[1])
    padded = np.pad(table, [(0, size - used) for size, used in zip(shape, table.shape, strict=True)])
    epsilon = fft.ifft2(np.roll(padded, np.negative(reach), axis=(0, 1)), norm="forward").real
    product = grid_product(indices, epsilon)

    def multiply(fields: Fields) -> Fields:
        result = np.vstack([product(fields[rows]) for rows in _batches(len(fields), epsilon.size)])
        return np.ascontiguousarray(result.real) if medium.real else result

    return Eigenproblem(medium, indices, epsilon=multiply)


def difference_reach(indices: Ints) -> tuple[int, int]:
    """The reach of a table that holds every G − G′."""
    first, second = np.ptp(indices, axis=0)
    return int(first), int(second)


def toeplitz(table: Complexes, indices: Ints, real: bool) -> Fields:
    """The matrix c(G − G′)."""
    places = indices @ (table.shape[1], 1)
    return (table.real if real else table).ravel()[places[:, None] - places + table.size // 2]


def matrix_product(matrix: Fields) -> Product:
    """The product that a matrix between the plane waves stands for."""

    single = in_single_precision(matrix)

    def multiply(fields: Fields) -> Fields:
        transposed = (single if _is_single(fields) else matrix).T
        if np.isrealobj(matrix) and np.iscomplexobj(fields):
            return fields.real.copy() @ transposed + 1j * (fields.imag.copy() @ transposed)
        return fields @ transposed

    return multiply


def in_single_precision(values: Fields) -> Fields:
    return values.astype(np.complex64 if np.iscomplexobj(values) else np.float32, copy=False)


def _grid_places(indices: Ints, shape: tuple[int, ...]) -> Ints:
    return indices[:, 0] % shape[0] * shape[1] + indices[:, 1] % shape[1]


def grid_product(indices: Ints, mean: Floats, skew: Complexes | None = None) -> Product:
    """The product with a scalar, or with a `Tensor`, that is given on a grid."""
    shape = mean.shape
    places = _grid_places(indices, shape)
    sources = np.zeros(mean.size, dtype=np.int64)
    sources[places] = np.arange(len(places))
    unused = np.flatnonzero(np.bincount(places, minlength=mean.size) == 0)
    opposite = _grid_places(-np.indices(shape).reshape(2, -1).T, shape).reshape(shape)
    double = mean.astype(complex), skew
    single = in_single_precision(double[0]), None if skew is None else in_single_precision(skew)

    def multiply(fields: Fields) -> Fields:
        mean, skew = single if _is_single(fields) else double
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


def _is_single(fields: Fields) -> bool:
    return fields.dtype.char in "fF"


def like(fields: Fields, values: Fields) -> Fields:
    """`values` in the precision of `fields`."""
    return in_single_precision(values) if _is_single(fields) else values


def _batches(count: int, size: int) -> list[slice]:
    """Runs of rows that are small enough to stay in the cache."""
    step = max(2, _ENTRIES_AT_ONCE // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def _squared(q: Floats) -> Floats:
    return q[:, 0] ** 2 + q[:, 1] ** 2
