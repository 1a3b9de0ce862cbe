"""The parser of column headings, which every reader uses with its own `Schema`, a table of quantities.

A heading has up to four parts. In "1 − R, wafer 7 (%)", the *name* is R, the *modifier* "1 −" alters that
quantity, "wafer 7" is free text, called the *qualifier*, and the *unit* is percent. A unit that follows a
number, as in "600 nm" or "3 dB coupler", is free text too.
"""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache

from fabkit.core.units import MA_PER_CM2, MILLIWATTS, RAMAN_SHIFT

MAX_HEADING_LENGTH = 200
"""The number of leading characters of a cell that are interpreted as a heading or a label. It is far more
than a real heading has, and bounds the time that regular expressions spend on a malformed file.
"""
CACHE_SIZE = 16_384
"""The number of parsed headings that are kept, since readers pass over a wide table's headings repeatedly."""

_PLAIN_CHARACTERS = str.maketrans("μ−–′’∆", "u--''δ")
_LENGTHS = ("cm", "mm", "um", "nm", "m")
_SPELLINGS = {
    RAMAN_SHIFT: r"raman\w*(?: shifts?)?|(?:delta|rel\.?) ?(?:1/cm|cm\^?-1|wavenumbers?)",
    "nm": r"nm|nanomet(?:er|re)s?|нм",
    "um": r"um|microns?|micromet(?:er|re)s?|мкм",
    "angstrom": r"å|[aå]ngstr[oö]e?ms?",
    "meV": "mev",
    "eV": r"ev|electron ?volts?|эв",
    "THz": "thz|terahertz",
    "Hz": "[kmgp]?hz",
    "deg": r"deg(?:rees?|rés?)?(?! ?c\b)",
    "percent": r"percent(?:age)?|prozent|pct",
    "fraction": r"fraction|0 ?(?:-|to|\.\.) ?1(?![\d.])",
    "an unsupported unit": r"pp[mb]|‰|per ?mille?|dbw|mdb|nepers?|kev|hartree|arc ?(?:min|sec)\w*|rad ?/ ?\w+"
    r"|(?<=[(\[])(?:[kf]w|mau|mod)",
    "dBm": r"dbmw?(?:/nm)?",
    "dB/length": r"db[ _]?(?:/|per)[ _]?[cmuk]?m",
    "dB": r"db|de[cz]ibels?",
} | {
    f"1/{m}": rf"(?:1 ?/|per|inv)[ _]?{m}|{m} ?\^?[({{]?-1[)}}]?" + r"|cm[ _]?1|см-1" * (m == "cm")
    for m in _LENGTHS
}
"""The spellings that are units wherever they stand. Of several in one heading, the first listed counts."""
_SHORT_SPELLINGS = {
    "angstrom": r"(?<=[(\[/])a|ang",
    "m": r"m|met(?:er|re)s?",
    "in": r'in|inch(?:es)?|"',
    "A": r"a|amps?",
    "deg": r"grad(?:os?|i)?",
    "mdeg": r"m(?:illi)?deg(?:rees?)?",
    "rad": r"rad(?:ians?)?",
    "mrad": r"m(?:illi)?rad(?:ians?)?",
    **{f"1/{length}": rf"/ ?{length}" for length in _LENGTHS},
    **{unit: rf"{unit.lower()}(?:atts?)?(?:/nm)?" for unit in MILLIWATTS},
    **{
        unit: unit[:-1].replace("mA", "m ?a").lower().replace("/", r"(?:mps)?[\W_]*(?:per.?)?") + r"[\W_]*2"
        for unit in MA_PER_CM2
    },
}
"""Spellings that could also be free text, as in "sample A". They are units only in brackets or at the end of
a heading, and only if the schema has that unit. A unit that is in neither table is spelled as its symbol.
"""
_NUMBER = r"\d[\d.]*(?:e[-+]?\d+)?"
_OPERATION = re.compile(
    r"(?:[*×·x] ?)?(?<![\w.])(?:10 ?\^ ?[({]?[-+]?|1e[-+]?|(?<=[(\[*×x])10-)\d+"  # ×10^-3
    r"|(?:\^|\*\*) ?[-+(]*[\d.]+|√|\|(?=.+\|)|δ(?= ?[a-zλθεκ])"  # n^2, √R, |r|, ΔR
    rf"|^(?:{_NUMBER} ?(?:[*×·/+]|x )|(?:1|100)(?:\.0)? ?-|-(?!-)|\d+ ?(?=θ|theta|[rtnk]$))"  # 1/λ, 1-R, 2θ
    rf"|[*×·] ?(?:{_NUMBER}|(?=[^\W\d]))|(?:(?<=[^\d ]) ?|(?<=[a-z]\d))/ ?{_NUMBER}"  # R*100, n·d, λ/2
    r"|(?<![a-z])x ?10+[\W_]*$|/(?= ?(?:λ|lambda))|^d(?=[rt] ?/)|^delta(?=[rt]$)"  # R x10, a/λ, dR/dλ
    r"|\b(?:sqrt|log(?:10)?|lg|ln)(?=\(\w|[ _]?(?:[rtnk]\b|λ))|\bf(?=\(r\))"  # log R, F(R)
    r"|\b(?:tan|cos|sin)(?=[ (_]?(?:[θψδ]|theta|angle))"  # sin θ
    r"|(?<=\b[rtnk]) ?[-+/] ?[rtnk]0?$|(?<=\b[rt][sp]) ?[-+/] ?[rt][sp]$"  # R+T, n/n0, Rp/Rs
)
"""Matches a modifier: a power, a factor, a complement, a sign, a function, a difference or a ratio."""
_POSSIBLE_OPERATION = re.compile(
    rf"[-+] ?(?:{_NUMBER}|(?:λ|lambda|[tx])_?0)[\W_]*$|(?<![a-z])(?:squared?|sqrt|log(?:10)?|inverse"
    r"|reciprocal|offset|shift|change|diff(?:erence)?|delta|derivative|amplitude|phase|angular|minus \w+)"
    r"(?![a-z])"
)
"""Matches an offset or a word that is a modifier beside a bare name ("n-1"), but not in "n, wafer-1"."""
_UNCERTAINTY = re.compile(
    r"(?<![a-z])(?:err(?:or)?s?|std(?:ev|err|dev)?|sd|sigma|unc(?:ert\w*)?|residual)(?![a-z])|[±σ]"
)


