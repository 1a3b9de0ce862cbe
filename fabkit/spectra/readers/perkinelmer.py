"""PerkinElmer's .sp files: after a title of 44 bytes, blocks that each have a code, a size and a body.

The codes are those of the maker's own MATLAB reader. A body starts with two bytes that give its type.
"""

import re
import struct

import numpy as np

from fabkit.core.files import InputFile
from fabkit.spectra.curve import SpectrumFile
from fabkit.spectra.quantities import infer_curve, with_stated_quantity
from fabkit.spectra.readers.common import check_count, check_size, damaged_file_error, stem

SIGNATURE = re.compile(rb"PEPE(?:2D constant interval|.{40}\x78\x00)", re.DOTALL)

_TITLE_BYTES = 44
"""The length of the signature and the title, before the first block."""
_DATA_SET = 120
"""The code of the block that encloses the others."""
# The codes of the blocks inside the data set.
_X_RANGE, _POINTS, _X_LABEL, _Y_LABEL, _VALUES = -29838, -29835, -29833, -29832, -29828
_Y_LABELS = {"A": "absorbance", "EGY": "counts", "INT": "counts"}
_MAX_BLOCKS = 10_000
"""The most blocks that are read, which bounds the work on a damaged file."""


def read(file: InputFile) -> SpectrumFile:
    """Return the file's one spectrum, whose axis is evenly spaced."""
    try:
        blocks = _blocks_by_code(file)
        first, last = struct.unpack_from("<dd", blocks[_X_RANGE])
        (size,) = struct.unpack_from("<I", blocks[_VALUES])
        check_size(file.name, 1, size // 8)
        body = blocks[_VALUES][4:]
        y = np.frombuffer(body, "<f8", min(size, len(body)) // 8).astype(float)
        points = struct.unpack_from("<I", blocks[_POINTS])[0] if _POINTS in blocks else size / 8
        check_count(file.name, y.size, points)
        x_label, y_label = (
            _decode_label(blocks[code]) if code in blocks else "" for code in (_X_LABEL, _Y_LABEL)
        )
    except (struct.error, KeyError):
        raise damaged_file_error(file.name, "it lacks its axis or its values") from None
    x = np.linspace(first, last, y.size)
    spectrum = infer_curve(stem(file.name), x, y, x_label, _Y_LABELS.get(y_label.upper(), y_label))
    # Kubelka–Munk units and the like are not fractions of the light, whatever their size.
    is_known = y_label.upper() in _Y_LABELS or re.fullmatch(r"(?i)% ?[RT]|[RT] ?%?|log.*1/R.?", y_label)
    spectrum = spectrum if is_known else with_stated_quantity(spectrum, "unknown")
    return SpectrumFile("PerkinElmer binary", [spectrum])


def _blocks_by_code(file: InputFile) -> dict[int, memoryview]:
    """Return the body of each block in the data set, without the two bytes of its type."""
    blocks: dict[int, memoryview] = {}
    offset = _TITLE_BYTES
    for _ in range(_MAX_BLOCKS):
        if offset + 6 > len(file.data):
            break
        code, size = struct.unpack_from("<hI", file.data, offset)
        offset += 6
        if code == _DATA_SET:
            continue
        if offset + size > len(file.data):
            raise damaged_file_error(file.name, "it ends before its last block")
        if code == _VALUES and code in blocks:
            raise damaged_file_error(file.name, "it has two blocks of values")
        blocks[code] = memoryview(file.data)[offset + 2 : offset + size]
        offset += size
    return blocks


def _decode_label(body: memoryview) -> str:
    """Return a text that is stored after its 16-bit length."""
    (length,) = struct.unpack_from("<H", body)
    return bytes(body[2 : 2 + length]).decode("cp1252", errors="replace").strip("\x00 ")
