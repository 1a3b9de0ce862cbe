"""Fourier tables of where each material lies, and of the direction normal to the sidewalls between them.

They are the geometric part of Li's factorisation rules, and serve any permittivities, complex ones too. The
media hold labels in place of permittivities. Tables are laid out as in `fabkit.geometry.fourier`, and a
`cutoff` is the largest |G| of the plane waves, in units of 2π/a. The variable g is |G| divided by it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.fourier import MaxOrders, Medium, coefficients, table_indices
from fabkit.solvers.permittivity.slices import slice_at

_NORMAL_SOFTNESS = 0.2
"""The normal-vector field fades out where the coherence of the nearby sidewalls falls below about this.

The coherence is |⟨exp(2iφ)⟩| over their normals φ, which is 1 if they are parallel and 0 if they have no
preferred direction.

The value is a heuristic. A smaller one makes the field nearly discontinuous, so that it needs more plane
waves, and a larger one weakens it at the sidewalls.
"""
_LINEAR_OFFSET = 1e-5
"""The tables of a slice whose walls have moved by less than this many periods are interpolated linearly.

The geometry rounds the smallest offsets to zero, which would hide the derivative from a fit that starts at
vertical walls. The error of the interpolation is of the order of the square of this value.
"""


def indicator_tables(medium: Medium, count: int, max_orders: MaxOrders) -> Complexes:
    """Return for each label from 1 to `count` the table of the function that is 1 there, and 0 elsewhere."""
    tables = np.zeros((count, 2 * max_orders[0] + 1, 2 * max_orders[1] + 1), complex)
    for number in range(2, count + 1):
        # The transform needs a nonzero ε everywhere, so it is taken of 1 plus the indicator function.
        marks = {label: 1.0 + (label == number) for label in medium.cell.epsilons}
        marked = replace(
            medium,
            cell=medium.cell.with_epsilons(marks),
            ellipses=tuple(replace(region, epsilon=marks[region.epsilon]) for region in medium.ellipses),
            rings=tuple(replace(region, epsilon=marks[region.epsilon]) for region in medium.rings),
        )
        tables[number - 1] = coefficients(marked, max_orders)[0]
        tables[number - 1, *max_orders] -= 1
    tables[0] -= tables[1:].sum(axis=0)
    tables[0, *max_orders] += 1
    return tables


def slice_tables(medium: Medium, count: int, max_orders: MaxOrders, slope: float, depth: float) -> Complexes:
    """Return the `indicator_tables` at `depth`, in periods, of a sloped film whose top is `medium`."""
    fraction = abs(slope * depth) / _LINEAR_OFFSET
    if fraction >= 1:
        return indicator_tables(slice_at(medium, slope, depth), count, max_orders)
    nearest = slice_at(medium, math.copysign(1, slope), _LINEAR_OFFSET)
    top, offset = (indicator_tables(each, count, max_orders) for each in (medium, nearest))
    return top + fraction * (offset - top)


def normal_field(reciprocal: Floats, epsilon: Complexes, cutoff: float) -> Complexes:
    """Return the tables of cos 2φ and sin 2φ, for the direction φ of ∇ε extended over the whole cell.

    `epsilon` is the table of ε. The angle is doubled so that opposite sidewalls agree: the field that is
    extended is the outer product of the gradient with itself (the structure tensor).
    """
    # The grid is even, so that every centre of inversion lies on it.
    size = 2 * fft.next_fast_len(max(epsilon.shape))
    grid = _Grid(reciprocal, epsilon.shape, (size, size), cutoff)
    x, y = grid.gradient(epsilon)
    xx, yy, xy = np.abs(x) ** 2, np.abs(y) ** 2, (x * y.conj()).real
    return grid.extended_direction(xx - yy, 2 * xy, xx + yy)


def inward_field(reciprocal: Floats, labels: Complexes, cutoff: float, is_grating: bool) -> Complexes:
    """Return the tables of the x and y components of a unit vector that points into the solid at each wall.

    `labels` is the table of the label as a function of position. A sloped wall needs this signed field, since
    the z component of its normal has opposite signs relative to x on the two sides of a line.
    """
    rows, columns = (2 * fft.next_fast_len(n if is_grating else max(labels.shape)) for n in labels.shape)
    grid = _Grid(reciprocal, labels.shape, (rows, columns), cutoff)
    x, y = (1j * grid.gradient(labels)).real
    return grid.extended_direction(x, y, np.hypot(x, y))


class _Grid:
    """A real-space grid of the given `shape` over the unit cell, for tables of the shape `table_shape`."""

    def __init__(
        self, reciprocal: Floats, table_shape: tuple[int, ...], shape: tuple[int, int], cutoff: float
    ) -> None:
        indices = table_indices((table_shape[0] // 2, table_shape[1] // 2))
        self._shape, self._slots = shape, tuple(np.moveaxis(indices % shape, -1, 0))
        self._wavevectors = np.moveaxis(indices @ reciprocal / cutoff, -1, 0)
        self._squared = (self._wavevectors**2).sum(axis=0)
        self._window = np.maximum(1 - self._squared / 4, 0) ** 2

    def gradient(self, table: Complexes) -> Complexes:
        """Return −i times the gradient of a function, up to a positive factor, after the filter exp(−g²)."""
        return self._sample(self._wavevectors * table * np.exp(-self._squared))

    def extended_direction(self, first: Floats, second: Floats, magnitude: Floats) -> Complexes:
        """Return the tables of a unit vector field that extends (`first`, `second`) from the sidewalls.

        The vectors and their `magnitude` are blurred by the filter exp(−g), whose kernel has long tails, so
        that the nearest sidewall dominates everywhere. Where sidewalls of several directions are equally
        near, the field fades smoothly to zero.
        """
        tables = self._tables(np.array([first, second, magnitude]))
        first, second, magnitude = self._sample(tables * np.exp(-np.sqrt(self._squared))).real
        softened = first**2 + second**2 + (_NORMAL_SOFTNESS * magnitude) ** 2
        norm = np.maximum(np.sqrt(softened / (1 + _NORMAL_SOFTNESS**2) + 1e-60), np.hypot(first, second))
        return self._tables(np.array([first, second]) / norm)

    def _sample(self, tables: Complexes) -> Complexes:
        """Return the functions on the grid, after their tables are tapered to zero at g = 2."""
        spectra = np.zeros((len(tables), *self._shape), complex)
        spectra[:, *self._slots] = tables * self._window
        return np.asarray(fft.ifft2(spectra, norm="forward"))

    def _tables(self, functions: Floats) -> Complexes:
        """Return the tables of functions that are given on the grid."""
        return np.asarray(fft.fft2(functions, norm="forward")[:, *self._slots])