@lru_cache(maxsize=CACHE_SIZE)
def normalize_heading(heading: str) -> str:
    """Return a heading in lower case, with µ as u, ² as ^2, plain hyphens, and camelCase split into words."""
    text = unicodedata.normalize("NFKC", re.sub("[⁻⁰¹²³⁴-⁹]+", r"^\g<0>", heading[:MAX_HEADING_LENGTH]))
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])|(?<=[a-zA-Z])(?<!\bm)(?=dB)", " ", text)
    return " ".join(text.lower().translate(_PLAIN_CHARACTERS).split())


@lru_cache(maxsize=CACHE_SIZE)
def heading_key(heading: str) -> str:
    """Return a heading without case, spaces or punctuation, so that "Time (s)" and "time_s" are equal."""
    return re.sub(r"[\W_]|percent", "", re.sub(r"\bsec(?:ond)?s?\b", "s", normalize_heading(heading)))


@dataclass(frozen=True)
class Entry:
    """One quantity of a schema."""

    names: str
    """A regular expression for its names, as lower-case words with spaces in place of punctuation."""
    units: Mapping[str, float] = field(default_factory=lambda: {"": 1.0})
    """The size of each accepted unit in the unit that the reader uses. The key "" accepts a lack of one."""
    typical: tuple[float, float] = (0.0, float("inf"))
    """The plausible range, which decides whether the point in 2.950 is a decimal or a thousands separator."""
    limits: tuple[float, float] = (-1e15, 1e15)
    """Values outside this range are refused."""


@dataclass(frozen=True)
class Heading:
    """The parts of a heading. Each is empty if the heading lacks it."""

    quantities: tuple[str, ...]
    """The keys of the entries that it names, in the schema's order."""
    qualifier: str
    modifier: str
    unit: str
    unknown_unit: str
    """The qualifier, if it stands where a unit would: in brackets or after a slash. It may be free text."""
    is_uncertainty: bool

    @property
    def quantity(self) -> str:
        return self.quantities[0] if self.quantities else ""


