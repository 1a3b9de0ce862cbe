"""The guided modes of a slab at any k-point, from a reduced basis of the magnetic fields at a few k-points.

A mode solves Maxwell's equations in the form T(k, ω) x = 0 of `operator`. For each plane wave q = k + G, the
unknowns x = (s, h) are polynomials in z for the components of D and H along ŝ = ẑ × q̂. The displacement
field is D = C x, the stiffness operator C† η C with η = 1/ε is the part of T that couples the plane waves,
and S = q² − d²/dz². A prime is d/dz.

Unlike s and h, the magnetic field varies smoothly with k. D = (ik + ∇) × H is linear in k, so C† η C follows
at any k from one small Gram matrix, without FFTs. The rest of T is summed over the plane waves. The plane
wave G = 0 governs the behaviour at the light line and near Γ, so it is removed from the basis fields, and all
its unknowns are kept instead.

`numerics.reduced_basis` tests the basis and enriches it with "snapshots", the full problem's modes at further
k-points. The k-points of the first snapshots are the "anchors", and those of the tests are the "probes".
Guard modes are extra modes above the guided or wanted ones. K-points are Cartesian, in units of 2π/a, and a
folded one lies in the irreducible zone.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import ClassVar

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import Update
from fabkit.solvers.numerics.linalg import (
    Fields,
    canonical_orthogonalization,
    combine_fields,
    hermitian_from_lower,
    match_precision,
    overlap_matrix,
)
from fabkit.solvers.numerics.reduced_basis import (
    PROBE_SAFETY_FACTOR,
    BasisProbe,
    enrich_basis,
    probe_candidates,
)
from fabkit.solvers.slab.convergence import SlabProblem, SlabSolution
from fabkit.solvers.slab.eigen import GUARD_MODES, RitzModes, RitzProjection, rayleigh_errors
from fabkit.solvers.slab.operator import SlabOperator, displacement_field

_INNER_RADIUS_FACTOR = 1.0
"""The factor f in the radius f k_max / tolerance^(1/4) that divides inner from outer plane waves by |G|.

Here k_max is the largest |k| in the irreducible zone. Only the inner plane waves are summed anew at each
k-point, so a larger radius is slower. The factor is a heuristic, and the probes measure the error that it
leaves.
"""
_GUARD_WEIGHT = 0.25
"""The weight of a guard mode's snapshot beside a wanted mode's.

A guard mode need not be spanned as accurately, and a lower weight keeps the basis smaller. It is a heuristic.
"""
_GRAM_BATCH_ROWS = 12
"""The number of rows of the Gram matrix that one task computes. It affects only speed and memory."""
_RIDGE = 5e-7
"""The shift added to the diagonal of the projected C† η C, a few times the single-precision rounding error.

