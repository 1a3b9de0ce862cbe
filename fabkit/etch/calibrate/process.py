"""From test wafers to a process."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats, rounded
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.etch.calibrate.curves import Curves, curves_of, scatter_about_trend
from fabkit.etch.calibrate.single_layer import NO_MIXING
from fabkit.etch.calibrate.wafers import Wafer
from fabkit.materials.indices import without_file
from fabkit.spec.documents import validate
from fabkit.spec.process import Process

_MOST_SCATTER = 0.5
# One cell repeats to a few percent in rate and about 0.01 in porosity. A trend's own error comes on top.
_MIXED = {"rate": 0.06, "porosity": 0.025, "index": 0.08}
_TREND_ALLOWANCE = 1.5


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
    level_name = _level_name(rule)
    if any(notice.unfit for notice in notices):
        return Calibrated(wafers, level_name, notices)
    sound = [wafer for wafer in wafers if not wafer.has_failed]
    fitted = sum(wafer.fit is not None for wafer in sound)
    origin = f"{len(sound)} test etches in {source}, {fitted} of them fitted from spectra."
    curves = curves_of(*wafer_points(sound))
    cautions = [*_mixed_conditions(sound, curves, level_name), *_cautions(curves, level_name)]
    process, dropped = _process(name, origin, rule, curves, earlier)
    return Calibrated(wafers, level_name, [*cautions, *dropped, *notices], curves, process)


def _level_name(rule: str) -> str:
    return "index" if rule == NO_MIXING else "porosity"


def _process(
    name: str, origin: str, rule: str, curves: Curves, earlier: Process | None
) -> tuple[Process, list[Notice]]:
    """The new curves, with all else that `earlier` says about the cell."""
    level_name = _level_name(rule)
    measured = {"rate": curves.rate_scatter, level_name: curves.level_scatter}
    scatter = {
        key: min(float(f"{value:.3g}"), _MOST_SCATTER) for key, value in measured.items() if value is not None
    }
    data: dict[str, Any] = earlier.model_dump(exclude={"illustrative", "drift"}) if earlier else {}
    scatter |= {
        key: value for key, value in (data.get("scatter") or {}).items() if key in ("drift", "timing_s")
    }
    data |= {
        "name": name[:200],
        "origin": origin,
        "mixing": None if rule == NO_MIXING else rule,
        "host": without_file(earlier.host) if earlier and earlier.host and rule != NO_MIXING else None,
        "scatter": scatter or None,
        "calibration": [
            {
                "current_density_ma_cm2": rounded(current),
                level_name: rounded(level),
                "rate_nm_s": rounded(rate),
            }
            for current, level, rate in zip(curves.current, curves.level, curves.rate_nm_s, strict=True)
        ],
    }
    try:
        made = validate(Process, data)
    except InputError as error:
        raise InputError(f"The runs give no usable process; check their units. {error}") from None
    message = (
        f"The [drift] of {option('process')} is left out, since the new rows are means over the test "
        "layers' depths."
    )
    return made, [Notice("drift-dropped", message)] if earlier and earlier.drift else []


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
