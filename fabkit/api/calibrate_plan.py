"""`fabkit calibrate --plan`: the recipes of the test wafers, and the table to fill in."""

import re
from pathlib import Path

import numpy as np

from fabkit.api.calibrate import MAX_SPECTRA
from fabkit.api.typed import check_area, typed_process
from fabkit.core.arrays import Floats
from fabkit.core.columns import Columns, csv_bytes
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import read_input
from fabkit.core.text import excerpt
from fabkit.etch.calibrate.report import plan_section
from fabkit.etch.calibration import load_process
from fabkit.etch.export.tables import recipe_table
from fabkit.etch.steps import steps_of
from fabkit.report.outcome import Outcome
from fabkit.report.publish import check_output, publish
from fabkit.report.result import Result
from fabkit.spec.documents import input_files
from fabkit.spec.process import Process

RUNS = "runs.csv"

_SETTINGS = 5
_DEPTH_NM = 3000  # a dozen fringes in the visible, and too shallow for drift or cracks


def run(folder: Path, process: str | None, currents: str | None, area_cm2: float | None) -> Result:
    """The arguments are the command's, as typed. `process` gives the range and a first guess of the rates."""
    check_area(area_cm2)
    named = typed_process(process or "as-etched")
    known = load_process(named)
    current = _usual_currents(known) if currents is None else _typed_currents(currents)
    area = area_cm2 or 1.0
    _check_limits(known, current, area)
    rows = np.array([(row.current_density_ma_cm2, row.rate_nm_s) for row in known.calibration]).T
    rate = current * np.interp(current, rows[0], rows[1] / rows[0])  # the charge sets the depth, roughly
    time = np.array([float(f"{seconds:.2g}") for seconds in _DEPTH_NM / rate])

    numbers = range(1, len(current) + 1)
    runs: Columns = {
        "current_density_ma_cm2": current,
        "time_s": time,
        "spectrum": [f"wafer-{n}.csv" for n in numbers],
    }
    recipes = {
        f"recipe-{number}": recipe_table(steps_of([seconds], [density]), area)
        for number, density, seconds in zip(numbers, current, time, strict=True)
    }
    inputs = list(input_files(named))
    check_output(folder, None, inputs)
    if (folder / RUNS).is_file() and read_input(folder / RUNS).data != csv_bytes(runs):
        raise InputError(
            f"{folder / RUNS} differs from this plan, and may hold your results. Choose another folder."
        )
    notices = [
        Notice("area-assumed", "The currents are for an area of 1 cm². Give your cell's with --area-cm2.")
    ]
    outcome = Outcome(
        data={"runs": [dict(zip(runs, row, strict=True)) for row in zip(*runs.values(), strict=True)]},
        headline={"wafers": len(current), "area_cm2": area, "times_from": known.name},
        notices=notices * (area_cm2 is None),
        tables={Path(RUNS).stem: runs, **recipes},
        sections=lambda: [plan_section(current, time, area, _DEPTH_NM)],
    )
    return publish(outcome, folder, "Test wafers", inputs=inputs)


def _usual_currents(process: Process) -> Floats:
    """Evenly over the process's range, with the middle one three times to show the scatter."""
    even = np.linspace(*process.current_range, _SETTINGS)
    even[1:-1] = [float(f"{current:.3g}") for current in even[1:-1]]
    return np.append(even, even[[_SETTINGS // 2] * 2])


def _typed_currents(text: str) -> Floats:
    try:
        current = np.array([float(word) for word in re.split(r"[,;\s]+", text.strip(" ,;"))])
    except ValueError:
        current = np.zeros(1)
    if not (
        len(set(current)) > 1 and len(current) <= MAX_SPECTRA and ((current >= 0.01) & (current <= 1e5)).all()
    ):
        raise InputError(
            f"--currents {excerpt(text)} is not a list of 2 to {MAX_SPECTRA} current densities from 0.01 to "
            "100,000 mA/cm². Write it as 40,80,120,160."
        )
    return current


def _check_limits(process: Process, current: Floats, area_cm2: float) -> None:
    if current.max() > (process.electropolishing_ma_cm2 or np.inf):
        raise InputError(
            f"--currents: {current.max():g} mA/cm² is past the electropolishing limit of {process.name!r}, "
            f"{process.electropolishing_ma_cm2:g}. Use less."
        )
    most = process.source and process.source.max_current_ma
    if most and current.max() * area_cm2 > most:
        raise InputError(
            f"{current.max():g} mA/cm² over {area_cm2:g} cm² is more than the {most:g} mA that the source of "
            f"{process.name!r} gives. Lower --currents or --area-cm2."
        )
