"""The pattern's Fourier tables: where each material lies, and which way its walls face."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.fourier import Medium, Reach, coefficients, table_indices
from fabkit.geometry.zone import point_group
from fabkit.solvers.scattering.structure import PatternedFilm, Truncation, orders_within

_ASYMMETRY = 1e-9
_SOFT = 0.2
"""The field of normals fades where less than about this share of the nearby walls agree."""


@dataclass(frozen=True, eq=False)
class PatternTables:
    """Tables as in `geometry.fourier`, which reach every difference of two orders.

    Attributes:
        orders: (waves, 2), the indices of the plane waves.
        waves: (waves, 2), their G, in radians per period.
        shares: (materials, ...), of the function that is 1 in that material.
        normal: (2, ...), of cos 2φ and sin 2φ, for a smooth field of angles φ that is normal to the walls.
        symmetries: (n, 2, 2), the turns and mirrors about the origin that keep the pattern.
    """

    vectors: Floats
    orders: Ints
    waves: Floats
    shares: np.ndarray
    normal: np.ndarray
    symmetries: Floats

    def indices_of(self, waves: Floats) -> Ints:
        return np.rint(waves @ self.vectors.T / (2 * np.pi)).astype(np.int64)

    def images(self, operation: Floats) -> Ints:
        """The place among the waves to which a turn or a mirror takes each of them."""
        reach = np.abs(self.orders).max(axis=0)
        places = np.zeros(2 * reach + 1, np.int64)
        places[tuple((self.orders + reach).T)] = np.arange(len(self.orders))
        return places[tuple((self.indices_of(self.waves @ operation.T) + reach).T)]


def pattern_tables(film: PatternedFilm, truncation: Truncation) -> PatternTables:
    cell, orders = film.medium.cell, orders_within(film, truncation.cutoff)
    epsilon = film.permittivities(np.array([truncation.contrast_nm])).pattern[0]
    first, second = np.maximum(2 * np.abs(orders).max(axis=0), 1).tolist()
    others = [_share(film.medium, number, (first, second)) for number in range(2, len(epsilon) + 1)]
    uniform = np.zeros((2 * first + 1, 2 * second + 1), complex)
    uniform[first, second] = 1
    shares = np.array([uniform - sum(others), *others])
    if film.is_grating or len(orders) == 1:
        normal = np.array([uniform, 0 * uniform])
        candidates = np.array([np.diag([x, y]) for x in (1.0, -1.0) for y in (1.0, -1.0)])
    else:
        normal = _normal_field(film.medium, np.tensordot(epsilon, shares, 1), truncation.cutoff)
        candidates = np.array(point_group(cell.vectors))
    if np.abs(shares.imag).max() < _ASYMMETRY:
        shares, normal = shares.real, normal.real
    doubled = orders_within(film, 2 * truncation.cutoff)
    doubled = doubled[(np.abs(doubled) <= (first, second)).all(axis=1)]

    def keeps(operation: Floats) -> bool:
        turned = np.rint(doubled @ cell.reciprocal @ operation.T @ cell.vectors.T).astype(np.int64)
        here, there = (
            looked_up(shares, np.clip(m, (-first, -second), (first, second))) for m in (doubled, turned)
        )
        inside = (np.abs(turned) <= (first, second)).all(axis=1)
        return bool(np.abs(here - there)[:, inside].max() < _ASYMMETRY)

    symmetries = candidates[[keeps(operation) for operation in candidates]]
    return PatternTables(
        cell.vectors, orders, 2 * np.pi * orders @ cell.reciprocal, shares, normal, symmetries
    )


def looked_up(tables: np.ndarray, indices: Ints) -> np.ndarray:
    """The entries of each of some tables at `indices` (..., 2)."""
    rows, columns = tables.shape[1:]
    flat = indices[..., 0] * columns + indices[..., 1] + rows * columns // 2
    return np.take(tables.reshape(len(tables), -1), flat, axis=1)


def _share(medium: Medium, number: int, reach: Reach) -> Complexes:
    marks = {label: 1.0 + (label == number) for label in medium.cell.epsilons}
    marked = replace(
        medium,
        cell=medium.cell.with_epsilons(marks),
        ellipses=tuple(replace(one, epsilon=marks[one.epsilon]) for one in medium.ellipses),
        rings=tuple(replace(one, epsilon=marks[one.epsilon]) for one in medium.rings),
    )
    table, _ = coefficients(marked, reach)
    table[reach] -= 1
    return table


def _normal_field(medium: Medium, epsilon: Complexes, cutoff: float) -> Complexes:
    """The direction of ∇ε, as a doubled angle so that facing walls agree, spread over the whole cell.

    Where walls of several directions are equally near, it fades smoothly to zero.
    """
    reach = (epsilon.shape[0] // 2, epsilon.shape[1] // 2)
    size = 2 * fft.next_fast_len(2 * max(reach) + 1)  # even, so that every centre of inversion is on it
    indices = table_indices(reach)
    waves = indices @ medium.cell.reciprocal / cutoff
    squared = (waves**2).sum(axis=-1)
    places = tuple(np.moveaxis(indices % size, -1, 0))
    grid = np.zeros((2, size, size), complex)
    window = np.maximum(1 - squared / 4, 0) ** 2
    grid[:, *places] = np.moveaxis(waves, -1, 0) * epsilon * window * np.exp(-squared)
    x, y = fft.ifft2(grid, norm="forward")
    xx, yy, xy = np.abs(x) ** 2, np.abs(y) ** 2, (x * y.conj()).real
    spectra = fft.fft2(np.array([xx - yy, 2 * xy, xx + yy]), norm="forward")
    spread = np.zeros_like(spectra)
    spread[:, *places] = spectra[:, *places] * window * np.exp(-np.sqrt(squared))
    cosine, sine, strength = fft.ifft2(spread, norm="forward").real
    norm = np.sqrt((cosine**2 + sine**2 + (_SOFT * strength) ** 2) / (1 + _SOFT**2) + 1e-60)
    norm = np.maximum(norm, np.hypot(cosine, sine))
    field: Complexes = fft.fft2(np.array([cosine, sine]) / norm, norm="forward")[:, *places]
    return field
