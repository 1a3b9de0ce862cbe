"""A reduced basis: the magnetic fields of the modes at a few k-points span those of the whole zone.

D = (ik + ∇) × H is linear in k, so C† η C comes at any k from one small matrix, with no Fourier transform.
The rest of T is found wave by wave. The wave G = 0, which decides what happens at the light line and near Γ,
is left out of the fields, and all its unknowns are kept instead.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.progress import Update
from fabkit.solvers.pwe.operators import Fields, like
from fabkit.solvers.pwe.reduced import spread_out
from fabkit.solvers.slab.convergence import SlabProblem, SlabSolution
from fabkit.solvers.slab.davidson import SPARES, allowed_errors, residual_errors
from fabkit.solvers.slab.operator import SlabOperator
from fabkit.solvers.slab.ritz import Projection, RitzModes, combined

_MOST_ROUNDS = 8
_PROBES = 3
_UNSEEN = 1.5
"""How much worse the basis may be between the probes than at them."""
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
    magnetic: Fields
    gram: Fields
    errors: Floats
    tolerance: float

    @cached_property
    def inner(self) -> SlabProblem:
        """The problem cut down to the long waves. What the others add to T, beside η, hardly moves with k."""
        plane = self.problem.plane
        radius = _INNER * np.hypot(*self.problem.layout.corners.T).max() * self.tolerance**-0.25
        size = np.searchsorted(plane.lengths, radius)
        return replace(
            self.problem, plane=replace(plane, indices=plane.indices[:size], waves=plane.waves[:size])
        )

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
            fields = self._fields(self.problem.at(k_point), self.magnetic)
        return replace(modes, vectors=combined(modes.vectors, fields))

    def polished(self, k_point: Floats, tolerance: float) -> RitzModes:
        """Solved in the whole basis."""
        return self.problem.solve(k_point, self.modes(k_point, SPARES, whole=True).vectors, tolerance)[0]

    @cached_property
    def _inner_magnetic(self) -> Fields:
        return np.ascontiguousarray(self.magnetic[..., : len(self.inner.plane)])

    @cached_property
    def _outer(self) -> Fields:
        """The short waves' part of A and M, beside η, at a middling k-point and frequency."""
        k_point = self.problem.layout.anchors.mean(axis=0)
        operator, ceiling = self.problem.at(k_point), self.problem.ceiling(k_point)
        fields = self._fields(operator, self.magnetic)
        fields[..., : len(self.inner.plane)] = 0
        return Projection(operator, fields, np.zeros((len(fields),) * 2), ceiling).matrices(ceiling**2 / 2)

    def _fields(self, operator: SlabOperator, magnetic: Fields) -> Fields:
        """The (s, h) of the basis at a k-point: h = H·ŝ, and s = (H·q̂)′ + q Hz."""
        depth = operator.depth
        size, count, (x, y) = depth.size, len(depth.h), like(magnetic, operator.unit)
        hx, hy, hz = magnetic[:, :count], magnetic[:, count : 2 * count], magnetic[:, 2 * count :]
        fields = np.zeros((size + len(magnetic), size, len(x)), dtype=magnetic.dtype)
        fields[:size, :, 0] = np.eye(size)
        s, h = operator.split(fields[size:])
        np.add(like(hz, depth.slope) @ (x * hx + y * hy), like(hz, operator.q) * hz, out=s)
        np.subtract(x * hy, y * hx, out=h)
        return fields

    def _terms(self, operator: SlabOperator) -> Floats:
        """Each field's D, as a row over what `gram` is between."""
        depth, count, (x, y) = operator.depth, len(self.magnetic), operator.unit[:, 0]
        s, h = np.split(np.eye(depth.size), [len(depth.s)])
        slope = depth.slope @ h
        uniform = np.vstack([-y * s - x * slope, x * s - y * slope, operator.q[0] * h]).T
        terms = np.zeros((depth.size + count, len(self.gram)))
        terms[: depth.size, : uniform.shape[1]] = uniform
        rows = np.arange(count)[:, None]
        terms[depth.size + rows, uniform.shape[1] + 3 * rows + np.arange(3)] = 1, *operator.k_point
        return terms


def reduce_slab(solution: SlabSolution, tolerance: float, update: Update) -> ReducedSlab:
    """A basis whose frequencies are within `tolerance` of those of the solution's own problem.

    It is tested at the k-points furthest from those that it was built on, and enriched until it passes.
    """
    problem, anchors = solution.problem, solution.problem.layout.anchors
    corners = problem.layout.corners
    middles = (corners[:, None] + corners).reshape(-1, 2) / 2
    candidates = np.vstack([middles, (middles + corners.mean(axis=0)) / 2, middles / 2, 0.8 * middles])
    candidates = candidates[np.hypot(*candidates.T) > 0.1 * np.hypot(*corners.T).max()]
    additions = [
        _magnetic(problem.at(k), modes, problem.count)
        for k, modes in zip(anchors, solution.modes, strict=True)
    ]
    magnetic, visited, worst = additions[0][:0], np.vstack([anchors, np.zeros(2)]), 0.0
    gram = np.empty((0, 0))
    for round_ in range(_MOST_ROUNDS):
        magnetic = _extended(problem, magnetic, np.concatenate(additions), tolerance / 8)
        gram = _gram(problem, magnetic, gram)
        reduced = ReducedSlab(problem, magnetic, gram, solution.errors, tolerance)
        update(1 - 0.5**round_, f"{len(magnetic)} fields")
        probes = spread_out(visited, candidates, _PROBES, 1e-6)[len(visited) :]
        visited = np.vstack([visited, probes])
        tests = problem.map(partial(_probe, reduced), list(probes))
        worst = max((error for error, _ in tests), default=min(worst, tolerance))
        if not (additions := [fields for _, fields in tests if fields is not None]):
            break
    return replace(reduced, errors=solution.errors + worst)


