"""What a measured file holds, for people and for scripts."""

import math
import os
from collections.abc import Iterator
from typing import Any

import numpy as np

from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.readers import read_spectrum

_LISTED_SPECTRA = 50


def contents(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's spectra as JSON values, with null for an undefined point."""
    found = read_spectrum(path)
    spectra = [
        {
            "name": spectrum.name,
            "quantity": spectrum.quantity,
            "x_unit": spectrum.x_unit,
            "y_unit": spectrum.y_unit,
            "x": spectrum.x.tolist(),
            "y": [None if math.isnan(value) else value for value in spectrum.y.tolist()],
        }
        for spectrum in found.spectra
    ]
    warnings = [{"code": code, "message": message} for code, message in _remarks(found)]
    return {"format": found.format, "spectra": spectra, "warnings": warnings}


def summary(path: str | os.PathLike[str]) -> str:
    """A line for each spectrum, numbered as `--column` takes them, and then every inference."""
    found = read_spectrum(path)
    lines = [f"Format: {found.format}"]
    lines += [f"{number}. {_line(one)}" for number, one in enumerate(found.spectra[:_LISTED_SPECTRA], 1)]
    if len(found.spectra) > _LISTED_SPECTRA:
        lines.append(f"… and {len(found.spectra) - _LISTED_SPECTRA:,} more; --json lists them all.")
    return "\n".join(lines + [f"Note: {message}" for _, message in _remarks(found)])


def _line(spectrum: Curve) -> str:
    defined = spectrum.y[~np.isnan(spectrum.y)]
    if not defined.size:
        return f"{spectrum.name}: no defined points"
    quantity = "quantity not stated" if spectrum.quantity == "unknown" else spectrum.quantity
    unit = "" if spectrum.y_unit == "other" else f" ({spectrum.y_unit})"
    x_unit = "(unit not known)" if spectrum.x_unit == "unknown" else spectrum.x_unit
    undefined = spectrum.y.size - defined.size
    return (
        f"{spectrum.name}: {quantity}, {defined.min():.4g} to {defined.max():.4g}{unit}; "
        f"{spectrum.x.size:,} points from {spectrum.x[0]:g} to {spectrum.x[-1]:g} {x_unit}"
        + (f", {undefined:,} undefined" if undefined else "")
    )


def _remarks(found: SpectrumFile) -> Iterator[tuple[str, str]]:
    for note in found.notes:
        yield "file-read", note
    names: dict[str, list[str]] = {}
    for spectrum in found.spectra:
        for reason in spectrum.inferred.values():
            names.setdefault(reason, []).append(spectrum.name)
    for reason, which in names.items():
        yield "inferred", reason if len(which) == len(found.spectra) else f"{', '.join(which)}: {reason}"
