"""A reduced-basis model: one factorisation and some tens of fields, for a window of wavelengths and angles.

Maxwell's equations in the film, as `operator` discretises them, are projected on an orthonormal basis
(Galerkin's method), which conserves power exactly. The basis grows by the residuals at trial points, solved
with the factorisation at the window's middle, until new trial points need no correction (the nonlinear
Arnoldi method). The claddings' admittances Y stay exact at every point, so Rayleigh anomalies and the fringes
of thick layers need no more fields.

A "point" is one wavelength and direction of incidence, and an argument `light` holds the points of the
illumination. The frequency is ω = 2π a/λ for the period a, and wave vectors are in radians per period. A
symmetry sector holds the fields of one mirror symmetry, and a "force" is a right-hand side of the equations.
Inside the film the equations are a weighted sum of fixed "terms": the curl-curl operator at a few incident
wave vectors k, and the matrix of ε at a few wavelengths. Those wave vectors and wavelengths are the
interpolation nodes.

The matrix of ε is built from each material's ε and from harmonic means of them. Weights that reproduce those
numbers at a wavelength reproduce the matrix too, however rough the materials' dispersion tables are.
"""

import copy
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import qr

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.scattering.claddings import Claddings, claddings_at, surface_currents
from fabkit.solvers.scattering.operator import DirectSolver, curl_curl, depth_basis, displacement
from fabkit.solvers.scattering.pattern import Sector
from fabkit.solvers.scattering.sidewalls import SlopedSolver, SlopedWalls
from fabkit.solvers.scattering.structure import Incidence, PatternedFilm, Truncation

_MAX_FIELDS = 160
"""The largest basis. Each point's cost grows as its cube, so a window that needs more is better split."""

_TRIAL_POINTS = 6
"""The number of points that are tested in one round. More need fewer rounds, but add redundant work."""
_GOLDEN = (5**0.5 - 1) / 2
"""The golden ratio's fractional part, whose multiples shift each round's trial points to new places."""
_K_NODES = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1]], float)
"""The in-plane wave vectors at which the curl-curl term is stored. It is quadratic in k, so six determine it.

The first three suffice if k lies along x, and the first alone at normal incidence.
"""

_DISPERSION_TOLERANCE = 1e-8
"""The relative error of the interpolated matrix of ε.

It is far below the solver's error, and a smaller value would add nodes.
"""
_MIXING_FRACTIONS = np.linspace(0, 1, 9)[:, None, None]
"""The volume fractions at which harmonic means are matched. The means are smooth, so a few suffice."""
_MAX_SAMPLES = 256
"""The most wavelengths among which the nodes are chosen, besides those of extreme ε. It bounds the cost."""


