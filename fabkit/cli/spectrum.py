"""The command that shows what a measured file holds."""

import json
from pathlib import Path
from typing import Annotated

import typer

from fabkit.cli.shell import Json, guarded, say


def spectrum(
    file: Annotated[Path, typer.Argument(metavar="FILE", help="An instrument's file, or a plain table.")],
    as_json: Json = False,
) -> None:
    """Show what a measured file holds."""
    with guarded():
        from fabkit.api import spectrum as job

        text = json.dumps(job.contents(file), allow_nan=False) if as_json else job.summary(file)
    say(text)
