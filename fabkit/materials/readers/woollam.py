"""Tabulated material files (.mat) of ellipsometers.

Woollam's WVASE and CompleteEASE write a comment, a line with the unit, a line NK or E1E2, and the rows.
Another layout has `Units=eV,E1E2`, and the rows between `Begin of array` and `End of array`.
"""

import re
from dataclasses import replace

from fabkit.core.errors import InputError
from fabkit.core.tables.rows import split_lines
from fabkit.core.tables.strict import strict_table
from fabkit.core.text import excerpt
from fabkit.core.units import CONVERTIBLE_UNITS, axis_unit
from fabkit.materials.readers.curves import OpticalConstants, fixed_columns, reading_notices

_KIND = re.compile(r"nk|e1e2", re.IGNORECASE)
_ANISOTROPIC = re.compile(r"\W*(?:uniaxial|biaxial|anisotropic)\b", re.IGNORECASE)
_MODEL = re.compile(
    r"\W*(cauchy|sellmeier|gen-?osc|(?:tauc-?|cody-?)?lorentz|drude|b-?spline|p-?semi|ema|graded|user)",
    re.IGNORECASE,
)
_PARAMETERS = re.compile(r"(?m)^[ \t]{0,20}start_([\w -]{1,40}?) (?:\w{1,20} )?Parms")
_UNITS_LINE = re.compile(r"(?i)\s*units\s*=\s*([^,]*),\s*(\w*)\s*")
_ROW = re.compile(r"\s*[-+.]?\d[-+.,;\deE\s]*")


def read_woollam(name: str, text: str) -> OpticalConstants | None:
    """None if it is no such file."""
    if re.search("(?i)begin of array", text[:20_000]):
        return _array(name, split_lines(name, text))
    head = [line[:500].strip(" \t,;'\"") for line in text[:20_000].split("\n")[:10]]
    filled = [place for place, line in enumerate(head) if line]
    is_mat = name.lower().endswith(".mat")
    # The first line is a comment, whatever it says.
    for place in filled[:4]:
        if place and _KIND.fullmatch(head[place]) and not any(map(_ANISOTROPIC.match, head[1:place])):
            unit = next((head[above] for above in reversed(filled) if above < place), "")
            if is_mat or _unit(unit):
                return _rows(name, split_lines(name, text), place + 1, unit, head[place])
    stated = [head[place] for place in filled[:4] if place] if is_mat else []
    if any(map(_ANISOTROPIC.match, stated)):
        raise _anisotropic(name)
    if model := _PARAMETERS.search(text) or next(filter(None, map(_MODEL.match, stated)), None):
        raise InputError(
            f"{name} holds the parameters of a Woollam model ({model[1]}), and only tables are read. Save "
            "its optical constants as a tabulated material."
        )
    if len(stated) > 1 and len(stated[0].split()) == 1 and _unit(stated[0]) and _ROW.fullmatch(stated[1]):
        raise InputError(
            f"{name} does not say whether it holds n and k or permittivities. Below the unit, add a line NK "
            "or E1E2, whichever is true."
        )
    return None


def _unit(text: str) -> str | None:
    unit = {"a": "angstrom", "ang": "angstrom"}.get(text.strip().lower()) or axis_unit(text)
    return unit if unit in CONVERTIBLE_UNITS and len(text.split()) <= 2 else None


def _anisotropic(name: str) -> InputError:
    return InputError(
        f"{name} holds an anisotropic material, with constants for each axis, and a material here is "
        "isotropic. A table of the ordinary constants alone is right only for light along the optic axis."
    )


def _array(name: str, lines: list[str]) -> OpticalConstants:
    marks = [
        (place, mark[1].lower())
        for place, line in enumerate(lines)
        if (mark := re.match(r"(?i)\s*(begin|end) of array", line[:100]))
    ]
    if len(marks) > 2:
        raise InputError(f"{name} holds several layers or axes. Save the one that is needed on its own.")
    if [word for _, word in marks] != ["begin", "end"]:
        raise InputError(f"{name} is cut short: its array does not both begin and end. Copy it again.")
    (first, _), (last, _) = marks
    stated = [found for line in lines[:first] if (found := _UNITS_LINE.fullmatch(line[:200]))]
    if len(stated) != 1 or not _KIND.fullmatch(stated[0][2]):
        raise InputError(f"{name} needs one line such as Units=eV,E1E2 or Units=nm,NK. Export it again.")
    return _rows(name, lines[:last], first + 1, stated[0][1], stated[0][2])


def _rows(name: str, lines: list[str], first: int, stated_unit: str, kind: str) -> OpticalConstants:
    """The constants in the lines from index `first` on."""
    unit, permittivity = _unit(stated_unit), kind.lower() == "e1e2"
    if unit is None:
        raise InputError(
            f"{name}: {excerpt(stated_unit)} stands where the unit belongs. State the axis's unit there: nm, "
            "um, Angstroms, eV or 1/cm."
        )
    rows = [(number, _cells(line)) for number, line in enumerate(lines[first:], first + 1) if line.strip()]
    comments = [number for number, row in rows if row and row[0].startswith(("#", "!", "%"))]
    rows = [(number, row) for number, row in rows if row and not row[0].startswith(("#", "!", "%"))]
    width = len(rows[0][1]) if rows else 3
    if width in (5, 7) and _ROW.fullmatch(" ".join(rows[0][1])[:500]):
        raise _anisotropic(name)
    headings = [unit, *(("ε1", "ε2") if permittivity else ("n", "k"))][: 2 if width == 2 else 3]
    found = fixed_columns(strict_table(name, headings, rows), unit, permittivity=permittivity)
    notes = [f"Passed over {len(comments):,} lines of comment, from line {comments[0]}."] if comments else []
    return replace(found, notices=found.notices + reading_notices(name, notes))


def _cells(line: str) -> list[str]:
    """Commas separate the cells only if nothing else does; otherwise they are decimal marks."""
    cells = [cell.strip(",") for cell in line.replace(";", " ").split(None, 8) if cell.strip(",")]
    return cells[0].split(",", 8) if len(cells) == 1 else cells
