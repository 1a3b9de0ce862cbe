"""The accepted spellings of a measurement's quantity, units and polarisation.

Each table maps a standard name to its synonyms, in lower case and separated by spaces.
"""

import re

from fabkit.api.arguments import parse_choice
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.tables.axes import axis_unit, parse_axis
from fabkit.core.text import excerpt
from fabkit.core.units import AXIS_UNITS, CONVERTIBLE_UNITS
from fabkit.spectra.choices import Choices
from fabkit.spectra.quantities import DB_LOSS, POWER_UNITS

QUANTITIES = {
    "reflectance": "r reflection reflectivity",
    "transmittance": "t transmission",
    "absorbance": "a abs",
}
_Y_UNITS = {
    "fraction": "fractions",
    "percent": "% percentage",
    "counts": "",
    "dB": "db",
    DB_LOSS: "db-loss loss loss-db",
    "dBm": "dbm",
    "W": "w",
    "mW": "mw",
    "uW": "uw µw μw",
    "nW": "nw",
    "pW": "pw",
}
POLARIZATIONS = {"s": "", "p": "", "unpolarized": "unpolarised"}


def parse_y_unit(text: str) -> str:
    """Return the standard name of the unit of the measured values."""
    return parse_choice("y_unit", re.sub(r"[\s_]+", "-", str(text).strip()), _Y_UNITS)


def parse_x_unit(text: str) -> str:
    """Return the standard name of a unit of angle, or of one that can be converted to wavelength."""
    if unit := parse_axis(f"angle ({text})").angle_unit:
        return unit
    unit = axis_unit(f"({text})")
    if unit is None or unit not in CONVERTIBLE_UNITS:
        raise InputError(
            f"{option('x_unit')} {excerpt(str(text))} is not known. "
            f"Choose from: {', '.join(AXIS_UNITS)}, or deg for an angle scan."
        )
    return unit


def column_heading(choices: Choices) -> str:
    """Return the heading under which values given as an array are saved, so that they read back unchanged."""
    unit = choices.y_unit
    if unit in (DB_LOSS, "dB"):
        return f"{choices.quantity}{' loss' * (unit == DB_LOSS)} (dB)"
    if unit in POWER_UNITS:
        return f"power ({unit})"
    if choices.reference or unit == "counts":
        return "counts"
    return f"{choices.quantity}{' (%)' * (unit == 'percent')}"
