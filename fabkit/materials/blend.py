"""A compact form of the refractive indices of many layers at many wavelengths.

A graded film may have 10⁴ layers or more, and an array of shape (layers, wavelengths) would be too large.
Each layer's index is instead a weighted sum, or *blend*, of a few consecutive rows of a shared table. Indices
are complex, n + ik. A *family* of materials has one continuous parameter, such as the porosity, and a *grade*
is the table of its indices at evenly spaced values (*nodes*) of that parameter.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints

_TOLERANCE = 1e-9
"""The interpolation error of the index that a table aims for, which is far below any measurable effect.

Each factor of 16 in accuracy doubles the table.
"""
MAX_NODES = 1025
"""The number of rows at which a table stops being refined, which bounds the memory.

It is reached after the spacing of the initial nine nodes has been halved seven times.
"""


@dataclass(frozen=True)
class IndexBlend:
    """The indices of layers as index[layer, λ] = Σ_m weights[layer, m] · table[first_row[layer] + m, λ].

    `table` has shape (rows, wavelengths), `first_row` has shape (layers,), and `weights` has shape (layers,
    terms).
    """

    table: Complexes
    first_row: Ints
    weights: Floats
    is_graded: bool = False
    """Whether the rows sample one family of materials at close and even steps of its parameter."""

    def select(self, layers: Ints | slice) -> "IndexBlend":
        """Return the blend of the selected layers, which shares this table."""
        first, weights = (
            np.ascontiguousarray(self.first_row[layers]),
            np.ascontiguousarray(self.weights[layers]),
        )
        return replace(self, first_row=first, weights=weights)

    def to_array(self) -> Complexes:
        """Return the full array of indices, of shape (layers, wavelengths)."""
        terms = (weight[:, None] * self.table[self.first_row + m] for m, weight in enumerate(self.weights.T))
        return np.asarray(sum(terms))


def blend_from_rows(table: Complexes, rows: Ints) -> IndexBlend:
    """Return the blend in which the index of layer i is row `rows[i]` of the table."""
    return IndexBlend(table, rows, np.ones((len(rows), 1)))


def nondispersive_blend(index: Complexes | Floats, wavelengths: int) -> IndexBlend:
    """Return the blend of layers with constant indices, where `wavelengths` is a count.

    The table has one row of ones and one row of the imaginary unit, whose weights are n and k.
    """
    table = np.array([[1], [1j]]).repeat(wavelengths, axis=1)
    return IndexBlend(table, np.zeros(len(index), np.int64), np.column_stack([index.real, index.imag]))


def concatenate_blends(blends: Sequence[IndexBlend]) -> IndexBlend:
    """Return one blend with the layers of all the blends in order, padding shorter sums with zeros."""
    if len(blends) == 1:
        return blends[0]
    terms = max(blend.weights.shape[1] for blend in blends)
    starts = np.cumsum([0, *(len(blend.table) for blend in blends)])
    padding = np.zeros((terms - 1, blends[0].table.shape[1]))
    return IndexBlend(
        np.vstack([*(blend.table for blend in blends), padding]),
        np.concatenate([blend.first_row + start for blend, start in zip(blends, starts, strict=False)]),
        np.vstack([np.pad(blend.weights, ((0, 0), (0, terms - blend.weights.shape[1]))) for blend in blends]),
    )


@dataclass(frozen=True)
class GradedIndexTable:
    """The indices of a family of materials with one parameter, such as the porosity.

    `table` has shape (nodes, wavelengths), at evenly spaced values of the parameter from `low` to `high`.
    """

    low: float
    high: float
    table: Complexes

    def blend(self, values: Floats) -> IndexBlend:
        """Return the blend for layers with these parameter values, by cubic Lagrange interpolation."""
        first, t = self._stencil(values)
        a, b, c = t - 1, t - 2, t - 3
        weights = np.column_stack([-a * b * c, 3 * t * b * c, -3 * t * a * c, t * a * b]) / 6
        return IndexBlend(self.table, first, weights, is_graded=True)

    def weight_derivatives(self, values: Floats) -> Floats:
        """Return the derivatives of the weights with respect to the parameter, of shape (layers, 4)."""
        _, t = self._stencil(values)
        a, b, c = t - 1, t - 2, t - 3
        pairs = [a * b + a * c + b * c, t * b + t * c + b * c, t * a + t * c + a * c, t * a + t * b + a * b]
        return np.column_stack(pairs) * [-1, 3, -3, 1] / 6 * (len(self.table) - 1) / (self.high - self.low)

    def _stencil(self, values: Floats) -> tuple[Ints, Floats]:
        """Return the first of the four nodes around each value, and the distance from it in node spacings."""
        position = (values - self.low) / (self.high - self.low) * (len(self.table) - 1)
        first = np.clip(np.floor(position).astype(np.int64) - 1, 0, len(self.table) - 4)
        return first, position - first


def tabulate_grade(index_of: Callable[[Floats], Complexes], low: float, high: float) -> GradedIndexTable:
    """Return a table of `index_of` from `low` to `high`, refined until it is accurate to `_TOLERANCE`.

    `index_of` maps parameter values of shape (n,) to indices of shape (n, wavelengths). The table starts with
    nine nodes, and each pass halves their spacing. It stops at `MAX_NODES` even if the tolerance is not met.
    """
    grade = GradedIndexTable(low, high, index_of(np.linspace(low, high, 9)))
    while len(grade.table) < MAX_NODES:
        midpoints = np.linspace(low, high, 2 * len(grade.table) - 1)[1::2]
        exact = index_of(midpoints)
        error = np.abs(grade.blend(midpoints).to_array() - exact).max()
        grade = replace(grade, table=np.insert(grade.table, np.arange(1, len(grade.table)), exact, axis=0))
        if error < 16 * _TOLERANCE:  # a cubic's error falls sixteenfold with the nodes just added
            break
    return grade
