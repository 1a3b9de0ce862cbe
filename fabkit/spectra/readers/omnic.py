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
from fabkit.spectra.quantities import infer_curve, with_stated_quantity
from fabkit.spectra.readers.common import check_count, check_size, damaged_file_error, stem

SIGNATURE = re.compile(rb"Spectral Data File\r?\n?\x00")

# The byte offsets of the directory's entry count and of its first entry, and the size of an entry.
_COUNT_AT, _DIRECTORY_AT, _ENTRY_BYTES = 294, 304, 16
# The keys of the blocks that are read.
_HEADER, _VALUES, _TITLE = 2, 3, 107
_INTERFEROGRAM = 2
"""The x-axis code of an interferogram."""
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
    """Return the spectra in a file. Each has a header, a block of 32-bit values and, in a group, a title."""
    try:
        blocks = _blocks_by_key(file)
        headers, values, titles = blocks[_HEADER], blocks[_VALUES], blocks[_TITLE]
        if len(headers) != len(values):
            raise damaged_file_error(file.name, "its headers and values do not pair up")
        check_size(file.name, len(values), sum(map(len, values)) // 4)
        is_group = len(values) > 1 and len(titles) == len(values)
        names = [_decode_title(title) for title in titles] if is_group else [stem(file.name)] * len(values)
        found = [_read_curve(file.name, *parts) for parts in zip(names, headers, values, strict=True)]
    except struct.error:
        raise damaged_file_error(file.name, "it ends inside an OMNIC header") from None
    spectra = [spectrum for spectrum in found if spectrum is not None]
    if found and not spectra:
        raise InputError(f"{file.name} holds an interferogram. Save the spectrum that OMNIC makes from it.")
    notes = ("Passed over its interferograms.",) * (len(spectra) < len(found))
    return SpectrumFile("Thermo OMNIC binary", spectra, notes)


def _blocks_by_key(file: InputFile) -> dict[int, list[memoryview]]:
    """Return the headers, the values and the titles that the directory lists, each in file order."""
    blocks: dict[int, list[memoryview]] = {_HEADER: [], _VALUES: [], _TITLE: []}
    (count,) = struct.unpack_from("<H", file.data, _COUNT_AT)
    for entry in range(count):
        key, start, size = struct.unpack_from("<BxII", file.data, _DIRECTORY_AT + _ENTRY_BYTES * entry)
        if key in blocks:
            if start + size > len(file.data):
                raise damaged_file_error(file.name, "it ends before its last block")
            blocks[key].append(memoryview(file.data)[start : start + size])
    return blocks


def _decode_title(block: memoryview) -> str:
    return bytes(block[:256]).partition(b"\x00")[0].decode("cp1252", errors="replace")


def _read_curve(name: str, title: str, header: memoryview, values: memoryview) -> Curve | None:
    """Return the curve of one header and its values, or None for an interferogram."""
    points, x_code, y_code, first, last = struct.unpack_from("<4xIB3xB3xff", header)
    if x_code == _INTERFEROGRAM:
        return None
    check_count(name, len(values) // 4, points)
    x, y = np.linspace(first, last, points), np.frombuffer(values, "<f4", points).astype(float)
    spectrum = infer_curve(title, x, y, _X_LABELS.get(x_code, "channel"), _Y_LABELS.get(y_code, ""))
    # Kubelka–Munk units, volts and the like are not fractions of the light, whatever their size.
    return spectrum if y_code in _Y_LABELS else with_stated_quantity(spectrum, "unknown")
