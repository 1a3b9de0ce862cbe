"""What a column of numbers is, from its heading where that says, and otherwise from its values."""

import math
import re
from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fabkit.core.arrays import Floats
from fabkit.core.units import RAMAN_SHIFT, WAVELENGTH, axis_unit, plain
from fabkit.spectra.curve import Curve, Quantity, YUnit
from fabkit.spectra.power import DECIBELS, POWER_UNITS, names_loss, power_unit_in

_WORDS: dict[Quantity, str] = {
    "absorbance": r"absorban[cz]|optical density|log(?:10)? ?\(?1 ?/ ?[rt]|吸光"
    r"|(?<![a-z])(?:abs|od)(?![a-z])",
    "reflectance": r"r[eé]fle[ckx](?!tor)|riflett|反射|отраж|% ?r(?![a-z])|(?<![a-z])refl(?![a-z])",
    "transmittance": r"transmi[st]|trasmit|透[過过射]|пропуск|% ?t(?![a-z])|(?<![a-z])trans(?![a-z])",
    "counts": r"counts|(?<![a-z])(?:cts|cps|scope|sb)(?![a-z])|single.?(?:beam|channel)|irradiance",
}
_SYMBOLS: dict[Quantity, str] = {
    "reflectance": r"^r[sp]?(?![a-z0-9=])|[ _(\[]r(?:[)\]]|$| ?\(?%)",
    "transmittance": r"^t[sp]?(?![a-z0-9=]| ?[(\[_](?:s|min|k|°?c)\b| =)|[ _(\[]t(?:[)\]]|$| ?\(?%)",
}
_SURE_LOSS = re.compile(r"loss|attenuation|^il$")
_UNCERTAINTY = re.compile(
    r"(?<![a-z])(?:err(?:or)?|std(?:ev|err|dev)?|sd|sigma|uncert\w*|residual)(?![a-z])|[±σ]"
)

# Between these two, values might be low percentages, or ratios to a dim reference.
_LARGEST_FRACTION = 1.5
_SMALLEST_PERCENT = 4.0
_LARGEST_PERCENT = 150.0
_SMALLEST_DB = 1.5
# No grating spectrometer works outside this span in nm, and an infrared scan in cm⁻¹ runs past its end.
_NM_SPAN = (100.0, 3400.0)


def describe(name: str, x: Floats, y: Floats, x_label: str, y_label: str, *, hint: str = "") -> Curve:
    """A spectrum whose labels may be vague or empty. `hint` is a file's name or title."""
    x_unit, x_reason = _x_unit(x_label, x)
    quantity, unit = quantity_in(y_label), _y_unit_in(y_label)
    inferred = {"x_unit": x_reason} if x_reason else {}
    if quantity == "unknown" and x_unit == RAMAN_SHIFT:
        quantity = "counts"
    is_loss = names_loss(y_label) and not is_uncertainty(y_label)
    if unit is None and quantity not in ("absorbance", "counts"):
        if _SURE_LOSS.search(plain(y_label)) and is_loss:
            unit, inferred["y_unit"] = "dB", "A loss with no unit is taken to be in dB."
        elif (guess := y_unit_of(y))[0] == "dB":
            unit, inferred["y_unit"] = guess
    if unit in POWER_UNITS:
        quantity, reason = _quantity_of_power(quantity, y_label, is_loss=is_loss and unit == "dB")
        inferred |= {"quantity": reason} if reason else {}
        if re.search(r"db ?(?:/|per) ?[cmuk]?m\b", plain(y_label)):
            inferred["y_unit"] = "Its dB per length are taken as those of a device of that length."
    if quantity == "unknown" and unit is None and level(y) > _LARGEST_PERCENT:
        quantity = "counts"
        inferred["quantity"] = f"Values near {level(y):.3g} are taken as detector counts."
    if quantity == "unknown" and unit is None and "intensit" in plain(y_label):
        quantity = "counts"
        inferred["quantity"] = "An intensity is taken as the detector's signal, before any reference."
    if quantity == "unknown" and (hinted := quantity_in(hint, symbols=False)) not in ("unknown", "counts"):
        quantity = hinted
        inferred["quantity"] = f"The quantity is taken as {hinted}, from the file's name or title."
    if quantity in ("absorbance", "counts"):
        unit = "other"
    if unit is None:
        unit, inferred["y_unit"] = y_unit_of(y)
    likely = x_unit if x_reason and x_unit != "unknown" else None
    shown = f"{likely} (not stated)" if likely else x_unit
    curve = Curve(name, quantity, shown, unit, x, y, inferred, is_uncertainty(y_label), likely_x_unit=likely)
    if quantity == "absorbance" and re.search(r"log(?:10)? ?\(?1 ?/ ?r", plain(y_label)):
        return replace(curve, is_reflected=True)
    return replace(curve, is_loss=True) if is_loss and unit in DECIBELS else curve


