"""Maxwell's equations for a field u(r) exp(2πi k·r) along the holes, as A(k) u = (a/λ)² B u.

With q = k + G, TE (u is H) has A = q·η q and B = 1, where η stands for 1/ε.
TM (u is E) has A = |q|² and B = ε.

Fields are rows of plane-wave amplitudes, (fields, waves); with an inversion centre they are real.
Vector fields are held in circular components x ± iy, as (2, fields, waves). For real amplitudes the
second is the conjugate of the first, and is left out.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.solvers.pwe.basis import GridShape
from fabkit.solvers.pwe.fourier import Medium, coefficients
from fabkit.solvers.pwe.smoothing import Tensor

Fields = NDArray[Any]
Product = Callable[[Fields], Fields]
"""Multiplies fields by a function of position."""

_DENSE_WAVES = 500
"""Up to here, a matrix product is quicker than two Fourier transforms."""
_ENTRIES_AT_ONCE = 200_000


@dataclass(frozen=True, eq=False)
class Problem:
    """One polarisation in one basis. TE has `eta` and a rough `eta_inverse`; TM has `epsilon`."""

    medium: Medium
    indices: Ints
    eta: Product | None = None
    eta_inverse: Product | None = None
    epsilon: Product | None = None

    @cached_property
    def waves(self) -> Floats:
        return self.indices @ self.medium.cell.reciprocal

    def stiffness(self, k_point: Floats, fields: Fields) -> Fields:
        """A(k) u."""
        q = self.waves + k_point
        if self.eta is None:
            return fields * _squared(q)
        return self._sandwich(q, self.eta, q, fields)

    def mass(self, fields: Fields) -> Fields:
        """B u."""
        return fields if self.epsilon is None else self.epsilon(fields)

    def precondition(self, k_point: Floats, fields: Fields) -> Fields:
        """Roughly A(k)⁻¹ u, kept finite at q = 0."""
        q = self.waves + k_point
        squared = _squared(q) + 0.02 / self.medium.cell.area
        if self.eta_inverse is None:
            return fields / squared
        q /= squared[:, None]
        return self._sandwich(q, self.eta_inverse, q, fields)

    def pencil(self, fields: Fields) -> Fields:
        """A(k) between `fields`, as the six matrices that multiply 1, kx, ky, kx², kx ky and ky²."""
        bras = fields.conj()
        if self.eta is None:
            overlap = bras @ fields.T
            terms = [(bras * weight) @ fields.T for weight in (_squared(self.waves), *(2 * self.waves.T))]
            return np.array([*terms, overlap, 0 * overlap, overlap])
        along_x, along_y = np.eye(2)[:, None]
        pencil = np.empty((6, len(fields), len(fields)), dtype=fields.dtype)
        for rows in _batches(len(fields), len(self.waves)):
            by_wave, by_x, by_y = (
                self.eta(self._times(q, fields[rows])) for q in (self.waves, along_x, along_y)
            )
            terms = [(self.waves, by_wave), (along_x, by_wave), (along_y, by_wave)]
            terms += [(along_x, by_x), (along_y, by_x), (along_y, by_y)]
            for matrix, (q, flux) in zip(pencil, terms, strict=True):
                matrix[:, rows] = bras @ self._dot(q, flux).T
        pencil[[1, 2, 4]] *= 2
        return (pencil + pencil.conj().transpose(0, 2, 1)) / 2

    def _sandwich(self, left: Floats, product: Product, right: Floats, fields: Fields) -> Fields:
        parts = [fields[rows] for rows in _batches(len(fields), len(self.waves))]
        return np.vstack([self._dot(left, product(self._times(right, part))) for part in parts])

    def _times(self, q: Floats, fields: Fields) -> Complexes:
        """The vector fields q u."""
        circular = q[:, 0] + 1j * q[:, 1]
        return (circular[None] if self.medium.real else np.array([circular, circular.conj()]))[
            :, None
        ] * fields

    def _dot(self, q: Floats, vectors: Complexes) -> Fields:
        """The fields q · v."""
        if self.medium.real:
            return vectors[0].real * q[:, 0] + vectors[0].imag * q[:, 1]
        half = (q[:, 0] + 1j * q[:, 1]) / 2
        return vectors[0] * half.conj() + vectors[1] * half


def te_problem(medium: Medium, indices: Ints, tensor: Tensor) -> Problem:
    """TE, with η applied on the tensor's grid."""
    return Problem(medium, indices, _grid_product(tensor, indices), _grid_product(tensor.inverse(), indices))


