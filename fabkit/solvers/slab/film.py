"""A film between two claddings, and the polynomials that span its depth.

Wave numbers are in units of 2π/a and frequencies are a/λ, so z is in units of a/2π.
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
    """A `thickness` in periods, and the permittivities `above` and `below` it."""

    thickness: float
    above: float = 1.0
    below: float = 1.0

    @property
    def symmetric(self) -> bool:
        return self.above == self.below

    @property
    def cladding_index(self) -> float:
        """The higher one, which sets the light line."""
        return math.sqrt(max(self.above, self.below))

    def lowest_frequency(self, epsilon: float, k: float, polarization: Polarization) -> float:
        """The a/λ of the unpatterned film's fundamental mode, or the light line if that is lower."""
        light, index = k / self.cladding_index, math.sqrt(epsilon)
        claddings = math.sqrt(self.above), math.sqrt(self.below)

        def mismatch(frequency: float) -> float:
            return frequency * effective_index(index, claddings, self.thickness * frequency, polarization) - k

        if index <= self.cladding_index or mismatch(light) <= 1e-12 * k:
            return light
        return float(brentq(mismatch, k / index, light, xtol=1e-13))


@dataclass(frozen=True, eq=False)
class Polynomials:
    """Orthonormal polynomials u(z) across the film, in which ∫ u′v′ dz is diagonal.

    Attributes:
        depth: the film's thickness, in units of a/2π.
        series: (polynomials, degrees), their Legendre series in 2z/depth.
        stiffness: ∫ u′² dz of each.
        even: which are even about the film's middle.
        faces: (faces, polynomials), their values above and below. If all have one parity, the two faces
            are alike and count as one, with √2 times the values.
    """

    depth: float
    series: Floats
    stiffness: Floats
    even: Bools
    faces: Floats

    def __len__(self) -> int:
        return len(self.series)

    def at(self, z: Floats) -> Floats:
        """Values (polynomials, points)."""
        return np.asarray(legendre.legval(2 * z / self.depth, self.series.T), dtype=np.float64)

    def derivative(self, target: "Polynomials") -> Floats:
        """∫ v u′ dz, with a row for each v of `target`."""
        slopes = legendre.legder(self.series, axis=1)[:, : target.series.shape[1]]
        degrees = np.arange(slopes.shape[1])
        return (target.series[:, degrees] * 2 / (2 * degrees + 1)) @ slopes.T  # ∫ Pₙ² = 2 / (2n + 1)


@dataclass(frozen=True, eq=False)
class DepthBasis:
    """The polynomials for s, up to `degree`, and for h, up to one more. A `sector` keeps one parity.

    Attributes:
        sector: "TE" has even s and odd h, and "TM" the reverse. None has all, for unequal claddings.
        slope: (s, h), the derivative of h in the polynomials of s.
    """

    film: CladFilm
    sector: Polarization | None
    degree: int
    s: Polynomials
    h: Polynomials
    slope: Floats

    @property
    def size(self) -> int:
        return len(self.s) + len(self.h)

    @property
    def claddings(self) -> Floats:
        """ε beyond each face."""
        return np.array([self.film.above, self.film.below])[: len(self.s.faces)]

    def embedding(self, other: "DepthBasis") -> Floats:
        """The matrix (other.size, size) that takes (s, h) to a basis of the same or a higher degree."""
        matrix = np.zeros((other.size, self.size))
        blocks = matrix[: len(other.s), : len(self.s)], matrix[len(other.s) :, len(self.s) :]
        for block, old, new in zip(blocks, (self.s, self.h), (other.s, other.h), strict=True):
            degrees = np.arange(old.series.shape[1])
            block[:] = new.series[:, degrees] * old.depth / (2 * degrees + 1) @ old.series.T
        return matrix


def depth_basis(film: CladFilm, sector: Polarization | None, degree: int) -> DepthBasis:
    depth = 2 * np.pi * film.thickness
    parities = {"TE": ((0,), (1,)), "TM": ((1,), (0,)), None: ((0, 1), (0, 1))}[sector]
    s, h = _polynomials(depth, degree, parities[0]), _polynomials(depth, degree + 1, parities[1])
    return DepthBasis(film, sector, degree, s, h, h.derivative(s))


def _polynomials(depth: float, degree: int, parities: tuple[int, ...]) -> Polynomials:
    parts = [_eigenpolynomials(degree, parity) for parity in parities]
    series = np.vstack([part[1] for part in parts]) * math.sqrt(2 / depth)
    stiffness = np.concatenate([part[0] for part in parts]) * (2 / depth) ** 2
    even = np.repeat(np.array(parities) == 0, [len(part[0]) for part in parts])
    faces = legendre.legval(np.array([1.0, -1.0]), series.T).T
    return Polynomials(depth, series, stiffness, even, faces if len(parts) == 2 else math.sqrt(2) * faces[:1])


@cache
def _eigenpolynomials(degree: int, parity: int) -> tuple[Floats, Floats]:
    """On (−1, 1), where Legendre's of one parity have ∫ Pm′ Pn′ dx = j (j + 1), with j = min(m, n)."""
    degrees = np.arange(parity, degree + 1, 2)
    norms, lesser = np.sqrt(degrees + 0.5), np.minimum.outer(degrees, degrees)
    values, vectors = np.linalg.eigh(lesser * (lesser + 1) * np.outer(norms, norms))
    series = np.zeros((len(degrees), degree + 1))
    series[:, degrees] = vectors.T * norms
    return np.maximum(values, 0), series


def effective_index(
    index: float, claddings: tuple[float, float], thickness: float, polarization: Polarization
) -> float:
    """That of the fundamental mode, for a `thickness` in vacuum wavelengths. At cut-off, the cladding's.

    With κ² = n² − n_eff² and γ² = n_eff² − n_c², the mode obeys 2π d κ = Σ atan(w γ / κ) over both
    claddings. w is 1 for TE, whose E lies in the film's plane, and n² / n_c² for TM.
    """

    def mismatch(effective: float) -> float:
        inside = math.sqrt(index**2 - effective**2)
        weights = [1 if polarization == "TE" else (index / cladding) ** 2 for cladding in claddings]
        decays = [math.sqrt(effective**2 - cladding**2) for cladding in claddings]
        turns = sum(math.atan2(weight * decay, inside) for weight, decay in zip(weights, decays, strict=True))
        return 2 * math.pi * thickness * inside - turns

    lowest = max(claddings)
    return lowest if mismatch(lowest) <= 0 else float(brentq(mismatch, lowest, index, xtol=1e-13))
