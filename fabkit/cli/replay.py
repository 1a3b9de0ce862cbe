"""The command that turns currents back into a film."""

from pathlib import Path
from typing import Annotated

import typer

from fabkit.cli.shell import Json, Output, finish, guarded


def replay(
    recipe: Annotated[Path, typer.Argument(metavar="RECIPE", help="Any table of current against time.")],
    process: Annotated[str, typer.Option(metavar="P", help="A process file, or a built-in process.")],
    output: Output,
    substrate: Annotated[
        str | None,
        typer.Option(
            metavar="M", help="A material, an index or an n,k file; Si by default, 1 after a lift-off."
        ),
    ] = None,
    area_cm2: Annotated[
        float | None, typer.Option("--area-cm2", help="The etched area, for a table of currents in mA or A.")
    ] = None,
    range_nm: Annotated[
        str | None, typer.Option("--range", metavar="FROM:TO", help="The wavelengths in nm, such as 450:900.")
    ] = None,
    reference_nm: Annotated[
        float | None,
        typer.Option(
            "--reference-wavelength-nm", help="Where the indices of profile.csv hold; mid-range by default."
        ),
    ] = None,
    as_json: Json = False,
) -> None:
    """Compute the stack and the spectrum that a recipe gives."""
    with guarded():
        from fabkit.api.replay import replay_task

        result = replay_task(recipe, process, substrate, area_cm2, range_nm, reference_nm).run_into(output)
    finish(result, output, as_json)
