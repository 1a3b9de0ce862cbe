"""MATLAB's .mat files: vectors and matrices, at any depth of structs and cells."""

import io
import math
import re
import struct
import warnings
import zlib
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.text import excerpt
from fabkit.core.units import WAVELENGTH, axis_unit
from fabkit.spectra.curve import MAX_POINTS, Curve, SpectrumFile
from fabkit.spectra.meaning import describe
from fabkit.spectra.power import power_unit_in
from fabkit.spectra.readers.axes import is_ordered, names_axis
from fabkit.spectra.readers.common import check_size, damaged, link_scans

SIGNATURE = re.compile(rb"MATLAB \d\.\d MAT-file")
_AXIS_NAME = re.compile(rf"x(?:_?data)?|freq.*|(?:{WAVELENGTH.pattern})\w*")
_FEWEST_POINTS = 4
_MOST_PAIRS = 500_000

Place = tuple[str, ...]
MAX_UNPACKED_BYTES = 100_000_000
MAX_ARRAYS = 50_000
_MAX_DEPTH = 20
_HEADER = 128

_INT8, _INT32, _UINT32, _MATRIX, _COMPRESSED = 1, 5, 6, 14, 15
_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8}
_TEXT_TYPES = (1, 2, 4, 16, 17, 18)
_CELL, _STRUCT, _CHAR, _NUMBERS = 1, 2, 4, range(6, 16)
_COMPLEX, _LOGICAL = 0x800, 0x200

Element = tuple[int, memoryview]


@dataclass(frozen=True, eq=False)
class _Variable:
    place: Place
    values: Floats
    """Of two dimensions; a vector is one column."""
    units: tuple[str, ...]
    """The texts beside it whose names say that they are units."""

    @property
    def label(self) -> str:
        return re.sub(r"\(\d+\)$", "", self.place[-1])


def read(file: InputFile) -> SpectrumFile:
    """Each vector, or column of a matrix, is a spectrum on the nearest axis of its length."""
    variables, notes = _load(file)
    axes = _axes(variables)
    if len(axes) * len(variables) > _MOST_PAIRS:
        raise InputError(f"{file.name} holds too many sweeps to pair with their axes. Save fewer at a time.")
    found: list[tuple[Place, Floats, Floats, str, str]] = []
    for variable in variables:
        if variable not in axes:
            columns = list(_columns(file.name, variable, axes, notes))
            check_size(file.name, len(found) + len(columns), 0)
            found += columns
            if not columns:
                notes.append(
                    f"Passed over {excerpt('.'.join(variable.place))}, which has no axis of its length."
                )
    if not found:
        held = ", ".join(
            f"{excerpt('.'.join(one.place), 40)} ({one.values.size:,} numbers)" for one in variables[:8]
        )
        raise InputError(
            f"{file.name} holds no spectrum{f', only {held}' if held else ''}. Save real vectors of one "
            "length, one of them named wavelength_nm; tables, objects and complex arrays are not read."
        )
    check_size(file.name, len(found), sum(y.size for _, _, y, _, _ in found))
    spectra: list[Curve] = [
        describe(name, x, y, x_label, y_label, hint=file.name)
        for name, (_, x, y, x_label, y_label) in zip(_names([one[0] for one in found]), found, strict=True)
    ]
    return SpectrumFile("MATLAB", link_scans(spectra), tuple(dict.fromkeys(notes))[:20], is_plain=True)


def _load(file: InputFile) -> tuple[list[_Variable], list[str]]:
    from scipy.io import loadmat

    if not file.data.startswith(b"MATLAB 5"):
        raise InputError(
            f"{file.name} is an HDF5 file, as MATLAB's -v7.3 writes, which fabkit does not read. "
            "In MATLAB, load it and save it again with save(name, '-v7'), or export it as CSV."
        )
    checked = CheckedMatFile(file.name, file.data)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            loaded = loadmat(io.BytesIO(checked.data), chars_as_strings=False)
    except (ValueError, TypeError, OSError, IndexError, NotImplementedError):
        raise damaged(file.name, "a variable cannot be read") from None
    others = ["Passed over its complex or sparse arrays, tables and other objects."] * checked.has_others
    return list(_walk((), {key: value for key, value in loaded.items() if not key.startswith("__")})), others


def _walk(place: Place, fields: dict[str, Any], units: tuple[str, ...] = ()) -> Iterator[_Variable]:
    arrays = {key: value for key, value in fields.items() if isinstance(value, np.ndarray)}
    units += tuple(
        "".join(value.ravel()[:40])
        for key, value in arrays.items()
        if value.dtype.kind == "U" and "unit" in key.lower()
    )[:10]
    for key, value in arrays.items():
        if value.dtype.kind in "fiu":
            values = value.squeeze()
            if values.ndim <= 2 and max(values.shape, default=0) >= _FEWEST_POINTS:
                yield _Variable((*place, key), values.astype(float).reshape(len(values), -1), units)
        elif value.dtype.names or value.dtype.kind == "O":
            for number, item in enumerate(value.ravel("F"), 1):
                name = f"{key}({number})" if value.size > 1 else key
                if value.dtype.names:
                    yield from _walk(
                        (*place, name), {field: item[field] for field in value.dtype.names}, units
                    )
                else:
                    yield from _walk(place, {name: item}, units)


