"""From test wafers' levels and rates to a calibration's rows and its scatter.

A level is a porosity, or else an index.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import isotonic_regression

from fabkit.core.arrays import Floats, Ints
from fabkit.core.errors import InputError

_SAME_CURRENT = 0.01
_LINE_SHARE = 0.1  # of a straight line, mixed into pooled levels so that no two are equal


@dataclass(frozen=True, eq=False)
class Curves:
    """A row for each distinct current, in ascending order."""

    current: Floats
    level: Floats
    rate_nm_s: Floats
    moved: float
    """The most that a level was changed to make the levels monotone."""
    rate_scatter: float | None
    """As a share of the rate."""
    level_scatter: float | None
    scatter_from: str | None


def settings(current: Floats) -> Ints:
    """Number the distinct currents in ascending order; those within 1% are repeats of one setting."""
    firsts: list[float] = []
    for value in np.sort(current).tolist():
        if not firsts or value > firsts[-1] * (1 + _SAME_CURRENT):
            firsts.append(value)
    return np.searchsorted(firsts, current, "right") - 1


def curves_of(current: Floats, level: Floats, rate_nm_s: Floats) -> Curves:
    """Average the repeats of each setting. There must be two settings or more."""
    setting = settings(current)
    repeats = np.bincount(setting)
    currents, levels, rates = (
        np.bincount(setting, values) / repeats for values in (current, level, rate_nm_s)
    )
    steady = _monotone(currents, levels, repeats)
    moved = float(np.abs(steady - levels).max())

    spare = len(current) - len(repeats)
    if spare:
        method, deviations = "repeats", [rate_nm_s / rates[setting] - 1, level - levels[setting]]
    elif len(currents) > 2:
        degree = min(2, len(currents) - 2)
        spare = len(currents) - degree - 1
        rate_trend = np.polynomial.Polynomial.fit(currents, rates, degree, w=1 / rates)(currents)
        level_trend = np.polynomial.Polynomial.fit(currents, levels, degree)(currents)
        method, deviations = "trend", [1 - rate_trend / rates, levels - level_trend]
    else:
        return Curves(currents, steady, rates, moved, None, None, None)
    of_rate, of_level = (float(np.sqrt(np.sum(values**2) / spare)) for values in deviations)
    return Curves(currents, steady, rates, moved, of_rate, of_level, method)


def scatter_about_trend(current: Floats, values: Floats) -> float:
    """The standard deviation of single runs about the smooth curve that suits them best; 0 for few runs.

    That is a parabola, or with many currents a cubic, in the current or in its logarithm.
    """
    currents = int(settings(current).max()) + 1
    degree = min(2 + (currents > 5), currents - 1)
    if len(values) <= degree + 1:
        return 0.0
    trends = (np.polynomial.Polynomial.fit(x, values, degree)(x) for x in (current, np.log(current)))
    return min(float(np.sqrt(np.sum((values - trend) ** 2) / (len(values) - degree - 1))) for trend in trends)


def _monotone(current: Floats, level: Floats, repeats: Ints) -> Floats:
    """The nearest levels that rise or fall strictly, as a recipe needs to find one current for each."""
    slope = np.polyfit(current - current.mean(), level, 1, w=np.sqrt(repeats))[0]
    if abs(slope) * np.ptp(current) < 1e-4:
        raise InputError(
            "The runs' porosity or index does not change with the current, so no recipe could choose a "
            "current for a layer. Check the table, or etch at currents further apart."
        )
    if (np.diff(level) * np.sign(slope) > 1e-6).all():
        return level
    ramp = _LINE_SHARE * slope * (current - current.mean())
    return np.asarray(isotonic_regression(level - ramp, weights=repeats, increasing=bool(slope > 0)).x + ramp)
