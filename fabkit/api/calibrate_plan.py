"""The recipes of a calibration's test wafers, and the table to fill in."""

import re
from pathlib import Path

import numpy as np

from fabkit.api.arguments import check_area, process_of
from fabkit.api.calibrate_runs import MAX_SPECTRA
from fabkit.core.arrays import Floats
from fabkit.core.columns import csv_bytes
from fabkit.core.errors import InputError, Notice
from fabkit.core.files import read_input
from fabkit.core.options import option
from fabkit.core.text import excerpt
from fabkit.etch.calibrate.plan import plan_wafers
from fabkit.etch.calibrate.report import present_plan
from fabkit.etch.calibration import load_process
from fabkit.report.presentation import Presentation
from fabkit.report.publish import output_folder
from fabkit.report.result import Origin, Result
from fabkit.spec.documents import input_files


def write_plan(folder: Path, process: str | None, currents: str | None, area_cm2: float | None) -> Result:
    check_area(area_cm2)
    named = process_of(process or "as-etched")
    plan = plan_wafers(
        load_process(named), None if currents is None else _typed_currents(currents), area_cm2 or 1.0
    )
    shown, inputs, runs = present_plan(plan), list(input_files(named)), folder / "runs.csv"
    with output_folder(folder, None, inputs):
        if runs.is_file() and read_input(runs).data != csv_bytes(shown.tables[runs.stem]):
            raise InputError(
                f"{runs} differs from this plan, and may hold your results. Choose another folder."
            )
        if area_cm2 is None:
            message = f"The currents are for an area of 1 cm². Give your cell's with {option('area_cm2')}."
            shown += Presentation(notices=[Notice("area-assumed", message)])
        return Result._of(Origin(shown, "Test wafers", inputs=inputs)).save(folder)


def _typed_currents(text: str) -> Floats:
    try:
        current = np.array([float(word) for word in re.split(r"[,;\s]+", text.strip(" ,;"))])
    except ValueError:
        current = np.zeros(1)
    if not (
        len(set(current)) > 1 and len(current) <= MAX_SPECTRA and ((current >= 0.01) & (current <= 1e5)).all()
    ):
        raise InputError(
            f"{option('currents')} {excerpt(text)} is not a list of 2 to {MAX_SPECTRA} current densities "
            "from 0.01 to 100,000 mA/cm². Write it as 40,80,120,160."
        )
    return current
