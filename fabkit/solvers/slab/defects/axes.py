"""The waves along one side of a rectangular supercell, and their values on its grid.

Each wave is a pair of functions (F, F′) with ∂F = 2πg F′ and ∂F′ = −2πg F: a cosine and a sine, or
exp(2πi g x) and i times that. Hz is a sum of Fx Fy, and so Dx is one of Fx F′y, Dy of F′x Fy, and Dz of
F′x F′y. A mirror halves both the waves and the grid. Transforms are matrix products.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.solvers.pwe.operators import Fields, like

_STRETCH = 5 + 5j
"""dy/du − 1 in the depth of a perfectly matched layer. Its real part damps what is evanescent."""
_SHORTEST = 4.0
"""The layer fades out for waves up to this g. With shorter ones, its waves would be nearly dependent."""


@dataclass(frozen=True)
class Axis:
    """An even number of grid `points` over a `length` in periods, none of them at 0.

    Attributes:
        parity: that of Hz under the mirror at 0, or 0 if there is none.
        phase: the Bloch phase over the length, in turns. Standing waves allow 0 and ½.
        travelling: whether the waves are exponentials, as along a waveguide.
        matched: the thickness of a perfectly matched layer at each end, beside a beam.
    """

    length: float
    points: int
    parity: int = 0
    phase: float = 0.5
    travelling: bool = False
    matched: float = 0.0

    @property
    def kept(self) -> slice:
        """The points that the mirror leaves."""
        return slice(self.points // 2 if self.parity else 0, None)

    @cached_property
    def places(self) -> Floats:
        return ((np.arange(self.points) + 0.5) / self.points - 0.5)[self.kept] * self.length

    @cached_property
    def numbers(self) -> Floats:
        """g of each wave, in cycles per period."""
        return self._plain(np.zeros(1))[0]

    @cached_property
    def on_grid(self) -> Fields:
        """F and F′ as (2, places, waves). Their columns are orthonormal, apart from a sine of g = 0."""
        return self.at(self.places) / np.sqrt(len(self.places))

    @cached_property
    def from_grid(self) -> Fields:
        """(2, waves, places)."""
        return np.ascontiguousarray(self.dual(self.on_grid).swapaxes(1, 2))

    @cached_property
    def exists(self) -> Bools:
        """(2, waves): whether F, and F′, is other than 0."""
        return np.asarray(np.abs(self.on_grid).max(axis=1) > 1e-9)

    def dual(self, values: Fields) -> Fields:
        """Standing waves make the operator symmetric, and travelling ones make it Hermitian."""
        return values.conj() if self.travelling else values

    def at(self, places: Floats) -> Fields:
        """F and F′ with a mean square of 1, as (2, places, waves)."""
        return self._plain(places)[1]

    def _plain(self, places: Floats) -> tuple[Floats, Fields]:
        half = self.points // 2
        orders = np.arange(-half if self.travelling else 0, half) + self.phase
        angles = 2 * np.pi / self.length * np.outer(places, orders)
        if self.travelling:
            return orders / self.length, np.multiply.outer([1, 1j], np.exp(1j * angles))
        cosine, sine = np.array([np.cos(angles), np.sin(angles)]) * np.where(orders > 0, np.sqrt(2), 1)
        families = {1: [(cosine, -sine)], -1: [(sine, cosine)], 0: [(cosine, -sine), (sine, cosine)]}
        values = np.concatenate(families[self.parity], axis=-1)
        return np.tile(orders, values.shape[-1] // half) / self.length, values

    @cached_property
    def outgoing(self) -> tuple[Complexes, Complexes]:
        """The waves with the matched layers: their g, and their F and F′ as columns over the plain waves.

        In the layers dy = du / r² with a complex r, and the waves are the eigenfunctions of r ∂ r.
        """
        numbers, values = self._plain(self.places)
        depth = np.maximum(1 + (np.abs(self.places) - self.length / 2) / self.matched, 0)
        factor = (1 + _STRETCH * np.sin(np.pi / 2 * depth) ** 2) ** -0.5
        fading = np.cos(np.pi / 2 * np.clip(2 * numbers / _SHORTEST - 1, 0, 1)) ** 2
        change = values.swapaxes(1, 2) * (factor - 1) @ values / len(factor)
        inner, outer = np.eye(len(numbers)) + np.outer(fading, fading) * change
        slope, half = outer * numbers @ inner, self.points // 2
        mixing, stretched = np.zeros((2, *slope.shape), dtype=complex), numbers.astype(complex)
        for family in (slice(start, start + half) for start in range(0, len(numbers), half)):
            block = slope[family, family]
            squares, vectors = np.linalg.eig(block.T @ block)
            vectors /= np.sqrt((vectors**2).sum(axis=0))
            stretched[family] = np.sqrt(squares)
            mixing[:, family, family] = vectors, block @ vectors / stretched[family]
        return stretched, mixing


def transformed(first: Fields, second: Fields, values: Fields) -> Fields:
    """Apply two matrices to the last two axes of `values`, and swap those axes."""
    return _times(second, _times(first, values).swapaxes(-1, -2))


def _times(matrix: Fields, values: Fields) -> Fields:
    matrix, values = like(values, matrix), np.ascontiguousarray(values)
    if np.iscomplexobj(values) and np.isrealobj(matrix):
        return (matrix @ values.view(matrix.dtype)).view(values.dtype)
    return matrix @ values
