"""Options that several commands share, whether typed as text or given as Python values."""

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
from fabkit.spec.base import Array, as_written
from fabkit.spec.etch import MAX_AREA_CM2, MIN_AREA_CM2, AnyProcess
from fabkit.spec.material import Dense, Material
from fabkit.spec.messages import explain
from fabkit.spectra.choices import TRACK_THEM

FilePath = str | os.PathLike[str]
Limits = str | Sequence[float] | Array
"""Two wavelengths in nm, or text such as "450:900"."""

_RANGE = re.compile(r"\s*(\d+\.?\d*)\s*(?:nm)?\s*(?::|-|–|,|\.\.|to| )\s*(\d+\.?\d*)\s*(?:nm)?\s*")
_DENSE: TypeAdapter[Dense] = TypeAdapter(Dense)
_MATERIAL: TypeAdapter[Material] = TypeAdapter(Material)
_PROCESS: TypeAdapter[AnyProcess] = TypeAdapter(AnyProcess)


def _validated(keyword: str, adapter: TypeAdapter[Any], value: Any) -> Any:
    try:
        return adapter.validate_python(value := as_written(value))
    except ValidationError as error:
        raise InputError(explain(error, value, option(keyword))) from None


def material_of(keyword: str, material: Material | FilePath, porous: bool = False) -> Material:
    """An index, a built-in name, an n,k file or a model."""
    value: Any = material
    if isinstance(material, str | os.PathLike):
        try:
            value = float(os.fspath(material))
        except ValueError:
            value = {"file": material} if Path(material).suffix else material
    checked: Material = _validated(keyword, _MATERIAL if porous else _DENSE, value)
    return checked


def process_of(process: AnyProcess) -> AnyProcess:
    """A process, its file read, or the name of a built-in one."""
    checked: AnyProcess = _validated("process", _PROCESS, process)
    return checked


def number_of(keyword: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise InputError(f"{option(keyword)} must be a number, not {excerpt(str(value))}.")
    return float(value)


def word_of(keyword: str, typed: str, spellings: Mapping[str, str]) -> str:
    """The word that `typed` is, or is one of the other spellings of."""
    for word, others in spellings.items():
        if str(typed).strip().lower() in (word, *others.split()):
            return word
    raise InputError(
        f"{option(keyword)} {excerpt(str(typed))} is not known. {suggest(str(typed), spellings)}"
    )


def range_of(limits: Limits) -> tuple[float, float]:
    ends = as_written(limits)
    if isinstance(ends, str):
        match = _RANGE.fullmatch(ends[:100])
        ends = [float(end) for end in match.groups()] if match else []
    sound = isinstance(ends, list) and all(
        isinstance(end, int | float) and 0 <= end < math.inf for end in ends
    )
    if not sound or len(ends) != 2 or ends[0] == ends[1]:
        example = "450:900" if isinstance(limits, str) else "(450, 900)"
        raise InputError(
            f"{option('range_nm')} {excerpt(str(limits))} is not two wavelengths in nm. Write it as "
            f"{example}."
        )
    return float(min(ends)), float(max(ends))


def is_pattern(path: FilePath) -> bool:
    """Whether a path has wildcards that no shell has expanded, as on Windows."""
    return re.search(r"[*?[]", os.fspath(path)) is not None and not os.path.lexists(path)


def check_one_file(path: FilePath) -> None:
    if os.path.isdir(path) or is_pattern(path):
        kind = "folder" if os.path.isdir(path) else "pattern, or does not exist"
        raise InputError(f"{os.fspath(path)} is a {kind}. Name a file. {TRACK_THEM}")


def check_area(area_cm2: float | None) -> None:
    if area_cm2 is not None and not MIN_AREA_CM2 <= number_of("area_cm2", area_cm2) <= MAX_AREA_CM2:
        raise InputError(
            f"{option('area_cm2')} must be between {MIN_AREA_CM2:g} and {MAX_AREA_CM2:g}, not {area_cm2:g}."
        )
