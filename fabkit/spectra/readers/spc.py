"""Galactic (Thermo GRAMS) SPC, in its old and new forms.

After the main header come the x values, if they are uneven, and then a 32-byte header and the y values of
each spectrum. An integer y of b bits stands for y · 2^(exponent − b); the exponent −128 marks floats.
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
from fabkit.spectra.meaning import describe
from fabkit.spectra.readers.common import check_size, damaged, stem

# Flags, a version letter, a small code or exponent, and zeros as no text has them, even in UTF-16.
SIGNATURE = re.compile(rb"(?!PK\x03\x04|BM).(?:[KL][\x00-\x1f]|M.[\x00\xff]).{0,250}?\x00{4}", re.DOTALL)

_SHORT_Y, _MANY, _OWN_LABELS, _OWN_X, _EXPLICIT_X = 0x01, 0x04, 0x20, 0x40, 0x80
_FLOATS = -128
_SUBHEADER_BYTES = 32
_X_LABELS = {0: "", 1: "1/cm", 2: "um", 3: "nm", 13: RAMAN_SHIFT, 14: "eV"}
_Y_LABELS = {2: "absorbance", 4: "counts", 10: "log(1/R)", 11: "%", 128: "transmittance", 129: "reflectance"}


@dataclass(frozen=True)
class _Header:
    old: bool
    order: str
    flags: int
    exponent: int
    points: int
    first: float
    last: float
    spectra: int
    x_label: str
    y_label: str
    log_start: int


def read(file: InputFile) -> SpectrumFile:
    try:
        header = _header(file.data)
        curves = _curves(file, header)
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
        raise damaged(file.name, "it does not hold the points that its SPC header announces") from None
    title = stem(file.name)
    spectra = [describe(title, x, y, header.x_label, header.y_label) for x, y in curves]
    log = file.data[header.log_start :] if header.log_start else b""
    notes = ("The spectrometer reported saturation in at least one pixel.",) * (b"saturated: yes" in log)
    details = ("old" if header.old else "new") + (", explicit x" if header.flags & _EXPLICIT_X else "")
    return SpectrumFile(f"Galactic SPC ({details})", spectra, notes)


def _header(data: bytes) -> _Header:
    flags, old, order = data[0], data[1:2] == b"M", ">" if data[1:2] == b"L" else "<"
    if old:
        exponent, points, first, last, x_type, y_type = struct.unpack_from("<hfffBB", data, 2)
        # The old header has no count of spectra, so the file's size must give it.
        each = _SUBHEADER_BYTES + int(points) * (2 if flags & _SHORT_Y else 4)
        spectra, log_start, labels = -((224 - len(data)) // max(each, 1)), 0, data[194:224]
    else:
        exponent, points, first, last, spectra, x_type, y_type = struct.unpack_from(
            f"{order}bIddIBB", data, 3
        )
        (log_start,), labels = struct.unpack_from(f"{order}I", data, 248), data[218:248]
    own_x, own_y, *_ = f"{labels.decode('latin-1') if flags & _OWN_LABELS else ''}\x00".split("\x00")
    x_label, y_label = own_x or _X_LABELS.get(x_type, "channel"), own_y or _Y_LABELS.get(y_type, "")
    count = spectra if flags & _MANY else 1
    return _Header(old, order, flags, exponent, int(points), first, last, count, x_label, y_label, log_start)


def _curves(file: InputFile, header: _Header) -> list[tuple[Floats, Floats]]:
    data, points, own_x = file.data, header.points, header.flags & _OWN_X
    check_size(file.name, header.spectra, 0 if own_x else header.spectra * points)
    place = 224 if header.old else 512
    x = np.empty(0)
    if not own_x and header.flags & _EXPLICIT_X:
        x, place = _array(data, f"{header.order}f4", points, place)
    elif not own_x and header.spectra > 0:
        x = np.linspace(header.first, header.last, points)
    curves = []
    for _ in range(header.spectra):
        own_exponent, own_points = struct.unpack_from(f"{header.order}xb14xI12x", data, place)
        place += _SUBHEADER_BYTES
        if own_x:
            x, place = _array(data, f"{header.order}f4", own_points, place)
        exponent = own_exponent if header.flags & _MANY and header.exponent != _FLOATS else header.exponent
        y, place = _ordinates(data, header, exponent, x.size, place)
        curves.append((x, y))
    if header.log_start > len(data):
        raise ValueError("the log is missing")
    return curves


def _ordinates(data: bytes, header: _Header, exponent: int, points: int, place: int) -> tuple[Floats, int]:
    if exponent == _FLOATS:
        return _array(data, f"{header.order}f4", points, place)
    if header.flags & _SHORT_Y:
        y, end = _array(data, f"{header.order}i2", points, place)
        return np.ldexp(y, exponent - 16), end
    if header.old:
        # The more significant half of each number comes first.
        halves, end = _array(data, "<i2", 2 * points, place)
        y = halves[::2] * 2**16 + halves[1::2] % 2**16
    else:
        y, end = _array(data, f"{header.order}i4", points, place)
    return np.ldexp(y, exponent - 32), end


def _array(data: bytes, kind: str, count: int, place: int) -> tuple[Floats, int]:
    values = np.frombuffer(data, kind, count, place)
    return values.astype(float), place + values.nbytes
