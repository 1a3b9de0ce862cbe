"""Truncated sets of plane waves, each given by the Fourier orders (n, 2) of its G = m1 b1 + m2 b2.

A basis is centred on a Cartesian `k_point`, in units of 2π/a, or on Γ if that is None. Plane waves are
aliases on an FFT grid if their orders differ by multiples of its sides, so that the grid cannot tell them
apart.
"""

import math

import numpy as np
from scipy.fft import next_fast_len

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.cell import Cell
from fabkit.geometry.fourier import max_orders_for, table_indices
from fabkit.geometry.zone import nearest_images
from fabkit.solvers.numerics.convolution import GridShape


def circular_basis(cell: Cell, count: int, k_point: Floats | None = None) -> Ints:
    """Return the `count` plane waves of smallest |k + G|, and any others that tie with the last of them.

    Keeping whole shells preserves the symmetry of k, so that degenerate bands stay degenerate.
    """
    center = np.zeros(2) if k_point is None else k_point
    # A circle of radius √(count / (π area)) holds about `count` vectors G. The other terms are a margin.
    radius = math.sqrt(count / (np.pi * cell.area)) + np.abs(cell.reciprocal).sum() + np.hypot(*center)
    indices = table_indices(max_orders_for(cell.vectors, radius)).reshape(-1, 2)
    wavenumbers = np.linalg.norm(indices @ cell.reciprocal + center, axis=1)
    return indices[wavenumbers <= np.partition(wavenumbers, count - 1)[count - 1] * (1 + 1e-7)]


def grid_shape(cell: Cell, size: int) -> GridShape:
    """Return the even side lengths of an FFT grid of about `size` nearly evenly spaced points.

    If the ideal sides are within about 10% of their geometric mean they are made equal, because only equal
    sides keep the rotational symmetry of a square or triangular lattice.
    """
    lengths = np.linalg.norm(cell.vectors, axis=1)
    aspect = math.sqrt(lengths[0] / lengths[1])
    if 0.9 < aspect < 1 / 0.9:
        aspect = 1
    first = 2 * next_fast_len(round(math.sqrt(size) * aspect / 2))
    second = 2 * next_fast_len(round(math.sqrt(size) * (1 / aspect) / 2))
    return first, second


def grid_basis(cell: Cell, shape: GridShape, k_point: Floats | None = None) -> Ints:
    """Return the plane waves that an FFT grid resolves: of each set of aliases, the one of smallest |k + G|.

    Where two aliases tie, both are left out, so that the basis keeps the symmetry of k.
    """
    center = np.zeros(2) if k_point is None else k_point
    wavevectors = np.indices(shape).reshape(2, -1).T @ cell.reciprocal + center
    wavevectors, tied = nearest_images(wavevectors, cell.reciprocal * np.array(shape)[:, None])
    return np.rint((wavevectors[~tied] - center) @ cell.vectors.T).astype(np.int64)
