"""Scheduling an anodisation: from layers to steps of constant current that the source can deliver.

A layer's *level* is its porosity, or its refractive index if the process is calibrated by index. The *bench*
is the calibrated process together with the cell's area and the current source. An *etch break* is a pause at
zero current, and the *lift-off* is the final electropolishing pulses that detach the film. *Drift* is the
change of the etch rate and the level with depth. Current densities are in mA/cm².

Offsets of 1e-7 to 1e-9 inside `ceil`, `floor` and comparisons keep a value that is an exact multiple from
being pushed to the next integer by rounding error.
"""

from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError
from fabkit.etch.bench import DELAY_RESOLUTION_S, Bench
from fabkit.etch.replay import max_slice_nm
from fabkit.etch.steps import BREAK, LIFTOFF, Steps, boundaries, make_steps, midpoints, subdivide
from fabkit.spec.base import unchecked_copy
from fabkit.spec.process import Liftoff, Pauses

MAX_STEPS = 1_000_000
"""The maximum number of steps in a recipe, which bounds the memory and the size of its files."""

_DEFAULT_RESOLUTION = 1e-6
"""The relative resolution used when the source states none.

Current densities are rounded to at most this fraction of the lowest allowed one, and times to at most this
fraction of the total. That keeps the tables' numbers short, and is far finer than the repeatability of an
etch.
"""


def schedule_steps(bench: Bench, level: Floats, thickness_nm: Floats, is_held: Bools | bool = False) -> Steps:
    """Return the whole recipe for these layers, with etch breaks and lift-off, rounded for the source.

    A level that the process cannot reach gets the nearest allowed current density. `is_held` is as in
    `steps_for_layers`.
    """
    steps = steps_for_layers(bench, level, thickness_nm, is_held)
    if bench.has_equal_steps:
        step_s = choose_equal_step(bench, steps)
        if bench.etch.fixed_step_s:
            return schedule_equal_steps(bench, resample_steps(steps, step_s), step_s)
        return schedule_equal_steps(bench, _path_preserving_current_densities(bench, steps, step_s), step_s)
    steps = _append_liftoff(bench, insert_etch_breaks(steps, bench.process.pauses))
    return _round_times(steps, bench.source.resolution_s)


def steps_for_layers(
    bench: Bench, level: Floats, thickness_nm: Floats, is_held: Bools | bool = False
) -> Steps:
    """Return the steps that etch the layers, each timed for its current density after rounding.

    Under drift a thick layer is split into a ramp of several steps. The maximum thickness of such a step is
    at least the depth etched at the highest rate in four times the source's minimum step duration. That
    margin keeps the split from making steps that are too short for the source. `is_held` marks the layers
    that are etched at one constant current instead, and have their `level` only at mid-depth.
    """
    calibration = bench.calibration
    max_rate = max(row.rate_nm_s for row in bench.process.calibration)
    max_thickness = max(max_slice_nm(calibration, thickness_nm.sum()), 4 * bench.min_step_s * max_rate)
    is_present = thickness_nm > 0
    thickness, layer = subdivide(
        thickness_nm[is_present], np.where(is_present & is_held, np.inf, max_thickness)[is_present]
    )
    exact = calibration.current_density_for(level[is_present][layer], midpoints(thickness))
    current_density = _round_layer_currents(bench, exact)
    return make_steps(calibration.duration_s(current_density, thickness), current_density)


def resample_steps(steps: Steps, step_s: float) -> Floats:
    """Resample the steps on equal steps of `step_s`, and return the mean current density over each.

    The number of equal steps is the one that comes nearest to the original total time.
    """
    times = steps.boundaries_s
    _check_step_count(times[-1] / step_s, "Raise etch.fixed_step_s.")
    ticks = np.minimum(np.arange(max(1, round(times[-1] / step_s)) + 1) * step_s, times[-1])
    charge = np.concatenate([[0], np.cumsum(steps.duration_s * steps.current_density)])
    return np.asarray(np.diff(np.interp(ticks, times, charge)) / np.diff(ticks))


