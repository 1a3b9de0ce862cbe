"""A MAT-file's arrays, made safe to hand to SciPy, which trusts the sizes and types that a file declares.

After a header of 128 bytes, a file is a row of elements: a type, a length, and data padded to 8 bytes. An
array is an element that holds others: its class, its dimensions, its name and its contents.
"""

import math
import struct
import zlib
from collections.abc import Iterator

from fabkit.core.errors import InputError
from fabkit.spectra.curve import MAX_POINTS
from fabkit.spectra.readers.common import damaged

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