class ReducedModel:
    """The film in one symmetry sector, trained for the points of `light` and those between them.

    Its length is the number of basis fields. The truncation's `tolerance` is the largest relative correction
    to a field that may be left out of the basis.

    Attributes:
        traces: Ex and Ey of the basis on the interfaces, with shape (fields, interfaces, 2, plane waves).
        near: which plane waves propagate in some medium outside the film, or would if its index were 20%
            higher. Their admittances vary rapidly.
        converged: false if the basis reached its largest size before meeting the tolerance.
    """

    def __init__(self, film: PatternedFilm, sector: Sector, truncation: Truncation, light: Incidence) -> None:
        self.film, self.sector, self._tolerance = film, sector, truncation.tolerance
        self._depth = depth = depth_basis(truncation.degree, film.thickness_nm / film.period_nm)
        media = film.permittivities(light.wavelength_nm)
        omega = 2 * np.pi * film.period_nm / light.wavelength_nm
        max_index = np.sqrt(np.hstack([media.above, media.below]).real.max(axis=1))
        cutoff = omega * (1.2 * max_index + np.sqrt(media.ambient) * np.abs(np.sin(light.angle)))
        self.near: Bools = np.hypot(*sector.wavevectors.T) <= cutoff.max()
        off_axis = np.sin(light.angle) * np.sin(light.azimuth - sector.key.axis)
        # These are the numbers of `_K_NODES` that are needed for k along x, and for any k.
        oblique_nodes = 3 if np.abs(off_axis).max() < 1e-9 else 6
        self._k_nodes = _K_NODES[: oblique_nodes if light.angle.any() else 1]
        self._epsilon_nodes = _dispersion_nodes(media.pattern)
        self._walls = None if sector.tables.slices is None else SlopedWalls(sector, truncation, film.slope)
        self._epsilon = [(self._walls or sector).permittivity(node) for node in self._epsilon_nodes]
        self._displacement = self._walls.displacement if self._walls else partial(displacement, sector)
        self._shape = (len(depth.kappa), 3, len(sector.wavevectors))
        terms, size = len(self._k_nodes) + len(self._epsilon), int(np.prod(self._shape))
        self._basis = np.empty((_MAX_FIELDS, size), complex)
        self._products = np.empty((terms, _MAX_FIELDS, size), complex)
        self._terms = np.empty((terms, 0, 0), complex)
        self.traces = np.empty((0, 2, 2, len(sector.wavevectors)), complex)
        self._direct, self._sloped = self._factorize(light)
        self.converged = self._train(light)

    def __len__(self) -> int:
        return len(self.traces)

    def claddings(self, light: Incidence) -> Claddings:
        """Return the claddings of this sector's plane waves at the points of `light`."""
        return claddings_at(self.film, self.sector.wavevectors, self.sector.key.axis, light)

    @property
    def sources(self) -> Complexes:
        """The projected right-hand sides for unit forces in the zeroth order, on the upper interface.

        The shape is (fields, sources), with one source for each of the components x and y that excite the
        sector.
        """
        return self.traces[:, 0, list(self.sector.key.sources), 0].conj()

    def matrices(self, claddings: Claddings, admittance: Complexes) -> Complexes:
        """Return the projected equations (points, fields, fields), with `admittance` as the claddings' Y."""
        tensor, terms = claddings.cartesian(admittance), self._terms.reshape(len(self._terms), -1)
        if len(tensor) <= 4 * _TRIAL_POINTS:  # For so few points, compressing Y would not repay its cost.
            interior = (self._weights(claddings) @ terms).reshape(len(tensor), len(self), -1)
            return interior + self._project_admittances(tensor)
        # The Y of evanescent waves varies slowly, so a few tables span it at all points. Each entry of a
        # nearly propagating wave's Y gets a term of its own.
        mixing, far = _low_rank(np.where(self.near, 0, tensor))
        x, y = np.moveaxis(self.traces[..., self.near], 0, -1).swapaxes(0, 1)
        xx, xy, yy = (a.conj()[..., None] * b[..., None, :] for a, b in ((x, x), (x, y), (y, y)))
        near = np.stack([xx, xy + xy.conj().swapaxes(-1, -2), yy], axis=1).reshape(-1, terms.shape[1])
        near_weights = tensor[..., self.near].reshape(len(tensor), -1)
        weights = np.hstack([self._weights(claddings), mixing, near_weights])
        terms = np.vstack([terms, self._project_admittances(far).reshape(len(far), terms.shape[1]), near])
        return np.asarray(weights @ terms).reshape(len(tensor), len(self), -1)

    def solve(self, light: Incidence) -> tuple[Claddings, Complexes]:
        """Return the claddings at these points, and the outgoing Ex and Ey for incident waves of unit power.

        The fields have the shape (points, incident s and p, interfaces, x and y, plane waves).
        """
        claddings, sources = self.claddings(light), list(self.sector.key.sources)
        unit = np.linalg.solve(self.matrices(claddings, claddings.admittance), self.sources)
        mixed = claddings.source_term[:, :, sources] @ unit.swapaxes(1, 2)
        outgoing = mixed.reshape(-1, len(self)) @ self.traces.reshape(len(self), -1)
        outgoing = outgoing.reshape(len(light), 2, *self.traces.shape[1:])
        outgoing[:, :, 0, sources, 0] -= claddings.incoming[:, :, sources]
        return claddings, outgoing

    def enrich(self, light: Incidence) -> bool:
        """Extend the basis in place by the corrections to its solutions at these points.

        Return False if every correction is within the tolerance, or if the basis already has `_MAX_FIELDS`
        fields.
        """
        stop_if_abandoned()
        claddings, count = self.claddings(light), len(self)
        tensor, sources = claddings.cartesian(claddings.admittance), self.sector.key.sources
        solved = np.linalg.solve(self.matrices(claddings, claddings.admittance), self.sources)
        flat = solved.swapaxes(1, 2).reshape(-1, count)
        weights = self._weights(claddings).repeat(len(sources), axis=0)
        terms = zip(weights.T, self._products[:, :count], strict=True)
        residual = np.asarray(sum((weight[:, None] * flat) @ products for weight, products in terms))
        traces = (flat @ self.traces.reshape(count, -1)).reshape(len(light), -1, *self.traces.shape[1:])
        forces = surface_currents(tensor[:, None], traces)
        forces[:, range(len(sources)), 0, sources, 0] -= 1
        residual = residual.reshape(-1, *self._shape)
        residual[:, :, :2] += self._depth.from_interfaces(forces.reshape(-1, *self.traces.shape[1:]))
        corrections = self._direct.solve(residual).reshape(len(flat), -1)
        return self._add_corrections(corrections / np.linalg.norm(flat, axis=1)[:, None])

    def perturbed(self, light: Incidence) -> "ReducedModel":
        """Return the model of the film's `perturbed` materials in this basis, for the points of `light`.

        Its poles differ from this model's by their first-order shifts. It cannot be enriched.
        """
        assert self.film.perturbed is not None
        other, basis = copy.copy(self), self._basis[: len(self)]
        other.film = replace(self.film, permittivities=self.film.perturbed)
        other._epsilon_nodes = _dispersion_nodes(self.film.perturbed(light.wavelength_nm).pattern)
        terms = list(self._terms[: len(self._k_nodes)])
        for node in other._epsilon_nodes:
            epsilon = (self._walls or self.sector).permittivity(node)
            products = self._displacement(epsilon, basis.reshape(-1, *self._shape))
            terms.append(basis.conj() @ products.reshape(basis.shape).T)
        other._terms = np.array(terms)
        return other

    def _factorize(self, light: Incidence) -> tuple[DirectSolver, SlopedSolver | None]:
        """Return the direct solver at the mean direction of the points, near the middle of their frequencies.

        With sloped sidewalls it is that of the mean pattern, and the iterative solver is returned as well.

        The weights 0.5517 and 0.4483 of the two extreme frequencies, and a further relative shift of 1e-5,
        are arbitrary. They avoid round frequencies, at which the equations of a uniform film may be singular.
        """
        ends = light.wavelength_nm.min(), light.wavelength_nm.max()
        tilt = np.mean(np.sin(light.angle) * np.exp(1j * light.azimuth), keepdims=True)
        middle = np.array([1 / (0.5517 / ends[0] + 0.4483 / ends[1])]).clip(*ends)
        claddings = self.claddings(Incidence(middle, np.arcsin(np.minimum(np.abs(tilt), 1)), np.angle(tilt)))
        weights = _dispersion_weights(self._epsilon_nodes, claddings.media.pattern)[0]
        weights = weights.real if np.abs(weights.imag).max() < 1e-9 else weights
        epsilon = self._epsilon[0]
        if len(weights) > 1:
            epsilon = [
                np.asarray(sum(weight * matrix for weight, matrix in zip(weights, part, strict=True)))
                for part in zip(*self._epsilon, strict=True)
            ]
        vertical = self.sector.permittivity(claddings.media.pattern[0]) if self._walls else epsilon
        q, omega = claddings.k[0][:, None] + self.sector.wavevectors.T, float(claddings.omega[0]) * (1 + 1e-5)
        # An infinite Y would pin the field on the interface to zero, and so hide the fields that other points
        # need there. It is clipped at 30 times its typical size, ω + |q|.
        limit = 30 * (omega + np.hypot(*q))
        excess = np.maximum(np.abs(claddings.admittance) / limit, 1)
        clipped = claddings.cartesian(claddings.admittance / excess)
        direct = DirectSolver(self.sector, self._depth, vertical, omega, q, clipped[0])
        return direct, SlopedSolver(self._walls, epsilon, direct, vertical, omega) if self._walls else None

    def _train(self, light: Incidence) -> bool:
        """Enrich the basis until two successive rounds of trials add nothing. Return False if it fills up.

        If two rounds can cover all the points, all are tested, and one round suffices if it covers them.
        Otherwise the trial points are concentrated towards the ends of the wavelength range, as Chebyshev
        nodes are.
        """
        forces = np.zeros((len(self.sector.key.sources), *self._shape), complex)
        for force, source in zip(forces, self.sector.key.sources, strict=True):
            force[:, source, 0] = self._depth.traces[0]
        first = self._direct.solve(forces).reshape(len(forces), -1)
        self._add_corrections(first / np.linalg.norm(first, axis=1)[:, None])
        order = np.argsort(light.wavelength_nm, kind="stable")
        rounds, passed = -(-len(light) // _TRIAL_POINTS), 0
        for step in range(10 * _MAX_FIELDS):
            if rounds <= 2:
                trials = order[step % rounds :: rounds]
            else:
                quantiles = (np.arange(_TRIAL_POINTS) + (0.5 + step * _GOLDEN) % 1) / _TRIAL_POINTS
                ranks = (len(light) * np.sin(np.pi / 2 * quantiles) ** 2).astype(int)
                trials = order[ranks.clip(0, len(light) - 1)]
            passed = 0 if self.enrich(light[trials]) else passed + 1
            if passed == min(rounds, 2):
                break
        return len(self) < _MAX_FIELDS

    def _add_corrections(self, fields: Complexes) -> bool:
        """Extend the basis by solutions of the direct solver. Return whether they held anything new.

        With sloped sidewalls, the combinations that are new are first refined to solve the true equations.
        """
        if self._sloped:
            mixes = self._new_directions(fields)[0]
            if not len(mixes):
                return False
            refined = self._sloped.refine((mixes @ fields).reshape(-1, *self._shape))
            if self._extend(refined.reshape(len(mixes), -1)):
                return True
        return self._extend(fields)

    def _new_directions(self, fields: Complexes) -> tuple[Complexes, Complexes]:
        """Return the unit combinations of `fields` that the basis lacks, and their normalised new parts.

        A direction counts if its norm exceeds the tolerance and 1% of the strongest one's. Weaker ones are
        left to later rounds.
        """
        known = self._basis[: len(self)]
        fields = fields - (fields.conj() @ known.T).conj() @ known
        squares, mixes = np.linalg.eigh(fields.conj() @ fields.T)
        threshold = max(self._tolerance**2, 1e-4 * squares[-1])
        strong = np.flatnonzero(squares > threshold)[::-1][: _MAX_FIELDS - len(self)]
        return mixes[:, strong].T, (mixes[:, strong] / np.sqrt(squares[strong])).T @ fields

    def _extend(self, fields: Complexes) -> bool:
        """Add the new directions in `fields` to the basis and its terms. Return whether there were any.

        The fields are orthogonalised twice, to remove the rounding error of the first pass.
        """
        old, fields = len(self), self._new_directions(fields)[1]
        if not len(fields):
            return False
        known = self._basis[:old]
        fields -= (fields.conj() @ known.T).conj() @ known
        fields = np.linalg.inv(np.linalg.cholesky(fields @ fields.conj().T)) @ fields
        new, shaped = old + len(fields), fields.reshape(-1, *self._shape)
        wavevectors = self.sector.wavevectors.T
        products = [curl_curl(self._depth, k[:, None] + wavevectors, shaped) for k in self._k_nodes]
        products += [self._displacement(epsilon, shaped) for epsilon in self._epsilon]
        self._basis[old:new] = fields
        self._products[:, old:new] = np.reshape(products, (len(products), len(fields), -1))
        terms = np.empty((len(products), new, new), complex)
        terms[:, :old, :old] = self._terms
        terms[:, :old, old:] = (self._products[:, old:new].conj() @ known.T).conj().swapaxes(1, 2)
        terms[:, old:] = (self._products[:, :new] @ fields.conj().T).swapaxes(1, 2)
        self._terms, self.traces = terms, np.concatenate([self.traces, self._depth.to_interfaces(shaped)])
        return True

    def _weights(self, claddings: Claddings) -> Complexes:
        """Return the weight of each term at each point, with shape (points, terms)."""
        count = len(self._k_nodes)
        curl = _monomials(claddings.k)[:, :count] @ np.linalg.inv(_monomials(self._k_nodes)[:, :count])
        epsilon = _dispersion_weights(self._epsilon_nodes, claddings.media.pattern)
        return np.hstack([curl, -(claddings.omega[:, None] ** 2) * epsilon])

    def _project_admittances(self, tensors: Complexes) -> Complexes:
        """Return Σ v* Y E between the basis fields, for each Y of (count, interfaces, 3, plane waves)."""
        tests = self.traces.reshape(len(self), -1).conj()
        projected = np.empty((len(tensors), len(self), len(self)), complex)
        for target, tensor in zip(projected, tensors, strict=True):
            np.matmul(tests, surface_currents(tensor, self.traces).reshape(len(self), -1).T, out=target)
        return projected


def _monomials(k: Floats) -> Floats:
    """Return the six monomials of degree up to 2 in each wave vector, with those in x alone first."""
    x, y = k.T
    return np.column_stack([np.ones(len(k)), x, x * x, y, y * y, x * y])


def _low_rank(tables: Complexes) -> tuple[Floats, Complexes]:
    """Return real weights (points, rank) and `rank` tables whose weighted sums equal `tables` to 1e-11.

    This is a randomised singular value decomposition with a fixed seed. The random sketch starts with 24
    columns, and is doubled until it has at least four more than the rank.
    """
    flat = np.ascontiguousarray(tables).reshape(len(tables), -1).view(float)
    rank = 24
    while True:
        sketch = flat @ np.random.default_rng(0).uniform(-1, 1, (flat.shape[1], rank))
        vectors, sizes, _ = np.linalg.svd(sketch, full_matrices=False)
        weights = vectors[:, sizes > 1e-11 * sizes[0]]
        if weights.shape[1] <= rank - 4:
            return weights, (weights.T @ flat).view(complex).reshape(-1, *tables.shape[1:])
        rank *= 2


def _dispersion_nodes(epsilon: Complexes) -> Complexes:
    """Return the permittivities (nodes, materials) at which the matrix of ε is built.

    They serve all the rows of `epsilon` (points, materials) and the values between them, and are chosen by a
    QR factorisation with column pivoting.
    """
    if (epsilon == epsilon[0]).all():
        return epsilon[:1]
    distinct = np.unique(epsilon, axis=0)
    parts = distinct.real, distinct.imag
    extremes = [extreme(part, axis=0) for part in parts for extreme in (np.argmin, np.argmax)]
    sampled = np.vstack([distinct[:: 1 + len(distinct) // _MAX_SAMPLES], distinct[np.ravel(extremes)]])
    triangle, order = qr(_harmonic_means(sampled).T, mode="r", pivoting=True)
    sizes = np.abs(np.diag(triangle))
    return np.asarray(sampled[order[: np.count_nonzero(sizes > _DISPERSION_TOLERANCE * sizes[0])]])


def _dispersion_weights(nodes: Complexes, epsilon: Complexes) -> Complexes:
    """Return the least-squares weights (points, nodes) of the `nodes` for `epsilon` (points, materials)."""
    if len(nodes) == 1 and (epsilon == nodes).all():
        return np.ones((len(epsilon), 1), complex)
    basis, triangle = np.linalg.qr(_harmonic_means(nodes).T)
    return np.asarray(np.linalg.solve(triangle, (_harmonic_means(epsilon) @ basis.conj()).T).T, complex)


def _harmonic_means(epsilon: Complexes) -> Complexes:
    """Return the harmonic means that the weights must reproduce, with shape (points, means).

    Each is 1/(f/ε₁ + (1 − f)/ε₂) for a volume fraction f in `_MIXING_FRACTIONS`. Here ε₁ is each material's
    permittivity in turn, and ε₂ is either that of its neighbour in the list or the harmonic mean of them all.
    """
    inverse = 1 / epsilon
    ends = np.hstack([np.roll(inverse, 1, axis=1), 0 * inverse + inverse.mean(axis=1, keepdims=True)])
    means = 1 / (_MIXING_FRACTIONS * np.tile(inverse, 2) + (1 - _MIXING_FRACTIONS) * ends)
    return np.asarray(np.moveaxis(means, 0, 1).reshape(len(epsilon), -1))
