"""A film between two claddings: its fundamental mode, and the polynomials that expand a field in z.

Wavenumbers are in units of 2π/a and frequencies are a/λ, so z is in units of a/2π, from the film's midplane.
The slab solver's unknowns are two functions of z for each plane wave: s, the in-plane component of D
perpendicular to the wavevector, and h, which is proportional to the same component of H. Between equal
claddings the modes fall into two symmetry sectors, TE-like (Hz even in z) and TM-like (Hz odd).
"""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.optimize import brentq

from fabkit.core.arrays import Bools, Floats
from fabkit.geometry.cell import Polarization


@dataclass(frozen=True)
class CladFilm:
    """A film's `thickness` in periods, and the permittivities of its claddings `above` and `below`."""

    thickness: float
    above: float = 1.0
    below: float = 1.0

    @property
    def symmetric(self) -> bool:
        """Whether the claddings are equal, so that the midplane is a mirror plane."""
        return self.above == self.below

    @property
    def cladding_index(self) -> float:
        """The higher of the claddings' refractive indices, which sets the light line."""
        return math.sqrt(max(self.above, self.below))

    def fundamental_frequency(self, epsilon: float, k: float, polarization: Polarization) -> float:
        """Return a/λ of a uniform film's fundamental mode at the in-plane wavenumber `k`.

        `epsilon` is the film's permittivity. If it guides no such mode, the light line's a/λ is returned.
        """
        light_line, index = k / self.cladding_index, math.sqrt(epsilon)
        claddings = math.sqrt(self.above), math.sqrt(self.below)

        def mismatch(frequency: float) -> float:
            return frequency * effective_index(index, claddings, self.thickness * frequency, polarization) - k

        if index <= self.cladding_index or mismatch(light_line) <= 1e-12 * k:
            return light_line
        return float(brentq(mismatch, k / index, light_line, xtol=1e-13))


@dataclass(frozen=True, eq=False)
class FilmPolynomials:
    """Orthonormal polynomials u(z) across the film, combined so that the matrix ∫ u′v′ dz is diagonal.

    Attributes:
        depth: the film's thickness, in units of a/2π.
        series: (polynomials, degrees), their Legendre coefficients in the variable 2z/depth.
        stiffness: ∫ u′² dz of each.
        even: whether each is even about the midplane.
    """

    depth: float
    series: Floats
    stiffness: Floats
    even: Bools
    interface_values: Floats
    """The values (interfaces, polynomials) at the upper and the lower interface.

    If all the polynomials have one parity, the two interfaces are equivalent and count as one, with √2 times
    the values.
    """

    def __len__(self) -> int:
        return len(self.series)

    def at(self, z: Floats) -> Floats:
        """Return the values (polynomials, points) at the heights `z`, in units of a/2π."""
        return np.asarray(legendre.legval(2 * z / self.depth, self.series.T), dtype=np.float64)

    def derivative(self, target: "FilmPolynomials") -> Floats:
        """Return the matrix ∫ v u′ dz, with a row for each v of `target` and a column for each u of these."""
        derivatives = legendre.legder(self.series, axis=1)[:, : target.series.shape[1]]
        degrees = np.arange(derivatives.shape[1])
        return (target.series[:, degrees] * 2 / (2 * degrees + 1)) @ derivatives.T  # ∫ Pₙ² = 2 / (2n + 1)


@dataclass(frozen=True, eq=False)
class DepthBasis:
    """The polynomials that expand s, up to `degree`, and those that expand h, up to one degree more.

    Attributes:
        sector: "TE" keeps even s and odd h, and "TM" the reverse. None keeps all, for unequal claddings.
        d_dz: the matrix (s, h) that gives the derivative of h in the polynomials of s.
    """

    film: CladFilm
    sector: Polarization | None
    degree: int
    s: FilmPolynomials
    h: FilmPolynomials
    d_dz: Floats

    @property
    def size(self) -> int:
        """The number of unknowns for each plane wave."""
        return len(self.s) + len(self.h)

    @property
    def claddings(self) -> Floats:
        """The permittivity beyond each interface. In a sector, one entry stands for both claddings."""
        return np.array([self.film.above, self.film.below])[: len(self.s.interface_values)]

    def embedding(self, other: "DepthBasis") -> Floats:
        """Return the matrix (other.size, size) that maps (s, h) to a basis of equal or higher degree."""
        matrix = np.zeros((other.size, self.size))
        blocks = matrix[: len(other.s), : len(self.s)], matrix[len(other.s) :, len(self.s) :]
        for block, old, new in zip(blocks, (self.s, self.h), (other.s, other.h), strict=True):
            degrees = np.arange(old.series.shape[1])
            block[:] = new.series[:, degrees] * old.depth / (2 * degrees + 1) @ old.series.T
        return matrix