def _path_preserving_current_densities(bench: Bench, steps: Steps, step_s: float) -> Floats:
    """Return current densities on equal steps that preserve the optical path etched during each step.

    A Keithley 2400 holds few steps, so many of them straddle two layers. Between dissimilar layers the mean
    current density, which preserves the charge, would shift the spectrum. The optical path etched per second,
    n · rate, is therefore averaged and then inverted by linear interpolation in a table of 1,025 points. If
    it does not rise monotonically with the current density, it cannot be inverted, and the mean current
    density is returned instead.
    """
    calibration = bench.calibration
    current_density = np.linspace(*bench.process.current_range, 1025)
    path_rate = calibration.index_of(calibration.level(current_density)) * calibration.rate(current_density)
    if not (np.diff(path_rate) > 0).all():
        return resample_steps(steps, step_s)
    # The path rate takes the place of the current density, so that it is averaged in the same way.
    step_path_rate = np.interp(steps.current_density, current_density, path_rate)
    mean_path_rate = resample_steps(replace(steps, current_density=step_path_rate), step_s)
    return np.asarray(np.interp(mean_path_rate, path_rate, current_density))


def schedule_equal_steps(bench: Bench, current_density: Floats, step_s: float) -> Steps:
    """Return a recipe of equal steps at these current densities, with its etch breaks and lift-off.

    An etch break is rounded up to a whole number of steps, and a lift-off pulse to the nearest number.
    """
    pauses = bench.process.pauses
    if pauses:
        break_s = np.ceil(pauses.duration_s / step_s - 1e-9) * step_s
        pauses = unchecked_copy(pauses, duration_s=break_s, every_s=max(pauses.every_s, step_s))
    layers = make_steps(np.full(len(current_density), step_s), _round_layer_currents(bench, current_density))
    return _as_equal_steps(_append_liftoff(bench, insert_etch_breaks(layers, pauses)), step_s)


def choose_equal_step(bench: Bench, layers: Steps, max_layers: float = np.inf) -> float:
    """Return the duration in s of the equal steps on which to run `layers`.

    This is `fixed_step_s` if it is given. Otherwise it is about the shortest duration at which the recipe,
    with its etch breaks and lift-off, fits in the instrument's list of steps and has at most `max_layers`
    steps that etch layers. The candidates rise by 0.1% each, over a factor of about 1,000. Of those within 2%
    of the shortest feasible one, the one that divides the total time most evenly is chosen. If none is
    feasible, the choice is made among the shortest candidates. Without an instrument or a fixed step, the
    result is 0.
    """
    if bench.etch.fixed_step_s or not bench.instrument:
        return bench.nearest_settable_step_s(bench.etch.fixed_step_s or 0.0)
    total_s, capacity = layers.duration_s.sum(), bench.instrument.max_steps
    # If a layer is too short for the source, the step stays that short, so that the fault is reported.
    shortest = max(total_s / min(max_layers, capacity), min(bench.min_step_s, layers.duration_s.min()))
    candidates = (shortest + DELAY_RESOLUTION_S / 2) * 1.001 ** np.arange(7000)
    step = np.array([bench.nearest_settable_step_s(duration) for duration in candidates.tolist()])
    count = np.maximum(np.round(total_s / step), 1)
    lengths, repeats = np.unique(_liftoff_steps(bench.liftoff).duration_s, return_counts=True)
    list_length = count + repeats @ np.maximum(np.round(lengths[:, None] / step), 1)
    if pauses := bench.process.pauses:
        stretches = np.ceil(count / np.maximum(np.floor(pauses.every_s / step + 1e-9), 1))
        list_length += (stretches - 1) * np.ceil(pauses.duration_s / step - 1e-9)
    feasible = step[list_length <= capacity] if (list_length <= capacity).any() else step
    shortlist = feasible[feasible <= 1.02 * feasible[0]]
    return float(shortlist[np.abs(np.round(total_s / shortlist) * shortlist - total_s).argmin()])


def sacrificial_run(bench: Bench) -> Steps | None:
    """Return the steps that etch the sacrificial layer, rounded for the source, or None if there is none.

    That layer is etched and stripped before the recipe is run.
    """
    run = bench.process.sacrificial
    if run is None:
        return None
    steps = _round_run_currents(bench, make_steps([run.duration_s], [run.current_density_ma_cm2]), 0)
    if bench.etch.fixed_step_s:
        return _as_equal_steps(steps, bench.nearest_settable_step_s(bench.etch.fixed_step_s))
    if bench.needs_equal_steps:
        return replace(steps, duration_s=np.array([bench.nearest_settable_step_s(run.duration_s)]))
    return _round_times(steps, bench.source.resolution_s)


def _append_liftoff(bench: Bench, steps: Steps) -> Steps:
    """Return the steps followed by the lift-off, rounded to the resolution of the run's current range."""
    liftoff = _round_run_currents(bench, _liftoff_steps(bench.liftoff), steps.current_density.max())
    return Steps(
        np.concatenate([steps.duration_s, liftoff.duration_s]),
        np.concatenate([steps.current_density, liftoff.current_density]),
        np.concatenate([steps.role, liftoff.role]),
    )


