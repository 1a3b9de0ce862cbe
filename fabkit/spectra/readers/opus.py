"""Bruker OPUS: a directory of blocks, in which each block of data has a block of parameters.

In brukeropus, a block's `type` is a tuple of codes. Item 1 is 2 for a reference scan, item 3 modulo 32 is the
kind of data, item 4 is the order of a derivative, and item 5 is the form of storage.
"""

import re
import struct
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.units import RAMAN_SHIFT
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.quantities import infer_curve
from fabkit.spectra.readers.common import check_size, damaged_file_error

SIGNATURE = re.compile(rb"\n\n\xfe\xfe")

_MAX_BLOCKS = 500
"""The most directory entries that are read, which bounds the work on a damaged file."""
# Codes for the kind of data in a block.
_SINGLE_CHANNEL, _RAMAN = 1, 10
_NOT_SPECTRA = (2, 3, 7, 8)
"""The kinds of data, such as interferograms and phases, that are not spectra."""
_CURVE_FORMS = (0, 2, 4)
"""The forms of storage that hold curves: plain, series and compact."""
_Y_LABELS = {1: "counts", 4: "absorbance", 5: "transmittance (fraction)", 12: "reflectance (fraction)"}
_Y_LABELS |= {15: "log(1/R)", 18: _Y_LABELS[5], 19: _Y_LABELS[4]}  # 18 and 19 are results of arithmetic.
_X_LABELS = {"WN": "1/cm", "MI": "um", "NM": "nm"}


def read(file: InputFile) -> SpectrumFile:
    """Return the spectra in a file: the results, newest first, and then the single-channel scans."""
    # brukeropus has a docstring that Python warns about when it compiles it.
    with warnings.catch_warnings(action="ignore"):
        from brukeropus.file.block import pair_data_and_status_blocks

    try:
        blocks = _parse_blocks(file)
        pairs = pair_data_and_status_blocks(blocks)
        pairs.sort(key=lambda pair: (pair[0].type[3] % 32 == _SINGLE_CHANNEL, pair[0].type[1] == 2))
        kept = [(data, status) for data, status in pairs if data.type[3] % 32 not in _NOT_SPECTRA]
        spectra = [spectrum for data, status in kept for spectrum in _block_curves(file, data, status.data)]
    except InputError:
        raise
    except (struct.error, ValueError, LookupError, TypeError, OverflowError):
        raise damaged_file_error(file.name, "its OPUS blocks do not fit together") from None
    read_blocks = [data for data, _ in kept]
    others = [one.get_label() for one in blocks if not one.is_data_status() and one not in read_blocks]
    notes = (f"Passed over these blocks: {', '.join(others[:10])}.",) if others else ()
    return SpectrumFile("Bruker OPUS", spectra, notes)


def _parse_blocks(file: InputFile) -> list[Any]:
    """Return the parsed blocks of data and parameters. Each size is checked first, since brukeropus trusts
    it.
    """
    from brukeropus.file.block import FileBlock
    from brukeropus.file.parse import parse_directory, parse_header

    _, directory, max_entries, _ = parse_header(file.data)
    entries = parse_directory(file.data[directory : directory + 12 * min(max_entries, _MAX_BLOCKS)])
    if any(size < 0 or start + size > len(file.data) for _, size, start in entries) or not entries:
        raise damaged_file_error(file.name, "it ends before its last block")
    check_size(file.name, 1, sum(size for _, size, _ in entries) // 8)
    blocks = [FileBlock(file.data, kind, size, start) for kind, size, start in entries]
    blocks = [one for one in blocks if one.is_data_status() or one.is_data() or one.is_data_series()]
    blocks = [block for block in blocks if block.type[5] in _CURVE_FORMS]
    for block in blocks:
        if block.is_data_status():
            _check_parameters(block.bytes)
        elif block.is_data_series():
            _, count, offset, data_bytes, info_bytes = struct.unpack_from("<5i", block.bytes)
            if min(count, offset, data_bytes - 1, info_bytes) < 0:
                raise ValueError("a negative size")
            check_size(file.name, count, max(count, 1) * data_bytes // 4)
        block.parse()
    if any(block.parse_error and not block.is_data_status() for block in blocks):
        raise ValueError("unreadable data")
    return [block for block in blocks if not block.parse_error]


def _check_parameters(data: bytes) -> None:
    """Raise `ValueError` for a negative length, on which brukeropus would loop for ever.

    Each entry has a name, a type and a length in 2-byte words.
    """
    offset = 0
    while offset < len(data) and data[offset : offset + 3] != b"END":
        (words,) = struct.unpack_from("<h", data, offset + 6)
        if words < 0:
            raise ValueError("a negative length")
        offset += 8 + 2 * words


def _block_curves(file: InputFile, block: Any, parameters: dict[str, Any]) -> list[Curve]:
    """Return the curves of a data block.

    Its parameters are the point count (npt), the first and last x (fxv, lxv), the x unit (dxu), the number
    format (dpf) and a scale factor (csf).
    """
    points, kind = parameters["npt"], block.type[3] % 32
    rows = block.data["y"] if block.is_data_series() else block.data[None]
    if not 0 < points <= rows.shape[1]:
        raise ValueError("too few points")
    rows = rows[:, -points:] if block.is_compact_data() else rows[:, :points]
    rows = rows.view(np.int32) if parameters.get("dpf") == 2 else rows
    x = np.linspace(float(parameters["fxv"]), float(parameters["lxv"]), points)
    x_label = RAMAN_SHIFT if kind == _RAMAN else _X_LABELS.get(parameters.get("dxu", ""), "channel")
    is_derivative = block.type[4] > 0
    spectra = []
    for y in rows.astype(float) * float(parameters.get("csf", 1)):
        spectrum = infer_curve(block.get_label(), x, y, x_label, _Y_LABELS.get(kind, ""))
        if is_derivative or (kind not in _Y_LABELS and kind != _RAMAN):
            spectrum = replace(spectrum, quantity="unknown", y_unit="other", inferred={})
        spectra.append(replace(spectrum, auxiliary=is_derivative or block.type[1] == 2))
    return spectra
