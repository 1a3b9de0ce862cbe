"""The piecewise polynomials that expand a field in z, with each layer of the film as one spectral element.

Wavenumbers are in units of 2π/a, so z is in units of a/2π. The slab solver's unknowns are two functions of z
for each plane wave: s, the in-plane component of D perpendicular to the wavevector, and h, which is
proportional to the same component of H. Across an interface h is continuous, and s may jump. If z = 0 is a
mirror plane, the modes fall into two symmetry sectors, TE-like (Hz even in z) and TM-like (Hz odd).

The basis functions are orthonormal, and the continuous ones diagonalize ∫ u′v′ dz. The same component of E is
continuous, and is expanded in those alone. The basis of s is completed by one function for each internal
interface, which carries the jump there.
"""

import math
from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Polarization
from fabkit.solvers.permittivity.layered import DepthSampling
from fabkit.solvers.slab.film import CladFilm

_JUMP_STIFFNESS = 1e10
"""The ∫ u′² dz that is assigned to a discontinuous function, in place of infinity. It keeps it out of E."""


@dataclass(frozen=True, eq=False)
class FilmPolynomials:
    """Orthonormal piecewise polynomials u(z) across the film.

    Attributes:
        heights: the z of the layers' interfaces, from the top down.
        series: for each layer, the coefficients (polynomials, degrees) of its orthonormal Legendre
            polynomials.
        stiffness: ∫ u′² dz of each.
        interface_values: the values (interfaces, polynomials) at the upper and the lower cladding. If all the
            polynomials have one parity, the two are equivalent and count as one, with √2 times the values.
    """

    heights: Floats
    series: tuple[Floats, ...]
    stiffness: Floats
    interface_values: Floats

    def __len__(self) -> int:
        return len(self.stiffness)

    def at(self, z: Floats) -> Floats:
        """Return the values (polynomials, points) at the heights `z`, which must lie within the film."""
        values, layers = np.zeros((len(self), len(z))), self.layer_at(z)
        for layer, series in enumerate(self.series):
            top, bottom = self.heights[layer : layer + 2]
            local = (2 * z[layers == layer] - top - bottom) / (top - bottom)
            values[:, layers == layer] = series @ _legendre_values(local, series.shape[1], top - bottom)
        return values

    def layer_at(self, z: Floats) -> np.ndarray:
        """Return the index of the layer that holds each height, or of the nearest one outside the film."""
        return np.searchsorted(-self.heights[1:-1], -z)

    def overlap(self, target: "FilmPolynomials") -> Floats:
        """Return the matrix ∫ v u dz, with a row for each v of `target` and a column for each u of these."""
        return np.asarray(sum(map(_contract, target.series, self.series)))

    def derivative(self, target: "FilmPolynomials") -> Floats:
        """Return the matrix ∫ v u′ dz, with a row for each v of `target` and a column for each u of these."""
        pairs = zip(self.series, -np.diff(self.heights), strict=True)
        slopes = [series @ _legendre_derivatives(series.shape[1], depth) for series, depth in pairs]
        return np.asarray(sum(map(_contract, target.series, slopes)))

    def weighted_overlap(self, weights: Floats) -> Floats:
        """Return the matrix ∫ w u v dz, for a function w that is `weights[i]` in layer i."""
        return np.asarray(sum(w * series @ series.T for w, series in zip(weights, self.series, strict=True)))

    @cached_property
    def parity_parts(self) -> tuple[Floats, Floats]:
        """The orthonormal rows that span the even functions of z, and those that span the odd ones.

        In a film without a mirror plane they do so approximately. They are the eigenvectors of the reflection
        ∫ u(z) v(−z) dz with eigenvalues above ½ and below −½.
        """
        limit = min(self.heights[0], -self.heights[-1])
        breaks = np.unique(np.clip([self.heights, -self.heights], -limit, limit))
        nodes, weights = legendre.leggauss(max(series.shape[1] for series in self.series))
        half_widths = np.diff(breaks)[:, None] / 2
        z = (breaks[:-1, None] + half_widths * (1 + nodes)).ravel()
        values, vectors = np.linalg.eigh(self.at(z) * (half_widths * weights).ravel() @ self.at(-z).T)
        return vectors.T[values > 0.5], vectors.T[values < -0.5]


