"""The words that a measurement's options take, however they are spelled."""

import re

from fabkit.api.arguments import word_of
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.text import excerpt
from fabkit.core.units import AXIS_UNITS, CONVERTIBLE_UNITS, axis_unit
from fabkit.spectra.choices import Choices
from fabkit.spectra.power import LOSS, POWER_UNITS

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
    LOSS: "db-loss loss loss-db",
    "dBm": "dbm",
    "W": "w",
    "mW": "mw",
    "uW": "uw µw μw",
    "nW": "nw",
    "pW": "pw",
}
POLARIZATIONS = {"s": "", "p": "", "unpolarized": "unpolarised"}


def y_unit_named(typed: str) -> str:
    return word_of("y_unit", re.sub(r"[\s_]+", "-", str(typed).strip()), _Y_UNITS)


def x_unit_named(typed: str) -> str:
    unit = axis_unit(f"({typed})")
    if unit is None or unit not in CONVERTIBLE_UNITS:
        raise InputError(
            f"{option('x_unit')} {excerpt(str(typed))} is not known. Choose from: {', '.join(AXIS_UNITS)}."
        )
    return unit


def heading_of(choices: Choices) -> str:
    """For a column of a user's own values, so that it reads back as it was meant."""
    unit = choices.y_unit
    if unit in (LOSS, "dB"):
        return f"{choices.quantity}{' loss' * (unit == LOSS)} (dB)"
    if unit in POWER_UNITS:
        return f"power ({unit})"
    if choices.reference or unit == "counts":
        return "counts"
    return f"{choices.quantity}{' (%)' * (unit == 'percent')}"
