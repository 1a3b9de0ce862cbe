"""A calibration's curves, its wafers' fits, and the plan for those wafers."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.etch.calibration import Calibration
from fabkit.films.report import WAVELENGTH
from fabkit.report.blocks import Block, Chart, Grid, Picture, Section, Series
from fabkit.spec.process import Process
from fabkit.spectra.prepare import MeasuredSpectrum

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_CURRENT = "Current density (mA/cm²)"
_PANELS = 12


def curves_section(process: Process, current: Floats, level: Floats, rate_nm_s: Floats) -> Section:
    """The wafers, as arrays of shape (runs,), on the curves that recipes will use."""
    calibration, rows = Calibration(process, reference_nm=1.0), process.calibration
    fine = np.linspace(rows[0].current_density_ma_cm2, rows[-1].current_density_ma_cm2, 200)
    name = "porosity" if process.by_porosity else "index"
    label = f"Porosity ({process.mixing})" if process.by_porosity else "Index"
    return Section(
        "Calibration",
        [
            Chart(
                key,
                f"The {key} against the current.",
                _CURRENT,
                axis,
                [Series("calibration", fine, curve), Series("test wafers", current, points, "points")],
            )
            for key, axis, curve, points in (
                (name, label, calibration.level(fine), level),
                ("rate", "Rate (nm/s)", calibration.rate(fine), rate_nm_s),
            )
        ],
    )


def wafers_section(
    records: Sequence[Mapping[str, Any]], fitted: Sequence[tuple[MeasuredSpectrum, Floats]]
) -> Section:
    def cell(key: str, value: Any) -> str:
        digits = 2 if "stderr" in key or key == "rms" else 5
        return f"{value:.{digits}g}" if isinstance(value, float) else value or ""

    keys = [key for key in records[0] if any(record[key] for record in records)]
    blocks: list[Block] = [Grid(keys, [[cell(key, record[key]) for key in keys] for record in records])]
    for page, first in enumerate(range(0, len(fitted), _PANELS)):
        blocks.append(_fits(f"fits-{page + 1}" if page else "fits", fitted[first : first + _PANELS]))
    return Section("Test wafers", blocks)


def _fits(name: str, fitted: Sequence[tuple[MeasuredSpectrum, Floats]]) -> Picture:
    rows = (len(fitted) + 1) // 2

    def draw(figure: "Figure") -> None:
        for place, (measured, curve) in enumerate(fitted):
            axes = figure.add_subplot(rows, 2, place + 1)
            axes.plot(measured.wavelength_nm, measured.values, ".", markersize=2)
            axes.plot(measured.wavelength_nm, curve, linewidth=0.9)
            axes.set_title(measured.name[:40], fontsize=9)
            axes.set_ylabel(measured.quantity)
        figure.supxlabel(WAVELENGTH, fontsize=10)

    return Picture(name, "Each wafer's measured points, and its fit as a line.", draw, (8, 1.7 * rows + 0.4))


def plan_section(current: Floats, time_s: Floats, area_cm2: float, depth_nm: float) -> Section:
    rows = [
        [f"recipe-{n}.csv", f"{density:g}", f"{density * area_cm2:g}", f"{seconds:g}", f"wafer-{n}.csv"]
        for n, (density, seconds) in enumerate(zip(current, time_s, strict=True), 1)
    ]
    return Section(
        "Plan",
        [
            Grid(["Recipe", _CURRENT, "Current (mA)", "Time (s)", "Spectrum"], rows),
            "Etch one wafer with each recipe, prepared as your crystals will be. The times are guesses "
            f"that aim at {depth_nm / 1000:g} µm; the depth need not be exact. Repeats of one current "
            "measure the scatter.",
            "Measure each dry wafer's reflectance, and save it in this folder. Put the real file names and "
            "times in runs.csv, and run: fabkit calibrate runs.csv -o my-cell.toml",
            "HF can kill, and the etch gives off hydrogen. Your lab's safety procedure governs.",
        ],
    )
