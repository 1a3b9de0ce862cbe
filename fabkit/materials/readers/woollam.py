"""The reader for the tabulated material files (.mat) of ellipsometers.

Woollam's WVASE and CompleteEASE write a comment, a line with the unit, a line NK or E1E2, and the rows.
Another layout has the line `Units=eV,E1E2`, and its rows between `Begin of array` and `End of array`.
"""

import re
from dataclasses import replace

from fabkit.core.errors import InputError
from fabkit.core.tables.rows import split_lines
from fabkit.core.tables.strict import strict_table
from fabkit.core.text import excerpt
from fabkit.core.units import CONVERTIBLE_UNITS, axis_unit
from fabkit.materials.readers.curves import OpticalConstants, read_fixed_columns, reading_notices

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
    """Return the optical constants in an ellipsometer's material file, or None for another kind of file.

    A file that holds an anisotropic material or the parameters of a dispersion model raises an InputError.
    """
    if re.search("(?i)begin of array", text[:20_000]):
        return _read_array(name, split_lines(name, text))
    head = [line[:500].strip(" \t,;'\"") for line in text[:20_000].split("\n")[:10]]
    filled = [index for index, line in enumerate(head) if line]
    is_mat = name.lower().endswith(".mat")
    # The first line is a comment, whatever it says.
    for index in filled[:4]:
        if index and _KIND.fullmatch(head[index]) and not any(map(_ANISOTROPIC.match, head[1:index])):
            unit = next((head[above] for above in reversed(filled) if above < index), "")
            if is_mat or _parse_unit(unit):
                return _read_rows(name, split_lines(name, text), index + 1, unit, head[index])
    stated = [head[index] for index in filled[:4] if index] if is_mat else []
    if any(map(_ANISOTROPIC.match, stated)):
        raise _anisotropic_error(name)
    if model := _PARAMETERS.search(text) or next(filter(None, map(_MODEL.match, stated)), None):
        raise InputError(
            f"{name} holds the parameters of a Woollam model ({model[1]}), and only tables are read. Save "
            "its optical constants as a tabulated material."
        )
    starts_with_unit = len(stated) > 1 and len(stated[0].split()) == 1 and _parse_unit(stated[0])
    if starts_with_unit and _ROW.fullmatch(stated[1]):
        raise InputError(
            f"{name} does not say whether it holds n and k or permittivities. Below the unit, add a line NK "
            "or E1E2, whichever is true."
        )
    return None


def _parse_unit(text: str) -> str | None:
    """Return the unit of the spectral axis that a text of one or two words names, or None."""
    unit = {"a": "angstrom", "ang": "angstrom"}.get(text.strip().lower()) or axis_unit(text)
    return unit if unit in CONVERTIBLE_UNITS and len(text.split()) <= 2 else None


def _anisotropic_error(name: str) -> InputError:
    """Return the error for a file that holds separate constants for each crystal axis."""
    return InputError(
        f"{name} holds an anisotropic material, with constants for each axis, and a material here is "
        "isotropic. A table of the ordinary constants alone is right only for light along the optic axis."
    )


def _read_array(name: str, lines: list[str]) -> OpticalConstants:
    """Return the constants in a file whose rows stand between `Begin of array` and `End of array`."""
    marks = [
        (index, mark[1].lower())
        for index, line in enumerate(lines)
        if (mark := re.match(r"(?i)\s*(begin|end) of array", line[:100]))
    ]
    if len(marks) > 2:
        raise InputError(f"{name} holds several layers or axes. Save the one that is needed on its own.")
    if [word for _, word in marks] != ["begin", "end"]:
        raise InputError(f"{name} is cut short: its array does not both begin and end. Copy it again.")
    (first, _), (last, _) = marks
    stated = [parsed for line in lines[:first] if (parsed := _UNITS_LINE.fullmatch(line[:200]))]
    if len(stated) != 1 or not _KIND.fullmatch(stated[0][2]):
        raise InputError(f"{name} needs one line such as Units=eV,E1E2 or Units=nm,NK. Export it again.")
    return _read_rows(name, lines[:last], first + 1, stated[0][1], stated[0][2])


def _read_rows(name: str, lines: list[str], first: int, stated_unit: str, kind: str) -> OpticalConstants:
    """Return the constants in the lines from index `first` on. `kind` is NK or E1E2, in any case.

    Five or seven columns are the constants of a uniaxial or biaxial material, which is refused.
    """
    unit, permittivity = _parse_unit(stated_unit), kind.lower() == "e1e2"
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
        raise _anisotropic_error(name)
    headings = [unit, *(("ε1", "ε2") if permittivity else ("n", "k"))][: 2 if width == 2 else 3]
    parsed = read_fixed_columns(strict_table(name, headings, rows), unit, permittivity=permittivity)
    notes = [f"Passed over {len(comments):,} lines of comment, from line {comments[0]}."] if comments else []
    return replace(parsed, notices=parsed.notices + reading_notices(name, notes))


def _cells(line: str) -> list[str]:
    """Return a line's cells. Commas are decimal marks, unless nothing else separates the cells."""
    cells = [cell.strip(",") for cell in line.replace(";", " ").split(None, 8) if cell.strip(",")]
    return cells[0].split(",", 8) if len(cells) == 1 else cells
