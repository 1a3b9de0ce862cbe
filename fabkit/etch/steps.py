"""Steps of constant current density, their tables, and helpers for intervals laid end to end."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.columns import Columns

ROLES = ("layer", "break", "liftoff")
"""The possible roles of a step.

A step etches a layer, is an etch break at zero current, or lifts the film off by electropolishing. `LAYER`,
`BREAK` and `LIFTOFF` are indices into this tuple.
"""
LAYER, BREAK, LIFTOFF = range(3)


@dataclass(frozen=True)
class Steps:
    """Consecutive steps of an anodisation, as arrays of shape (steps,).

    `current_density` is in mA/cm², and `role` holds indices into `ROLES`.
    """

    duration_s: Floats
    current_density: Floats
    role: Ints

    def __len__(self) -> int:
        return len(self.duration_s)

    @property
    def boundaries_s(self) -> Floats:
        """The time at which each step starts, followed by the time at which the last one ends."""
        return boundaries(self.duration_s)

    @property
    def layer_steps(self) -> "Steps":
        """The steps that etch layers, without the etch breaks and the lift-off."""
        return self.select(self.role == LAYER)

    def charge_c(self, area_cm2: float) -> float:
        """Return the total charge in coulombs that passes through an etched area of `area_cm2`."""
        return float(self.duration_s @ self.current_density * area_cm2 / 1000)

    def select(self, selection: np.ndarray) -> "Steps":
        """Return the steps chosen by a boolean mask or an array of indices."""
        return Steps(self.duration_s[selection], self.current_density[selection], self.role[selection])


def make_steps(
    duration_s: Floats | Sequence[float], current_density: Floats | Sequence[float], role: int = LAYER
) -> Steps:
    """Return steps that all have the given role, except that those at zero current are etch breaks."""
    density = np.asarray(current_density, float)
    return Steps(np.asarray(duration_s, float), density, np.where(density == 0, BREAK, role))


def boundaries(lengths: Floats) -> Floats:
    """Return the n + 1 boundaries of n intervals laid end to end from zero.

    The sum is taken in extended precision, so that round durations add up to round times.
    """
    return np.concatenate([[0.0], np.cumsum(lengths, dtype=np.longdouble)]).astype(float)


def midpoints(lengths: Floats) -> Floats:
    """Return the centre of each interval when the intervals are laid end to end from zero."""
    return np.cumsum(lengths) - lengths / 2


def subdivide(lengths: Floats, max_length: Floats | float) -> tuple[Floats, Ints]:
    """Split each interval into the fewest equal parts that are no longer than `max_length`.

    Return the length of each part, and the index of the interval that it came from. An interval that exceeds
    a multiple of `max_length` only by rounding error gets no extra part.
    """
    parts = np.maximum(np.ceil(lengths / max_length - 1e-9), 1).astype(np.int64)
    piece = np.repeat(np.arange(len(lengths)), parts)
    return (lengths / parts)[piece], piece


def recipe_table(steps: Steps, area_cm2: float) -> Columns:
    """Return the columns of recipe.csv, with one row for each step."""
    return {
        "step": np.arange(1, len(steps) + 1),
        "role": np.array(ROLES)[steps.role],
        "start_s": steps.boundaries_s[:-1],
        "duration_s": steps.duration_s,
        "current_density_ma_cm2": steps.current_density,
        "current_ma": steps.current_density * area_cm2,
    }


def waveform_table(steps: Steps, area_cm2: float) -> Columns:
    """Return the columns of waveform.csv, which are all numeric, with one sample for each of the equal steps.

    A final sample of zero current is added, because a DAQ card holds its last value.
    """
    current_density = np.append(steps.current_density, 0.0)
    current_ma = current_density * area_cm2
    return {"time_s": steps.boundaries_s, "current_density_ma_cm2": current_density, "current_ma": current_ma}
