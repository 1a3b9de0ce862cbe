"""What bars a film from a process, and a recipe from a source."""

from collections.abc import Callable, Iterator

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.etch.bench import Bench
from fabkit.etch.calibration import Calibration
from fabkit.etch.steps import BREAK, LAYER, ROLES, Steps, edges

SLACK = 1e-7
"""A level this far past a limit is at the limit."""

_SLOWEST = 0.05  # of the rate at the top; a linear drift means nothing further down


def index_reach(calibration: Calibration, depth_nm: float = 0.0) -> tuple[float, float]:
    """The indices that the process gives at every depth down to this one, without a crack. May be empty."""
    low, high = calibration.reach(np.array([0.0, depth_nm]))
    top = min(high.min(), calibration.process.max_porosity or np.inf)
    ends = calibration.index_of(np.array([low.max(), top]))
    return (ends[1], ends[0]) if calibration.process.by_porosity else (ends[0], ends[1])


def layer_label(layer: int) -> str:
    return f"Layer {layer + 1}"


def span(low: float, high: float) -> str:
    """A range rounded inward, so that either end can be typed into a spec."""
    ends = np.ceil(low * 1e4 - 1e-6) / 1e4, np.floor(high * 1e4 + 1e-6) / 1e4
    return f"{ends[0]:g} to {ends[1]:g}"


def reach_notices(
    calibration: Calibration, level: Floats, index: Floats, thickness_nm: Floats, name: Callable[[int], str]
) -> Iterator[Notice]:
    """Layers that no current gives. A level is NaN where the film has no such index; `name` takes a layer."""
    depth = edges(thickness_nm)
    (top_low, top_high), (low, high) = calibration.reach(depth[:-1]), calibration.reach(depth[1:])
    low, high = np.maximum(low, top_low), np.minimum(high, top_high)
    beyond = np.flatnonzero(~((level >= low - SLACK) & (level <= high + SLACK)) & (thickness_nm > 0))
    if not len(beyond):
        return
    first, process = int(beyond[0]), calibration.process
    ends = np.array([low[first], high[first]])
    needed, reached = f"n = {index[first]:.5g}", f"n = {span(*np.sort(calibration.index_of(ends)))}"
    if process.by_porosity:
        needed += f" at {calibration.reference_nm:g} nm"
        needed += f" (porosity {level[first]:.4g})" if np.isfinite(level[first]) else ""
        reached += f" (porosity {span(*ends)})"
    if ends[0] > ends[1]:
        reached = "no one index through all of so thick a layer"
    there = f" at its depth of {depth[first + 1] / 1000:.4g} µm" if calibration.drift.level_per_nm else ""
    others = f" {len(beyond) - 1:,} more of the {len(level):,} layers are out of reach." * (len(beyond) > 1)
    yield Notice(
        "index-out-of-reach",
        f"{name(first)} needs {needed}, and{there} the process {process.name!r} reaches {reached}, with "
        f"{process.current_range[0]:g} to {process.current_range[1]:g} mA/cm².{others} Keep to that range, "
        "or calibrate a wider one.",
        unfit=True,
    )


def film_notices(
    calibration: Calibration, level: Floats, thickness_nm: Floats, name: Callable[[int], str]
) -> Iterator[Notice]:
    """Films that would crack, or that are deeper than the drift is known."""
    process, depth_um = calibration.process, thickness_nm.sum() / 1000
    if process.max_depth_um and depth_um > process.max_depth_um * (1 + SLACK):
        yield Notice(
            "film-cracks",
            f"The film is {depth_um:.5g} µm deep, and cracks past the process's max_depth_um of "
            f"{process.max_depth_um:g}. Make it thinner.",
            unfit=True,
        )
    if process.max_porosity and (over := (level > process.max_porosity + SLACK) & (thickness_nm > 0)).any():
        first = int(over.argmax())
        yield Notice(
            "film-cracks",
            f"{name(first)} has a porosity of {level[first]:.4g}, and cracks past the process's max_porosity "
            f"of {process.max_porosity:g}. Use a higher index.",
            unfit=True,
        )
    if process.drift and depth_um > 1.05 * process.drift.depth_um:
        stalls = bool(1 + calibration.drift.rate_per_nm * 1000 * depth_um < _SLOWEST)
        yield Notice(
            "drift-extended",
            f"The film is {depth_um:.4g} µm deep, and the drift is given down to {process.drift.depth_um:g}. "
            + (
                "Along that line, the etch all but stops above the film's bottom. Make the film thinner."
                if stalls
                else "It is taken to go on in a straight line; measure it at the full depth."
            ),
            unfit=stalls,
        )


def source_notices(bench: Bench, steps: Steps, run: str) -> Iterator[Notice]:
    """Steps that the source cannot give. `run` is "the recipe" or "the sacrificial run"."""
    for code, faults in (("current-out-of-range", _currents), ("step-out-of-range", _times)):
        for fault in faults(bench, steps, run):
            yield Notice(code, fault, unfit=True)


