"""The command that follows a series of spectra."""

from pathlib import Path
from typing import Annotated, Any

import typer

from fabkit.cli.observed import FreeScale, WithBaseline, observing
from fabkit.cli.shell import Json, Output, finish, guarded

Files = Annotated[
    list[str],
    typer.Argument(metavar="FILES...", help="Files, folders or patterns, or one file of many spectra."),
]
Feature = Annotated[
    str | None, typer.Option("--feature", metavar="NAME", help="fringes (the default), peak or dip.")
]
FittedSpec = Annotated[
    Path | None, typer.Option("--spec", metavar="SPEC", help="Fit each spectrum with this stack instead.")
]
Positions = Annotated[
    Path | None,
    typer.Option("--positions", metavar="TABLE", help="A table of file with x_mm and y_mm, or with time_s."),
]
Interval = Annotated[
    float | None,
    typer.Option("--interval", metavar="S", help="The seconds between spectra, for their times."),
]


@observing("azimuth_deg", is_series=True)
def track(
    files: Files,
    output: Output,
    feature: Feature = None,
    spec: FittedSpec = None,
    baseline: WithBaseline = False,
    free_scale: FreeScale = False,
    positions: Positions = None,
    interval_s: Interval = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Follow fringes, a peak, a dip or a fit through a series of spectra."""
    with guarded():
        from fabkit.api.track import tracking_task
        from fabkit.api.track_series import OpenSeries

        series = OpenSeries.of(files, positions, flags, interval_s)
        result = tracking_task(series, feature, spec, baseline, free_scale).run_into(output)
    finish(result, output, as_json)
