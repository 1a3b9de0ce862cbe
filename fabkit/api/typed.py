"""Flags that several commands share, from the text that was typed."""

from pathlib import Path
from typing import Any

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile, read_input
from fabkit.spec.base import SpecModel
from fabkit.spec.documents import validate
from fabkit.spec.etch import MAX_AREA_CM2, MIN_AREA_CM2
from fabkit.spec.material import Dense


class _Typed(SpecModel):
    material: Dense


def typed_material(flag: str, text: str) -> Dense:
    """An index, a built-in name or an n,k file."""
    value: Any
    try:
        value = float(text)
    except ValueError:
        value = {"file": text} if Path(text).suffix else text
    try:
        return validate(_Typed, {"material": value}).material
    except InputError as error:
        raise InputError(f"{flag}{str(error).removeprefix('material')}") from None


def typed_process(text: str) -> InputFile | str:
    """A process file, or the name of a built-in process."""
    return read_input(text) if text.lower().endswith(".toml") else text


def check_area(area_cm2: float | None) -> None:
    if area_cm2 is not None and not MIN_AREA_CM2 <= area_cm2 <= MAX_AREA_CM2:
        raise InputError(
            f"--area-cm2 must be between {MIN_AREA_CM2:g} and {MAX_AREA_CM2:g}, not {area_cm2:g}."
        )
