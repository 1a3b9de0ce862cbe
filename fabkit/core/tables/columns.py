"""Reading the quantities of a `Schema` from a table, and keeping account of the columns that are used."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from fabkit.core.arrays import Floats, decimal_resolution
from fabkit.core.errors import InputError, Notice
from fabkit.core.tables.schema import Entry, Schema
from fabkit.core.tables.table import Table
from fabkit.core.text import abridged_list


@dataclass
class ColumnReader:
    """A table that is being read, with the indices of the columns used so far and the notices about it."""

    table: Table
    used: set[int] = field(default_factory=set)
    notices: list[Notice] = field(default_factory=list)

    def note(self, text: str, code: str = "table-read") -> None:
        """Add a notice about the file."""
        self.notices.append(Notice.about(self.table.name, code, text))

    def all_notices(self) -> list[Notice]:
        """Return the table's notices, the reader's, and a warning that names up to 20 unused columns."""
        table, columns = self.table, enumerate(self.table.columns)
        unused = [table.title(index) for index, one in columns if index not in self.used and one.has_numbers]
        names = abridged_list(unused, 20)
        which = f"Column {names} is" if len(unused) == 1 else f"Columns {names} are"
        warnings = [Notice("column-unused", f"{table.name}: {which} not used.")] if unused else []
        return list(dict.fromkeys([*table.notices, *self.notices, *warnings]))

    def find(self, schema: Schema, quantity: str) -> dict[int, float]:
        """Return the factor that converts each column of a quantity, by index, and resolve their marks.

        A column with a qualifier, a modifier or an unknown unit does not count, and so is left unused.
        """
        scales, (low, high) = {}, schema.entries[quantity].typical
        for index, heading in enumerate(map(schema.parse, self.table.headings)):
            if heading.quantity == quantity and (scale := schema.scale(heading)):
                self.table, scales[index] = self.table.resolve_marks(index, low / scale, high / scale), scale
        return scales

    def read(self, quantity: Entry, scales: Mapping[int, float], *, blanks: bool = False) -> Floats:
        """Return a quantity from the columns that `find` gave, after checking its limits and their agreement.

        The column in the smallest unit is used, unless another has a resolution (the value of its last digit)
        that is ten times finer. The other columns fill its blanks, and may differ by half of their own
        resolution. That tolerance is clipped to between 0.2% and 5% of the value, which are heuristic limits.
        A row that is blank in all the columns is an error, or NaN if `blanks` is true.
        """
        table = self.table
        self.used |= scales.keys()
        steps = {index: scales[index] * decimal_resolution(table.columns[index].values) for index in scales}
        smallest = min(scales.values())
        order = sorted(scales, key=lambda index: steps[index] * (1 if scales[index] == smallest else 10))
        values = np.full(len(table), np.nan)
        for index in order:
            stated, (low, high) = table.numbers(index, blanks=True), np.divide(quantity.limits, scales[index])
            for row in np.flatnonzero((stated < low) | (stated > high))[:1]:
                raise InputError(
                    f"{table.location(row)}: {table.headings[index][:60]} is {stated[row]:g}, which is too "
                    f"{'small' if stated[row] < low else 'large'}. It must be between {low:g} and {high:g}. "
                    "Correct it, or the unit in its heading."
                )
            # The upper limit keeps rounding from excusing a difference such as that of 1 min from 50 s.
            # 0.501 is half a step, with a margin for floating-point error.
            tolerance = np.clip(0.501 * steps[index], 0.002 * np.abs(values), 0.05 * np.abs(values))
            for row in np.flatnonzero(np.abs(stated * scales[index] - values) > tolerance)[:1]:
                left, right = (
                    f"{table.title(at)} is {table.columns[at].values[row]:g}"
                    for at in sorted((order[0], index))
                )
                raise InputError(
                    f"{table.location(row)}: {left}, but {right}. Give one column that holds the whole "
                    "value; if these are its parts, add them up."
                )
            values = np.where(np.isnan(values), stated * scales[index], values)
        for row in np.flatnonzero(np.isnan(values) & (not blanks))[:1]:
            raise InputError(
                f"{table.location(row)}, column {table.title(order[0])}: it has no number. Fill it in."
            )
        return values