def _is_axis(values: Floats) -> bool:
    return bool(np.all(np.isfinite(values) & (values > 0))) and is_ordered(values)


def _axes(variables: list[_Variable]) -> list[_Variable]:
    """Those named as axes, wavelengths first; failing these, the one ordered vector of a length."""
    named = [
        one
        for one in variables
        if (names_axis(one.label) or _AXIS_NAME.fullmatch(one.label.lower()))
        and (_is_axis(one.values[:, 0]) or _is_axis(one.values[0]))
    ]
    lengths = {size for one in named for size in one.values.shape}
    ordered = [
        one
        for one in variables
        if one.values.shape[1] == 1 and len(one.values) not in lengths and _is_axis(one.values[:, 0])
    ]
    uses = Counter((one.place[:-1], len(one.values)) for one in ordered)
    axes = sorted(named, key=lambda one: not WAVELENGTH.search(one.label.lower()))
    axes += [one for one in ordered if uses[one.place[:-1], len(one.values)] == 1]
    return axes


def _columns(
    name: str, variable: _Variable, axes: list[_Variable], notes: list[str]
) -> Iterator[tuple[Place, Floats, Floats, str, str]]:
    """A variable's spectra: where each is, its axis and values, and their labels."""
    values, place = variable.values, variable.place
    fitting = [
        axis
        for axis in axes
        if axis.values.shape == values.shape
        or (axis.values.shape[1] == 1 and len(axis.values) in values.shape)
    ]
    x_label, x = "", None
    if fitting:
        axis = max(fitting, key=lambda axis: _kinship(axis, variable))
        if [_kinship(other, variable) for other in fitting].count(_kinship(axis, variable)) > 1:
            notes.append(f"Of several axes of one length, {excerpt('.'.join(axis.place))} is used.")
        x_label, x = axis.label, axis.values
        if x.shape[1] > 1 and not _is_axis(x[:, 0]):
            x = x.T
        if values.shape[0] == values.shape[1]:
            notes.append(f"{excerpt(place[-1])} is square, and each column is taken as a spectrum.")
        values = values if len(values) == len(x) else values.T
        values = values[:, 1:] if np.array_equal(values[:, 0], x[:, 0]) else values
    elif values.shape[1] > 1:
        values = values if values.shape[0] >= values.shape[1] else values.T
        if _is_axis(values[:, 0]):
            x, values = values[:, :1], values[:, 1:]
    if x is None or not values.size:
        return
    check_size(name, values.shape[1], values.size)
    x_label = (
        x_label
        if axis_unit(x_label)
        else _with_unit(x_label, [u for u in variable.units if axis_unit(f"({u})")])
    )
    y_label = variable.label
    if not power_unit_in(y_label):
        y_label = _with_unit(y_label, [unit for unit in variable.units if power_unit_in(f"({unit})")])
    for column in range(values.shape[1]):
        own = place if values.shape[1] == 1 else (*place[:-1], f"{place[-1]}_{column + 1}")
        yield own, x[:, min(column, x.shape[1] - 1)], values[:, column], x_label, y_label


def _kinship(axis: _Variable, variable: _Variable) -> tuple[int, bool]:
    """How many structs the two share, and whether they have one number, as wl2 and power2 do."""
    shared = sum(axis.place[:depth] == variable.place[:depth] for depth in range(1, len(axis.place)))
    own, its = (re.findall(r"\d+", one.place[-1]) for one in (axis, variable))
    return shared, bool(own) and own == its


def _with_unit(label: str, units: list[str]) -> str:
    return f"{label} ({units[0]})" if len(set(units)) == 1 else label


def _names(places: list[Place]) -> list[str]:
    """As few of the last parts of each place as tell all apart: channel_3, or scanResults(2).Data."""
    depth = next(
        (depth for depth in range(1, 22) if len({place[-depth:] for place in places}) == len(places)), 22
    )
    return [".".join(place[-depth:]) for place in places]