def _probe(reduced: ReducedSlab, k_point: Floats) -> tuple[float, Fields | None]:
    """The basis's error at a k-point and, if that is too large, the fields that it lacks."""
    problem, operator = reduced.problem, reduced.problem.at(k_point)
    modes, tolerance = reduced.modes(k_point, SPARES, whole=True), reduced.tolerance
    residuals = operator.apply(modes.vectors, modes.frequencies, operator.admittances(modes.clipped))
    errors = _UNSEEN * residual_errors(operator, residuals, modes.frequencies)[1]
    errors += np.abs(np.vecdot(modes.vectors, residuals).sum(axis=1)) / (2 * modes.frequencies**2)
    worst = float(errors[: problem.count][modes.guided[: problem.count]].max(initial=0))
    if (errors <= allowed_errors(modes, problem.count, tolerance, slack=0.3)).all():
        return worst, None
    return worst, _magnetic(operator, problem.solve(k_point, modes.vectors, tolerance / 2)[0], problem.count)


def _magnetic(operator: SlabOperator, modes: RitzModes, count: int) -> Fields:
    """H, which unlike s and h varies smoothly with k. With E = S⁻¹ s, Hz = q E, and H·q̂ is about −E′."""
    depth, (s, h), (x, y) = operator.depth, operator.split(modes.vectors), operator.unit
    electric, _ = operator.split(operator.mass(modes.vectors, operator.admittances(modes.clipped)))
    along = -depth.s.derivative(depth.h) @ electric
    along += np.linalg.pinv(depth.slope, rcond=1e-9) @ (s - operator.q**2 * electric - depth.slope @ along)
    magnetic = np.concatenate([x * along - y * h, y * along + x * h, operator.q * electric], axis=1)
    magnetic[..., 0] = 0
    # Scaled so that ∫ |D|² / ε is 1, and less for a spare mode, which need not be spanned as well.
    spare = ~modes.guided | (np.arange(len(s)) >= count)
    scales = np.where(spare, _SPARE_WEIGHT, 1) / modes.frequencies / math.sqrt(operator.plane.mean_epsilon)
    return like(s, magnetic * scales[:, None, None])


def _extended(problem: SlabProblem, basis: Fields, fields: Fields, least: float) -> Fields:
    """A basis that is orthonormal in the norm of ∇H, with all in `fields` that is new by over `least`."""
    depth, shape = problem.depth, fields.shape[1:]
    stiffness = np.concatenate([depth.h.stiffness, depth.h.stiffness, depth.s.stiffness])
    weights = np.sqrt(stiffness[:, None] + problem.plane.lengths**2 + 0.1 / problem.layout.medium.cell.area)
    old, new = ((part * weights).reshape(len(part), weights.size) for part in (basis, fields))
    new -= (new @ old.conj().T) @ old
    values, directions = np.linalg.eigh(new.conj() @ new.T)
    new = (directions[:, values > least] / np.sqrt(values[values > least])).T @ new
    return np.concatenate([basis, like(basis, new.reshape(-1, *shape) / weights)])


def _gram(problem: SlabProblem, magnetic: Fields, known: Fields) -> Fields:
    """With D = (−Hy′ − qy Hz, Hx′ + qx Hz, qx Hy − qy Hx), where q = G + k. The `known` rows are kept."""
    depth, plane = problem.depth, problem.plane
    count, components = len(depth.h), 2 * len(depth.s) + len(depth.h)
    hx, hy, hz = magnetic[:, :count], magnetic[:, count : 2 * count], magnetic[:, 2 * count :]
    (x, y), slope, zero = like(hz, plane.waves.T), like(hz, depth.slope), np.zeros_like(hz)
    atoms = np.zeros((components + 3 * len(magnetic), components, len(plane)), dtype=magnetic.dtype)
    atoms[:components, :, 0] = np.eye(components)
    terms = (-slope @ hy - y * hz, slope @ hx + x * hz, x * hy - y * hx), (zero, hz, hy), (-hz, zero, -hx)
    for index, parts in enumerate(terms):
        np.concatenate(parts, axis=1, out=atoms[components + index :: 3])
    rows = atoms.reshape(len(atoms), -1)
    gram = np.zeros((len(atoms), len(atoms)), dtype=np.result_type(atoms, np.float64))

    def fill(start: int) -> None:
        stop = start + _ATOMS_AT_ONCE
        products = plane.eta(atoms[start:stop], len(depth.s))
        gram[start:stop, :stop] = products.reshape(len(products), -1).conj() @ rows[:stop].T

    gram[: len(known), : len(known)] = known
    problem.map(fill, range(len(known), len(atoms), _ATOMS_AT_ONCE))
    return np.tril(gram) + np.tril(gram, -1).conj().T
