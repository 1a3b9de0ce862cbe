"""A reduced basis: the magnetic fields of the modes at a few k-points span those of the whole zone.

D = (ik + ∇) × H is linear in k, so C† η C comes at any k from one small matrix, with no Fourier transform.
The rest of T is found wave by wave. The wave G = 0, which decides what happens at the light line and near Γ,
is left out of the fields, and all its unknowns are kept instead.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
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
from fabkit.solvers.slab.eigen import (
    SPARES,
    Projection,
    RitzModes,
    allowed_errors,
    rayleigh_errors,
    residual_errors,
)
from fabkit.solvers.slab.operator import SlabOperator, displacement_of

_INNER = 1.0
"""The inner waves reach to this many times the zone's radius, over the fourth root of the tolerance."""
_SPARE_WEIGHT = 0.25
_ATOMS_AT_ONCE = 12
_RIDGE = 5e-7
"""Some sums of the fields are gradients, with no D. This keeps rounding from making their energy negative."""


@dataclass(frozen=True, eq=False)
class ReducedSlab:
    """The modes of one sector at any folded k-point.

    Attributes:
        magnetic: (fields, components, waves): Hx and Hy in the polynomials of h, then Hz in those of s.
        gram: η between the unit displacements of G = 0, followed by the three terms of each field's D,
            which multiply 1, kx and ky.
        errors: the estimated relative error of the first, second, … mode.
        tolerance: the relative error that this basis may add.
    """

    problem: SlabProblem
    fields: Fields
    gram: Fields
    errors: Floats
    tolerance: float

    MAX_ROUNDS: ClassVar[int] = 8
    RETESTS_PROBES: ClassVar[bool] = False

    @cached_property
    def inner(self) -> SlabProblem:
        """The problem cut down to the long waves. What the others add to T, beside η, hardly moves with k."""
        plane = self.problem.plane
        radius = _INNER * np.hypot(*self.problem.layout.corners.T).max() * self.tolerance**-0.25
        size = np.searchsorted(plane.lengths, radius)
        truncated = replace(plane, indices=plane.indices[:size], waves=plane.waves[:size])
        return replace(self.problem, plane=truncated)

    def modes(self, k_point: Floats, spares: int, whole: bool = False) -> RitzModes:
        """With their fields as the vectors: in the `inner` waves, or in the `whole` basis."""
        operator = self.inner.at(k_point)
        fields, terms = self._fields(operator, self._inner_magnetic), self._terms(operator)
        stiffness = terms @ self.gram @ terms.T
        rows = np.arange(operator.depth.size, len(fields))
        stiffness[rows, rows] += _RIDGE
        projection = Projection(operator, fields, stiffness, self.problem.ceiling(k_point), self._outer)
        modes = projection.modes(self.problem.count, spares, self.tolerance / 10, solve_spares=whole)
        if whole:
            fields = self._fields(self.problem.at(k_point), self.fields)
        return replace(modes, vectors=combine_fields(modes.vectors, fields))

    def polished(self, k_point: Floats, tolerance: float) -> RitzModes:
        """Solved in the whole basis."""
        return self.problem.solve(k_point, self.modes(k_point, SPARES, whole=True).vectors, tolerance)[0]

    def add_snapshots(self, snapshots: Fields) -> "ReducedSlab":
        fields = _extended(self.problem, self.fields, snapshots, self.tolerance / 8)
        return replace(self, fields=fields, gram=_gram(self.problem, fields, self.gram))

    def probe(self, k_points: Floats) -> list[BasisProbe]:
        return self.problem.map(self._probe_at, list(k_points))

    def _probe_at(self, k_point: Floats) -> BasisProbe:
        problem, operator = self.problem, self.problem.at(k_point)
        modes = self.modes(k_point, SPARES, whole=True)
        residuals = operator.apply(modes.vectors, modes.frequencies, modes.ceiling)
        errors = PROBE_SAFETY_FACTOR * residual_errors(operator, residuals, modes.frequencies)[1]
        errors += rayleigh_errors(modes.vectors, residuals, modes.frequencies)
        snapshots = None
        if not (errors <= allowed_errors(modes, problem.count, self.tolerance, slack=0.3)).all():
            exact, _ = problem.solve(k_point, modes.vectors, self.tolerance / 2)
            snapshots = _magnetic(problem, k_point, exact)
        return BasisProbe(k_point, modes.max_guided_error(errors, problem.count), snapshots)

    @cached_property
    def _inner_magnetic(self) -> Fields:
        return np.ascontiguousarray(self.fields[..., : len(self.inner.plane)])

    @cached_property
    def _outer(self) -> Fields:
        """The short waves' part of A and M, beside η, at a middling k-point and frequency."""
        k_point = self.problem.layout.anchors.mean(axis=0)
        operator, ceiling = self.problem.at(k_point), self.problem.ceiling(k_point)
        fields = self._fields(operator, self.fields)
        fields[..., : len(self.inner.plane)] = 0
        return Projection(operator, fields, np.zeros((len(fields),) * 2), ceiling).matrices(ceiling**2 / 2)

    def _fields(self, operator: SlabOperator, magnetic: Fields) -> Fields:
        """The (s, h) of the basis at a k-point: h = H·ŝ, and s = (H·q̂)′ + q Hz."""
        depth = operator.depth
        size, count, (x, y) = depth.size, len(depth.h), match_precision(magnetic, operator.unit)
        hx, hy, hz = magnetic[:, :count], magnetic[:, count : 2 * count], magnetic[:, 2 * count :]
        fields = np.zeros((size + len(magnetic), size, len(x)), dtype=magnetic.dtype)
        fields[:size, :, 0] = np.eye(size)
        s, h = operator.split(fields[size:])
        slope, q = match_precision(hz, depth.slope), match_precision(hz, operator.q)
        np.add(slope @ (x * hx + y * hy), q * hz, out=s)
        np.subtract(x * hy, y * hx, out=h)
        return fields

    def _terms(self, operator: SlabOperator) -> Floats:
        """Each field's D, as a row over what `gram` is between."""
        depth, count = operator.depth, len(self.fields)
        unknowns = np.eye(depth.size)[..., None]
        uniform = displacement_of(depth, operator.q[:1], operator.unit[:, :1], unknowns)[..., 0]
        terms = np.zeros((depth.size + count, len(self.gram)))
        terms[: depth.size, : uniform.shape[1]] = uniform
        rows = np.arange(count)[:, None]
        terms[depth.size + rows, uniform.shape[1] + 3 * rows + np.arange(3)] = 1, *operator.k_point
        return terms


