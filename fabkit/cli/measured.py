"""The commands that analyse measured spectra: compare, fit and track."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from fabkit.cli.measurement_options import FreeScale, WithBaseline, add_file_options, options_for_each
from fabkit.cli.shell import JsonFlag, Output, command_context, print_result, value_option

if TYPE_CHECKING:
    from fabkit.api.measurement import Measurement

DesignPath = Annotated[
    Path,
    typer.Argument(
        metavar="SPEC", help="A stack, reflector or lattice spec, or the folder of a run or replay."
    ),
]
Measured = Annotated[list[Path], typer.Argument(metavar="MEASURED...", help="One or more measured files.")]
Devices = Annotated[
    list[Path] | None,
    value_option("SPEC", "For several devices of one chip: the spec of each spectrum after the first."),
]
FieldLabels = Annotated[
    list[str] | None, value_option("LABEL", "The field of a mask's matrix. Once, or once for each spectrum.")
]
Files = Annotated[
    list[str],
    typer.Argument(metavar="FILES...", help="Files, folders or patterns, or one file of many spectra."),
]
Feature = Annotated[str | None, value_option("NAME", "fringes (the default), peak or dip.")]
FittedSpec = Annotated[
    Path | None, value_option("SPEC", "Fit each spectrum with this stack instead.", "--spec")
]
Positions = Annotated[
    Path | None, value_option("TABLE", "A table of file with x_mm and y_mm, or with time_s.")
]
Interval = Annotated[
    float | None, value_option("S", "The seconds between spectra, for their times.", "--interval")
]


@add_file_options()
def compare(
    spec: DesignPath,
    measured: Measured,
    output: Output,
    baseline: WithBaseline = False,
    device: Devices = None,
    field: FieldLabels = None,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Compare measured spectra with a design's."""
    with command_context():
        from fabkit.api.compare import comparison_task

        task = comparison_task(_spec_paths(spec, device), _measurements(measured, flags), field, baseline)
        result = task.run_into(output)
    print_result(result, output, as_json)


@add_file_options()
def fit(
    spec: DesignPath,
    measured: Measured,
    output: Output,
    free_scale: FreeScale = False,
    baseline: WithBaseline = False,
    device: Devices = None,
    field: FieldLabels = None,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Fit free numbers, the errors of an etch or a chip's edge error to measured spectra."""
    with command_context():
        from fabkit.api.compare import fitting_task

        task = fitting_task(
            _spec_paths(spec, device), _measurements(measured, flags), field, free_scale, baseline
        )
        result = task.run_into(output)
    print_result(result, output, as_json)


@add_file_options("azimuth_deg", is_series=True)
def track(
    files: Files,
    output: Output,
    feature: Feature = None,
    spec: FittedSpec = None,
    baseline: WithBaseline = False,
    free_scale: FreeScale = False,
    positions: Positions = None,
    interval_s: Interval = None,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Follow fringes, a peak, a dip or a fit through a series of spectra."""
    with command_context():
        from fabkit.api.track import tracking_task
        from fabkit.api.track_series import OpenSeries

        series = OpenSeries.of(files, positions, flags, interval_s)
        result = tracking_task(series, feature, spec, baseline, free_scale).run_into(output)
    print_result(result, output, as_json)


def _spec_paths(spec: Path, devices: Sequence[Path] | None) -> list[Path]:
    """Return the spec's path followed by those of the further devices.

    Equal paths are returned as the same object, by which the API recognises them as one design.
    """
    unique: dict[Path, Path] = {}
    return [unique.setdefault(path, path) for path in (spec, *(devices or ()))]


def _measurements(paths: Sequence[Path], flags: Mapping[str, Any]) -> "Iterator[Measurement]":
    """Read and yield a measurement for each file or, if there is only one file, for each `--column`."""
    from fabkit.api.measurement import Measurement
    from fabkit.api.observations import check_count

    paths = list(paths) * len(flags["column"] or [0]) if len(paths) == 1 else paths
    check_count(len(paths))
    for path, options in zip(paths, options_for_each(flags, len(paths)), strict=True):
        yield Measurement.read(path, **options)
