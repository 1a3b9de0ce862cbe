"""Dark and reference scans: R = (sample − dark) ÷ (reference − dark) × R of the reference."""

from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Bools, Floats, last_digit
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.materials.indices import index_of, tables_in
from fabkit.spectra.choices import Ambiguous, Choices, Span
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import level
from fabkit.spectra.power import DECIBELS, LOSS, POWER_UNITS
from fabkit.spectra.scan import Scan, merge_repeats, open_linear, open_raw

_FULL_SCALES = (4095.0, 16383.0, 32767.0, 65535.0, 262143.0)
_DIMMEST_FRACTION = 0.02


@dataclass(frozen=True)
class Geometry:
    """How the reference was lit."""

    angle_deg: float
    polarization: str
    ambient: float


def clipped(values: Floats, full_scale: float | None = None) -> Bools:
    """The points at which a detector ran into its ceiling.

    Where that is not known, it shows as three or more equal maxima in a row, with an edge that is steeper
    than rounding could make it.
    """
    defined = np.where(np.isnan(values), -np.inf, values)
    top = defined.max()
    if full_scale and top >= 0.999 * full_scale:
        return np.asarray(defined >= 0.999 * full_scale)
    at_top = np.asarray(defined == top)
    if top in _FULL_SCALES and not at_top.all():
        return at_top
    if not np.any(at_top[:-2] & at_top[1:-1] & at_top[2:]):
        return np.zeros(values.size, bool)
    beside = np.flatnonzero(at_top[:-1] != at_top[1:])
    drops = np.abs(values[beside] - values[beside + 1])
    return at_top & bool(np.any(drops > max(1.5 * last_digit(values), 1e-4 * abs(top))))


def saturated(spectrum: Curve) -> Bools:
    """The points that rest on a saturated reading, or that are clamped at its top absorbance."""
    counts = spectrum.counts
    if counts is not None:
        scans = [scan for scan in (counts.sample, counts.reference) if scan is not None]
        return np.asarray(np.any([clipped(scan, counts.full_scale) for scan in scans], axis=0))
    if spectrum.quantity in ("counts", "absorbance"):
        return clipped(spectrum.y)
    return np.zeros(spectrum.y.size, bool)


def resample(wavelength_nm: Floats, own_nm: Floats, values: Floats) -> Floats:
    """Another scan's values at these wavelengths: NaN beyond its ends, and next to its undefined points."""
    # The same detector, perhaps written with fewer digits.
    if own_nm.shape == wavelength_nm.shape and np.allclose(own_nm, wavelength_nm, rtol=2e-5, atol=0):
        return values
    known = np.isfinite(own_nm)
    if not known.any():
        return np.full(wavelength_nm.size, np.nan)
    grid, means = merge_repeats(own_nm[known], values[known])
    return np.asarray(np.interp(wavelength_nm, grid, means, left=np.nan, right=np.nan))


def mirror_reflectance(material: str, wavelength_nm: Floats, geometry: Geometry) -> Floats:
    """Fresnel's R of a thick, bare piece of a built-in material; NaN where its table ends."""
    low, high = next(tables_in(material)).range_nm
    inside = (wavelength_nm >= low) & (wavelength_nm <= high)
    reflectance = np.full(wavelength_nm.size, np.nan)
    if inside.any():
        epsilon = (index_of(material, wavelength_nm[inside]) / geometry.ambient) ** 2
        cosine = np.cos(np.radians(geometry.angle_deg))
        normal = np.sqrt(epsilon - 1 + cosine**2)
        s = np.abs((cosine - normal) / (cosine + normal)) ** 2
        p = np.abs((epsilon * cosine - normal) / (epsilon * cosine + normal)) ** 2
        reflectance[inside] = {"s": s, "p": p, "unpolarized": (s + p) / 2}[geometry.polarization]
    return reflectance


def or_baseline() -> str:
    """The other way out, for a spectrum that is no fraction."""
    return f" To fit it under an unknown lamp, give {option('baseline')}."


def check_relative(scan: Scan, choices: Choices) -> None:
    """Refuse a power, or decibels that may be one, where a fraction is needed and no reference is given."""
    if choices.reference is not None:
        return
    if scan.spectrum.y_unit == "mW":
        raise Ambiguous(
            f"{scan.name} holds a power in {scan.unit}, which needs a reference.",
            f"Give {option('reference')}, a scan without the sample. If the values are already relative to "
            f"one, give {option('y_unit', 'dB' if scan.unit == 'dBm' else 'fraction')}.{or_baseline()}",
        )
    if scan.unit in DECIBELS and scan.is_unit_guessed and not scan.spectrum.is_loss:
        raise Ambiguous(
            f"{scan.name} does not state the unit of its values, which look like dB or dBm.",
            f"Give {option('y_unit', 'dB')} if they are relative, and otherwise {option('reference')}.",
        )


