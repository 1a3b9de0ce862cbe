"""The indices of many layers at many wavelengths, without an array of that size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints

_TOLERANCE = 1e-9
MAX_NODES = 1025


@dataclass(frozen=True)
class Blend:
    """index[layer, λ] = Σ_m weights[layer, m] · table[first[layer] + m, λ]."""

    table: Complexes
    first: Ints
    weights: Floats
    is_graded: bool = False
    """Whether the rows are one family of materials, at close and even steps."""

    def pick(self, layers: Ints | slice) -> "Blend":
        first, weights = np.ascontiguousarray(self.first[layers]), np.ascontiguousarray(self.weights[layers])
        return replace(self, first=first, weights=weights)

    def dense(self) -> Complexes:
        """The full array, of shape (layers, wavelengths)."""
        terms = (weight[:, None] * self.table[self.first + m] for m, weight in enumerate(self.weights.T))
        return np.asarray(sum(terms))


def rows_of(table: Complexes, rows: Ints) -> Blend:
    """Each layer is one row of the table."""
    return Blend(table, rows, np.ones((len(rows), 1)))


def constants(index: Complexes | Floats, wavelengths: int) -> Blend:
    """Indices without dispersion, as n · 1 + k · i."""
    table = np.array([[1], [1j]]).repeat(wavelengths, axis=1)
    return Blend(table, np.zeros(len(index), np.int64), np.column_stack([index.real, index.imag]))


def joined(blends: Sequence[Blend]) -> Blend:
    """The layers of all the blends, one after another."""
    if len(blends) == 1:
        return blends[0]
    terms = max(blend.weights.shape[1] for blend in blends)
    starts = np.cumsum([0, *(len(blend.table) for blend in blends)])
    padding = np.zeros((terms - 1, blends[0].table.shape[1]))
    return Blend(
        np.vstack([*(blend.table for blend in blends), padding]),
        np.concatenate([blend.first + start for blend, start in zip(blends, starts, strict=False)]),
        np.vstack([np.pad(blend.weights, ((0, 0), (0, terms - blend.weights.shape[1]))) for blend in blends]),
    )


@dataclass(frozen=True)
class Grade:
    """A family of materials with one parameter, tabulated evenly from `low` to `high`."""

    low: float
    high: float
    table: Complexes

    def blend(self, values: Floats) -> Blend:
        """Cubic Lagrange interpolation, through the four nodes around each value."""
        first, t = self._place(values)
        a, b, c = t - 1, t - 2, t - 3
        weights = np.column_stack([-a * b * c, 3 * t * b * c, -3 * t * a * c, t * a * b]) / 6
        return Blend(self.table, first, weights, is_graded=True)

    def slopes(self, values: Floats) -> Floats:
        """The derivatives of the blend's weights with respect to the value."""
        _, t = self._place(values)
        a, b, c = t - 1, t - 2, t - 3
        pairs = [a * b + a * c + b * c, t * b + t * c + b * c, t * a + t * c + a * c, t * a + t * b + a * b]
        return np.column_stack(pairs) * [-1, 3, -3, 1] / 6 * (len(self.table) - 1) / (self.high - self.low)

    def _place(self, values: Floats) -> tuple[Ints, Floats]:
        position = (values - self.low) / (self.high - self.low) * (len(self.table) - 1)
        first = np.clip(np.floor(position).astype(np.int64) - 1, 0, len(self.table) - 4)
        return first, position - first


def tabulate(index_of: Callable[[Floats], Complexes], low: float, high: float) -> Grade:
    """Halve the spacing until the interpolated index is good to about 1e-9.

    `index_of` takes values (n,) and gives indices (n, wavelengths).
    """
    grade = Grade(low, high, index_of(np.linspace(low, high, 9)))
    while len(grade.table) < MAX_NODES:
        between = np.linspace(low, high, 2 * len(grade.table) - 1)[1::2]
        exact = index_of(between)
        error = np.abs(grade.blend(between).dense() - exact).max()
        grade = Grade(low, high, np.insert(grade.table, np.arange(1, len(grade.table)), exact, axis=0))
        if error < 16 * _TOLERANCE:  # a cubic's error falls sixteenfold with the nodes just added
            break
    return grade
