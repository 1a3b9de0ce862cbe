"""Reading many text files of one layout about ten times as fast as `parse_spectrum` reads each.

Most of the time of that "general reader" goes into detecting a file's layout. Here it reads the first file,
which then serves as a template: a later file gets the template's spectra with new values in their columns.
The headers must be the same apart from their numbers, and the axis and all unused columns must be spelled
identically. Any other file goes to the general reader. `core.tables` finds the separator, and `np.loadtxt`
reads the rows.
"""

import re
from dataclasses import dataclass, replace
from statistics import median
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fabkit.core.arrays import Floats
from fabkit.core.files import InputFile
from fabkit.core.tables.numbers import parse_column
from fabkit.core.tables.rows import SPACES, text_grid
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.quantities import named_quantity
from fabkit.spectra.readers import parse_spectrum
from fabkit.spectra.readers.common import stem
from fabkit.spectra.series.times import remove_timestamps

_FIRST_ROWS = re.compile(r"(?m)^(?:[ \t]*[-+]?\.?\d[-+\d.,;eE \t]{2,200}\r?\n){5}")
_ENDING = re.compile(r"\r?\n(?:\s*>>>>>.*)?\s*\Z")  # The last line break, and Ocean Optics' end marker.
_WITHOUT_DIGITS = str.maketrans("", "", "0123456789+-eE")
_MAX_TEMPLATES = 16
"""The most templates that are kept, which bounds the memory that a folder of unrelated files can take up."""
_MAX_SPECTRA = 4
"""The most spectra in a template: a result with its sample, dark and reference scans. A file with more is
itself a series.
"""
_MIN_ROWS = 60
"""The fewest rows in a template. In a shorter file, one outlier may change the unit that the general reader
infers from the values.
"""


@dataclass(frozen=True)
class _FileSections:
    """A text file, cut where its rows of numbers start and end."""

    header: str
    rows: str
    ending: str
    """The text that follows the rows. Without a final line break, it is the last number's decimals with each
    digit replaced by 0, so that a truncated file does not match.
    """
    separator: str
    decimal_mark: str
    skeleton: str
    """The rows without their numbers and spaces: the separators, the line breaks, and any other text."""

    def columns(self, dtype: DTypeLike) -> list[NDArray[Any]]:
        """Return the columns, or an empty list if a row is blank or does not fit `dtype`.

        The type `object` keeps cells as text. A structured type has one field for each column.
        """
        lines = self.rows.replace(self.decimal_mark, ".").split("\n")
        delimiter = None if self.separator == SPACES else self.separator
        try:
            columns = list(np.loadtxt(lines, dtype, comments=None, delimiter=delimiter, unpack=True))
        except ValueError:
            return []
        return columns if len(columns[0]) == len(lines) else []


@dataclass(frozen=True, eq=False)
class _FileTemplate:
    """A file that the general reader has read, and the columns that its values came from."""

    parsed: SpectrumFile
    sections: _FileSections
    dtype: DTypeLike
    """The structured type of a row: `float` for the columns of values, and `object` for the others."""
    fixed_cells: dict[int, list[str]]
    """The cells of those other columns, such as the axis, by their index."""
    sources: list[dict[str, int]]
    """For each spectrum, the column of each of its `_value_arrays`."""

    def read(self, name: str, sections: _FileSections) -> SpectrumFile | None:
        """Return the spectra of another file, or None if the general reader might read it differently."""
        columns = sections.columns(self.dtype) if self._has_same_format(sections) else []
        if not columns or any(columns[index].tolist() != cells for index, cells in self.fixed_cells.items()):
            return None
        spectra = []
        for curve, sources in zip(self.parsed.spectra, self.sources, strict=True):
            arrays: dict[str, Any] = {key: columns[index].copy() for key, index in sources.items()}
            if not all(_has_similar_values(arrays[key], old) for key, old in _value_arrays(curve).items()):
                return None
            y = arrays.pop("y")
            title = stem(name) if curve.name == stem(self.parsed.name) else curve.name
            counts = curve.counts and replace(curve.counts, **arrays)
            spectra.append(replace(curve, name=title, y=y, counts=counts))
        return replace(self.parsed, spectra=spectra, name=name)

    def _has_same_format(self, sections: _FileSections) -> bool:
        """Return whether the rows have the same layout, and the header the same settings and column names."""
        header, other = self.sections.header, sections.header
        if not self.parsed.is_plain and _instrument_settings(other) != _instrument_settings(header):
            return False
        if len(self.parsed.spectra) > 1 and other.splitlines()[-2:] != header.splitlines()[-2:]:
            return False
        return (
            sections.decimal_mark == self.sections.decimal_mark
            and sections.skeleton == self.sections.skeleton
        )


