"""What the scattering solver takes. Fields go as exp(−iωt), z runs into the film, and loss is Im ε > 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.geometry.fourier import Medium, reach_of, table_indices


@dataclass(frozen=True, eq=False)
class Permittivities:
    """ε at some wavelengths.

    Attributes:
        pattern: (wavelengths, materials), of the film's materials.
        above: (wavelengths,), of the transparent ambient.
        below: (wavelengths, layers + 1), of the layers under the film and then of the substrate.
    """

    pattern: Complexes
    above: Floats
    below: Complexes


@dataclass(frozen=True, eq=False)
class PatternedFilm:
    """A film with upright walls, on uniform layers.

    Attributes:
        medium: the pattern, centred. In place of an ε, each region has its material's number, from 1.
        is_grating: whether it is uniform in y.
        below_nm: the thicknesses of the layers under it, from the top down.
        permittivities: takes wavelengths in nm.
    """

    medium: Medium
    is_grating: bool
    period_nm: float
    thickness_nm: float
    below_nm: Floats
    permittivities: Callable[[Floats], Permittivities]


@dataclass(frozen=True)
class Truncation:
    """All that is discrete in a solve. While it is fixed, R and T are smooth in every size and index.

    Attributes:
        cutoff: the largest |G|, in units of 2π/a.
        degree: that of the polynomials through the film.
        contrast_nm: the wavelength at which the steps in ε weigh the walls' normals.
        tolerance: the share of a field that a reduced basis may lack. R and T are usually far better.
    """

    cutoff: float
    degree: int
    contrast_nm: float
    tolerance: float = 3e-5


def orders_within(film: PatternedFilm, cutoff: float) -> Ints:
    """The indices (waves, 2) of every G up to `cutoff`, by length, so that G = 0 is the first."""
    cell = film.medium.cell
    if film.is_grating:
        along = np.rint(cell.vectors[:, 0]).astype(np.int64)
        indices = np.arange(-math.ceil(cutoff), math.ceil(cutoff) + 1)[:, None] * along
    else:
        indices = table_indices(reach_of(cell.vectors, cutoff + 1e-6)).reshape(-1, 2)
    lengths = np.linalg.norm(indices @ cell.reciprocal, axis=1).round(7)
    return indices[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= cutoff)]]


@dataclass(frozen=True, eq=False)
class Incidence:
    """Plane waves from the ambient, as arrays (points,). Angles are in radians, and azimuths from +x."""

    wavelength_nm: Floats
    angle: Floats
    azimuth: Floats

    def __len__(self) -> int:
        return len(self.wavelength_nm)

    def __getitem__(self, chosen: np.ndarray | slice) -> "Incidence":
        return Incidence(self.wavelength_nm[chosen], self.angle[chosen], self.azimuth[chosen])


def incidence_grid(wavelength_nm: Floats, angle: Floats, azimuth: Floats) -> Incidence:
    """Every wavelength along each ray in turn."""
    count = len(wavelength_nm)
    return Incidence(np.tile(wavelength_nm, len(angle)), angle.repeat(count), azimuth.repeat(count))
