"""Maxwell's equations in the film, discretised in plane waves along it and polynomials through it.

The period a and the speed of light are 1, so ω = 2π a/λ, and each plane wave's in-plane wave vector q is in
radians per period. For every test field v, the electric field E satisfies

    ∫ (curl v)* · curl E − ω² v* · ε E dz + Σ v* Y E = 2 v* Y E_in,

where the sum runs over the film's two interfaces. Y is the admittance of the uniform media beyond each, from
`claddings`, and E_in is the incident wave on the upper one. Under layers above the film, the right-hand side
is multiplied by their transmission coefficient.

Ex and Ey are Σ e_j φ_j(z), and Ez is i Σ w_j φ_j′/κ_j. The polynomials φ_j are orthonormal, and so are their
derivatives φ_j′ once divided by their norms κ_j. Hence |curl E|² = Σ |q × e_j|² + |κ_j e_j + q w_j|², and
only the interfaces couple different j, unless the sidewalls are sloped (see `sidewalls`).

A field has the shape (polynomials, 3, plane waves), and holds ex, ey and w. A "force" is a right-hand side of
the equations, with the same shape.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import inv, lu_factor, lu_solve

from fabkit.core.arrays import Complexes, Floats
from fabkit.solvers.scattering.claddings import surface_currents
from fabkit.solvers.scattering.pattern import Sector

Matrices = list[np.ndarray]
"""The matrices of ε for the in-plane components and for Ez, as `Sector.permittivity` returns them."""


@dataclass(frozen=True, eq=False)
class DepthPolynomials:
    """The polynomials φ_j through the film. Those of even j are even about its middle.

    Attributes:
        kappa: the norm κ_j of each derivative φ_j′, in inverse periods. It is 0 for the constant polynomial.
        traces: the values of φ_j on the upper and the lower interface, with shape (2, polynomials).
    """

    kappa: Floats
    traces: Floats

    def to_interfaces(self, fields: Complexes) -> Complexes:
        """Return Ex and Ey on the interfaces, with shape (..., interfaces, x and y, plane waves)."""
        flat = fields[..., :2, :].reshape(*fields.shape[:-2], -1)
        return (self.traces @ flat).reshape(*fields.shape[:-3], 2, 2, -1)

    def from_interfaces(self, forces: Complexes) -> Complexes:
        """Return the transpose of `to_interfaces` on `forces`, as (..., polynomials, 2, plane waves)."""
        flat = forces.reshape(*forces.shape[:-2], -1)
        return (self.traces.T @ flat).reshape(*forces.shape[:-3], len(self.kappa), 2, -1)


@cache
def _unit_basis(degree: int) -> tuple[Floats, Floats]:
    """Return `kappa` for a film of unit thickness, and the Legendre series of each φ_j as a column.

    The φ_j are the singular vectors of d/dz among the orthonormal Legendre polynomials of each parity. The
    variable of the series is 1 on the upper interface, where each φ_j is positive, and −1 on the lower.
    """
    scale = np.sqrt(2 * np.arange(degree + 1) + 1)
    slopes = 2 * legendre.legder(np.diag(scale)) / scale[:-1, None]
    kappa, series = np.zeros(degree + 1), np.eye(degree + 1)
    for first in (1, 2):
        _, values, vectors = np.linalg.svd(slopes[:, first::2], full_matrices=False)
        kappa[first::2], series[first::2, first::2] = values[::-1], (vectors[::-1] * scale[first::2]).T
    return kappa, series * np.sign(series.sum(axis=0))


def depth_basis(degree: int, thickness: float) -> DepthPolynomials:
    """Return the polynomials up to `degree`, for a film whose `thickness` is given in periods."""
    kappa, series = _unit_basis(degree)
    traces = series.sum(axis=0) * np.array([[1], [-1]]) ** np.arange(degree + 1)
    return DepthPolynomials(kappa / thickness, traces / np.sqrt(thickness))


def depth_samples(degree: int, depths: Floats) -> tuple[Floats, Floats]:
    """Return φ_j and φ_j′/κ_j at `depths` in a film of unit thickness, each as (depths, polynomials).

    The second is zero for the constant polynomial, whose w is therefore no part of the field.
    """
    kappa, series = _unit_basis(degree)
    values, slopes = (legendre.legval(1 - 2 * depths, c).T for c in (series, -2 * legendre.legder(series)))
    return np.asarray(values, float), np.asarray(slopes / np.where(kappa, kappa, 1), float)


def curl_curl(depth: DepthPolynomials, q: Floats, fields: Complexes) -> Complexes:
    """Return the curl-curl term applied to `fields`, for the in-plane wave vectors `q` (2, plane waves)."""
    x, y, w = np.moveaxis(fields, -2, 0)
    kappa = depth.kappa[:, None]
    curl_z, first, second = q[0] * y - q[1] * x, kappa * x + q[0] * w, kappa * y + q[1] * w
    parts = kappa * first - q[1] * curl_z, kappa * second + q[0] * curl_z, q[0] * first + q[1] * second
    return np.stack(parts, axis=-2)


def apply_matrix(matrix: np.ndarray, rows: Complexes) -> Complexes:
    """Return a matrix times each of `rows` (..., n). A real matrix stays real, at half the cost."""
    flat = rows.reshape(int(np.prod(rows.shape[:-1])), rows.shape[-1])
    if np.iscomplexobj(matrix):
        return np.asarray(flat @ matrix.T).reshape(*rows.shape[:-1], len(matrix))
    product = (matrix @ np.ascontiguousarray(flat.T).view(float)).view(complex)
    return np.asarray(product.T).reshape(*rows.shape[:-1], len(matrix))


def displacement(sector: Sector, epsilon: Matrices, fields: Complexes) -> Complexes:
    """Return D = ε E for `fields` in a symmetry sector. Components that it forbids are zero."""
    result = np.zeros_like(fields)
    allowed_xy, allowed_z = sector.symmetry_allowed[:2], sector.symmetry_allowed[2]
    result[..., :2, :][..., allowed_xy] = apply_matrix(epsilon[0], fields[..., :2, :][..., allowed_xy])
    result[..., 2, allowed_z] = apply_matrix(epsilon[1], fields[..., 2, allowed_z])
    return result


class DirectSolver:
    """A factorisation of the equations at one frequency and direction of incidence.

    Each w_j is eliminated, and then each e_j. That leaves one dense system for the even and odd parts of E on
    the two interfaces.
    """

    def __init__(
        self,
        sector: Sector,
        depth: DepthPolynomials,
        epsilon: Matrices,
        omega: float,
        q: Floats,
        admittances: Complexes,
    ) -> None:
        """Factorise for `q` (2, plane waves) and the claddings' `admittances`.

        These are Yxx, Yxy and Yyy, with shape (interfaces, 3, plane waves).
        """
        self._depth, self._admittances = depth, admittances
        self._allowed_xy, self._allowed_z = sector.symmetry_allowed[:2], sector.symmetry_allowed[2]
        component, wave = np.nonzero(self._allowed_xy)
        same, size = wave[:, None] == wave, len(wave)
        transverse = np.where(component, q[0, wave], -q[1, wave])
        self._q = q[component, wave][:, None] * (wave[:, None] == np.flatnonzero(self._allowed_z))
        self._zz_inverse = np.linalg.inv(np.diag((q**2).sum(axis=0)[self._allowed_z]) - omega**2 * epsilon[1])
        in_plane = same * np.outer(transverse, transverse) - omega**2 * epsilon[0]
        vertical = np.eye(size) - self._q @ self._zz_inverse @ self._q.T
        self._inverses = [
            inv(in_plane + kappa**2 * vertical, overwrite_a=True, check_finite=False, assume_a="general")
            for kappa in depth.kappa
        ]
        # Y couples a plane wave's Ex only to its own Ey. The partner is −1 if symmetry forbids that.
        partner = np.where(same & ~np.eye(size, dtype=bool), np.arange(size), -1).max(axis=1)
        system = np.empty((2, size, 2, size), complex)
        for parity in (0, 1):
            terms = zip(depth.traces[0, parity::2], self._inverses[parity::2], strict=True)
            impedance = np.asarray(sum(value**2 * inverse for value, inverse in terms))
            swapped = impedance[:, partner]
            for other in (0, 1):
                tensor = admittances[0] + (-1) ** (parity + other) * admittances[1]
                system[parity, :, other] = impedance * tensor[2 * component, wave]
                system[parity, :, other] += swapped * (tensor[1, wave] * (partner >= 0))
        matrix = system.reshape(2 * size, -1)
        matrix.flat[:: 2 * size + 1] += 1
        self._factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)

    def solve(self, forces: Complexes) -> Complexes:
        """Return the fields that these forces drive, with shape (count, polynomials, 3, plane waves)."""
        depth, allowed_xy, allowed_z = self._depth, self._allowed_xy, self._allowed_z
        kappa, count = depth.kappa[:, None], len(forces)
        w_uncoupled = apply_matrix(self._zz_inverse, forces[:, :, 2, allowed_z])
        forces_xy = forces[:, :, :2][..., allowed_xy] - kappa * apply_matrix(self._q, w_uncoupled)
        e_uncoupled = self._apply_inverses(forces_xy)
        top, bottom = np.moveaxis(depth.traces @ e_uncoupled, 1, 0)
        parts = np.hstack([top + bottom, top - bottom]) / 2
        even, odd = lu_solve(self._factors, parts.T, trans=1, check_finite=False).reshape(2, -1, count)
        at_interfaces = np.zeros((count, 2, *allowed_xy.shape), complex)
        at_interfaces[..., allowed_xy] = np.stack([(even + odd).T, (even - odd).T], axis=1)
        currents = surface_currents(self._admittances, at_interfaces)[..., allowed_xy]
        e_xy = e_uncoupled - self._apply_inverses(depth.traces.T @ currents)
        fields = np.zeros_like(forces)
        fields[:, :, :2][..., allowed_xy] = e_xy
        w_induced = kappa * apply_matrix(self._zz_inverse, apply_matrix(self._q.T, e_xy))
        fields[:, :, 2, allowed_z] = w_uncoupled - w_induced
        return fields

    def _apply_inverses(self, forces: Complexes) -> Complexes:
        """Return each e_j under its own in-plane force, without the coupling through the interfaces."""
        return np.stack([apply_matrix(each, forces[:, j]) for j, each in enumerate(self._inverses)], axis=1)
