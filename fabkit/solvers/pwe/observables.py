"""Mode fields, bands over the whole zone, and the density of states."""

from dataclasses import replace

import numpy as np
from scipy import fft
from scipy.fft import next_fast_len

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.progress import tracked
from fabkit.geometry.fourier import Medium, coefficients, medium_of, reach_of, table_indices
from fabkit.geometry.zone import nearest_images, shortest_vectors
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.pwe.eigen import lowest_modes
from fabkit.solvers.pwe.extrema import BandSurfaces
from fabkit.solvers.pwe.operators import te_problem, tm_problem
from fabkit.solvers.pwe.reduced import ReducedBands, pencil_matrices
from fabkit.solvers.pwe.smoothing import smoothed_tensor

ZONE_SIDE = 48
"""The k-points along each side of the zone. Six divides it, so that the points of symmetry are among them."""
_STEP = 1e-4
_POINTS_AT_ONCE = 64


def cell_points(vectors: Floats, side: int) -> Floats:
    """The points (i a1 + j a2) / side, as (side, side, 2)."""
    return np.moveaxis(np.indices((side, side)), 0, -1) / side @ vectors


def mode_field(
    bands: ReducedBands, k_point: Floats, band: int, vectors: Floats, side: int
) -> tuple[float, Complexes]:
    """A mode's frequency, and its Hz (TE) or Ez (TM) at the `cell_points`, scaled to a peak of +1."""
    problem = bands.problem
    (near,), _ = nearest_images(k_point[None], problem.medium.cell.reciprocal)
    modes = lowest_modes(problem, near, None, band, 1e-6)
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


def material_derivatives(bands: ReducedBands, k_points: Floats) -> dict[float, Floats]:
    """∂ln ω/∂ln ε for each distinct ε of the cell, (k-points, bands): −½ of its share of the electric energy.

    For TE, ω² goes as u† A u, and for TM as 1 / (u† B u).
    """
    medium, folded = bands.medium, bands.folded(k_points)[0]
    forms = [_form(bands, medium)]
    for epsilon in tracked("Materials", medium.cell.epsilons):
        forms.append(_form(bands, perturb_medium(medium, epsilon, _STEP)))
    energies = []
    for batch in tracked("Derivatives", np.array_split(folded, 1 + len(folded) // _POINTS_AT_ONCE)):
        modes = np.linalg.eigh(pencil_matrices(bands.pencil, batch))[1][..., : len(bands.errors)]
        products = (pencil_matrices(form, batch) @ modes for form in forms)
        energies.append([(modes.conj() * product).real.sum(axis=1) for product in products])
    plain, *changed = np.concatenate(energies, axis=1)
    # The uniform TE field at Γ has no energy, and no frequency to move.
    shares = np.abs(np.array(changed) - plain) / np.maximum(_STEP * plain, 1e-14)
    return dict(zip(medium.cell.epsilons, -shares.clip(0, 1) / 2, strict=True))


def perturb_medium(medium: Medium, epsilon: float, step: float) -> Medium:
    perturbed = medium_of(medium.cell.with_epsilons({epsilon: epsilon * (1 + step)}))
    return replace(perturbed, origin=medium.origin, real=medium.real)


def _form(bands: ReducedBands, medium: Medium) -> Fields:
    """A for TE and B for TM, in another medium, as a pencil between the same reduced basis."""
    indices, fields = bands.problem.indices, bands.fields
    if bands.problem.eta is None:
        pencil = np.zeros_like(bands.pencil)
        pencil[0] = fields.conj() @ tm_problem(medium, indices).mass(fields).T
        return pencil
    first, second = (2 * next_fast_len(int(reach) // 2 + 1) for reach in np.ptp(indices, axis=0))
    problem = te_problem(medium, indices, smoothed_tensor(medium, (first, second)))
    return problem.pencil(fields, np.empty((6, 0, 0)))
