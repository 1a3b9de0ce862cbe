"""The lattice on the grid: rows along x, which repeat in an unrotated rectangular supercell."""

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError

MIN_PITCH = 10
MAX_CYCLE = 1000


@dataclass(frozen=True)
class Rows:
    """Sites `pitch` apart in rows that are `height` apart, each moved on by `stagger` pitches."""

    pitch: int
    height: int
    stagger: Fraction

    @property
    def cycle(self) -> int:
        """The number of rows in the rectangular supercell: 1 for a square lattice, 2 for a triangular one."""
        return self.stagger.denominator

    @property
    def vectors(self) -> Floats:
        return np.array([[self.pitch, 0], [float(self.pitch * self.stagger), self.height]], dtype=float)

    @property
    def span(self) -> int:
        """The longer side of one site's rectangle."""
        return max(self.pitch, self.height)

    def shift(self, row: int) -> int:
        """The x of column 0 in `row`: the site nearest to x = 0, on the grid."""
        share = row * self.stagger.numerator % self.cycle
        if 2 * share > self.cycle:
            share -= self.cycle
        return (2 * share * self.pitch + self.cycle) // (2 * self.cycle)

    def site(self, column: int, row: int) -> tuple[int, int]:
        return self.shift(row) + column * self.pitch, row * self.height

    def columns(self, row: int, left: float, right: float) -> range:
        """The columns of `row` whose sites lie from x = `left` to `right`, ends included."""
        shift = self.shift(row)
        return range(math.ceil((left - shift) / self.pitch), math.floor((right - shift) / self.pitch) + 1)

    def rows(self, bottom: float, top: float) -> range:
        return range(math.ceil(bottom / self.height), math.floor(top / self.height) + 1)


def snap_lattice(vectors: Floats) -> Rows:
    """The nearest lattice on the grid, for `vectors` in grid steps with the first along x.

    The stagger is the simplest fraction within half a step, or 1/2000 of a pitch, for a small supercell.
    """
    pitch, height = round(float(vectors[0, 0])), round(float(vectors[1, 1]))
    if min(pitch, height) < MIN_PITCH:
        raise InputError(
            f"mask.grid_nm: a cell is only {min(pitch, height)} grid steps across, and needs {MIN_PITCH}. "
            "Use a finer grid, or check that the period is in nm."
        )
    wanted = float(vectors[1, 0] / vectors[0, 0])
    slack = max(0.5 / pitch, 0.5 / MAX_CYCLE) * (1 + 1e-9)
    staggers = (Fraction(round(wanted * cycle), cycle) for cycle in range(1, MAX_CYCLE + 1))
    return Rows(pitch, height, next(stagger for stagger in staggers if abs(stagger - wanted) <= slack))


def strain(vectors: Floats, rows: Rows) -> float:
    """The largest share by which snapping stretches or shears the lattice."""
    return float(np.abs(np.linalg.solve(vectors, rows.vectors) - np.eye(2)).max())
