"""The command that shows what a measured file holds."""

import json
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from fabkit.cli.shell import Json, guarded, say
from fabkit.core.errors import InputError
from fabkit.spectra.choices import TRACK_THEM
from fabkit.spectra.curve import Curve

_LISTED_SPECTRA = 50


def spectrum(
    files: Annotated[
        list[Path], typer.Argument(metavar="FILE", help="An instrument's file, or a plain table.")
    ],
    as_json: Json = False,
) -> None:
    """Show what a measured file holds."""
    with guarded():
        from fabkit.api import spectrum as job
        from fabkit.api.arguments import check_one_file

        file, *others = files
        if others:
            raise InputError(f"{len(files):,} files are given. Name one. {TRACK_THEM}")
        check_one_file(file)
        text = json.dumps(job.contents(file), allow_nan=False) if as_json else _summary(file)
    say(text)


def _summary(path: Path) -> str:
    """A line for each spectrum, numbered as --column takes them, and then every inference."""
    from fabkit.api.spectrum import remarks
    from fabkit.spectra.readers import read_spectrum

    found = read_spectrum(path)
    lines = [f"Format: {found.format}"]
    lines += [f"{number}. {_line(one)}" for number, one in enumerate(found.spectra[:_LISTED_SPECTRA], 1)]
    if len(found.spectra) > _LISTED_SPECTRA:
        lines.append(
            f"… and {len(found.spectra) - _LISTED_SPECTRA:,} more; --json lists them all. {TRACK_THEM}"
        )
    return "\n".join(lines + [f"Note: {notice.message}" for notice in remarks(found)])


def _line(spectrum: Curve) -> str:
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
