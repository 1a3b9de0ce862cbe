"""Dotted paths into a spec, such as `shapes.0.radius`, in which a number is a position in a list.

A *free number* is an entry that is written as `{value, min, max}`. Free numbers that share a `name` are one
parameter, so a change to one of them applies to all.
"""

import itertools
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from pydantic import BaseModel

from fabkit.core.errors import InputError, suggest


class FreeMarker:
    """A base class of `spec.material.Free`, by which this module recognises it without a circular import."""


def free_numbers(node: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield the dotted path and the entry of every free number within `node`, which is at `path`."""
    if isinstance(node, FreeMarker):
        yield ".".join(path), node
    elif isinstance(node, BaseModel | tuple):
        for step, member in node if isinstance(node, BaseModel) else enumerate(node):
            if not isinstance(member, float):
                yield from free_numbers(member, (*path, str(step)))


def with_shared_names(model: BaseModel, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return `changes`, extended to the free numbers that share a name with one that it sets to a number.

    A path that ends in `.value` keeps them all free, and the path of the entry itself fixes them all. An
    entry that `changes` sets explicitly keeps its own new value.
    """
    implied: dict[str, Any] = {}
    for key, value in changes.items():
        path = key.removesuffix(".value")
        entry = _entry_at(model, path)
        name = getattr(entry, "name", None) if isinstance(entry, FreeMarker) else None
        if not (name and isinstance(value, Real)):
            continue
        for other, free in free_numbers(model):
            is_explicit = any(_contains(given, f"{other}.value") for given in changes)
            if free.name != name or is_explicit:
                continue
            if implied.setdefault(other + key[len(path) :], value) != value or (
                {other, f"{other}.value"} <= implied.keys()
            ):
                raise InputError(
                    f"{other} shares the name {name!r} with two entries that are set differently. Set only "
                    "one of them."
                )
    return {**changes, **implied}


def changed_keys(model: BaseModel, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keys that were set in `model`, with the value at each dotted path of `changes` replaced.

    The result is not validated. InputError is raised if a path does not exist, or lies within another.
    """
    for outer, inner in itertools.pairwise(sorted(changes, key=lambda key: key.split("."))):
        if _contains(outer, inner):
            raise InputError(f"{outer} and {inner} set the same value. Give only one of them.")
    paths = [(key.split("."), value) for key, value in with_shared_names(model, changes).items()]
    keys: dict[str, Any] = _changed(model, paths, 0) if paths else _given_keys(model)
    return keys


def _contains(outer: str, inner: str) -> bool:
    """Return whether two paths are equal, or `inner` lies within the table or list that `outer` names."""
    return f"{inner}.".startswith(f"{outer}.")


def _given_keys(model: BaseModel) -> dict[str, Any]:
    return {key: value for key, value in model if key in model.model_fields_set}


def _is_position(step: str, entries: tuple[Any, ...]) -> bool:
    # Ten digits exceed any list's length, and `int` refuses an extremely long string.
    return step.isdecimal() and len(step) < 10 and int(step) < len(entries)


def _entry_at(node: Any, path: str) -> Any:
    """Return the entry at a dotted path within `node`, or None if there is none."""
    for step in path.split("."):
        if isinstance(node, tuple):
            node = node[int(step)] if _is_position(step, node) else None
        else:
            node = vars(node).get(step) if isinstance(node, BaseModel) else None
    return node


def _changed(node: Any, changes: list[tuple[list[str], Any]], depth: int) -> Any:
    """Return `node`, which the first `depth` steps of all the paths lead to, as data with these changes."""
    first_path, first_value = changes[0]
    if depth == len(first_path):
        return first_value
    parent = ".".join(first_path[:depth]) or "the spec"
    by_step: dict[str, list[tuple[list[str], Any]]] = {}
    for path, value in changes:
        by_step.setdefault(path[depth], []).append((path, value))
    if isinstance(node, BaseModel):
        table, known = _given_keys(node), type(node).model_fields
        for step, within in by_step.items():
            if step not in known and (depth or len(within[0][0]) > 1):
                raise InputError(f"{parent} has no key {step!r}. {suggest(step, known)}")
            table[step] = _changed(vars(node).get(step), within, depth + 1)
        return table
    if isinstance(node, dict):
        return node | {step: _changed(node.get(step), within, depth + 1) for step, within in by_step.items()}
    if isinstance(node, tuple) and node:
        entries = list(node)
        for step, within in by_step.items():
            if not _is_position(step, node):
                raise InputError(f"{parent} is a list. Follow it with a position from 0 to {len(node) - 1}.")
            entries[int(step)] = _changed(node[int(step)], within, depth + 1)
        return entries
    state = "is not in the spec" if node in (None, ()) else "is a single value, not a table"
    raise InputError(
        f"{parent} {state}, so it has no {first_path[depth]!r}. Correct the key, or add the table."
    )