class SeriesReader:
    """A reader that gives the result of `parse_spectrum` faster, by using earlier files as templates."""

    def __init__(self) -> None:
        self._templates: dict[tuple[str, ...], _FileTemplate] = {}

    def parse(self, file: InputFile) -> SpectrumFile:
        """Return the spectra in a file, or raise `InputError` as the general reader would."""
        sections = _split_file(file)
        if sections is None:
            return parse_spectrum(file)
        wording = re.sub(r"\d+", "0", remove_timestamps(sections.header).replace(file.path.stem, ""))
        key = (wording, sections.ending, file.path.suffix, named_quantity(file.name, symbols=False))
        if key in self._templates and (parsed := self._templates[key].read(file.name, sections)):
            return parsed
        parsed = parse_spectrum(file)
        has_room = key in self._templates or len(self._templates) < _MAX_TEMPLATES
        if has_room and (template := _make_template(parsed, sections)):
            self._templates[key] = template
        return parsed


def _split_file(file: InputFile) -> _FileSections | None:
    """Return a file's sections, or None unless five rows of numbers lie within its first 20,000 bytes.

    The result is also None if no separator is found, or if a number has thousands separators.
    """
    text = file.data.removeprefix(b"\xef\xbb\xbf").decode("latin-1")
    first_rows = _FIRST_ROWS.search(text, 0, 20_000)
    if first_rows is None or (separator := text_grid(file.name, first_rows[0]).separator) is None:
        return None
    header, rows = text[: first_rows.start()], text[first_rows.start() :]
    if match := _ENDING.search(rows[-100:]):
        rows, ending = rows.removesuffix(match[0]), match[0]
    else:
        ending = re.sub(r"\d", "0", re.split("[.,]", rows[-100:])[-1])
    punctuation = rows.translate(_WITHOUT_DIGITS)
    mark = "," if separator != "," and "," in punctuation else "."
    if 2 * mark in punctuation:  # A number such as 1.234.567 groups its thousands.
        return None
    return _FileSections(
        header, rows, ending, separator, mark, punctuation.replace(mark, "").replace(" ", "")
    )


def _make_template(parsed: SpectrumFile, sections: _FileSections) -> _FileTemplate | None:
    """Return a template for files like the one `parsed`, or None if it cannot serve as one.

    The rows must hold only numbers, each axis must equal a column, and each array of values must equal
    exactly one column. `_MAX_SPECTRA` and `_MIN_ROWS` also apply.
    """
    has_only_numbers = set(sections.skeleton) <= set(f"{sections.separator}\t\r\n")
    if not has_only_numbers or len(parsed.spectra) > _MAX_SPECTRA or sections.rows.count("\n") < _MIN_ROWS:
        return None
    columns = [column.tolist() for column in sections.columns(object)]
    values = [parse_column(cells, {"."}, grouping=False).values for cells in columns]

    def columns_equal_to(array: Floats) -> list[int]:
        return [index for index, column in enumerate(values) if np.array_equal(array, column)]

    sources = []
    for curve in parsed.spectra:
        matches = {key: columns_equal_to(array) for key, array in _value_arrays(curve).items()}
        if not columns_equal_to(curve.x) or any(len(indices) != 1 for indices in matches.values()):
            return None
        sources.append({key: indices[0] for key, indices in matches.items()})
    used = {index for source in sources for index in source.values()}
    dtype = np.dtype([("", float if index in used else object) for index in range(len(columns))])
    fixed_cells = {index: cells for index, cells in enumerate(columns) if index not in used}
    return _FileTemplate(parsed, sections, dtype, fixed_cells, sources)


def _value_arrays(curve: Curve) -> dict[str, Floats]:
    """Return a curve's values as "y", and any detector scans behind them by their field names in `Counts`."""
    scans = {key: getattr(curve.counts, key, None) for key in ("sample", "dark", "reference")}
    return {"y": curve.y} | {key: scan for key, scan in scans.items() if scan is not None}


def _instrument_settings(header: str) -> str:
    """Return an instrument's header without its first line, which is a title, and without its date."""
    return remove_timestamps(header).lstrip().partition("\n")[2]


def _has_similar_values(new: Floats, old: Floats) -> bool:
    """Return whether all new values are defined, and their median is within a factor of 2.5 of the old one.

    Where a file states no unit, the general reader infers one from the size and sign of its values. The
    medians are taken over at most 32 evenly spaced points, for speed.
    """
    new_median, old_median = (median(values[:: len(values) // 32 + 1].tolist()) for values in (new, old))
    is_similar = new_median == old_median or (old_median != 0 and 0.4 < new_median / old_median < 2.5)
    return is_similar and bool(np.isfinite(new).all())
