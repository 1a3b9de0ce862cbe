"""Known recipes and logs, written with random habits, are read right or refused. None is misread."""

import numpy as np
import pytest

from fabkit.etch.logs.reading import read_steps
from tests.core.tables.messy import Known, messy
from tests.core.tables.test_messy_tables import outcomes
from tests.etch.logs.test_columns import PROCESS

AREA_CM2 = 8
TIMES = [("s", 1, 1), ("s", 1, 3), ("ms", 1000, 0), ("min", 1 / 60, 2)]
CURRENTS = [("J", "mA/cm2", 1, 0), ("J", "mA/cm²", 1, 1), ("I", "mA", 8, 0), ("Current", "A", 0.008, 3)]


def etch(rng, times):
    """`times` gives the columns of time, by name, for steps of known durations."""
    count = rng.choice([3, 5, 12, 40])
    duration = np.array([0.6 * rng.randrange(1, 30) for _ in range(count)])
    density = np.array([rng.randrange(20, 200) for _ in range(count)], float)
    columns = []
    for name, seconds in times(duration).items():
        unit, scale, decimals = rng.choice(TIMES)
        columns.append(Known(name, unit, (seconds * scale).round(3).tolist(), decimals))
    name, unit, scale, decimals = rng.choice(CURRENTS)
    closed = np.pad(density, (0, len(columns[0].values) - count))
    columns.append(Known(name, unit, (closed * scale).round(3).tolist(), decimals))
    written = messy(rng, columns[:: rng.choice([1, 1, -1])])

    def check():
        steps, notices = read_steps(written.file, PROCESS, AREA_CM2)
        np.testing.assert_allclose([steps.duration_s, steps.current_density], [duration, density])
        return notices

    return written, check


def recipe(rng):
    return etch(rng, lambda duration: {"Duration": duration})


def recipe_with_starts(rng):
    return etch(rng, lambda duration: {"Start": np.cumsum(duration) - duration, "Duration": duration})


def log(rng):
    return etch(rng, lambda duration: {"Time": np.cumsum([0, *duration])})


@pytest.mark.parametrize("sort", [recipe, recipe_with_starts, log])
def test_a_known_etch_is_read_right_or_refused(sort):
    assert outcomes(sort, range(80))["read"] >= 72
