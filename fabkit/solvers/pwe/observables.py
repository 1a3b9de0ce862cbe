"""A 2D crystal's mode fields, its density of states, and its bands' derivatives with respect to ε.

Lengths are in periods, k-points are Cartesian in units of 2π/a, and bands are numbered from 1.
`vectors` (2, 2) holds the lattice vectors a1 and a2 as rows. A mode u solves A(k) u = (a/λ)² B u. With
q = k + G, TE has A = q·(1/ε) q and B = 1, and TM has A = |q|² and B = ε.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.fft import next_fast_len

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.progress import tracked
from fabkit.geometry.cell import Cell
from fabkit.geometry.fourier import Medium, coefficients, max_orders_for, table_indices
from fabkit.geometry.zone import nearest_images, shortest_vectors
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.permittivity.slices import medium_like
from fabkit.solvers.permittivity.smoothing import inverse_permittivity_tensor
from fabkit.solvers.pwe.eigen import block_size, lowest_modes
from fabkit.solvers.pwe.extrema import BandSurfaces
from fabkit.solvers.pwe.operators import te_problem, tm_problem
from fabkit.solvers.pwe.reduced import ReducedBands, pencil_matrices

ZONE_GRID_SIZE = 48
"""The number of k-points along each side of the grid for densities of states and isofrequency contours.

It is a multiple of six, so that the grid contains the points of high symmetry. The cost grows as its square,
and the error of linear interpolation falls likewise.
"""
_BATCH_POINTS = 64
"""The number of k-points whose eigenvectors are held in memory together."""


def cell_points(vectors: Floats, side: int) -> Floats:
    """Return the Cartesian grid points (i a1 + j a2) / side of one unit cell, as (side, side, 2)."""
    return np.moveaxis(np.indices((side, side)), 0, -1) / side @ vectors


def mode_field(
    bands: ReducedBands, k_point: Floats, band: int, vectors: Floats, side: int
) -> tuple[float, Complexes]:
    """Return a mode's a/λ, and its Hz (TE) or Ez (TM) at the `cell_points`, scaled to a peak of +1.

    The field includes the Bloch phase. It is solved in the full basis to a frequency tolerance of 1e-6, which
    leaves an error of about 1e-3 in the field.
    """
    problem = bands.problem
    (first_zone_k,), _ = nearest_images(k_point[None], problem.medium.cell.reciprocal)
    modes = lowest_modes(problem, first_zone_k, None, band, 1e-6)
    field = _fourier_series(problem.medium, problem.indices, modes.fields[band - 1], vectors, side)
    field *= np.exp(2j * np.pi * cell_points(vectors, side) @ first_zone_k)
    return float(bands.frequencies(k_point[None])[0, band - 1]), field / field.flat[np.abs(field).argmax()]


def permittivity_map(medium: Medium, vectors: Floats, side: int) -> Floats:
    """Return ε at the `cell_points` for drawing, blurred by about one step to suppress Gibbs ringing.

    The blur is the Gaussian filter exp(−6 |G|² / Gc²), where the cutoff Gc is one cycle per grid step. It has
    fallen to 0.25% at the cutoff.
    """
    cutoff = side / np.sqrt(medium.cell.area)
    max_orders = max_orders_for(medium.cell.vectors, cutoff)
    indices = table_indices(max_orders).reshape(-1, 2)
    blur = np.exp(-6 * np.sum((indices @ medium.cell.reciprocal / cutoff) ** 2, axis=1))
    epsilon, _ = coefficients(medium, max_orders)
    return _fourier_series(medium, indices, epsilon.ravel() * blur, vectors, side).real


def _fourier_series(
    medium: Medium, indices: Ints, amplitudes: Fields, vectors: Floats, side: int
) -> Complexes:
    """Return the Fourier series with these `amplitudes` at the `cell_points`, as (side, side)."""
    g_vectors = indices @ medium.cell.reciprocal
    spectrum = np.zeros((side, side), dtype=complex)
    positions = np.rint(g_vectors @ vectors.T).astype(np.int64) % side
    np.add.at(spectrum, tuple(positions.T), amplitudes * np.exp(-2j * np.pi * g_vectors @ medium.origin))
    return fft.ifft2(spectrum, norm="forward")


def zone_grid(bands: BandSurfaces) -> tuple[Floats, Floats]:
    """Return a grid of k-points (n, n, 2) over one reciprocal cell, and a/λ there as (n, n, bands).

    The cell's vectors enclose at least 90°, so that the diagonal that `density_of_states` cuts along is the
    short one.
    """
    first, second = shortest_vectors(bands.medium.cell.reciprocal)
    k_points = cell_points(np.array([first, second if first @ second <= 0 else -second]), ZONE_GRID_SIZE)
    return k_points, bands.frequencies(k_points.reshape(-1, 2)).reshape(ZONE_GRID_SIZE, ZONE_GRID_SIZE, -1)


def density_of_states(frequencies: Floats, edges: Floats) -> Floats:
    """Return the number of modes per unit cell and per unit of a/λ, in the bins bounded by `edges`.

    `frequencies` comes from `zone_grid`. This is the 2D form of the linear tetrahedron method: each band is
    interpolated linearly over the grid's triangles, and the area below each edge is exact, so gaps stay
    empty. A triangle with a corner that is not guided (NaN) is left out.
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


