"""The reader for plain tables of n and k or of permittivity, whose columns are identified by their headings.

It also reads refractiveindex.info's CSV files and ellipsometers' exports. An *axis* is a column of
wavelength, photon energy, wavenumber or frequency, and a table may have several. Columns are referred to by
their position. A *curve* is an array of shape (2, rows): ascending wavelengths in nm, and then the values.
"""

from dataclasses import dataclass, field

import numpy as np

from fabkit.core.arrays import Floats, last_digit
from fabkit.core.errors import InputError
from fabkit.core.tables import Table
from fabkit.core.text import excerpt
from fabkit.core.units import CONVERTIBLE_UNITS, plain
from fabkit.materials.readers import headings
from fabkit.materials.readers.curves import (
    OpticalConstants,
    from_permittivity,
    read_curve,
    read_wavelengths_nm,
    reading_notices,
)

_LENGTH_UNITS = ("nm", "um", "angstrom")
_DATABASE_AXES = ("wl", "wavelength, um")
"""The headings that refractiveindex.info gives the axis."""
_TYPICAL_VALUES = {"n": (0.01, 100), "k": (0, 100), "ε1": (0, 500), "ε2": (0, 500), "α": (0, np.inf)}
"""The plausible range of each quantity, which decides whether 2.950 means about 3 or about 3,000."""
_AXIS_RANGES = {"nm": (50, 1e5), "um": (0.01, 100), "angstrom": (500, 1e6), "eV": (0, 100), "1/cm": (50, 1e5)}
"""The plausible range of an axis in each unit, for the same decision."""
_AGREEMENT_TOLERANCE = 0.02
"""The relative difference within which two columns that give the same index or wavelength agree.

It is a heuristic that passes values rounded to two or three digits, and still catches a wrong column.
"""
_HEADING_ADVICE = (
    "Head the axis wavelength_nm, wavelength_um or energy_eV, a refractive index n and k, and a permittivity "
    "eps1 and eps2. A heading does not convert: give each column the one that is true of it."
)


@dataclass(frozen=True)
class _ColumnLayout:
    """The positions of the axes and of the values in a table."""

    axes: list[int]
    values: dict[str, list[int]]
    """The positions of the columns that give each of n, k, ε1, ε2 and the absorption coefficient α."""

    def axis_of(self, column: int) -> int:
        """Return the axis that belongs to a column of values: the nearest on its left, or else the table's
        first.

        Of several adjacent axes, the leftmost is returned.
        """
        axis = max((one for one in self.axes if one < column), default=self.axes[0])
        while axis - 1 in self.axes:
            axis -= 1
        return axis


@dataclass
class _Remarks:
    """Messages collected while a table is read: `notes` on what was inferred, and `doubts`."""

    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """Evidence against the interpretation that was chosen."""


def read_columns(table: Table) -> OpticalConstants:
    """Return the optical constants in a plain table, with notices of what was inferred or not used."""
    remarks = _Remarks()
    layout, notes = _find_layout(table, remarks), remarks.notes
    table, nm = _read_axes(table, layout, remarks)
    # refractiveindex.info leaves a cell blank where it has only n or only k.
    published = plain(table.headings[layout.axes[0]]) in _DATABASE_AXES
    for symbol, columns in layout.values.items():
        for column in columns:
            table = table.settled(column, *_TYPICAL_VALUES[symbol])

    curves: dict[str, Floats] = {}
    for symbol, columns in layout.values.items():
        for column in columns:
            axis_nm = nm[layout.axis_of(column)]
            allow_blanks = published or not _has_isolated_blank(table, layout, column)
            values = table.numbers(column, blanks=allow_blanks)
            if symbol == "α":
                per_nm = headings.absorption_per_nm(table.headings[column]) or np.nan
                values = values * per_nm * axis_nm / (4 * np.pi)  # k = αλ/4π
            curve = read_curve(table, axis_nm, values, symbol.replace("α", "k"), notes if published else None)
            if not np.array_equal(curves.setdefault(symbol, curve), curve):
                raise InputError(
                    f"{table.name} has {len(columns)} columns of {symbol}, and they differ. Keep one "
                    "material in the file."
                )
            if not published and (np.isnan(values) & ~np.isnan(axis_nm)).any():
                notes.append(f"Column {table.title(column)} has blanks. They are left out, not taken as 0.")
    n, k = _choose_n_and_k(table, curves, remarks)
    used = [*nm, *(column for columns in layout.values.values() for column in columns)]
    notices = reading_notices(table.name, notes, remarks.doubts)
    return OpticalConstants(n, k, (*table.notices, *notices, *table.unused(used)))


