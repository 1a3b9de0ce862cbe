"""Which pixels a symmetry ties together.

Operations act on the pixels' middles. On the triangular lattice a turn by 60° maps those onto each other
but not the pixels' outlines, so such a cell is hexagonal only to within a pixel.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.spec.pixel_search import Symmetry

_TURNS = {"triangular": np.array([[0, -1], [1, 1]]), "square": np.array([[0, -1], [1, 0]])}
_MIRROR = np.array([[0, 1], [1, 0]])

AT_LEAST: dict[Symmetry, tuple[Symmetry, ...]] = {
    "inversion": ("full", "mirror", "rotation", "inversion"),
    "mirror": ("full", "mirror"),
    "rotation": ("full", "rotation"),
    "full": ("full",),
}
"""The symmetries that include each one."""


@dataclass(frozen=True, eq=False)
class Orbits:
    """The sets of pixels that change together. A design has one bit, or one grey value, for each.

    Attributes:
        labels: (size, size), the orbit of each pixel.
        members: (orbits, operations), the flat pixels of each orbit, some of them repeated.
    """

    labels: Ints
    members: Ints

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def sizes(self) -> Ints:
        return np.bincount(self.labels.ravel())

    def sums(self, values: Floats) -> Floats:
        """From (..., size, size) to (..., orbits)."""
        flat = values.reshape(*values.shape[:-2], -1)
        return flat[..., self.members].sum(axis=-1) * (self.sizes / self.members.shape[1])

    def means(self, values: Floats) -> Floats:
        return self.sums(values) / self.sizes

    def bits(self, solid: np.ndarray) -> np.ndarray:
        """One value for each orbit of a symmetric cell."""
        return solid.ravel()[self.members[:, 0]]


def operations(lattice: str, symmetry: Symmetry) -> Ints:
    """The matrices (n, 2, 2) of the point group, which act on lattice coordinates."""
    order = 6 if lattice == "triangular" else 4
    powers = range(order) if symmetry in ("rotation", "full") else (0, order // 2)
    turns = np.array([np.linalg.matrix_power(_TURNS[lattice], power) for power in powers])
    return np.concatenate([turns, turns @ _MIRROR]) if symmetry in ("mirror", "full") else turns


def is_hexagonal(lattice: str, symmetry: Symmetry) -> bool:
    return lattice == "triangular" and symmetry in ("rotation", "full")


def centres(lattice: str, symmetry: Symmetry, size: int) -> list[tuple[int, int]]:
    """Where the inversion centre may lie, in half pixels: the cell's middle first, then half a pixel off.

    It matters on coarse grids: only a centre within a pixel allows a vein one pixel wide to run through it.
    """
    if is_hexagonal(lattice, symmetry):
        return [(size | 1, size | 1)]
    steps = [(0, 0), (1, 1), *([(1, 0), (0, 1)] if symmetry == "inversion" else [])]
    return [(size + first, size + second) for first, second in steps]


@lru_cache(maxsize=32)
def orbits_of(lattice: str, symmetry: Symmetry, size: int, centre: tuple[int, int]) -> Orbits:
    middles = 2 * np.indices((size, size)).reshape(2, -1).T + 1 - centre
    images = (middles @ operations(lattice, symmetry).mT + centre) // 2 % size @ (size, 1)
    firsts, labels = np.unique(images.min(axis=0), return_inverse=True)
    return Orbits(labels.reshape(size, size), np.ascontiguousarray(images[:, firsts].T))
