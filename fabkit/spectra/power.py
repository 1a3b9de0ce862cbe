"""Decibels and watts: recognising them in a heading, and converting them to linear power."""

import re
from dataclasses import replace

import numpy as np

from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.units import plain
from fabkit.spectra.choices import AmbiguousFileError
from fabkit.spectra.curve import Curve, YUnit

DB_LOSS = "dB-loss"
"""The unit that a user gives for decibels that increase as the light decreases."""
MILLIWATTS: dict[YUnit, float] = {"W": 1e3, "mW": 1.0, "uW": 1e-3, "nW": 1e-6, "pW": 1e-9}
"""The size of each unit of power in mW."""
DECIBELS = ("dB", "dBm", DB_LOSS)
POWER_UNITS = (*DECIBELS, *MILLIWATTS)

# In "3 dB coupler" and "pump 5 mW", the unit belongs to the sample's name.
_AMOUNT = re.compile(r"(?<![\w.])[-+]?[\d.]+ ?(?:dbm?|[munp]?w)(?![a-z])")
_DECIBEL = re.compile(r"(?<![a-z])(?:(dbmw?)|db|de[cz]ibels?)(?![a-z])")
_WATT = re.compile(
    r"(?:[(\[/]|\bin |(?:power|^p\d*|level|signal|intensity)[ _]) ?([munp]?)w(?:atts?)?(?:/nm)? ?(?:[)\]]|$)"
    r"|(?:^|[ _])([munp])w$"
)
_LOSS = re.compile(
    r"(?<!low[ _-])loss(?!less|y)|attenuat(?!or)|d[äa]e?mpfung|verlust|pertes?\b|损耗|損失|absorption"
    r"|absorbance|extinction|rejection|(?<![a-z])(?:il|o?rl|att(?:en|n)?)(?![a-z])"
)


def named_power_unit(label: str) -> YUnit | None:
    """Return the unit of a heading such as "IL [dB]", "power_dBm" or "P (µW)", or None if it names none."""
    text = _AMOUNT.sub(" ", plain(re.sub(r"(?<=[a-zA-Z])(?=dB)", " ", label[:200]))).strip()
    if found := list(_DECIBEL.finditer(text)):
        return "dBm" if found[-1][1] else "dB"
    watts = _WATT.search(text)
    return next((unit for unit in MILLIWATTS if watts and unit[:-1] == (watts[1] or watts[2] or "")), None)


def is_loss_heading(label: str) -> bool:
    """Return whether a heading names a loss, such as an insertion loss, an attenuation or an extinction."""
    return _LOSS.search(plain(label)) is not None


def to_linear_power(name: str, curve: Curve, requested: str | None) -> tuple[Curve, list[tuple[str, str]]]:
    """Return the curve in linear units, and the code and message of each notice about the conversion.

    Relative decibels become a fraction, dBm and watts become mW, and any other curve keeps its values.
    `requested` is the unit that the user gave, and `name` is the file's name for messages.
    """
    file_unit, unit_reason = curve.y_unit, curve.inferred.get("y_unit")
    if file_unit not in POWER_UNITS and requested not in POWER_UNITS:
        return curve, []
    if file_unit in DECIBELS and requested not in (None, *DECIBELS):
        what = "what look like decibels" if unit_reason else file_unit
        fix = f", or give dB, dBm or {DB_LOSS}" if unit_reason else ""
        raise InputError(f"{name} holds {what}, not {requested}. Leave out {option('y_unit')}{fix}.")
    notices = []
    is_stated = file_unit != "other" and not unit_reason
    if requested is None and unit_reason:
        notices.append(("y-unit-inferred", unit_reason))
    elif requested not in (None, file_unit) and is_stated and (file_unit, requested) != ("dB", DB_LOSS):
        notices.append(("y-unit-overridden", f"It says {file_unit}, and is read as {requested} as asked."))
    unit = requested or file_unit
    if unit not in POWER_UNITS:
        return replace(curve, y_unit="other"), notices
    if unit in DECIBELS:
        is_loss, sentence = _interpret_decibels(name, curve, unit, is_requested=requested is not None)
        notices += [("decibels-converted", sentence)] if sentence else []
        y = 10 ** ((-curve.y if is_loss else curve.y) / 10)
    else:
        y = curve.y * next(factor for key, factor in MILLIWATTS.items() if key == unit)
    inferred = {key: reason for key, reason in curve.inferred.items() if key != "y_unit"}
    quantity = curve.quantity
    if quantity in ("counts", "absorbance"):
        quantity = "unknown"
        inferred.pop("quantity", None)
    if unit == DB_LOSS and quantity == "unknown":
        quantity = "transmittance"
        inferred["quantity"] = "A loss is taken as that of the transmitted light."
    linear: YUnit = "fraction" if unit in ("dB", DB_LOSS) else "mW"
    return replace(curve, quantity=quantity, y_unit=linear, y=y, inferred=inferred, counts=None), notices


def _interpret_decibels(name: str, curve: Curve, unit: str, *, is_requested: bool) -> tuple[bool, str | None]:
    """Return whether the decibels are a loss rather than a level, and a message about that, if one is needed.

    The unit and the heading decide, with the sign of the median. Values that are positive between their 10th
    and 90th percentiles, and reach 0.5 dB, could be either, so the user must say which.
    """
    defined = curve.y[np.isfinite(curve.y)]
    low, median, high = np.quantile(defined, [0.1, 0.5, 0.9]).tolist() if defined.size else [0.0] * 3
    if unit == "dBm":
        note = "It is headed as a loss, but dBm are a level, and are read so."
        return False, note if curve.is_loss else None
    if unit == DB_LOSS or (curve.is_loss and median >= 0):
        doubt = f" Most values are negative, which is gain; for a level, give {option('y_unit', 'dB')}."
        return True, "A loss L in dB is converted to a fraction as 10^(−L/10)." + doubt * (median < 0)
    if curve.is_loss:
        note = "It is headed as a loss, but most values are negative, so they are read as a level in dB."
        return False, note
    if low < 0 or high < 0.5:
        return False, None
    if is_requested:
        return False, f"Its positive dB are read as a level; for a loss, give {option('y_unit', DB_LOSS)}."
    raise AmbiguousFileError(
        f"{name} holds positive dB, from about {low:.3g} to {high:.3g}, which may be a loss or a level.",
        f"Give {option('y_unit', DB_LOSS)} if more dB are less light, "
        f"and otherwise {option('y_unit', 'dB')}.",
    )


LOSS = DB_LOSS  # ALIAS
