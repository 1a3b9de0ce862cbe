"""Inferring the quantity and the units of a column, from its heading if possible and else from its values.

Each inference from the values comes with a sentence, which later reaches the user as a notice.
"""

import math
import re
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fabkit.core.arrays import Floats
from fabkit.core.units import RAMAN_SHIFT, WAVELENGTH, angle_unit, axis_unit, normalize_heading
from fabkit.spectra.curve import Curve, Quantity, YUnit

_WORDS: dict[Quantity, str] = {
    "absorbance": r"absorban[cz]|optical density|log(?:10)? ?\(?1 ?/ ?[rt]|吸光"
    r"|(?<![a-z])(?:abs|od)(?![a-z])",
    "reflectance": r"r[eé]fle[ckx](?!tor)|riflett|反射|отраж|% ?r(?![a-z])|(?<![a-z])refl(?![a-z])",
    "transmittance": r"transmi[st]|trasmit|透[過过射]|пропуск|% ?t(?![a-z])|(?<![a-z])trans(?![a-z])",
    "counts": r"counts|(?<![a-z])(?:cts|cps|scope|sb)(?![a-z])|single.?(?:beam|channel)|irradiance",
}
"""Patterns for the words and abbreviations that name each quantity, in several languages."""
_SYMBOLS: dict[Quantity, str] = {
    "reflectance": r"^r[sp]?(?![a-z0-9=])|[ _(\[]r(?:[)\]]|$| ?\(?%)",
    "transmittance": r"^t[sp]?(?![a-z0-9=]| ?[(\[_](?:s|min|k|°?c)\b| =)|[ _(\[]t(?:[)\]]|$| ?\(?%)",
}
"""Patterns for the symbols R and T, which exclude a T that is a time or a temperature."""
_CERTAIN_LOSS = re.compile(r"loss|attenuation|^il$")
"""Headings whose values are taken to be in dB even if they state no unit."""
_UNCERTAINTY = re.compile(
    r"(?<![a-z])(?:err(?:or)?|std(?:ev|err|dev)?|sd|sigma|uncert\w*|residual)(?![a-z])|[±σ]"
)

_MAX_FRACTION = 1.5
"""Values up to this are fractions. It leaves room above 1 for noise and for a dim reference."""
_MIN_PERCENT = 4.0
"""Values above this are percentages. Between `_MAX_FRACTION` and this heuristic limit they might be low
percentages or ratios to a dim reference, so the user is asked.
"""
_MAX_PERCENT = 150.0
"""Values above this, the equivalent of `_MAX_FRACTION` in percent, are detector counts."""
_MIN_DEPTH_DB = 1.5
"""Values that fall this far below zero may be decibels, since the noise of a fraction does not."""
_SPECTROMETER_RANGE_NM = (100.0, 3400.0)
"""An unlabelled axis within these limits is in nm. No grating spectrometer works outside them, and an
infrared scan in cm⁻¹ runs past the upper one.
"""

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


def infer_curve(name: str, x: Floats, y: Floats, x_label: str, y_label: str, *, hint: str = "") -> Curve:
    """Return a curve with the quantity and units that its labels state, or that its values suggest.

    The labels may be vague or empty. `hint` is a file's name or title, which may name the quantity.

    The curve's `inferred` holds the reason for each guess. Without a stated unit, clearly negative values are
    dB, values above `_MAX_PERCENT` are detector counts, and others are fractions or percentages.
    """
    x_unit, x_reason = _infer_x_unit(x_label, x)
    quantity, unit = named_quantity(y_label), _named_y_unit(y_label)
    inferred = {"x_unit": x_reason} if x_reason else {}
    if quantity == "unknown" and x_unit == RAMAN_SHIFT:
        quantity = "counts"
    is_loss = _is_loss_heading(y_label) and not is_uncertainty(y_label)
    if unit is None and quantity not in ("absorbance", "counts"):
        if _CERTAIN_LOSS.search(normalize_heading(y_label)) and is_loss:
            unit, inferred["y_unit"] = "dB", "A loss with no unit is taken to be in dB."
        elif (guess := infer_y_unit(y))[0] == "dB":
            unit, inferred["y_unit"] = guess
    if unit in POWER_UNITS:
        quantity, reason = _quantity_of_power(quantity, y_label, is_loss=is_loss and unit == "dB")
        inferred |= {"quantity": reason} if reason else {}
        if re.search(r"db ?(?:/|per) ?[cmuk]?m\b", normalize_heading(y_label)):
            inferred["y_unit"] = "Its dB per length are taken as those of a device of that length."
    if quantity == "unknown" and unit is None and typical_high_value(y) > _MAX_PERCENT:
        quantity = "counts"
        inferred["quantity"] = f"Values near {typical_high_value(y):.3g} are taken as detector counts."
    if quantity == "unknown" and unit is None and "intensit" in normalize_heading(y_label):
        quantity = "counts"
        inferred["quantity"] = "An intensity is taken as the detector's signal, before any reference."
    if quantity == "unknown" and (hinted := named_quantity(hint, symbols=False)) not in ("unknown", "counts"):
        quantity = hinted
        inferred["quantity"] = f"The quantity is taken as {hinted}, from the file's name or title."
    if quantity in ("absorbance", "counts"):
        unit = "other"
    if unit is None:
        unit, inferred["y_unit"] = infer_y_unit(y)
    likely = x_unit if x_reason and x_unit not in ("unknown", "deg") else None
    x_text = f"{likely} (not stated)" if likely else x_unit
    curve = Curve(name, quantity, x_text, unit, x, y, inferred, is_uncertainty(y_label), likely_x_unit=likely)
    if quantity == "absorbance" and re.search(r"log(?:10)? ?\(?1 ?/ ?r", normalize_heading(y_label)):
        return replace(curve, is_reflected=True)
    return replace(curve, is_loss=True) if is_loss and unit in DECIBELS else curve


