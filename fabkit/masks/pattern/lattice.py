"""A lattice on the lithography grid, as rows along x that repeat in an unrotated rectangular supercell.

Mask files store such a lattice compactly, as rectangular arrays. Lengths are in grid steps.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError

MIN_PITCH = 10
"""The fewest grid steps across a cell. With fewer, rounding could strain the lattice by more than 5%."""
MAX_SUPERCELL_ROWS = 1000
"""The most rows in the rectangular supercell.

Each row needs arrays of its own, so more rows make a larger file, but approximate an oblique lattice better.
"""


@dataclass(frozen=True)
class GridLattice:
    """Sites `pitch` apart, in rows `row_height` apart. Each row is shifted along x by `stagger` pitches."""

    pitch: int
    row_height: int
    stagger: Fraction

    @property
    def supercell_rows(self) -> int:
        """The number of rows in the rectangular supercell: 1 for a square lattice, 2 for a triangular one."""
        return self.stagger.denominator

    @property
    def supercell_height(self) -> int:
        return self.supercell_rows * self.row_height

    @property
    def vectors(self) -> Floats:
        """The lattice vectors a1 and a2, as rows."""
        return np.array([[self.pitch, 0], [float(self.pitch * self.stagger), self.row_height]], dtype=float)

    @property
    def site_size(self) -> int:
        """The longer side of the rectangle that one site occupies."""
        return max(self.pitch, self.row_height)

    def row_offset(self, row: int) -> int:
        """Return the x of column 0 in a row, which is the site nearest to x = 0, rounded to the grid."""
        numerator = row * self.stagger.numerator % self.supercell_rows
        if 2 * numerator > self.supercell_rows:
            numerator -= self.supercell_rows
        return (2 * numerator * self.pitch + self.supercell_rows) // (2 * self.supercell_rows)

    def site(self, column: int, row: int) -> tuple[int, int]:
        """Return the position (x, y) of a site."""
        return self.row_offset(row) + column * self.pitch, row * self.row_height

    def columns(self, row: int, left: float, right: float) -> range:
        """Return the columns of a row whose sites lie from x = `left` to `right`, both included."""
        offset = self.row_offset(row)
        return range(math.ceil((left - offset) / self.pitch), math.floor((right - offset) / self.pitch) + 1)

    def rows(self, bottom: float, top: float) -> range:
        """Return the rows that lie from y = `bottom` to `top`, both included."""
        return range(math.ceil(bottom / self.row_height), math.floor(top / self.row_height) + 1)


def snap_lattice(vectors: Floats) -> GridLattice:
    """Return the nearest lattice on the grid, for lattice vectors in grid steps with the first along x.

    To keep the supercell small, the stagger is the simplest fraction that is within half a grid step, or
    within 1/2000 of a pitch if that is more.
    """
    pitch, height = round(float(vectors[0, 0])), round(float(vectors[1, 1]))
    if min(pitch, height) < MIN_PITCH:
        raise InputError(
            f"mask.grid_nm: a cell is only {min(pitch, height)} grid steps across, and needs {MIN_PITCH}. "
            "Use a finer grid, or check that the period is in nm."
        )
    exact = float(vectors[1, 0] / vectors[0, 0])
    tolerance = max(0.5 / pitch, 0.5 / MAX_SUPERCELL_ROWS) * (1 + 1e-9)
    staggers = (Fraction(round(exact * count), count) for count in range(1, MAX_SUPERCELL_ROWS + 1))
    stagger = next(stagger for stagger in staggers if abs(stagger - exact) <= tolerance)
    return GridLattice(pitch, height, stagger)