def is_absorbance(spectrum: Curve, choices: Choices) -> bool:
    if spectrum.quantity == "absorbance":
        return choices.quantity in (None, "absorbance") or "quantity" not in spectrum.inferred
    return choices.quantity == "absorbance" and spectrum.quantity != "counts"


def _signal(spectrum: Curve, choices: Choices) -> Floats:
    """Values that are proportional to the light, less any dark scan stored with them."""
    counts = spectrum.counts
    if is_absorbance(spectrum, choices):
        return np.asarray(10.0**-spectrum.y)
    if spectrum.quantity == "counts" and counts is not None:
        return counts.sample if choices.dark or counts.dark is None else counts.sample - counts.dark
    return spectrum.y


def ratio(scan: Scan, choices: Choices, within: Span | None) -> Floats:
    """The sample relative to its reference, as a fraction."""
    values, is_ratio = referenced(scan, choices, within)
    return values if is_ratio else values * _scale(scan, choices)


def on_any_scale(scan: Scan, choices: Choices, within: Span | None) -> Floats:
    """The light, whatever its unit. Unless it could be a fraction, its bright parts are brought to 1."""
    values, is_ratio = referenced(scan, choices, within, any_scale=True)
    is_stated = not (is_ratio or scan.is_unit_guessed or is_absorbance(scan.spectrum, choices))
    values = values * (0.01 if is_stated and scan.unit == "percent" else 1)
    lit = values[scan.kept & np.isfinite(values)]
    # A narrow line on darkness is bright, and a spike of a few points is not.
    bright = max(level(lit), 1e-3 * float(np.partition(lit, -4)[-4]) if lit.size > 4 else 0.0)
    if not bright > 0:
        raise InputError(
            f"{scan.name} holds no light: hardly a value is above zero. "
            f"Check {option('dark')} and {option('y_unit')}."
        )
    if _DIMMEST_FRACTION <= bright <= 1:
        return values
    scan.tell("values-scaled", f"Its values are divided by {bright:.6g}, the level of its bright parts.")
    return values / bright


def referenced(
    scan: Scan, choices: Choices, within: Span | None, *, any_scale: bool = False
) -> tuple[Floats, bool]:
    """The light less its dark scan and over its reference, and whether there was a reference.

    With `any_scale` a constant factor does not matter, so the reference may be of another kind.
    """
    spectrum, counts = scan.spectrum, scan.spectrum.counts
    if is_absorbance(spectrum, choices):
        caveat = (
            ""
            if choices.quantity or spectrum.is_reflected
            else f" That is T; if A is log(1/R), give {option('quantity', 'reflectance')}."
        )
        scan.tell("absorbance-converted", f"Absorbance A is converted to a fraction as 10^−A.{caveat}")
    dark = _companion(scan, choices.dark, choices, within, True)[0] if choices.dark else 0.0
    sample = _signal(spectrum, choices) - dark
    if choices.reference:
        light, longer = _companion(scan, choices.reference, choices, within, not any_scale)
        reference = (light - dark) / longer
    elif spectrum.quantity == "counts" and counts is not None and counts.reference is not None:
        reference = counts.reference - (dark if choices.dark or counts.dark is None else counts.dark)
        scan.tell("reference-applied", "Its counts are divided by the reference scan stored with them.")
    else:
        # Programs write zeros or noise where they could not divide.
        if counts is not None and counts.reference is not None and counts.dark is not None:
            scan.drop(counts.reference <= counts.dark, "undefined-points", "where the reference was dark")
        return sample, False
    if choices.reference_material is None and not any_scale:
        scan.tell(
            "reference-ideal",
            f"The reference is taken as 100%; for a mirror, give {option('reference_material')}.",
        )
    scan.drop(~(reference > 0), "undefined-points", "where the reference is missing, saturated or dark")
    return sample / reference, True


def _scale(scan: Scan, choices: Choices) -> float:
    """What turns the signal of a spectrum that needs no reference into a fraction."""
    spectrum, asked = scan.spectrum, choices.y_unit
    guessed = spectrum.inferred.get("y_unit")
    if is_absorbance(spectrum, choices) or scan.unit in DECIBELS:
        return 1.0
    if asked == "counts" or (
        spectrum.quantity == "counts" and not (asked and "quantity" in spectrum.inferred)
    ):
        raise Ambiguous(
            f"{scan.name} holds detector counts, which need a reference.",
            f"Give {option('reference')}, with {option('dark')} and {option('reference_material')} if you "
            f"have them.{or_baseline()}"
            + f" If the values are percentages, give {option('y_unit', 'percent')}."
            * ("quantity" in spectrum.inferred),
        )
    if asked is None and spectrum.y_unit == "other":
        raise Ambiguous(
            f"{scan.name} does not state the unit of its values. {guessed or ''}".strip(),
            f"Give {option('y_unit')}: fraction or percent, or for decibels dB or {LOSS}.{or_baseline()}",
        )
    if asked is None:
        scan.tell("y-unit-inferred", guessed)
        if spectrum.y_unit == "percent" and 0 < np.nanmax(spectrum.y, initial=0) <= 1:
            scan.tell(
                "y-unit-doubtful",
                "It is read as percent, as it says, but no value is above 1. Check for fractions.",
            )
    elif spectrum.y_unit not in (asked, "other") and not guessed:
        scan.tell("y-unit-overridden", f"It says {spectrum.y_unit}, and is read as {asked} as asked.")
    return 0.01 if (asked or spectrum.y_unit) == "percent" else 1.0


