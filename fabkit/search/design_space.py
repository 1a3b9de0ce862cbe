"""The region in which an optimiser may move: the bounds of its parameters, and the clearances.

A *clearance* is a geometric constraint, such as the width of a vein less its minimum, which costs no solve.
A *point* holds the parameters, each scaled to run from 0 to 1 between its bounds.
"""

from collections.abc import Callable, Sequence

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.search.parameters import Parameter
from fabkit.search.quadratic_step import Inequalities, no_inequalities, quadratic_step

_CLEARANCE_TOLERANCE = 2e-5
"""The amount by which a clearance may be negative. In periods, it is a small fraction of an atom."""
_CLEARANCE_STEP = 1e-4
"""The step, as a fraction of each range, of the finite differences of the clearances."""
_STALE_JACOBIAN = 0.02
"""The Jacobian of the clearances is computed again once it mispredicts their change by this fraction."""
_MAX_CORRECTIONS = 6
"""The most corrections of one step for the curvature of the clearances. Each gains about a digit."""
_OVERCORRECTION = 1.1
"""Each correction aims a little inside the clearance, so that the corrections come to an end."""
_ROUNDING = 1e-9
_SIGNIFICANT_DIGITS = 7
"""Values are rounded to this many decimal digits of their ranges, so that the optimised spec is legible."""


class DesignSpace:
    """The scaled parameters, and the clearances that every design must keep non-negative."""

    def __init__(
        self, parameters: Sequence[Parameter], clearances: Callable[[Floats], Floats] | None
    ) -> None:
        self.low, self.high = np.array([(one.low, one.high) for one in parameters], float).T
        self.spans = self.high - self.low
        self._clearances = clearances or (lambda values: np.zeros(0))
        self._linearized: tuple[Floats, Floats] | None = None

    def scaled(self, values: Floats) -> Floats:
        return (values - self.low) / self.spans

    def values_at(self, point: Floats) -> Floats:
        """Return the rounded values of the parameters at a point."""
        digits = _SIGNIFICANT_DIGITS - np.floor(np.log10(self.spans)).astype(int)
        values = [
            round(*pair)
            for pair in zip((self.low + point * self.spans).tolist(), digits.tolist(), strict=True)
        ]
        return np.clip(values, self.low, self.high) + 0.0

    def clearances(self, point: Floats) -> Floats | None:
        """Return the clearances at a point, or None if its geometry is invalid."""
        try:
            return self._clearances(self.low + point * self.spans)
        except InputError:
            return None

    def is_allowed(self, point: Floats) -> bool:
        """Return whether a point keeps all the clearances."""
        margins = self.clearances(point)
        return margins is not None and margins.min(initial=0) >= -_CLEARANCE_TOLERANCE

    def _linearize(self, point: Floats) -> Floats:
        """Return the derivatives (clearances, parameters) at a valid point, and keep them for nearby ones."""
        if self._linearized is None or (point != self._linearized[0]).any():
            margins, columns = self.clearances(point), []
            assert margins is not None
            for step in np.diag(np.where(point > 0.5, -_CLEARANCE_STEP, _CLEARANCE_STEP)):
                moved = self.clearances(point + step)
                columns.append(0 * margins if moved is None else (moved - margins) / step.sum())
            self._linearized = point, np.column_stack(columns)
        return self._linearized[1]

    def _jacobian(self, point: Floats, margins: Floats) -> Floats:
        """Return the last Jacobian if it still holds along a generic direction, or else a new one."""
        probe = np.random.default_rng(0).uniform(0.3, 1, len(point)) * np.resize([1, -1], len(point))
        probe *= _CLEARANCE_STEP * np.where(np.abs(point + probe * _CLEARANCE_STEP - 0.5) > 0.5, -1, 1)
        if self._linearized is not None and (moved := self.clearances(point + probe)) is not None:
            changes = moved - margins
            if np.abs(self._linearized[1] @ probe - changes).max() <= _STALE_JACOBIAN * np.abs(changes).max():
                return self._linearized[1]
        return self._linearize(point)

    def step(
        self, point: Floats, gradient: Floats, hessian: Floats, soft: Inequalities, radius: float, box: float
    ) -> tuple[Floats, Floats] | None:
        """Return a step that keeps the bounds and the clearances, and the multipliers of `soft`.

        The quadratic program is solved within ±`box`, and its step is shortened to `radius`. Only if that
        step violates a clearance is it solved again, within ±`radius` and with the linearised clearances,
        which are then corrected for their curvature. The result is None if a shorter step is needed.
        """

        def solve(hard: Inequalities, box: float) -> tuple[Floats, Floats] | None:
            return quadratic_step(
                gradient, hessian, soft, hard, np.maximum(-point, -box), np.minimum(1 - point, box)
            )

        if (found := solve(no_inequalities(len(point)), box)) is None:
            return None
        step = found[0] * radius / max(np.abs(found[0]).max(), radius)
        if (present := self.clearances(point)) is None:
            return None
        floor = np.minimum(present, 0)  # A violation within the tolerance is neither mended nor increased.
        if (margins := self.clearances(point + step)) is not None and (margins >= floor - _ROUNDING).all():
            return step, found[1]
        hard, linear_gain = Inequalities(present - floor, self._jacobian(point, present)), None
        for _ in range(_MAX_CORRECTIONS):
            if (found := solve(hard, radius)) is None or (
                margins := self.clearances(point + found[0])
            ) is None:
                break
            step = found[0]
            gain = -gradient @ step - step @ hessian @ step / 2
            linear_gain = gain if linear_gain is None else linear_gain
            if (margins >= floor - _ROUNDING).all():
                return None if gain < linear_gain / 2 and linear_gain > 0 else found
            corrected = _OVERCORRECTION * (margins - floor) - hard.jacobian @ step
            hard = Inequalities(np.where(margins < floor, corrected, hard.margins), hard.jacobian)
        return None

    def nearest_allowed(self, point: Floats) -> Floats | None:
        """Return a nearby point that keeps all the clearances, or None if none is found."""
        count = len(point)
        unconstrained = no_inequalities(count)
        for _ in range(20):
            if self.is_allowed(point):
                return point
            if (margins := self.clearances(point)) is None:
                break
            soft = Inequalities(margins, self._linearize(point))
            found = quadratic_step(np.zeros(count), np.eye(count), soft, unconstrained, -point, 1 - point)
            if found is None or np.abs(found[0]).max() < 1e-9:
                break
            point = point + found[0]
        return None
