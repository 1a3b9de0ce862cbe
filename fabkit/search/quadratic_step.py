"""The quadratic program that gives one step of sequential quadratic programming (SQP).

It is reduced to a least-distance problem, which non-negative least squares solves exactly. See Lawson and
Hanson, Solving Least Squares Problems (1974), chapter 23.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.optimize import nnls

from fabkit.core.arrays import Floats

_LONGEST_NEWTON_STEP = 1e3
"""The Hessian is raised so that no unconstrained step is much longer than this, which would lose
precision."""
_SLACK_FRACTION = 1e-3
"""Soft constraints that can be met are met to about the square of this fraction of their violation. A smaller
value would spoil the conditioning where they cannot be met."""


class Inequalities(NamedTuple):
    """The linear constraints `margins` + `jacobian` @ step ≥ 0."""

    margins: Floats
    jacobian: Floats


def no_inequalities(count: int) -> Inequalities:
    """Return an empty set of constraints on `count` variables."""
    return Inequalities(np.zeros(0), np.zeros((0, count)))


def quadratic_step(
    gradient: Floats, hessian: Floats, soft: Inequalities, hard: Inequalities, low: Floats, high: Floats
) -> tuple[Floats, Floats] | None:
    """Return the step d that minimises g·d + ½ d·B d, and the Lagrange multipliers of the soft constraints.

    The Hessian B must be positive definite. The step lies between `low` and `high` and obeys the `hard`
    constraints, and the result is None if no step can. Where the `soft` ones cannot all be met, the sum of
    the squares of their violations is minimised.
    """
    count, slacks, identity = len(gradient), len(soft.margins), np.eye(len(gradient))
    hessian = hessian + np.abs(gradient).max() / _LONGEST_NEWTON_STEP * identity
    scale = np.trace(hessian) / count
    # With d = W z + newton, the objective is ½ |z|² plus a constant.
    whitening = solve_triangular(cholesky(hessian / scale), identity)
    newton = -whitening @ (whitening.T @ gradient) / scale
    jacobian = np.vstack([soft.jacobian, hard.jacobian, identity, -identity])
    margins = np.concatenate([soft.margins, hard.margins, -low, high]) + jacobian @ newton
    rows = jacobian @ whitening
    norms = np.linalg.norm(rows[:slacks], axis=1)
    slack_weight = _SLACK_FRACTION * min(norms[norms > 0], default=1.0)
    rows = np.hstack([rows, slack_weight * np.eye(len(rows), slacks)])
    norms = np.maximum(np.linalg.norm(rows, axis=1), 1e-300)
    distances = -margins / norms
    size = max(distances.max(), 1e-300)
    if distances.max() <= 0:
        return newton, np.zeros(slacks)
    matrix = np.vstack([rows.T / norms, np.maximum(distances / size, -1e9)])
    target = np.eye(len(matrix))[-1]
    try:
        weights = nnls(matrix, target, maxiter=30 * len(rows))[0]
    except RuntimeError:
        return None
    residual = matrix @ weights - target
    if -residual[-1] < 1e-13:
        return None
    step = whitening @ (-size * residual[:count] / residual[-1]) + newton
    return np.clip(step, low, high), -scale * size * (weights / norms)[:slacks] / residual[-1]
