"""The command that sets measured spectra beside a design's."""

from typing import Any

from fabkit.cli.devices import Devices, FieldLabels, specs_of
from fabkit.cli.observed import DesignPath, Measured, WithBaseline, measurements_of, observing
from fabkit.cli.shell import Json, Output, finish, guarded


@observing()
def compare(
    spec: DesignPath,
    measured: Measured,
    output: Output,
    baseline: WithBaseline = False,
    device: Devices = None,
    field: FieldLabels = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Compare measured spectra with a design's."""
    with guarded():
        from fabkit.api.compare import comparison_task

        result = comparison_task(
            specs_of(spec, device), measurements_of(measured, flags), field, baseline
        ).run_into(output)
    finish(result, output, as_json)
