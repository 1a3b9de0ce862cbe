"""The contents of a spectrum file, as `fabkit spectrum` shows them."""

import math
import os
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fabkit.core.errors import Caution, InputError, Notice
from fabkit.report.colorimetry import Color, color_of
from fabkit.report.colors import color_record, describe_color, missing_color_reason
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.prepare import prepare
from fabkit.spectra.readers import read_spectrum

_MAX_COLORS = 500
"""The most spectra of one file that get a colour, which bounds the time that a long series takes."""


def file_contents(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the file's format, spectra and notices as JSON values, with null for an undefined point."""
    file = read_spectrum(path)
    spectra: list[dict[str, Any]] = [
        {
            "name": spectrum.name,
            "quantity": spectrum.quantity,
            "x_unit": spectrum.x_unit,
            "y_unit": spectrum.y_unit,
            **({"is_loss": spectrum.is_loss} if spectrum.y_unit == "dB" else {}),
            "x": spectrum.x.tolist(),
            "y": [None if math.isnan(value) else value for value in spectrum.y.tolist()],
        }
        for spectrum in file.spectra
    ]
    for entry, spectrum in zip(spectra[:_MAX_COLORS], file.spectra, strict=False):
        if color := measured_color(file, spectrum)[0]:
            entry["color"] = color_record(color)
    return {"format": file.format, "spectra": spectra, "warnings": [one.record for one in file_notices(file)]}


def measured_color(file: SpectrumFile, spectrum: Curve) -> tuple[Color | None, str]:
    """Return the colour of one of a file's spectra, and a sentence that gives it or says why there is none.

    The result is (None, "") unless the spectrum is visible, and reads as a reflectance without any option.
    """
    try:
        measured = prepare(replace(file, spectra=[spectrum]))
    except InputError:
        return None, ""
    if measured.quantity != "R" or spectrum.auxiliary:
        return None, ""
    if (color := color_of(measured.wavelength_nm, measured.values)) is None:
        return None, missing_color_reason(measured.wavelength_nm)
    assumption = ", if it is a reflectance" * (spectrum.quantity != "reflectance")
    return color, f"Colour{assumption}: {describe_color(color)}"


def file_notices(file: SpectrumFile) -> Iterator[Notice]:
    """Yield a notice for everything that the reader skipped or inferred.

    An inference that applies to several spectra is reported once.
    """
    for note in file.notes:
        yield Notice("file-read", note, is_caution=isinstance(note, Caution))
    names: dict[str, list[str]] = {}
    for spectrum in file.spectra:
        for reason in (*spectrum.inferred.values(), *map(Caution, spectrum.objections.values())):
            names.setdefault(reason, []).append(spectrum.name)
    for reason, spectrum_names in names.items():
        applies_to_all = len(spectrum_names) == len(file.spectra)
        message = reason if applies_to_all else f"{', '.join(spectrum_names)}: {reason}"
        yield Notice("inferred", message, is_caution=isinstance(reason, Caution))
