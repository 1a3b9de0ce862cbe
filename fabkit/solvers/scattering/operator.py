"""Maxwell's equations in the film, in plane waves along it and polynomials through it.

For every test field v, with a = c = 1 and the admittances Y of `claddings`,

    ∫ (curl v)* · curl E − ω² v* · ε E dz + Σ v* Y E = 2 v* Y E_in        (the sum is over both faces)

Ex and Ey are Σ e_j φ_j(z), and Ez is i Σ w_j φ_j′/κ_j. The polynomials φ_j are orthonormal, and so are
the φ_j′/κ_j. So |curl E|² = Σ |q × e_j|² + |κ_j e_j + q w_j|², and only the faces couple different j.
A field has the shape (polynomials, 3, waves), and holds ex, ey and w.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy.linalg import inv, lu_factor, lu_solve

from fabkit.core.arrays import Complexes, Floats
from fabkit.solvers.scattering.claddings import face_currents
from fabkit.solvers.scattering.sectors import Sector

Matrices = tuple[np.ndarray, np.ndarray]
"""See `Sector.permittivity`."""


@dataclass(frozen=True, eq=False)
class DepthPolynomials:
    """κ_j, and φ_j on the upper and the lower face (2, polynomials). Even j are even about the middle."""

    kappa: Floats
    faces: Floats

    def on_faces(self, fields: Complexes) -> Complexes:
        """Ex and Ey, of shape (..., 2 faces, 2, waves)."""
        flat = fields[..., :2, :].reshape(*fields.shape[:-2], -1)
        return (self.faces @ flat).reshape(*fields.shape[:-3], 2, 2, -1)

    def from_faces(self, forces: Complexes) -> Complexes:
        """The transpose of `on_faces`, without the w."""
        flat = forces.reshape(*forces.shape[:-2], -1)
        return (self.faces.T @ flat).reshape(*forces.shape[:-3], len(self.kappa), 2, -1)


@cache
def _unit_basis(degree: int) -> tuple[Floats, Floats]:
    scale = np.sqrt(2 * np.arange(degree + 1) + 1)
    slopes = 2 * legendre.legder(np.diag(scale)) / scale[:-1, None]
    kappa, top = np.zeros(degree + 1), np.ones(degree + 1)
    for first in (1, 2):
        _, values, vectors = np.linalg.svd(slopes[:, first::2], full_matrices=False)
        kappa[first::2], top[first::2] = values[::-1], np.abs(vectors @ scale[first::2])[::-1]
    return kappa, np.array([top, top * (-1) ** np.arange(degree + 1)])


def depth_basis(degree: int, thickness: float) -> DepthPolynomials:
    kappa, faces = _unit_basis(degree)
    return DepthPolynomials(kappa / thickness, faces / np.sqrt(thickness))


def curl_curl(depth: DepthPolynomials, q: Floats, fields: Complexes) -> Complexes:
    """The first term, for wave vectors q (2, waves) and fields (..., polynomials, 3, waves)."""
    x, y, w = np.moveaxis(fields, -2, 0)
    kappa = depth.kappa[:, None]
    upright, first, second = q[0] * y - q[1] * x, kappa * x + q[0] * w, kappa * y + q[1] * w
    parts = kappa * first - q[1] * upright, kappa * second + q[0] * upright, q[0] * first + q[1] * second
    return np.stack(parts, axis=-2)


def times(matrix: np.ndarray, rows: Complexes) -> Complexes:
    """The product of a matrix with each of `rows` (..., n). A real matrix stays real, at half the cost."""
    flat = rows.reshape(int(np.prod(rows.shape[:-1])), rows.shape[-1])
    if np.iscomplexobj(matrix):
        return np.asarray(flat @ matrix.T).reshape(*rows.shape[:-1], len(matrix))
    product = (matrix @ np.ascontiguousarray(flat.T).view(float)).view(complex)
    return np.asarray(product.T).reshape(*rows.shape[:-1], len(matrix))


def displacement(sector: Sector, epsilon: Matrices, fields: Complexes) -> Complexes:
    """ε E."""
    result, plane, upright = np.zeros_like(fields), sector.live[:2], sector.live[2]
    result[..., :2, :][..., plane] = times(epsilon[0], fields[..., :2, :][..., plane])
    result[..., 2, upright] = times(epsilon[1], fields[..., 2, upright])
    return result


class DirectSolver:
    """The operator's inverse at one ω and k.

    Each w_j is eliminated, and then each e_j, which leaves one system for the even and odd parts of E on the
    faces.
    """

    def __init__(
        self,
        sector: Sector,
        depth: DepthPolynomials,
        epsilon: Matrices,
        omega: float,
        q: Floats,
        faces: Complexes,
    ) -> None:
        """`q` is (2, waves), and `faces` the Cartesian admittances (2 faces, 3, waves)."""
        self._sector, self._depth, self._faces = sector, depth, faces
        component, wave = np.nonzero(sector.live[:2])
        same, size = wave[:, None] == wave, len(wave)
        across = np.where(component, q[0, wave], -q[1, wave])
        self._q = q[component, wave][:, None] * (wave[:, None] == np.flatnonzero(sector.live[2]))
        self._upright = np.linalg.inv(np.diag((q**2).sum(axis=0)[sector.live[2]]) - omega**2 * epsilon[1])
        level = same * np.outer(across, across) - omega**2 * epsilon[0]
        steep = np.eye(size) - self._q @ self._upright @ self._q.T
        self._inverses = [
            inv(level + kappa**2 * steep, overwrite_a=True, check_finite=False, assume_a="general")
            for kappa in depth.kappa
        ]
        # A wave's Ex is coupled by Y to its own Ey alone, if that is live.
        partner = np.where(same & ~np.eye(size, dtype=bool), np.arange(size), -1).max(axis=1)
        system = np.empty((2, size, 2, size), complex)
        for parity in (0, 1):
            terms = zip(depth.faces[0, parity::2], self._inverses[parity::2], strict=True)
            impedance = np.asarray(sum(value**2 * inverse for value, inverse in terms))
            swapped = impedance[:, partner]
            for other in (0, 1):
                tensor = faces[0] + (-1) ** (parity + other) * faces[1]
                system[parity, :, other] = impedance * tensor[2 * component, wave]
                system[parity, :, other] += swapped * (tensor[1, wave] * (partner >= 0))
        matrix = system.reshape(2 * size, -1)
        matrix.flat[:: 2 * size + 1] += 1
        self._factors = lu_factor(matrix.T, overwrite_a=True, check_finite=False)

    def solve(self, forces: Complexes) -> Complexes:
        """The fields (count, polynomials, 3, waves) that these forces drive."""
        depth, plane, upright = self._depth, self._sector.live[:2], self._sector.live[2]
        kappa, count = depth.kappa[:, None], len(forces)
        held = times(self._upright, forces[:, :, 2, upright])
        free = self._each(forces[:, :, :2][..., plane] - kappa * times(self._q, held))
        top, bottom = np.moveaxis(depth.faces @ free, 1, 0)
        parts = np.hstack([top + bottom, top - bottom]) / 2
        even, odd = lu_solve(self._factors, parts.T, trans=1, check_finite=False).reshape(2, -1, count)
        on_faces = np.zeros((count, 2, *plane.shape), complex)
        on_faces[..., plane] = np.stack([(even + odd).T, (even - odd).T], axis=1)
        along = free - self._each(depth.faces.T @ face_currents(self._faces, on_faces)[..., plane])
        fields = np.zeros_like(forces)
        fields[:, :, :2][..., plane] = along
        fields[:, :, 2, upright] = held - kappa * times(self._upright, times(self._q.T, along))
        return fields

    def _each(self, forces: Complexes) -> Complexes:
        return np.stack([times(inverse, forces[:, j]) for j, inverse in enumerate(self._inverses)], axis=1)
