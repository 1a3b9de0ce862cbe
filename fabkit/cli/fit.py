"""The command that fits a film to its measured spectra."""

from typing import Any

from fabkit.cli.observed import DesignPath, FreeScale, Measured, measurements_of, observing
from fabkit.cli.shell import Json, Output, finish, guarded


@observing()
def fit(
    spec: DesignPath,
    measured: Measured,
    output: Output,
    free_scale: FreeScale = False,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Fit a stack's free numbers, or the errors of a design's etch, to measured spectra."""
    with guarded():
        from fabkit.api.fit import fitting_task

        result = fitting_task(spec, measurements_of(measured, flags), free_scale).run_into(output)
    finish(result, output, as_json)
