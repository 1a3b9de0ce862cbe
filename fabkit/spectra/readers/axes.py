"""Deciding which columns of a plain table are spectral axes. Columns are identified by their indices."""

import re
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats, last_digit
from fabkit.core.errors import InputError
from fabkit.core.tables import Table
from fabkit.core.tables.table import bare
from fabkit.core.tables.vocabulary import are_units
from fabkit.core.units import CONVERTIBLE_UNITS, WAVELENGTH, axis_unit, plain, to_nm
from fabkit.spectra.quantities import is_uncertainty, named_quantity

AXIS_WORD = re.compile(rf"{WAVELENGTH.pattern}|wave ?num|wellenzahl|energ[yi]|raman shift|frequen")
_COUNTER = re.compile(r"pixel|index|point|row|no|nr|id|step|unnamed0")
_ABOVE_PERCENT = 150
"""Larger values cannot be percentages, even with noise, so they are wavelengths in nm or detector counts."""
_USUAL_RANGES = {
    "nm": (50.0, 5e4),
    "um": (0.05, 999.0),
    "1/cm": (10.0, 6e4),
    "angstrom": (500.0, 4e5),
    "eV": (0.0, 100.0),
}
"""The ranges that optical spectrometers cover in each unit, which decide what a number like 1.050 means."""


def is_ordered(values: Floats) -> bool:
    """Return whether values mostly rise or mostly fall.

    Over 90% of the changes must have one sign, which tolerates a splice, and over 10% of the steps must be
    such changes.
    """
    steps = np.diff(values[np.isfinite(values)])
    rising, falling = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    return max(rising, falling) > max(9 * min(rising, falling), 0.1 * steps.size)


def is_counter(table: Table, index: int) -> bool:
    """Return whether a column only numbers or names the rows."""
    column = table.columns[index]
    is_named = _COUNTER.fullmatch(bare(column.heading))
    if len(table.columns) < 3 or not (is_named or (index == 0 and not is_axis_heading(column.heading))):
        return False
    if is_named and column.fault:
        return True
    return column.counts_up


def is_axis_heading(heading: str) -> bool:
    """Return whether a heading is that of an axis, and not a sample's name such as "600 nm" or "λ = 600"."""
    text = plain(heading)
    if not (AXIS_WORD.search(text) or axis_unit(heading)):
        return False
    return not re.search(r"\d{2}", text) and named_quantity(heading, symbols=False) == "unknown"


def find_axes(table: Table) -> list[int]:
    """Return the columns that are spectral axes. There are several if tables stand side by side.

    Headings decide if they can. Otherwise the axis is the first numeric column if it is ordered or looks like
    nm, and failing that the last numeric column if it is ordered.
    """
    columns = table.columns
    numeric = [
        index for index, column in enumerate(columns) if not column.is_text and not is_counter(table, index)
    ]
    named = [index for index in numeric if is_axis_heading(columns[index].heading)]
    named = [index for index in named if not is_uncertainty(columns[index].heading)]
    named_in_words = [index for index in named if AXIS_WORD.search(plain(columns[index].heading))]
    if named:
        ordered = [index for index in named_in_words if is_ordered(columns[index].values)]
        first = (ordered or named_in_words or named)[0]
        if named_in_words or is_ordered(columns[first].values) or first == numeric[0]:
            return [index for index in named if index == first or _is_second_named_axis(table, first, index)]
    for index in numeric[:1]:
        if named_quantity(columns[index].heading) != "unknown":
            if not columns[-1].heading:
                raise InputError(
                    f"{table.name}: its first column is headed {table.title(index)}, and its last has no "
                    "heading, so the headings may be shifted. Give each column one, and the axis its unit."
                )
            break
        x = resolve_axis_marks(table, index).numbers(index, blanks=True)
        in_nm = not columns[index].heading and bool(np.all((x >= 100) & (x < 1e5)))
        if is_ordered(x) or in_nm:
            return [
                other for other in numeric if other == index or _is_second_unnamed_axis(table, index, other)
            ]
    # With the columns in reverse order, the axis comes last.
    return [index for index in numeric[-1:] if len(table) >= 10 and is_ordered(columns[index].values)]


