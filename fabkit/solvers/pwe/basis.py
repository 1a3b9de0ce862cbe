"""Sets of plane waves, as the indices (n, 2) of their G = m1 b1 + m2 b2."""

import math

import numpy as np
from scipy.fft import next_fast_len

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.cell import Cell
from fabkit.geometry.fourier import reach_of, table_indices
from fabkit.geometry.zone import nearest_images

GridShape = tuple[int, int]


def circular_basis(cell: Cell, count: int, k_point: Floats | None = None) -> Ints:
    """The `count` waves of least |k + G|, and all that tie with the last, so that degeneracies survive."""
    center = np.zeros(2) if k_point is None else k_point
    radius = math.sqrt(count / (np.pi * cell.area)) + np.abs(cell.reciprocal).sum() + np.hypot(*center)
    indices = table_indices(reach_of(cell.vectors, radius)).reshape(-1, 2)
    lengths = np.linalg.norm(indices @ cell.reciprocal + center, axis=1)
    return indices[lengths <= np.partition(lengths, count - 1)[count - 1] * (1 + 1e-7)]


def grid_shape(cell: Cell, size: int) -> GridShape:
    """A grid of about `size` points with nearly equal steps. Equal counts keep the lattice's symmetry."""
    lengths = np.linalg.norm(cell.vectors, axis=1)
    stretch = math.sqrt(lengths[0] / lengths[1])
    if 0.9 < stretch < 1 / 0.9:
        stretch = 1
    first = 2 * next_fast_len(round(math.sqrt(size) * stretch / 2))
    second = 2 * next_fast_len(round(math.sqrt(size) * (1 / stretch) / 2))
    return first, second


def grid_basis(cell: Cell, shape: GridShape, k_point: Floats | None = None) -> Ints:
    """Of the waves that coincide on a grid, the one of least |k + G|; ties are left out."""
    center = np.zeros(2) if k_point is None else k_point
    waves = np.indices(shape).reshape(2, -1).T @ cell.reciprocal + center
    waves, tied = nearest_images(waves, cell.reciprocal * np.array(shape)[:, None])
    return np.rint((waves[~tied] - center) @ cell.vectors.T).astype(np.int64)