class Schema:
    """The quantities that one kind of file may hold. `parse` returns the `Heading` in a text."""

    def __init__(self, **entries: Entry) -> None:
        self.entries = entries
        self.parse = lru_cache(maxsize=CACHE_SIZE)(self._parse)
        self._names = {
            key: re.compile(rf"(?<![a-z])(?:{one.names})(?![a-z])") for key, one in entries.items()
        }
        self._expected = dict.fromkeys(unit for one in entries.values() for unit in one.units if unit)
        spellings = [(unit, rf"(?<![^\W\d_])(?:{text})(?![^\W\d_])") for unit, text in _SPELLINGS.items()]
        spellings += [("percent", "%"), ("deg", "°(?![cf])")]
        short = {
            unit: f"(?:{_SHORT_SPELLINGS.get(unit, re.escape(unit.lower()))})" for unit in self._expected
        }
        for unit, text in short.items():
            spellings += [(unit, rf"(?<=[(\[]) ?(?:in )?{text}\.? ?(?=[)\]])")]
            spellings += [(unit, rf"(?:(?<![^\W_])|(?=/))(?:in[ _])?{text}(?=[._ ]*$)")]
        self._symbols = [unit for unit, _ in spellings]
        self._units = re.compile("|".join(f"({pattern})" for _, pattern in spellings))
        # A unit may also follow its name without a space, as in "thicknessnm".
        names = "|".join(entry.names for entry in entries.values())
        self._joined = re.compile(rf"(?=\w{{3}})({names})((?=[a-z])(?:{'|'.join(short.values())}))")

    def scale(self, heading: Heading) -> float | None:
        """Return the size of a heading's unit, or None unless it is just a name with an accepted unit."""
        is_plain = heading.quantity and not (heading.qualifier or heading.modifier or heading.is_uncertainty)
        return self.entries[heading.quantity].units.get(heading.unit) if is_plain else None

    def _parse(self, heading: str) -> Heading:
        # Only their case tells porous silicon and lithium niobate from the angle Psi and the logarithm ln.
        original = normalize_heading(re.sub(r"[pP]Si|LN(?!\()", "material", heading[:MAX_HEADING_LENGTH]))
        text, unit = self._split_unit(original)
        operation = _OPERATION.search(text)
        modifier = match[0].strip() if (match := operation or _POSSIBLE_OPERATION.search(text)) else ""
        quantities, qualifier = self._find_names(text.replace(modifier, " ", 1))
        if modifier and not operation and (qualifier or not quantities):
            modifier, (quantities, qualifier) = "", self._find_names(text)
        if not qualifier:  # The unit tells a current density that is headed "I" from a current.
            quantities = tuple(sorted(quantities, key=lambda key: unit not in self.entries[key].units))[:1]
        if not (quantities or unit) and (joined := self._joined.fullmatch(original)):
            return self._parse(f"{joined[1]} {joined[2]}")
        last = re.search(r"[(\[/]([^(\[]*\w[^(\[]*?)[)\]]?$", text)
        unknown_unit = last[1] if last and not unit and heading_key(last[1]) == heading_key(qualifier) else ""
        return Heading(
            quantities, qualifier, modifier, unit, unknown_unit, bool(_UNCERTAINTY.search(original))
        )

    def _split_unit(self, text: str) -> tuple[str, str]:
        """Return a text without its units, and the one that counts: the first listed, if any is expected."""
        units, parts, start = [], [], 0
        for match in self._units.finditer(text):
            unit, before = self._symbols[(match.lastindex or 1) - 1], text[start : match.start()]
            # Only a separate number makes free text of an expected unit, so that "ch1 dBm" is in dBm.
            amount = r"(?<![\w.])[\d.]+ ?$" if unit in self._expected and unit != "percent" else r"\d[ _]?$"
            if match[0].startswith(("/", "1/", "in ")) or not re.search(f"(?<! x1){amount}", before):
                units.append(unit)
                parts.append(re.sub(r"(?:[(\[/,]|(?<![a-z])in)?[ _]*$", "", before))
                start = len(text) - len(text[match.end() :].lstrip(" .)]_"))
        ranked = sorted(units, key=lambda unit: (unit not in self._expected, self._symbols.index(unit)))
        return " ".join(" ".join([*parts, text[start:]]).split()), ranked[0] if ranked else ""

    def _find_names(self, text: str) -> tuple[tuple[str, ...], str]:
        """Return the quantities that a text names, and the words that the first of them leaves."""
        words = " ".join(re.sub(r"[^\w'=]|_", " ", re.sub(r'(?<=\w)["”]', "''", text)).split())
        found = tuple(key for key, pattern in self._names.items() if pattern.search(words))
        if exact := tuple(key for key in found if self._names[key].fullmatch(words)):
            return exact, ""
        return found, " ".join((self._names[found[0]].sub(" ", words, 1) if found else words).split())
