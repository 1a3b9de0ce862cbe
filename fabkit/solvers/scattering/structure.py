"""The inputs of the scattering solver: the film, the truncation of its fields, and the incident light.

Fields vary as exp(−iωt), z points down into the film, and loss is Im ε > 0. The field is expanded in plane
waves along the film, one for each reciprocal lattice vector G, and in polynomials through it. The lattice
period is a, and R and T are the reflectance and transmittance.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats, Ints
from fabkit.geometry.fourier import Medium, max_orders_for, table_indices


@dataclass(frozen=True, eq=False)
class Permittivities:
    """The relative permittivities of all the materials, at some wavelengths.

    Attributes:
        pattern: those of the film's materials, with shape (wavelengths, materials).
        above, below: those of the uniform media on each side, from the film outward, with shape
            (wavelengths, layers + 1). The last is that of the transparent ambient, or of the substrate.
    """

    pattern: Complexes
    above: Complexes
    below: Complexes

    @property
    def ambient(self) -> Floats:
        """The real permittivity of the medium of incidence, with shape (wavelengths,)."""
        return self.above[:, -1].real


@dataclass(frozen=True, eq=False)
class PatternedFilm:
    """A periodically patterned film between uniform layers. Only the etched depth counts as the film.

    Attributes:
        medium: the unit cell's pattern at the top of the film, centred, with lengths in periods. In place of
            an ε, each region holds its material's label, counted from 1.
        is_grating: whether the pattern is uniform along y.
        slope: the tangent of the sidewall angle. If it is positive, the higher label widens downward.
        above_nm, below_nm: the thicknesses of the layers on each side, from the film outward.
        permittivities: a function that returns the materials' ε at wavelengths in nm.
        symmetry_tolerance: Fourier coefficients of the pattern that differ by less than this count as equal.
        perturbed: if given, a function like `permittivities` for slightly different materials. Each resonance
            then comes with its shift under that change.
    """

    medium: Medium
    is_grating: bool
    period_nm: float
    thickness_nm: float
    slope: float
    above_nm: Floats
    below_nm: Floats
    permittivities: Callable[[Floats], Permittivities]
    symmetry_tolerance: float
    perturbed: Callable[[Floats], Permittivities] | None = None


@dataclass(frozen=True)
class Truncation:
    """All the discrete choices of a solve. While they are fixed, R and T are smooth in every size and index.

    Attributes:
        cutoff: the largest |G| of a plane wave, in units of 2π/a.
        degree: the degree of the polynomials through the film.
        contrast_nm: the wavelength at which ε is evaluated to build the normal-vector field of Li's
            factorisation rules. Each sidewall is weighted in that field by its step in ε.
        tolerance: the largest relative error of a field in the reduced basis, which is the small set of
            solutions on which the equations are projected. A smaller value needs more basis fields, and R and
            T are usually far more accurate than this.
    """

    cutoff: float
    degree: int
    contrast_nm: float
    tolerance: float = 3e-5

    @property
    def depths(self) -> tuple[Floats, Floats]:
        """The Gauss–Legendre nodes at which sloped sidewalls are sampled, and their weights, which sum to 1.

        The nodes are fractions of the thickness, from the top down. The product of two polynomials needs
        `degree` + 1 of them, and a third more allows for the variation of ε.
        """
        nodes, weights = np.polynomial.legendre.leggauss(self.degree + 1 + self.degree // 3)
        return (nodes + 1) / 2, weights / 2


def orders_within(film: PatternedFilm, cutoff: float) -> Ints:
    """Return the Fourier orders (plane waves, 2) of every reciprocal lattice vector G up to `cutoff`.

    The cutoff is in units of 2π/a. The order is by length, so G = 0 comes first.
    """
    cell = film.medium.cell
    if film.is_grating:
        first_order = np.rint(cell.vectors[:, 0]).astype(np.int64)
        indices = np.arange(-math.ceil(cutoff), math.ceil(cutoff) + 1)[:, None] * first_order
    else:
        indices = table_indices(max_orders_for(cell.vectors, cutoff + 1e-6)).reshape(-1, 2)
    lengths = np.linalg.norm(indices @ cell.reciprocal, axis=1).round(7)
    return indices[np.argsort(lengths, kind="stable")[: np.count_nonzero(lengths <= cutoff)]]


@dataclass(frozen=True, eq=False)
class Directions:
    """The directions of incidence, or rays.

    Attributes:
        angle, azimuth: each ray's angle from the normal and azimuth from +x, in radians.
        polarizations: whether s and whether p polarisation is wanted along each ray, with shape (rays, 2).
    """

    angle: Floats
    azimuth: Floats
    polarizations: Bools

    def __len__(self) -> int:
        return len(self.angle)

    def __getitem__(self, index: np.ndarray) -> "Directions":
        return Directions(self.angle[index], self.azimuth[index], self.polarizations[index])

    @property
    def steepest(self) -> "Directions":
        """The ray that is farthest from the normal."""
        return self[np.argsort(np.abs(self.angle))[-1:]]


@dataclass(frozen=True, eq=False)
class Incidence:
    """Points of incidence, each a plane wave from the ambient with its own wavelength and direction.

    The arrays have the shape (points,). Angles are in radians from the normal, and azimuths are from +x.
    """

    wavelength_nm: Floats
    angle: Floats
    azimuth: Floats

    def __len__(self) -> int:
        return len(self.wavelength_nm)

    def __getitem__(self, index: np.ndarray | slice) -> "Incidence":
        return Incidence(self.wavelength_nm[index], self.angle[index], self.azimuth[index])


def incidence_grid(wavelength_nm: Floats, angle: Floats, azimuth: Floats) -> Incidence:
    """Return the points for every wavelength along every direction, with the wavelength running fastest."""
    count = len(wavelength_nm)
    return Incidence(np.tile(wavelength_nm, len(angle)), angle.repeat(count), azimuth.repeat(count))