def depth_basis(film: CladFilm, sector: Polarization | None, degree: int) -> DepthBasis:
    """Return the polynomials of a symmetry `sector` of the film, with s up to `degree`."""
    depth = 2 * np.pi * film.thickness
    parities = {"TE": ((0,), (1,)), "TM": ((1,), (0,)), None: ((0, 1), (0, 1))}[sector]
    s, h = _film_polynomials(depth, degree, parities[0]), _film_polynomials(depth, degree + 1, parities[1])
    return DepthBasis(film, sector, degree, s, h, h.derivative(s))


def _film_polynomials(depth: float, degree: int, parities: tuple[int, ...]) -> FilmPolynomials:
    """Return the polynomials across `depth`, up to `degree`, with these `parities` (0 even, 1 odd)."""
    parts = [_eigenpolynomials(degree, parity) for parity in parities]
    series = np.vstack([part[1] for part in parts]) * math.sqrt(2 / depth)
    stiffness = np.concatenate([part[0] for part in parts]) * (2 / depth) ** 2
    even = np.repeat(np.array(parities) == 0, [len(part[0]) for part in parts])
    interface_values = legendre.legval(np.array([1.0, -1.0]), series.T).T
    if len(parities) == 1:
        interface_values = math.sqrt(2) * interface_values[:1]
    return FilmPolynomials(depth, series, stiffness, even, interface_values)


@cache
def _eigenpolynomials(degree: int, parity: int) -> tuple[Floats, Floats]:
    """Return ∫ u′² dx and the Legendre series of the polynomials of one parity that diagonalize ∫ u′v′ dx.

    They are orthonormal on (−1, 1). Legendre polynomials of equal parity have ∫ Pm′ Pn′ dx = j (j + 1), with
    j = min(m, n).
    """
    degrees = np.arange(parity, degree + 1, 2)
    norms, j = np.sqrt(degrees + 0.5), np.minimum.outer(degrees, degrees)
    values, vectors = np.linalg.eigh(j * (j + 1) * np.outer(norms, norms))
    series = np.zeros((len(degrees), degree + 1))
    series[:, degrees] = vectors.T * norms
    return np.maximum(values, 0), series


def effective_index(
    index: float, claddings: tuple[float, float], thickness: float, polarization: Polarization
) -> float:
    """Return the effective index of a film's fundamental mode, or below cutoff the higher cladding index.

    The film's `index` n and the `claddings` n_c are refractive indices, and the `thickness` d is in vacuum
    wavelengths. With κ² = n² − n_eff² and γ² = n_eff² − n_c², the mode obeys 2π d κ = Σ atan(w γ / κ), summed
    over both claddings. The weight w is 1 for TE, whose E lies in the film's plane, and n² / n_c² for TM.
    """

    def mismatch(effective: float) -> float:
        kappa = math.sqrt(index**2 - effective**2)
        weights = [1 if polarization == "TE" else (index / cladding) ** 2 for cladding in claddings]
        decays = [math.sqrt(effective**2 - cladding**2) for cladding in claddings]
        reflection_phase = sum(math.atan2(w * gamma, kappa) for w, gamma in zip(weights, decays, strict=True))
        return 2 * math.pi * thickness * kappa - reflection_phase

    cladding_index = max(claddings)
    if mismatch(cladding_index) <= 0:
        return cladding_index
    return float(brentq(mismatch, cladding_index, index, xtol=1e-13))
