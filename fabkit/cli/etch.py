"""The commands that work on an etch process: calibrate and replay."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from fabkit.cli.measurement_options import FreeScale, WithBaseline, add_file_options, options_for_each
from fabkit.cli.shell import JsonFlag, Output, command_context, print_result, value_option
from fabkit.core.errors import InputError

Runs = Annotated[Path | None, typer.Argument(metavar="[RUNS]", help="The table of test etches.")]
ProcessOutput = Annotated[
    Path, value_option("PATH", "The process file to write; with --plan, a folder.", "--output", "-o")
]
Mixing = Annotated[
    str | None,
    value_option("RULE", "bruggeman, looyenga, maxwell-garnett, or none for indices. Default: the best fit."),
]
Substrate = Annotated[
    str | None, value_option("M", "What the test layers lie on. Default: Si, or the host of --process.")
]
EarlierProcess = Annotated[
    str | None, value_option("P", "An earlier process: its other settings are kept, and it times --plan.")
]
Plan = Annotated[
    bool, typer.Option("--plan", help="Write recipes for the test wafers, and a table to fill in.")
]
Currents = Annotated[
    str | None, value_option("LIST", "For --plan: current densities in mA/cm², such as 40,100,160.")
]
Area = Annotated[float | None, typer.Option(help="For --plan: the etched area.")]


@add_file_options("azimuth_deg")
def calibrate(
    output: ProcessOutput,
    runs: Runs = None,
    mixing: Mixing = None,
    substrate: Substrate = None,
    process: EarlierProcess = None,
    plan: Plan = False,
    currents: Currents = None,
    area_cm2: Area = None,
    free_scale: FreeScale = False,
    baseline: WithBaseline = False,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Make a process file from test wafers, or plan those wafers."""
    with command_context():
        from fabkit.api.calibrate import calibration_task
        from fabkit.api.calibrate_plan import write_plan
        from fabkit.api.process_file import check_replaceable, report_folder
        from fabkit.report.folder import output_folder

        if plan == (runs is not None):
            raise InputError("Give either a table of runs, or --plan to have one written.")
        if runs is None:
            result, folder = write_plan(output, process, currents, area_cm2), output
        elif currents is not None or area_cm2 is not None:
            raise InputError("--currents and --area-cm2 belong to --plan. Leave them out.")
        else:
            check_replaceable(output)
            options_of, folder = partial(options_for_each, flags), report_folder(output)
            task = calibration_task(
                runs, options_of, mixing, substrate, process, free_scale, baseline, output.stem
            )
            with output_folder(folder, None, task.inputs):
                result = task.run().save(output)
    print_result(result, folder, as_json)


def replay(
    recipe: Annotated[Path, typer.Argument(metavar="RECIPE", help="Any table of current against time.")],
    process: Annotated[str, value_option("P", "A process file, or a built-in process.")],
    output: Output,
    substrate: Annotated[
        str | None,
        value_option("M", "A material, an index or an n,k file; Si by default, 1 after a lift-off."),
    ] = None,
    area_cm2: Annotated[
        float | None, typer.Option(help="The etched area, for a table of currents in mA or A.")
    ] = None,
    range_nm: Annotated[
        str | None, value_option("FROM:TO", "The wavelengths in nm, such as 450:900.", "--range")
    ] = None,
    reference_nm: Annotated[
        float | None,
        typer.Option(
            "--reference-wavelength-nm", help="Where the indices of profile.csv hold; mid-range by default."
        ),
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Compute the stack and the spectrum that a recipe gives."""
    with command_context():
        from fabkit.api.replay import replay_task

        result = replay_task(recipe, process, substrate, area_cm2, range_nm, reference_nm).run_into(output)
    print_result(result, output, as_json)
