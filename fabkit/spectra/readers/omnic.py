"""Thermo OMNIC's spectra (.spa) and groups (.spg): a directory gives each block's key, start and size.

The offsets and codes are those that the SpectroChemPy project has worked out; Thermo publishes none.
"""

import re
import struct

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.units import RAMAN_SHIFT
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import describe, stated
from fabkit.spectra.readers.common import check_count, check_size, damaged, stem

SIGNATURE = re.compile(rb"Spectral Data File\r?\n?\x00")

_COUNT_AT, _DIRECTORY_AT, _ENTRY_BYTES = 294, 304, 16
_HEADER, _VALUES, _TITLE = 2, 3, 107
_INTERFEROGRAM = 2
_X_LABELS = {1: "1/cm", 3: "nm", 4: "um", 32: RAMAN_SHIFT}
_Y_LABELS = {
    11: "reflectance (%)",
    12: "log(1/R)",
    15: "single beam",
    16: "transmittance (%)",
    17: "absorbance",
    21: "reflectance",
    31: "counts",
}


def read(file: InputFile) -> SpectrumFile:
    """Each spectrum has a header and a block of 32-bit values; those of a group also have a title."""
    try:
        blocks = _blocks(file)
        headers, values, titles = blocks[_HEADER], blocks[_VALUES], blocks[_TITLE]
        if len(headers) != len(values):
            raise damaged(file.name, "its headers and values do not pair up")
        check_size(file.name, len(values), sum(map(len, values)) // 4)
        is_group = len(values) > 1 and len(titles) == len(values)
        names = [_text(title) for title in titles] if is_group else [stem(file.name)] * len(values)
        found = [_spectrum(file.name, *parts) for parts in zip(names, headers, values, strict=True)]
    except struct.error:
        raise damaged(file.name, "it ends inside an OMNIC header") from None
    spectra = [spectrum for spectrum in found if spectrum is not None]
    if found and not spectra:
        raise InputError(f"{file.name} holds an interferogram. Save the spectrum that OMNIC makes from it.")
    notes = ("Passed over its interferograms.",) * (len(spectra) < len(found))
    return SpectrumFile("Thermo OMNIC binary", spectra, notes)


def _blocks(file: InputFile) -> dict[int, list[memoryview]]:
    blocks: dict[int, list[memoryview]] = {_HEADER: [], _VALUES: [], _TITLE: []}
    (count,) = struct.unpack_from("<H", file.data, _COUNT_AT)
    for entry in range(count):
        key, start, size = struct.unpack_from("<BxII", file.data, _DIRECTORY_AT + _ENTRY_BYTES * entry)
        if key in blocks:
            if start + size > len(file.data):
                raise damaged(file.name, "it ends before its last block")
            blocks[key].append(memoryview(file.data)[start : start + size])
    return blocks


def _text(block: memoryview) -> str:
    return bytes(block[:256]).partition(b"\x00")[0].decode("cp1252", errors="replace")


def _spectrum(name: str, title: str, header: memoryview, values: memoryview) -> Curve | None:
    points, x_code, y_code, first, last = struct.unpack_from("<4xIB3xB3xff", header)
    if x_code == _INTERFEROGRAM:
        return None
    check_count(name, len(values) // 4, points)
    x, y = np.linspace(first, last, points), np.frombuffer(values, "<f4", points).astype(float)
    spectrum = describe(title, x, y, _X_LABELS.get(x_code, "channel"), _Y_LABELS.get(y_code, ""))
    # Kubelka-Munk units, volts and the like are no share of the light, whatever their size.
    return spectrum if y_code in _Y_LABELS else stated(spectrum, "unknown", "other")
