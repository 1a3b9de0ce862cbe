"""Quick, rough bands of a pixel cell with an inversion centre, and how each pixel moves them.

The equations are those of `operators`. TE applies 1/ε on a grid that divides the pixels evenly, which
is good to about 1% with one point in a pixel and 0.3% with 2 × 2. TM converges so fast that about a
hundred waves serve any cell. Nothing from here is ever reported: see `crystal` for that.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from fabkit.core.arrays import Floats, Ints
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fourier import pixel_phases, table_indices
from fabkit.geometry.zone import nearest_images, usual_path
from fabkit.solvers.pwe.basis import circular_basis
from fabkit.solvers.pwe.batched import SOFTENING, Amplitudes, inverse_of, plane_waves, relax, times

REACH = 13
_TOLERANCE = 3e-3


@dataclass(frozen=True, eq=False)
class Raster:
    """The pixels of a cell, without their contents.

    Attributes:
        vectors: (2, 2), with the rows a1 and a2.
        size: the pixels along each of them.
        centre: the inversion centre, in half pixels from the origin.
        points: TE's grid points along the side of a pixel.
    """

    vectors: Floats
    size: int
    centre: tuple[int, int] = (0, 0)
    points: int = 1

    @cached_property
    def reciprocal(self) -> Floats:
        return Cell(self.vectors).reciprocal

    @cached_property
    def grid_indices(self) -> Ints:
        """For each frequency of TE's grid, the shortest wave (m1, m2) that has it."""
        side = self.size * self.points
        waves = np.indices((side, side)).reshape(2, -1).T @ self.reciprocal
        return np.rint(nearest_images(waves, side * self.reciprocal)[0] @ self.vectors.T).astype(np.int64)

    def table(self, values: Floats, reach: int) -> Amplitudes:
        """The exact Fourier coefficients of pixel values, seen from the inversion centre; see `fourier`."""
        orders = np.arange(-reach, reach + 1)[:, None] / self.size
        first, second = (
            pixel_phases(self.size, reach) * np.exp(1j * np.pi * orders * c) for c in self.centre
        )
        return (first @ values @ second.T).real.astype(np.float32)

    def phases(self, indices: Ints, side: int) -> np.ndarray:
        """Of each wave, at the middle of the first of side × side steps, seen from the inversion centre."""
        return np.exp(1j * np.pi * (indices @ (1 / side - np.array(self.centre) / self.size)))


class TEScreen:
    """A = q·η q, by Fourier transforms. Real amplitudes let one complex field carry ∂x H + i ∂y H."""

    def __init__(self, raster: Raster, k_points: Floats) -> None:
        self.raster = raster
        side = raster.size * raster.points
        q = (raster.grid_indices + k_points[:, None]) @ raster.reciprocal @ (1, 1j)
        self.lengths = np.abs(q)
        gradient = (q * raster.phases(raster.grid_indices, side)).reshape(-1, 1, side, side)
        self._gradient = gradient.astype(np.complex64)
        self._integral = (gradient / (np.abs(gradient) ** 2 + SOFTENING)).astype(np.complex64)

    def solve(self, epsilon: Floats, fields: Amplitudes, tolerance: float) -> tuple[Floats, Amplitudes]:
        """The eigenvalues (a/λ)² and modes of the pixels `epsilon` (size, size), starting from `fields`."""
        fine = epsilon.repeat(self.raster.points, axis=0).repeat(self.raster.points, axis=1)
        eta, inverse = (1 / fine).astype(np.complex64), fine.astype(np.complex64)
        return relax(
            lambda fields: self._sandwich(self._gradient, eta, fields),
            lambda fields: self._sandwich(self._integral, inverse, fields),
            fields,
            tolerance,
        )

    def slopes(self, epsilon: Floats, fields: Amplitudes) -> np.ndarray:
        """∂(a/λ)²/∂ε = −⟨|∇H|²⟩/ε², as (k-points, modes, size, size).

        Only the sum over a pixel and its opposite has a meaning.
        """
        size, points = self.raster.size, self.raster.points
        gradient = self._on_grid(self._gradient, fields)
        energy = gradient.real**2 + gradient.imag**2
        by_pixel = sum(energy[..., i::points, j::points] for i in range(points) for j in range(points))
        return by_pixel * (-((size * points / epsilon) ** 2)).astype(np.float32)

    def _on_grid(self, factor: np.ndarray, fields: Amplitudes) -> np.ndarray:
        return fft.ifft2(fields.reshape(*fields.shape[:2], *factor.shape[2:]) * factor, overwrite_x=True)

    def _sandwich(self, factor: np.ndarray, material: np.ndarray, fields: Amplitudes) -> Amplitudes:
        values = self._on_grid(factor, fields)
        values *= material
        spectrum = fft.fft2(values, overwrite_x=True)
        spectrum *= factor.conj()
        return np.ascontiguousarray(spectrum.real).reshape(fields.shape)


