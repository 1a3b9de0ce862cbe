"""Galactic (Thermo GRAMS) SPC, in its old and new forms.

After the main header come the x values, if they are uneven, and then a 32-byte header and the y values of
each spectrum. An integer y of b bits stands for y · 2^(exponent − b); the exponent −128 marks floats.

The main header takes 224 bytes in the old form, and 512 in the new. The byte offsets and the codes of the
axis types are those of the file format.
"""

import re
import struct
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.units import RAMAN_SHIFT
from fabkit.spectra.curve import SpectrumFile
from fabkit.spectra.quantities import infer_curve
from fabkit.spectra.readers.common import (
    SATURATION_NOTE,
    check_size,
    damaged_file_error,
    stem,
)

# A byte of flags, a version letter, a small code or exponent, and then four zero bytes, which no text has
# even in UTF-16. Zip and BMP files could start alike, and are excluded.
SIGNATURE = re.compile(rb"(?!PK\x03\x04|BM).(?:[KL][\x00-\x1f]|M.[\x00\xff]).{0,250}?\x00{4}", re.DOTALL)

# The flags in the first byte: 16-bit y, several spectra, text labels, an x for each spectrum, uneven x.
_SHORT_Y, _MULTIPLE, _OWN_LABELS, _OWN_X, _EXPLICIT_X = 0x01, 0x04, 0x20, 0x40, 0x80
_FLOAT_EXPONENT = -128
"""The exponent that marks values stored as 32-bit floats."""
_SUBHEADER_BYTES = 32
"""The size of each spectrum's own header."""
_X_LABELS = {0: "", 1: "1/cm", 2: "um", 3: "nm", 13: RAMAN_SHIFT, 14: "eV"}
_Y_LABELS = {2: "absorbance", 4: "counts", 10: "log(1/R)", 11: "%", 128: "transmittance", 129: "reflectance"}


@dataclass(frozen=True)
class _SpcHeader:
    """The fields of the main header that are needed. `first` and `last` are the ends of an even x axis."""

    is_old: bool
    byte_order: str
    flags: int
    exponent: int
    points: int
    first: float
    last: float
    spectra: int
    """The number of spectra in the file."""
    x_label: str
    y_label: str
    log_start: int
    """The byte offset of the text log, or 0 without one."""


def read(file: InputFile) -> SpectrumFile:
    """Return the spectra in a file, with a note if its log reports saturation."""
    try:
        header = _read_header(file.data)
        curves = _read_curves(file, header)
        if not any(x.size for x, _ in curves):
            raise ValueError("no points")
    except InputError:
        raise
    except (struct.error, ValueError, OverflowError):
        # So few bytes mark an SPC file that other formats may start alike.
        if not file.name.lower().endswith(".spc"):
            raise InputError(
                f"{file.name} is in a binary format that fabkit does not read, or is a damaged SPC file. "
                "Export it as text or CSV."
            ) from None
        cause = "it does not hold the points that its SPC header announces"
        raise damaged_file_error(file.name, cause) from None
    title = stem(file.name)
    spectra = [infer_curve(title, x, y, header.x_label, header.y_label) for x, y in curves]
    log = file.data[header.log_start :] if header.log_start else b""
    notes = (SATURATION_NOTE,) * (b"saturated: yes" in log)
    details = ("old" if header.is_old else "new") + (", explicit x" if header.flags & _EXPLICIT_X else "")
    return SpectrumFile(f"Galactic SPC ({details})", spectra, notes)


def _read_header(data: bytes) -> _SpcHeader:
    """Return the main header. The version letter is K (new), L (new, big-endian) or M (old)."""
    flags, is_old, byte_order = data[0], data[1:2] == b"M", ">" if data[1:2] == b"L" else "<"
    if is_old:
        exponent, points, first, last, x_type, y_type = struct.unpack_from("<hfffBB", data, 2)
        # The old header has no count of spectra, so it is the size after the header over that of one, rounded
        # up.
        spectrum_bytes = _SUBHEADER_BYTES + int(points) * (2 if flags & _SHORT_Y else 4)
        spectra, log_start, labels = -((224 - len(data)) // max(spectrum_bytes, 1)), 0, data[194:224]
    else:
        fields = struct.unpack_from(f"{byte_order}bIddIBB", data, 3)
        exponent, points, first, last, spectra, x_type, y_type = fields
        (log_start,), labels = struct.unpack_from(f"{byte_order}I", data, 248), data[218:248]
    custom_x, custom_y, *_ = f"{labels.decode('latin-1') if flags & _OWN_LABELS else ''}\x00".split("\x00")
    x_label, y_label = custom_x or _X_LABELS.get(x_type, "channel"), custom_y or _Y_LABELS.get(y_type, "")
    count = spectra if flags & _MULTIPLE else 1
    return _SpcHeader(
        is_old, byte_order, flags, exponent, int(points), first, last, count, x_label, y_label, log_start
    )


def _read_curves(file: InputFile, header: _SpcHeader) -> list[tuple[Floats, Floats]]:
    """Return the x and y arrays of each spectrum."""
    data, points, has_own_x = file.data, header.points, header.flags & _OWN_X
    check_size(file.name, header.spectra, 0 if has_own_x else header.spectra * points)
    offset = 224 if header.is_old else 512
    x = np.empty(0)
    if not has_own_x and header.flags & _EXPLICIT_X:
        x, offset = _read_array(data, f"{header.byte_order}f4", points, offset)
    elif not has_own_x and header.spectra > 0:
        x = np.linspace(header.first, header.last, points)
    curves = []
    for _ in range(header.spectra):
        sub_exponent, sub_points = struct.unpack_from(f"{header.byte_order}xb14xI12x", data, offset)
        offset += _SUBHEADER_BYTES
        if has_own_x:
            x, offset = _read_array(data, f"{header.byte_order}f4", sub_points, offset)
        has_own_exponent = header.flags & _MULTIPLE and header.exponent != _FLOAT_EXPONENT
        exponent = sub_exponent if has_own_exponent else header.exponent
        y, offset = _read_y_values(data, header, exponent, x.size, offset)
        curves.append((x, y))
    if header.log_start > len(data):
        raise ValueError("the log is missing")
    return curves


def _read_y_values(
    data: bytes, header: _SpcHeader, exponent: int, points: int, offset: int
) -> tuple[Floats, int]:
    """Return one spectrum's scaled values, and the byte offset after them."""
    if exponent == _FLOAT_EXPONENT:
        return _read_array(data, f"{header.byte_order}f4", points, offset)
    if header.flags & _SHORT_Y:
        y, end = _read_array(data, f"{header.byte_order}i2", points, offset)
        return np.ldexp(y, exponent - 16), end
    if header.is_old:
        # The more significant half of each number comes first.
        halves, end = _read_array(data, "<i2", 2 * points, offset)
        y = halves[::2] * 2**16 + halves[1::2] % 2**16
    else:
        y, end = _read_array(data, f"{header.byte_order}i4", points, offset)
    return np.ldexp(y, exponent - 32), end


def _read_array(data: bytes, dtype: str, count: int, offset: int) -> tuple[Floats, int]:
    """Return `count` numbers as floats, and the byte offset after them."""
    values = np.frombuffer(data, dtype, count, offset)
    return values.astype(float), offset + values.nbytes
