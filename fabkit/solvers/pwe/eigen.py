"""The lowest modes at one k-point, by a preconditioned block iteration (Knyazev's LOBPCG)."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_lapack_funcs

from fabkit.core.arrays import Floats, Ints
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.numerics.convolution import basis_positions
from fabkit.solvers.numerics.linalg import Fields, to_single_precision
from fabkit.solvers.pwe.operators import Eigenproblem

_MAX_STEPS = 100
_RESTART = 12
_STEPS_WITH_LOCKING = 4
"""At first a converged mode is not tested again. In a long iteration modes may change places."""
_SPARE_SLACK = 30
"""Spare modes only guard and enrich the wanted ones, so they may be this much less converged."""


@dataclass(frozen=True, eq=False)
class Modes:
    """The eigenvalues (a/λ)², B-orthonormal fields, and the relative error that iteration left in a/λ."""

    values: Floats
    fields: Fields
    error: float

    @property
    def frequencies(self) -> Floats:
        return np.sqrt(np.maximum(self.values, 0))


def with_spares(count: int) -> int:
    """How many modes to iterate, so that the wanted ones are the lowest and converge quickly."""
    return count + 4 + count // 4


def plane_wave_guess(problem: Eigenproblem, k_point: Floats, count: int) -> Fields:
    """The lowest modes within a few dozen plane waves."""
    lowest = np.argsort(np.linalg.norm(problem.waves + k_point, axis=1), kind="stable")[: 4 * count]
    fields = np.zeros((len(lowest), len(problem.waves)), dtype="f" if problem.medium.real else "F")
    fields[np.arange(len(lowest)), lowest] = 1
    stiffness, mass = problem.stiffness(k_point, fields)[:, lowest], problem.mass(fields)[:, lowest]
    return _ritz(stiffness.T, mass.T, count)[1] @ fields


def carried_over(fields: Fields, source: Eigenproblem, target: Eigenproblem) -> Fields:
    """Fields of one basis in another."""
    places = basis_positions(target.indices, source.indices)
    return np.take(fields, places, axis=1) * (places >= 0)


def lowest_modes(
    problem: Eigenproblem, k_point: Floats, guess: Fields | None, count: int, tolerance: float
) -> Modes:
    """Improve `guess` until the first `count` frequencies are within `tolerance` of the basis's own.

    Single precision is enough, since a frequency's error is the square of its field's.
    """
    if guess is None:
        guess = plane_wave_guess(problem, k_point, with_spares(count))
    size = len(guess)
    allowed = np.where(np.arange(size) < count, tolerance, _SPARE_SLACK * tolerance)
    weighted = 0 if problem.epsilon is None else 2

    def with_products(fields: Fields) -> list[Fields]:
        return [fields, problem.stiffness(k_point, fields), *([problem.mass(fields)] if weighted else [])]

    space = with_products(to_single_precision(guess))
    errors = np.full(size, np.inf)
    for step in range(_MAX_STEPS):
        stop_if_abandoned()
        bras = space[0].conj()
        values, mixing = _ritz(bras @ space[1].T, bras @ space[weighted].T, size)
        best = [mixing @ part for part in space]
        active = np.flatnonzero(errors > allowed) if step < _STEPS_WITH_LOCKING else np.arange(size)
        residuals = best[1][active] - to_single_precision(values[active, None]) * best[weighted][active]
        corrections = problem.precondition(k_point, residuals)
        errors[active] = frequency_errors(values, residuals, corrections, active)
        unsettled = errors[active] > allowed[active]
        if not unsettled.any():
            break
        corrections = corrections[unsettled]
        corrections -= (corrections @ best[weighted].conj().T) @ best[0]
        blocks = [best, with_products(corrections)]
        if step % _RESTART:
            blocks.append([mixing[active[unsettled], size:] @ part[size:] for part in space])
        elif step:
            blocks[0] = with_products(best[0])  # rounding errors have built up in the products
        space = [np.concatenate(parts) for parts in zip(*blocks, strict=True)]
    return Modes(values, best[0], float(errors[:count].max()))


def frequency_errors(values: Floats, residuals: Fields, corrections: Fields, modes: Ints) -> Floats:
    """The relative error in the frequency of `modes`. That of an eigenvalue is about r† A⁻¹ r."""
    return np.abs(np.vecdot(residuals, corrections)) / (2 * np.maximum(values[modes], 1e-5 * values[-1]))


def _ritz(stiffness: Fields, mass: Fields, count: int) -> tuple[Floats, Fields]:
    """The lowest eigenvalues within a space, and the rows that mix its vectors into their modes.

    Cholesky's method with pivoting leaves out the vectors that the others nearly span.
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
