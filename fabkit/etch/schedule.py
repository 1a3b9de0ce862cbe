"""A film's whole recipe, rounded to what the source can do."""

from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.etch.bench import DELAY_RESOLUTION_S, Bench
from fabkit.etch.replay import slice_nm
from fabkit.etch.steps import BREAK, LIFTOFF, Steps, chained, cut, edges, middles, steps_of
from fabkit.spec.base import unchecked_copy
from fabkit.spec.process import Liftoff, Pauses

MAX_STEPS = 1_000_000

_FINE = 1e-6


def recipe_for(bench: Bench, level: Floats, thickness_nm: Floats) -> Steps:
    """The steps for layers of these levels. A level that is out of reach gets the nearest current."""
    steps = layer_steps(bench, level, thickness_nm)
    if bench.has_equal_steps:
        step_s = equal_step(bench, steps)
        current = sampled(steps, step_s) if bench.etch.fixed_step_s else _same_path(bench, steps, step_s)
        return equal_recipe(bench, current, step_s)
    whole = chained(with_pauses(steps, bench.process.pauses), _liftoff(bench, steps.current))
    return _rounded_times(whole, bench.source.resolution_s)


def layer_steps(bench: Bench, level: Floats, thickness_nm: Floats) -> Steps:
    """A step for each layer, timed for its rounded current. Under drift, a thick layer becomes a ramp."""
    calibration = bench.calibration
    fastest = max(row.rate_nm_s for row in bench.process.calibration)
    longest = max(slice_nm(calibration, thickness_nm.sum()), 4 * bench.min_step_s * fastest)
    real = thickness_nm > 0
    thickness, layer = cut(thickness_nm[real], longest)
    current = _rounded_currents(bench, calibration.current(level[real][layer], middles(thickness)))
    return steps_of(calibration.duration_s(current, thickness), current)


def sampled(steps: Steps, step_s: float) -> Floats:
    """The mean current over each of the equal steps that come nearest to the same total time."""
    times = steps.edges_s
    check_size(times[-1] / step_s, "Raise etch.fixed_step_s.")
    ticks = np.minimum(np.arange(max(1, round(times[-1] / step_s)) + 1) * step_s, times[-1])
    charge = np.concatenate([[0], np.cumsum(steps.duration_s * steps.current)])
    return np.asarray(np.diff(np.interp(ticks, times, charge)) / np.diff(ticks))


def _same_path(bench: Bench, steps: Steps, step_s: float) -> Floats:
    """Like `sampled`, but a step that straddles two layers keeps their optical path instead of their charge.

    A 2400's steps are few, and between unlike layers the mean current would shift the spectrum.
    """
    calibration = bench.calibration
    current = np.linspace(*bench.process.current_range, 1025)
    speed = calibration.index_of(calibration.level(current)) * calibration.rate(current)
    if not (np.diff(speed) > 0).all():
        return sampled(steps, step_s)
    mean_speed = sampled(replace(steps, current=np.interp(steps.current, current, speed)), step_s)
    return np.asarray(np.interp(mean_speed, speed, current))


def equal_recipe(bench: Bench, current: Floats, step_s: float) -> Steps:
    """Etching steps of these currents, with the pauses and lift-off on the same clock."""
    pauses = bench.process.pauses
    if pauses:
        break_s = np.ceil(pauses.duration_s / step_s - 1e-9) * step_s
        pauses = unchecked_copy(pauses, duration_s=break_s, every_s=max(pauses.every_s, step_s))
    etching = steps_of(np.full(len(current), step_s), _rounded_currents(bench, current))
    return _on_clock(chained(with_pauses(etching, pauses), _liftoff(bench, etching.current)), step_s)


