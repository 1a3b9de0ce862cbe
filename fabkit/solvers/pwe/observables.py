"""Mode fields, bands over the whole zone, and the density of states."""

import numpy as np
from scipy import fft

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.fourier import Medium, coefficients, reach_of, table_indices
from fabkit.geometry.zone import nearest_images, shortest_vectors
from fabkit.solvers.pwe.eigen import lowest_modes, plane_wave_guess, with_spares
from fabkit.solvers.pwe.operators import Fields
from fabkit.solvers.pwe.reduced import ReducedBands
from fabkit.solvers.pwe.surfaces import BandSurfaces

ZONE_SIDE = 48
"""The k-points along each side of the zone. Six divides it, so that the points of symmetry are among them."""


def cell_points(vectors: Floats, side: int) -> Floats:
    """The points (i a1 + j a2) / side, as (side, side, 2)."""
    return np.moveaxis(np.indices((side, side)), 0, -1) / side @ vectors


def mode_field(
    bands: ReducedBands, k_point: Floats, band: int, vectors: Floats, side: int
) -> tuple[float, Complexes]:
    """A mode's frequency, and its Hz (TE) or Ez (TM) at the `cell_points`, scaled to a peak of +1."""
    problem = bands.problem
    (near,), _ = nearest_images(k_point[None], problem.medium.cell.reciprocal)
    modes = lowest_modes(problem, near, plane_wave_guess(problem, near, with_spares(band)), band, 1e-6)
    field = _synthesis(problem.medium, problem.indices, modes.fields[band - 1], vectors, side)
    field *= np.exp(2j * np.pi * cell_points(vectors, side) @ near)
    return float(bands.frequencies(k_point[None])[0, band - 1]), field / field.flat[np.abs(field).argmax()]


def permittivity_map(medium: Medium, vectors: Floats, side: int) -> Floats:
    """ε at the `cell_points`, blurred over about one step, for drawing outlines."""
    radius = side / np.sqrt(medium.cell.area)
    reach = reach_of(medium.cell.vectors, radius)
    indices = table_indices(reach).reshape(-1, 2)
    blur = np.exp(-6 * np.sum((indices @ medium.cell.reciprocal / radius) ** 2, axis=1))
    return _synthesis(medium, indices, coefficients(medium, reach)[0].ravel() * blur, vectors, side).real


def _synthesis(medium: Medium, indices: Ints, amplitudes: Fields, vectors: Floats, side: int) -> Complexes:
    waves = indices @ medium.cell.reciprocal
    spectrum = np.zeros((side, side), dtype=complex)
    places = np.rint(waves @ vectors.T).astype(np.int64) % side
    np.add.at(spectrum, tuple(places.T), amplitudes * np.exp(-2j * np.pi * waves @ medium.origin))
    return fft.ifft2(spectrum, norm="forward")


def zone_grid(bands: BandSurfaces) -> tuple[Floats, Floats]:
    """k-points (side, side, 2) across one reciprocal cell, and their frequencies (side, side, bands)."""
    first, second = shortest_vectors(bands.medium.cell.reciprocal)
    k_points = cell_points(np.array([first, second if first @ second <= 0 else -second]), ZONE_SIDE)
    return k_points, bands.frequencies(k_points.reshape(-1, 2)).reshape(ZONE_SIDE, ZONE_SIDE, -1)


def density_of_states(frequencies: Floats, edges: Floats) -> Floats:
    """Modes per cell and per unit of a/λ, in the bins between `edges`, from a `zone_grid`.

    The bands are taken to be linear over triangles of the grid, where the count is exact, so gaps stay empty.
    A triangle with a corner that is not guided (NaN) is left out.
    """
    opposite = np.roll(frequencies, (1, 1), axis=(0, 1))
    triangles = [np.stack([frequencies, np.roll(frequencies, 1, axis), opposite]) for axis in (0, 1)]
    corners = np.stack(triangles, axis=1).reshape(3, -1)
    low, middle, high = np.sort(corners[:, ~np.isnan(corners).any(axis=0)], axis=0)
    counts = []
    for edge in edges:
        rising, falling = (low < edge) & (edge <= middle), (middle < edge) & (edge < high)
        below = (edge - low[rising]) ** 2 / ((middle - low) * (high - low))[rising]
        above = (high[falling] - edge) ** 2 / ((high - middle) * (high - low))[falling]
        counts.append(((high <= edge) & ~rising).sum() + below.sum() + (1 - above).sum())
    return np.diff(counts) / np.diff(edges) / (2 * frequencies[..., 0].size)
