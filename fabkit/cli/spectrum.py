"""The command that shows what a measured file holds."""

import json
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from fabkit.cli.shell import JsonFlag, command_context, echo
from fabkit.core.errors import InputError
from fabkit.spectra.choices import TRACK_THEM
from fabkit.spectra.curve import Curve

_MAX_LISTED_SPECTRA = 50
"""How many spectra the summary lists, so that it fits on about one screen."""


def spectrum(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="An instrument's file, or a plain table.")
    ],
    as_json: JsonFlag = False,
) -> None:
    """Show what a measured file holds."""
    with command_context():
        from fabkit.api import spectrum as job
        from fabkit.api.arguments import check_one_file

        file, *others = files
        if others:
            raise InputError(f"{len(files):,} files are given. Name one. {TRACK_THEM}")
        check_one_file(file)
        text = json.dumps(job.contents(file), allow_nan=False) if as_json else _summary(file)
    echo(text)


def _summary(path: Path) -> str:
    """Return a file's format, a line for each spectrum numbered as for `--column`, and the reader's notes."""
    from fabkit.api.spectrum import remarks
    from fabkit.spectra.readers import read_spectrum

    contents = read_spectrum(path)
    lines = [f"Format: {contents.format}"]
    for number, curve in enumerate(contents.spectra[:_MAX_LISTED_SPECTRA], 1):
        lines.append(f"{number}. {_describe_spectrum(curve)}")
    if len(contents.spectra) > _MAX_LISTED_SPECTRA:
        lines.append(
            f"… and {len(contents.spectra) - _MAX_LISTED_SPECTRA:,} more; --json lists them all. {TRACK_THEM}"
        )
    return "\n".join(lines + [f"Note: {notice.message}" for notice in remarks(contents)])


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
