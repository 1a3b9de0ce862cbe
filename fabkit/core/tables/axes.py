"""The axes of a table of spectra or of optical constants: their schema, their units and their columns."""

import re
from dataclasses import replace
from functools import lru_cache

import numpy as np

from fabkit.core.arrays import decimal_resolution
from fabkit.core.errors import InputError
from fabkit.core.tables.schema import Entry, Heading, Schema
from fabkit.core.tables.table import Table
from fabkit.core.units import CONVERTIBLE_UNITS, DEGREES_PER_UNIT, NANOMETERS, RAMAN_SHIFT, to_nm

WAVELENGTH = (
    r"\w*(?:wave ?l[ea]n|wellenl|longueur|longitud|lunghezza|comprimento|golflengte"
    r"|длина волны|波[長长]|파장|λ)\w*|lambda|lam|wl|wvl|wave(?! ?n)"
)
"""The word "wavelength", in several languages and abbreviations."""
_SPECTRAL_UNITS = dict.fromkeys((RAMAN_SHIFT, *CONVERTIBLE_UNITS, *NANOMETERS, "Hz"), 1.0)
_AXES = Schema(
    wavelength=Entry(WAVELENGTH, _SPECTRAL_UNITS),
    wavenumber=Entry(r"wave ?n\w*|wellenz\w*"),
    energy=Entry(r"(?:photon ?)?\w*energ\w*"),
    frequency=Entry(r"freq\w*"),
    other=Entry(
        r"(?:thick|depth|rough|width|diameter|radius|height|position|distance|period|pitch|detuning|pixel"
        r"|channel|time|year|step|index|temp|second|azimut|phase|polari[sz]|analy[sz]|detector|contact|volt|current)\w*"
        r"|(?:fwhm|shift|offset|gap|m z|two ?theta)s?"
    ),
    angle=Entry(r"angles?|[aá]ngulo|angolo|theta|aoi|\w*(?:winkel|θ|角度|入射角|угол)\w*", DEGREES_PER_UNIT),
)
SPECTRAL = ("wavelength", "wavenumber", "energy", "frequency")
"""The quantities that a spectral axis may hold."""
PLAUSIBLE_RANGES = {
    "nm": (50, 1e5),
    "um": (0.01, 999),
    "angstrom": (500, 1e6),
    "eV": (0, 100),
    "1/cm": (10, 1e5),
}
"""The ranges that optical instruments cover in each unit, which decide what a number like 1.050 means."""


@lru_cache(maxsize=1024)
def parse_axis(text: str) -> Heading:
    """Return the parts of an axis's heading. A wavenumber is in 1/cm unless another unit is stated."""
    heading = _AXES.parse(text)
    # A line of prose, such as "wavelength and R (%)", may also hold the unit of the values.
    if re.fullmatch(
        r"(?:in )?(?:vac(?:uum)?|air|wl|λ|lambda|x)|percent|fraction|dBm?",
        heading.unit + heading.unknown_unit,
    ):
        heading = replace(heading, unit="", unknown_unit="")
    if heading.quantity == "wavenumber" and not (heading.unit or heading.unknown_unit):
        return replace(heading, unit="1/cm")
    if heading.quantity == "wavelength" and re.search(r"[^\W\d] ?/ ?cm$", text):
        return replace(heading, unit="cm")
    is_wavenumber = (heading.quantity, heading.modifier, heading.unit) == ("wavelength", "1/", "1/cm")
    return replace(heading, modifier="") if is_wavenumber else heading


def axis_unit(text: str) -> str | None:
    """Return the one of `CONVERTIBLE_UNITS`, or `RAMAN_SHIFT`, that a heading states, or else None."""
    unit = parse_axis(text).unit
    return unit if unit in (*CONVERTIBLE_UNITS, RAMAN_SHIFT) else None


def angle_unit(text: str) -> str | None:
    """Return the unit of a heading such as "Angle (°)", "" if it states none, or None if it is no angle."""
    heading = parse_axis(text)
    is_angle = heading.quantity == "angle" or (
        heading.unit == "deg" and not heading.quantity + heading.qualifier
    )
    if not is_angle or heading.modifier or re.search(r"\d", text):
        return None
    return heading.unit if heading.unit in DEGREES_PER_UNIT else ""


def names_spectral_axis(text: str) -> bool:
    """Return whether a heading names a wavelength, wavenumber, energy, frequency or Raman shift in words."""
    return parse_axis(text).quantity in SPECTRAL or axis_unit(text) == RAMAN_SHIFT


def is_spectral_axis(text: str) -> bool:
    """Return whether a heading has the name or the unit of a spectral axis, and is not an error bar's."""
    return (names_spectral_axis(text) or bool(axis_unit(text))) and not parse_axis(text).is_uncertainty


def axis_objection(text: str) -> str | None:
    """Return why a heading cannot be that of an axis, as the end of a sentence, or None if it can."""
    heading = parse_axis(text)
    if heading.unit == RAMAN_SHIFT:
        return None
    if (heading.modifier and heading.quantity + heading.unit) or heading.quantity == "other":
        return "is not the wavelength, wavenumber, photon energy or angle of incidence itself"
    unit = heading.unit or (heading.unknown_unit if heading.quantity else "")
    accepted = CONVERTIBLE_UNITS if angle_unit(text) is None else DEGREES_PER_UNIT
    return f"is in {unit}, which is not read" if unit and unit not in accepted else None


def axis_of(axes: list[int], column: int) -> int:
    """Return the nearest axis on a column's left, or else the first. Of adjacent axes, the first counts."""
    axis = max((index for index in axes if index < column), default=axes[0])
    while axis - 1 in axes:
        axis -= 1
    return axis


def check_axes_agree(table: Table, used: int, other: int) -> None:
    """Refuse two axes of one table, such as nm and eV, that differ by more than their rounding.

    Each value may be off by a little over half of its last digit. The relative tolerance is at least 2%,
    which passes values rounded to two digits, and at most 10%.
    """
    units = [axis_unit(table.headings[index]) for index in (used, other)]
    if not all(unit in CONVERTIBLE_UNITS for unit in units):
        return
    pair = table.columns[used].values, table.columns[other].values
    first, second = (to_nm(values, unit or "") for values, unit in zip(pair, units, strict=True))
    with np.errstate(all="ignore"):
        rounding = sum(0.55 * decimal_resolution(values) / values for values in pair)
        differs = np.abs(second / first - 1) > np.clip(rounding, 0.02, 0.1)
    for row in np.flatnonzero(differs)[:1]:
        raise InputError(
            f"{table.location(row)}: {table.title(used)} gives {first[row]:.5g} nm, but {table.title(other)} "
            f"gives {second[row]:.5g} nm. Keep only the axis that the values were measured on."
        )