class CheckedMatFile:
    """`data` is the file unpacked, with its real numbers, texts, structs and cells alone."""

    def __init__(self, name: str, data: bytes) -> None:
        if data[126:_HEADER] not in (b"IM", b"MI"):
            raise damaged(name, "its header is not whole")
        self.name, self.order = name, "<" if data[126:_HEADER] == b"IM" else ">"
        self.has_others = False
        """Whether it also has complex or sparse arrays, or objects such as tables."""
        self._bytes = self._arrays = self._numbers = 0
        parts = []
        for kind, body in self._elements(memoryview(data)[_HEADER:]):
            inner = self._elements(self._inflated(body)) if kind == _COMPRESSED else iter([(kind, body)])
            # A variable that is left out leaves no empty array, as a field must.
            parts += [array for element in inner if len(array := self._array(element, 0)) > 8]
        self.data = b"MATLAB 5.0".ljust(116) + bytes(8) + data[124:_HEADER] + b"".join(parts)

    def _elements(self, data: memoryview) -> Iterator[Element]:
        place = 0
        while place < len(data):
            self._require(place + 8 <= len(data))
            kind, size = struct.unpack_from(f"{self.order}II", data, place)
            if kind >> 16:  # Up to four bytes are packed into the tag.
                self._require(kind >> 16 <= 4)
                yield kind & 0xFFFF, data[place + 4 : place + 4 + (kind >> 16)]
                place += 8
            else:
                self._require(place + 8 + size <= len(data))
                yield kind, data[place + 8 : place + 8 + size]
                place += 8 + size + (0 if kind == _COMPRESSED else -size % 8)

    def _inflated(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        try:
            whole = stream.decompress(data, MAX_UNPACKED_BYTES - self._bytes + 1)
        except zlib.error:
            raise damaged(self.name, "a variable cannot be unpacked") from None
        self._bytes += len(whole)
        self._check_limits()
        self._require(stream.eof)
        return memoryview(whole)

    def _array(self, element: Element, depth: int) -> bytes:
        kind, body = element
        self._require(kind == _MATRIX)
        self._arrays += 1
        self._check_limits(depth)
        if not body:
            return self._packed(_MATRIX, b"")
        parts = self._elements(body)
        flags = self._next(parts, _UINT32)
        self._require(len(flags) == 8)
        (word,) = struct.unpack_from(f"{self.order}I", flags)
        form = word & 0xFF
        if word & (_COMPLEX | _LOGICAL) or form not in (_CELL, _STRUCT, _CHAR, *_NUMBERS):
            self.has_others |= not word & _LOGICAL
            return self._packed(_MATRIX, b"")
        shape, name = self._next(parts, _INT32, _UINT32), self._next(parts, _INT8, 16)
        self._require(len(shape) in range(8, 129, 4) and len(name) < 1000)
        sizes = struct.unpack(f"{self.order}{len(shape) // 4}I", shape)
        # The nameless variable at the end holds the insides of objects.
        if 0 in sizes or not (depth or name):
            return self._packed(_MATRIX, b"")
        head = self._packed(_UINT32, flags) + self._packed(_INT32, shape) + self._packed(_INT8, name)
        return self._packed(_MATRIX, head + self._contents(parts, form, math.prod(sizes), depth))

    def _contents(self, parts: Iterator[Element], form: int, count: int, depth: int) -> bytes:
        if form not in (_CELL, _STRUCT):
            kind, data = next(parts, (0, memoryview(b"")))
            is_text = form == _CHAR and kind in _TEXT_TYPES and count <= len(data)
            self._require(is_text or (form != _CHAR and len(data) == count * _BYTES.get(kind, -1)))
            self._numbers += count
            self._check_limits()
            return self._packed(kind, data)
        head, members = b"", count
        if form == _STRUCT:
            length, names = self._next(parts, _INT32), self._next(parts, _INT8)
            self._require(len(length) == 4)
            (each,) = struct.unpack(f"{self.order}I", length)
            self._require(0 < each < 1000 and len(names) % each == 0)
            self._require(not any(names[each - 1 :: each]))
            head, members = (
                self._packed(_INT32, length) + self._packed(_INT8, names),
                count * (len(names) // each),
            )
            self._arrays += count
            self._check_limits()
        arrays = [self._array(part, depth + 1) for part in parts]
        self._require(len(arrays) == members)
        return head + b"".join(arrays)

    def _next(self, parts: Iterator[Element], *kinds: int) -> memoryview:
        kind, data = next(parts, (0, memoryview(b"")))
        self._require(kind in kinds)
        return data

    def _packed(self, kind: int, data: bytes | memoryview) -> bytes:
        return b"".join((struct.pack(f"{self.order}II", kind, len(data)), data, bytes(-len(data) % 8)))

    def _require(self, is_sound: bool) -> None:
        if not is_sound:
            raise damaged(self.name, "a variable is not of the size or type that it declares")

    def _check_limits(self, depth: int = 0) -> None:
        is_large = self._bytes > MAX_UNPACKED_BYTES or self._numbers > 2 * MAX_POINTS
        if is_large or self._arrays > MAX_ARRAYS or depth > _MAX_DEPTH:
            raise InputError(
                f"{self.name} unpacks to more than {MAX_UNPACKED_BYTES / 1e6:g} MB, "
                f"{2 * MAX_POINTS:,} numbers, {MAX_ARRAYS:,} arrays or {_MAX_DEPTH} levels, the limit. "
                "Save only the variables that are needed."
            )
