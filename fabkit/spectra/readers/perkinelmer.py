"""PerkinElmer's .sp files: after a title of 44 bytes, blocks that each have a code, a size and a body.

The codes are those of the maker's own MATLAB reader. A body starts with two bytes that give its type.
"""

import re
import struct

import numpy as np

from fabkit.core.files import InputFile
from fabkit.spectra.curve import SpectrumFile
from fabkit.spectra.meaning import describe, stated
from fabkit.spectra.readers.common import check_count, check_size, damaged, stem

SIGNATURE = re.compile(rb"PEPE(?:2D constant interval|.{40}\x78\x00)", re.DOTALL)

_TITLE_BYTES = 44
_DATA_SET = 120
_X_RANGE, _POINTS, _X_LABEL, _Y_LABEL, _VALUES = -29838, -29835, -29833, -29832, -29828
_Y_LABELS = {"A": "absorbance", "EGY": "counts", "INT": "counts"}
_MAX_BLOCKS = 10_000


def read(file: InputFile) -> SpectrumFile:
    try:
        members = _members(file)
        first, last = struct.unpack_from("<dd", members[_X_RANGE])
        (size,) = struct.unpack_from("<I", members[_VALUES])
        check_size(file.name, 1, size // 8)
        y = np.frombuffer(members[_VALUES][4:], "<f8", min(size, len(members[_VALUES]) - 4) // 8).astype(
            float
        )
        check_count(
            file.name,
            y.size,
            struct.unpack_from("<I", members[_POINTS])[0] if _POINTS in members else size / 8,
        )
        x_label, y_label = (_text(members[code]) if code in members else "" for code in (_X_LABEL, _Y_LABEL))
    except (struct.error, KeyError):
        raise damaged(file.name, "it lacks its axis or its values") from None
    x = np.linspace(first, last, y.size)
    spectrum = describe(stem(file.name), x, y, x_label, _Y_LABELS.get(y_label.upper(), y_label))
    # Kubelka-Munk units and the like are no share of the light, whatever their size.
    is_known = y_label and (
        y_label.upper() in _Y_LABELS or re.fullmatch(r"(?i)% ?[RT]|[RT] ?%?|log.*1/R.?", y_label)
    )
    return SpectrumFile(
        "PerkinElmer binary", [spectrum if is_known else stated(spectrum, "unknown", "other")]
    )


def _members(file: InputFile) -> dict[int, memoryview]:
    """The body of each block in the data set, without its type."""
    members: dict[int, memoryview] = {}
    place = _TITLE_BYTES
    for _ in range(_MAX_BLOCKS):
        if place + 6 > len(file.data):
            break
        code, size = struct.unpack_from("<hI", file.data, place)
        place += 6
        if code == _DATA_SET:
            continue
        if place + size > len(file.data):
            raise damaged(file.name, "it ends before its last block")
        if code == _VALUES and code in members:
            raise damaged(file.name, "it has two blocks of values")
        members[code] = memoryview(file.data)[place + 2 : place + size]
        place += size
    return members


def _text(body: memoryview) -> str:
    (length,) = struct.unpack_from("<H", body)
    return bytes(body[2 : 2 + length]).decode("cp1252", errors="replace").strip("\x00 ")
