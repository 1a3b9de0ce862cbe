"""The command that turns test wafers into a process file."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from fabkit.cli.observed import FreeScale, WithBaseline, observing, options_for
from fabkit.cli.shell import Json, finish, guarded
from fabkit.core.errors import InputError


def _text(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


Runs = Annotated[Path | None, typer.Argument(metavar="[RUNS]", help="The table of test etches.")]
Target = Annotated[
    Path,
    typer.Option("--output", "-o", metavar="PATH", help="The process file to write; with --plan, a folder."),
]
Mixing = Annotated[
    str | None,
    _text("RULE", "bruggeman, looyenga, maxwell-garnett, or none for indices. Default: the best fit."),
]
Substrate = Annotated[
    str | None, _text("M", "What the test layers lie on. Default: Si, or the host of --process.")
]
Earlier = Annotated[
    str | None, _text("P", "An earlier process: its other settings are kept, and it times --plan.")
]
Plan = Annotated[
    bool, typer.Option("--plan", help="Write recipes for the test wafers, and a table to fill in.")
]
Currents = Annotated[
    str | None, _text("LIST", "For --plan: current densities in mA/cm², such as 40,100,160.")
]
Area = Annotated[float | None, typer.Option("--area-cm2", help="For --plan: the etched area.")]


@observing("azimuth_deg")
def calibrate(
    output: Target,
    runs: Runs = None,
    mixing: Mixing = None,
    substrate: Substrate = None,
    process: Earlier = None,
    plan: Plan = False,
    currents: Currents = None,
    area_cm2: Area = None,
    free_scale: FreeScale = False,
    baseline: WithBaseline = False,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Make a process file from test wafers, or plan those wafers."""
    with guarded():
        from fabkit.api.calibrate import calibration_task
        from fabkit.api.calibrate_plan import write_plan
        from fabkit.api.process_file import check_replaceable, report_folder
        from fabkit.report.publish import output_folder

        if plan == (runs is not None):
            raise InputError("Give either a table of runs, or --plan to have one written.")
        if runs is None:
            result, folder = write_plan(output, process, currents, area_cm2), output
        elif currents is not None or area_cm2 is not None:
            raise InputError("--currents and --area-cm2 belong to --plan. Leave them out.")
        else:
            check_replaceable(output)
            options_of, folder = partial(options_for, flags), report_folder(output)
            task = calibration_task(
                runs, options_of, mixing, substrate, process, free_scale, baseline, output.stem
            )
            with output_folder(folder, None, task.inputs):
                result = task.run().save(output)
    finish(result, folder, as_json)
