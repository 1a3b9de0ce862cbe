"""The definition of a pixel search, and the candidate cells that its stages pass to each other.

A cell is a boolean array `solid` of shape (size, size), whose axes run along the lattice vectors a1 and a2.
Frequencies are a/λ, and `middle` is a gap's mid-gap frequency. The search scores cells with a fast,
approximate 2D screening solver. A cell is verified once the converged solver has solved it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.geometry.cell import NAMED_LATTICES, POLARIZATIONS, Cell, Polarization
from fabkit.masks.pattern.lithography import Lithography
from fabkit.solvers.pwe.gaps import gap_midgap_ratio
from fabkit.solvers.pwe.screening import PixelRaster
from fabkit.solvers.slab.film import CladFilm
from fabkit.spec.lattice import GapKind, Slab
from fabkit.spec.pixel_search import Symmetry

Below = Mapping[Polarization, int]
"""Identifies a gap: for each of its polarisations, the number of the band under it, counted from 1."""


@dataclass(frozen=True)
class PixelProblem:
    """What a search looks for: the widest gap of the kind `goal` below band number `below_band`.

    The fields follow `PixelSearchSpec`. `process` holds the mask's design rules, if there is a mask.
    """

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
    film_nm: CladFilm | None = None
    """The slab's vertical profile, with its lengths in nm."""

    @property
    def is_3d(self) -> bool:
        return self.slab is not None and self.slab.method == "3d"

    @property
    def vectors(self) -> Floats:
        """The lattice vectors a1 and a2 as rows, in periods."""
        return NAMED_LATTICES[self.lattice]

    @property
    def polarizations(self) -> tuple[Polarization, ...]:
        return POLARIZATIONS if self.goal == "complete" else (self.goal,)

    @property
    def max_frequency(self) -> float:
        """The a/λ up to which the screening solver counts a gap. It is infinite without a slab.

        It is the light line |k| / n of the higher-index cladding, with k in units of 2π/a at the corner of
        the Brillouin zone (K on the triangular lattice, M on the square one). For a slab that is solved in
        3D, k is at the nearest zone edge (M or X), where the band above the gap must still be guided.
        """
        corner, edge = (2 / 3, 1 / math.sqrt(3)) if self.lattice == "triangular" else (math.sqrt(0.5), 0.5)
        return (edge if self.is_3d else corner) / self.film_nm.cladding_index if self.film_nm else math.inf

    def period_at(self, middle: float) -> float | None:
        """Return the period in nm of a cell with this mid-gap frequency, or None if there is no scale."""
        return self.wavelength_nm * middle if self.wavelength_nm else self.period_nm

    def epsilons(self, middle: float) -> dict[Polarization, float]:
        """Return the solid's ε for each polarisation.

        In a slab, it is the square of the film's effective index at the mid-gap frequency `middle`.
        """
        if self.film_nm is None:
            return dict.fromkeys(self.polarizations, self.epsilon)
        period_nm = self.period_at(middle)
        assert period_nm is not None
        wavenumber = 1 / (self.wavelength_nm or period_nm / middle)
        return {
            name: self.film_nm.effective_index(self.epsilon, wavenumber, name) ** 2
            for name in self.polarizations
        }

    def cells(self, solid: Bools, middle: float) -> dict[Polarization, Cell]:
        """Return the 2D cell for each polarisation. Polarisations that see the same ε share one object."""
        epsilons = self.epsilons(middle)
        cells = {value: Cell(self.vectors, pixels=np.where(solid, value, 1.0)) for value in epsilons.values()}
        return {name: cells[value] for name, value in epsilons.items()}

    def candidate_gaps(self) -> list[Below]:
        """Return the gaps that are worth trying, the likeliest first.

        For a complete gap, the numbers of TE and TM bands under it are limited to TE ≤ TM ≤ 2 TE + 1. TM has
        at least as many bands below any frequency as TE, and seldom many more than twice as many. The pairs
        are ordered by their distance from TM = TE + 1, which is the most common case.
        """
        bands = range(1, self.below_band)
        if self.goal != "complete":
            return [{self.goal: band} for band in bands]
        pairs = [(te, tm) for te in bands for tm in bands if te <= tm <= 2 * te + 1]
        return [{"TE": te, "TM": tm} for te, tm in sorted(pairs, key=lambda pair: abs(pair[1] - pair[0] - 1))]


@lru_cache(maxsize=16)
def raster_of(lattice: str, size: int, centre: tuple[int, int], points: int) -> PixelRaster:
    """Return the screening solver's grid for size × size pixels, with `points` TE samples along each pixel.

    `centre` is the inversion centre in half pixels. The grid is cached because it holds precomputed tables.
    """
    return PixelRaster(NAMED_LATTICES[lattice], size, centre, points)


class GapEdges:
    """A mixin for anything that has the lower and the upper edge of a gap, as a/λ."""

    lower: float
    upper: float

    @property
    def middle(self) -> float:
        return (self.lower + self.upper) / 2

    @property
    def width(self) -> float:
        """The gap's width over its mid-gap frequency. It is negative if the bands overlap."""
        return gap_midgap_ratio(self.lower, self.upper)


@dataclass(frozen=True)
class Candidate(GapEdges):
    """A cell and its gap, in a form that a checkpoint can store.

    Attributes:
        pixels: "1" for each solid pixel and "0" for air, in row-major order.
        centre: the inversion centre, in half pixels.
        symmetry: the symmetry that was imposed on it when it was last changed.
        lower, upper: the gap's edges, as a/λ.
        edges: None until the cell is verified. It then holds each polarisation's own band edges and their
            k-points in the reciprocal basis, as [[lower, k1, k2], [upper, k1, k2]].
    """

    pixels: str
    centre: tuple[int, int]
    symmetry: Symmetry
    below: Below
    lower: float
    upper: float
    edges: Mapping[Polarization, list[list[float]]] | None = None

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> "Candidate":
        """Return the candidate that a checkpoint stored as `record`."""
        return cls(**{**record, "centre": tuple(record["centre"])})

    @property
    def solid(self) -> Bools:
        return (np.frombuffer(self.pixels.encode(), np.uint8) == ord("1")).reshape(self.size, self.size)

    @property
    def size(self) -> int:
        return math.isqrt(len(self.pixels))


def pixel_text(solid: Bools) -> str:
    """Return a cell as the string of zeros and ones that `Candidate.pixels` holds."""
    return (solid.astype(np.uint8) + ord("0")).tobytes().decode()
