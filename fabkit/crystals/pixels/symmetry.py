"""The orbits of a cell's pixels under a point group: the sets of pixels that must have equal values.

The operations act on the pixels' centres. On the triangular lattice, a rotation by 60° maps the centres onto
each other but not the rhombic outlines, so such a cell is hexagonal only to within a pixel.

`lattice` is "square" or "triangular", with the lattice vectors a1 and a2. Every symmetry includes inversion.
"mirror" adds the reflection that exchanges a1 and a2, "rotation" adds the fourfold or sixfold axis, and
"full" adds both. Positions are in half pixels from the cell's corner, so the centres of pixels are odd.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.spec.pixel_search import Symmetry

_ROTATIONS = {"triangular": np.array([[0, -1], [1, 1]]), "square": np.array([[0, -1], [1, 0]])}
"""The rotation by 60° or 90°, in lattice coordinates."""
_MIRROR = np.array([[0, 1], [1, 0]])
"""The reflection that exchanges a1 and a2."""

SUPERGROUPS: dict[Symmetry, tuple[Symmetry, ...]] = {
    "inversion": ("full", "mirror", "rotation", "inversion"),
    "mirror": ("full", "mirror"),
    "rotation": ("full", "rotation"),
    "full": ("full",),
}
"""The symmetries that include each one, itself among them, highest first."""


@dataclass(frozen=True, eq=False)
class Orbits:
    """The sets of pixels that are equivalent by symmetry. A design has one boolean or grey value for each.

    Attributes:
        labels: (size, size), the orbit of each pixel.
        members: (orbits, operations), the flat indices of each orbit's pixels. A pixel on a symmetry element
            is repeated.
    """

    labels: Ints
    members: Ints

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def sizes(self) -> Ints:
        """The number of distinct pixels in each orbit."""
        return np.bincount(self.labels.ravel())

    def sums(self, values: Floats) -> Floats:
        """Return the sum of `values` (..., size, size) over each orbit, with shape (..., orbits)."""
        flat = values.reshape(*values.shape[:-2], -1)
        return flat[..., self.members].sum(axis=-1) * (self.sizes / self.members.shape[1])

    def means(self, values: Floats) -> Floats:
        """Return the mean of `values` (..., size, size) over each orbit, with shape (..., orbits)."""
        return self.sums(values) / self.sizes

    def bits(self, solid: np.ndarray) -> np.ndarray:
        """Return the value of each orbit in a symmetric cell of shape (size, size)."""
        return solid.ravel()[self.members[:, 0]]


def operations(lattice: str, symmetry: Symmetry) -> Ints:
    """Return the matrices (n, 2, 2) of the point group, which act on lattice coordinates."""
    order = 6 if lattice == "triangular" else 4
    powers = range(order) if symmetry in ("rotation", "full") else (0, order // 2)
    rotations = np.array([np.linalg.matrix_power(_ROTATIONS[lattice], power) for power in powers])
    return np.concatenate([rotations, rotations @ _MIRROR]) if symmetry in ("mirror", "full") else rotations


def is_hexagonal(lattice: str, symmetry: Symmetry) -> bool:
    """Return whether the symmetry includes a sixfold axis."""
    return lattice == "triangular" and symmetry in ("rotation", "full")


def inversion_centres(lattice: str, symmetry: Symmetry, size: int) -> list[tuple[int, int]]:
    """Return the possible inversion centres in half pixels: the cell's centre, then points half a pixel off.

    The choice matters on coarse grids, since a dielectric vein one pixel wide can run through the inversion
    centre only if that lies inside a pixel. A sixfold axis must lie at the centre of a pixel, so its only
    position is `size` rounded up to an odd number.
    """
    if is_hexagonal(lattice, symmetry):
        return [(size | 1, size | 1)]
    steps = [(0, 0), (1, 1), *([(1, 0), (0, 1)] if symmetry == "inversion" else [])]
    return [(size + first, size + second) for first, second in steps]


@lru_cache(maxsize=32)
def orbits_of(lattice: str, symmetry: Symmetry, size: int, centre: tuple[int, int]) -> Orbits:
    """Return the orbits of a size × size cell with this symmetry about `centre`, which is in half pixels."""
    positions = 2 * np.indices((size, size)).reshape(2, -1).T + 1 - centre
    images = (positions @ operations(lattice, symmetry).mT + centre) // 2 % size @ (size, 1)
    representatives, labels = np.unique(images.min(axis=0), return_inverse=True)
    return Orbits(labels.reshape(size, size), np.ascontiguousarray(images[:, representatives].T))
