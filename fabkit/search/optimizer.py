"""A trust-region SQP optimiser for designs that are costly to solve, and that may fail to solve at all.

Each parameter is scaled to run from 0 to 1 between its bounds. The Hessian of the Lagrangian is built up by
damped BFGS updates, and a step is judged by the exact penalty function cost + μ |violation|. See Nocedal and
Wright, Numerical Optimization (2006), chapter 18. Unlike in SciPy's SLSQP, no design that is solved ever
violates a *clearance*, which is a geometric constraint that costs no solve, and targets that are out of reach
end in their least-squares compromise.
"""

import math
from collections.abc import Callable
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.search.design_space import DesignSpace
from fabkit.search.goal import Goal, is_quality_factor
from fabkit.search.quadratic_step import Inequalities
from fabkit.search.trials import Trial, Trials

Stop = Literal["converged", "budget", "blocked", "ceiling"]
"""Why a descent ended. It is "blocked" if every shorter step still led to a design that could not be
solved, and "ceiling" if Q has reached `Q_CEILING`."""

Q_CEILING = 5e7
"""The Q of a cavity at which its maximisation ends. Above it, an optimiser mostly cancels the errors of its
own grid: a design with 860 million in the model was verified at 300 million, within a factor of six."""

_FIRST_RADIUS, _MAX_RADIUS = 0.04, 0.25
"""The trust radius at first and at most, as a fraction of each range. Short steps let a model follow its
mode."""
_AIM = 0.1
"""The violation of the constraints, in units of their tolerances, at which they count as solved."""
_LOG_Q_PRECISION = 2e-3
"""A smaller gain in ln Q is not pursued, since no solver gives Q that accurately."""
_STALL_STEPS = 8
"""A descent ends once this many accepted steps have together gained less than the precision."""


def _violation(margins: Floats) -> float:
    """Return the Euclidean norm of the negative margins."""
    return float(np.linalg.norm(np.minimum(margins, 0)))


def _least_penalty(cost_change: float, violation_drop: float, multipliers: Floats) -> float:
    """Return a weight μ with which a step lowers the penalty function, and which exceeds the multipliers.

    A smaller μ would reject steps toward the constraints, and a larger one steps along them.
    """
    for_descent = 2 * cost_change / violation_drop if violation_drop > _AIM else 0.0
    return max(for_descent, 1.5 * float(np.linalg.norm(multipliers)))