@dataclass(frozen=True, eq=False)
class DepthBasis:
    """The polynomials that expand s, and those that expand h, which have one degree more.

    Attributes:
        sector: "TE" keeps even s and odd h, and "TM" the reverse. None keeps all.
        degree: the degree of s in the patterned layer.
        d_dz: the matrix (s, h) that gives the derivative of h in the polynomials of s.
    """

    film: CladFilm
    sector: Polarization | None
    degree: int
    s: FilmPolynomials
    h: FilmPolynomials
    d_dz: Floats
    _samplings: dict[int, DepthSampling] = field(default_factory=dict, repr=False)

    @property
    def size(self) -> int:
        """The number of unknowns for each plane wave."""
        return len(self.s) + len(self.h)

    @property
    def claddings(self) -> Floats:
        """The permittivity beyond each interface. In a sector, their mean stands for both claddings."""
        both = np.array([self.film.above, self.film.below])
        return both if len(self.s.interface_values) == 2 else both.mean(keepdims=True)

    def embedding(self, other: "DepthBasis") -> Floats:
        """Return the matrix (other.size, size) that maps (s, h) to a basis of equal or higher degree.

        The other film may have different thicknesses, and the field is then stretched with its layers.
        """
        return np.asarray(linalg.block_diag(self.s.overlap(other.s), self.h.overlap(other.h)))

    def polarization_part(self, polarization: Polarization) -> tuple[Floats, Floats]:
        """Return the orthonormal rows that span the TE-like or the TM-like part of s, and those of h."""
        is_te = polarization == "TE"
        return self.s.parity_parts[not is_te], self.h.parity_parts[is_te]

    def depth_count(self, step: float) -> int:
        """Return at how many depths the pattern is needed, on an in-plane grid whose `step` is in periods.

        Vertical sidewalls need one. Sloped ones need an odd number of Gauss points, which is enough both for
        the polynomials of h and to follow a sidewall to about one step.
        """
        film = self.film
        if not film.slope:
            return 1
        return max(self.degree + 2, math.ceil(abs(film.slope) * film.thickness / step)) | 1

    def sampling(self, count: int) -> DepthSampling:
        """Return how ε is applied to these polynomials, given the `depth_count`."""
        if count not in self._samplings:
            self._samplings[count] = self._sampling_at(count)
        return self._samplings[count]

    def _sampling_at(self, count: int) -> DepthSampling:
        """Return the sampling at `count` Gauss points or, for vertical walls, by Legendre coefficients."""
        film, patterned = self.film, len(self.film.layers_above)
        s, h = (polynomials.series[patterned].T for polynomials in (self.s, self.h))
        depths, weights = np.array([film.thickness / 2]), np.ones(1)
        if film.slope:
            nodes, weights = legendre.leggauss(count)
            s, h = ((np.sqrt(weights) * _legendre_values(nodes, len(rows), 2)).T @ rows for rows in (s, h))
            depths = (1 - nodes) / 2 * film.thickness
        else:  # In a sector, the coefficients of one parity vanish.
            s, h = (rows[np.abs(rows).max(axis=1, initial=0) > 1e-9] for rows in (s, h))
        epsilons = np.array([layer.epsilon for layer in film.stack(1.0)])
        is_uniform = np.arange(len(epsilons)) != patterned
        eta, epsilon = (
            (self.s.weighted_overlap(values * is_uniform), self.h.weighted_overlap(values * is_uniform))
            for values in (1 / epsilons, epsilons)
        )
        return DepthSampling(tuple(depths), weights / weights.sum(), (s, h), eta, epsilon)


def default_degree(film: CladFilm, polarization: Polarization) -> int:
    """Return the degree in z at which the solvers of defects and of finite beams start.

    Two degrees are added per 1.2 periods of thickness, and one if the in-plane D has a part odd in z.
    """
    return 2 + 2 * int(film.total_thickness / 1.2) + (polarization == "TM" or not film.symmetric)


def layer_degrees(film: CladFilm, degree: int) -> list[int]:
    """Return the degree of s in each layer from the top down, if it is `degree` in the patterned one.

    A uniform layer gets the fraction √(its thickness / the film's) of that, rounded up. This heuristic gives
    a thin layer a linear field. Every degree grows with `degree`, so the error estimate covers them all.
    """
    fractions = [layer.thickness / film.total_thickness for layer in film.uniform_layers]
    degrees = [max(1, math.ceil(degree * math.sqrt(fraction))) for fraction in fractions]
    degrees.insert(len(film.layers_above), degree)
    return degrees


def polynomial_count(film: CladFilm, degree: int) -> int:
    """Return the approximate number of unknowns for each plane wave, for estimates of memory."""
    degrees = layer_degrees(film, degree)
    return (sum(degrees) + len(degrees) + 1) * (1 if film.symmetric else 2)


def depth_basis(
    film: CladFilm, sector: Polarization | None, degree: int, like: CladFilm | None = None
) -> DepthBasis:
    """Return the polynomials of a symmetry `sector` of the film, with s up to `degree` in the pattern.

    `like` is a slightly different film whose layers' degrees are kept, so that both have the same unknowns.
    """
    thicknesses = [layer.thickness for layer in film.stack(1.0)]
    top = film.center + film.thickness / 2 + sum(layer.thickness for layer in film.layers_above)
    heights = 2 * np.pi * (top - np.cumsum([0, *thicknesses]))
    counts = np.array(layer_degrees(like or film, degree)) + 1
    parities = {"TE": (0, 1), "TM": (1, 0), None: (None, None)}[sector]
    s = _film_polynomials(heights, counts, parities[0], with_jumps=True)
    h = _film_polynomials(heights, counts + 1, parities[1], with_jumps=False)
    return DepthBasis(film, sector, degree, s, h, h.derivative(s))


