"""Checking the options that several commands share, whether they are typed as text or given in Python.

`keyword` is an option's Python name, which messages turn into its flag on the command line.
"""

import math
import os
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from fabkit.core.errors import InputError, suggest
from fabkit.core.options import option
from fabkit.core.text import excerpt
from fabkit.spec.base import Array, to_builtin
from fabkit.spec.etch import MAX_AREA_CM2, MIN_AREA_CM2, AnyProcess
from fabkit.spec.material import Dense, Material
from fabkit.spec.messages import explain
from fabkit.spectra.choices import TRACK_HINT

FilePath = str | os.PathLike[str]
WavelengthRange = str | Sequence[float] | Array
"""Two wavelengths in nm, or text such as "450:900"."""

_RANGE_PATTERN = re.compile(r"\s*(\d+\.?\d*)\s*(?:nm)?\s*(?::|-|–|,|\.\.|to| )\s*(\d+\.?\d*)\s*(?:nm)?\s*")
_DENSE: TypeAdapter[Dense] = TypeAdapter(Dense)
_MATERIAL: TypeAdapter[Material] = TypeAdapter(Material)
_PROCESS: TypeAdapter[AnyProcess] = TypeAdapter(AnyProcess)


def _validate(keyword: str, adapter: TypeAdapter[Any], value: Any) -> Any:
    """Return `value` as validated by a pydantic adapter, or raise `InputError` naming the option."""
    value = to_builtin(value)
    try:
        return adapter.validate_python(value)
    except ValidationError as error:
        raise InputError(explain(error, value, option(keyword))) from None


def parse_material(keyword: str, material: Material | FilePath, porous: bool = False) -> Material:
    """Return the material given by a refractive index, a built-in name, an n,k file or a material model.

    A porous material is accepted only with `porous`.
    """
    value: Any = material
    if isinstance(material, str | os.PathLike):
        try:
            value = float(os.fspath(material))
        except ValueError:
            value = {"file": material} if Path(material).suffix else material
    checked: Material = _validate(keyword, _MATERIAL if porous else _DENSE, value)
    return checked


def parse_process(process: AnyProcess) -> AnyProcess:
    """Validate and return an etch process: a model, a process file that has been read, or a built-in name."""
    checked: AnyProcess = _validate("process", _PROCESS, process)
    return checked


def parse_number(keyword: str, value: Any) -> float:
    """Return a real number as a float. Anything else, including a boolean, is refused."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{option(keyword)} must be a number, not {excerpt(str(value))}.")
    return float(value)


def parse_choice(keyword: str, text: str, spellings: Mapping[str, str]) -> str:
    """Return the key of `spellings` that `text` names. Each value is a string of its key's synonyms."""
    for word, others in spellings.items():
        if str(text).strip().lower() in (word, *others.split()):
            return word
    raise InputError(f"{option(keyword)} {excerpt(str(text))} is not known. {suggest(str(text), spellings)}")


def parse_range(limits: WavelengthRange) -> tuple[float, float]:
    """Return the shorter and the longer of two wavelengths in nm."""
    ends = to_builtin(limits)
    if isinstance(ends, str):
        match = _RANGE_PATTERN.fullmatch(ends[:100])
        ends = [float(end) for end in match.groups()] if match else []
    is_valid = isinstance(ends, list) and all(
        isinstance(end, int | float) and 0 <= end < math.inf for end in ends
    )
    if not is_valid or len(ends) != 2 or ends[0] == ends[1]:
        example = "450:900" if isinstance(limits, str) else "(450, 900)"
        raise InputError(
            f"{option('range_nm')} {excerpt(str(limits))} is not two wavelengths in nm. Write it as "
            f"{example}."
        )
    return float(min(ends)), float(max(ends))


def is_glob_pattern(path: FilePath) -> bool:
    """Return whether a path has wildcards that no shell has expanded, as happens on Windows."""
    return re.search(r"[*?[]", os.fspath(path)) is not None and not os.path.lexists(path)


def check_one_file(path: FilePath) -> None:
    """Refuse a folder or a pattern where one file is needed."""
    if os.path.isdir(path) or is_glob_pattern(path):
        kind = "folder" if os.path.isdir(path) else "pattern, or does not exist"
        raise InputError(f"{os.fspath(path)} is a {kind}. Name a file. {TRACK_HINT}")


def check_area(area_cm2: float | None) -> None:
    """Refuse an etched area that is outside the limits of a spec."""
    if area_cm2 is not None and not MIN_AREA_CM2 <= parse_number("area_cm2", area_cm2) <= MAX_AREA_CM2:
        raise InputError(
            f"{option('area_cm2')} must be between {MIN_AREA_CM2:g} and {MAX_AREA_CM2:g}, not {area_cm2:g}."
        )