class TMScreen:
    """A = |q| [ε]⁻¹ |q|, with the exact coefficients of ε. Its inverse is known, so one step is enough."""

    def __init__(self, raster: Raster, k_points: Floats, waves: int) -> None:
        self.raster = raster
        indices, self._differences, self._to_pixels = _tm_tables(raster, waves)
        self.lengths = np.linalg.norm((indices + k_points[:, None]) @ raster.reciprocal, axis=-1)
        self._q = self.lengths[:, None].astype(np.float32)
        self._over_q = 1 / np.sqrt(self._q**2 + np.float32(SOFTENING))
        self._reach = 2 * int(np.abs(indices).max())

    def solve(self, epsilon: Floats, fields: Amplitudes, tolerance: float) -> tuple[Floats, Amplitudes]:
        """As `TEScreen.solve`."""
        matrix, inverse = self._matrices(epsilon)
        return relax(
            lambda fields: self._q * times(self._q * fields, inverse),
            lambda fields: self._over_q * times(self._over_q * fields, matrix),
            fields,
            10 * tolerance,
        )

    def slopes(self, epsilon: Floats, fields: Amplitudes) -> np.ndarray:
        """∂(a/λ)²/∂ε = −⟨|E|²⟩, with E = [ε]⁻¹ |q| u. As `TEScreen.slopes`."""
        electric = times(times(self._q * fields, self._matrices(epsilon)[1]), self._to_pixels)
        return -(electric**2).reshape(*fields.shape[:2], *epsilon.shape) / epsilon.size

    def _matrices(self, epsilon: Floats) -> tuple[Amplitudes, Amplitudes]:
        matrix = self.raster.table(epsilon, self._reach).ravel()[self._differences]
        return matrix, inverse_of(matrix)


def screen_of(
    raster: Raster, polarization: Polarization, k_points: Floats, bands: int
) -> TEScreen | TMScreen:
    """For the lowest `bands` bands at reduced `k_points` (n, 2) of the first zone."""
    if polarization == "TE":
        return TEScreen(raster, k_points)
    return TMScreen(raster, k_points, 60 + 10 * bands)


@lru_cache(maxsize=8)
def _tm_tables(raster: Raster, waves: int) -> tuple[Ints, Ints, Amplitudes]:
    """The waves; where each G − G′ lies in a flat table; and cos + sin of each wave at each pixel.

    With real amplitudes, the square of that sum adds up over two opposite pixels as |E|² does.
    """
    indices = circular_basis(Cell(raster.vectors), waves)
    side = 4 * int(np.abs(indices).max()) + 1
    places = indices @ (side, 1)
    pixels = np.indices((raster.size, raster.size)).reshape(2, -1) / raster.size
    values = np.exp(2j * np.pi * (indices @ pixels)) * raster.phases(indices, raster.size)[:, None]
    return indices, places[:, None] - places + side**2 // 2, (values.real + values.imag).astype(np.float32)


def path_points(vectors: Floats) -> Floats:
    """The path's three corners, and the points halfway between them, in the reciprocal basis."""
    corners = usual_path(vectors)[1]
    return np.vstack([corners[:-1], (corners[:-1] + corners[1:]) / 2])


def path_frequencies(
    raster: Raster, epsilon: Floats, rule: str, polarizations: Sequence[Polarization], count: int
) -> dict[Polarization, Floats]:
    """The lowest `count` frequencies (k-points, count) at `path_points`, for the pixels `epsilon`."""
    matrix = _toeplitz(raster.table(epsilon, 2 * REACH))
    eta = _toeplitz(raster.table(1 / epsilon, 2 * REACH)) if rule == "direct" else inverse_of(matrix)
    indices = table_indices((REACH, REACH)).reshape(-1, 2)
    q = (indices + path_points(raster.vectors)[:, None]) @ raster.reciprocal
    lengths = np.linalg.norm(q, axis=-1)
    start = plane_waves(lengths, count)

    def solve(components: Floats) -> Floats:
        """A = Σ q η q over the components of q (components, k-points, waves); [ε] stands in for η⁻¹."""
        forward = components[:, :, None].astype(np.float32)
        back = (components / (lengths**2 + SOFTENING))[:, :, None].astype(np.float32)

        def stiffness(fields: Amplitudes) -> Amplitudes:
            return (forward * times(forward * fields, eta)).sum(axis=0)

        def precondition(fields: Amplitudes) -> Amplitudes:
            return (back * times(back * fields, matrix)).sum(axis=0)

        return np.sqrt(np.abs(relax(stiffness, precondition, start, _TOLERANCE)[0][:, :count]))

    return {name: solve(np.moveaxis(q, -1, 0) if name == "TE" else lengths[None]) for name in polarizations}


def _toeplitz(table: Amplitudes) -> Amplitudes:
    side = 2 * REACH + 1
    windows = np.lib.stride_tricks.sliding_window_view(table, (side, side))
    return windows[..., ::-1, ::-1].reshape(side**2, side**2)
