"""One factorisation, and some tens of fields, that serve a whole window of wavelengths and nearby rays.

The equations are projected on an orthonormal basis (Galerkin), which conserves power exactly. The basis
grows by the residuals at trial points, solved with the factorisation at the window's middle, until points
that it has not seen need no correction (nonlinear Arnoldi). The claddings' admittances stay exact at every
point, so Rayleigh anomalies and the fringes of thick layers need no more fields.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.scattering.claddings import Claddings, face_currents, surroundings
from fabkit.solvers.scattering.dispersion import dispersion_rule
from fabkit.solvers.scattering.operator import DepthPolynomials, DirectSolver, curl_curl, displacement
from fabkit.solvers.scattering.sectors import Sector
from fabkit.solvers.scattering.structure import Incidence, PatternedFilm

MAX_FIELDS = 160

_TRIALS = 6
_GOLDEN = (5**0.5 - 1) / 2
_K_NODES = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]], float)
"""The curl's term is quadratic in k, so its values at these fix it everywhere."""


@dataclass(frozen=True, eq=False)
class FilmFields:
    """The answer to s and to p light: the Ex and Ey that leave, as (points, s and p, 2 faces, 2, waves)."""

    outside: Claddings
    leaving: Complexes


class ReducedModel:
    """The film in one sector, for the points of `light` and those between them.

    Attributes:
        faces: (fields, 2 faces, 2, waves), Ex and Ey of the basis.
        near: (waves,), true for those that may travel, or nearly, in some medium outside the film.
        converged: false if the basis reached its largest size first.
    """

    def __init__(
        self, film: PatternedFilm, sector: Sector, depth: DepthPolynomials, light: Incidence, tolerance: float
    ) -> None:
        self.film, self.sector, self._depth, self._tolerance = film, sector, depth, tolerance
        media = film.permittivities(light.wavelength_nm)
        omega = 2 * np.pi * film.period_nm / light.wavelength_nm
        densest = np.sqrt(np.maximum(media.above, media.below.real.max(axis=1)))
        reach = omega * (1.2 * densest + np.sqrt(media.above) * np.abs(np.sin(light.angle)))
        self.near: Bools = np.hypot(*sector.waves.T) <= reach.max()
        in_line = np.abs(np.sin(light.angle) * np.sin(light.azimuth - sector.key.axis)).max() < 1e-9
        self._k_nodes = _K_NODES[: 1 if not light.angle.any() else 3 if in_line else 6]
        self._rule = dispersion_rule(media.pattern)
        self._epsilon = [sector.permittivity(node) for node in self._rule.nodes]
        self._shape = (len(depth.kappa), 3, len(sector.waves))
        terms, size = len(self._k_nodes) + len(self._epsilon), int(np.prod(self._shape))
        self._basis = np.empty((MAX_FIELDS, size), complex)
        self._images = np.empty((terms, MAX_FIELDS, size), complex)
        self._terms = np.empty((terms, 0, 0), complex)
        self.faces = np.empty((0, 2, 2, len(sector.waves)), complex)
        self._direct = self._factorised(light)
        self.converged = self._train(light)

    def __len__(self) -> int:
        return len(self.faces)

    def outside(self, light: Incidence) -> Claddings:
        return surroundings(self.film, self.sector.waves, self.sector.key.axis, light)

    @property
    def sources(self) -> Complexes:
        """The right sides (fields, sources), for unit forces on the upper face of G = 0."""
        return self.faces[:, 0, list(self.sector.key.sources), 0].conj()

    def matrices(self, outside: Claddings, admittance: Complexes) -> Complexes:
        """The projected equations (points, fields, fields), with these admittances."""
        tensor, terms = outside.cartesian(admittance), self._terms.reshape(len(self._terms), -1)
        if len(tensor) <= 4 * _TRIALS:
            return (self._weights(outside) @ terms).reshape(len(tensor), len(self), -1) + self._on_faces(
                tensor
            )
        # A far wave's Y varies slowly, so few tables span them all. A near one's entries stand alone.
        mixing, far = _low_rank(np.where(self.near, 0, tensor))
        x, y = np.moveaxis(self.faces[..., self.near], 0, -1).swapaxes(0, 1)
        xx, xy, yy = (a.conj()[..., None] * b[..., None, :] for a, b in ((x, x), (x, y), (y, y)))
        near = np.stack([xx, xy + xy.conj().swapaxes(-1, -2), yy], axis=1).reshape(-1, terms.shape[1])
        weights = np.hstack([self._weights(outside), mixing, tensor[..., self.near].reshape(len(tensor), -1)])
        terms = np.vstack([terms, self._on_faces(far).reshape(len(far), terms.shape[1]), near])
        return np.asarray(weights @ terms).reshape(len(tensor), len(self), -1)

    def solve(self, light: Incidence) -> FilmFields:
        outside, sources = self.outside(light), list(self.sector.key.sources)
        unit = np.linalg.solve(self.matrices(outside, outside.admittance), self.sources)
        mixed = outside.drive[:, :, sources] @ unit.swapaxes(1, 2)
        leaving = mixed.reshape(-1, len(self)) @ self.faces.reshape(len(self), -1)
        leaving = leaving.reshape(len(light), 2, *self.faces.shape[1:])
        leaving[:, :, 0, sources, 0] -= outside.incoming[:, :, sources]
        return FilmFields(outside, leaving)

    def enrich(self, light: Incidence) -> bool:
        """Add what the basis lacks at these points. False if it lacks nothing, or is full."""
        stop_if_abandoned()
        outside, count = self.outside(light), len(self)
        tensor, sources = outside.cartesian(outside.admittance), self.sector.key.sources
        solved = np.linalg.solve(self.matrices(outside, outside.admittance), self.sources).swapaxes(1, 2)
        flat = solved.reshape(-1, count)
        weights = self._weights(outside).repeat(len(sources), axis=0)
        terms = zip(weights.T, self._images[:, :count], strict=True)
        residual = np.asarray(sum((weight[:, None] * flat) @ images for weight, images in terms))
        on_faces = (flat @ self.faces.reshape(count, -1)).reshape(len(light), -1, *self.faces.shape[1:])
        forces = face_currents(tensor[:, None], on_faces)
        forces[:, range(len(sources)), 0, sources, 0] -= 1
        residual = residual.reshape(-1, *self._shape)
        residual[:, :, :2] += self._depth.from_faces(forces.reshape(-1, *self.faces.shape[1:]))
        corrections = self._direct.solve(residual).reshape(len(flat), -1)
        return self._extend(corrections / np.linalg.norm(flat, axis=1)[:, None])

    def _factorised(self, light: Incidence) -> DirectSolver:
        """Near the middle, but off round numbers, where a uniform film's parts may be singular."""
        ends = light.wavelength_nm.min(), light.wavelength_nm.max()
        tilt = np.mean(np.sin(light.angle) * np.exp(1j * light.azimuth), keepdims=True)
        middle = np.array([1 / (0.5517 / ends[0] + 0.4483 / ends[1])]).clip(*ends)
        outside = self.outside(Incidence(middle, np.arcsin(np.minimum(np.abs(tilt), 1)), np.angle(tilt)))
        weights = self._rule.weights(outside.media.pattern)[0]
        weights = weights.real if np.abs(weights.imag).max() < 1e-9 else weights
        plane, upright = (
            np.asarray(sum(weight * matrix for weight, matrix in zip(weights, part, strict=True)))
            for part in zip(*self._epsilon, strict=True)
        )
        q, omega = outside.k[0][:, None] + self.sector.waves.T, float(outside.omega[0]) * (1 + 1e-5)
        # An infinite Y would pin the face, and hide the fields that other points need there.
        limit = 30 * (omega + np.hypot(*q))
        tamed = outside.admittance / np.maximum(np.abs(outside.admittance) / limit, 1)
        return DirectSolver(self.sector, self._depth, (plane, upright), omega, q, outside.cartesian(tamed)[0])

    def _train(self, light: Incidence) -> bool:
        forces = np.zeros((len(self.sector.key.sources), *self._shape), complex)
        for force, source in zip(forces, self.sector.key.sources, strict=True):
            force[:, source, 0] = self._depth.faces[0]
        first = self._direct.solve(forces).reshape(len(forces), -1)
        self._extend(first / np.linalg.norm(first, axis=1)[:, None])
        order = np.argsort(light.wavelength_nm, kind="stable")
        rounds, passed = -(-len(light) // _TRIALS), 0
        for turn in range(10 * MAX_FIELDS):
            if rounds <= 2:
                trials = order[turn % rounds :: rounds]
            else:
                places = (np.arange(_TRIALS) + (0.5 + turn * _GOLDEN) % 1) / _TRIALS
                trials = order[
                    (len(light) * np.sin(np.pi / 2 * places) ** 2).astype(int).clip(0, len(light) - 1)
                ]
            passed = 0 if self.enrich(light[trials]) else passed + 1
            if passed == min(rounds, 2):
                break
        return len(self) < MAX_FIELDS

    def _extend(self, fields: Complexes) -> bool:
        old = len(self)
        known = self._basis[:old]
        fields = fields - (fields.conj() @ known.T).conj() @ known
        squares, mixes = np.linalg.eigh(fields.conj() @ fields.T)
        strong = np.flatnonzero(squares > max(self._tolerance**2, 1e-4 * squares[-1]))[::-1][
            : MAX_FIELDS - old
        ]
        if not len(strong):
            return False
        fields = (mixes[:, strong] / np.sqrt(squares[strong])).T @ fields
        fields -= (fields.conj() @ known.T).conj() @ known
        fields = np.linalg.inv(np.linalg.cholesky(fields @ fields.conj().T)) @ fields
        new, shaped = old + len(fields), fields.reshape(-1, *self._shape)
        images = [curl_curl(self._depth, k[:, None] + self.sector.waves.T, shaped) for k in self._k_nodes]
        images += [displacement(self.sector, epsilon, shaped) for epsilon in self._epsilon]
        self._basis[old:new] = fields
        self._images[:, old:new] = np.reshape(images, (len(images), len(fields), -1))
        terms = np.empty((len(images), new, new), complex)
        terms[:, :old, :old] = self._terms
        terms[:, :old, old:] = (self._images[:, old:new].conj() @ known.T).conj().swapaxes(1, 2)
        terms[:, old:] = (self._images[:, :new] @ fields.conj().T).swapaxes(1, 2)
        self._terms, self.faces = terms, np.concatenate([self.faces, self._depth.on_faces(shaped)])
        return True

    def _weights(self, outside: Claddings) -> Complexes:
        """The share of each term at each point."""
        count = len(self._k_nodes)
        curl = _monomials(outside.k)[:, :count] @ np.linalg.inv(_monomials(self._k_nodes)[:, :count])
        return np.hstack([curl, -(outside.omega[:, None] ** 2) * self._rule.weights(outside.media.pattern)])

    def _on_faces(self, tensors: Complexes) -> Complexes:
        """Σ v* Y E between the basis's fields, for each Y of (count, 2 faces, 3, waves)."""
        tests = self.faces.reshape(len(self), -1).conj()
        projected = np.empty((len(tensors), len(self), len(self)), complex)
        for target, tensor in zip(projected, tensors, strict=True):
            np.matmul(tests, face_currents(tensor, self.faces).reshape(len(self), -1).T, out=target)
        return projected


def _monomials(k: Floats) -> Floats:
    x, y = k.T
    return np.column_stack([np.ones(len(k)), x, x * x, y, y * y, x * y])


def _low_rank(tables: Complexes) -> tuple[Floats, Complexes]:
    """Real weights (points, rank) and a few tables whose sums are `tables` (points, ...), to 1e-11."""
    flat = np.ascontiguousarray(tables).reshape(len(tables), -1).view(float)
    rank = 24
    while True:
        sketch = flat @ np.random.default_rng(0).uniform(-1, 1, (flat.shape[1], rank))
        vectors, sizes, _ = np.linalg.svd(sketch, full_matrices=False)
        weights = vectors[:, sizes > 1e-11 * sizes[0]]
        if weights.shape[1] <= rank - 4:
            return weights, (weights.T @ flat).view(complex).reshape(-1, *tables.shape[1:])
        rank *= 2