def _quantity_of_power(named: Quantity, label: str, *, is_loss: bool) -> tuple[Quantity, str | None]:
    """Return the quantity in a column of decibels or watts, and the reason if that is only an assumption.

    `named` is the quantity that the label names in words. Failing that, a return loss, S11 or S22 is a
    reflectance, and an insertion loss, S21, S12 or any other loss is a transmittance.
    """
    text = normalize_heading(label)
    if named in ("reflectance", "transmittance"):
        return named, None
    if re.search(r"return|r[üu]e?ckflu|(?<![a-z])(?:o?rl|s11|s22)(?![a-z\d])", text):
        return "reflectance", None
    if re.search(r"insertion|(?<![a-z])(?:il|s21|s12)(?![a-z\d])", text):
        return "transmittance", None
    if is_loss:
        return "transmittance", "A loss is taken as that of the transmitted light."
    return "unknown", None


def with_stated_quantity(spectrum: Curve, quantity: Quantity) -> Curve:
    """Return the spectrum with a quantity that its file format dictates, and with the unit "other"."""
    inferred = {key: reason for key, reason in spectrum.inferred.items() if key == "x_unit"}
    return replace(
        spectrum, quantity=quantity, y_unit="other", inferred=inferred, is_loss=False, is_reflected=False
    )


def named_quantity(label: str, *, symbols: bool = True) -> Quantity:
    """Return the quantity that a label names, or "unknown" if it names none or several.

    Words are tried first and then, with `symbols`, the letters R and T.
    """
    text = normalize_heading(label)
    if is_uncertainty(label):
        return "unknown"
    for patterns in (_WORDS, _SYMBOLS if symbols else {}):
        matches = [quantity for quantity, pattern in patterns.items() if re.search(pattern, text)]
        if "counts" in matches:
            return "counts"
        # In "Abs. reflectance", the abbreviation means absolute and not absorbance.
        if len(matches) == 2 and re.search(r"(?<![a-z])abs(?![a-z])", text):
            return matches[1]
        if matches:
            return matches[0] if len(matches) == 1 else "unknown"
    return "unknown"


def is_uncertainty(label: str) -> bool:
    """Return whether a heading is that of an error bar or a residual."""
    return _UNCERTAINTY.search(normalize_heading(label)) is not None


def typical_high_value(y: Floats) -> float:
    """Return the 90th percentile of a spectrum without its ends, or 0 if no value is defined."""
    central = _central_values(y)
    rank = math.ceil(0.9 * (central.size - 1))
    return float(np.partition(central, rank)[rank]) if central.size else 0.0


