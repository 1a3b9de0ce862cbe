"""A recipe as plain tables."""

import numpy as np

from fabkit.core.columns import Columns
from fabkit.etch.steps import ROLES, Steps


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