def _find_layout(table: Table, remarks: _Remarks) -> _ColumnLayout:
    """Return which columns are axes and which are values. Raise an InputError if that is ambiguous.

    A table without headings is read as the axis, n and perhaps k.
    """
    numeric = [column for column, each in enumerate(table.columns) if each.has_numbers]
    if not any(table.headings):
        if word := headings.other_quantity_word(table.preamble):
            doubt = f"They have no headings, and a comment says {excerpt(word)}."
            if not headings.names_n_and_k(table.preamble):
                raise _unclear_columns_error(table, f"{doubt} {_HEADING_ADVICE}")
            remarks.doubts.append(f"Its columns are read as the axis, n and k. {doubt}")
        if len(numeric) not in (2, 3) or len(numeric) < len(table.columns):
            raise _unclear_columns_error(
                table, f"There are {len(table.columns)}, with no headings. {_HEADING_ADVICE}"
            )
        return _ColumnLayout([0], {"n": [1], "k": [2]} if len(numeric) == 3 else {"n": [1]})

    titles = table.headings
    data = [column for column in numeric if not _is_row_number(table, column)]
    axes = [column for column in numeric if headings.is_axis(titles[column])]
    axes = axes or [column for column in numeric[:1] if column in data and not titles[column]]
    axes = axes or [column for column in numeric if headings.might_be_axis(titles[column])][:1]
    unknown = [column for column in data if column not in axes and not headings.is_auxiliary(titles[column])]
    values = _quantity_columns(table, unknown)
    if not axes or not values.keys() & {"n", "ε1"}:
        raise _unclear_columns_error(
            table, f"Its headings are {', '.join(map(table.title, numeric[:12]))}. {_HEADING_ADVICE}"
        )
    unknown = [column for column in unknown if not any(column in columns for columns in values.values())]
    if unknown and not values.keys() & {"k", "ε2", "α"}:
        raise _unclear_columns_error(
            table,
            f"None is the loss, unless column {table.title(unknown[0])} is. Head it k only if it is the "
            "extinction coefficient, eps2 if the permittivity's imaginary part, or alpha_per_cm if the "
            "absorption coefficient in 1/cm. Remove it if it has nothing to do with loss.",
        )
    # Beside a certain axis, or with no values to its right, a column such as "d (nm)" is something else.
    if certain := {column for column in axes if headings.is_surely_axis(titles[column])}:
        last = max(map(max, values.values()))
        beside = {column + side for column in certain for side in (-1, 1)}
        axes = [column for column in axes if column in certain or (column <= last and column not in beside)]
    return _ColumnLayout(axes, values)


def _quantity_columns(table: Table, columns: list[int]) -> dict[str, list[int]]:
    """Return the columns of each quantity, among `columns`, for the one material that the table describes.

    Plain headings take precedence over qualified ones such as n_film and k_film. The dictionary is empty if
    no column gives n or ε1.
    """
    materials: dict[str, dict[str, list[int]]] = {}
    # A column of text headed like a quantity is included, so that it is reported as damaged and not ignored.
    for column in sorted({*columns, *(column for column, each in enumerate(table.columns) if each.is_text)}):
        found = headings.parse_quantity(table.headings[column])
        if found is None or (found.symbol == "α" and not headings.absorption_per_nm(table.headings[column])):
            continue
        if column in columns or (not found.qualifier and found.symbol != "α"):
            by_symbol = materials.setdefault("" if found.symbol == "α" else found.qualifier, {})
            by_symbol.setdefault(found.symbol, []).append(column)
    named = [qualifier for qualifier, by_symbol in materials.items() if by_symbol.keys() & {"n", "ε1"}]
    if len(named) > 1 and "" not in named:
        raise InputError(
            f"{table.name} holds several materials, or the axes of an anisotropic one: {excerpt(named[0])} "
            f"and {excerpt(named[1])}. A material here is one isotropic index. Keep the columns that apply."
        )
    return materials["" if "" in named else named[0]] if named else {}


