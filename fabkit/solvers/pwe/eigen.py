"""The lowest modes of the 2D band problem A u = (a/λ)² B u at one k-point, by Knyazev's LOBPCG.

With q = k + G, TE has the stiffness operator A = q·(1/ε) q and the mass operator B = 1, and TM has A = |q|²
and B = ε. LOBPCG is the locally optimal block preconditioned conjugate gradient method. The block holds the
wanted modes and a few guard modes above them, which speed up the convergence of the highest wanted ones.
Fields are arrays (fields, plane waves), and k-points are Cartesian, in units of 2π/a.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from fabkit.core.arrays import Floats, Ints
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.numerics.linalg import Fields, to_single_precision
from fabkit.solvers.pwe.operators import Eigenproblem

_MAX_ITERATIONS = 100
"""A limit that only ends a stalled iteration. The error that then remains is returned with the modes."""
_RESTART_INTERVAL = 12
"""The number of iterations after which the search directions are dropped, and A u and B u are recomputed.

Restarting more often slows convergence, and less often lets single-precision rounding accumulate. The
interval is a rule of thumb.
"""
_LOCKING_ITERATIONS = 4
"""The number of initial iterations in which a converged mode is not tested again (soft locking).

Locking saves work when the guess is good. In a longer iteration modes may change places, so all are tested.
The number is a heuristic.
"""
_GUARD_TOLERANCE_FACTOR = 30
"""How many times the tolerance a guard mode's error may be.

Guard modes only shield the wanted ones and enrich the reduced basis. Converging them fully would take most of
the iterations, and neglecting them could miss a band. The factor is a heuristic.
"""


@dataclass(frozen=True, eq=False)
class Modes:
    """The lowest modes at one k-point, guard modes included.

    Attributes:
        values: the eigenvalues (a/λ)², in ascending order.
        fields: (modes, plane waves), orthonormal under B.
        error: the largest relative error that the iteration left in a wanted frequency.
    """

    values: Floats
    fields: Fields
    error: float

    @property
    def frequencies(self) -> Floats:
        """The frequencies a/λ."""
        return np.sqrt(np.maximum(self.values, 0))


def block_size(count: int) -> int:
    """Return the number of modes to iterate: the `count` wanted ones, and 4 + count/4 guard modes."""
    return count + 4 + count // 4


def plane_wave_guess(problem: Eigenproblem, k_point: Floats, count: int) -> Fields:
    """Return the lowest `count` modes in the 4 · `count` plane waves of smallest |k + G|, as a guess."""
    lowest = np.argsort(np.linalg.norm(problem.g_vectors + k_point, axis=1), kind="stable")[: 4 * count]
    fields = np.zeros((len(lowest), len(problem.g_vectors)), dtype="f" if problem.medium.is_real else "F")
    fields[np.arange(len(lowest)), lowest] = 1
    stiffness, mass = problem.stiffness(k_point, fields)[:, lowest], problem.mass(fields)[:, lowest]
    return _rayleigh_ritz(stiffness.T, mass.T, count)[1] @ fields


def lowest_modes(
    problem: Eigenproblem, k_point: Floats, guess: Fields | None, count: int, tolerance: float
) -> Modes:
    """Return the lowest modes, with the first `count` frequencies converged to a relative `tolerance`.

    The error is measured from the exact eigenvalues in the same basis. One mode is iterated for each row of
    `guess`; None starts from `plane_wave_guess`. Single precision is enough, since the error of a frequency
    is of second order in that of its field.
    """
    if guess is None:
        guess = plane_wave_guess(problem, k_point, block_size(count))
    size = len(guess)
    tolerances = np.where(np.arange(size) < count, tolerance, _GUARD_TOLERANCE_FACTOR * tolerance)
    # The index of B u in the lists of `with_products`. For TE, B u is u itself.
    mass_part = 0 if problem.epsilon is None else 2

    def with_products(fields: Fields) -> list[Fields]:
        """Return [u, A u], followed by B u unless B is the identity."""
        return [fields, problem.stiffness(k_point, fields), *([problem.mass(fields)] if mass_part else [])]

    subspace = with_products(to_single_precision(guess))
    errors = np.full(size, np.inf)
    for iteration in range(_MAX_ITERATIONS):
        stop_if_abandoned()
        bras = subspace[0].conj()
        values, coefficients = _rayleigh_ritz(bras @ subspace[1].T, bras @ subspace[mass_part].T, size)
        ritz = [coefficients @ part for part in subspace]
        active = np.flatnonzero(errors > tolerances) if iteration < _LOCKING_ITERATIONS else np.arange(size)
        residuals = ritz[1][active] - to_single_precision(values[active, None]) * ritz[mass_part][active]
        corrections = problem.precondition(k_point, residuals)
        errors[active] = frequency_errors(values, residuals, corrections, active)
        unconverged = errors[active] > tolerances[active]
        if not unconverged.any():
            break
        corrections = corrections[unconverged]
        corrections -= (corrections @ ritz[mass_part].conj().T) @ ritz[0]
        blocks = [ritz, with_products(corrections)]
        if iteration % _RESTART_INTERVAL:
            blocks.append([coefficients[active[unconverged], size:] @ part[size:] for part in subspace])
        elif iteration:
            blocks[0] = with_products(ritz[0])  # rounding errors have built up in the products
        subspace = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
    return Modes(values, ritz[0], float(errors[:count].max()))


def frequency_errors(values: Floats, residuals: Fields, corrections: Fields, modes: Ints) -> Floats:
    """Return the relative frequency error of each of `modes`, which index the eigenvalues `values`.

    With the residual r, and the preconditioned residual A⁻¹ r in `corrections`, the error of an eigenvalue
    μ = (a/λ)² is about r† A⁻¹ r, and the relative error of the frequency is r† A⁻¹ r / (2μ). Here μ is kept
    above 1e-5 of the highest eigenvalue, because the first one vanishes at Γ.
    """
    return np.abs(np.vecdot(residuals, corrections)) / (2 * np.maximum(values[modes], 1e-5 * values[-1]))


def _rayleigh_ritz(stiffness: Fields, mass: Fields, count: int) -> tuple[Floats, Fields]:
    """Return the lowest `count` Ritz values, and the coefficients (count, vectors) of their Ritz vectors.

    `stiffness` and `mass` are A and B projected onto some vectors. A pivoted Cholesky factorization of the
    normalized mass matrix drops any vector whose independent part has a squared norm below 1e-4, because that
    part would amplify single-precision rounding.
    """
    double = np.result_type(mass, np.float64)
    scales = 1 / np.sqrt(np.maximum(mass.diagonal().real, 1e-30), dtype=np.float64)
    factorise, invert = get_lapack_funcs(("pstrf", "trtri"), dtype=double)
    factor, pivots, rank, _ = factorise(mass * scales * scales[:, None], tol=1e-4)
    basis = np.zeros((len(mass), rank), dtype=double)
    basis[pivots[:rank] - 1] = np.triu(invert(factor[:rank, :rank])[0])
    basis *= scales[:, None]
    values, vectors = np.linalg.eigh(basis.conj().T @ stiffness @ basis)
    return values[:count], to_single_precision((basis @ vectors[:, :count]).T)
