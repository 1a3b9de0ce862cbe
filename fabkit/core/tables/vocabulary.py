"""The words and units by which a heading is told from a note, and a summary from a row of data."""

import re
from functools import lru_cache

from fabkit.core.tables.numbers import UNIT, is_number
from fabkit.core.tables.table import bare
from fabkit.core.units import SECONDS, WAVELENGTH, axis_unit, plain

_UNIT = re.compile(
    rf"[(\[].*[)\]]|{UNIT}|%\s?[RT]|W|A(?: ?/ ?cm\^?[2²])|(?:dBm?|[muµμnp]?W)/[cn]?m"
    r"|nm\.|-+|a\.? ?u\.?|arb.*|counts|fraction|percent|degrees?|seconds|minutes|microns?|units?",
    re.IGNORECASE,
)
_QUANTITY = (
    rf"(?:{WAVELENGTH.pattern})\w*|wave ?numbers?|wellenzahl|energ\w+|frequen\w+|r[eé]fle\w+"
    r"|transmi\w+|absorb\w+|intensit\w+|counts|power|loss|time|duration|current|density|thickness|depth"
    r"|porosity|index|angle|temperature|voltage"
)
_NAMES_A_QUANTITY = re.compile(rf"(?<![a-z])(?:{_QUANTITY})(?![a-z])")
_ROW_NAMES = r"(?:step|run|sample|wafer|layer|etch|test|)[ _]?(?:name|id|no|nr|number|label|#|)\.?"
_WHOLE_HEADING = re.compile(
    rf"(?:etch(?:ing)?[ _])?(?:{_QUANTITY})(?:[ _]density)?|[xyrtnkj]|(?:e|eps|ε)[12]"
    r"|[rt][sp]|abs\.?|spectrum|file"
    r"|[^\d,;:=]{0,30}?"
    rf"(?:[(\[] ?(?:{plain(UNIT)}|a|v|w|k|ma/cm2|cm-1|-|a\.?u\.?) ?[)\]]"
    rf"|(?:_|[/,] ?)(?:{plain(UNIT)}|cm2|cm-1))"
    rf"|(?:etch )?(?:{_QUANTITY}|[rtji])(?: density)?,? ?(?:in )?(?:{plain(UNIT)}|cm-1)\.?"
    rf"|% ?(?:{_QUANTITY}|[rt])"
)
_SUMMARY = re.compile(
    r"\s*(?:grand total|totals?|sum|summe|mean|mittelwert|average|avg|median|min(?:imum)?|max(?:imum)?|peak"
    r"|std\.? ?(?:dev)?|stdev|sd|standard deviation)(?: (?:of .*|value|[RT]))?\W*",
    re.IGNORECASE,
)


@lru_cache(maxsize=4096)
def heading_score(cell: str) -> int:
    """2 for a heading such as "Time (s)" or "R", 1 for words that name a quantity, and otherwise 0."""
    text = plain(cell)
    if not text or is_number(text):
        return 0
    if _WHOLE_HEADING.fullmatch(text) or (are_units([cell.strip()]) and text[0] not in "-(["):
        return 2
    return int(_NAMES_A_QUANTITY.search(text) is not None)


def is_clear_heading(cell: str) -> bool:
    return heading_score(cell) == 2


def heads_an_axis(cell: str) -> bool:
    return is_clear_heading(cell) and bool(axis_unit(cell) or WAVELENGTH.search(plain(cell)))


def heads_row_names(cell: str) -> bool:
    """Whether a column so headed only names or numbers its rows."""
    return re.fullmatch(_ROW_NAMES, plain(cell)) is not None


def names_a_summary(cell: str) -> bool:
    return _SUMMARY.fullmatch(cell[:200]) is not None


def are_units(cells: list[str]) -> bool:
    # Only beside a time are A and V surely amperes and volts, and no samples' names.
    symbols = ("A", "V") if any(cell.strip("()[]") in SECONDS for cell in cells) else ()
    return all(cell in symbols or _UNIT.fullmatch(cell[:200]) for cell in cells if cell)


def with_unit(heading: str, unit: str) -> str:
    """A heading that ends in its unit, once."""
    unit = unit.strip("()[] -")
    words = re.split(r"[\W_]+", heading[:200])
    endings = {bare("".join(words[start:])) for start in range(len(words))} if unit else set()
    stated = "%" in heading if unit == "%" else bare(unit) in endings
    return heading if not unit or stated else f"{heading} ({unit})".strip()


def clashing_units(heading: str) -> tuple[str, str] | None:
    """The two units of a heading such as "depth_nm (µm)", which a row of units or the cells contradict."""
    match = re.fullmatch(r"[^\d]*[ _(\[/]([^\s\d_(\[/)\]]+|1/cm|cm-1)[)\]]? \(([^()]+)\)", heading[:200])
    if match is None:
        return None
    for meaning in (
        lambda unit: axis_unit(f"({unit})"),
        lambda unit: SECONDS.get(plain(unit)),
        {"%": "%", "dB": "dB", "dBm": "dB", "fraction": "fraction"}.get,
    ):
        first, second = map(meaning, match.groups())
        if first and second and first != second:
            return match[1], match[2]
    return None