def reduce_slab(solution: SlabSolution, tolerance: float, update: Update) -> ReducedSlab:
    problem, layout = solution.problem, solution.problem.layout
    anchors, corners = layout.anchors, layout.corners
    snapshots = [_magnetic(problem, k, modes) for k, modes in zip(anchors, solution.modes, strict=True)]
    candidates = probe_candidates(corners, scales=(0.5, 0.8))
    candidates = candidates[np.hypot(*candidates.T) > 0.1 * np.hypot(*corners.T).max()]
    sampled = np.vstack([anchors, np.zeros(2)])
    empty = ReducedSlab(problem, snapshots[0][:0], np.empty((0, 0)), solution.errors, tolerance)
    reduced, error = enrich_basis(
        empty, snapshots, sampled, candidates, lambda rounds, remark: update(1 - 0.5**rounds, remark)
    )
    return replace(reduced, errors=solution.errors + error)


def _magnetic(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Fields:
    """H, which unlike s and h varies smoothly with k. With E = S⁻¹ s, Hz = q E, and H·q̂ is about −E′."""
    operator, depth = problem.at(k_point), problem.depth
    (s, h), (x, y) = operator.split(modes.vectors), operator.unit
    electric, _ = operator.split(operator.mass(modes.vectors, operator.admittances(modes.clipped)))
    along = -depth.s.derivative(depth.h) @ electric
    along += np.linalg.pinv(depth.slope, rcond=1e-9) @ (s - operator.q**2 * electric - depth.slope @ along)
    magnetic = np.concatenate([x * along - y * h, y * along + x * h, operator.q * electric], axis=1)
    magnetic[..., 0] = 0
    # Scaled so that ∫ |D|² / ε is 1, and less for a spare mode, which need not be spanned as well.
    spare = ~modes.guided | (np.arange(len(s)) >= problem.count)
    scales = np.where(spare, _SPARE_WEIGHT, 1) / modes.frequencies / math.sqrt(operator.plane.mean_epsilon)
    return match_precision(s, magnetic * scales[:, None, None])


def _extended(problem: SlabProblem, basis: Fields, fields: Fields, least: float) -> Fields:
    """A basis that is orthonormal in the norm of ∇H, with all in `fields` that is new by over `least`."""
    depth, shape = problem.depth, fields.shape[1:]
    stiffness = np.concatenate([depth.h.stiffness, depth.h.stiffness, depth.s.stiffness])
    weights = np.sqrt(stiffness[:, None] + problem.plane.lengths**2 + 0.1 / problem.layout.medium.cell.area)
    old, new = ((part * weights).reshape(len(part), weights.size) for part in (basis, fields))
    new -= (new @ old.conj().T) @ old
    new = canonical_orthogonalization(overlap_matrix(new, new), least) @ new
    return np.concatenate([basis, match_precision(basis, new.reshape(-1, *shape) / weights)])


def _gram(problem: SlabProblem, magnetic: Fields, known: Fields) -> Fields:
    """With D = (−Hy′ − qy Hz, Hx′ + qx Hz, qx Hy − qy Hx), where q = G + k. The `known` rows are kept."""
    depth, plane = problem.depth, problem.plane
    count, components = len(depth.h), 2 * len(depth.s) + len(depth.h)
    hx, hy, hz = magnetic[:, :count], magnetic[:, count : 2 * count], magnetic[:, 2 * count :]
    x, y = match_precision(hz, plane.waves.T)
    slope, zero = match_precision(hz, depth.slope), np.zeros_like(hz)
    atoms = np.zeros((components + 3 * len(magnetic), components, len(plane)), dtype=magnetic.dtype)
    atoms[:components, :, 0] = np.eye(components)
    terms = (-slope @ hy - y * hz, slope @ hx + x * hz, x * hy - y * hx), (zero, hz, hy), (-hz, zero, -hx)
    for index, parts in enumerate(terms):
        np.concatenate(parts, axis=1, out=atoms[components + index :: 3])
    gram = np.zeros((len(atoms), len(atoms)), dtype=np.result_type(atoms, np.float64))

    def fill(start: int) -> None:
        stop = start + _ATOMS_AT_ONCE
        products = plane.eta(atoms[start:stop], len(depth.s))
        gram[start:stop, :stop] = overlap_matrix(products, atoms[:stop])

    gram[: len(known), : len(known)] = known
    problem.map(fill, range(len(known), len(atoms), _ATOMS_AT_ONCE))
    return hermitian_from_lower(gram)