def material_derivatives(bands: ReducedBands, k_points: Floats, cells: Sequence[Cell], step: float) -> Floats:
    """Return ∂ln ω/∂ln ε of some materials, as an array (materials, k-points, bands).

    Each of `cells` is the solved cell with the ε of one material raised by the fraction `step`.
    The derivative is −½ times the fraction of the electric energy in that material. By the Hellmann–Feynman
    theorem, that fraction is the relative change of u† A u for TE, or of u† B u for TM, with the mode u held
    fixed.
    """
    medium, folded = bands.medium, bands.fold(k_points)[0]
    pencils = [_energy_pencil(bands, medium)]
    pencils += [_energy_pencil(bands, medium_like(medium, cell)) for cell in tracked("Materials", cells)]
    energies = []
    for batch in tracked("Derivatives", np.array_split(folded, 1 + len(folded) // _BATCH_POINTS)):
        modes = np.linalg.eigh(pencil_matrices(bands.pencil, batch))[1][..., : len(bands.errors)]
        products = (pencil_matrices(pencil, batch) @ modes for pencil in pencils)
        energies.append([(modes.conj() * product).real.sum(axis=1) for product in products])
    unperturbed, *perturbed = np.concatenate(energies, axis=1)
    # The floor avoids 0/0 for the uniform TE field at Γ, which has no electric energy.
    changes = np.abs(np.array(perturbed) - unperturbed)
    energy_fractions = changes / np.maximum(step * unperturbed, 1e-14)
    return np.asarray(-energy_fractions.clip(0, 1) / 2)


def first_order_shifts(bands: ReducedBands, k_point: Floats, cells: Sequence[Cell]) -> Floats:
    """Return Δln ω at one k-point in each of some slightly different `cells`, as an array (cells, bands).

    By the Hellmann–Feynman theorem, Δln ω is half the relative change of u† A u for TE, and minus half that
    of u† B u for TM, with the mode u held fixed.
    """
    folded, count = bands.fold(k_point[None])[0], len(bands.errors)
    guess = (
        np.linalg.eigh(pencil_matrices(bands.pencil, folded))[1][0, :, : block_size(count)].T @ bands.fields
    )
    # A shift's error is first order in that of the field, so the modes are converged in the full basis.
    modes = lowest_modes(bands.problem, folded[0], guess, count, 1e-7).fields[:count]
    own = replace(bands, fields=modes.astype(bands.fields.dtype), pencil=bands.pencil[:, :count, :count])
    media = [bands.medium, *(medium_like(bands.medium, cell) for cell in cells)]
    energies = np.array(
        [pencil_matrices(_energy_pencil(own, medium), folded)[0].diagonal().real for medium in media]
    )
    sign = -1 if bands.problem.eta is None else 1
    return np.asarray(sign * (energies[1:] - energies[0]) / (2 * np.maximum(energies[0], 1e-14)))


def _energy_pencil(bands: ReducedBands, medium: Medium) -> Fields:
    """Return another medium's A (TE) or B (TM) in the reduced basis of `bands`, as a polynomial in k.

    The result (6, n, n) holds the matrices that multiply 1, kx, ky, kx², kx ky and ky².
    """
    indices, fields = bands.problem.indices, bands.fields
    if bands.problem.eta is None:
        pencil = np.zeros_like(bands.pencil)
        pencil[0] = fields.conj() @ tm_problem(medium, indices).mass(fields).T
        return pencil
    # A fixed basis has no FFT grid of its own, and takes one that holds its Fourier orders.
    enclosing = (2 * next_fast_len(int(span) // 2 + 1) for span in np.ptp(indices, axis=0))
    first, second = bands.problem.shape or enclosing
    problem = te_problem(medium, indices, inverse_permittivity_tensor(medium, (first, second)))
    return problem.pencil(fields, np.empty((6, 0, 0)))
