"""The `fabkit` command and its subcommands, whose docstrings are their help texts.

Each subcommand imports the code for its work when it runs, so that the help appears at once. A *spec* is a
TOML or JSON file that describes a structure and what to compute for it. `add_file_options` adds the options
that say how to read a measured file, which a command receives in `**flags`, keyed by keyword.
"""

import io
import json
import os
import signal
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from fabkit.cli.measurement_options import (
    FreeScale,
    IdealModel,
    WithBaseline,
    add_file_options,
    options_for_each,
)
from fabkit.cli.shell import (
    JsonFlag,
    Output,
    command_context,
    echo,
    print_result,
    print_warnings,
    value_option,
)
from fabkit.core.errors import InputError
from fabkit.core.threads import threads_are_working
from fabkit.core.version import __version__
from fabkit.spectra.choices import TRACK_HINT
from fabkit.spectra.curve import Curve

if TYPE_CHECKING:
    from fabkit.api.measurements.measurement import Measurement

_MAX_LISTED_SPECTRA = 50
"""How many spectra the summary lists, so that it fits on about one screen."""

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML or JSON spec.")]

# The arguments and options of `compare`, `fit` and `track`.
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

# The arguments and options of `calibrate`.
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


def run(
    spec: SpecPath,
    output: Output,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes for a search or sweep; all cores by default.")
    ] = None,
    scheduler: Annotated[
        str | None, value_option("ADDRESS", "Run a search or sweep on this Dask scheduler.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Design, simulate and export all that a spec asks for."""
    with command_context():
        from fabkit.api.specs import run as specs

        result = specs.run(spec, output, workers=workers, scheduler=scheduler)
    print_result(result, output, as_json)


def check(spec: SpecPath, as_json: JsonFlag = False) -> None:
    """Validate a spec and the files that it names, without solving it."""
    with command_context():
        from fabkit.api.specs import run as specs

        checked = specs.check(spec)
    echo(json.dumps(checked) if as_json else f"{spec} is a valid {checked['spec']['kind']} spec.")
    if not as_json:
        print_warnings(checked)


def init(
    example: Annotated[str | None, typer.Argument(metavar="[EXAMPLE]", help="The example to copy.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Copy an example into this folder, or list the examples."""
    with command_context():
        from fabkit.api.specs import examples

        if example is None:
            catalog = examples.descriptions()
            width = max(map(len, catalog))
            lines = [f"{name:{width}}  {description}" for name, description in catalog.items()]
            echo(json.dumps({"examples": catalog}) if as_json else "\n".join(lines))
        else:
            copied = [path.as_posix() for path in examples.copy_example(example, Path())]
            echo(json.dumps({"files": copied}) if as_json else "\n".join(f"Wrote {path}" for path in copied))


def schema(as_json: Annotated[bool, typer.Option("--json", hidden=True)] = False) -> None:
    """Print the JSON Schema of specs, for editors."""
    with command_context():
        from fabkit.api.specs import load

        echo(json.dumps(load.schema(), indent=1))


def spectrum(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="An instrument's file, or a plain table.")
    ],
    as_json: JsonFlag = False,
) -> None:
    """Show what a measured file holds."""
    with command_context():
        from fabkit.api.arguments import check_one_file
        from fabkit.api.measurements import spectrum_file

        file, *others = files
        if others:
            raise InputError(f"{len(files):,} files are given. Name one. {TRACK_HINT}")
        check_one_file(file)
        if as_json:
            echo(json.dumps(spectrum_file.file_contents(file), allow_nan=False))
        else:
            _print_file(file)


def _print_file(path: Path) -> None:
    """Print a file's format, each spectrum (numbered as for `--column`) and its colour, and any notes."""
    from fabkit.api.measurements.spectrum_file import file_notices, measured_color
    from fabkit.spectra.readers import read_spectrum

    contents = read_spectrum(path)
    echo(f"Format: {contents.format}")
    for number, curve in enumerate(contents.spectra[:_MAX_LISTED_SPECTRA], 1):
        echo(f"{number}. {_describe_spectrum(curve)}")
        color, sentence = measured_color(contents, curve)
        if sentence:
            echo(f"   {sentence}", swatch=color.srgb if color else None)
    if unlisted := contents.spectra[_MAX_LISTED_SPECTRA:]:
        echo(f"… and {len(unlisted):,} more; --json lists them all. {TRACK_HINT}")
    for notice in file_notices(contents):
        echo(f"{notice.level.capitalize()}: {notice.message}")


def _describe_spectrum(spectrum: Curve) -> str:
    """Return one line with a spectrum's name, its quantity, and the ranges of its values and its axis."""
    defined = spectrum.y[~np.isnan(spectrum.y)]
    if not defined.size:
        return f"{spectrum.name}: no defined points"
    quantity = "quantity not stated" if spectrum.quantity == "unknown" else spectrum.quantity
    unit = "" if spectrum.y_unit == "other" else f" ({spectrum.y_unit}{', a loss' * spectrum.is_loss})"
    x_unit = "(unit not known)" if spectrum.x_unit == "unknown" else spectrum.x_unit
    undefined = spectrum.y.size - defined.size
    return (
        f"{spectrum.name}: {quantity}, {defined.min():.4g} to {defined.max():.4g}{unit}; "
        f"{spectrum.x.size:,} points from {spectrum.x[0]:g} to {spectrum.x[-1]:g} {x_unit}"
        + (f", {undefined:,} undefined" if undefined else "")
    )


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
        from fabkit.api.fits.compare import comparison_task

        designs, measurements = _spec_paths(spec, device), _measurements(measured, flags)
        result = comparison_task(designs, measurements, field, baseline).run_into(output)
    print_result(result, output, as_json)


@add_file_options()
def fit(
    spec: DesignPath,
    measured: Measured,
    output: Output,
    free_scale: FreeScale = False,
    baseline: WithBaseline = False,
    ideal_model: IdealModel = False,
    device: Devices = None,
    field: FieldLabels = None,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Fit free numbers, the errors of an etch or a chip's edge error to measured spectra."""
    with command_context():
        from fabkit.api.fits.compare import fitting_task

        designs, measurements = _spec_paths(spec, device), _measurements(measured, flags)
        result = fitting_task(designs, measurements, field, free_scale, baseline, ideal_model).run_into(
            output
        )
    print_result(result, output, as_json)


@add_file_options("azimuth_deg", "reflection_column", is_series=True)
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
        from fabkit.api.series.source import SeriesSource
        from fabkit.api.series.track import tracking_task

        series = SeriesSource.of(files, positions, flags, interval_s)
        result = tracking_task(series, feature, spec, baseline, free_scale).run_into(output)
    print_result(result, output, as_json)


def _spec_paths(spec: Path, devices: Sequence[Path] | None) -> list[Path]:
    """Return the spec's path followed by those of the further devices.

    Equal paths are returned as the same object, by which the API recognises them as one design.
    """
    unique: dict[Path, Path] = {}
    return [unique.setdefault(path, path) for path in (spec, *(devices or ()))]


def _measurements(paths: Sequence[Path], flags: Mapping[str, Any]) -> "Iterator[Measurement]":
    """Read and yield a measurement for each file or, if there is only one file, for each `--column`.

    A single file is read once if no `--column` is given.
    """
    from fabkit.api.measurements.measurement import Measurement
    from fabkit.api.measurements.observations import check_spectrum_count

    paths = list(paths) * len(flags["column"] or [0]) if len(paths) == 1 else paths
    check_spectrum_count(len(paths))
    for path, options in zip(paths, options_for_each(flags, len(paths)), strict=True):
        yield Measurement.read(path, **options)


@add_file_options("azimuth_deg", "reflection_column")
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
    ideal_model: IdealModel = False,
    as_json: JsonFlag = False,
    **flags: Any,
) -> None:
    """Make a process file from test wafers, or plan those wafers."""
    with command_context():
        from fabkit.api.etching.calibrate import calibration_task
        from fabkit.api.etching.plan import write_plan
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
                runs, options_of, mixing, substrate, process, free_scale, baseline, ideal_model, output.stem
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
        from fabkit.api.etching.replay import replay_task

        result = replay_task(recipe, process, substrate, area_cm2, range_nm, reference_nm).run_into(output)
    print_result(result, output, as_json)


app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)

for command in (run, init, check, schema, spectrum, compare, fit, track, calibrate, replay):
    app.command()(command)


def _print_version(requested: bool) -> None:
    if requested:
        typer.echo(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Photonic crystals from one spec to a mask or an etch recipe. Start with `fabkit init`."""


def main() -> None:
    """Run the command line, and exit without waiting for threads whose work was abandoned."""
    # A batch system's request to stop gets the same clean-up as Ctrl-C.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a legacy console cannot encode λ
            stream.reconfigure(errors="replace")
    try:
        app(prog_name="fabkit")
    except SystemExit as exit_request:
        # The command has cleaned up. A thread that is still inside a long matrix routine writes nothing,
        # so it is safe to exit without waiting for it.
        if threads_are_working() and isinstance(exit_request.code, int):
            for stream in (sys.stdout, sys.stderr):
                with suppress(OSError, ValueError):
                    stream.flush()
            os._exit(exit_request.code)
        raise