def infer_y_unit(y: Floats) -> tuple[YUnit, str]:
    """Return "fraction", "percent" or "dB" as the size of the values suggests, and the reason as a sentence.

    They are dB if the minimum lies below both −`_MIN_DEPTH_DB` and minus half the maximum, or if it lies
    below −0.05 and over 90% of them are not positive. They are fractions if the maximum is at most
    `_MAX_FRACTION` and at most 10% exceed `_MIN_PERCENT` in magnitude. They are percentages if the 90th
    percentile exceeds `_MIN_PERCENT`, or the maximum twice that. Otherwise the unit is "other".
    """
    central = _central_values(y)
    # A nine-point running median, of at most 20,000 points, keeps narrow peaks and removes spikes.
    if central.size > 50:
        central = np.sort(sliding_window_view(central[:: central.size // 20_000 + 1], 9), axis=1)[:, 4]
    peak = float(central.max(initial=0))
    # Noise and offsets carry a linear signal a little below zero, but not far, and not all of it.
    trough = float(central.min(initial=0))
    if trough < min(-_MIN_DEPTH_DB, -peak / 2) or (trough < -0.05 and np.mean(central <= 0) > 0.9):
        return "dB", f"Values down to about {trough:.3g} are taken as decibels (dB or dBm)."
    if peak <= _MAX_FRACTION and np.sum(np.abs(y) > _MIN_PERCENT) <= 0.1 * y.size:
        return "fraction", f"Values up to about {peak:.3g} are taken as fractions, not percent."
    if typical_high_value(y) > _MIN_PERCENT or peak > 2 * _MIN_PERCENT:
        return "percent", f"Values up to about {peak:.3g} are taken as percent."
    return "other", f"Values up to about {peak:.3g} may be fractions or percent."


def _central_values(y: Floats) -> Floats:
    """Return the finite values. If there are over 50, the often noisy eighth at each end is dropped."""
    defined = y[np.isfinite(y)]
    margin = defined.size // 8 if defined.size > 50 else 0
    return defined[margin : defined.size - margin]


def _named_y_unit(label: str) -> YUnit | None:
    """Return the unit of the values that a heading states, or None."""
    text = normalize_heading(label)
    # In "HF 25%", the percentage belongs to the sample's name.
    if re.search(r"(?<![\d ])%|(?<!\d) %|^%|percent|prozent|(?<![a-z])pct", text):
        return "percent"
    return "fraction" if re.search(r"fraction|\b0 ?(?:-|to|\.\.) ?1\b", text) else named_power_unit(label)


def _infer_x_unit(label: str, x: Floats) -> tuple[str, str | None]:
    """Return the unit of an axis, or "unknown", and a sentence if it had to be judged from the values.

    A label that names a wavelength or an energy without a unit gets the first unit whose plausible range, in
    `spans`, contains the whole axis. A label of another quantity, such as a time, gives "unknown".
    """
    if unit := axis_unit(label):
        return unit, None
    text = normalize_heading(label)
    low, high = (float(x.min()), float(x.max())) if x.size else (0.0, 0.0)
    if WAVELENGTH.search(text):
        spans = {"nm": (50.0, 1e5), "um": (0.05, 100.0), "m": (5e-8, 1e-4)}
    elif (unit := angle_unit(label)) is not None:
        if unit or max(-low, high) <= np.pi / 2:  # without a unit, such angles may be in radians
            return unit or "unknown", None
        return "deg", f"The angles, from {low:g} to {high:g}, are taken to be in degrees."
    elif re.search(r"energ", text):
        spans = {"eV": (0.01, 20.0)}
    elif re.search(r"pixel|channel|time|angle|year|step|index|temp|freq|shift|ppm|hz|m/z|second", text):
        return "unknown", None
    else:
        shortest, longest = _SPECTROMETER_RANGE_NM
        spans = {"nm": (shortest, longest), "m": (shortest * 1e-9, longest * 1e-9)}
    for unit, (lowest, highest) in spans.items():
        if lowest <= low and high <= highest:
            return unit, f"The axis, from {low:g} to {high:g}, is taken to be in {unit}."
    return "unknown", f"The axis runs from {low:g} to {high:g} in a unit that is not stated."


def named_power_unit(label: str) -> YUnit | None:
    """Return the unit of a heading such as "IL [dB]", "power_dBm" or "P (µW)", or None if it names none."""
    text = _AMOUNT.sub(" ", normalize_heading(re.sub(r"(?<=[a-zA-Z])(?=dB)", " ", label[:200]))).strip()
    if matches := list(_DECIBEL.finditer(text)):
        return "dBm" if matches[-1][1] else "dB"
    watts = _WATT.search(text)
    return next((unit for unit in MILLIWATTS if watts and unit[:-1] == (watts[1] or watts[2] or "")), None)


def _is_loss_heading(label: str) -> bool:
    """Return whether a heading names a loss, such as an insertion loss, an attenuation or an extinction."""
    return _LOSS.search(normalize_heading(label)) is not None
