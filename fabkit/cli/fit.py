"""The command that fits a film to its measured spectra."""

from typing import Any

from fabkit.cli.observed import Film, FreeScale, Measured, observing
from fabkit.cli.shell import Json, Output, finish, guarded


@observing()
def fit(
    spec: Film,
    measured: Measured,
    output: Output,
    free_scale: FreeScale = False,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Fit a stack's free numbers, or the errors of a design's etch, to measured spectra."""
    with guarded():
        from fabkit.api import fit as job
        from fabkit.api.observations import Flags

        result = job.run(spec, measured, output, Flags(**flags), free_scale)
    finish(result, output, as_json)
