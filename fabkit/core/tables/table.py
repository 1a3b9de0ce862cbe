"""A table once it is read: columns found by heading, and messages that name the line."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats, last_digit
from fabkit.core.errors import InputError, Notice
from fabkit.core.tables.numbers import Doubt, is_number, is_undefined
from fabkit.core.tables.rows import spread
from fabkit.core.text import excerpt
from fabkit.core.units import plain


@dataclass(frozen=True, eq=False)
class Column:
    heading: str
    """With the unit in brackets if a row of units or the cells gave one; empty if the table has none."""
    label: str
    """The cell of a second row of headings, which often names the sample."""
    cells: Sequence[str]
    values: Floats
    """NaN where a cell is blank, undefined or not a number."""
    fault: tuple[int, str] | None = None
    """The first row that is not a number or is ambiguous, and what is wrong with it."""
    doubt: Doubt | None = None
    follows_gap: bool = False
    """Whether an empty column stands between it and the one before."""

    @property
    def is_text(self) -> bool:
        """Whether most of its filled cells are words."""
        if self.fault is None:
            return False
        cells = [cell for cell in spread([cell for cell in self.cells if cell]) if not is_undefined(cell)]
        return 2 * sum(map(is_number, cells)) < len(cells)

    @property
    def counts_up(self) -> bool:
        """Whether it runs 1, 2, 3 or 0, 1, 2, as the numbers of rows do."""
        return bool(self.values[0] in (0, 1) and np.all(np.diff(self.values) == 1))

    @property
    def has_numbers(self) -> bool:
        return not self.is_text and (self.fault is not None or not np.isnan(self.values).all())


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    """The file's name, with the sheet's if it is one of several."""
    columns: tuple[Column, ...]
    lines: Sequence[int]
    """The line of the file that each row is on, counted from 1."""
    preamble: tuple[str, ...] = ()
    """The lines above the headings."""
    notes: tuple[str, ...] = ()
    """Every inference made and every row passed over."""
    passed_over: tuple[str, ...] = ()
    """Those of the notes that tell of rows or sheets left unread."""
    sheet: str = ""
    """The sheet's name, if it is one of several."""

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def headings(self) -> tuple[str, ...]:
        return tuple(column.heading for column in self.columns)

    @property
    def notices(self) -> tuple[Notice, ...]:
        return tuple(Notice("table-read", f"{self.name}: {note}") for note in self.notes)

    def where(self, row: int) -> str:
        """The start of a message about a row, such as "runs.csv, line 7"."""
        return f"{self.name}, line {self.lines[row]}"

    def find(self, *names: str) -> int | None:
        """The column headed by the first of `names` that is there. "Time (s)" matches "time_s"."""
        for name in names:
            found = [place for place, text in enumerate(self.headings) if bare(text) == bare(name)]
            if len(found) > 1:
                first, *others = ([cell.strip() for cell in self.columns[place].cells] for place in found)
                if any(other != first for other in others):
                    raise InputError(
                        f"{self.name} has {len(found)} columns headed {name!r}, and they differ. "
                        "Keep one, with all the rows that belong to it."
                    )
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> int:
        """Like `find`, but a missing column is an error."""
        place = self.find(*names)
        if place is None:
            raise self.missing(repr(names[0]), "Add it, with its values in the unit that its name states.")
        return place

    def missing(self, what: str, fix: str) -> InputError:
        present = ", ".join(excerpt(text, 40) for text in self.headings[:12] if text)
        state = f"Its headings are {present}" if present else "It has no row of headings"
        return InputError(f"{self.name} has no column {what}. {state}. {fix}")

    def title(self, place: int) -> str:
        """What a message calls a column: its heading, or else its number."""
        return excerpt(self.columns[place].heading) if self.columns[place].heading else str(place + 1)

    def unused(self, used: Iterable[int | None]) -> tuple[Notice, ...]:
        """A notice that names the columns of numbers other than those `used`, if there are any."""
        taken = set(used)
        left = [place for place, one in enumerate(self.columns) if place not in taken and one.has_numbers]
        if not left:
            return ()
        names = ", ".join(map(self.title, left[:20])) + f" and {len(left) - 20:,} more" * (len(left) > 20)
        which = f"Column {names} is" if len(left) == 1 else f"Columns {names} are"
        return (Notice("column-unused", f"{self.name}: {which} not used."),)

    def settled(self, place: int, least: float, most: float) -> "Table":
        """The table with a column of numbers such as 2.950 read in the way that gives them a usual size.

        If that does not tell a decimal mark from a thousands mark, nor does the table, `numbers` refuses.
        """
        column = self.columns[place]
        if (doubt := column.doubt) is None:
            return self
        readings = {"decimal": doubt.as_decimal, "thousands": doubt.as_thousands}
        differ = doubt.as_thousands != doubt.as_decimal
        sizes = {role: np.abs(values[differ]) for role, values in readings.items()}
        usual = [role for role, size in sizes.items() if not np.any((size < least) | (size > most))]
        notes = self.notes
        if len(usual) != 1:
            column = replace(column, fault=column.fault or (doubt.fault if doubt.is_open else None))
            if not (column.fault or doubt.is_backed or any(doubt.note(role) in notes for role in readings)):
                notes = (*notes, doubt.note("decimal"))
        elif column.fault in (None, doubt.fault):
            values = readings[usual[0]]
            if column.fault or not np.array_equal(values, column.values, equal_nan=True):
                other_notes = [note for note in notes if note not in map(doubt.note, readings)]
                notes = (*other_notes, doubt.note(usual[0]))
            column = replace(column, values=values, fault=None)
        return replace(self, columns=(*self.columns[:place], column, *self.columns[place + 1 :]), notes=notes)

    def agreed(self, scales: Mapping[int, float], *, blanks: bool = False) -> Floats:
        """One quantity from all the columns that give it, each times its scale. They must agree.

        The column in the smallest unit serves, unless another has far finer digits. Others fill its blanks.
        """
        steps = {place: scale * last_digit(self.columns[place].values) for place, scale in scales.items()}
        smallest = min(scales.values())
        coarseness = {place: steps[place] * (1 if scales[place] == smallest else 10) for place in scales}
        first, *others = sorted(scales, key=coarseness.__getitem__)
        values = self.numbers(first, blanks=True) * scales[first]
        for place in others:
            its = self.numbers(place, blanks=True) * scales[place]
            # Rounding explains a small difference, but not that of 1 min from 50 s.
            allowed = np.clip(0.501 * steps[place], 0.002 * np.abs(values), 0.05 * np.abs(values))
            for row in np.flatnonzero(np.abs(its - values) > allowed)[:1]:
                one, other = (
                    f"{self.title(at)} is {self.columns[at].values[row]:g}" for at in sorted((first, place))
                )
                raise InputError(
                    f"{self.where(row)}: {one}, but {other}. Give one column that holds the whole value; "
                    "if these are its parts, add them up."
                )
            values = np.where(np.isnan(values), its, values)
        if not blanks and np.isnan(values).any():
            raise self._error(first, self._blank(first, int(np.isnan(values).argmax())))
        return values

    def text(self, column: int | str) -> list[str]:
        """A column's cells, without the spaces around them."""
        return [cell.replace("\u00a0", " ").strip() for cell in self.columns[self._place(column)].cells]

    def numbers(self, column: int | str, *, blanks: bool = False) -> Floats:
        """A column's numbers. A blank or undefined cell is an error, or NaN if `blanks` is set."""
        place = self._place(column)
        found = self.columns[place]
        fault = found.fault
        if fault is None and not blanks and (missing := np.flatnonzero(np.isnan(found.values))).size:
            fault = self._blank(place, int(missing[0]))
        if fault is not None:
            raise self._error(place, fault)
        return found.values

    def _place(self, column: int | str) -> int:
        return self.require(column) if isinstance(column, str) else column

    def _blank(self, place: int, row: int) -> tuple[int, str]:
        cell = self.columns[place].cells[row].strip()
        return row, f"{excerpt(cell) if cell else 'a blank'} is not a number. Fill it in."

    def _error(self, place: int, fault: tuple[int, str]) -> InputError:
        return InputError(f"{self.where(fault[0])}, column {self.title(place)}: {fault[1]}")


def bare(heading: str) -> str:
    """A heading without its case, spaces, punctuation and percent sign."""
    return re.sub(r"[\W_]|percent", "", re.sub(r"\bsec(?:ond)?s?\b", "s", plain(heading)))
