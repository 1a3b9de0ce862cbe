"""The currents and times of the test wafers."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.spec.process import Process

DEPTH_NM = 3000  # a dozen fringes in the visible, and too shallow for drift or cracks

_SETTINGS = 5


@dataclass(frozen=True, eq=False)
class WaferPlan:
    current: Floats
    """Densities, in mA/cm²."""
    time_s: Floats
    area_cm2: float
    times_from: str
    """The process whose rates were taken as a guess."""


def plan_wafers(known: Process, current: Floats | None, area_cm2: float) -> WaferPlan:
    """`known` gives the range of the currents, if they are not given, and a first guess of the rates."""
    current = _usual_currents(known) if current is None else current
    _check_limits(known, current, area_cm2)
    rows = np.array([(row.current_density_ma_cm2, row.rate_nm_s) for row in known.calibration]).T
    rate = current * np.interp(current, rows[0], rows[1] / rows[0])  # the charge sets the depth, roughly
    time_s = np.array([float(f"{seconds:.2g}") for seconds in DEPTH_NM / rate])
    return WaferPlan(current, time_s, area_cm2, known.name)


def _usual_currents(process: Process) -> Floats:
    """Evenly over the process's range, with the middle one three times to show the scatter."""
    even = np.linspace(*process.current_range, _SETTINGS)
    even[1:-1] = [float(f"{current:.3g}") for current in even[1:-1]]
    return np.append(even, even[[_SETTINGS // 2] * 2])


def _check_limits(process: Process, current: Floats, area_cm2: float) -> None:
    if current.max() > (process.electropolishing_ma_cm2 or np.inf):
        raise InputError(
            f"{option('currents')}: {current.max():g} mA/cm² is past the electropolishing limit of "
            f"{process.name!r}, {process.electropolishing_ma_cm2:g}. Use less."
        )
    most = process.source and process.source.max_current_ma
    if most and current.max() * area_cm2 > most:
        raise InputError(
            f"{current.max():g} mA/cm² over {area_cm2:g} cm² is more than the {most:g} mA that the source of "
            f"{process.name!r} gives. Lower {option('currents')} or {option('area_cm2')}."
        )
