"""The objective and the constraints of a design optimisation, as functions of the numbers of a summary.

A *figure* is one number of a summary. Quality factors vary by orders of magnitude, so they enter through
their logarithms. Constraints are measured in units of their tolerances, which makes different figures
comparable.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.spec.optimize import Optimize

_LENGTH_TOLERANCE_NM = 0.05
"""The most by which a wavelength or a width may miss its target. It is far below the scatter of
fabrication."""
_RELATIVE_TOLERANCE = 2e-3
"""The relative tolerance of any other figure, and of a length so small that this is stricter."""
_FREQUENCY_TOLERANCE = 1e-4
"""The relative tolerance of a normalised frequency a/λ."""
_Q_TOLERANCE = 0.01
"""The relative tolerance of a quality factor, which solvers give less accurately than other figures."""


def is_quality_factor(key: str) -> bool:
    """Return whether a key of the summary names a quality factor, as `Q` and `loaded_Q` do."""
    return "Q" in key.split("_")


def matches_any(key: str, patterns: Iterable[str]) -> bool:
    """Return whether a key of the summary is among `patterns`, in which * stands for any text."""
    return any(fnmatchcase(key, pattern) for pattern in patterns)


def transformed(key: str, value: float) -> float:
    """Return a figure as the optimiser sees it: ln Q for a quality factor, and otherwise unchanged."""
    if not is_quality_factor(key):
        return value
    return math.log(value) if value > 0 else -math.inf


def tolerance_of(key: str, target: float) -> float:
    """Return how far the `transformed` figure may lie from a target that it is said to meet."""
    if is_quality_factor(key):
        return _Q_TOLERANCE
    is_frequency = key.endswith(("frequency", "_lower", "_upper"))
    tolerance = (_FREQUENCY_TOLERANCE if is_frequency else _RELATIVE_TOLERANCE) * (abs(target) or 1.0)
    return min(tolerance, _LENGTH_TOLERANCE_NM) if key.endswith("_nm") else tolerance


@dataclass(frozen=True)
class Constraint:
    """The requirement that a figure is at least `bound`, if `sign` is +1, or at most that, if it is −1.

    A match is a pair of constraints, which may each be missed by the tolerance. A limit must hold strictly,
    so the optimiser aims one tolerance inside it. `offset` is the `transformed` figure of a converged solve,
    less that of the optimiser's model.
    """

    key: str
    bound: float
    sign: int
    is_match: bool
    tolerance: float
    offset: float = 0.0

    def margin(self, value: float) -> float:
        """Return by how many tolerances a model's figure satisfies the aim. Down to −1, the bound is met."""
        excess = transformed(self.key, value) + self.offset - transformed(self.key, self.bound)
        return self.sign * excess / self.tolerance - (not self.is_match)

    def is_met(self, converged: float) -> bool:
        """Return whether the figure of a converged solve meets the constraint."""
        return replace(self, offset=0.0).margin(converged) >= -1


@dataclass(frozen=True)
class Goal:
    """A figure to minimise or maximise, which may be None, and the constraints on others.

    `surrogate` names a smooth, positive counterpart of an objective that is not smooth. Only the optimiser's
    model has it, and its logarithm is optimised in the objective's place.
    """

    objective: str | None
    maximizes: bool
    constraints: Sequence[Constraint]
    surrogate: str | None = None

    @property
    def keys(self) -> list[str]:
        """The figures that the goal depends on, with the objective first."""
        return list(dict.fromkeys(filter(None, [self.objective, *(one.key for one in self.constraints)])))

    @property
    def model_keys(self) -> list[str]:
        """The figures that the optimiser needs from its model."""
        return [*self.keys, *filter(None, [self.surrogate])]

    def cost(self, figures: Mapping[str, float]) -> float:
        """Return the function to minimise. An RMS error is squared, which keeps it smooth at zero."""
        if self.objective is None:
            return 0.0
        if self.surrogate:
            return (-1 if self.maximizes else 1) * math.log(figures[self.surrogate])
        value = transformed(self.objective, figures[self.objective])
        return (-1 if self.maximizes else 1) * (value**2 if self.objective == "rms" else value)

    def margins(self, figures: Mapping[str, float]) -> Floats:
        """Return the `Constraint.margin` of each constraint."""
        return np.array([one.margin(figures[one.key]) for one in self.constraints])

    def derivatives(
        self, figures: Mapping[str, float], gradients: Mapping[str, Floats]
    ) -> tuple[Floats, Floats]:
        """Return the gradient of `cost`, and the Jacobian (constraints, parameters) of `margins`."""
        slopes = {key: gradients[key] / (figures[key] if is_quality_factor(key) else 1) for key in self.keys}
        count = len(next(iter(slopes.values())))
        gradient = np.zeros(count)
        if self.surrogate:
            gradient = (-1 if self.maximizes else 1) * gradients[self.surrogate] / figures[self.surrogate]
        elif self.objective is not None:
            chain = 2 * figures["rms"] if self.objective == "rms" else 1
            gradient = (-1 if self.maximizes else 1) * chain * slopes[self.objective]
        rows = [one.sign * slopes[one.key] / one.tolerance for one in self.constraints]
        return gradient, np.reshape(rows, (-1, count))

    def calibrated(self, modelled: Mapping[str, float], converged: Mapping[str, float]) -> "Goal":
        """Return the goal with offsets that make the model agree with a converged solve of one design."""
        constraints = [
            replace(
                one, offset=transformed(one.key, converged[one.key]) - transformed(one.key, modelled[one.key])
            )
            for one in self.constraints
        ]
        return replace(self, constraints=constraints)

    def missed(self, converged: Mapping[str, float]) -> list[Constraint]:
        """Return the constraints that the figures of a converged solve do not meet."""
        return [one for one in self.constraints if not one.is_met(converged[one.key])]


def goal_of(optimize: Optimize) -> Goal:
    """Return the goal that an `[optimize]` table states. Raises InputError for a Q that is not positive."""
    constraints = [
        Constraint(key, target, sign, True, tolerance_of(key, target))
        for key, target in optimize.match.items()
        for sign in (1, -1)
    ]
    for key, limit in optimize.limits.items():
        bounds = {sign: bound for sign, bound in ((1, limit.min), (-1, limit.max)) if bound is not None}
        width = transformed(key, bounds.get(-1, math.inf)) - transformed(key, bounds.get(1, -math.inf))
        for sign, bound in bounds.items():
            constraints.append(Constraint(key, bound, sign, False, min(tolerance_of(key, bound), width / 4)))
    for one in constraints:
        if is_quality_factor(one.key) and one.bound <= 0:
            raise InputError(
                f"optimize: {one.key} is always positive, so {one.bound:g} cannot be its target."
            )
    return Goal(optimize.maximize or optimize.minimize, bool(optimize.maximize), constraints)
