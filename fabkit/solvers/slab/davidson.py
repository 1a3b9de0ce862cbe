"""The guided modes at one k-point, by Davidson's method with a nonlinear Rayleigh–Ritz step."""

from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.threads import stop_if_abandoned
from fabkit.solvers.pwe.operators import Fields
from fabkit.solvers.slab.operator import SlabOperator
from fabkit.solvers.slab.ritz import Projection, RitzModes, combined, flattened

SPARES = 3
"""Modes beyond the guided or wanted ones are iterated too, since one of them may yet sink below those."""

_MOST_STEPS = 60
_SPARE_SLACK = 0.02
"""A spare mode may err by this share of its distance from the ceiling, or from the last wanted mode."""


def first_guess(operator: SlabOperator, ceiling: float, count: int, real: bool) -> Fields:
    """Seeded noise, smoothed by inverse iteration. It has no symmetry, so no kind of mode is absent."""
    shape = (
        min(count, operator.depth.size * len(operator.plane) // 2),
        operator.depth.size,
        len(operator.plane),
    )
    noise = np.random.default_rng(0).standard_normal((2, *shape), dtype=np.float32)
    fields = noise[0] if real else noise[0] + 1j * noise[1]
    admittances = operator.admittances(np.array([0.9 * ceiling]))
    for _ in range(3):
        fields = operator.precondition(operator.mass(fields, admittances))
        fields = np.linalg.qr(fields.reshape(len(fields), -1).T)[0].T.reshape(shape)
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
        stiffness = flattened(space).conj() @ flattened(products).T
        exactness = max(tolerance / 2, 1e-3 * (step == 0))  # the guess is seldom good enough to deserve more
        modes = Projection(operator, space, stiffness, ceiling).modes(count, SPARES, exactness)
        fields, weighted = combined(modes.vectors, space), combined(modes.vectors, products)
        residuals = weighted + operator.local(fields, modes.frequencies, operator.admittances(modes.clipped))
        corrections, errors = residual_errors(operator, residuals, modes.frequencies)
        unsettled = errors > allowed_errors(modes, count, tolerance)
        missing = min(int(modes.guided.sum()), count) + SPARES - len(fields)
        if step and not unsettled.any() and (missing <= 0 or len(space) > len(fields)):
            break
        corrections = corrections if missing > 0 or not unsettled.any() else corrections[unsettled]
        if len(space) > 3 * len(fields) + 6:
            space, products = _orthonormal(fields, weighted)
        size = len(space)
        space, products = _extended(operator, space, products, corrections)
        if step and len(space) == size:
            break
    return replace(modes, vectors=fields), float(errors[:count][modes.guided[:count]].max(initial=0))


def allowed_errors(modes: RitzModes, count: int, tolerance: float, slack: float = _SPARE_SLACK) -> Floats:
    wanted = min(int(modes.guided.sum()), count)
    limit = modes.frequencies[count - 1] if wanted == count else modes.ceiling
    return np.maximum(tolerance, slack * (1 - limit / modes.frequencies))


def residual_errors(operator: SlabOperator, residuals: Fields, frequencies: Floats) -> tuple[Fields, Floats]:
    """The corrections to modes of unit mass, and the relative error of each a/λ, r† T(0)⁻¹ r / 2ω²."""
    corrections = operator.precondition(residuals)
    return corrections, np.abs(np.vecdot(flattened(residuals), flattened(corrections))) / (2 * frequencies**2)


def _extended(
    operator: SlabOperator, space: Fields, products: Fields, fields: Fields
) -> tuple[Fields, Fields]:
    """The space and its products with C† η C, with what is new in `fields` appended."""
    for _ in range(2 if len(space) else 0):
        fields = fields - combined(flattened(fields) @ flattened(products).conj().T, space)
    fields, weighted = _orthonormal(fields, operator.stiffness(fields))
    return np.concatenate([space, fields]), np.concatenate([products, weighted])


def _orthonormal(fields: Fields, weighted: Fields) -> tuple[Fields, Fields]:
    gram = flattened(fields).conj() @ flattened(weighted).T
    scales = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-30), dtype=np.float64)
    weights, directions = np.linalg.eigh(gram * scales * scales[:, None])
    mixing = (directions[:, weights > 1e-4] / np.sqrt(weights[weights > 1e-4])).T * scales
    return combined(mixing, fields), combined(mixing, weighted)
