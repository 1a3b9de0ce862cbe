"""The permittivity operator of a film with sloped sidewalls, and the iterative solution of its equations.

The product ε E is formed at the Gauss–Legendre nodes of the depth, from the exact pattern at each, so the
wall is not replaced by a staircase. Li's rules are applied with the wall's true normal (m cos θ, sin θ), as
in Popov and Nevière's fast Fourier factorisation. Here θ is the sidewall angle, z points down, and m is the
in-plane unit vector into the solid. For that, E is rotated by θ in the plane of m and z, which makes the wall
vertical, and the rules of `Sector.permittivity` are applied. The rotation is unitary even in a truncated
basis, so power is conserved, and the operator passes smoothly into that of vertical walls as θ vanishes.

Fields have the shape (count, polynomials, 3, plane waves), as in `operator`.
"""

import math

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from fabkit.core.arrays import Complexes
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.scattering.operator import (
    DirectSolver,
    Matrices,
    apply_matrix,
    depth_samples,
    displacement,
)
from fabkit.solvers.scattering.pattern import Sector
from fabkit.solvers.scattering.structure import Truncation

_INNER_TOLERANCE = 0.02
"""The relative residual at which GMRES stops. It affects only the speed, since the reduced model has its own
test. A larger value needs more basis fields, and a smaller one more iterations for each.
"""
_MAX_INNER_ITERATIONS = 40
"""The most iterations of GMRES for one set of fields. It bounds the memory, and affects only the speed."""


class SlopedWalls:
    """The geometry of sloped sidewalls in one symmetry sector. `slope` is the tangent of their angle.

    Attributes:
        indicators: for each of Ex, Ey and Ez, the convolution matrices of the materials' indicator functions,
            with shape (materials, depths, plane waves, plane waves).
    """

    def __init__(self, sector: Sector, truncation: Truncation, slope: float) -> None:
        slices, inward = sector.tables.slices, sector.tables.inward_field
        assert slices is not None and inward is not None
        self.sector = sector
        depths, weights = truncation.depths
        self._samples = [
            np.sqrt(weights)[:, None] * each for each in depth_samples(truncation.degree, depths)
        ]
        tables = slices.swapaxes(0, 1).reshape(-1, *slices.shape[2:])
        self.indicators = []
        for component in range(3):
            matrices = sector.convolution_matrices(tables, component, component)
            # An offset outline may lack the symmetry of the top one by a rounding error.
            matrices = (matrices + matrices.conj().swapaxes(1, 2)) / 2
            self.indicators.append(matrices.reshape(slices.shape[1], len(depths), *matrices.shape[1:]))

        x, y = np.tensordot(sector.rotation.T, inward, 1)[:, None]
        coupling = np.vstack(
            [sector.convolution_matrices(x, 0, 2)[0], sector.convolution_matrices(y, 1, 2)[0]]
        )
        count, size = len(coupling), sum(coupling.shape)
        generator = np.zeros((size, size), coupling.dtype)
        generator[:count, count:] = math.tan(math.atan(slope) / 2) * coupling
        generator -= generator.conj().T
        rotation = np.linalg.solve(np.eye(size) - generator, np.eye(size) + generator)  # Cayley's formula
        tangential, normal = sector.projections
        self._split = np.vstack([tangential @ rotation[:count], rotation[count:], normal @ rotation[:count]])
        self._join = np.ascontiguousarray(self._split.conj().T)

    def permittivity(self, epsilon: Complexes) -> list[np.ndarray]:
        """Return [ε] for three tangential parts of E, and [1/ε]⁻¹ for two normal parts, at every depth.

        `epsilon` holds each material's permittivity.
        """
        values = epsilon if epsilon.imag.any() else epsilon.real
        direct = [np.tensordot(values, each, 1) for each in self.indicators]
        return direct + [np.linalg.inv(np.tensordot(1 / values, each, 1)) for each in self.indicators[:2]]

    def displacement(self, epsilon: list[np.ndarray], fields: Complexes) -> Complexes:
        """Return D = ε E for `fields`, given the matrices that `permittivity` returns."""
        allowed, (in_plane, vertical) = self.sector.symmetry_allowed, self._samples
        count = np.count_nonzero(allowed[:2])
        packed = fields[..., allowed]
        sampled = np.concatenate([in_plane @ packed[..., :count], vertical @ packed[..., count:]], axis=-1)
        parts = np.split(
            apply_matrix(self._split, sampled), np.cumsum([m.shape[1] for m in epsilon[:-1]]), -1
        )
        products = np.concatenate(list(map(_apply_at_each_depth, epsilon, parts)), axis=-1)
        joined = apply_matrix(self._join, products)
        result = np.zeros_like(fields)
        result[..., allowed] = np.concatenate(
            [in_plane.T @ joined[..., :count], vertical.T @ joined[..., count:]], axis=-1
        )
        return result


def _apply_at_each_depth(matrices: np.ndarray, rows: Complexes) -> Complexes:
    """Return the matrices (depths, n, n) times the `rows` (count, depths, n) of the same depth."""
    columns = np.ascontiguousarray(rows.transpose(1, 2, 0))
    is_real = not np.iscomplexobj(matrices)
    product = (matrices @ columns.view(float)).view(complex) if is_real else matrices @ columns
    return np.asarray(product.transpose(2, 0, 1))


class SlopedSolver:
    """An approximate solver of the equations with sloped walls, at the frequency `omega`.

    `direct` solves those of vertical walls with the matrices `vertical` of the mean pattern, and serves as
    the preconditioner of GMRES. `sloped` holds the true matrices of ε.
    """

    def __init__(
        self,
        walls: SlopedWalls,
        sloped: list[np.ndarray],
        direct: DirectSolver,
        vertical: Matrices,
        omega: float,
    ) -> None:
        self._walls, self._sloped, self._direct = walls, sloped, direct
        self._vertical, self._omega = vertical, omega

    def refine(self, fields: Complexes) -> Complexes:
        """Return the fields driven by the same forces that drive `fields` between the vertical walls.

        All are solved as one vector, so that each iteration is a few large matrix products.
        """

        def apply(vector: np.ndarray) -> Complexes:
            stop_if_abandoned()
            trial = vector.reshape(fields.shape)
            excess = self._walls.displacement(self._sloped, trial)
            excess -= displacement(self._walls.sector, self._vertical, trial)
            return np.asarray(trial - self._omega**2 * self._direct.solve(excess)).ravel()

        norms = np.linalg.norm(fields.reshape(len(fields), -1), axis=1)[:, None, None, None]
        operator = LinearOperator((fields.size, fields.size), apply, dtype=complex)
        solution, _ = gmres(
            operator,
            (fields / norms).ravel(),
            rtol=_INNER_TOLERANCE,
            restart=_MAX_INNER_ITERATIONS,
            maxiter=1,
        )
        return np.asarray(solution.reshape(fields.shape) * norms)
