"""The free numbers of a spec, and the spec with values in their place."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from fabkit.core.errors import InputError
from fabkit.spec.base import AnyModel, unchecked_copy
from fabkit.spec.material import Free

MAX_PARAMETERS = 60


@dataclass(frozen=True)
class Parameter:
    paths: tuple[str, ...]
    """Every place that it fills; the first is its path in the result."""
    start: float
    low: float
    high: float
    name: str | None = None
    may_vanish: bool = False
    """Whether the lower bound is a natural result, as no loss at all is."""

    @property
    def label(self) -> str:
        return self.name or self.paths[0]


def free_parameters(spec: BaseModel) -> list[Parameter]:
    """In the spec's order. Entries with one name start at the first's value, within all their bounds."""
    groups: dict[tuple[bool, str], dict[str, Free]] = {}
    for path, free in _free_numbers(spec, ()):
        groups.setdefault((bool(free.name), free.name or path), {})[path] = free
    if len(groups) > MAX_PARAMETERS:
        raise InputError(
            f"The spec has {len(groups):,} free numbers, over the limit of {MAX_PARAMETERS}. Fix some, or "
            "give those that are alike one name."
        )
    parameters = []
    for entries in groups.values():
        first = next(iter(entries.values()))
        low, high = max(free.min for free in entries.values()), min(free.max for free in entries.values())
        if low >= high:
            raise InputError(
                f"{' and '.join(list(entries)[:4])} share the name {first.name!r}, but no value lies within "
                "all their bounds. Give them the same bounds, or different names."
            )
        parameters.append(Parameter(tuple(entries), min(max(first.value, low), high), low, high, first.name))
    return parameters


def with_values(spec: AnyModel, parameters: Sequence[Parameter], values: Sequence[float]) -> AnyModel:
    """The spec with a plain number for each parameter."""
    changes: dict[str, Any] = {}
    for parameter, value in zip(parameters, values, strict=True):
        for path in parameter.paths:
            *parents, last = path.split(".")
            branch = changes
            for step in parents:
                branch = branch.setdefault(step, {})
            branch[last] = float(value)
    changed: AnyModel = _changed(spec, changes)
    return changed


def _free_numbers(node: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Free]]:
    if isinstance(node, Free):
        yield ".".join(path), node
    elif isinstance(node, BaseModel | tuple):
        for step, member in node if isinstance(node, BaseModel) else enumerate(node):
            if not isinstance(member, float):
                yield from _free_numbers(member, (*path, str(step)))


def _changed(node: Any, changes: dict[str, Any] | float) -> Any:
    if isinstance(changes, float):
        return changes
    if isinstance(node, BaseModel):
        return unchecked_copy(
            node, **{key: _changed(getattr(node, key), new) for key, new in changes.items()}
        )
    members = list(node)
    for place, new in changes.items():
        members[int(place)] = _changed(members[int(place)], new)
    return tuple(members)
