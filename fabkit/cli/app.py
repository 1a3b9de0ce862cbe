"""The `fabkit` command. Each subcommand imports the code for its work when it runs, so help is instant."""

import io
import os
import signal
import sys
from contextlib import suppress
from typing import Annotated

import typer

from fabkit.cli.etch import calibrate, replay
from fabkit.cli.measured import compare, fit, track
from fabkit.cli.specs import check, init, run, schema
from fabkit.cli.spectrum import spectrum
from fabkit.core.threads import threads_are_working
from fabkit.core.version import __version__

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