def _unclear_columns_error(table: Table, advice: str) -> InputError:
    """Return the error for a table whose columns cannot be identified."""
    return InputError(f"{table.name}: the columns of an n,k file are not clear. {advice}")


def _is_row_number(table: Table, column: int) -> bool:
    """Return whether a column merely numbers the rows."""
    content = table.columns[column]
    unnamed = plain(content.heading).strip(".#") in ("", "index", "no", "nr", "i", "id", "unnamed: 0")
    return unnamed and len(table) > 1 and content.counts_up


def _has_isolated_blank(table: Table, layout: _ColumnLayout, column: int) -> bool:
    """Return whether the only blank among all the values is in this column, and not in its first or last row.

    Such a blank is an omission, whereas many blanks mean that each quantity has its own wavelengths.
    """
    blank = np.isnan([table.columns[one].values for columns in layout.values.values() for one in columns])
    return blank.sum() == 1 and bool(np.isnan(table.columns[column].values[1:-1]).any())


def _read_axes(table: Table, layout: _ColumnLayout, remarks: _Remarks) -> tuple[Table, dict[int, Floats]]:
    """Return the table with its ambiguous decimal marks resolved, and each axis in nm by its position.

    An axis without values of its own is read only if it states a known unit, and must then agree with its
    neighbour. The allowance follows the printed digits, from `_AGREEMENT_TOLERANCE` up to 10%.
    """
    used_axes = {layout.axis_of(column) for columns in layout.values.values() for column in columns}
    nm: dict[int, Floats] = {}
    for column in layout.axes:
        unit = headings.heading_unit(table.headings[column])
        if column not in used_axes and unit not in CONVERTIBLE_UNITS:
            continue
        unit = unit or _infer_axis_unit(table, column, remarks)
        if unit not in CONVERTIBLE_UNITS:
            raise InputError(
                f"{table.name}: column {table.title(column)} is in {unit}, which is not read. Convert its "
                "numbers to nm, µm, eV or 1/cm, and head it so."
            )
        table = table.settled(column, *_AXIS_RANGES.get(unit, (0, np.inf)))
        nm[column] = read_wavelengths_nm(table, column, unit, blanks=True)
    for column in nm.keys() - used_axes:
        used_axis = max((one for one in used_axes if one < column), default=min(used_axes))
        pair = table.columns[column], table.columns[used_axis]
        # Each value may be off by half of its last digit, and a tenth of that is added as a margin.
        rounding = sum(0.55 * last_digit(one.values) / one.values for one in pair)
        allowed = np.clip(rounding, _AGREEMENT_TOLERANCE, 0.1)
        for row in np.flatnonzero(np.abs(nm[column] / nm[used_axis] - 1) > allowed)[:1]:
            raise InputError(
                f"{table.where(row)}: column {table.title(used_axis)} gives {nm[used_axis][row]:g} nm, but "
                f"{table.title(column)} gives {nm[column][row]:g} nm. Keep the axis that is right, on the "
                "left of its values."
            )
    return table, nm


