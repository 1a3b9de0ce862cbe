"""The recipe in the report, and the run sheet for the bench."""

from collections.abc import Sequence

import numpy as np

from fabkit.etch.bench import Bench
from fabkit.etch.export.script_header import CAUTIONS, ILLUSTRATIVE
from fabkit.etch.steps import BREAK, LIFTOFF, Steps
from fabkit.report.blocks import WAVELENGTH, Block, Chart, Facts, Section, Series

_BLANK = "not stated: ____________________"


def current_chart(steps: Steps) -> Chart:
    series = Series("current", steps.edges_s, steps.current, "steps")
    return Chart("current", "The current against time.", "Time (s)", "Current density (mA/cm²)", [series])


def recipe_section(bench: Bench, steps: Steps, depth_um: float) -> Section:
    chart = [current_chart(steps)] * bool(np.ptp(steps.current))
    return Section("Recipe", [Facts(_recipe_rows(bench, steps, depth_um)), *chart])


def run_sheet_sections(
    bench: Bench, steps: Steps, sacrificial: Steps | None, depth_um: float, expected: Series
) -> list[Section]:
    process = bench.process
    cell = [
        ("Wafer", process.wafer or _BLANK),
        ("Electrolyte", process.electrolyte or _BLANK),
        ("Calibration's origin", process.origin or _BLANK),
    ]
    sections = [
        Section("Before you start", [*([ILLUSTRATIVE] if process.illustrative else []), *CAUTIONS]),
        Section("Cell", [f"{label}: {text}" for label, text in cell]),
    ]
    if sacrificial:
        first = Facts([("Current", _currents(bench, sacrificial)), *_totals(bench, sacrificial)])
        sections.append(Section("Sacrificial run", [first, "Strip this layer and rinse before the recipe."]))
    sections.append(recipe_section(bench, steps, depth_um))
    after: list[Block] = []
    if process.oxidized:
        after.append(
            f"Oxidise the film as for the calibration: the design takes {process.oxidized:.0%} of its "
            "silicon to be converted. Until then, the spectrum lies to the red of this one."
        )
    caption = f"The expected spectrum of the finished film ({expected.label})."
    after.append(Chart("expected", caption, WAVELENGTH, "Reflectance", [expected]))
    return [*sections, Section("After the etch", after)]


def _currents(bench: Bench, steps: Steps) -> str:
    ends = np.unique([steps.current.min(), steps.current.max()])
    density, total = (" to ".join(f"{end:.5g}" for end in ends * scale) for scale in (1, bench.etch.area_cm2))
    return f"{total} mA ({density} mA/cm²)"


def _totals(bench: Bench, steps: Steps) -> list[tuple[str, str]]:
    total = steps.edges_s[-1]
    minutes, seconds = divmod(round(total), 60)
    rows = [
        ("Total time", f"{total:.2f} s" + f" ({minutes} min {seconds} s)" * (minutes > 0)),
        ("Charge", f"{steps.charge_c(bench.etch.area_cm2):.5g} C"),
    ]
    if instrument := bench.instrument:
        volts = instrument.voltage_limit(
            steps.current.max() * bench.etch.area_cm2, bench.etch.voltage_limit_v
        )
        rows.append(("Source", f"{instrument.title}, voltage limit {volts:g} V"))
    return rows


def _recipe_rows(bench: Bench, steps: Steps, depth_um: float) -> Sequence[tuple[str, str]]:
    shortest, longest = steps.duration_s.min(), steps.duration_s.max()
    lengths = f"{shortest:.5g}" if shortest == longest else f"{shortest:.3g} to {longest:.3g}"
    rows = [
        ("Process", bench.process.name + " (illustrative)" * bench.process.illustrative),
        ("Area", f"{bench.etch.area_cm2:g} cm²"),
        ("Current", _currents(bench, steps.etching)),
        ("Steps", f"{len(steps):,}, of {lengths} s"),
        *_totals(bench, steps),
        ("Depth", f"{depth_um:.4g} µm"),
    ]
    if (resting := steps.role == BREAK).any():
        rows.append(("Pauses", f"{steps.duration_s[resting].sum():.5g} s in all, at zero current"))
    if pulses := steps.pick(steps.role == LIFTOFF):
        rows.append(("Lift-off", f"{_currents(bench, pulses)}, for {pulses.duration_s.sum():.4g} s in all"))
    return rows
