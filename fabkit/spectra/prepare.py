"""From a measured file and the user's choices to R or T, as a fraction, at ascending wavelengths."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.spec.material import MAX_WAVELENGTH_NM, MIN_WAVELENGTH_NM
from fabkit.spectra.choices import Ambiguous, Choices, Span
from fabkit.spectra.correction import Geometry, mirror_reflectance, resample, saturated
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.scan import Scan, keep_within, open_scan

_NO_CHOICES = Choices()
# Noise carries a true fraction this far past 0 or 1; far beyond the second, a value is a program's flag.
_NOISE = 0.1
_ABSURD = 1e6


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
) -> MeasuredSpectrum:
    """The measurement in `file`, within both `within` and the user's own range.

    The last three arguments say how a built-in reference material was lit.
    """
    with np.errstate(all="ignore"):
        scan = open_scan(file, choices, within)
        quantity, values = _fractions(scan, choices, within, Geometry(angle_deg, polarization, ambient))
    wavelength_nm, values = scan.merge(scan.wavelength_nm[scan.kept], values[scan.kept])
    if wavelength_nm.size < 2:
        raise InputError(f"{file.name} has only one wavelength in the range. Widen the range.")
    if outside := np.sum((values < -_NOISE) | (values > 1 + _NOISE)):
        scan.tell(
            "outside-zero-to-one",
            f"{outside:,} of {values.size:,} values of {quantity} lie well outside 0 to 1, and are kept. "
            f"Cut off noisy ends with {option('range_nm')}, or check {option('y_unit')} and "
            f"{option('reference_material')}.",
        )
    return MeasuredSpectrum(scan.title, quantity, wavelength_nm, values, tuple(dict.fromkeys(scan.notices)))


def read_target(file: SpectrumFile) -> MeasuredSpectrum:
    """A reflectance to design for. Two rows at one wavelength make a step."""
    try:
        with np.errstate(all="ignore"):
            scan = open_scan(file, _NO_CHOICES, None)
            scan.is_plain = True
            quantity, values = _fractions(scan, _NO_CHOICES, None, Geometry(0.0, "unpolarized", 1.0))
    except Ambiguous as error:
        fix = "Give two columns, headed wavelength_nm and R, with R as a fraction."
        raise InputError(f"{error.cause} {fix}") from None
    wavelength_nm, values = scan.wavelength_nm[scan.kept], values[scan.kept]
    if quantity != "R":
        raise InputError(f"{file.name} holds no reflectance. Head the column R.")
    worst = int(np.argmax(np.abs(values - 0.5)))
    if abs(values[worst] - 0.5) > 0.5 + 1e-9:
        raise InputError(
            f"{file.name}: R is {values[worst]:g} at {wavelength_nm[worst]:g} nm. "
            "Keep it between 0 and 1, or head a column of percentages R (%)."
        )
    if wavelength_nm.min() == wavelength_nm.max():
        raise InputError(f"{file.name} has only one wavelength. Give two or more.")
    if np.all(np.diff(wavelength_nm) <= 0):
        wavelength_nm, values = wavelength_nm[::-1], values[::-1]
    steps = np.diff(wavelength_nm, prepend=0)
    if np.all(steps >= 0):
        wavelength_nm = np.where(steps == 0, np.nextafter(wavelength_nm, np.inf), wavelength_nm)
    merged = scan.merge(wavelength_nm, values.clip(0, 1))
    return MeasuredSpectrum(scan.title, "R", *merged, tuple(scan.notices))


def _fractions(
    scan: Scan, choices: Choices, within: Span | None, geometry: Geometry
) -> tuple[Literal["R", "T"], Floats]:
    """The quantity, and its value at every point of the file. Unusable points are dropped from `scan`."""
    wavelength_nm = scan.wavelength_nm
    possible = (wavelength_nm >= MIN_WAVELENGTH_NM) & (wavelength_nm <= MAX_WAVELENGTH_NM)
    scan.drop(~possible, "undefined-points", "at no possible wavelength")
    for span in (choices.range_nm and Span(choices.range_nm, option("range_nm")), within):
        if span:
            keep_within(scan, span)
    quantity = _quantity(scan, choices)
    scan.drop(saturated(scan.spectrum), "saturated-points", "saturated")
    values = _ratio(scan, choices, within)
    material = choices.reference_material
    if material is not None:
        factor = _reference_reflectance(scan, material, geometry)
        scan.drop(np.isnan(factor), "undefined-points", "outside the reference material's table")
        values = values * factor
    scan.drop(~(np.abs(values) < _ABSURD), "undefined-points", "undefined")
    return quantity, values


def _quantity(scan: Scan, choices: Choices) -> Literal["R", "T"]:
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
    if not is_stated and (has_mirror or scan.is_plain):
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


def _is_absorbance(spectrum: Curve, choices: Choices) -> bool:
    if spectrum.quantity == "absorbance":
        return choices.quantity in (None, "absorbance") or "quantity" not in spectrum.inferred
    return choices.quantity == "absorbance" and spectrum.quantity != "counts"


def _signal(spectrum: Curve, choices: Choices) -> Floats:
    """Values that are proportional to the light, less any dark scan stored with them."""
    counts = spectrum.counts
    if _is_absorbance(spectrum, choices):
        return np.asarray(10.0**-spectrum.y)
    if spectrum.quantity == "counts" and counts is not None:
        return counts.sample if choices.dark or counts.dark is None else counts.sample - counts.dark
    return spectrum.y


def _ratio(scan: Scan, choices: Choices, within: Span | None) -> Floats:
    """The sample relative to its reference, as a fraction."""
    spectrum, counts = scan.spectrum, scan.spectrum.counts
    if _is_absorbance(spectrum, choices):
        caveat = (
            ""
            if choices.quantity
            else f" That is T; if A is log(1/R), give {option('quantity', 'reflectance')}."
        )
        scan.tell("absorbance-converted", f"Absorbance A is converted to a fraction as 10^−A.{caveat}")
    dark = _companion(scan, choices.dark, choices, within)[0] if choices.dark else 0.0
    sample = _signal(spectrum, choices) - dark
    if choices.reference:
        light, longer = _companion(scan, choices.reference, choices, within)
        reference = (light - dark) / longer
    elif spectrum.quantity == "counts" and counts is not None and counts.reference is not None:
        reference = counts.reference - (dark if choices.dark or counts.dark is None else counts.dark)
        scan.tell("reference-applied", "Its counts are divided by the reference scan stored with them.")
    else:
        # Programs write zeros or noise where they could not divide.
        if counts is not None and counts.reference is not None and counts.dark is not None:
            scan.drop(counts.reference <= counts.dark, "undefined-points", "where the reference was dark")
        return sample * _scale(scan, choices)
    if choices.reference_material is None:
        scan.tell(
            "reference-ideal",
            f"The reference is taken as 100%; for a mirror, give {option('reference_material')}.",
        )
    scan.drop(~(reference > 0), "undefined-points", "where the reference is missing, saturated or dark")
    return sample / reference


def _scale(scan: Scan, choices: Choices) -> float:
    """What turns the signal of a spectrum that needs no reference into a fraction."""
    spectrum, asked = scan.spectrum, choices.y_unit
    guessed = spectrum.inferred.get("y_unit")
    if _is_absorbance(spectrum, choices):
        return 1.0
    if spectrum.quantity == "counts" and not (asked and "quantity" in spectrum.inferred):
        raise Ambiguous(
            f"{scan.name} holds detector counts, which need a reference.",
            f"Give {option('reference')}, with {option('dark')} and {option('reference_material')} if you "
            "have them."
            + f" If the values are percentages, give {option('y_unit', 'percent')}."
            * ("quantity" in spectrum.inferred),
        )
    if asked is None and spectrum.y_unit == "other":
        raise Ambiguous(
            f"{scan.name} does not state the unit of its values. {guessed or ''}".strip(),
            f"Give {option('y_unit')}: fraction or percent.",
        )
    if asked is None:
        scan.tell("y-unit-inferred", guessed)
    elif spectrum.y_unit not in (asked, "other") and not guessed:
        scan.tell("y-unit-overridden", f"It says {spectrum.y_unit}, and is read as {asked} as asked.")
    return 0.01 if (asked or spectrum.y_unit) == "percent" else 1.0


def _companion(scan: Scan, file: SpectrumFile, choices: Choices, within: Span | None) -> tuple[Floats, float]:
    """A dark or reference file's signal at the sample's wavelengths, and how much longer it was exposed."""
    single = len(file.spectra) == 1
    other = open_scan(file, replace(choices, column=None) if single else choices, within)
    scan.notices += other.notices
    own, its = pair = scan.spectrum, other.spectrum
    stated = [one.quantity for one in pair if "quantity" not in one.inferred and one.quantity != "unknown"]
    if len(stated) == 2 and stated.count("counts") == 1:
        raise InputError(f"{scan.name} holds {stated[0]}, but {file.name} {stated[1]}. Give two of a kind.")
    values = _signal(its, choices)
    is_dark = file is choices.dark
    is_ratio = len(stated) == 2 and not is_dark and choices.y_unit is None
    if is_ratio and {own.y_unit, its.y_unit} == {"fraction", "percent"}:
        values = values * (0.01 if its.y_unit == "percent" else 100)
        scan.tell("y-unit-inferred", f"It is read as {own.y_unit}, and {file.name} as {its.y_unit}.")
    if not is_dark:
        values = np.where(saturated(its), np.nan, values)
    longer = 1.0
    if own.quantity == "counts" and own.exposure_s and its.exposure_s:
        longer = its.exposure_s / own.exposure_s
    if abs(longer - 1) > 1e-6:
        effect = "so it is not the sample's dark level" if is_dark else "and its counts are scaled to match"
        scan.tell("exposure-differs", f"{file.name} was exposed {longer:.4g} times as long, {effect}.")
    return resample(scan.wavelength_nm, other.wavelength_nm, values), longer


def _reference_reflectance(scan: Scan, material: str | SpectrumFile, geometry: Geometry) -> Floats:
    if isinstance(material, str):
        lit = f"{geometry.angle_deg:g}°, {geometry.polarization}"
        scan.tell("reference-applied", f"It is multiplied by the reflectance of bare {material} ({lit}).")
        return mirror_reflectance(material, scan.wavelength_nm, geometry)
    try:
        certificate = prepare(material)
    except Ambiguous as error:
        fix = "Give the certificate two columns, headed wavelength_nm and R, or R (%)."
        raise InputError(f"{error.cause} {fix}") from None
    scan.notices += certificate.notices
    scan.tell("reference-applied", f"It is multiplied by the values in {material.name}.")
    return resample(scan.wavelength_nm, certificate.wavelength_nm, certificate.values)
