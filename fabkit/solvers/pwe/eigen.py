"""The lowest modes at one k-point, by a preconditioned block iteration (Knyazev's LOBPCG)."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.pwe.basis import positions
from fabkit.solvers.pwe.operators import Fields, Problem

_MAX_STEPS = 200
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


def plane_wave_guess(problem: Problem, k_point: Floats, count: int) -> Fields:
    """The lowest modes within a few dozen plane waves."""
    lowest = np.argsort(np.linalg.norm(problem.waves + k_point, axis=1), kind="stable")[: 4 * count]
    fields = np.zeros((len(lowest), len(problem.waves)), dtype=float if problem.medium.real else complex)
    fields[np.arange(len(lowest)), lowest] = 1
    stiffness, mass = problem.stiffness(k_point, fields)[:, lowest], problem.mass(fields)[:, lowest]
    return _ritz(stiffness.T, mass.T, count)[1] @ fields


def carried_over(fields: Fields, source: Problem, target: Problem) -> Fields:
    """Fields of one basis in another."""
    places = positions(target.indices, source.indices)
    return np.take(fields, places, axis=1) * (places >= 0)


def lowest_modes(problem: Problem, k_point: Floats, guess: Fields, count: int, tolerance: float) -> Modes:
    """Improve `guess` until the first `count` frequencies are within `tolerance` of the basis's own."""
    size = len(guess)
    allowed = np.where(np.arange(size) < count, tolerance, _SPARE_SLACK * tolerance)
    weighted = problem.epsilon is not None

    def with_products(fields: Fields) -> list[Fields]:
        return [fields, problem.stiffness(k_point, fields), *([problem.mass(fields)] if weighted else [])]

    space = with_products(guess)
    for step in range(_MAX_STEPS):
        bras = space[0].conj()
        values, mixing = _ritz(bras @ space[1].T, bras @ space[2 if weighted else 0].T, size)
        best = [mixing @ part for part in space]
        residuals = best[1] - values[:, None] * best[2 if weighted else 0]
        corrections = problem.precondition(k_point, residuals)
        errors = residual_errors(values, residuals, corrections)
        active = errors > allowed
        if not active.any():
            break
        blocks = [best, with_products(corrections[active])]
        if step:
            blocks.append([mixing[active, size:] @ part[size:] for part in space])
        space = [np.vstack(parts) for parts in zip(*blocks, strict=True)]
    return Modes(values, best[0], float(errors[:count].max()))


def residual_errors(values: Floats, residuals: Fields, corrections: Fields) -> Floats:
    """The relative error of each frequency. That of its eigenvalue is about r† A⁻¹ r."""
    return np.abs(np.vecdot(residuals, corrections)) / (2 * np.maximum(values, 1e-6 * values[-1]))


def _orthonormalizer(overlaps: Fields, threshold: float) -> Fields:
    """Columns that combine vectors with these overlaps into orthonormal ones, less the redundant ones."""
    scales = 1 / np.sqrt(np.maximum(overlaps.diagonal().real, 1e-300))
    weights, directions = np.linalg.eigh(overlaps * scales * scales[:, None])
    kept = weights > threshold
    return scales[:, None] * directions[:, kept] / np.sqrt(weights[kept])


def _ritz(stiffness: Fields, mass: Fields, count: int) -> tuple[Floats, Fields]:
    """The lowest eigenvalues within a space, and the rows that mix its vectors into their modes."""
    basis = _orthonormalizer(mass, 1e-10)
    values, vectors = np.linalg.eigh(basis.conj().T @ stiffness @ basis)
    return values[:count], (basis @ vectors[:, :count]).T
