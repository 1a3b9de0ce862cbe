"""From depth to time: the currents that etch given layers, with the pauses and lift-off around them."""

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.etch.calibration import Calibration
from fabkit.etch.steps import BREAK, LIFTOFF, MAX_STEPS, Steps, cut, edges, steps_of
from fabkit.spec.process import Liftoff, Pauses


def timed(calibration: Calibration, current: Floats, thickness_nm: Floats) -> Steps:
    """How long each current takes to etch its layer, drift included."""
    undrifted = np.diff(calibration.drift.undrifted(edges(thickness_nm)))
    return steps_of(undrifted / calibration.rate(current), current)


def check_size(steps: float, remedy: str) -> None:
    if steps > MAX_STEPS:
        raise InputError(
            f"The recipe would have {steps:,.0f} steps, over the limit of {MAX_STEPS:,}. {remedy}"
        )


def with_pauses(steps: Steps, pauses: Pauses | None) -> Steps:
    """Pause at the last change of current that keeps each stretch within `every_s`. Longer steps are cut."""
    if pauses is None:
        return steps
    check_size(2 * steps.duration_s.sum() / pauses.every_s, "Raise pauses.every_s in the process.")
    duration, step = cut(steps.duration_s, pauses.every_s)
    times = edges(duration)
    furthest = (np.searchsorted(times, times + pauses.every_s * (1 + 1e-8), "right") - 1).tolist()
    places, place = [], furthest[0]
    while place < len(duration):
        places.append(place)
        place = max(furthest[place], place + 1)
    return Steps(
        np.insert(duration, places, pauses.duration_s),
        np.insert(steps.current[step], places, 0.0),
        np.insert(steps.role[step], places, BREAK),
    )


def liftoff_steps(liftoff: Liftoff | None) -> Steps:
    if liftoff is None:
        return steps_of([], [])
    pulse = [(liftoff.rest_s, 0.0)] if liftoff.rest_s else []
    pulse.append((liftoff.duration_s, liftoff.current_density_ma_cm2))
    duration, current = np.array(pulse * liftoff.pulses).T
    return steps_of(duration, current, LIFTOFF)
