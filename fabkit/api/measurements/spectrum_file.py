"""The contents of a spectrum file, as `fabkit spectrum` shows them."""

import math
import os
from collections.abc import Iterator
from typing import Any

from fabkit.core.errors import Notice
from fabkit.spectra.curve import SpectrumFile
from fabkit.spectra.readers import read_spectrum


def file_contents(path: str | os.PathLike[str]) -> dict[str, Any]:
    """Return the file's format, spectra and notices as JSON values, with null for an undefined point."""
    file = read_spectrum(path)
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
        for spectrum in file.spectra
    ]
    return {"format": file.format, "spectra": spectra, "warnings": [one.record for one in file_notices(file)]}


def file_notices(file: SpectrumFile) -> Iterator[Notice]:
    """Yield a notice for everything that the reader skipped or inferred.

    An inference that applies to several spectra is reported once.
    """
    for note in file.notes:
        yield Notice("file-read", note)
    names: dict[str, list[str]] = {}
    for spectrum in file.spectra:
        for reason in spectrum.inferred.values():
            names.setdefault(reason, []).append(spectrum.name)
    for reason, spectrum_names in names.items():
        applies_to_all = len(spectrum_names) == len(file.spectra)
        yield Notice("inferred", reason if applies_to_all else f"{', '.join(spectrum_names)}: {reason}")