def _film_polynomials(
    heights: Floats, counts: np.ndarray, parity: int | None, with_jumps: bool
) -> FilmPolynomials:
    """Return the basis of `counts[i]` degrees in layer i, of one `parity` (0 even, 1 odd) or of both."""
    depths = -np.diff(heights)
    if len(depths) == 1:
        parts = [_eigenpolynomials(int(counts[0]), one) for one in ((0, 1) if parity is None else (parity,))]
        stiffness, rows = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        stiffness = stiffness * (2 / depths[0]) ** 2
    else:
        stiffness, rows = _layered_eigenfunctions(depths, counts, parity, with_jumps)
    series = tuple(np.split(rows, np.cumsum(counts)[:-1], axis=1))
    values = np.array(
        [series[i] @ _legendre_values(end, counts[i], depths[i])[:, 0] for i, end in ((0, 1), (-1, -1))]
    )
    return FilmPolynomials(
        heights, series, stiffness, values if parity is None else math.sqrt(2) * values[:1]
    )


@cache
def _eigenpolynomials(count: int, parity: int) -> tuple[Floats, Floats]:
    """Return ∫ u′² dx and the coefficients of the polynomials of one parity that diagonalize ∫ u′v′ dx.

    They are orthonormal on (−1, 1), and have degrees below `count`. Legendre polynomials of equal parity have
    ∫ Pm′ Pn′ dx = j (j + 1), with j = min(m, n).
    """
    degrees = np.arange(parity, count, 2)
    norms, j = np.sqrt(degrees + 0.5), np.minimum.outer(degrees, degrees)
    values, vectors = np.linalg.eigh(j * (j + 1) * np.outer(norms, norms))
    series = np.zeros((len(degrees), count))
    series[:, degrees] = vectors.T
    return np.maximum(values, 0), series


def _layered_eigenfunctions(
    depths: Floats, counts: np.ndarray, parity: int | None, with_jumps: bool
) -> tuple[Floats, Floats]:
    """Return ∫ u′² dz and the coefficients, layer after layer, of the basis functions of several layers.

    The continuous functions are the null space of the matrix of jumps at the internal interfaces, and its
    orthonormalized rows complete them. Each function's sign is fixed, so that the basis varies smoothly with
    the thicknesses, as first-order perturbation theory requires.
    """
    ends = [_legendre_values([1, -1], count, depth).T for count, depth in zip(counts, depths, strict=True)]
    tops, bottoms = (linalg.block_diag(*(values[side] for values in ends)) for side in (0, 1))
    jumps, space = bottoms[:-1] - tops[1:], np.eye(counts.sum())
    if parity is not None:
        blocks = np.split(space, np.cumsum(counts)[:-1])[::-1]
        reflection = np.vstack([block * (-1.0) ** np.arange(len(block))[:, None] for block in blocks])
        space = linalg.null_space(reflection - (-1) ** parity * space)
        jumps = jumps[: len(jumps) // 2] @ space @ space.T  # The lower interfaces mirror the upper ones.
    continuous = space @ linalg.null_space(jumps @ space)
    slopes = continuous.T @ linalg.block_diag(*map(_legendre_derivatives, counts, depths))
    stiffness, vectors = np.linalg.eigh(slopes @ slopes.T)
    rows = (continuous @ vectors).T
    rows *= np.where(rows @ np.cos(np.arange(rows.shape[1])) < 0, -1, 1)[:, None]
    if with_jumps:
        rows = np.vstack([rows, np.linalg.solve(np.linalg.cholesky(jumps @ jumps.T), jumps)])
        stiffness = np.append(stiffness, np.full(len(jumps), _JUMP_STIFFNESS))
    return np.maximum(stiffness, 0), rows


def _legendre_values(x: Floats | list[int] | int, count: int, depth: float) -> Floats:
    """Return the first `count` orthonormal Legendre polynomials of a layer, as (degrees, points).

    The layer has this `depth`, and the points `x` run from −1 at its bottom to 1 at its top.
    """
    return np.asarray((legendre.legvander(x, count - 1) * np.sqrt((2 * np.arange(count) + 1) / depth)).T)


def _legendre_derivatives(count: int, depth: float) -> Floats:
    """Return the matrix whose row m holds the coefficients of the derivative of polynomial m of a layer."""
    m, n = np.indices((count, count))
    return np.asarray(2 / depth * np.sqrt((2 * m + 1) * (2 * n + 1)) * ((m > n) & ((m - n) % 2 == 1)))


def _contract(first: Floats, second: Floats) -> Floats:
    """Return the inner products of two sets of coefficient rows, which may have different lengths."""
    count = min(first.shape[1], second.shape[1])
    return first[:, :count] @ second[:, :count].T
