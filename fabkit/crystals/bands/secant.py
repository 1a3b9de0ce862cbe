"""A safeguarded secant search, for functions that cost a full electromagnetic solve at each evaluation."""

import math
from collections.abc import Callable

import numpy as np
from scipy.optimize import newton

_MAX_STEP_RATIO = 1.6
"""The largest factor by which one step may change x, which also keeps x positive. It is a heuristic: a larger
step reaches a distant root sooner, but may try a period at which a different band gap is the widest."""


def secant_root(
    residual: Callable[[float], float],
    start: float,
    initial_slope: float,
    slope_range: tuple[float, float],
    tolerance: Callable[[float], float],
    max_steps: int,
) -> tuple[float, float]:
    """Return the last x > 0 that was tried as a root of a monotonic `residual`, and the slope there.

    The search ends when |residual(x)| < tolerance(x), when the residual is NaN, or after `max_steps` steps.
    The first step assumes `initial_slope`, so a good start costs a single evaluation.

    SciPy's own secant method needs two starting points and trusts every slope, whereas these residuals carry
    discretisation noise and may jump. Its Newton iteration is therefore given the secant slope, clipped to
    `slope_range`. A step that would leave the bracket found so far is replaced by bisection.
    """
    trials: list[tuple[float, float]] = []

    def residual_or_zero(x: float) -> float:
        value = residual(float(x))
        trials.append((float(x), value))
        return value if abs(value) >= tolerance(x) else 0.0  # `newton` stops at an exact zero

    def secant_slope() -> float:
        """Return the clipped slope through the last two trials."""
        if len(trials) < 2:
            return initial_slope
        (x0, value0), (x1, value1) = trials[-2:]
        return float(np.clip((value1 - value0) / (x1 - x0), *slope_range))

    def safeguarded_slope(x: float) -> float:
        """Return the slope whose Newton step is of limited size, and stays inside the bracket."""
        value, slope = trials[-1][1], secant_slope()
        low = max((trial for trial, error in trials if error * slope < 0), default=0.0)
        high = min((trial for trial, error in trials if error * slope > 0), default=math.inf)
        target = np.clip(x - value / slope, x / _MAX_STEP_RATIO, x * _MAX_STEP_RATIO)
        if not low < target < high:
            target = (low + high) / 2
        return slope if target == x - value / slope else float(value / (x - target))

    newton(residual_or_zero, start, safeguarded_slope, maxiter=max_steps + 1, disp=False)
    return trials[-1][0], secant_slope()
