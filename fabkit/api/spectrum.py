"""What a measured file holds, as JSON values."""

import math
import os
from collections.abc import Iterator
from typing import Any

from fabkit.core.errors import Notice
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
    return {"format": found.format, "spectra": spectra, "warnings": [one.record for one in remarks(found)]}


def remarks(found: SpectrumFile) -> Iterator[Notice]:
    """What was passed over or inferred. A reason that holds for several spectra is told once."""
    for note in found.notes:
        yield Notice("file-read", note)
    names: dict[str, list[str]] = {}
    for spectrum in found.spectra:
        for reason in spectrum.inferred.values():
            names.setdefault(reason, []).append(spectrum.name)
    for reason, which in names.items():
        is_of_all = len(which) == len(found.spectra)
        yield Notice("inferred", reason if is_of_all else f"{', '.join(which)}: {reason}")
