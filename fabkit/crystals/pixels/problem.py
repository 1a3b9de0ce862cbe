"""What a pixel search is asked for, and the cells that its stages hand to each other."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.geometry.cell import NAMED_LATTICES, POLARIZATIONS, Cell, Polarization
from fabkit.masks.process import Lithography
from fabkit.solvers.pwe.gaps import width_over_middle
from fabkit.solvers.pwe.screening import Raster
from fabkit.solvers.slab.effective_index import effective_index
from fabkit.spec.lattice import GapKind, Slab
from fabkit.spec.material import value_of
from fabkit.spec.pixel_search import Symmetry

Below = Mapping[Polarization, int]
"""For each polarisation that counts, the number of the band under the gap."""


@dataclass(frozen=True)
class PixelProblem:
    """See `PixelSearchSpec`. `process` holds the mask's rules, if there is a mask."""

    lattice: str
    epsilon: float
    size: int
    below_band: int = 5
    goal: GapKind = "complete"
    symmetry: Symmetry = "inversion"
    connected: bool = False
    period_nm: float | None = None
    wavelength_nm: float | None = None
    slab: Slab | None = None
    process: Lithography | None = None
    claddings: tuple[float, float] = (1.0, 1.0)
    """The slab's, as permittivities."""

    @property
    def is_3d(self) -> bool:
        return self.slab is not None and self.slab.method == "3d"

    @property
    def vectors(self) -> Floats:
        return NAMED_LATTICES[self.lattice]

    @property
    def polarizations(self) -> tuple[Polarization, ...]:
        return POLARIZATIONS if self.goal == "complete" else (self.goal,)

    @property
    def ceiling(self) -> float:
        """The a/λ up to which screening counts a gap: the light line at the zone's corner.

        In 3D it is that at the zone's nearest edge, where the band above a gap must still be guided.
        """
        corner, edge = (2 / 3, 1 / math.sqrt(3)) if self.lattice == "triangular" else (math.sqrt(0.5), 0.5)
        return (edge if self.is_3d else corner) / math.sqrt(max(self.claddings)) if self.slab else math.inf

    def period_at(self, middle: float) -> float | None:
        """The period of a cell whose gap is centred on a/λ = `middle`."""
        return self.wavelength_nm * middle if self.wavelength_nm else self.period_nm

    def epsilons(self, middle: float) -> dict[Polarization, float]:
        """The dielectric as each polarisation sees it there."""
        if self.slab is None:
            return dict.fromkeys(self.polarizations, self.epsilon)
        period_nm = self.period_at(middle)
        assert period_nm is not None
        thickness = value_of(self.slab.thickness_nm) / (self.wavelength_nm or period_nm / middle)
        above, below = map(math.sqrt, self.claddings)
        return {
            name: effective_index(math.sqrt(self.epsilon), (above, below), thickness, name) ** 2
            for name in self.polarizations
        }

    def cells(self, solid: Bools, middle: float) -> dict[Polarization, Cell]:
        epsilons = self.epsilons(middle)
        cells = {value: Cell(self.vectors, pixels=np.where(solid, value, 1.0)) for value in epsilons.values()}
        return {name: cells[value] for name, value in epsilons.items()}

    def band_choices(self) -> list[Below]:
        """Where the gap may lie. TM has at least as many bands below any frequency as TE, and seldom
        many more than twice as many. One more is the commonest, so those pairs come first."""
        bands = range(1, self.below_band)
        if self.goal != "complete":
            return [{self.goal: band} for band in bands]
        pairs = [(te, tm) for te in bands for tm in bands if te <= tm <= 2 * te + 1]
        return [{"TE": te, "TM": tm} for te, tm in sorted(pairs, key=lambda pair: abs(pair[1] - pair[0] - 1))]


@lru_cache(maxsize=16)
def raster_of(lattice: str, size: int, centre: tuple[int, int], points: int) -> Raster:
    """Shared, since each keeps tables."""
    return Raster(NAMED_LATTICES[lattice], size, centre, points)


class GapEdges:
    """Anything with the two edges of a gap, in a/λ."""

    lower: float
    upper: float

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> float:
        """Relative to the middle, and negative if the bands overlap."""
        return width_over_middle(self.lower, self.upper)


@dataclass(frozen=True)
class Candidate(GapEdges):
    """A cell and its gap, in a form that a checkpoint can hold.

    Attributes:
        pixels: "0" or "1" for each, row-major over [along a1, along a2].
        centre: its inversion centre, in half pixels.
        symmetry: the highest that it has been held to.
        lower, upper: the gap's edges, in a/λ.
        edges: once verified, each polarisation's own edges and where they lie, as
            [[lower, k1, k2], [upper, k1, k2]].
    """

    pixels: str
    centre: tuple[int, int]
    symmetry: Symmetry
    below: Below
    lower: float
    upper: float
    edges: Mapping[Polarization, list[list[float]]] | None = None

    @classmethod
    def restored(cls, plain: Mapping[str, Any]) -> "Candidate":
        return cls(**{**plain, "centre": tuple(plain["centre"])})

    @property
    def solid(self) -> Bools:
        return (np.frombuffer(self.pixels.encode(), np.uint8) == ord("1")).reshape(self.size, self.size)

    @property
    def size(self) -> int:
        return math.isqrt(len(self.pixels))


def pixel_text(solid: Bools) -> str:
    return (solid.astype(np.uint8) + ord("0")).tobytes().decode()