def _companion(
    scan: Scan, file: SpectrumFile, choices: Choices, within: Span | None, alike: bool
) -> tuple[Floats, float]:
    """A dark or reference file's signal at the sample's wavelengths, and how much longer it was exposed."""
    other = _open_beside(scan, file, choices, within)
    scan.notices += other.notices
    if alike:
        _check_alike(scan, other)
    own, its = pair = scan.spectrum, other.spectrum
    stated = [one.quantity for one in pair if "quantity" not in one.inferred and one.quantity != "unknown"]
    if alike and len(stated) == 2 and stated.count("counts") == 1:
        raise InputError(f"{scan.name} holds {stated[0]}, but {file.name} {stated[1]}. Give two of a kind.")
    values = _signal(its, choices)
    is_dark = file is choices.dark
    is_ratio = len(stated) == 2 and not is_dark and choices.y_unit is None
    if (scan.unit in DECIBELS) != (other.unit in DECIBELS):
        own_unit = choices.y_unit if choices.y_unit == "percent" else own.y_unit
        values = values * (0.01 if its.y_unit == "percent" else 1) * (100 if own_unit == "percent" else 1)
        scan.tell("y-unit-inferred", f"It is read as {scan.unit}, and {file.name} as {other.unit}.")
    elif is_ratio and {own.y_unit, its.y_unit} == {"fraction", "percent"}:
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


def _unit_beside(scan: Scan, other: Scan, *, is_dark: bool) -> str | None:
    """The unit to read a dark or reference scan in, if it states none. It is mostly the sample's."""
    its = other.spectrum
    if not other.is_unit_guessed or its.is_loss:
        return None
    if scan.unit in DECIBELS:
        if its.y_unit != "dB" and not (scan.is_unit_guessed or scan.is_unit_asked):
            raise InputError(
                f"{scan.name} is in {scan.unit}, but {other.name} states no unit and does not look like "
                "decibels. Head its column with the unit, such as power (dBm) or power (mW)."
            )
        unit = scan.unit
    elif its.y_unit == "dB" and not is_dark:
        unit = "dBm" if scan.spectrum.y_unit == "mW" else "dB"
    else:
        # A dark scan's offset may well be negative.
        other.spectrum = replace(its, y_unit="other") if its.y_unit == "dB" else its
        if scan.unit not in POWER_UNITS:
            return None
        unit = scan.unit
    if not scan.is_unit_asked or unit != scan.unit:
        other.tell("y-unit-inferred", f"It states no unit, and is read as {unit}, to go with {scan.name}.")
    return unit


def _open_beside(scan: Scan, file: SpectrumFile, choices: Choices, within: Span | None) -> Scan:
    """A dark or reference scan in linear power. The user's unit does not overrule one that it states."""
    single = len(file.spectra) == 1
    other = open_raw(file, replace(choices, column=None) if single else choices, within)
    unit = _unit_beside(scan, other, is_dark=file is choices.dark)
    if unit is None and other.spectrum.y_unit == scan.stated_unit and scan.unit in POWER_UNITS:
        unit = choices.y_unit
    if scan.is_unit_guessed and not scan.is_unit_asked and scan.unit == "dB" and not scan.spectrum.is_loss:
        # The sample's unlabelled decibels are dBm if those of the scan beside it are.
        other = open_linear(other, unit)
        other.spectrum = replace(other.spectrum, y_unit=scan.spectrum.y_unit)
        return other
    return open_linear(other, unit)


def _check_alike(scan: Scan, other: Scan) -> None:
    """A power over a fraction, or over counts, has no meaning as a fraction."""
    kinds = [
        "a power"
        if one.spectrum.y_unit == "mW"
        else "counts"
        if one.spectrum.quantity == "counts"
        else "a ratio"
        for one in (scan, other)
    ]
    if kinds[0] != kinds[1] and (scan.unit in POWER_UNITS or other.unit in POWER_UNITS):
        units = [f" in {one.unit}" * (one.unit in POWER_UNITS) for one in (scan, other)]
        raise InputError(
            f"{scan.name} holds {kinds[0]}{units[0]}, but {other.name} {kinds[1]}{units[1]}. Give two of a "
            "kind, and head each column with its unit."
        )
