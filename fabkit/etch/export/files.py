"""What the bench gets: the recipe's tables, its scripts and the run sheet."""

from collections.abc import Sequence

from fabkit.core.errors import Notice
from fabkit.etch.bench import Bench
from fabkit.etch.export.scpi import scpi_script
from fabkit.etch.export.tables import recipe_table, waveform_table
from fabkit.etch.export.tsp import tsp_script
from fabkit.etch.report import recipe_section, run_sheet_sections
from fabkit.etch.steps import Steps
from fabkit.report.blocks import Series
from fabkit.report.outcome import Outcome
from fabkit.spec.process import Process

RUN_SHEET = "run-sheet.html"


def illustrative(process: Process) -> Outcome:
    """Which process a result was made from, and whether that was ever measured."""
    notice = Notice(
        "illustrative-process",
        f"The process {process.name!r} is illustrative, and so is all that is made from it: it was not "
        "measured in your cell. Make your own with `fabkit calibrate` before you etch.",
    )
    data = {"process": process.name, "illustrative": process.illustrative}
    return Outcome(data, notices=[notice] if process.illustrative else [])


def exports(
    bench: Bench,
    steps: Steps,
    sacrificial: Steps | None,
    title: str,
    depth_um: float,
    expected: Series,
    notices: Sequence[Notice],
) -> Outcome:
    area = bench.etch.area_cm2
    runs = {"recipe": steps} | ({"sacrificial": sacrificial} if sacrificial else {})
    tables = {name: recipe_table(run, area) for name, run in runs.items()}
    if bench.etch.fixed_step_s:
        names = {"recipe": "waveform", "sacrificial": "sacrificial_waveform"}
        tables |= {names[name]: waveform_table(run, area) for name, run in runs.items()}

    def files() -> dict[str, bytes]:
        from fabkit.report.page import render_page

        sections = run_sheet_sections(bench, steps, sacrificial, depth_um, expected)
        made = {
            RUN_SHEET: render_page(RUN_SHEET, f"Run sheet: {title}", {}, notices, sections, [])[RUN_SHEET]
        }
        suffix, script = ("scpi", scpi_script) if bench.needs_equal_steps else ("tsp", tsp_script)
        for name, run in runs.items() if bench.instrument else ():
            made[f"{name}.{suffix}"] = script(bench, run, title, f"{name} run")
        return made

    totals = {"step_count": len(steps), "total_time_s": steps.edges_s[-1], "charge_c": steps.charge_c(area)}
    return Outcome(
        data={**totals, "etched_depth_um": depth_um},
        headline=totals,
        tables=tables,
        files=files,
        sections=lambda: [recipe_section(bench, steps, depth_um)],
    )