Some combinations of the basis fields are gradients, with D = 0, and rounding could make their energy
negative. A larger shift would bias the frequencies upward.
"""


@dataclass(frozen=True, eq=False)
class ReducedSlab:
    """One symmetry sector of a slab in a reduced basis. It implements `ReducedBandModel`.

    Attributes:
        fields: the basis of magnetic fields, (fields, components, plane waves). The components are Hx and Hy
            in the polynomials of h, and then Hz in those of s.
        gram: the matrix Di† η Dj between displacement fields. The first of these are the unit vectors of the
            components of G = 0. Then follow D0, D1 and D2 of each basis field, whose displacement at any k is
            D0 + kx D1 + ky D2.
        errors: the estimated relative error of each wanted mode, in order.
        tolerance: the relative error that this basis may add.
    """

    problem: SlabProblem
    fields: Fields
    gram: Fields
    errors: Floats
    tolerance: float

    MAX_ROUNDS: ClassVar[int] = 8
    """A heuristic bound on the cost of enrichment. The error that remains after it is added to `errors`."""
    RETESTS_PROBES: ClassVar[bool] = False

    @cached_property
    def inner(self) -> SlabProblem:
        """The problem truncated to small |G|, beyond which the cladding terms hardly depend on k."""
        plane = self.problem.plane
        radius = _INNER_RADIUS_FACTOR * np.hypot(*self.problem.layout.corners.T).max() * self.tolerance**-0.25
        size = np.searchsorted(plane.g_norms, radius)
        truncated = replace(plane, indices=plane.indices[:size], g_vectors=plane.g_vectors[:size])
        return replace(self.problem, plane=truncated)

    def modes(self, k_point: Floats, guard_modes: int, full_basis: bool = False) -> RitzModes:
        """Return the guided modes at a folded k-point, followed by `guard_modes` more.

        Their vectors are the fields (s, h) in the `inner` plane waves, or in all of them if `full_basis`. The
        nonlinear eigenproblem is solved to a tenth of the tolerance.
        """
        operator = self.inner.at(k_point)
        fields = self._to_unknowns(operator, self._inner_magnetic)
        terms = self._displacement_coefficients(operator)
        stiffness = terms @ self.gram @ terms.T
        rows = np.arange(operator.depth.size, len(fields))
        stiffness[rows, rows] += _RIDGE
        guided_limit = self.problem.guided_limit(k_point)
        projection = RitzProjection(operator, fields, stiffness, guided_limit, self._outer_matrices)
        modes = projection.modes(self.problem.count, guard_modes, self.tolerance / 10, full_basis)
        if full_basis:
            fields = self._to_unknowns(self.problem.at(k_point), self.fields)
        return replace(modes, vectors=combine_fields(modes.vectors, fields))

    def add_snapshots(self, snapshots: Fields) -> "ReducedSlab":
        """Return the model in a basis that also spans the magnetic fields `snapshots`.

        A direction's squared norm is about the error of leaving it out. Several such errors add, so only
        those below an eighth of the tolerance are dropped.
        """
        fields = _extend_basis(self.problem, self.fields, snapshots, self.tolerance / 8)
        return replace(self, fields=fields, gram=_eta_gram_matrix(self.problem, fields, self.gram))

    def probe(self, k_points: Floats) -> list[BasisProbe]:
        """Return the outcome of testing the basis at each k-point."""
        return self.problem.map(self._probe_at, list(k_points))

    def _probe_at(self, k_point: Floats) -> BasisProbe:
        """Return the basis's error at a k-point, from the full residuals, with snapshots if it fails.

        A guard mode fails only if its error exceeds 30% of its distance from the wanted ones, so that it
        might cross them.
        """
        problem, operator = self.problem, self.problem.at(k_point)
        modes = self.modes(k_point, GUARD_MODES, full_basis=True)
        residuals = operator.apply(modes.vectors, modes.frequencies, modes.guided_limit)
        errors = PROBE_SAFETY_FACTOR * operator.residual_errors(residuals, modes.frequencies)[1]
        errors += rayleigh_errors(modes.vectors, residuals, modes.frequencies)
        snapshots = None
        if not (errors <= modes.allowed_errors(problem.count, self.tolerance, guard_fraction=0.3)).all():
            exact, _ = problem.solve(k_point, modes.vectors, self.tolerance / 2)
            snapshots = _magnetic_snapshots(problem, k_point, exact)
        return BasisProbe(k_point, modes.max_guided_error(errors, problem.count), snapshots)

    @cached_property
    def _inner_magnetic(self) -> Fields:
        """The basis fields, truncated to the inner plane waves."""
        return np.ascontiguousarray(self.fields[..., : len(self.inner.plane)])

    @cached_property
    def _outer_matrices(self) -> Fields:
        """The outer plane waves' terms (2, n, n) in the projected stiffness and mass, apart from C† η C.

        They are evaluated once, at the anchors' mean k-point and at half of the highest ω² that is guided
        there.
        """
        k_point = self.problem.layout.anchors.mean(axis=0)
        operator, guided_limit = self.problem.at(k_point), self.problem.guided_limit(k_point)
        fields = self._to_unknowns(operator, self.fields)
        fields[..., : len(self.inner.plane)] = 0
        projection = RitzProjection(operator, fields, np.zeros((len(fields),) * 2), guided_limit)
        return projection.matrices(guided_limit**2 / 2)

    def _to_unknowns(self, operator: SlabOperator, magnetic: Fields) -> Fields:
        """Return the basis as unknowns (s, h) at the operator's k-point: h = H·ŝ, and s = (H·q̂)′ + q Hz.

        The unit vectors of the unknowns of G = 0 come first, and the `magnetic` fields follow.
        """
        depth = operator.depth
        size, count, (x, y) = depth.size, len(depth.h), match_precision(magnetic, operator.q_hat)
        hx, hy, hz = magnetic[:, :count], magnetic[:, count : 2 * count], magnetic[:, 2 * count :]
        fields = np.zeros((size + len(magnetic), size, len(x)), dtype=magnetic.dtype)
        fields[:size, :, 0] = np.eye(size)
        s, h = operator.split(fields[size:])
        d_dz, q = match_precision(hz, depth.d_dz), match_precision(hz, operator.q)
        np.add(d_dz @ (x * hx + y * hy), q * hz, out=s)
        np.subtract(x * hy, y * hx, out=h)
        return fields

    def _displacement_coefficients(self, operator: SlabOperator) -> Floats:
        """Return the D of each field of `_to_unknowns`, as coefficients of the displacements in `gram`."""
        depth, count = operator.depth, len(self.fields)
        unknowns = np.eye(depth.size)[..., None]
        uniform = displacement_field(depth, operator.q[:1], operator.q_hat[:, :1], unknowns)[..., 0]
        terms = np.zeros((depth.size + count, len(self.gram)))
        terms[: depth.size, : uniform.shape[1]] = uniform
        rows = np.arange(count)[:, None]
        terms[depth.size + rows, uniform.shape[1] + 3 * rows + np.arange(3)] = 1, *operator.k_point
        return terms


def reduce_slab(solution: SlabSolution, tolerance: float, update: Update) -> ReducedSlab:
    """Return a reduced model that reproduces the solution's full problem to a relative `tolerance`.

    Few modes are guided near Γ, so no probe lies within a tenth of the zone's radius of it, and the
    candidates are repeated at 0.8 as well as at 0.5 of their distance from Γ. `update` receives the progress,
    from 0 to 1.
    """
    problem = solution.problem
    anchors, corners = problem.layout.anchors, problem.layout.corners
    snapshots = list(map(partial(_magnetic_snapshots, problem), anchors, solution.modes))
    candidates = probe_candidates(corners, scales=(0.5, 0.8))
    candidates = candidates[np.hypot(*candidates.T) > 0.1 * np.hypot(*corners.T).max()]
    sampled = np.vstack([anchors, np.zeros(2)])
    empty = ReducedSlab(problem, snapshots[0][:0], np.empty((0, 0)), solution.errors, tolerance)
    reduced, error = enrich_basis(
        empty, snapshots, sampled, candidates, lambda rounds, remark: update(1 - 0.5**rounds, remark)
    )
    return replace(reduced, errors=solution.errors + error)


def _magnetic_snapshots(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Fields:
    """Return the modes' magnetic fields without their G = 0 part, laid out like `ReducedSlab.fields`.

    Let E = S⁻¹ s, which is proportional to the ŝ component of the electric field. Then Hz = q E, and H·q̂ is
    about −E′. The latter is corrected so that the curl of H reproduces s exactly.
    """
    operator, depth = problem.at(k_point), problem.depth
    (s, h), (x, y) = operator.split(modes.vectors), operator.q_hat
    admittances = operator.admittances(modes.cladding_frequencies)
    electric, _ = operator.split(operator.mass(modes.vectors, admittances))
    along_q = -depth.s.derivative(depth.h) @ electric
    missing_curl = s - operator.q**2 * electric - depth.d_dz @ along_q
    along_q += np.linalg.pinv(depth.d_dz, rcond=1e-9) @ missing_curl
    magnetic = np.concatenate([x * along_q - y * h, y * along_q + x * h, operator.q * electric], axis=1)
    magnetic[..., 0] = 0
    # Each snapshot is scaled so that ∫ |D|² / ε is about 1, or less for a guard mode.
    is_guard = ~modes.guided | (np.arange(len(s)) >= problem.count)
    scales = np.where(is_guard, _GUARD_WEIGHT, 1) / modes.frequencies / math.sqrt(operator.plane.mean_epsilon)
    return match_precision(s, magnetic * scales[:, None, None])


def _extend_basis(problem: SlabProblem, basis: Fields, fields: Fields, threshold: float) -> Fields:
    """Return `basis`, extended by the new directions of `fields` with a squared norm above `threshold`.

    The result is orthonormal in the norm of ∇H. A tenth of the Brillouin zone's area is added to |G|², as a
    typical k².
    """
    depth, shape = problem.depth, fields.shape[1:]
    stiffness = np.concatenate([depth.h.stiffness, depth.h.stiffness, depth.s.stiffness])
    weights = np.sqrt(stiffness[:, None] + problem.plane.g_norms**2 + 0.1 / problem.layout.medium.cell.area)
    old, new = ((part * weights).reshape(len(part), weights.size) for part in (basis, fields))
    new -= (new @ old.conj().T) @ old
    new = canonical_orthogonalization(overlap_matrix(new, new), threshold) @ new
    return np.concatenate([basis, match_precision(basis, new.reshape(-1, *shape) / weights)])


def _eta_gram_matrix(problem: SlabProblem, magnetic: Fields, old_gram: Fields) -> Fields:
    """Return `ReducedSlab.gram` for the `magnetic` basis fields, reusing its leading block `old_gram`.

    The displacement of a field is D = (−Hy′ − qy Hz, Hx′ + qx Hz, qx Hy − qy Hx), with q = G + k.
    """
    depth, plane = problem.depth, problem.plane
    count, components = len(depth.h), 2 * len(depth.s) + len(depth.h)
    hx, hy, hz = magnetic[:, :count], magnetic[:, count : 2 * count], magnetic[:, 2 * count :]
    x, y = match_precision(hz, plane.g_vectors.T)
    d_dz, zero = match_precision(hz, depth.d_dz), np.zeros_like(hz)
    displacements = np.zeros((components + 3 * len(magnetic), components, len(plane)), dtype=magnetic.dtype)
    displacements[:components, :, 0] = np.eye(components)
    terms = (-d_dz @ hy - y * hz, d_dz @ hx + x * hz, x * hy - y * hx), (zero, hz, hy), (-hz, zero, -hx)
    for index, parts in enumerate(terms):
        np.concatenate(parts, axis=1, out=displacements[components + index :: 3])
    gram = np.zeros((len(displacements), len(displacements)), dtype=np.result_type(displacements, np.float64))

    def fill(start: int) -> None:
        stop = start + _GRAM_BATCH_ROWS
        products = plane.multiply(depth, displacements[start:stop])
        gram[start:stop, :stop] = overlap_matrix(products, displacements[:stop])

    gram[: len(old_gram), : len(old_gram)] = old_gram
    problem.map(fill, range(len(old_gram), len(displacements), _GRAM_BATCH_ROWS))
    return hermitian_from_lower(gram)
