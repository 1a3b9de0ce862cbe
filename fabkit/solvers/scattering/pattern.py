"""The Fourier tables of a film's pattern: where each material lies, and which way its sidewalls face."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.fourier import Medium, Reach, coefficients, table_indices
from fabkit.geometry.zone import point_group
from fabkit.solvers.scattering.structure import PatternedFilm, Truncation, orders_within

_SYMMETRY_TOLERANCE = 1e-9
"""Fourier coefficients that differ by less than this count as equal. It allows for rounding only."""
_NORMAL_SOFTNESS = 0.2
"""The field of normals fades out where less than about this fraction of the nearby sidewalls are aligned.

The value is a heuristic. A smaller one makes the field nearly discontinuous, so that it needs more plane
waves, and a larger one weakens it at the sidewalls.
"""


@dataclass(frozen=True, eq=False)
class PatternTables:
    """The plane waves of one truncation, and the pattern's Fourier coefficients between them.

    The tables are laid out as in `fabkit.geometry.fourier`, and cover every difference of two orders.

    Attributes:
        vectors: the lattice vectors, as rows.
        orders: the integer indices of the plane waves, with shape (plane waves, 2).
        wavevectors: their G in radians per period, with the same shape.
        indicator_functions: for each material, the table of the function that is 1 in it and 0 elsewhere.
        normal_field: the tables of cos 2φ and sin 2φ, where φ is the direction of a smooth vector field that
            is normal to the sidewalls.
        symmetries: the rotations and mirrors about the origin that keep the pattern, as (count, 2, 2).
    """

    vectors: Floats
    orders: Ints
    wavevectors: Floats
    indicator_functions: np.ndarray
    normal_field: np.ndarray
    symmetries: Floats

    def permutation(self, operation: Floats) -> Ints:
        """Return the number of the plane wave to which a rotation or a mirror maps each plane wave."""
        max_order = np.abs(self.orders).max(axis=0)
        numbers = np.zeros(2 * max_order + 1, np.int64)
        numbers[tuple((self.orders + max_order).T)] = np.arange(len(self.orders))
        images = np.rint(self.wavevectors @ operation.T @ self.vectors.T / (2 * np.pi)).astype(np.int64)
        return numbers[tuple((images + max_order).T)]


def pattern_tables(film: PatternedFilm, truncation: Truncation) -> PatternTables:
    """Return the plane waves within the truncation's cutoff, with the pattern's tables and symmetries."""
    cell, orders = film.medium.cell, orders_within(film, truncation.cutoff)
    epsilon = film.permittivities(np.array([truncation.contrast_nm])).pattern[0]
    first, second = np.maximum(2 * np.abs(orders).max(axis=0), 1).tolist()
    others = [_indicator_table(film.medium, number, (first, second)) for number in range(2, len(epsilon) + 1)]
    uniform = np.zeros((2 * first + 1, 2 * second + 1), complex)
    uniform[first, second] = 1
    indicators = np.array([uniform - sum(others), *others])
    if film.is_grating or len(orders) == 1:
        normals = np.array([uniform, 0 * uniform])
        candidates = np.array([np.diag([x, y]) for x in (1.0, -1.0) for y in (1.0, -1.0)])
    else:
        normals = _normal_field(film.medium, np.tensordot(epsilon, indicators, 1), truncation.cutoff)
        candidates = np.array(point_group(cell.vectors))
    if np.abs(indicators.imag).max() < _SYMMETRY_TOLERANCE:  # An inversion centre makes the tables real.
        indicators, normals = indicators.real, normals.real
    differences = orders_within(film, 2 * truncation.cutoff)
    differences = differences[(np.abs(differences) <= (first, second)).all(axis=1)]

    def is_symmetry(operation: Floats) -> bool:
        """Return whether an operation of the lattice leaves every material's coefficients unchanged."""
        images = np.rint(differences @ cell.reciprocal @ operation.T @ cell.vectors.T).astype(np.int64)
        inside = (np.abs(images) <= (first, second)).all(axis=1)
        change = look_up(indicators, differences[inside]) - look_up(indicators, images[inside])
        return bool(np.abs(change).max() < _SYMMETRY_TOLERANCE)

    symmetries = candidates[[is_symmetry(operation) for operation in candidates]]
    wavevectors = 2 * np.pi * orders @ cell.reciprocal
    return PatternTables(cell.vectors, orders, wavevectors, indicators, normals, symmetries)