class Optimizer:
    """Improves the `current` design, and keeps its Hessian from one descent to the next.

    `precision` is the relative gain in the objective, and the step as a fraction of a range, that is too
    small to pursue. `before_step` is called with the current design before each step.
    """

    def __init__(
        self,
        trials: Trials,
        start: Trial,
        space: DesignSpace,
        goal: Goal,
        precision: float,
        before_step: Callable[[Trial], None],
    ) -> None:
        self.current, self.goal = start, goal
        self._trials, self._space, self._precision, self._before_step = trials, space, precision, before_step
        self._first_cost = abs(goal.cost(start.figures))
        gradient = self._derivatives(start)[0]
        self._hessian = np.eye(len(gradient)) * (np.abs(gradient).max() / _FIRST_RADIUS or 1.0)
        self._has_curvature = False
        start.is_accepted = True

    def best(self) -> Trial:
        """Return the design of least cost that meets the constraints, or else the one nearest to them."""

        def rank(trial: Trial) -> tuple[float, float]:
            violation = _violation(self.goal.margins(trial.figures))
            if self.goal.objective is None:
                return violation, 0.0
            return max(violation, 5 * _AIM), self.goal.cost(trial.figures)

        solved = sorted((trial for trial in self._trials.history if trial.figures), key=rank)
        allowed = (trial for trial in solved if self._space.is_allowed(self._space.scaled(trial.values)))
        return next(allowed, self.current)

    def _restore_clearances(self, point: Floats) -> bool:
        """Move to the nearest design that keeps the clearances, and return whether that succeeded.

        The current design can violate them only if they depend on a period that the solver has just chosen.
        """
        allowed = self._space.nearest_allowed(point)
        if allowed is None or not (trial := self._try(allowed)).figures:
            return False
        self.current, trial.is_accepted = trial, True
        return True

    def descend(self, is_exhausted: Callable[[], bool], only_constraints: bool = False) -> Stop:
        """Take steps until they gain too little, or the budget is exhausted.

        With `only_constraints`, each step is the shortest that meets the constraints, in the metric of the
        Hessian. Near a constrained optimum, that step also loses the least of the objective, provided that a
        parameter which the objective holds on a bound keeps its gradient.
        """
        weight = float(self.goal.objective is not None and not only_constraints)
        radius, penalty, is_retry, failed = _FIRST_RADIUS, 0.0, False, False
        gains: list[float] = []
        while radius > self._precision:
            point, figures = self._space.scaled(self.current.values), self.current.figures
            margins, negligible = self.goal.margins(figures), self._negligible_gain() if weight else _AIM / 10
            violation = _violation(margins)
            has_stalled = len(gains) >= _STALL_STEPS and sum(gains[-_STALL_STEPS:]) < negligible
            self._before_step(self.current)
            is_allowed = self._space.is_allowed(point)
            if is_allowed and (has_stalled or (not weight and violation < _AIM)):
                return "blocked" if has_stalled and failed else "converged"
            if (
                is_allowed
                and weight
                and self.goal.maximizes
                and self.goal.objective == "Q"
                and figures["Q"] > Q_CEILING
            ):
                return "ceiling"
            if is_exhausted():
                return "budget"
            if not is_allowed and self._restore_clearances(point):
                continue
            gradient, jacobian = self._derivatives(self.current)
            gradient *= np.maximum(weight, np.where(gradient > 0, point, 1 - point) < self._precision)
            soft, box = Inequalities(margins, jacobian), radius if is_retry else 1.0
            if (found := self._space.step(point, gradient, self._hessian, soft, radius, box)) is None:
                radius, is_retry = radius / 2, True
                continue
            step, length = found[0], float(np.abs(found[0]).max())
            remaining = _violation(margins + jacobian @ step)
            cost_change = weight * float(gradient @ step + step @ self._hessian @ step / 2)
            # The multipliers mean nothing while the step leaves the constraints unmet.
            multipliers = found[1] * (remaining < 1)
            needed = max(_least_penalty(cost_change, violation - remaining, multipliers), negligible)
            penalty = max(needed, (penalty + needed) / 2) if weight else 1.0
            predicted = penalty * (violation - remaining) - cost_change
            if predicted < negligible / 10:
                break
            trial = self._try(point + step)
            failed, is_retry = not trial.figures, True
            if failed:
                radius = length / 3
                continue
            gain = weight * (self.goal.cost(figures) - self.goal.cost(trial.figures))
            gain += penalty * (violation - _violation(self.goal.margins(trial.figures)))
            if weight and (gain > 0 or trial.has_cheap_gradients):
                self._update_hessian(trial, multipliers)
            if gain > 0:
                self.current, trial.is_accepted, is_retry = trial, True, False
                gains.append(gain)
            if gain < 0.1 * predicted:
                radius = length / 2 if gain > -predicted else length / 4
            elif gain > 0.6 * predicted:
                radius = min(max(radius, 2 * length), _MAX_RADIUS)
        return "blocked" if failed else "converged"

    def _try(self, point: Floats) -> Trial:
        return self._trials.evaluate(self._space.values_at(point), self.current)

    def _derivatives(self, trial: Trial) -> tuple[Floats, Floats]:
        """Return the gradient of the cost and the Jacobian of the margins, in the scaled parameters."""
        gradient, jacobian = self.goal.derivatives(trial.figures, self._trials.gradients(trial))
        return gradient * self._space.spans, jacobian * self._space.spans

    def _negligible_gain(self) -> float:
        """Return the decrease of the cost that is too small to pursue."""
        if self.goal.surrogate or is_quality_factor(self.goal.objective or ""):
            return _LOG_Q_PRECISION
        cost = abs(self.goal.cost(self.current.figures))
        return self._precision * max(cost, self._precision * self._first_cost, math.ulp(1))

    def _update_hessian(self, trial: Trial, multipliers: Floats) -> None:
        """Apply Powell's damped BFGS update for the step from the current design to `trial`.

        The first update also rescales the initial Hessian to the curvature along that step.
        """
        step = (trial.values - self.current.values) / self._space.spans
        before, after = (
            gradient - multipliers @ jacobian
            for gradient, jacobian in map(self._derivatives, (self.current, trial))
        )
        change = after - before
        if not self._has_curvature and step @ change > 0:
            self._hessian = np.eye(len(step)) * (step @ change) / (step @ step)
        self._has_curvature = True
        product = self._hessian @ step
        expected, curvature = step @ product, step @ change
        if expected <= 0:
            return
        if curvature < 0.2 * expected:
            change = product + 0.8 * expected / (expected - curvature) * (change - product)
        hessian = (
            self._hessian + np.outer(change, change) / (step @ change) - np.outer(product, product) / expected
        )
        self._hessian = hessian + 1e-10 * np.trace(hessian) / len(step) * np.eye(len(step))