def _infer_axis_unit(table: Table, column: int, remarks: _Remarks) -> str:
    """Return the unit of an axis whose heading states none, from the comments or else from its values.

    Wavelengths that are all 100 or more are in nm. Smaller ones are in µm only under refractiveindex.info's
    heading "wl". Any other case, or a comment that contradicts this, raises an InputError.
    """
    heading, stated = table.headings[column], headings.stated_units(table.preamble)
    is_length = not headings.names_other_axis(heading)
    compatible = [unit for unit in stated if not heading or is_length == (unit in _LENGTH_UNITS)]
    if len(compatible) == 1:
        remarks.notes.append(f"Its axis was read in {compatible[0]}, as a comment says.")
        return compatible[0]
    is_small = np.any(table.columns[column].values < 100)
    unit = "nm" if not is_small else "um" if plain(heading) == "wl" else None
    mentioned = stated | headings.mentioned_units(table.preamble, after=r"(?:\bin |[(\[])")
    if unit and is_length and mentioned <= {unit}:
        if unit == "um":
            remarks.notes.append("Its column wl was read as µm, as refractiveindex.info writes it.")
        elif _is_in_blocks(table):
            remarks.doubts.append(
                "Its column wl starts at 100 or more and was read as nm, but refractiveindex.info writes µm. "
                "Head it wavelength_nm or wavelength_um."
            )
        else:
            remarks.notes.append("Its wavelengths have no unit, and were read as nm.")
        if others := headings.mentioned_units(table.preamble) - {unit}:
            remarks.doubts.append(
                f"Its axis was read in {unit}, though a comment mentions {min(others)}. State its unit."
            )
        return unit
    raise InputError(
        f"{table.name}: the axis could be in nm, µm, eV or cm⁻¹. Head it with its unit, as in "
        "wavelength_nm, wavelength_um, energy_eV or wavenumber (1/cm)."
    )


def _is_in_blocks(table: Table) -> bool:
    """Return whether the table has refractiveindex.info's own layout, in which no row has both n and k."""
    if table.headings != ("wl", "n", "k"):
        return False
    _, n, k = table.columns
    return k.has_numbers and bool(np.isnan(n.values + k.values).all())


def _choose_n_and_k(
    table: Table, curves: dict[str, Floats], remarks: _Remarks
) -> tuple[Floats, Floats | None]:
    """Return the curves of n and k from the columns that give them most directly. k is None if none gives a
    loss.

    Where the permittivity or the absorption coefficient gives other values, a doubt is added to `remarks`.
    """
    n, k = curves.get("n"), curves.get("k", curves.get("α"))
    others: dict[str, tuple[Floats | None, Floats | None]] = {"α": (None, curves.get("α"))}
    if "ε1" in curves:
        others["the permittivity"] = from_permittivity(table.name, curves["ε1"], curves.get("ε2"))
    if n is None:
        if "ε2" not in curves and k is not None:
            raise _unclear_columns_error(
                table, "It mixes a permittivity with k. Give n and k, or eps1 and eps2."
            )
        remarks.notes.append("Its columns are a permittivity ε, and n + ik = √ε.")
        n, k = others["the permittivity"]
    elif k is None and "ε2" in curves:
        if "ε1" not in curves:
            raise _unclear_columns_error(
                table, "It mixes a permittivity with n. Give n and k, or eps1 and eps2."
            )
        k = others["the permittivity"][1]
    elif "k" not in curves and k is not None:
        remarks.notes.append("Its k is αλ/4π, from its absorption coefficient α.")
    assert n is not None
    for origin, pair in others.items():
        # Without ε2, ε1 is n² − k², and its root is not n.
        if origin == "α" or "ε2" in curves or k is None:
            for symbol, own, other in zip("nk", (n, k), pair, strict=True):
                if own is not None and other is not None:
                    remarks.doubts += _disagreement(symbol, own, other, origin)
    return n, k


def _disagreement(symbol: str, own: Floats, other: Floats, origin: str) -> list[str]:
    """Return a message for the first shared wavelength at which two curves disagree, or no message.

    The tolerance is relative, but values below 0.5 count as 0.5, so that a small k may be coarsely rounded.
    """
    shared, here, there = np.intersect1d(own[0], other[0], return_indices=True)
    first, second = own[1, here], other[1, there]
    return [
        f"At {shared[row]:g} nm {symbol} is {first[row]:g}, which is used, but {origin} gives "
        f"{second[row]:g}. Keep the columns that are right."
        for row in np.flatnonzero(np.abs(first - second) > _AGREEMENT_TOLERANCE * np.maximum(first, 0.5))[:1]
    ]
