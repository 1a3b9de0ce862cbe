"""Interpreting the headings and comments of a plain table of optical constants.

The *axis* is the column of wavelength, photon energy, wavenumber or frequency. The patterns match text in
lower case, and those for headings also expect punctuation to have been replaced by spaces.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from fabkit.core.units import WAVELENGTH, axis_unit, plain

_EPSILON = r"(?:relative )?(?:e|eps|epsilon|ε|permittivity|dielectric (?:constant|function))"
_INDEX = r"(?:(?:refractive |refraction )?index(?: of refraction)?(?: n)?|n(?: refractive index)?)"
_REAL, _IMAGINARY = r"(?:re|real(?: part)?(?: of)?)", r"(?:im|img|imag|imaginary(?: part)?(?: of)?)"
_EXTINCTION = r"extinction(?: ?coeff\w*| index)?"
# The longer spellings come first, so that "n imag" is not n with the qualifier "imag".
_QUANTITIES = {
    "ε2": rf"{_EPSILON}(?: r)? ?(?:2|''|i|{_IMAGINARY})|{_IMAGINARY} ?{_EPSILON}",
    "ε1": rf"{_EPSILON}(?: r)? ?(?:1|'|r|{_REAL})|{_REAL} ?{_EPSILON}|(?!e\b){_EPSILON}",
    "k": rf"{_INDEX} ?(?:''|{_IMAGINARY})|{_IMAGINARY} ?{_INDEX}|{_EXTINCTION}(?: [kκ])?"
    rf"|(?:k|κ|kappa)(?: {_EXTINCTION})?|extinktionskoeffizient(?: k)?",
    "n": rf"{_INDEX} ?(?:'|{_REAL})|{_REAL} ?{_INDEX}|{_INDEX}|refractiveindex|ri"
    r"|brech(?:zahl|ungsindex)(?: n)?",
    "α": r"α|alpha|abs(?:orption)? coeff\w*(?: α| alpha)?|a(?= (?:1 )?cm)",
}
_PATTERNS = {
    symbol: re.compile(rf"(?:{words})(?: (.*)|(?<=[nk])([oexyz\d]))?")
    for symbol, words in _QUANTITIES.items()
}
"""The pattern of each quantity's heading. Group 1 is a qualifier after a space, and group 2 a suffix as in
"no".
"""
_NO_UNIT = re.compile(r"a u|au|unitless|dimensionless|none|λ|lambda|[nkκ]")
"""Qualifiers that do not name a material, as in "n (a.u.)" or "n(λ)"."""
_OTHER_AXIS = r"(?:photon )?energ|freq|wave ?n|wellenz|omega|(?:e|f|hv|hν|ν|ω)\b"
_OTHER_LENGTH = re.compile(r"thick|depth|rough|length(?<!wavelength)(?<!wave length)|width|diameter|radius")
_OTHER_UNIT = re.compile(r"\b(?:[mcp]m|[kmgp]?hz|kev|rad|ry|hartree|met(?:er|re)s?)\b")
_AUXILIARY = re.compile(
    r"\b(?:err(?:or)?s?|std|stdev|sd|sigma|σ|unc\w*|temp\w*|group|dn|d[nk]|δ[nk]|delta [nk]|time|point|row"
    r"|pressure|humidity|thick\w*|rough\w*)\b"
)
_OTHER_SUBJECT = re.compile(rf"{_OTHER_LENGTH.pattern}|gap\b")
"""Words which show that a unit in a comment belongs to something other than the axis."""
_PER_NM = {"cm": 1e-7, "mm": 1e-6, "um": 1e-3, "nm": 1.0, "m": 1e-9}
"""The reciprocal of each unit of length, in 1/nm."""
_STATED_UNIT = re.compile(
    r"(?:^\W*(?=\S+$)|(?:wave ?lengths?|lambda|λ|\bwl|energy|energies|frequency|axis|\bunits?|\bvs)"
    r"(?:\W+(?:units?|values|is|are|given|in))*\W*)(?P<unit>(?:1 ?/ ?)?[^\W\d][^\s,;:)\]]*)"
)
"""A word that stands alone on a line, or that follows a name of the axis, and so may be its unit."""


@dataclass(frozen=True)
class HeadedQuantity:
    """The optical quantity that a heading names."""

    symbol: str
    """One of n, k, ε1, ε2, or α for the absorption coefficient."""
    qualifier: str
    """The rest of the heading, such as a sample's name, a crystal axis or the unit of α."""


def _normalize(heading: str) -> str:
    """Return a heading as lower-case words between single spaces, with primes written as apostrophes."""
    text = plain(heading).replace("′", "'").replace("’", "'").replace('"', "''").replace("”", "''")
    return " ".join(re.sub(r"[^\w']|_", " ", text).split())


def parse_quantity(heading: str) -> HeadedQuantity | None:
    """Return the optical quantity that a heading names, or None if it names none."""
    words = _normalize(heading)
    for symbol, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(words):
            qualifier = match[1] or match[2] or ""
            return HeadedQuantity(symbol, "" if _NO_UNIT.fullmatch(qualifier) else qualifier)
    after_name = re.fullmatch(r"(.+) ([nk])", words)
    return HeadedQuantity(after_name[2], after_name[1]) if after_name else None