def _round_run_currents(bench: Bench, steps: Steps, peak: float) -> Steps:
    """Return the steps with their current densities rounded to the source's resolution, if it has one.

    They are not clipped to the calibrated range. `peak` is the highest current density elsewhere in the run,
    which may select a coarser range.
    """
    resolution = bench.current_density_resolution(steps.current_density.max(initial=peak))
    if not resolution:
        return steps
    return replace(steps, current_density=np.round(steps.current_density / resolution) * resolution)


def _round_layer_currents(bench: Bench, current_density: Floats) -> Floats:
    """Return the nearest current densities that the source can deliver within the process's allowed range."""
    low, high = bench.process.current_range
    peak = _liftoff_steps(bench.liftoff).current_density.max(initial=current_density.max())
    resolution = bench.current_density_resolution(peak) or _floor_power_of_ten(_DEFAULT_RESOLUTION * low)
    min_count, max_count = np.ceil(low / resolution - 1e-7), np.floor(high / resolution + 1e-7)
    counts = np.round(current_density / resolution).clip(min_count, max_count)
    return np.asarray((counts * resolution).clip(low, high))


def _round_times(steps: Steps, resolution_s: float | None) -> Steps:
    """Round the end time of each step, so that the errors do not accumulate as rounded durations would.

    Without a stated resolution, times are rounded to 1 µs or finer, and steps that vanish are dropped. With
    one, such steps are kept so that they are reported as too short.
    """
    times = steps.boundaries_s
    etch_time_s = steps.layer_steps.duration_s.sum()
    resolution = resolution_s or min(1e-6, _floor_power_of_ten(_DEFAULT_RESOLUTION * etch_time_s))
    rounded = replace(steps, duration_s=np.diff(np.round(times / resolution)) * resolution)
    return rounded if resolution_s else rounded.select(rounded.duration_s > 0)


def _as_equal_steps(steps: Steps, step_s: float) -> Steps:
    """Replace each step by the nearest whole number of steps of `step_s`, and by at least one."""
    counts = np.maximum(np.round(steps.duration_s / step_s), 1)
    _check_step_count(counts.sum(), "Raise etch.fixed_step_s.")
    ticks = steps.select(np.repeat(np.arange(len(steps)), counts.astype(np.int64)))
    return replace(ticks, duration_s=np.full(len(ticks), step_s))


def _floor_power_of_ten(value: float) -> float:
    """Return the largest power of ten that does not exceed the value."""
    return float(10.0 ** np.floor(np.log10(value)))


def _check_step_count(count: float, remedy: str) -> None:
    """Raise an InputError that ends with `remedy` if the count exceeds `MAX_STEPS`."""
    if count > MAX_STEPS:
        problem = f"The recipe would have {count:,.0f} steps, over the limit of {MAX_STEPS:,}."
        raise InputError(f"{problem} {remedy}")


def insert_etch_breaks(steps: Steps, pauses: Pauses | None) -> Steps:
    """Return the steps with an etch break after at most `pauses.every_s` of etching.

    Each break falls on the last step boundary that keeps to that limit. A longer step is split first.
    """
    if pauses is None:
        return steps
    # Each interval of etching takes at least two steps: the etch and its break.
    _check_step_count(2 * steps.duration_s.sum() / pauses.every_s, "Raise pauses.every_s in the process.")
    duration, step = subdivide(steps.duration_s, pauses.every_s)
    times = boundaries(duration)
    furthest = (np.searchsorted(times, times + pauses.every_s * (1 + 1e-8), "right") - 1).tolist()
    positions, position = [], furthest[0]
    while position < len(duration):
        positions.append(position)
        position = max(furthest[position], position + 1)
    return Steps(
        np.insert(duration, positions, pauses.duration_s),
        np.insert(steps.current_density[step], positions, 0.0),
        np.insert(steps.role[step], positions, BREAK),
    )


def _liftoff_steps(liftoff: Liftoff | None) -> Steps:
    """Return the lift-off pulses, each preceded by its rest if it has one; no steps for None."""
    if liftoff is None:
        return make_steps([], [])
    pulse = [(liftoff.rest_s, 0.0)] if liftoff.rest_s else []
    pulse.append((liftoff.duration_s, liftoff.current_density_ma_cm2))
    duration, current_density = np.array(pulse * liftoff.pulses).T
    return make_steps(duration, current_density, LIFTOFF)
