"""From test wafers to a process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import isotonic_regression

from fabkit.core.arrays import Floats, Ints, rounded
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.etch.calibrate.runs import settings
from fabkit.etch.calibrate.wafers import NO_MIXING, Wafer
from fabkit.materials.indices import without_file
from fabkit.spec.documents import validate
from fabkit.spec.process import Process

_LINE_SHARE = 0.1  # of a straight line, mixed into pooled levels so that no two are equal

_MOST_SCATTER = 0.5
# One cell repeats to a few percent in rate and about 0.01 in porosity. A trend's own error comes on top.
_MIXED = {"rate": 0.06, "porosity": 0.025, "index": 0.08}
_TREND_ALLOWANCE = 1.5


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


def curves_of(current: Floats, level: Floats, rate_nm_s: Floats) -> Curves:
    """Average the repeats of each setting. There must be two settings or more."""
    setting = settings(current)
    repeats = np.bincount(setting)
    currents = np.bincount(setting, current) / repeats
    levels = np.bincount(setting, level) / repeats
    rates = np.bincount(setting, rate_nm_s) / repeats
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


@dataclass(frozen=True, eq=False)
class Calibrated:
    """There are no curves and no process if too many spectra could not be explained."""

    wafers: Sequence[Wafer]
    level_name: str
    notices: Sequence[Notice]
    curves: Curves | None = None
    process: Process | None = None


def wafer_points(wafers: Sequence[Wafer]) -> Floats:
    """The currents, levels and rates of those that have not failed, of shape (3, wafers)."""
    return np.array([(one.run.current, one.level, one.rate_nm_s) for one in wafers if not one.has_failed]).T


def calibrate_process(
    wafers: Sequence[Wafer],
    rule: str,
    notices: Sequence[Notice],
    name: str,
    source: str,
    earlier: Process | None,
) -> Calibrated:
    """`source` names the list of wafers. All that `earlier` says besides its curves is kept."""
    level_name = "index" if rule == NO_MIXING else "porosity"
    if any(notice.unfit for notice in notices):
        return Calibrated(wafers, level_name, notices)
    sound = [wafer for wafer in wafers if not wafer.has_failed]
    fitted = sum(wafer.fit is not None for wafer in sound)
    origin = f"{len(sound)} test etches in {source}, {fitted} of them fitted from spectra."
    curves = curves_of(*wafer_points(sound))
    cautions = [*_mixed_conditions(sound, curves, level_name), *_cautions(curves, level_name)]
    if earlier and earlier.drift:
        message = (
            f"The [drift] of {option('process')} is left out, since the new rows are means over the test "
            "layers' depths."
        )
        cautions.append(Notice("drift-dropped", message))
    process = _process(name, origin, rule, level_name, curves, earlier)
    return Calibrated(wafers, level_name, [*cautions, *notices], curves, process)


def _process(
    name: str, origin: str, rule: str, level_name: str, curves: Curves, earlier: Process | None
) -> Process:
    measured = {"rate": curves.rate_scatter, level_name: curves.level_scatter}
    scatter = {
        key: min(float(f"{value:.3g}"), _MOST_SCATTER) for key, value in measured.items() if value is not None
    }
    data: dict[str, Any] = earlier.model_dump(exclude={"illustrative", "drift"}) if earlier else {}
    earlier_scatter = data.get("scatter") or {}
    scatter |= {key: value for key, value in earlier_scatter.items() if key in ("drift", "timing_s")}
    keys = "current_density_ma_cm2", level_name, "rate_nm_s"
    rows = zip(curves.current, curves.level, curves.rate_nm_s, strict=True)
    data |= {
        "name": name[:200],
        "origin": origin,
        "mixing": None if rule == NO_MIXING else rule,
        "host": without_file(earlier.host) if earlier and earlier.host and rule != NO_MIXING else None,
        "scatter": scatter or None,
        "calibration": [dict(zip(keys, map(rounded, row), strict=True)) for row in rows],
    }
    try:
        return validate(Process, data)
    except InputError as error:
        raise InputError(f"The runs give no usable process; check their units. {error}") from None


def _mixed_conditions(wafers: Sequence[Wafer], curves: Curves, level_name: str) -> Iterator[Notice]:
    """Runs that scatter more than one cell does, among repeats or about the trend."""
    current, level, rate = wafer_points(wafers)
    each = (("rate", np.log(rate), curves.rate_scatter), (level_name, level, curves.level_scatter))
    large = []
    for name, values, of_curves in each:
        repeats = (of_curves or 0.0) * (curves.scatter_from == "repeats")
        trend = scatter_about_trend(current, values)
        if max(repeats, trend / _TREND_ALLOWANCE) > _MIXED[name]:
            large.append(f"{max(repeats, trend):{'.0%' if name == 'rate' else '.2g'}} in {name}")
    if large:
        yield Notice(
            "mixed-conditions",
            f"The runs scatter by {' and '.join(large)}, more than one cell usually does. They may mix "
            "electrolytes, wafer types, temperatures or areas, and their mean then describes none of those. "
            "Look at the report's curves, and calibrate each condition by itself.",
        )


def _cautions(curves: Curves, level_name: str) -> Iterator[Notice]:
    if curves.moved:
        yield Notice(
            "not-monotone",
            f"The {level_name} does not rise or fall steadily with the current, as a recipe needs. The rows "
            f"are moved by up to {curves.moved:.2g} to make it so. Look for a stray wafer, and etch repeats.",
        )
    if (np.diff(curves.rate_nm_s) <= 0).any():
        yield Notice("rate-falls", "The rate does not always rise with the current. Check the table's rows.")
    if curves.scatter_from != "repeats":
        scatter = "that about a smooth trend" if curves.scatter_from else "unknown"
        yield Notice(
            "no-repeats",
            f"No current is repeated, so the scatter is {scatter}. Etch one setting twice to measure it.",
        )
