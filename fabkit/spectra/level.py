"""From a measured file to a level in dB, for light sent along a chip, where only the shape means anything."""

from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.spectra.choices import Choices, Span
from fabkit.spectra.correction import saturated
from fabkit.spectra.curve import SpectrumFile
from fabkit.spectra.power import LOSS, POWER_UNITS
from fabkit.spectra.ratio import is_absorbance, referenced
from fabkit.spectra.scan import Scan, keep_in_range, open_scan

_NO_CHOICES = Choices()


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
