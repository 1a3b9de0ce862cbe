"""The guided modes of a slab at one k-point, by Davidson's method with a nonlinear Rayleigh–Ritz step.

Maxwell's equations in the film are T(k, ω) x = 0, as derived in `operator`. For each plane wave k + G, the
unknowns x = (s, h) are polynomials in z for the in-plane components of D and H perpendicular to k + G. T is
the sum of the stiffness operator C† η C (with D = C x and η = 1/ε), a boundary term of the claddings, and −ω²
times the mass operator x → (S⁻¹ s, h), where S = |k + G|² − d²/dz². The claddings enter through their decay
constants χ = √(|k + G|² − ε ω²). A mode has unit mass if x† (S⁻¹ s, h) = 1.

Projected onto a subspace of fields, the equation is a small eigenproblem A(ω) c = ω² M(ω) c, which is
nonlinear in ω through the claddings. Below the light line each eigenvalue λn(ω) of the pair (A, M) falls as ω
rises, so band n is the single root of λn(ω) = ω². It is guided if and only if λn < ω² on the light line,
however close to it the root lies. So one linear eigenproblem counts the guided modes. As a function of
t = √(light line² − ω²), λn is nearly linear, and Newton's method finds the roots in a few steps.

Frequencies ω are a/λ. The `guided_limit` is the highest that counts as guided, at or just below the light
line. Wavenumbers are in units of 2π/a. Guard modes are extra modes that are iterated above the guided or
wanted ones, so that none of those is missed. Fields are arrays (fields, polynomials, plane waves), and their
`products` are the same fields with C† η C applied.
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

_EXACT_CLADDING_RADIUS = 4.0
"""The multiple of |k| up to which a plane wave's cladding terms are evaluated exactly at each frequency.

Beyond it they are interpolated linearly in ω², which is accurate to 1e-6 in a frequency. A larger radius
makes each Newton step slower.
"""
_MAX_NEWTON_STEPS = 12
"""The limit on Newton steps for one root. Convergence is quadratic, so it only guards against a cycle."""
_GUARD_NEWTON_TOLERANCE = 0.01
"""The relative tolerance of the root of a guided mode beyond the wanted ones, which is never reported."""
GUARD_MODES = 3
"""The number of modes iterated beyond the guided or wanted ones, since one may yet descend below those.

Each costs as much as a wanted mode. Three is a heuristic, which covers a degenerate pair with one to spare.
"""

_MAX_ITERATIONS = 60
"""A limit that only ends a stalled Davidson iteration. The error that then remains is returned."""
_GUARD_ERROR_FRACTION = 0.02
"""A guard mode's allowed error, as a fraction of its distance from the guided limit or the last wanted mode.

It only has to show that the mode will not cross that frequency. The fraction is cautious, because a residual
underestimates the error of a poorly converged mode, and a smaller one would cost more iterations.
"""


@dataclass(frozen=True, eq=False)
class RitzModes:
    """The lowest modes in a subspace, with the guided ones first.

    The claddings of the other modes are evaluated at the guided limit.

    Attributes:
        frequencies: a/λ, which is above `guided_limit` for a mode that is not guided.
        cutoff_offsets: √λn / ω − 1 at ω = `guided_limit`. It is negative for a guided mode, and passes
            smoothly through zero at a band's cutoff.
        vectors: (modes, ...), either coefficients in the subspace or fields, normalized to unit mass.
    """

    frequencies: Floats
    cutoff_offsets: Floats
    vectors: Fields
    guided_limit: float

    @property
    def guided(self) -> Bools:
        """Whether each mode is guided."""
        return self.cutoff_offsets < 0

    @property
    def cladding_frequencies(self) -> Floats:
        """The frequency at which each mode's claddings are evaluated: its own, up to the guided limit."""
        return np.minimum(self.frequencies, self.guided_limit)

    def guided_count(self, limit: int) -> int:
        """Return the number of guided modes, or `limit` if that is smaller."""
        return min(int(self.guided.sum()), limit)

    def max_guided_error(self, errors: Floats, count: int) -> float:
        """Return the largest of `errors` among the first `count` modes that are guided, or 0 if none is."""
        return float(errors[:count][self.guided[:count]].max(initial=0))

    def allowed_errors(
        self, count: int, tolerance: float, guard_fraction: float = _GUARD_ERROR_FRACTION
    ) -> Floats:
        """Return each mode's allowed relative error, which is `tolerance` except for the guard modes.

        A guard mode may err by `guard_fraction` of its relative distance above the last wanted mode, or
        above the guided limit if fewer than `count` are guided.
        """
        limit = self.frequencies[count - 1] if self.guided_count(count) == count else self.guided_limit
        return np.maximum(tolerance, guard_fraction * (1 - limit / self.frequencies))


