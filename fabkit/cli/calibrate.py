"""The command that turns test wafers into a process file."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fabkit.cli.observed import FreeScale, observing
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
Substrate = Annotated[str, _text("M", "What the test layers lie on.")]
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


@observing("medium", "ambient")
def calibrate(
    output: Target,
    runs: Runs = None,
    mixing: Mixing = None,
    substrate: Substrate = "Si",
    process: Earlier = None,
    plan: Plan = False,
    currents: Currents = None,
    area_cm2: Area = None,
    free_scale: FreeScale = False,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Make a process file from test wafers, or plan those wafers."""
    with guarded():
        from fabkit.api import calibrate as job
        from fabkit.api import calibrate_plan
        from fabkit.api.observations import Flags

        if plan == (runs is not None):
            raise InputError("Give either a table of runs, or --plan to have one written.")
        if runs is None:
            result, folder = calibrate_plan.run(output, process, currents, area_cm2), output
        elif currents is not None or area_cm2 is not None:
            raise InputError("--currents and --area-cm2 belong to --plan. Leave them out.")
        else:
            result = job.run(runs, output, Flags(**flags), mixing, substrate, process, free_scale)
            folder = job.report_folder(output)
    finish(result, folder, as_json)
