"""Finding and substituting a spec's free parameters, which are written as `{value, min, max}`."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import BaseModel

from fabkit.core.errors import InputError
from fabkit.spec.base import AnyModel, unchecked_copy
from fabkit.spec.material import Free

MAX_PARAMETERS = 60
"""The most free parameters in one spec. Each costs a solve in every step of a fit."""


@dataclass(frozen=True)
class Parameter:
    """A number that a fit or a search varies from `start`, between `low` and `high`."""

    paths: tuple[str, ...]
    """The dotted path of each entry of the spec that takes this value. The first names it in results."""
    start: float
    low: float
    high: float
    name: str | None = None
    may_vanish: bool = False
    """Whether the lower bound is a physically valid result, such as zero loss, and so needs no warning."""

    @property
    def label(self) -> str:
        """The name for messages: the user's, or else the first path."""
        return self.name or self.paths[0]


def free_parameters(spec: BaseModel) -> list[Parameter]:
    """Return the free parameters of a spec, in the order in which it has them.

    Entries that share a name are one parameter. Its bounds are the intersection of theirs, and it starts at
    the first entry's value, clipped to those bounds. An empty intersection, or more than `MAX_PARAMETERS`
    parameters, raises InputError.
    """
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
    """Return a copy of the spec with a plain number in place of each parameter. It is not validated again."""
    changes: dict[str, Any] = {}
    for parameter, value in zip(parameters, values, strict=True):
        for path in parameter.paths:
            *parents, last = path.split(".")
            branch = changes
            for step in parents:
                branch = branch.setdefault(step, {})
            branch[last] = float(value)
    changed: AnyModel = _substitute(spec, changes)
    return changed


def _free_numbers(node: Any, path: tuple[str, ...]) -> Iterator[tuple[str, Free]]:
    """Yield the dotted path and the entry of every free number within `node`, which is at `path`."""
    if isinstance(node, Free):
        yield ".".join(path), node
    elif isinstance(node, BaseModel | tuple):
        for step, member in node if isinstance(node, BaseModel) else enumerate(node):
            if not isinstance(member, float):
                yield from _free_numbers(member, (*path, str(step)))


def _substitute(node: Any, changes: dict[str, Any] | float) -> Any:
    """Return a copy of `node` with the numbers that the nested dictionary `changes` holds by key or index."""
    if isinstance(changes, float):
        return changes
    if isinstance(node, BaseModel):
        fields = {key: _substitute(getattr(node, key), new) for key, new in changes.items()}
        return unchecked_copy(node, **fields)
    members = list(node)
    for index, new in changes.items():
        members[int(index)] = _substitute(members[int(index)], new)
    return tuple(members)
