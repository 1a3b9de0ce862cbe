"""The points of a sweep, and the spec at each."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from fabkit.core.errors import InputError, suggest
from fabkit.spec.base import Spec, sample_values
from fabkit.spec.documents import validate

MAX_POINTS = 40_000

Point = tuple[float, ...]
"""A value for each swept key."""

_FIXED = ("kind", "name", "format_version", "sweep")


def sweep_points(spec: Spec) -> list[Point]:
    """Every combination of values, with the first key outermost."""
    keys = [axis.key for axis in spec.sweep]
    for first, second in itertools.permutations(keys, 2):
        if f"{first}.".startswith(f"{second}."):
            raise InputError(f"sweep: {first} and {second} set the same value. Sweep two different keys.")
    with np.errstate(all="ignore"):  # a range too wide for a float gives NaN, which no key accepts
        axes = [sample_values(axis.values) for axis in spec.sweep]
    count = math.prod(map(len, axes))
    if count > MAX_POINTS:
        raise InputError(f"sweep: {count:,} points are over the limit of {MAX_POINTS:,}. Use fewer values.")
    return list(itertools.product(*([_as_typed(value) for value in axis.tolist()] for axis in axes)))


def _as_typed(value: float) -> float:
    """0.30000000000000004 becomes 0.3, and 3.0 becomes 3, which a count accepts as well as a length does."""
    if not value.is_integer():
        value = float(f"{value:.15g}")
    return int(value) if value.is_integer() and abs(value) <= 2**53 else value


def describe(spec: Spec, point: Point) -> str:
    return ", ".join(f"{axis.key} = {value:.12g}" for axis, value in zip(spec.sweep, point, strict=True))


def spec_at(spec: Spec, point: Point) -> Spec:
    """The plain spec, without its sweep, at one point."""
    data = spec.model_dump(by_alias=True, exclude_unset=True, exclude={"sweep"})
    for axis, value in zip(spec.sweep, point, strict=True):
        path = axis.key.split(".")
        if path[0] in _FIXED:
            raise InputError(f"{axis.key} cannot be swept. Name a numeric key of the design.")
        data = _with_value(spec, data, path, 0, value)
    varied = validate(type(spec), data, spec._source)
    varied._source = spec._source
    return varied


def _with_value(model: Any, data: Any, path: Sequence[str], depth: int, value: float) -> Any:
    """`data` with `value` at `path[depth:]`. `model` is the same part of the spec, with its defaults."""
    if depth == len(path):
        return value
    step, parent = path[depth], ".".join(path[:depth]) or "the spec"
    if isinstance(model, BaseModel):
        names = {field.alias or name: name for name, field in type(model).model_fields.items()}
        if step not in names:
            raise InputError(f"{parent} has no key {step!r}. {suggest(step, names)}")
        table = model.model_dump(by_alias=True, exclude_unset=True) if data is None else data
        member = getattr(model, names[step])
        return {**table, step: _with_value(member, table.get(step), path, depth + 1, value)}
    if isinstance(model, tuple) and model:
        if not (step.isdecimal() and len(step) < 10 and int(step) < len(model)):
            raise InputError(f"{parent} is a list. Follow it with a position from 0 to {len(model) - 1}.")
        entries = list(model if data is None else data)
        entries[int(step)] = _with_value(model[int(step)], entries[int(step)], path, depth + 1, value)
        return entries
    state = "is not in the spec" if model in (None, ()) else "is a single value, not a table"
    raise InputError(f"{parent} {state}, so it has no {step!r}. Correct the key, or add the table.")