def tm_problem(medium: Medium, indices: Ints) -> Problem:
    """TM, with the exact coefficients of ε. Its frequencies are upper bounds."""
    reach = difference_reach(indices)
    table, _ = coefficients(medium, reach)
    if len(indices) <= _DENSE_WAVES:
        return Problem(medium, indices, epsilon=matrix_product(toeplitz(table, indices, medium.real)))
    shape = fft.next_fast_len(table.shape[0]), fft.next_fast_len(table.shape[1])
    padded = np.pad(table, [(0, size - used) for size, used in zip(shape, table.shape, strict=True)])
    epsilon = fft.ifft2(np.roll(padded, np.negative(reach), axis=(0, 1)), norm="forward").real
    product = _grid_product(Tensor(epsilon), indices)

    def multiply(fields: Fields) -> Fields:
        result = np.vstack([product(fields[rows]) for rows in _batches(len(fields), epsilon.size)])
        return np.ascontiguousarray(result.real) if medium.real else result

    return Problem(medium, indices, epsilon=multiply)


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

    def multiply(fields: Fields) -> Fields:
        if np.isrealobj(matrix) and np.iscomplexobj(fields):
            return fields.real.copy() @ matrix.T + 1j * (fields.imag.copy() @ matrix.T)
        return fields @ matrix.T

    return multiply


def to_grid(fields: Fields, indices: Ints, shape: GridShape) -> Complexes:
    """The values of fields at the points (i / n1) a1 + (j / n2) a2."""
    spectrum = np.zeros((*fields.shape[:-1], shape[0] * shape[1]), dtype=complex)
    spectrum[..., _grid_places(indices, shape)] = fields
    return fft.ifft2(spectrum.reshape(*fields.shape[:-1], *shape), norm="forward", overwrite_x=True)


def _grid_places(indices: Ints, shape: tuple[int, ...]) -> Ints:
    return indices[:, 0] % shape[0] * shape[1] + indices[:, 1] % shape[1]


def _grid_product(tensor: Tensor, indices: Ints) -> Product:
    shape = tensor.mean.shape
    places = _grid_places(indices, shape)
    sources = np.zeros(tensor.mean.size, dtype=np.int64)
    sources[places] = np.arange(len(places))
    unused = np.setdiff1d(np.arange(tensor.mean.size), places, assume_unique=True)
    phases = np.exp(2j * np.pi * (indices @ tensor.offset)) if any(tensor.offset) else None
    opposite = _grid_places(-np.indices(shape).reshape(2, -1).T, shape).reshape(shape)

    def multiply(fields: Fields) -> Fields:
        spectrum = np.take(fields if phases is None else fields * phases, sources, axis=-1)
        spectrum[..., unused] = 0
        values = fft.ifft2(spectrum.reshape(*fields.shape[:-1], *shape), overwrite_x=True)
        if tensor.skew is None:
            values *= tensor.mean
        else:
            if len(values) == 2:
                crossed = np.array([values[1] * tensor.skew, values[0] * tensor.skew.conj()])
            else:  # conjugate amplitudes give the conjugate field at −r
                crossed = np.take(values.reshape(spectrum.shape), opposite, axis=-1)
                np.conjugate(crossed, out=crossed)
                crossed *= tensor.skew
            values *= tensor.mean
            values += crossed
        result = np.take(fft.fft2(values, overwrite_x=True).reshape(spectrum.shape), places, axis=-1)
        return result if phases is None else result * phases.conj()

    return multiply


def _batches(count: int, size: int) -> list[slice]:
    """Runs of rows that are small enough to stay in the cache."""
    step = max(1, _ENTRIES_AT_ONCE // size)
    return [slice(start, start + step) for start in range(0, count, step)]


def _squared(q: Floats) -> Floats:
    return q[:, 0] ** 2 + q[:, 1] ** 2