def absorption_per_nm(heading: str) -> float | None:
    """Return the factor that converts an absorption coefficient with this heading to 1/nm.

    Return None if the heading has no unit, or if it mentions decibels or a power of ten.
    """
    text = plain(heading)
    unit = re.search(r"(?:/|\bper|\binv)[ _]?([cmun]?m)\b|\b([cmun]?m) ?\^?-1", text.replace("_", " "))
    scaled = re.search(r"db|10|\de", text)
    return _PER_NM[unit[1] or unit[2]] if unit and not scaled else None


def is_auxiliary(heading: str) -> bool:
    """Return whether a heading is clearly neither an axis nor a loss, such as an uncertainty or a
    temperature.
    """
    return _AUXILIARY.search(_normalize(heading)) is not None or "±" in heading


def names_wavelength(heading: str) -> bool:
    """Return whether a heading names a wavelength, in full or by an abbreviation such as "wl" or "x"."""
    words = _normalize(heading)
    has_name = WAVELENGTH.search(words) or re.match(r"(?:[wlx]|wl\d|lambda\d)\b", words)
    return bool(has_name) and not names_other_axis(heading)


def names_other_axis(heading: str) -> bool:
    """Return whether a heading names a photon energy, a frequency or a wavenumber."""
    return re.match(_OTHER_AXIS, _normalize(heading)) is not None


def is_axis(heading: str) -> bool:
    """Return whether a heading names an axis, or has an axis's unit without naming another length."""
    if parse_quantity(heading) or is_auxiliary(heading):
        return False
    if names_wavelength(heading) or names_other_axis(heading):
        return True
    return axis_unit(heading) is not None and not _OTHER_LENGTH.search(_normalize(heading))


def is_surely_axis(heading: str) -> bool:
    """Return whether a heading is unmistakably an axis, unlike "d (nm)", "x" or "f".

    It must name a wavelength, name another axis together with a unit, or consist of a unit alone.
    """
    words = _normalize(heading)
    if names_other_axis(heading):
        return axis_unit(heading) is not None
    return bool(WAVELENGTH.search(words)) or (axis_unit(heading) is not None and " " not in words.strip(" 1"))


def might_be_axis(heading: str) -> bool:
    """Return whether a heading starts like a wavelength. It is tried if no heading passes `is_axis`."""
    return not parse_quantity(heading) and re.match("wl|wave|lambda|length", _normalize(heading)) is not None


def heading_unit(heading: str) -> str | None:
    """Return the unit in an axis's heading, even one that cannot be converted, or None if it states none."""
    words = _normalize(heading)
    if names_wavelength(heading) and re.search(r" (?:a|ang)$", words):
        return "angstrom"
    other = _OTHER_UNIT.search(words)
    return axis_unit(heading) or (other[0] if other else None)


def stated_units(comments: Sequence[str]) -> set[str]:
    """Return the units that comments give the axis, as in "wavelength in µm" or "eV", but not "a 100 nm
    film".
    """
    found = (match["unit"] for line in comments for match in _STATED_UNIT.finditer(plain(line)))
    units = {axis_unit(word) for word in found}
    if any(re.search(r"(?:length|lambda|λ) ?[(\[]a[)\]]", plain(line)) for line in comments):
        units.add("angstrom")
    return {unit for unit in units if unit}


def mentioned_units(comments: Sequence[str], after: str = "") -> set[str]:
    """Return the units in comments that belong to no number, thickness or band gap, and so may be the axis's.

    `after` is a pattern that must directly precede the unit.
    """
    clauses = (clause for line in comments for clause in re.split(r"[,;] ", plain(line)))
    kept = (clause for clause in clauses if not _OTHER_SUBJECT.search(clause))
    texts = (re.sub(r"\b(?!1 ?/)\d[\d.,]* ?\S+", "", clause) for clause in kept)
    words = (word for text in texts for word in re.findall(rf"{after}(\S+)", text))
    return {unit for word in words if (unit := axis_unit(word))}


def other_quantity_word(comments: Sequence[str]) -> str | None:
    """Return a word in the comments which suggests that unheaded columns are not n and k, or None."""
    words = (
        r"permittivit\w*|dielectric (?:const|func)\w*|\b(?:eps(?:ilon)?|ε|e(?=[12]))[ _]?[12]?(?:e2)?\b"
        r"|\bpsi\b|absorption coeff\w*|\balpha\b(?![ -](?!per|in|cm)[a-z]{2})|\bk\W+n\b"
    )
    return next((match[0] for line in comments if (match := re.search(words, plain(line)))), None)


def names_n_and_k(comments: Sequence[str]) -> bool:
    """Return whether the comments mention n and k, or an extinction coefficient."""
    return any(re.search(r"\bn\W*(?:and )?k\b|extinction", plain(line)) for line in comments)
