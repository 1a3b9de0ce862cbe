"""The command that fits a film to its measured spectra."""

from typing import Any

from fabkit.cli.devices import Devices, FieldLabels, specs_of
from fabkit.cli.observed import DesignPath, FreeScale, Measured, WithBaseline, measurements_of, observing
from fabkit.cli.shell import Json, Output, finish, guarded


@observing()
def fit(
    spec: DesignPath,
    measured: Measured,
    output: Output,
    free_scale: FreeScale = False,
    baseline: WithBaseline = False,
    device: Devices = None,
    field: FieldLabels = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Fit free numbers, the errors of an etch or a chip's edge error to measured spectra."""
    with guarded():
        from fabkit.api.compare import fitting_task

        result = fitting_task(
            specs_of(spec, device), measurements_of(measured, flags), field, free_scale, baseline
        ).run_into(output)
    finish(result, output, as_json)
