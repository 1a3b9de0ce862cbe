"""What a measured file holds, as JSON values."""

import math
import os
from collections.abc import Iterator
from typing import Any

from fabkit.spectra.curve import SpectrumFile
from fabkit.spectra.readers import read_spectrum


def contents(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The file's spectra as JSON values, with null for an undefined point."""
    found = read_spectrum(path)
    spectra = [
        {
            "name": spectrum.name,
            "quantity": spectrum.quantity,
            "x_unit": spectrum.x_unit,
            "y_unit": spectrum.y_unit,
            **({"is_loss": spectrum.is_loss} if spectrum.y_unit == "dB" else {}),
            "x": spectrum.x.tolist(),
            "y": [None if math.isnan(value) else value for value in spectrum.y.tolist()],
        }
        for spectrum in found.spectra
    ]
    warnings = [{"code": code, "message": message} for code, message in remarks(found)]
    return {"format": found.format, "spectra": spectra, "warnings": warnings}


def remarks(found: SpectrumFile) -> Iterator[tuple[str, str]]:
    for note in found.notes:
        yield "file-read", note
    names: dict[str, list[str]] = {}
    for spectrum in found.spectra:
        for reason in spectrum.inferred.values():
            names.setdefault(reason, []).append(spectrum.name)
    for reason, which in names.items():
        yield "inferred", reason if len(which) == len(found.spectra) else f"{', '.join(which)}: {reason}"
