"""The words and units that distinguish a heading from a note, and a summary from a row of data.

A cell is *normalised* by `normalize_heading`, which gives lower case, single spaces and u in place of µ.
"""

import re
from functools import lru_cache

from fabkit.core.tables.axes import WAVELENGTH, axis_unit, parse_axis
from fabkit.core.tables.numbers import UNIT, is_number
from fabkit.core.tables.schema import MAX_HEADING_LENGTH, heading_key, normalize_heading
from fabkit.core.units import SECONDS

_UNIT = re.compile(
    rf"[(\[].*[)\]]|{UNIT}|%\s?[RT]|W|A(?: ?/ ?cm\^?[2²])|(?:dBm?|[muµμnp]?W)/[cn]?m"
    r"|nm\.|-+|a\.? ?u\.?|arb.*|counts|fraction|percent|degrees?|seconds|minutes|microns?|units?",
    re.IGNORECASE,
)
"""Matches a cell in a row of units: anything in brackets, a known unit, or a dash for none."""
_LOWER_UNIT = UNIT.lower()
_QUANTITY = (
    rf"{WAVELENGTH}|wave ?numbers?|wellenzahl|energ\w+|frequen\w+|r[eé]fle\w+"
    r"|transmi\w+|absorb\w+|intensit\w+|counts|power|loss|time|duration|current|density|thickness|depth"
    r"|porosity|index|angle|temperature|voltage"
)
"""The regular expression for the names of the physical quantities that head columns."""
_NAMES_A_QUANTITY = re.compile(rf"(?<![a-z])(?:{_QUANTITY})(?![a-z])")
_ROW_NAMES = r"(?:step|run|sample|wafer|layer|etch|test|)[ _]?(?:name|id|no|nr|number|label|#|)\.?"
_WHOLE_HEADING = re.compile(
    rf"(?:etch(?:ing)?[ _])?(?:{_QUANTITY})(?:[ _]density)?|[xyrtnkj]|(?:e|eps|ε)[12]"
    r"|[rt][sp]|abs\.?|spectrum|file"
    r"|[^\d,;:=]{0,30}?"
    rf"(?:[(\[] ?(?:{_LOWER_UNIT}|a|v|w|k|ma/cm\^?2|cm-1|-|a\.?u\.?) ?[)\]]"
    rf"|(?:_|[/,] ?)(?:{_LOWER_UNIT}|cm\^?2|cm-1))"
    rf"|(?:etch )?(?:{_QUANTITY}|[rtji])(?: density)?,? ?(?:in )?(?:{_LOWER_UNIT}|cm-1)\.?"
    rf"|% ?(?:{_QUANTITY}|[rt])"
)
"""Matches a normalised cell that is a quantity, a standard symbol such as R or n, or a name with a unit."""
_SUMMARY = re.compile(
    r"\s*(?:grand total|totals?|sum|summe|mean|mittelwert|average|avg|median|min(?:imum)?|max(?:imum)?|peak"
    r"|std\.? ?(?:dev)?|stdev|sd|standard deviation)(?: (?:of .*|value|[RT]))?\W*",
    re.IGNORECASE,
)


@lru_cache(maxsize=4096)
def heading_score(cell: str) -> int:
    """Return how much a cell resembles a column heading.

    The score is 2 for a clear heading, which is a quantity, a symbol such as "R", a name with a unit such as
    "Time (s)", or a unit without brackets. It is 1 for other text that mentions a quantity, and 0 otherwise.
    """
    text = normalize_heading(cell)
    if not text or is_number(text):
        return 0
    if _WHOLE_HEADING.fullmatch(text) or (are_units([cell.strip()]) and text[0] not in "-(["):
        return 2
    return int(_NAMES_A_QUANTITY.search(text) is not None)


def is_clear_heading(cell: str) -> bool:
    """Return whether the whole cell has the form of a heading, such as "Time (s)" or "R"."""
    return heading_score(cell) == 2


def is_axis_heading(cell: str) -> bool:
    """Return whether a cell is the heading of a spectral axis, such as "Wavelength" or "E (eV)"."""
    return is_clear_heading(cell) and bool(axis_unit(cell) or parse_axis(cell).quantity == "wavelength")


def is_row_name_heading(cell: str) -> bool:
    """Return whether a cell is blank, or heads a column of row names as "Sample" and "No." do."""
    return re.fullmatch(_ROW_NAMES, normalize_heading(cell)) is not None


def may_be_heading(cell: str) -> bool:
    """Return whether a cell mentions a quantity, or could head a column of row names."""
    return heading_score(cell) > 0 or is_row_name_heading(cell)


def is_summary_label(cell: str) -> bool:
    """Return whether a cell labels a summary statistic, such as "Mean" or "Total"."""
    return _SUMMARY.fullmatch(cell[:MAX_HEADING_LENGTH]) is not None


def are_units(cells: list[str]) -> bool:
    """Return whether all the non-empty cells are units. This is true if there are none."""
    # A and V could be the names of samples, so they count as units only beside a unit of time.
    symbols = ("A", "V") if any(cell.strip("()[]") in SECONDS for cell in cells) else ()
    return all(cell in symbols or _UNIT.fullmatch(cell[:MAX_HEADING_LENGTH]) for cell in cells if cell)


def with_unit(heading: str, unit: str) -> str:
    """Return the heading with the unit appended in brackets, unless the unit is blank or already stated."""
    unit = unit.strip("()[] -")
    words = re.split(r"[\W_]+", heading[:MAX_HEADING_LENGTH])
    endings = {heading_key("".join(words[start:])) for start in range(len(words))} if unit else set()
    is_stated = "%" in heading if unit == "%" else heading_key(unit) in endings
    return heading if not unit or is_stated else f"{heading} ({unit})".strip()


def clashing_units(heading: str) -> tuple[str, str] | None:
    """Return the two units of a heading such as "depth_nm (µm)" if they conflict, and otherwise None.

    Such a heading arises when a row of units, or a unit in the cells, contradicts the column's name.
    """
    match = re.fullmatch(
        r"[^\d]*[ _(\[/]([^\s\d_(\[/)\]]+|1/cm|cm-1)[)\]]? \(([^()]+)\)", heading[:MAX_HEADING_LENGTH]
    )
    if match is None:
        return None
    for canonical_unit in (
        lambda unit: axis_unit(f"({unit})"),
        lambda unit: SECONDS.get(normalize_heading(unit)),
        {"%": "%", "dB": "dB", "dBm": "dB", "fraction": "fraction"}.get,
    ):
        first, second = map(canonical_unit, match.groups())
        if first and second and first != second:
            return match[1], match[2]
    return None
