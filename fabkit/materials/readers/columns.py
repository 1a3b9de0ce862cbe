"""Plain tables of n and k or of permittivity, refractiveindex.info's CSV and ellipsometers' exports too."""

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
    curve,
    from_permittivity,
    reading_notices,
    wavelengths,
)

_LENGTHS = ("nm", "um", "angstrom")
_SITE_AXES = ("wl", "wavelength, um")
_USUAL = {"n": (0.01, 100), "k": (0, 100), "ε1": (0, 500), "ε2": (0, 500), "α": (0, np.inf)}
_USUAL_AXIS = {"nm": (50, 1e5), "um": (0.01, 100), "angstrom": (500, 1e6), "eV": (0, 100), "1/cm": (50, 1e5)}
_AGREE = 0.02  # two accounts of one index or wavelength differ by less than this share, when rounded
_HEAD = (
    "Head the axis wavelength_nm, wavelength_um or energy_eV, a refractive index n and k, and a permittivity "
    "eps1 and eps2. A heading does not convert: give each column the one that is true of it."
)


@dataclass(frozen=True)
class _Layout:
    axes: list[int]
    values: dict[str, list[int]]
    """The columns that give each of n, k, ε1, ε2 and α."""

    def axis_of(self, place: int) -> int:
        """The first of the axes that stand together next on the left of a column, or else the first."""
        axis = max((one for one in self.axes if one < place), default=self.axes[0])
        while axis - 1 in self.axes:
            axis -= 1
        return axis


@dataclass
class _Remarks:
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    """What speaks against the reading that was taken."""


def read_columns(table: Table) -> OpticalConstants:
    remarks = _Remarks()
    layout, notes = _layout(table, remarks), remarks.notes
    table, nm = _axes(table, layout, remarks)
    # refractiveindex.info leaves a cell blank where it has only n or only k.
    published = plain(table.headings[layout.axes[0]]) in _SITE_AXES
    for symbol, places in layout.values.items():
        for place in places:
            table = table.settled(place, *_USUAL[symbol])

    curves: dict[str, Floats] = {}
    for symbol, places in layout.values.items():
        for place in places:
            at = nm[layout.axis_of(place)]
            values = table.numbers(place, blanks=published or not _lacks_one(table, layout, place))
            if symbol == "α":
                per_nm = headings.absorption_per_nm(table.headings[place]) or np.nan
                values = values * per_nm * at / (4 * np.pi)  # k = αλ/4π
            found = curve(table, at, values, symbol.replace("α", "k"), notes if published else None)
            if not np.array_equal(curves.setdefault(symbol, found), found):
                raise InputError(
                    f"{table.name} has {len(places)} columns of {symbol}, and they differ. Keep one material "
                    "in the file."
                )
            if not published and (np.isnan(values) & ~np.isnan(at)).any():
                notes.append(f"Column {table.title(place)} has blanks. They are left out, not taken as 0.")
    n, k = _index(table, curves, remarks)
    used = [*nm, *(place for places in layout.values.values() for place in places)]
    said = reading_notices(table.name, notes, remarks.doubts)
    return OpticalConstants(n, k, (*table.notices, *said, *table.unused(used)))


def _layout(table: Table, remarks: _Remarks) -> _Layout:
    numeric = [place for place, column in enumerate(table.columns) if column.has_numbers]
    if not any(table.headings):
        if word := headings.other_quantity(table.preamble):
            doubt = f"They have no headings, and a comment says {excerpt(word)}."
            if not headings.names_n_and_k(table.preamble):
                raise _unclear(table, f"{doubt} {_HEAD}")
            remarks.doubts.append(f"Its columns are read as the axis, n and k. {doubt}")
        if len(numeric) not in (2, 3) or len(numeric) < len(table.columns):
            raise _unclear(table, f"There are {len(table.columns)}, with no headings. {_HEAD}")
        return _Layout([0], {symbol: [place] for symbol, place in zip("nk", numeric[1:], strict=False)})

    axes = [place for place in numeric if headings.is_axis(table.headings[place])]
    axes = axes or [place for place in numeric[:1] if not table.headings[place] and not _counts(table, place)]
    axes = axes or [place for place in numeric if headings.might_be_axis(table.headings[place])][:1]
    unknown = [
        place
        for place in numeric
        if place not in axes and not headings.is_aside(table.headings[place]) and not _counts(table, place)
    ]
    values = _quantities(table, unknown)
    if not axes or not values.keys() & {"n", "ε1"}:
        raise _unclear(table, f"Its headings are {', '.join(map(table.title, numeric[:12]))}. {_HEAD}")
    unknown = [place for place in unknown if not any(place in places for places in values.values())]
    if unknown and not values.keys() & {"k", "ε2", "α"}:
        raise _unclear(
            table,
            f"None is the loss, unless column {table.title(unknown[0])} is. Head it k only if it is the "
            "extinction coefficient, eps2 if the permittivity's imaginary part, or alpha_per_cm if the "
            "absorption coefficient in 1/cm. Remove it if it has nothing to do with loss.",
        )
    # Beside a sure axis, or with no values to its right, a column such as "d (nm)" is something else.
    sure = {place for place in axes if headings.is_surely_axis(table.headings[place])}
    last = max(map(max, values.values()))
    strays = {place for place in set(axes) - sure if sure and (place > last or sure & {place - 1, place + 1})}
    return _Layout([place for place in axes if place not in strays], values)


