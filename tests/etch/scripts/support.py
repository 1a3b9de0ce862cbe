"""Scripts to try, and what they must deliver."""

import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pytest

from fabkit.api.specs.load import parse
from fabkit.core.checkpoint import Resources
from fabkit.etch.designs import stack
from tests.etch.support import mirror, process_file

TSP_MODELS = ("keithley-2450", "keithley-2460", "keithley-2600")
EXTRAS = {
    "illustrative": True,
    "pauses": {"every_s": 9, "duration_s": 2},
    "liftoff": {"current_density_ma_cm2": 400, "duration_s": 1.5, "pulses": 2, "rest_s": 1},
    "sacrificial": {"current_density_ma_cm2": 100, "duration_s": 30},
}


@cache
def exported(model, **etch):
    """The tables and scripts for an instrument, without the cost of drawing the run sheet."""
    with tempfile.TemporaryDirectory() as folder:
        spec = parse(mirror(process_file(Path(folder), **EXTRAS), instrument=model, **etch))
    outcome = stack.present(stack.solve(spec, Resources()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("fabkit.report.page.png_bytes", lambda block: b"")
        return outcome.tables, {name: data.decode() for name, data in outcome.files().items()}


def assert_delivered(source, table, within_s):
    times, amps = np.array(source.changes).T
    first = np.flatnonzero(amps)[0]
    steps = slice(first, first + len(table["step"]) + 1)
    np.testing.assert_allclose(amps[steps], [*table["current_ma"] / 1000, 0], rtol=1e-10)
    ends = [0, *np.cumsum(table["duration_s"])]
    np.testing.assert_allclose(times[steps] - times[first], ends, atol=within_s, rtol=0)
    assert not amps[steps.stop :].any() and not source.on
