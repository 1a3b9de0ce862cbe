"""A recipe: steps of constant current."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.columns import Columns

ROLES = ("layer", "break", "liftoff")
LAYER, BREAK, LIFTOFF = range(3)


@dataclass(frozen=True)
class Steps:
    """Arrays of shape (steps,). `current` is a density in mA/cm², and `role` counts into `ROLES`."""

    duration_s: Floats
    current: Floats
    role: Ints

    def __len__(self) -> int:
        return len(self.duration_s)

    @property
    def edges_s(self) -> Floats:
        """The start of each step, and the end of the last."""
        return edges(self.duration_s)

    @property
    def etching(self) -> "Steps":
        """The steps that grow the film."""
        return self.pick(self.role == LAYER)

    def charge_c(self, area_cm2: float) -> float:
        return float(self.duration_s @ self.current * area_cm2 / 1000)

    def pick(self, which: np.ndarray) -> "Steps":
        return Steps(self.duration_s[which], self.current[which], self.role[which])


def steps_of(
    duration_s: Floats | Sequence[float], current: Floats | Sequence[float], role: int = LAYER
) -> Steps:
    """Steps with one role; those without current are breaks."""
    density = np.asarray(current, float)
    return Steps(np.asarray(duration_s, float), density, np.where(density == 0, BREAK, role))


def chained(first: Steps, second: Steps) -> Steps:
    return Steps(
        np.concatenate([first.duration_s, second.duration_s]),
        np.concatenate([first.current, second.current]),
        np.concatenate([first.role, second.role]),
    )


def edges(lengths: Floats) -> Floats:
    """Where pieces laid end to end begin and end. Summing in extended precision keeps round times round."""
    return np.concatenate([[0.0], np.cumsum(lengths, dtype=np.longdouble)]).astype(float)


def middles(lengths: Floats) -> Floats:
    return np.cumsum(lengths) - lengths / 2


def cut(lengths: Floats, longest: float) -> tuple[Floats, Ints]:
    """Cut each piece into equal parts no longer than `longest`: their lengths, and the piece of each."""
    parts = np.maximum(np.ceil(lengths / longest - 1e-9), 1).astype(np.int64)
    piece = np.repeat(np.arange(len(lengths)), parts)
    return (lengths / parts)[piece], piece


def recipe_table(steps: Steps, area_cm2: float) -> Columns:
    """The columns of recipe.csv."""
    return {
        "step": np.arange(1, len(steps) + 1),
        "role": np.array(ROLES)[steps.role],
        "start_s": steps.edges_s[:-1],
        "duration_s": steps.duration_s,
        "current_density_ma_cm2": steps.current,
        "current_ma": steps.current * area_cm2,
    }


def waveform_table(steps: Steps, area_cm2: float) -> Columns:
    """A sample for each of the equal steps, in numbers alone. The last is zero, since a DAQ holds it."""
    current = np.append(steps.current, 0.0)
    return {"time_s": steps.edges_s, "current_density_ma_cm2": current, "current_ma": current * area_cm2}