def _quantity_of_power(named: Quantity, label: str, *, is_loss: bool) -> tuple[Quantity, str | None]:
    """What a column of decibels or watts measures, and how that was inferred."""
    text = plain(label)
    if named in ("reflectance", "transmittance"):
        return named, None
    if re.search(r"return|r[üu]e?ckflu|(?<![a-z])(?:o?rl|s11|s22)(?![a-z\d])", text):
        return "reflectance", None
    if re.search(r"insertion|(?<![a-z])(?:il|s21|s12)(?![a-z\d])", text):
        return "transmittance", None
    if is_loss:
        return "transmittance", "A loss is taken as that of the transmitted light."
    return "unknown", None


def stated(spectrum: Curve, quantity: Quantity, y_unit: YUnit) -> Curve:
    """The spectrum with what its format, rather than its labels, says of `y`."""
    inferred = {key: reason for key, reason in spectrum.inferred.items() if key == "x_unit"}
    return replace(
        spectrum, quantity=quantity, y_unit=y_unit, inferred=inferred, is_loss=False, is_reflected=False
    )


def quantity_in(label: str, *, symbols: bool = True) -> Quantity:
    """The one quantity that a label names, by a word or else by its symbol."""
    text = plain(label)
    if is_uncertainty(label):
        return "unknown"
    for patterns in (_WORDS, _SYMBOLS if symbols else {}):
        found = [quantity for quantity, pattern in patterns.items() if re.search(pattern, text)]
        if "counts" in found:
            return "counts"
        # "Abs. reflectance" is absolute.
        if len(found) == 2 and re.search(r"(?<![a-z])abs(?![a-z])", text):
            return found[1]
        if found:
            return found[0] if len(found) == 1 else "unknown"
    return "unknown"


def is_uncertainty(label: str) -> bool:
    return _UNCERTAINTY.search(plain(label)) is not None


def level(y: Floats) -> float:
    """How high a spectrum lies, leaving out its ends, where a detector gives only noise."""
    middle = _middle(y)
    rank = math.ceil(0.9 * (middle.size - 1))
    return float(np.partition(middle, rank)[rank]) if middle.size else 0.0


def y_unit_of(y: Floats) -> tuple[YUnit, str]:
    """Whether values are fractions, percent or dB, and why; "other" if they could be either of the first."""
    middle = _middle(y)
    # A narrow peak counts, and a spike of a few pixels does not.
    if middle.size > 50:
        middle = np.sort(sliding_window_view(middle[:: middle.size // 20_000 + 1], 9), axis=1)[:, 4]
    peak = float(middle.max(initial=0))
    # Noise and offsets carry a linear signal a little below zero, but not far, and not all of it.
    trough = float(middle.min(initial=0))
    if trough < min(-_SMALLEST_DB, -peak / 2) or (trough < -0.05 and np.mean(middle <= 0) > 0.9):
        return "dB", f"Values down to about {trough:.3g} are taken as decibels (dB or dBm)."
    if peak <= _LARGEST_FRACTION and np.sum(np.abs(y) > _SMALLEST_PERCENT) <= 0.1 * y.size:
        return "fraction", f"Values up to about {peak:.3g} are taken as fractions, not percent."
    if level(y) > _SMALLEST_PERCENT or peak > 2 * _SMALLEST_PERCENT:
        return "percent", f"Values up to about {peak:.3g} are taken as percent."
    return "other", f"Values up to about {peak:.3g} may be fractions or percent."


def _middle(y: Floats) -> Floats:
    defined = y[np.isfinite(y)]
    margin = defined.size // 8 if defined.size > 50 else 0
    return defined[margin : defined.size - margin]


def _y_unit_in(label: str) -> YUnit | None:
    text = plain(label)
    # In "HF 25%", the percentage belongs to the sample's name.
    if re.search(r"(?<![\d ])%|(?<!\d) %|^%|percent|prozent|(?<![a-z])pct", text):
        return "percent"
    return "fraction" if re.search(r"fraction|\b0 ?(?:-|to|\.\.) ?1\b", text) else power_unit_in(label)


def _x_unit(label: str, x: Floats) -> tuple[str, str | None]:
    """The axis's unit, and how it was inferred if the label does not state it."""
    if unit := axis_unit(label):
        return unit, None
    text = plain(label)
    low, high = (float(x.min()), float(x.max())) if x.size else (0.0, 0.0)
    if WAVELENGTH.search(text):
        spans = {"nm": (50.0, 1e5), "um": (0.05, 100.0), "m": (5e-8, 1e-4)}
    elif re.search(r"energ", text):
        spans = {"eV": (0.01, 20.0)}
    elif re.search(r"pixel|channel|time|angle|year|step|index|temp|freq|shift|ppm|hz|m/z|second", text):
        return "unknown", None
    else:
        spans = {"nm": _NM_SPAN, "m": (_NM_SPAN[0] * 1e-9, _NM_SPAN[1] * 1e-9)}
    for unit, (least, most) in spans.items():
        if least <= low and high <= most:
            return unit, f"The axis, from {low:g} to {high:g}, is taken to be in {unit}."
    return "unknown", f"The axis runs from {low:g} to {high:g} in a unit that is not stated."