class RitzProjection:
    """The operator T projected onto some `fields`, as the matrices A(ω) and M(ω).

    `stiffness` is the projection of C† η C, and `outer` (2, n, n) is what any plane waves that `fields` omit
    add to A and M. The claddings enter only through the traces of each plane wave: the values at the
    interfaces of h, and of S⁻¹ s without its boundary terms. A and M are therefore constant matrices plus
    weighted sums of squared traces. Those sums are exact for the near plane waves, with |G| up to
    `_EXACT_CLADDING_RADIUS` times |k|, and are interpolated linearly in ω² for all the other, far ones.
    """

    def __init__(
        self,
        operator: SlabOperator,
        fields: Fields,
        stiffness: Fields,
        guided_limit: float,
        outer: Fields | float = 0.0,
    ) -> None:
        depth, (s, h) = operator.depth, operator.split(fields)
        diagonal = 1 / (depth.s.stiffness[:, None] + operator.q**2)
        s_solved = s * match_precision(s, diagonal)
        # Two inequivalent interfaces have three traces: the upper, the lower and their sum.
        sums = np.array([[1.0]] if len(depth.claddings) == 1 else [[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]])
        h_traces = match_precision(h, sums @ depth.h.interface_values) @ h
        s_traces = match_precision(s, sums @ depth.s.interface_values) @ s_solved
        traces = np.array([h_traces, s_traces])
        self._green = (depth.s.interface_values[:, None] * depth.s.interface_values) @ diagonal
        self._q_squared, self._claddings = operator.q**2, depth.claddings[:, None]
        self._light_line, self._guided_limit = float(operator.q[0]) / depth.film.cladding_index, guided_limit

        near_radius = _EXACT_CLADDING_RADIUS * operator.q[0] + 1e-9
        near_count = int(np.searchsorted(operator.plane.g_norms, near_radius))
        self._near_waves, far_waves = slice(near_count), slice(near_count, None)
        double = np.result_type(fields, np.float64)
        self._traces = traces[..., self._near_waves].reshape(2, len(s), -1).astype(double)

        # The far plane waves are interpolated linearly in ω², through the guided limit and half of it.
        far = traces[..., far_waves].reshape(2, len(s), -1)
        at_limit, at_half_limit = self._trace_weights(far_waves, guided_limit**2 * np.array([1, 0.25]))
        mass = overlap_matrix(s, s_solved) + overlap_matrix(h, h)
        self._at_limit = np.array([stiffness, mass], dtype=double) + _weighted_gram(far, at_limit) + outer
        weight_slopes = (at_limit - at_half_limit) / (0.75 * guided_limit**2)
        self._far_slope = _weighted_gram(far, weight_slopes).astype(double)
        (self._solver,) = get_lapack_funcs(("hegvx" if double.kind == "c" else "sygvx",), dtype=double)

    def matrices(self, square: float) -> Fields:
        """Return A and M, stacked as (2, n, n), at ω² = `square`."""
        return self._matrices(square, self._trace_weights(self._near_waves, np.array([square]))[0])

    def modes(self, count: int, guard_modes: int, tolerance: float, solve_guards: bool = True) -> RitzModes:
        """Return up to `count` guided modes, each to a relative `tolerance`, followed by `guard_modes` more.

        The vectors are coefficients of the projection's fields. Unless `solve_guards`, the guard modes keep
        their values at the guided limit. Newton's method takes the bands from the highest down. One linear
        eigenproblem serves all the bands whose roots lie within the tolerance of its t. Roots within a
        relative 1e-4 of each other count as degenerate, and t is kept below 0.9999 of the light line so that
        ω stays positive.
        """
        light_squared = self._light_line**2
        t_min = t = math.sqrt(max(light_squared - self._guided_limit**2, 0))
        values, slopes, vectors = self._eigenpairs(t, min(count + guard_modes, self._at_limit.shape[1]))
        guided = int((values < self._guided_limit**2).sum())
        size = min(min(guided, count) + guard_modes, len(values))
        squares, ritz_vectors = values[:size].copy(), vectors[:size].copy()
        cutoff_offsets = np.sqrt(squares) / self._guided_limit - 1
        solved = min(guided, size if solve_guards else count)
        pending = solved
        steps = 0
        while pending:
            tangents = zip(values.tolist(), slopes.tolist(), strict=True)
            roots = [_positive_root(light_squared - value + slope * t, slope) for value, slope in tangents]
            roots = [min(max(root, t_min), 0.9999 * self._light_line) for root in roots]
            order = sorted(range(len(roots)), key=lambda row: -roots[row])
            last_root = -1.0
            while pending:
                root = roots[order[pending - 1]]
                root_tolerance = tolerance if pending <= count else _GUARD_NEWTON_TOLERANCE
                allowed = root_tolerance * (light_squared - root**2)
                # Degenerate modes must come from one eigenproblem, or they might be the same mode twice.
                if (root - t) ** 2 > allowed and root - last_root > 1e-4 * root and steps < _MAX_NEWTON_STEPS:
                    t, steps = root, steps + 1
                    values, slopes, vectors = self._eigenpairs(t, min(pending + 1, size))
                    break
                pending, last_root, steps = pending - 1, root, 0
                squares[pending], ritz_vectors[pending] = light_squared - root**2, vectors[order[pending]]
        rows = np.concatenate([np.argsort(squares[:solved], kind="stable"), np.arange(solved, size)])
        return RitzModes(np.sqrt(squares[rows]), cutoff_offsets, ritz_vectors[rows], self._guided_limit)

    def _eigenpairs(self, t: float, count: int) -> tuple[Floats, Floats, Fields]:
        """Return the lowest `count` eigenvalues λ at t, their dλ/dt, and their M-normalized row vectors.

        The reversed pair (M, A) is solved for 1/λ, which keeps the precision of the small first eigenvalue
        near Γ. The slopes come from first-order perturbation theory, with a forward difference of the
        matrices.
        """
        step = 1e-5 * self._light_line
        square, lower = self._light_line**2 - t * t, self._light_line**2 - (t + step) ** 2
        weights, stepped_weights = self._trace_weights(self._near_waves, np.array([square, lower]))
        stiffness, mass = self._matrices(square, weights)
        size = len(mass)
        first = size - count + 1
        inverses, vectors, _, _, failed = self._solver(mass, stiffness, range="I", il=first, iu=size)
        if failed:
            raise np.linalg.LinAlgError("The fields of the slab's basis are not independent.")
        values = 1 / np.maximum(inverses[count - 1 :: -1], 1e-30)
        vectors = vectors.T[::-1] * np.sqrt(values)[:, None]
        near = np.vecdot(np.abs(vectors @ self._traces) ** 2, (stepped_weights - weights)[:, None])
        far = (lower - square) * np.vecdot(vectors.conj() @ self._far_slope, vectors.conj()).real
        d_stiffness, d_mass = near + far
        return values, np.maximum(d_stiffness - values * d_mass, 0) / step, vectors

    def _matrices(self, square: float, weights: Floats) -> Fields:
        """Return A and M at ω² = `square`, given the near plane waves' trace `weights` at that frequency."""
        far_change = (square - self._guided_limit**2) * self._far_slope
        return _weighted_gram(self._traces, weights) + self._at_limit + far_change

    def _trace_weights(self, waves: slice, squares: Floats) -> Floats:
        """Return the weights (frequencies, 2, traces) of the squared traces in A and M, at ω² = `squares`.

        In A they are the admittances χ/ε. In M they come from the Woodbury identity for S⁻¹, with the Green's
        function between the interfaces. With two interfaces, the product of their traces is expressed by the
        square of their sum, which is a third trace.
        """
        green = self._green[..., waves]
        decays = np.sqrt(np.maximum(self._q_squared[waves] - self._claddings * squares[:, None, None], 0))
        if len(green) == 1:
            return np.concatenate([decays / self._claddings, decays / (-1 - decays * green[0, 0])], axis=1)
        above, below = decays[:, 0], decays[:, 1]
        first, second, cross = 1 + above * green[0, 0], 1 + below * green[1, 1], above * below * green[0, 1]
        determinant = first * second - cross * green[0, 1]
        in_mass = -np.array([above * second + cross, below * first + cross, -cross]) / determinant
        in_stiffness = np.array([above / self._claddings[0], below / self._claddings[1], 0 * cross])
        return np.array([in_stiffness, in_mass]).transpose(2, 0, 1, 3).reshape(len(squares), 2, -1)


