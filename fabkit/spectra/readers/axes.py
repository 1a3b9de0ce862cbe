"""Which columns of a plain table are spectral axes."""

import re
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats, last_digit
from fabkit.core.errors import InputError
from fabkit.core.tables import Table
from fabkit.core.tables.table import bare
from fabkit.core.tables.vocabulary import are_units
from fabkit.core.units import CONVERTIBLE_UNITS, WAVELENGTH, axis_unit, plain, to_nm
from fabkit.spectra.meaning import is_uncertainty, quantity_in

AXIS_WORD = re.compile(rf"{WAVELENGTH.pattern}|wave ?num|wellenzahl|energ[yi]|raman shift|frequen")
_COUNTER = re.compile(r"pixel|index|point|row|no|nr|id|step|unnamed0")
_ABOVE_PERCENT = 150
# The axes of optical spectrometers lie within these.
_USUAL = {
    "nm": (50.0, 5e4),
    "um": (0.05, 999.0),
    "1/cm": (10.0, 6e4),
    "angstrom": (500.0, 4e5),
    "eV": (0.0, 100.0),
}


def is_ordered(values: Floats) -> bool:
    steps = np.diff(values[np.isfinite(values)])
    rising, falling = int(np.sum(steps > 0)), int(np.sum(steps < 0))
    return max(rising, falling) > max(9 * min(rising, falling), 0.1 * steps.size)


def is_counter(table: Table, place: int) -> bool:
    """Whether a column only numbers or names the rows."""
    column = table.columns[place]
    is_named = _COUNTER.fullmatch(bare(column.heading))
    if len(table.columns) < 3 or not (is_named or (place == 0 and not names_axis(column.heading))):
        return False
    if is_named and column.fault:
        return True
    return column.counts_up


def names_axis(heading: str) -> bool:
    """Whether a heading is that of an axis, and not a sample's name such as "600 nm" or "λ = 600"."""
    text = plain(heading)
    if not (AXIS_WORD.search(text) or axis_unit(heading)):
        return False
    return not re.search(r"\d{2}", text) and quantity_in(heading, symbols=False) == "unknown"


def find_axes(table: Table) -> list[int]:
    columns = table.columns
    numeric = [place for place, one in enumerate(columns) if not one.is_text and not is_counter(table, place)]
    named = [
        place
        for place in numeric
        if names_axis(columns[place].heading) and not is_uncertainty(columns[place].heading)
    ]
    worded = [place for place in named if AXIS_WORD.search(plain(columns[place].heading))]
    if named:
        first = next((place for place in worded if is_ordered(columns[place].values)), (worded or named)[0])
        if worded or is_ordered(columns[first].values) or first == numeric[0]:
            return [place for place in named if place == first or _is_named_alike(table, first, place)]
    for place in numeric[:1]:
        if quantity_in(columns[place].heading) != "unknown":
            if not columns[-1].heading:
                raise InputError(
                    f"{table.name}: its first column is headed {table.title(place)}, and its last has no "
                    "heading, so the headings may be shifted. Give each column one, and the axis its unit."
                )
            break
        x = settled_axis(table, place).numbers(place, blanks=True)
        in_nm = not columns[place].heading and bool(np.all((x >= 100) & (x < 1e5)))
        if is_ordered(x) or in_nm:
            return [other for other in numeric if other == place or _is_built_alike(table, place, other)]
    # With the columns in reverse order, the axis comes last.
    return [place for place in numeric[-1:] if len(table) >= 10 and is_ordered(columns[place].values)]


def _is_named_alike(table: Table, first: int, place: int) -> bool:
    """Whether a second column with an axis's unit is one, and no slit width or laser's wavelength."""
    column = table.columns[place]
    if column.heading == table.columns[first].heading:
        return True
    is_worded = AXIS_WORD.search(plain(column.heading)) or are_units([column.heading])
    return bool(is_worded) and (is_ordered(column.values) or not is_ordered(table.columns[first].values))


def _is_built_alike(table: Table, first: int, place: int) -> bool:
    """Whether a column starts a second table beside the first, where no heading says so."""
    x, column = table.columns[first].values, table.columns[place]
    if np.array_equal(column.values, x, equal_nan=True):
        return True
    given = column.values[~np.isnan(column.values)]
    if not first + 1 < place < len(table.columns) - 1 or not is_ordered(given) or given.min() <= 0:
        return False
    following = table.columns[place + 1]
    stems = {re.sub(r"\W?\w$|\d+", "", table.columns[one].heading) for one in (first, place)}
    if following.follows_gap or following.is_text:
        return False
    if np.any(np.isnan(x) & ~np.isnan(column.values)):
        return True
    is_in_nm = given.min() > _ABOVE_PERCENT
    if len(stems) > 1 or (np.nanmin(x) > _ABOVE_PERCENT and not is_in_nm):
        return False
    if column.follows_gap:
        return not table.columns[first + 1].follows_gap
    steps, ratios = np.diff(given), [table.columns[first + 1].values, following.values]
    return bool(
        is_in_nm
        and (np.all(steps >= 0) or np.all(steps <= 0))
        and not np.any(np.abs(ratios) > _ABOVE_PERCENT)
    )


def settled_by_neighbours(table: Table, place: int) -> Table:
    """The table with 1.050 read as a decimal, unless it stands among hundreds, as counts and nm do."""
    if (doubt := table.columns[place].doubt) is None:
        return table
    is_sure = doubt.as_decimal == doubt.as_thousands
    sure, unsure = np.abs(doubt.as_decimal[is_sure]), np.abs(doubt.as_decimal[~is_sure])
    is_large = sure.size and np.median(sure) > _ABOVE_PERCENT > np.nanmedian(unsure)
    return table.settled(place, 0, np.inf if is_large else 999.999)


def settled_axis(table: Table, place: int) -> Table:
    """The table with 1.050 on an axis read by the axis's unit, and a note if the axis lies far from light."""
    unit = axis_unit(table.columns[place].heading)
    table = table.settled(place, *_USUAL[unit]) if unit in _USUAL else settled_by_neighbours(table, place)
    x = table.columns[place].values
    if unit in ("nm", "um") and np.isfinite(x).any():
        middle = float(np.nanmedian(x))
        if not 50 <= to_nm(np.array(middle), unit) <= 1e5:
            note = f"Its wavelengths lie near {middle:.4g} {unit}, which is unusual. Check their unit."
            return replace(table, notes=(*table.notes, note))
    return table


def check_twin_axes(table: Table, used: int, other: int) -> None:
    """Refuse axes side by side, such as nm and eV, that put a row at two wavelengths."""
    units = [axis_unit(table.columns[place].heading) for place in (used, other)]
    if not all(unit in CONVERTIBLE_UNITS for unit in units):
        return
    first, second = (
        to_nm(table.columns[place].values, unit or "")
        for place, unit in zip((used, other), units, strict=True)
    )
    rounded = to_nm(table.columns[other].values + last_digit(table.columns[other].values), units[1] or "")
    for row in np.flatnonzero(np.abs(first - second) > 0.01 * first + np.abs(rounded - second))[:1]:
        raise InputError(
            f"{table.where(row)}: {table.title(used)} gives {first[row]:.5g} nm, but {table.title(other)} "
            f"gives {second[row]:.5g} nm. Keep only the axis that the values were measured on."
        )
