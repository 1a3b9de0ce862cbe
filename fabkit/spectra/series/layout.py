"""Reading many files of one layout at the speed of their numbers.

The general reader reads the first. If its result is exactly the columns of a plain block of numbers, a later
file is read as that block alone, provided that nothing else in it could be read otherwise: the text around
the block says the same, and the axis and every column that the result does not hold are spelled the same.
Any other file goes to the general reader.
"""

import re
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.files import InputFile
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import quantity_in
from fabkit.spectra.readers import parse_spectrum
from fabkit.spectra.readers.common import stem
from fabkit.spectra.series.times import without_stamps

_BLOCK = re.compile(rb"(?m)^(?:[ \t]*[-+]?\.?\d[-+\d.,;eE \t]{2,200}\r?\n){5}")
_END = re.compile(rb"\r?\n(?:\s*>>>>>.*)?\s*\Z")  # the last line break, and Ocean's end mark
_HEAD_BYTES, _TAIL_BYTES = 20_000, 100
_OF_NUMBERS = b"0123456789+-eE \r"
_WITH_COMMAS = {False: bytes.maketrans(b";,", b"  "), True: bytes.maketrans(b";,", b" .")}
_COUNTS = ("sample", "dark", "reference")
_MOST_LAYOUTS = 16
_FEWEST_ROWS = 60  # in a shorter file, one wild value may change which unit the others suggest


@dataclass(frozen=True)
class _Parts:
    head: str
    block: bytes
    tail: bytes
    """What follows the block; or else the form of its last decimals, which shows a file that is cut short."""

    @classmethod
    def of(cls, file: InputFile) -> "_Parts | None":
        data = file.data.removeprefix(b"\xef\xbb\xbf")
        if (start := _BLOCK.search(data, 0, _HEAD_BYTES)) is None:
            return None
        head, ending = data[: start.start()].decode("latin-1"), data[-_TAIL_BYTES:]
        if end := _END.search(ending):
            return cls(head, data[start.start() : -len(end[0])], end[0])
        return cls(head, data[start.start() :], re.sub(rb"\d", b"0", re.split(rb"[.,]", ending)[-1]))

    def skeleton(self, has_decimal_comma: bool) -> bytes:
        """The block without its numbers: its separators, its line breaks, and anything foreign."""
        return self.block.translate(None, _OF_NUMBERS + (b"," if has_decimal_comma else b"."))

    def cells(self, has_decimal_comma: bool) -> list[list[bytes]]:
        """By column."""
        cells, rows = (
            self.block.translate(_WITH_COMMAS[has_decimal_comma]).split(),
            self.block.count(b"\n") + 1,
        )
        width, left_over = divmod(len(cells), rows)
        return [] if left_over else [cells[place::width] for place in range(width)]


@dataclass(frozen=True, eq=False)
class _Layout:
    first: SpectrumFile
    head: str
    has_decimal_comma: bool
    skeleton: bytes
    cells: list[list[bytes]]
    arrays: dict[int, Floats]
    """The arrays of values in `first`, by their columns."""

    @classmethod
    def of(cls, first: SpectrumFile, parts: _Parts) -> "_Layout | None":
        arrays = [array for curve in first.spectra for array in _values(curve)]
        for has_decimal_comma in (False, True):
            cells, skeleton = parts.cells(has_decimal_comma), parts.skeleton(has_decimal_comma)
            columns = [_numbers(column) for column in cells]
            if (
                skeleton.count(b"\n") < _FEWEST_ROWS
                or skeleton.translate(None, b"\t\n,;")
                or any(column is None for column in columns)
            ):
                continue

            def places(array: Floats, columns: list[Floats | None] = columns) -> list[int]:
                return [
                    place
                    for place, one in enumerate(columns)
                    if one is not None and np.array_equal(array, one)
                ]

            if all(places(curve.x) for curve in first.spectra) and all(
                len(places(one)) == 1 for one in arrays
            ):
                return cls(
                    first,
                    parts.head,
                    has_decimal_comma,
                    skeleton,
                    cells,
                    {places(one)[0]: one for one in arrays},
                )
        return None

    def read(self, name: str, parts: _Parts) -> SpectrumFile | None:
        cells = parts.cells(self.has_decimal_comma)
        if len(cells) != len(self.cells) or not self._is_framed_alike(parts):
            return None
        if any(cells[place] != old for place, old in enumerate(self.cells) if place not in self.arrays):
            return None
        pairs = []
        for place, old in self.arrays.items():
            if (new := _numbers(cells[place])) is None or not _is_as_large(new, old):
                return None
            pairs.append((old, new))

        def renewed(array: Floats) -> Floats:
            return next(new for old, new in pairs if old is array or np.array_equal(old, array))

        spectra = []
        for curve in self.first.spectra:
            scans: dict[str, Any] = {
                key: renewed(scan)
                for key in _COUNTS
                if (scan := getattr(curve.counts, key, None)) is not None
            }
            title = stem(name) if curve.name == stem(self.first.name) else curve.name
            counts = curve.counts and replace(curve.counts, **scans)
            spectra.append(replace(curve, name=title, y=renewed(curve.y), counts=counts))
        return replace(self.first, spectra=spectra, name=name)

    def _is_framed_alike(self, parts: _Parts) -> bool:
        """The headers already agree but for their numbers. Those may be an exposure, or part of a name."""
        if not self.first.is_plain and _settings(parts.head) != _settings(self.head):
            return False
        if len(self.first.spectra) > 1 and parts.head.splitlines()[-2:] != self.head.splitlines()[-2:]:
            return False
        return parts.skeleton(self.has_decimal_comma) == self.skeleton


class SeriesReader:
    """`parse_spectrum` for one file after another."""

    def __init__(self) -> None:
        self._layouts: dict[tuple[str | bytes, ...], _Layout] = {}

    def parse(self, file: InputFile) -> SpectrumFile:
        parts = _Parts.of(file)
        if parts is None:
            return parse_spectrum(file)
        words = re.sub(r"\d+", "0", without_stamps(parts.head).replace(file.path.stem, ""))
        key = (words, parts.tail, file.path.suffix, quantity_in(file.name, symbols=False))
        if key in self._layouts and (found := self._layouts[key].read(file.name, parts)):
            return found
        found = parse_spectrum(file)
        has_room = key in self._layouts or len(self._layouts) < _MOST_LAYOUTS
        if has_room and len(found.spectra) <= len(_COUNTS) + 1 and (layout := _Layout.of(found, parts)):
            self._layouts[key] = layout
        return found


def _numbers(cells: list[bytes]) -> Floats | None:
    try:
        numbers = np.fromiter(map(float, cells), float, len(cells))
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def _values(curve: Curve) -> list[Floats]:
    scans = (getattr(curve.counts, key, None) for key in _COUNTS)
    return [curve.y, *(scan for scan in scans if scan is not None)]


def _settings(head: str) -> str:
    """An instrument's header without its title and its date."""
    return without_stamps(head).lstrip().partition("\n")[2]


def _is_as_large(new: Floats, old: Floats) -> bool:
    """Where a file states no unit, the size and sign of its values suggest one."""
    now, before = (median(one[:: len(one) // 32 + 1].tolist()) for one in (new, old))
    return now == before or (before != 0 and 0.4 < now / before < 2.5)