def _step(steps: Steps, number: int | np.integer, run: str) -> str:
    return f"Step {number + 1} ({ROLES[steps.role[number]]}) of {run}"


def _currents(bench: Bench, steps: Steps, run: str) -> Iterator[str]:
    area, source, instrument = bench.etch.area_cm2, bench.source, bench.instrument
    current_ma = steps.current * area
    top, least = current_ma.argmax(), np.where(steps.role == BREAK, np.inf, current_ma).argmin()
    limits = {"the source (source.max_current_ma)": source.max_current_ma}
    limits |= {f"a {instrument.title}": instrument.ranges[-1].limit_ma} if instrument else {}
    for owner, limit in limits.items():
        if limit and current_ma[top] > limit * (1 + 1e-9):
            yield (
                f"{_step(steps, top, run)} needs {current_ma[top]:.6g} mA, and {owner} gives at most "
                f"{limit:g} mA. Use an area of at most {np.floor(1e3 * limit / steps.current[top]) / 1e3:g} "
                "cm², lower currents, or another source."
            )
    floor = max(source.min_current_ma or 0, source.resolution_ma or 0)
    if current_ma[least] < floor * (1 - 1e-9) or current_ma[least] == 0:
        yield (
            f"{_step(steps, least, run)} needs less current than the source's least, {floor:g} mA. "
            "Use a larger area, higher currents, or another source."
        )
    grain, (low, high) = bench.resolution(steps.current[top]), bench.process.current_range
    if grain and np.ceil(low / grain - 1e-7) > np.floor(high / grain + 1e-7):
        yield (
            f"The source's resolution of {grain * area:g} mA leaves no current inside the process's range. "
            "Use a larger area, or another source."
        )
    polishing, etched = bench.process.electropolishing_ma_cm2, np.where(steps.role == LAYER, steps.current, 0)
    if polishing and etched.max() > polishing * (1 + 1e-9):
        yield (
            f"{_step(steps, etched.argmax(), run)} is at {etched.max():g} mA/cm², past electropolishing at "
            f"{polishing:g}. Lower it."
        )
    if instrument and (volts := bench.etch.voltage_limit_v):
        allowed = bench.source_range(steps.current[top]).limit_v
        if volts > allowed:
            yield (
                f"At the {current_ma[top]:.6g} mA of {run}, a {instrument.title} gives at most {allowed:g} "
                f"V, and etch.voltage_limit_v is {volts:g}. Lower it, or use a smaller area."
            )


def _times(bench: Bench, steps: Steps, run: str) -> Iterator[str]:
    duration, instrument, fixed = steps.duration_s, bench.instrument, bench.etch.fixed_step_s
    if (short := duration < bench.min_step_s * (1 - 1e-9)).any():
        yield (
            f"{_step(steps, duration.argmin(), run)} lasts {duration.min():.3g} s, and the source's shortest "
            f"step is {bench.min_step_s:g} s; {short.sum():,} of the {len(steps):,} steps are too short. "
            + ("Raise etch.fixed_step_s." if fixed else "Use thicker layers, or lower currents.")
        )
    if instrument and duration.max() > instrument.max_step_s:
        yield (
            f"{_step(steps, duration.argmax(), run)} lasts {duration.max():g} s, and a {instrument.title} "
            f"holds one for at most {instrument.max_step_s:g} s. Set a shorter etch.fixed_step_s."
        )
    if instrument and len(steps) > instrument.max_steps:
        yield (
            f"There are {len(steps):,} steps in {run}, and a {instrument.title} takes "
            f"{instrument.max_steps:,}. "
            + ("Raise or remove etch.fixed_step_s." if fixed else "Use fewer layers or pauses.")
        )


def clock_notices(bench: Bench, step_s: float) -> Iterator[Notice]:
    """What equal steps do to the pauses and the lift-off."""
    pauses, liftoff = bench.process.pauses, bench.liftoff
    if pauses and step_s > pauses.every_s * (1 + 1e-9):
        yield Notice(
            "step-out-of-range",
            f"The equal steps last {step_s:.4g} s, and the process pauses every {pauses.every_s:g} s. "
            "Use shorter steps, or a thinner film.",
            unfit=True,
        )
    if liftoff:
        pulse = max(round(liftoff.duration_s / step_s), 1) * step_s
        if (error := abs(pulse / liftoff.duration_s - 1)) > 0.05:
            yield Notice(
                "liftoff-rounded",
                f"On equal steps of {step_s:.4g} s, a lift-off pulse lasts {pulse:.4g} s in place of "
                f"{liftoff.duration_s:g}. Use shorter steps, or set etch.liftoff = false and run it apart.",
                unfit=bool(error > 0.5),
            )
