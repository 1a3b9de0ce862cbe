"""A table once it is read: columns found by heading, and messages that name the line."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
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
                raise InputError(f"{self.name} has {len(found)} columns headed {name!r}. Keep one of them.")
            if found:
                return found[0]
        return None

    def require(self, *names: str) -> int:
        """Like `find`, but a missing column is an error."""
        place = self.find(*names)
        if place is None:
            present = ", ".join(excerpt(text, 40) for text in self.headings[:12] if text)
            state = f"Its headings are {present}" if present else "It has no row of headings"
            raise InputError(f"{self.name} has no column {names[0]!r}. {state}. Add or rename a heading.")
        return place

    def text(self, column: int | str) -> list[str]:
        """A column's cells, without the spaces around them."""
        return [cell.replace("\u00a0", " ").strip() for cell in self.columns[self._place(column)].cells]

    def numbers(self, column: int | str, *, blanks: bool = False) -> Floats:
        """A column's numbers. A blank or undefined cell is an error, or NaN if `blanks` is set."""
        place = self._place(column)
        found = self.columns[place]
        fault = found.fault
        if fault is None and not blanks and (missing := np.flatnonzero(np.isnan(found.values))).size:
            cell = found.cells[missing[0]].strip()
            fault = int(missing[0]), f"{excerpt(cell) if cell else 'a blank'} is not a number. Fill it in."
        if fault is not None:
            title = excerpt(found.heading) if found.heading else place + 1
            raise InputError(f"{self.where(fault[0])}, column {title}: {fault[1]}")
        return found.values

    def fractions(self, column: int | str, *, blanks: bool = False) -> Floats:
        """Like `numbers`, but divided by 100 if the heading or the cells say percent."""
        percent = re.search(r"%|percent", plain(self.columns[self._place(column)].heading))
        return self.numbers(column, blanks=blanks) / (100 if percent else 1)

    def _place(self, column: int | str) -> int:
        return self.require(column) if isinstance(column, str) else column


def bare(heading: str) -> str:
    """A heading without its case, spaces, punctuation and percent sign."""
    return re.sub(r"[\W_]|percent", "", re.sub(r"\bsec(?:ond)?s?\b", "s", plain(heading)))
