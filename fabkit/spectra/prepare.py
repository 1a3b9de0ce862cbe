"""From a measured file and the user's choices to R or T, as a fraction, at ascending wavelengths."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.spectra.choices import Ambiguous, Choices, Span
from fabkit.spectra.correction import (
    Geometry,
    check_relative,
    is_absorbance,
    mirror_reflectance,
    on_any_scale,
    or_baseline,
    ratio,
    referenced,
    resample,
    saturated,
)
from fabkit.spectra.curve import SpectrumFile
from fabkit.spectra.power import LOSS, POWER_UNITS
from fabkit.spectra.scan import Scan, keep_in_range, open_scan

# Noise carries a true fraction this far past 0 or 1; far beyond the second, a value is a program's flag.
_NOISE = 0.1
_ABSURD = 1e6
# No reference is so dark that a whole spectrum lies this far above it.
_FAR_OUTSIDE = 10.0
_NO_CHOICES = Choices()


@dataclass(frozen=True, eq=False)
class MeasuredSpectrum:
    name: str
    quantity: Literal["R", "T"]
    wavelength_nm: Floats
    """Strictly ascending."""
    values: Floats
    """Finite fractions."""
    notices: tuple[Notice, ...]


def prepare(
    file: SpectrumFile,
    choices: Choices = _NO_CHOICES,
    *,
    within: Span | None = None,
    angle_deg: float = 0.0,
    polarization: str = "unpolarized",
    ambient: float = 1.0,
    any_scale: bool = False,
) -> MeasuredSpectrum:
    """The measurement in `file`, within both `within` and the user's own range.

    The angle, polarisation and ambient say how a built-in reference material was lit. With `any_scale`,
    counts and powers need no reference, and the values are only proportional to the light.
    """
    with np.errstate(all="ignore"):
        scan = open_scan(file, choices, within)
        geometry = Geometry(angle_deg, polarization, ambient)
        quantity, values = _fractions(scan, choices, within, geometry, any_scale)
    wavelength_nm, values = scan.merge(scan.wavelength_nm[scan.kept], values[scan.kept])
    if wavelength_nm.size < 2:
        raise InputError(f"{file.name} has only one wavelength in the range. Widen the range.")
    middle = float(np.median(values))
    if abs(middle) > _FAR_OUTSIDE and not (any_scale or choices.y_unit or choices.reference):
        raise InputError(
            f"{file.name}: {quantity} is mostly near {middle:.3g}, and cannot pass 1. Check the unit in its "
            f"heading, or give {option('y_unit')}.{or_baseline()}"
        )
    if not any_scale and (outside := int(np.sum((values < -_NOISE) | (values > 1 + _NOISE)))):
        scan.tell(
            "outside-zero-to-one",
            f"{outside:,} of {values.size:,} values of {quantity} lie well outside 0 to 1, and are kept. "
            f"Cut off noisy ends with {option('range_nm')}, or check {option('y_unit')} and "
            f"{option('reference_material')}.{or_baseline() * (outside > values.size / 10)}",
        )
    return MeasuredSpectrum(scan.title, quantity, wavelength_nm, values, tuple(dict.fromkeys(scan.notices)))


def read_target(file: SpectrumFile, wanted: Literal["R", "T"] = "R") -> MeasuredSpectrum:
    """An R or T to design for. Two rows at one wavelength make a step."""
    word = {"R": "reflectance", "T": "transmittance"}[wanted]
    try:
        with np.errstate(all="ignore"):
            scan = open_scan(file, Choices(quantity=word), None)
            scan.is_plain = True
            # A heading is never overruled, and a column without one is what the target says.
            is_bare = scan.spectrum.quantity == "unknown"
            choices = Choices(quantity=word) if is_bare and wanted == "T" else _NO_CHOICES
            quantity, values = _fractions(scan, choices, None, Geometry(0.0, "unpolarized", 1.0))
    except Ambiguous as error:
        raise InputError(f"{error.cause} {_two_columns(wanted)}") from None
    wavelength_nm, values = scan.wavelength_nm[scan.kept], values[scan.kept]
    if quantity != wanted:
        raise InputError(
            f"{file.name} holds {scan.spectrum.quantity}, and no {word}. Give a table of {wanted}, or give "
            f'the target quantity = "{quantity}".'
        )
    worst = int(np.argmax(np.abs(values - 0.5)))
    if abs(values[worst] - 0.5) > 0.5 + 1e-9:
        raise InputError(
            f"{file.name}: {wanted} is {values[worst]:g} at {wavelength_nm[worst]:g} nm. "
            f"Keep it between 0 and 1, or between 0 and 100 in a column headed {wanted} (%)."
        )
    if wavelength_nm.min() == wavelength_nm.max():
        raise InputError(f"{file.name} has only one wavelength. Give two or more.")
    if np.all(np.diff(wavelength_nm) <= 0):
        wavelength_nm, values = wavelength_nm[::-1], values[::-1]
    steps = np.diff(wavelength_nm, prepend=0)
    if np.all(steps >= 0):
        wavelength_nm = np.where(steps == 0, np.nextafter(wavelength_nm, np.inf), wavelength_nm)
    merged = scan.merge(wavelength_nm, values.clip(0, 1))
    return MeasuredSpectrum(scan.title, wanted, *merged, tuple(scan.notices))


def _two_columns(symbol: str) -> str:
    """The fix for a table that no option can explain."""
    return (
        "Give two columns, each headed with the unit that its numbers are in: wavelength_nm or "
        f"wavelength_um, and {symbol} (fraction), {symbol} (%) or, for 10 log {symbol}, {symbol} (dB)."
    )


def _fractions(
    scan: Scan, choices: Choices, within: Span | None, geometry: Geometry, any_scale: bool = False
) -> tuple[Literal["R", "T"], Floats]:
    """The quantity, and its value at every point of the file. Unusable points are dropped from `scan`."""
    keep_in_range(scan, choices, within)
    if not any_scale:
        check_relative(scan, choices)
    scan.drop(saturated(scan.spectrum), "saturated-points", "saturated")
    values = (on_any_scale if any_scale else ratio)(scan, choices, within)
    quantity = _quantity(scan, choices, any_scale)
    material = choices.reference_material
    if material is not None:
        factor = _reference_reflectance(scan, material, geometry)
        scan.drop(np.isnan(factor), "undefined-points", "outside the reference material's table")
        values = values * factor
    scan.drop(~(np.abs(values) < _ABSURD), "undefined-points", "undefined")
    return quantity, values


def _quantity(scan: Scan, choices: Choices, any_scale: bool) -> Literal["R", "T"]:
    own, guessed = scan.spectrum.quantity, scan.spectrum.inferred.get("quantity")
    asked, has_mirror = choices.quantity, choices.reference_material is not None
    is_stated = own in ("reflectance", "transmittance", "absorbance")
    if asked and asked != "reflectance" and isinstance(choices.reference_material, str):
        raise InputError(
            f"{option('reference_material')} is a mirror, which {asked} does not use. Leave one out."
        )
    if asked == "absorbance" and is_stated and own != asked and not guessed:
        raise InputError(
            f"{scan.name} says that it holds {own}, not absorbance. Leave out {option('quantity')}."
        )
    if asked:
        if is_stated and own not in (asked, "absorbance") and not guessed:
            scan.tell("quantity-overridden", f"It says {own}, and is read as {asked} as asked.")
        return "R" if asked == "reflectance" else "T"
    if scan.spectrum.is_reflected:
        return "R"
    if not is_stated and (has_mirror or scan.is_plain or any_scale):
        if not has_mirror:
            scan.tell(
                "quantity-inferred",
                f"It states no quantity, and is taken as reflectance ({option('quantity')}).",
            )
        return "R"
    if not is_stated or (own == "absorbance" and guessed) or (own != "reflectance" and has_mirror):
        raise Ambiguous(
            f"{scan.name} does not make clear which quantity was measured.",
            f"Give {option('quantity')}: reflectance, transmittance or absorbance.",
        )
    scan.tell("quantity-inferred", guessed)
    return "R" if own == "reflectance" else "T"


def _reference_reflectance(scan: Scan, material: str | SpectrumFile, geometry: Geometry) -> Floats:
    if isinstance(material, str):
        lit = f"{geometry.angle_deg:g}°, {geometry.polarization}"
        scan.tell("reference-applied", f"It is multiplied by the reflectance of bare {material} ({lit}).")
        return mirror_reflectance(material, scan.wavelength_nm, geometry)
    try:
        certificate = prepare(material)
    except Ambiguous as error:
        raise InputError(f"{error.cause} {_two_columns('R')}") from None
    scan.notices += certificate.notices
    scan.tell("reference-applied", f"It is multiplied by the values in {material.name}.")
    return resample(scan.wavelength_nm, certificate.wavelength_nm, certificate.values)


@dataclass(frozen=True, eq=False)
class MeasuredLevel:
    name: str
    wavelength_nm: Floats
    """Strictly ascending."""
    level_db: Floats
    """Finite, and higher for more light: dBm for a power with no reference, and otherwise dB."""
    notices: tuple[Notice, ...]


def prepare_level(
    file: SpectrumFile, choices: Choices = _NO_CHOICES, *, within: Span | None = None
) -> MeasuredLevel:
    """10 log₁₀ of the light in `file`, less any dark scan and over any reference. It needs neither."""
    if choices.reference_material is not None:
        raise InputError(
            f"{option('reference_material')} is a mirror, which a chip's light does not meet. Leave it out."
        )
    # Of a simulated R and T, or a device's two ports, the light that passes is meant.
    wanted = replace(choices, quantity="transmittance") if choices.quantity is None else choices
    with np.errstate(all="ignore"):
        scan = open_scan(file, wanted, within)
        keep_in_range(scan, choices, within)
        scan.drop(saturated(scan.spectrum), "saturated-points", "saturated")
        power, is_ratio = referenced(scan, choices, within, any_scale=True)
        scan.drop(~np.isfinite(power), "undefined-points", "undefined")
    _tell_meaning(scan, choices)
    if not is_ratio and (choices.y_unit or scan.spectrum.y_unit) == "percent":
        power = power / 100
    wavelength_nm = scan.wavelength_nm[scan.kept]
    wavelength_nm, level_db = scan.merge(wavelength_nm, 10 * np.log10(_lit(scan, power[scan.kept])))
    if wavelength_nm.size < 2:
        raise InputError(f"{file.name} has only one wavelength in the range. Widen the range.")
    return MeasuredLevel(scan.title, wavelength_nm, level_db, tuple(dict.fromkeys(scan.notices)))


def _tell_meaning(scan: Scan, choices: Choices) -> None:
    spectrum = scan.spectrum
    if spectrum.quantity == "reflectance" and "quantity" not in spectrum.inferred and not choices.quantity:
        scan.tell("quantity-overridden", "It says reflectance, and is read as the light that passes.")
    is_guessed = "y_unit" in spectrum.inferred or (spectrum.y_unit, spectrum.quantity) == ("other", "unknown")
    if is_guessed and not (choices.y_unit or scan.unit in POWER_UNITS or is_absorbance(spectrum, choices)):
        scan.tell(
            "y-unit-inferred",
            "Its values state no unit, and are taken as proportional to the power. If they are decibels, "
            f"give {option('y_unit')}: dB, dBm or {LOSS}.",
        )


def _lit(scan: Scan, power: Floats) -> Floats:
    """Noise carries a weak power below zero. Leaving such points out would hide a stop band."""
    dark = power <= 0
    if dark.all():
        raise InputError(
            f"{scan.name} holds no light: no value is above zero. "
            f"Check {option('dark')} and {option('y_unit')}."
        )
    if not dark.any():
        return power
    noise = float(np.median(-power[power < 0])) if np.any(power < 0) else 0.0
    least = max(noise / 2, float(power[~dark].min()))
    if least > power.max() / 10 and not noise:
        least = max(least / 1000, np.finfo(float).tiny)
    scan.tell(
        "raised-to-floor",
        f"{dark.sum():,} of {dark.size:,} values are zero or less, and have no level in dB. All below "
        f"{10 * np.log10(least):.1f} dB are raised to that.",
    )
    return np.maximum(power, least)
