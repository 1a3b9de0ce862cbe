"""Units in column headings: recognising spectral and time units, and converting an axis to nanometres.

A *normalised* heading is one that `normalize_heading` has returned.
"""

import re
import unicodedata

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError

MAX_HEADING_LENGTH = 200
"""The number of leading characters of a cell that are interpreted as a heading or a label. It is far more
than a real heading has, and bounds the time that regular expressions spend on a malformed file.
"""
RAMAN_SHIFT = "Raman shift (1/cm)"
"""The unit of a Raman spectrum's axis, which cannot be converted to a wavelength."""
AXIS_UNITS = ("nm", "um", "1/cm", "eV")
"""The units of a spectral axis that messages offer to the user."""
WAVELENGTH = re.compile(
    r"wave ?l[ea]n|wellenl|longueur|longitud|lunghezza|comprimento|golflengte|длина волны|波[長长]|파장|λ"
    r"|(?<![a-z])(?:lambda|lam|wl|wvl|wave)(?![a-z])"
)
"""Matches the word "wavelength", in several languages and abbreviations, in a normalised heading."""

DEGREES_PER_UNIT = {"deg": 1.0, "mdeg": 1e-3, "rad": 180 / np.pi, "mrad": 0.18 / np.pi}
"""The size in degrees of each unit in which an angle scan's axis may be."""
_ANGLE = re.compile(
    r"(?<![a-z])(?:angles?|[aá]ngulo|angolo|theta|aoi)(?![a-z])|winkel|θ|角度|入射角|угол|^\W*deg(?:rees?)?\W*$"
)
"""Matches the name of an angle of incidence in a normalised heading."""
_OTHER_ANGLE = re.compile(r"\d|two.?theta|azimut|phase|polari[sz]|analy[sz]|detector|contact")
"""Matches the headings of other angles, such as 2θ, and those of values at a stated angle."""

SECONDS = {
    spelling: seconds
    for seconds, spellings in (
        (1e-3, "ms msec msecs millisecond milliseconds"),
        (1.0, "s sec secs second seconds"),
        (60.0, "min mins minute minutes"),
        (3600.0, "h hr hrs hour hours"),
    )
    for spelling in spellings.split()
}
"""The length in seconds of each time unit, by its spelling."""

_HC_EV_NM = 1239.8419843320026
"""The product hc in eV·nm, which is exact in the SI."""
_NM_PER_UNIT = {"nm": 1.0, "um": 1e3, "angstrom": 0.1, "m": 1e9}
"""The length of each unit of wavelength in nm."""
_RECIPROCAL_UNITS = {"1/cm": 1e7, "eV": _HC_EV_NM, "meV": 1e3 * _HC_EV_NM, "THz": 299_792.458}
"""For each unit of wavenumber, energy or frequency, the constant C in λ (nm) = C / x."""
CONVERTIBLE_UNITS = (*_NM_PER_UNIT, *_RECIPROCAL_UNITS)

_SPELLINGS = {
    RAMAN_SHIFT: r"raman\w*|(?:delta|rel\.?) ?(?:1/cm|cm-1|wavenumbers?)",
    "nm": r"nm|nanomet(?:er|re)s?|нм",
    "um": r"um|microns?|micromet(?:er|re)s?|мкм",
    "1/cm": r"(?:1 ?)?/ ?cm(?![\^-]?[23])|cm ?\^?[({]?-1|cm[ _]?1"
    r"|(?:per|inv)[ _]?cm|wave ?numbers?|wellenzahl|см-1",
    "meV": r"mev",
    "eV": r"ev|electron ?volts?|эв",
    "THz": r"thz|terahertz",
    "angstrom": r"å|[aå]ngstr[oö]e?ms?",
    "m": r"(?<=[(\[_/])m(?=[)\]]|$)",
}
"""A regular expression for the ways in which a normalised heading may spell each unit."""
_PATTERNS = {
    unit: re.compile(rf"(?<![^\W\d_])(?:{spelling})(?![^\W\d_])") for unit, spelling in _SPELLINGS.items()
}
"""Matches a spelling of each unit that is not part of a longer word. The first unit that matches wins."""


def normalize_heading(heading: str) -> str:
    """Return a heading in lower case, with µ as u, plain digits and hyphens, and camelCase split into words.

    Only the first `MAX_HEADING_LENGTH` characters are kept.
    """
    text = unicodedata.normalize("NFKC", heading[:MAX_HEADING_LENGTH])
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", text)
    return " ".join(text.lower().replace("μ", "u").replace("−", "-").replace("–", "-").split())


def axis_unit(heading: str) -> str | None:
    """Return the unit that a heading such as "Wavelength (µm)" states, or None if it states none.

    The unit is one of `CONVERTIBLE_UNITS`, or `RAMAN_SHIFT`.
    """
    text = normalize_heading(heading)
    return next((unit for unit, pattern in _PATTERNS.items() if pattern.search(text)), None)


def angle_unit(heading: str) -> str | None:
    """Return the unit of a heading such as "Angle (°)", "" if it states none, or None if it is no angle."""
    text = normalize_heading(heading)
    if not _ANGLE.search(text) or _OTHER_ANGLE.search(text):
        return None
    unit = re.search(
        r"(?<![a-z])(m|milli)?(deg(?:rees?|rés?)?|grad(?:os?|i)?|rad(?:ians?)?|°)(?![a-z])", text
    )
    return "" if unit is None else "m" * bool(unit[1]) + ("rad" if unit[2].startswith("rad") else "deg")


def to_nm(x: Floats, unit: str) -> Floats:
    """Return the vacuum wavelengths in nm of an axis in `unit`. A zero wavenumber or energy gives infinity.

    A converted value is rounded to six decimals if that changes it by less than a relative 1e-14, which
    removes the floating-point error of the conversion. Raises `InputError` if `unit` is not one of
    `CONVERTIBLE_UNITS`.
    """
    if unit not in CONVERTIBLE_UNITS:
        raise InputError(f"An axis in {unit} is not a wavelength. Use one in {', '.join(AXIS_UNITS)}.")
    with np.errstate(all="ignore"):
        nm = x * _NM_PER_UNIT[unit] if unit in _NM_PER_UNIT else _RECIPROCAL_UNITS[unit] / x
        # 1.001 µm is 1001 nm, not 1000.9999999999999, which would fall outside a range that starts there.
        return nm if unit == "nm" else np.where(np.abs(nm - nm.round(6)) < 1e-14 * nm, nm.round(6), nm)