def equal_step(bench: Bench, etching: Steps, most: float = np.inf) -> float:
    """The fixed step; or else the shortest that fits the instrument's list, with at most `most` that etch."""
    if bench.etch.fixed_step_s or not bench.instrument:
        return bench.settable_step(bench.etch.fixed_step_s or 0.0)
    total, room = etching.duration_s.sum(), bench.instrument.max_steps
    # Layers that are themselves too short for the source are not to be hidden in longer steps.
    shortest = max(total / min(most, room), min(bench.min_step_s, etching.duration_s.min()))
    tried = (shortest + DELAY_RESOLUTION_S / 2) * 1.001 ** np.arange(7000)
    step = np.array([bench.settable_step(each) for each in tried.tolist()])
    count = np.maximum(np.round(total / step), 1)
    lengths, repeats = np.unique(liftoff_steps(bench.liftoff).duration_s, return_counts=True)
    listed = count + repeats @ np.maximum(np.round(lengths[:, None] / step), 1)
    if pauses := bench.process.pauses:
        stretches = np.ceil(count / np.maximum(np.floor(pauses.every_s / step + 1e-9), 1))
        listed += (stretches - 1) * np.ceil(pauses.duration_s / step - 1e-9)
    fitting = step[listed <= room] if (listed <= room).any() else step
    near = fitting[fitting <= 1.02 * fitting[0]]
    return float(near[np.abs(np.round(total / near) * near - total).argmin()])


def sacrificial_run(bench: Bench) -> Steps | None:
    run = bench.process.sacrificial
    if run is None:
        return None
    steps = _rounded_run(bench, steps_of([run.duration_s], [run.current_density_ma_cm2]), 0)
    if bench.etch.fixed_step_s:
        return _on_clock(steps, bench.settable_step(bench.etch.fixed_step_s))
    if bench.needs_equal_steps:
        return replace(steps, duration_s=np.array([bench.settable_step(run.duration_s)]))
    return _rounded_times(steps, bench.source.resolution_s)


def _liftoff(bench: Bench, layer_currents: Floats) -> Steps:
    return _rounded_run(bench, liftoff_steps(bench.liftoff), layer_currents.max())


def _rounded_run(bench: Bench, steps: Steps, peak: float) -> Steps:
    """For currents that need not lie in the calibration."""
    grain = bench.resolution(steps.current.max(initial=peak))
    return replace(steps, current=np.round(steps.current / grain) * grain) if grain else steps


def _rounded_currents(bench: Bench, current: Floats) -> Floats:
    """The nearest that the source gives inside the process's range."""
    low, high = bench.process.current_range
    peak = liftoff_steps(bench.liftoff).current.max(initial=current.max())
    grain = bench.resolution(peak) or _decade(_FINE * low)
    counts = np.round(current / grain).clip(np.ceil(low / grain - 1e-7), np.floor(high / grain + 1e-7))
    return np.asarray((counts * grain).clip(low, high))


def _rounded_times(steps: Steps, resolution_s: float | None) -> Steps:
    """Round each step's end, not its duration, so that the errors do not add up."""
    times = steps.edges_s
    grain = resolution_s or min(1e-6, _decade(_FINE * steps.etching.duration_s.sum()))
    rounded = replace(steps, duration_s=np.diff(np.round(times / grain)) * grain)
    return rounded if resolution_s else rounded.pick(rounded.duration_s > 0)


def _on_clock(steps: Steps, step_s: float) -> Steps:
    """Each step as the nearest number of equal ones, and at least one."""
    counts = np.maximum(np.round(steps.duration_s / step_s), 1)
    check_size(counts.sum(), "Raise etch.fixed_step_s.")
    ticks = steps.pick(np.repeat(np.arange(len(steps)), counts.astype(np.int64)))
    return replace(ticks, duration_s=np.full(len(ticks), step_s))


def _decade(value: float) -> float:
    return float(10.0 ** np.floor(np.log10(value)))


def check_size(steps: float, remedy: str) -> None:
    if steps > MAX_STEPS:
        problem = f"The recipe would have {steps:,.0f} steps, over the limit of {MAX_STEPS:,}."
        raise InputError(f"{problem} {remedy}")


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