def _positive_root(constant: float, slope: float) -> float:
    """Return the positive root of t² + slope · t = constant, or 0 if there is none."""
    return 2 * constant / (slope + math.sqrt(slope**2 + 4 * constant)) if constant > 0 else 0.0


def _weighted_gram(traces: Fields, weights: Floats) -> Fields:
    """Return Σw weights[m, w] traces[m, i, w]* traces[m, j, w], as an array (m, i, j)."""
    return (traces.conj() * match_precision(traces, weights)[:, None]) @ traces.transpose(0, 2, 1)


def random_guess(operator: SlabOperator, guided_limit: float, count: int, real: bool) -> Fields:
    """Return up to `count` starting fields, from seeded noise and three approximate inverse iterations.

    Noise has no symmetry, so no class of modes is absent from it. The claddings are evaluated at 0.9 of the
    guided limit, near the modes that are sought. The number of fields is also limited to half the number of
    unknowns.
    """
    polynomials, plane_waves = operator.depth.size, len(operator.plane)
    shape = min(count, polynomials * plane_waves // 2), polynomials, plane_waves
    noise = np.random.default_rng(0).standard_normal((2, *shape), dtype=np.float32)
    fields = noise[0] if real else noise[0] + 1j * noise[1]
    admittances = operator.admittances(np.array([0.9 * guided_limit]))
    for _ in range(3):
        fields = operator.precondition(operator.mass(fields, admittances))
        fields = np.linalg.qr(flatten_fields(fields).T)[0].T.reshape(shape)
    return fields


def guided_modes(
    operator: SlabOperator, guided_limit: float, guess: Fields, count: int, tolerance: float
) -> tuple[RitzModes, float]:
    """Return up to `count` guided modes and then the guard modes, and the largest relative error in a/λ.

    The subspace starts from the fields `guess`, and grows by the preconditioned residuals until the errors
    are within `tolerance`. It is restarted from the current modes when it holds about three times their
    number. It is kept orthonormal under C† η C, so that single precision is enough.
    """
    subspace, products = _extend_subspace(operator, guess[:0], guess[:0], guess)
    for iteration in range(_MAX_ITERATIONS):
        stop_if_abandoned()
        projection = RitzProjection(operator, subspace, overlap_matrix(subspace, products), guided_limit)
        # The first guess is seldom accurate enough to justify a tolerance below 1e-3.
        modes = projection.modes(count, GUARD_MODES, max(tolerance / 2, 1e-3 * (iteration == 0)))
        fields = combine_fields(modes.vectors, subspace)
        ritz_products = combine_fields(modes.vectors, products)
        residuals = ritz_products + operator.dispersive_part(fields, modes.frequencies, guided_limit)
        corrections, errors = operator.residual_errors(residuals, modes.frequencies)
        unconverged = errors > modes.allowed_errors(count, tolerance)
        missing = modes.guided_count(count) + GUARD_MODES - len(fields)
        if iteration and not unconverged.any() and (missing <= 0 or len(subspace) > len(fields)):
            break
        if missing <= 0 and unconverged.any():
            corrections = corrections[unconverged]
        if len(subspace) > 3 * len(fields) + 6:
            subspace, products = _orthonormalize(fields, ritz_products)
        size = len(subspace)
        subspace, products = _extend_subspace(operator, subspace, products, corrections)
        if iteration and len(subspace) == size:
            break
    return replace(modes, vectors=fields), modes.max_guided_error(errors, count)


def rayleigh_errors(fields: Fields, residuals: Fields, frequencies: Floats) -> Floats:
    """Return |x† T x| / (2ω²), the relative difference between each frequency and its Rayleigh quotient.

    The `fields` x have unit mass, and `residuals` is T x. The difference vanishes if ω was found with this
    same T.
    """
    return np.abs(np.vecdot(fields, residuals).sum(axis=1)) / (2 * frequencies**2)


def _extend_subspace(
    operator: SlabOperator, subspace: Fields, products: Fields, fields: Fields
) -> tuple[Fields, Fields]:
    """Return the subspace, extended so that it also spans `fields`, and C† η C applied to it.

    The projection is done twice, to remove its own rounding error.
    """
    for _ in range(2 if len(subspace) else 0):
        fields = fields - combine_fields(flatten_fields(fields) @ flatten_fields(products).conj().T, subspace)
    fields, new_products = _orthonormalize(fields, operator.stiffness(fields))
    return np.concatenate([subspace, fields]), np.concatenate([products, new_products])


def _orthonormalize(fields: Fields, products: Fields) -> tuple[Fields, Fields]:
    """Return combinations of `fields` that are orthonormal under C† η C, and C† η C applied to them.

    Directions with an eigenvalue below 1e-4 in the normalized Gram matrix are dropped, because they would
    amplify single-precision rounding.
    """
    gram = overlap_matrix(fields, products)
    scales = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-30), dtype=np.float64)
    coefficients = canonical_orthogonalization(gram * scales * scales[:, None], 1e-4) * scales
    return combine_fields(coefficients, fields), combine_fields(coefficients, products)
