"""The command that sets measured spectra beside a design's."""

from typing import Any

from fabkit.cli.observed import Film, Measured, observing
from fabkit.cli.shell import Json, Output, finish, guarded


@observing()
def compare(spec: Film, measured: Measured, output: Output, as_json: Json = False, **flags: Any) -> None:
    """Compare measured spectra with a design's."""
    with guarded():
        from fabkit.api import compare as job
        from fabkit.api.observations import Flags

        result = job.run(spec, measured, output, Flags(**flags))
    finish(result, output, as_json)
