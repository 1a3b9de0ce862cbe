"""Trust-region steps on a model's own nonlinear prediction of a surrogate objective.

A slow-light bandwidth has narrow, curved ridges, along which a quadratic model takes dozens of short steps.
The band from which it is computed is nearly linear in the parameters, however, so one solve predicts the
bandwidth far away. Each step goes to the maximum of that prediction within the trust region. Parameters are
scaled to run from 0 to 1 between their bounds.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize

from fabkit.core.arrays import Floats
from fabkit.search.design_space import DesignSpace
from fabkit.search.trials import Trial, Trials

_FIRST_RADIUS, _MAX_RADIUS, _MIN_RADIUS = 0.2, 0.3, 0.002
"""The trust radius at first, at most and at least, as a fraction of each range."""
_NEGLIGIBLE_GAIN = 0.005
"""A smaller predicted gain in the objective's logarithm is not pursued, since the grid changes it more."""
_STEP_PENALTY = 0.5
"""The cost in that logarithm of a squared step. It keeps parameters that hardly matter where they are."""
_GOOD_ENOUGH = 0.22
"""A greater maximum needs no second search. Published slow-light waveguides have n_g Δλ/λ of about 0.3."""
_SAMPLES = 60
"""The number of random points that are tried in the trust region, so that a step can reach another ridge."""


def climb_predictions(
    trials: Trials, start: Trial, space: DesignSpace, key: str, should_stop: Callable[[Trial], bool]
) -> tuple[Trial, bool]:
    """Return the design that maximises the figure `key`, and whether it is an unconstrained maximum.

    A step that would violate a clearance goes to the nearest allowed design, and the steps end when such a
    one gains nothing, or when `should_stop` holds for the current design. Other constraints are ignored.
    If the maximum is a poor one, a second search starts on the opposite side of the first design.
    """
    first = _climb(trials, start, space, key, should_stop)
    point = space.scaled(start.values)
    away = point - space.scaled(first[0].values)
    if first[0].figures[key] > _GOOD_ENOUGH or not away.any() or should_stop(first[0]):
        return first
    opposite = space.nearest_allowed((point + _MAX_RADIUS * away / np.abs(away).max()).clip(0, 1))
    if opposite is None or not (restart := trials.evaluate(space.values_at(opposite), start)).figures:
        return first
    return max(first, _climb(trials, restart, space, key, should_stop), key=lambda end: end[0].figures[key])


def _climb(
    trials: Trials, start: Trial, space: DesignSpace, key: str, should_stop: Callable[[Trial], bool]
) -> tuple[Trial, bool]:
    """Return the local maximum that the steps reach from one design, as `climb_predictions` does."""
    current, radius = start, _FIRST_RADIUS
    start.is_accepted = True
    while radius > _MIN_RADIUS and not should_stop(current):
        point = space.scaled(current.values)
        search = partial(_best_prediction, trials, current, space, radius)
        ((*found, predicted),) = trials.journal.map("prediction", search, [(len(trials.history), radius)])
        if predicted < _NEGLIGIBLE_GAIN:
            return current, True
        target, length = np.array(found), float(np.abs(found - point).max())
        if not space.is_allowed(target):
            if (allowed := space.nearest_allowed(target)) is None:
                radius = length / 2
                continue
            target, length = allowed, length / 2
        trial = trials.evaluate(space.values_at(target), current)
        gain = math.log(trial.figures[key] / current.figures[key]) if trial.figures else -math.inf
        if gain > 0:
            current, trial.is_accepted = trial, True
        if gain < _NEGLIGIBLE_GAIN and target.tolist() != found:
            break
        radius = length / 2 if gain < 0.1 * predicted else min(max(radius, 1.5 * length), _MAX_RADIUS)
    return current, False


def _best_prediction(
    trials: Trials, trial: Trial, space: DesignSpace, radius: float, _: object
) -> list[float]:
    """Return the best scaled point within `radius` of a design, and then its predicted logarithmic gain."""
    predict, point = trials.solution(trial).predict, space.scaled(trial.values)
    assert predict is not None

    def cost(other: Floats) -> float:
        return _STEP_PENALTY * float(np.sum((other - point) ** 2)) - math.log(
            predict(space.low + other * space.spans)
        )

    low, high = np.maximum(point - radius, 0), np.minimum(point + radius, 1)
    samples = np.random.default_rng(len(trials.history)).uniform(low, high, (_SAMPLES, len(point)))
    options = {"eps": 1e-6, "ftol": 1e-5, "maxiter": 40}
    results = [
        minimize(cost, first, method="L-BFGS-B", bounds=np.transpose([low, high]), options=options)
        for first in (point, min(samples, key=cost))
    ]
    best = min(results, key=lambda result: result.fun)
    return [*best.x.tolist(), cost(point) - float(best.fun)]
