"""A supercell hundreds of periods wide for a beam, at the cost of a few grid points.

Beside the beam, where ε is uniform, y is stretched: dy = du / r(u)², with r falling smoothly from 1.
On √(dy/du) times the field, −i ∂/∂y is then r (−i ∂/∂u) r, and η is unchanged. That operator's eigenvectors
take the place of the plane waves across y, and its eigenvalues that of Gy, so the claddings stay exact.
The stretch grows with the grid, and so the error of the width is part of the grid's.
"""

from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.pwe.operators import Fields, like
from fabkit.solvers.slab.layout import BEAM_PAD

_SAMPLES = 8192
_TURN = 2.5
"""The least r is (this / the grid points in a strip)², so that the grid resolves where r turns."""


@dataclass(frozen=True, eq=False)
class Stretch:
    """The waves across a stretched supercell.

    Attributes:
        waves: (waves, 2), with the eigenvalues as Gy.
        vectors: the real, orthogonal eigenvectors, as columns over the plane waves in u.
        places, sources: each wave's place in the rectangle of indices, and the wave at each place.
        u, y, r: the mapping, sampled from one side of the supercell to the other.
    """

    waves: Floats
    vectors: Floats
    places: Ints
    sources: Ints
    u: Floats
    y: Floats
    r: Floats

    def sorted(self, order: Ints) -> "Stretch":
        return replace(self, waves=self.waves[order], places=order, sources=np.argsort(order))

    def to_fourier(self, fields: Fields) -> Fields:
        return self._mixed(fields, self.vectors.T)

    def from_fourier(self, fields: Fields) -> Fields:
        return self._mixed(fields, self.vectors)

    def _mixed(self, fields: Fields, matrix: Floats) -> Fields:
        rows = np.take(fields, self.sources, axis=-1).reshape(-1, len(matrix))
        return np.take((rows @ like(fields, matrix)).reshape(fields.shape), self.places, axis=-1)


def stretch_of(width: float, indices: Ints) -> Stretch:
    """For a supercell of that `width` in u, and a rectangle of `indices` in row order."""
    reach = int(indices[:, 1].max())
    orders = np.arange(-reach, reach + 1)
    least = min(0.2, (_TURN * width / (BEAM_PAD * (len(orders) + 1))) ** 2)
    u = np.linspace(-width / 2, width / 2, _SAMPLES + 1)
    r = 1 - (1 - least) * np.sin(np.pi / 2 * np.maximum(1 + (np.abs(u) - width / 2) / BEAM_PAD, 0)) ** 2
    factor = np.fft.fft(np.fft.ifftshift(r[:-1]), norm="forward").real[orders[:, None] - orders]
    values, vectors = np.linalg.eigh(factor * (orders / width) @ factor)
    values[reach], vectors[:, :reach] = 0, vectors[::-1, :reach:-1]  # the mirror y → −y swaps ±Gy
    y = np.concatenate([[0], np.cumsum(np.diff(u) / (r[1:] * r[:-1]))])
    waves, places = np.column_stack([indices[:, 0], values[indices[:, 1] + reach]]), np.arange(len(indices))
    return Stretch(waves, vectors, places, places, u, y - y[-1] / 2, r)
