"""The guided modes within a space of fields: a small eigenproblem A(ω) c = ω² M(ω) c that is nonlinear in ω.

Under the light line each eigenvalue λn(ω) of the pair (A, M) falls as ω rises, so that band n is the one
root of λn(ω) = ω². It is guided exactly if λn is below ω² on the light line, however close under it the root
lies. So one linear problem counts the guided modes. In t = √(light² − ω²), λn is nearly a straight line.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import get_lapack_funcs

from fabkit.core.arrays import Bools, Floats
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.numerics.linalg import (
    Fields,
    canonical_orthogonalization,
    combine_fields,
    flatten_fields,
    match_precision,
    overlap_matrix,
)
from fabkit.solvers.slab.operator import SlabOperator

_NEAR = 4.0
"""Beyond this many times |k|, a wave's terms are as good as linear in ω², to 1e-6 in a frequency."""
_MAX_NEWTON_STEPS = 12
_ROUGH = 0.01
"""The tolerance for a guided mode beyond those that are wanted."""
SPARES = 3
"""Modes beyond the guided or wanted ones are iterated too, since one of them may yet sink below those."""

_MOST_STEPS = 60
_SPARE_SLACK = 0.02
"""A spare mode may err by this share of its distance from the ceiling, or from the last wanted mode."""


@dataclass(frozen=True, eq=False)
class RitzModes:
    """The lowest modes. The guided ones come first; the rest have their claddings held at the ceiling.

    Attributes:
        frequencies: a/λ, which is above `ceiling` for a mode that is not guided.
        cutoffs: √λn / ceiling − 1 at the ceiling, which passes smoothly through 0 where a band is cut off.
        vectors: (modes, ...), each with unit mass.
    """

    frequencies: Floats
    cutoffs: Floats
    vectors: Fields
    ceiling: float

    @property
    def guided(self) -> Bools:
        return self.cutoffs < 0

    @property
    def clipped(self) -> Floats:
        return np.minimum(self.frequencies, self.ceiling)

    def guided_count(self, limit: int) -> int:
        return min(int(self.guided.sum()), limit)

    def max_guided_error(self, errors: Floats, count: int) -> float:
        return float(errors[:count][self.guided[:count]].max(initial=0))


