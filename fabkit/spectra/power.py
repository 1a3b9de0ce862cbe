"""Decibels and watts: found in a heading or from the values, and converted to linear power."""

import re
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.units import plain
from fabkit.spectra.choices import Ambiguous
from fabkit.spectra.curve import Curve, YUnit

LOSS = "dB-loss"
"""What a user calls decibels that grow as the light falls."""
MILLIWATTS: dict[YUnit, float] = {"W": 1e3, "mW": 1.0, "uW": 1e-3, "nW": 1e-6, "pW": 1e-9}
DECIBELS = ("dB", "dBm", LOSS)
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


def power_unit_in(label: str) -> YUnit | None:
    """The unit of a heading such as "IL [dB]", "power_dBm" or "P (µW)"."""
    text = _AMOUNT.sub(" ", plain(re.sub(r"(?<=[a-zA-Z])(?=dB)", " ", label[:200]))).strip()
    if found := list(_DECIBEL.finditer(text)):
        return "dBm" if found[-1][1] else "dB"
    watts = _WATT.search(text)
    return next((unit for unit in MILLIWATTS if watts and unit[:-1] == (watts[1] or watts[2] or "")), None)


def names_loss(label: str) -> bool:
    return _LOSS.search(plain(label)) is not None


def linearised(name: str, curve: Curve, asked: str | None) -> tuple[Curve, list[tuple[str, str]]]:
    """A curve in decibels or watts as a fraction or in mW, and the codes and sentences of its notices.

    Any other curve is returned as it is. `asked` is the unit that the user gave.
    """
    own, guessed = curve.y_unit, curve.inferred.get("y_unit")
    if own not in POWER_UNITS and asked not in POWER_UNITS:
        return curve, []
    if own in DECIBELS and asked not in (None, *DECIBELS):
        what, fix = ("what look like decibels", f", or give dB, dBm or {LOSS}") if guessed else (own, "")
        raise InputError(f"{name} holds {what}, not {asked}. Leave out {option('y_unit')}{fix}.")
    said = []
    if asked is None and guessed:
        said.append(("y-unit-inferred", guessed))
    elif asked not in (None, own) and own != "other" and not guessed and (own, asked) != ("dB", LOSS):
        said.append(("y-unit-overridden", f"It says {own}, and is read as {asked} as asked."))
    unit = asked or own
    if unit not in POWER_UNITS:
        return replace(curve, y_unit="other"), said
    if unit in DECIBELS:
        is_loss, sentence = _is_loss(name, curve, unit, is_asked=asked is not None)
        said += [("decibels-converted", sentence)] if sentence else []
        y = 10 ** ((-curve.y if is_loss else curve.y) / 10)
    else:
        y = curve.y * next(factor for key, factor in MILLIWATTS.items() if key == unit)
    inferred = {key: reason for key, reason in curve.inferred.items() if key != "y_unit"}
    quantity = curve.quantity
    if quantity in ("counts", "absorbance"):
        quantity = "unknown"
        inferred.pop("quantity", None)
    if unit == LOSS and quantity == "unknown":
        quantity = "transmittance"
        inferred["quantity"] = "A loss is taken as that of the transmitted light."
    linear: YUnit = "fraction" if unit in ("dB", LOSS) else "mW"
    return replace(curve, quantity=quantity, y_unit=linear, y=y, inferred=inferred, counts=None), said


def _is_loss(name: str, curve: Curve, unit: str, *, is_asked: bool) -> tuple[bool, str | None]:
    """Whether the decibels count downward, and a sentence unless they are a plain level."""
    low, middle, high = _deciles(curve.y)
    if unit == "dBm":
        return False, "It is headed as a loss, but dBm are a level, and are read so." * curve.is_loss or None
    if unit == LOSS or (curve.is_loss and middle >= 0):
        doubt = f" Most values are negative, which is gain; for a level, give {option('y_unit', 'dB')}."
        return True, "A loss L in dB is converted to a fraction as 10^(−L/10)." + doubt * (middle < 0)
    if curve.is_loss:
        return (
            False,
            "It is headed as a loss, but most values are negative, so they are read as a level in dB.",
        )
    if low < 0 or high < 0.5:
        return False, None
    if is_asked:
        return False, f"Its positive dB are read as a level; for a loss, give {option('y_unit', LOSS)}."
    raise Ambiguous(
        f"{name} holds positive dB, from about {low:.3g} to {high:.3g}, which may be a loss or a level.",
        f"Give {option('y_unit', LOSS)} if more dB are less light, and otherwise {option('y_unit', 'dB')}.",
    )


def _deciles(y: Floats) -> list[float]:
    defined = y[np.isfinite(y)]
    return [float(one) for one in np.quantile(defined, [0.1, 0.5, 0.9])] if defined.size else [0.0] * 3
