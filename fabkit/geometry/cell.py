"""The geometry of one unit cell. Lengths are Cartesian, in units of the period a."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats

Polarization = Literal["TE", "TM"]
"""TE has its magnetic field along the axis of the holes (z), and TM has its electric field along it."""

POLARIZATIONS: tuple[Polarization, ...] = ("TE", "TM")

SQUARE = np.array([[1.0, 0.0], [0.0, 1.0]])
TRIANGULAR = np.array([[1.0, 0.0], [0.5, np.sqrt(3) / 2]])
NAMED_LATTICES = {"square": SQUARE, "triangular": TRIANGULAR}


@dataclass(frozen=True, eq=False)
class EllipticRegion:
    """An ellipse or circle of permittivity `epsilon`.

    The two `radii` lie along x and y before the ellipse is turned anticlockwise by `rotation`, in radians.
    """

    center: tuple[float, float]
    radii: tuple[float, float]
    epsilon: float
    rotation: float = 0.0

    def outline(self, count: int) -> Floats:
        """Return the anticlockwise vertices (count, 2) of a polygon that has the same area as the ellipse."""
        step = 2 * np.pi / count
        angles = step * np.arange(count)
        circle = np.sqrt(step / np.sin(step)) * np.column_stack([np.cos(angles), np.sin(angles)])
        return np.asarray(self.center) + (circle * self.radii) @ rotation_matrix(self.rotation).T


@dataclass(frozen=True, eq=False)
class PolygonRegion:
    """A simple polygon of permittivity `epsilon`, with `vertices` (count, 2) in either sense.

    `holes` lists the vertices of its inner boundaries. Whatever lies under a hole remains visible.
    """

    vertices: Floats
    epsilon: float
    holes: tuple[Floats, ...] = ()


Region = EllipticRegion | PolygonRegion


@dataclass(frozen=True, eq=False)
class Cell:
    """The unit cell of a crystal, given either as shapes on a background or as an array of pixels.

    Attributes:
        vectors: the lattice vectors a1 and a2, as the rows of a (2, 2) array.
        background: the permittivity ε wherever no shape lies.
        shapes: the shapes, of which later ones cover earlier ones. They repeat with the lattice, and may
            overlap or cross the edge of the cell.
        pixels: the ε of each pixel, (n1, n2), in place of shapes. Pixel [i, j] is the parallelogram from
            (i/n1) a1 + (j/n2) a2 to ((i+1)/n1) a1 + ((j+1)/n2) a2.
    """

    vectors: Floats
    background: float = 1.0
    shapes: tuple[Region, ...] = ()
    pixels: Floats | None = None

    @cached_property
    def area(self) -> float:
        """The area of the cell, in square periods."""
        return float(abs(np.linalg.det(self.vectors)))

    @cached_property
    def reciprocal(self) -> Floats:
        """The reciprocal lattice vectors b1 and b2, as rows, in units of 2π/a."""
        return reciprocal_of(self.vectors)

    @cached_property
    def epsilons(self) -> tuple[float, ...]:
        """The distinct permittivities, in ascending order."""
        if self.pixels is not None:
            return tuple(np.unique(self.pixels).tolist())
        return tuple(sorted({self.background, *(shape.epsilon for shape in self.shapes)}))

    @property
    def has_corner_contacts(self) -> bool:
        """Whether two pixels of one material touch only at a corner."""
        if self.pixels is None:
            return False
        right, above = np.roll(self.pixels, 1, axis=0), np.roll(self.pixels, 1, axis=1)
        diagonal = np.roll(right, 1, axis=1)
        return bool(((self.pixels == diagonal) & (right == above) & (self.pixels != right)).any())

    def with_epsilons(self, new: dict[float, float]) -> "Cell":
        """Return the same geometry, with each ε that is a key of `new` replaced by its value."""
        pixels = self.pixels
        if pixels is not None:
            pixels = np.array([[new.get(value, value) for value in row] for row in pixels.tolist()])
        shapes = tuple(replace(shape, epsilon=new.get(shape.epsilon, shape.epsilon)) for shape in self.shapes)
        return Cell(self.vectors, new.get(self.background, self.background), shapes, pixels)


def reciprocal_of(vectors: Floats) -> Floats:
    """Return the reciprocal lattice vectors b1 and b2 as rows, in units of 2π/a, so that a_i · b_j = δ_ij."""
    return np.asarray(np.linalg.inv(vectors).T, dtype=float)


def rotation_matrix(angle: float) -> Floats:
    """Return the matrix that rotates a column vector anticlockwise by `angle` radians."""
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
