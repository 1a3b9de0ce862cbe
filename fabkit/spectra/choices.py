"""What the user says about a measured file, where the file itself is silent or wrong."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from fabkit.core.errors import InputError, suggest
from fabkit.core.files import InputFile, read_input
from fabkit.core.text import excerpt
from fabkit.core.units import AXIS_UNITS, CONVERTIBLE_UNITS, axis_unit
from fabkit.spec.material import BUILT_IN

_QUANTITIES = {
    "reflectance": "r reflection reflectivity",
    "transmittance": "t transmission",
    "absorbance": "a abs",
}
_Y_UNITS = {"fraction": "fractions", "percent": "% percentage"}
_RANGE = re.compile(r"\s*(\d+\.?\d*)\s*(?:nm)?\s*(?::|-|–|,|\.\.|to| )\s*(\d+\.?\d*)\s*(?:nm)?\s*")


class Ambiguous(InputError):
    """A file that can be read in more than one way. Where no flag can settle it, callers reword the fix."""

    def __init__(self, cause: str, fix: str = "") -> None:
        super().__init__(f"{cause} {fix}".strip())
        self.cause = cause


@dataclass(frozen=True)
class Choices:
    quantity: str | None = None
    """reflectance, transmittance or absorbance."""
    x_unit: str | None = None
    y_unit: str | None = None
    """fraction or percent."""
    column: str | None = None
    """A spectrum's name, or its number from 1."""
    dark: InputFile | None = None
    reference: InputFile | None = None
    reference_material: str | InputFile | None = None
    """A built-in material, or a certificate of the reference's reflectance."""
    range_nm: tuple[float, float] | None = None

    @property
    def files(self) -> list[InputFile]:
        named = self.dark, self.reference, self.reference_material
        return [file for file in named if isinstance(file, InputFile)]


def parse_choices(
    *,
    quantity: str | None = None,
    x_unit: str | None = None,
    y_unit: str | None = None,
    column: str | None = None,
    dark: Path | None = None,
    reference: Path | None = None,
    reference_material: str | None = None,
    range_nm: str | None = None,
) -> Choices:
    """Check the flags as they were typed, and read the files that they name."""
    return Choices(
        quantity=None if quantity is None else _word("--quantity", quantity, _QUANTITIES),
        x_unit=None if x_unit is None else _x_unit(x_unit),
        y_unit=None if y_unit is None else _word("--y-unit", y_unit, _Y_UNITS),
        column=column,
        dark=None if dark is None else read_input(dark),
        reference=None if reference is None else read_input(reference),
        reference_material=None if reference_material is None else _material(reference_material),
        range_nm=None if range_nm is None else parse_range(range_nm),
    )


def _word(flag: str, typed: str, spellings: Mapping[str, str]) -> str:
    for word, others in spellings.items():
        if typed.strip().lower() in (word, *others.split()):
            return word
    raise InputError(f"{flag} {excerpt(typed)} is not known. {suggest(typed, spellings)}")


def _x_unit(typed: str) -> str:
    unit = axis_unit(f"({typed})")
    if unit is None or unit not in CONVERTIBLE_UNITS:
        raise InputError(f"--x-unit {excerpt(typed)} is not known. Choose from: {', '.join(AXIS_UNITS)}.")
    return unit


def _material(typed: str) -> str | InputFile:
    mirrors = [name for name in BUILT_IN if name != "air"]
    for name in mirrors:
        if name.lower() == typed.strip().lower():
            return name
    if re.search(r"[./\\]", typed) or (len(typed) < 200 and Path(typed).is_file()):
        return read_input(typed)
    raise InputError(
        f"--reference-material {excerpt(typed)} is neither a built-in material nor a certificate file. "
        f"{suggest(typed, mirrors)}"
    )


def parse_range(typed: str) -> tuple[float, float]:
    match = _RANGE.fullmatch(typed[:100])
    if match is None or float(match[1]) == float(match[2]):
        raise InputError(f"--range {excerpt(typed)} is not two wavelengths in nm. Write it as 450:900.")
    low, high = sorted(map(float, match.groups()))
    return low, high