class Projection:
    """T between some fields. The claddings enter through a few traces of each wave on the faces.

    `given` is the matrix of C† η C, and `outer` what any waves that the fields leave out add to A and M.
    """

    def __init__(
        self,
        operator: SlabOperator,
        fields: Fields,
        given: Fields,
        ceiling: float,
        outer: Fields | float = 0.0,
    ) -> None:
        depth, (s, h) = operator.depth, operator.split(fields)
        diagonal = 1 / (depth.s.stiffness[:, None] + operator.q**2)
        free = s * match_precision(s, diagonal)
        sums = np.array([[1.0]] if len(depth.claddings) == 1 else [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        h_traces = match_precision(h, sums @ depth.h.faces) @ h
        s_traces = match_precision(s, sums @ depth.s.faces) @ free
        traces = np.array([h_traces, s_traces])
        self._green = (depth.s.faces[:, None] * depth.s.faces) @ diagonal
        self._squares, self._claddings = operator.q**2, depth.claddings[:, None]
        self._light, self._ceiling = float(operator.q[0]) / depth.film.cladding_index, ceiling

        split = int(np.searchsorted(operator.plane.lengths, _NEAR * operator.q[0] + 1e-9))
        double = np.result_type(fields, np.float64)
        self._near, self._traces = slice(split), traces[..., :split].reshape(2, len(s), -1).astype(double)
        far = traces[..., split:].reshape(2, len(s), -1)
        top, low = self._weights(slice(split, None), ceiling**2 * np.array([1, 0.25]))
        mass = overlap_matrix(s, free) + overlap_matrix(h, h)
        self._top = np.array([given, mass], dtype=double) + _weighted(far, top) + outer
        self._slope = _weighted(far, (top - low) / (0.75 * ceiling**2)).astype(double)
        (self._solver,) = get_lapack_funcs(("hegvx" if double.kind == "c" else "sygvx",), dtype=double)

    def matrices(self, square: float) -> Fields:
        """A and M at an ω²."""
        return self._matrices(square, self._weights(self._near, np.array([square]))[0])

    def modes(self, count: int, spares: int, tolerance: float, solve_spares: bool = True) -> RitzModes:
        """Up to `count` guided modes, each to a relative `tolerance`, and then `spares` more.

        Newton's method takes the bands from the top down. Each step settles all whose roots lie near its t.
        """
        top = self._light**2
        start = t = math.sqrt(max(top - self._ceiling**2, 0))
        values, slopes, vectors = self._eigenpairs(t, min(count + spares, self._top.shape[1]))
        guided = int((values < self._ceiling**2).sum())
        size = min(min(guided, count) + spares, len(values))
        squares, found = values[:size].copy(), vectors[:size].copy()
        cutoffs = np.sqrt(squares) / self._ceiling - 1
        solved = min(guided, size if solve_spares else count)
        pending = solved
        steps = 0
        while pending:
            tangents = zip(values.tolist(), slopes.tolist(), strict=True)
            roots = [_root(top - value + slope * t, slope) for value, slope in tangents]
            roots = [min(max(root, start), 0.9999 * self._light) for root in roots]
            order = sorted(range(len(roots)), key=lambda row: -roots[row])
            last = -1.0
            while pending:
                root = roots[order[pending - 1]]
                allowed = (tolerance if pending <= count else _ROUGH) * (top - root**2)
                # Degenerate modes must come from one eigenproblem, or they might be the same mode twice.
                if (root - t) ** 2 > allowed and root - last > 1e-4 * root and steps < _MAX_NEWTON_STEPS:
                    t, steps = root, steps + 1
                    values, slopes, vectors = self._eigenpairs(t, min(pending + 1, size))
                    break
                pending, last, steps = pending - 1, root, 0
                squares[pending], found[pending] = top - root**2, vectors[order[pending]]
        rows = np.concatenate([np.argsort(squares[:solved], kind="stable"), np.arange(solved, size)])
        return RitzModes(np.sqrt(squares[rows]), cutoffs, found[rows], self._ceiling)

    def _eigenpairs(self, t: float, count: int) -> tuple[Floats, Floats, Fields]:
        """The lowest λ, dλ/dt and the vectors. Solving the pair (M, A) for 1/λ keeps digits near Γ."""
        step = 1e-5 * self._light
        square, lower = self._light**2 - t * t, self._light**2 - (t + step) ** 2
        weights, moved = self._weights(self._near, np.array([square, lower]))
        stiffness, mass = self._matrices(square, weights)
        size = len(mass)
        first = size - count + 1
        inverses, vectors, _, _, failed = self._solver(mass, stiffness, range="I", il=first, iu=size)
        if failed:
            raise np.linalg.LinAlgError("The fields of the slab's basis are not independent.")
        values = 1 / np.maximum(inverses[count - 1 :: -1], 1e-30)
        vectors = vectors.T[::-1] * np.sqrt(values)[:, None]
        near = np.vecdot(np.abs(vectors @ self._traces) ** 2, (moved - weights)[:, None])
        far = (lower - square) * np.vecdot(vectors.conj() @ self._slope, vectors.conj()).real
        stiffer, heavier = near + far
        return values, np.maximum(stiffer - values * heavier, 0) / step, vectors

    def _matrices(self, square: float, weights: Floats) -> Fields:
        return _weighted(self._traces, weights) + self._top + (square - self._ceiling**2) * self._slope

    def _weights(self, waves: slice, squares: Floats) -> Floats:
        """(ω², 2, traces): of the squared traces in A, and in M, where they are Woodbury's for S⁻¹.

        With two faces, the product of their traces is written with the square of their sum.
        """
        green = self._green[..., waves]
        decays = np.sqrt(np.maximum(self._squares[waves] - self._claddings * squares[:, None, None], 0))
        if len(green) == 1:
            return np.concatenate([decays / self._claddings, decays / (-1 - decays * green[0, 0])], axis=1)
        above, below = decays[:, 0], decays[:, 1]
        first, second, cross = 1 + above * green[0, 0], 1 + below * green[1, 1], above * below * green[0, 1]
        determinant = first * second - cross * green[0, 1]
        in_mass = -np.array([above * second + cross, below * first + cross, -cross]) / determinant
        in_stiffness = np.array([above / self._claddings[0], below / self._claddings[1], 0 * cross])
        return np.array([in_stiffness, in_mass]).transpose(2, 0, 1, 3).reshape(len(squares), 2, -1)


def _root(room: float, slope: float) -> float:
    """The positive root of t² + slope · t = room, or 0."""
    return 2 * room / (slope + math.sqrt(slope**2 + 4 * room)) if room > 0 else 0.0


def _weighted(traces: Fields, weights: Floats) -> Fields:
    return (traces.conj() * match_precision(traces, weights)[:, None]) @ traces.transpose(0, 2, 1)


def first_guess(operator: SlabOperator, ceiling: float, count: int, real: bool) -> Fields:
    """Seeded noise, smoothed by inverse iteration. It has no symmetry, so no kind of mode is absent."""
    polynomials, plane_waves = operator.depth.size, len(operator.plane)
    shape = min(count, polynomials * plane_waves // 2), polynomials, plane_waves
    noise = np.random.default_rng(0).standard_normal((2, *shape), dtype=np.float32)
    fields = noise[0] if real else noise[0] + 1j * noise[1]
    admittances = operator.admittances(np.array([0.9 * ceiling]))
    for _ in range(3):
        fields = operator.precondition(operator.mass(fields, admittances))
        fields = np.linalg.qr(flatten_fields(fields).T)[0].T.reshape(shape)
    return fields


def guided_modes(
    operator: SlabOperator, ceiling: float, guess: Fields, count: int, tolerance: float
) -> tuple[RitzModes, float]:
    """Up to `count` guided modes with their spares, and the relative error that is left in their a/λ.

    The space is kept orthonormal under C† η C, so that single precision is enough.
    """
    space, products = _extended(operator, guess[:0], guess[:0], guess)
    for step in range(_MOST_STEPS):
        stop_if_abandoned()
        stiffness = overlap_matrix(space, products)
        exactness = max(tolerance / 2, 1e-3 * (step == 0))  # the guess is seldom good enough to deserve more
        modes = Projection(operator, space, stiffness, ceiling).modes(count, SPARES, exactness)
        fields, weighted = combine_fields(modes.vectors, space), combine_fields(modes.vectors, products)
        residuals = weighted + operator.local(fields, modes.frequencies, ceiling)
        corrections, errors = residual_errors(operator, residuals, modes.frequencies)
        unsettled = errors > allowed_errors(modes, count, tolerance)
        missing = modes.guided_count(count) + SPARES - len(fields)
        if step and not unsettled.any() and (missing <= 0 or len(space) > len(fields)):
            break
        corrections = corrections if missing > 0 or not unsettled.any() else corrections[unsettled]
        if len(space) > 3 * len(fields) + 6:
            space, products = _orthonormal(fields, weighted)
        size = len(space)
        space, products = _extended(operator, space, products, corrections)
        if step and len(space) == size:
            break
    return replace(modes, vectors=fields), modes.max_guided_error(errors, count)


def allowed_errors(modes: RitzModes, count: int, tolerance: float, slack: float = _SPARE_SLACK) -> Floats:
    limit = modes.frequencies[count - 1] if modes.guided_count(count) == count else modes.ceiling
    return np.maximum(tolerance, slack * (1 - limit / modes.frequencies))


def residual_errors(operator: SlabOperator, residuals: Fields, frequencies: Floats) -> tuple[Fields, Floats]:
    """The corrections to modes of unit mass, and the relative error of each a/λ, r† T(0)⁻¹ r / 2ω²."""
    corrections = operator.precondition(residuals)
    energies = np.vecdot(flatten_fields(residuals), flatten_fields(corrections))
    return corrections, np.abs(energies) / (2 * frequencies**2)


def rayleigh_errors(fields: Fields, residuals: Fields, frequencies: Floats) -> Floats:
    return np.abs(np.vecdot(fields, residuals).sum(axis=1)) / (2 * frequencies**2)


def _extended(
    operator: SlabOperator, space: Fields, products: Fields, fields: Fields
) -> tuple[Fields, Fields]:
    """The space and its products with C† η C, with what is new in `fields` appended."""
    for _ in range(2 if len(space) else 0):
        fields = fields - combine_fields(flatten_fields(fields) @ flatten_fields(products).conj().T, space)
    fields, weighted = _orthonormal(fields, operator.stiffness(fields))
    return np.concatenate([space, fields]), np.concatenate([products, weighted])


def _orthonormal(fields: Fields, weighted: Fields) -> tuple[Fields, Fields]:
    gram = overlap_matrix(fields, weighted)
    scales = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-30), dtype=np.float64)
    mixing = canonical_orthogonalization(gram * scales * scales[:, None], 1e-4) * scales
    return combine_fields(mixing, fields), combine_fields(mixing, weighted)