def _quantities(table: Table, places: list[int]) -> dict[str, list[int]]:
    """The columns of the one material. Plain headings outrank those such as n_film and k_film."""
    materials: dict[str, dict[str, list[int]]] = {}
    # A column of text under such a heading is damaged, not absent.
    for place in sorted({*places, *(place for place, column in enumerate(table.columns) if column.is_text)}):
        found = headings.quantity(table.headings[place])
        if found is None or (found.symbol == "α" and not headings.absorption_per_nm(table.headings[place])):
            continue
        if place in places or (not found.qualifier and found.symbol != "α"):
            columns = materials.setdefault("" if found.symbol == "α" else found.qualifier, {})
            columns.setdefault(found.symbol, []).append(place)
    named = [qualifier for qualifier, columns in materials.items() if columns.keys() & {"n", "ε1"}]
    if len(named) > 1 and "" not in named:
        raise InputError(
            f"{table.name} holds several materials, or the axes of an anisotropic one: {excerpt(named[0])} "
            f"and {excerpt(named[1])}. A material here is one isotropic index. Keep the columns that apply."
        )
    return materials["" if "" in named else named[0]] if named else {}


def _unclear(table: Table, advice: str) -> InputError:
    return InputError(f"{table.name}: the columns of an n,k file are not clear. {advice}")


def _counts(table: Table, place: int) -> bool:
    """Whether a column only numbers the rows."""
    column = table.columns[place]
    unnamed = plain(column.heading).strip(".#") in ("", "index", "no", "nr", "i", "id", "unnamed: 0")
    return unnamed and len(table) > 1 and column.counts_up


def _lacks_one(table: Table, layout: _Layout, place: int) -> bool:
    """Whether a column has the table's only blank, amid its rows: an omission, not a grid of its own."""
    blank = np.isnan([table.columns[one].values for places in layout.values.values() for one in places])
    return blank.sum() == 1 and bool(np.isnan(table.columns[place].values[1:-1]).any())


def _axes(table: Table, layout: _Layout, remarks: _Remarks) -> tuple[Table, dict[int, Floats]]:
    """The wavelengths in nm of each axis that has values, or that can be checked against one that has."""
    owners = {layout.axis_of(place) for places in layout.values.values() for place in places}
    nm: dict[int, Floats] = {}
    for place in layout.axes:
        unit = headings.heading_unit(table.headings[place])
        if place not in owners and unit not in CONVERTIBLE_UNITS:
            continue
        unit = unit or _unstated_unit(table, place, remarks)
        if unit not in CONVERTIBLE_UNITS:
            raise InputError(
                f"{table.name}: column {table.title(place)} is in {unit}, which is not read. Convert its "
                "numbers to nm, µm, eV or 1/cm, and head it so."
            )
        table = table.settled(place, *_USUAL_AXIS.get(unit, (0, np.inf)))
        nm[place] = wavelengths(table, place, unit, blanks=True)
    for place in nm.keys() - owners:
        owner = max((one for one in owners if one < place), default=min(owners))
        pair = table.columns[place], table.columns[owner]
        allowed = np.clip(sum(0.55 * last_digit(one.values) / one.values for one in pair), _AGREE, 0.1)
        for row in np.flatnonzero(np.abs(nm[place] / nm[owner] - 1) > allowed)[:1]:
            raise InputError(
                f"{table.where(row)}: column {table.title(owner)} gives {nm[owner][row]:g} nm, but "
                f"{table.title(place)} gives {nm[place][row]:g} nm. Keep the axis that is right, on the left "
                "of its values."
            )
    return table, nm


def _unstated_unit(table: Table, place: int, remarks: _Remarks) -> str:
    """The unit of an axis whose heading has none: by the comments, or else by its numbers."""
    heading, stated = table.headings[place], headings.stated_units(table.preamble)
    is_length = not headings.names_other_axis(heading)
    fitting = [unit for unit in stated if not heading or is_length == (unit in _LENGTHS)]
    if len(fitting) == 1:
        remarks.notes.append(f"Its axis was read in {fitting[0]}, as a comment says.")
        return fitting[0]
    is_small = np.any(table.columns[place].values < 100)
    unit = "nm" if not is_small else "um" if plain(heading) == "wl" else None
    said = stated | headings.mentioned_units(table.preamble, after=r"(?:\bin |[(\[])")
    if unit and is_length and said <= {unit}:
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
    """Whether it has refractiveindex.info's own layout, in which no row has both n and k."""
    if table.headings != ("wl", "n", "k"):
        return False
    _, n, k = table.columns
    return k.has_numbers and bool(np.isnan(n.values + k.values).all())


def _index(table: Table, curves: dict[str, Floats], remarks: _Remarks) -> tuple[Floats, Floats | None]:
    """n and k from the columns that give them most directly. All the others should agree."""
    n, k = curves.get("n"), curves.get("k", curves.get("α"))
    others: dict[str, tuple[Floats | None, Floats | None]] = {"α": (None, curves.get("α"))}
    if "ε1" in curves:
        others["the permittivity"] = from_permittivity(table.name, curves["ε1"], curves.get("ε2"))
    if n is None:
        if "ε2" not in curves and k is not None:
            raise _unclear(table, "It mixes a permittivity with k. Give n and k, or eps1 and eps2.")
        remarks.notes.append("Its columns are a permittivity ε, and n + ik = √ε.")
        n, k = others["the permittivity"]
    elif k is None and "ε2" in curves:
        if "ε1" not in curves:
            raise _unclear(table, "It mixes a permittivity with n. Give n and k, or eps1 and eps2.")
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
    shared, here, there = np.intersect1d(own[0], other[0], return_indices=True)
    first, second = own[1, here], other[1, there]
    return [
        f"At {shared[row]:g} nm {symbol} is {first[row]:g}, which is used, but {origin} gives "
        f"{second[row]:g}. Keep the columns that are right."
        for row in np.flatnonzero(np.abs(first - second) > _AGREE * np.maximum(first, 0.5))[:1]
    ]