def _is_second_named_axis(table: Table, first: int, index: int) -> bool:
    """Return whether a further column with an axis's unit is an axis, and not a slit width or laser line."""
    column = table.columns[index]
    if column.heading == table.columns[first].heading:
        return True
    is_worded = AXIS_WORD.search(plain(column.heading)) or are_units([column.heading])
    return bool(is_worded) and (is_ordered(column.values) or not is_ordered(table.columns[first].values))


def _is_second_unnamed_axis(table: Table, first: int, index: int) -> bool:
    """Return whether a column starts a second table beside the one whose axis is `first`, judging by its
    values.

    It does if it repeats that axis. Otherwise it must be ordered and followed by values, and either be longer
    than the first axis, follow an empty column, or look like nm between columns of percentages.
    """
    x, column = table.columns[first].values, table.columns[index]
    if np.array_equal(column.values, x, equal_nan=True):
        return True
    defined = column.values[~np.isnan(column.values)]
    if not first + 1 < index < len(table.columns) - 1 or not is_ordered(defined) or defined.min() <= 0:
        return False
    following = table.columns[index + 1]
    stems = {re.sub(r"\W?\w$|\d+", "", table.columns[at].heading) for at in (first, index)}
    if following.follows_gap or following.is_text:
        return False
    if np.any(np.isnan(x) & ~np.isnan(column.values)):
        return True
    is_in_nm = defined.min() > _ABOVE_PERCENT
    if len(stems) > 1 or (np.nanmin(x) > _ABOVE_PERCENT and not is_in_nm):
        return False
    if column.follows_gap:
        return not table.columns[first + 1].follows_gap
    steps, neighbours = np.diff(defined), [table.columns[first + 1].values, following.values]
    is_monotonic = np.all(steps >= 0) or np.all(steps <= 0)
    return bool(is_in_nm and is_monotonic and not np.any(np.abs(neighbours) > _ABOVE_PERCENT))


def resolve_marks_by_size(table: Table, index: int) -> Table:
    """Return the table with a column's numbers such as 1.050 read as decimals, unless its others are large.

    Among values in the hundreds, as counts and wavelengths are, the mark may also group thousands.
    """
    if (doubt := table.columns[index].doubt) is None:
        return table
    is_unambiguous = doubt.as_decimal == doubt.as_thousands
    unambiguous = np.abs(doubt.as_decimal[is_unambiguous])
    ambiguous = np.abs(doubt.as_decimal[~is_unambiguous])
    is_large = unambiguous.size and np.median(unambiguous) > _ABOVE_PERCENT > np.nanmedian(ambiguous)
    return table.settled(index, 0, np.inf if is_large else 999.999)


def resolve_axis_marks(table: Table, index: int) -> Table:
    """Return the table with an axis's numbers such as 1.050 read as its unit suggests.

    A note is added if the wavelengths lie outside 50 nm to 100 µm.
    """
    unit = axis_unit(table.columns[index].heading)
    limits = _USUAL_RANGES.get(unit or "")
    table = table.settled(index, *limits) if limits else resolve_marks_by_size(table, index)
    x = table.columns[index].values
    if unit in ("nm", "um") and np.isfinite(x).any():
        median = float(np.nanmedian(x))
        if not 50 <= to_nm(np.array(median), unit) <= 1e5:
            note = f"Its wavelengths lie near {median:.4g} {unit}, which is unusual. Check their unit."
            return replace(table, notes=(*table.notes, note))
    return table


def check_axes_agree(table: Table, used: int, other: int) -> None:
    """Refuse two axes of one table, such as nm and eV, that differ by more than 1% and their rounding."""
    units = [axis_unit(table.columns[index].heading) for index in (used, other)]
    if not all(unit in CONVERTIBLE_UNITS for unit in units):
        return
    first = to_nm(table.columns[used].values, units[0] or "")
    second = to_nm(table.columns[other].values, units[1] or "")
    rounded = to_nm(table.columns[other].values + last_digit(table.columns[other].values), units[1] or "")
    for row in np.flatnonzero(np.abs(first - second) > 0.01 * first + np.abs(rounded - second))[:1]:
        raise InputError(
            f"{table.where(row)}: {table.title(used)} gives {first[row]:.5g} nm, but {table.title(other)} "
            f"gives {second[row]:.5g} nm. Keep only the axis that the values were measured on."
        )


names_axis = is_axis_heading  # ALIAS