def look_up(tables: np.ndarray, indices: Ints) -> np.ndarray:
    """Return the entries of several Fourier tables at the orders `indices` (..., 2), as (tables, ...)."""
    rows, columns = tables.shape[1:]
    flat = indices[..., 0] * columns + indices[..., 1] + rows * columns // 2
    return np.take(tables.reshape(len(tables), -1), flat, axis=1)


def _indicator_table(medium: Medium, number: int, max_orders: Reach) -> Complexes:
    """Return the Fourier table of the function that is 1 in the material `number`, and 0 elsewhere."""
    # The transform needs a nonzero ε everywhere, so it is taken of 1 plus the indicator function.
    marks = {label: 1.0 + (label == number) for label in medium.cell.epsilons}
    marked = replace(
        medium,
        cell=medium.cell.with_epsilons(marks),
        ellipses=tuple(replace(region, epsilon=marks[region.epsilon]) for region in medium.ellipses),
        rings=tuple(replace(region, epsilon=marks[region.epsilon]) for region in medium.rings),
    )
    table, _ = coefficients(marked, max_orders)
    table[max_orders] -= 1
    return table


def _normal_field(medium: Medium, epsilon: Complexes, cutoff: float) -> Complexes:
    """Return the Fourier tables of cos 2φ and sin 2φ, for the direction φ of ∇ε extended over the whole cell.

    `epsilon` is the table of ε. The angle is doubled so that opposite sidewalls agree. The gradient is
    smoothed on the scale of the plane-wave `cutoff`, and its outer product with itself (the structure tensor)
    is blurred with a long-tailed kernel, so that the nearest sidewall dominates everywhere. Where sidewalls
    of several directions are equally near, the field fades smoothly to zero.
    """
    max_orders = (epsilon.shape[0] // 2, epsilon.shape[1] // 2)
    # The grid is even, so that every centre of inversion lies on it.
    size = 2 * fft.next_fast_len(2 * max(max_orders) + 1)
    indices = table_indices(max_orders)
    wavevectors = indices @ medium.cell.reciprocal / cutoff
    squared = (wavevectors**2).sum(axis=-1)
    slots = tuple(np.moveaxis(indices % size, -1, 0))
    grid = np.zeros((2, size, size), complex)
    window = np.maximum(1 - squared / 4, 0) ** 2
    grid[:, *slots] = np.moveaxis(wavevectors, -1, 0) * epsilon * window * np.exp(-squared)
    x, y = fft.ifft2(grid, norm="forward")
    xx, yy, xy = np.abs(x) ** 2, np.abs(y) ** 2, (x * y.conj()).real
    spectra = fft.fft2(np.array([xx - yy, 2 * xy, xx + yy]), norm="forward")
    blurred = np.zeros_like(spectra)
    blurred[:, *slots] = spectra[:, *slots] * window * np.exp(-np.sqrt(squared))
    cosine, sine, strength = fft.ifft2(blurred, norm="forward").real
    softened = cosine**2 + sine**2 + (_NORMAL_SOFTNESS * strength) ** 2
    norm = np.sqrt(softened / (1 + _NORMAL_SOFTNESS**2) + 1e-60)
    norm = np.maximum(norm, np.hypot(cosine, sine))
    field: Complexes = fft.fft2(np.array([cosine, sine]) / norm, norm="forward")[:, *slots]
    return field
