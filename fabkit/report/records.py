"""Dictionaries of JSON values whose keys are typed attributes too."""

from collections.abc import Mapping
from functools import cache
from types import UnionType
from typing import TYPE_CHECKING, Any, Union, get_args, get_origin, get_type_hints

import numpy as np
from pydantic import BaseModel


class Record(dict[str, Any]):
    """A subclass declares its keys as annotations. A key gives what result.json holds, and the attribute
    gives the declared type, such as an array for a list of numbers.

    A key that a result lacks is no attribute either. One that is a Python keyword ends in an underscore.
    """

    if not TYPE_CHECKING:  # which then know only the declared attributes

        def __getattr__(self, name: str) -> Any:
            key = name.removesuffix("_")
            if key not in self:
                raise AttributeError(f"no {name!r} here; there are {', '.join(self._names())}")
            return _attribute(self[key], declared(type(self)).get(key))

        def __setattr__(self, name: str, value: Any) -> None:
            if name.removesuffix("_") in declared(type(self)):
                raise AttributeError(f"a result is frozen, so {name!r} cannot be set")
            super().__setattr__(name, value)

    def _names(self) -> list[str]:
        return list(self)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in self._names() if name.isidentifier())]


class OpenRecord(Record):
    """A record whose keys depend on the spec."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


class NumberList(np.ndarray):
    """An array that also equals a list, is true unless empty, and has `index` and `count`, as a list does.

    What is computed from it is a plain array.
    """

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array[()] if return_scalar else array.view(np.ndarray)

    def __eq__(self, other: Any) -> Any:
        return np.bool_(self.tolist() == other) if isinstance(other, list) else np.asarray(self) == other

    def __ne__(self, other: Any) -> Any:
        return np.logical_not(self == other)

    def __bool__(self) -> bool:
        return len(self) > 0

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def index(self, value: Any) -> int:
        return int(self.tolist().index(value))

    def count(self, value: Any) -> int:
        return int(self.tolist().count(value))


@cache
def declared(record: type[Record]) -> dict[str, Any]:
    """The type of each key."""
    hints = get_type_hints(record)
    return {name.removesuffix("_"): hint for name, hint in hints.items() if not name.startswith("_")}


def typed(value: Any, hint: Any) -> Any:
    """JSON data, with each dictionary as the record that `hint` declares for it."""
    hint = _without_none(hint)
    if isinstance(value, Mapping):
        record = hint if isinstance(hint, type) and issubclass(hint, Record) else OpenRecord
        return record({key: typed(entry, declared(record).get(key)) for key, entry in value.items()})
    if isinstance(value, list) and any(isinstance(entry, Mapping) for entry in value):
        return [typed(entry, get_args(hint)[0] if get_origin(hint) is list else None) for entry in value]
    return value


def _without_none(hint: Any) -> Any:
    return get_args(hint)[0] if get_origin(hint) in (Union, UnionType) else hint


def _attribute(value: Any, hint: Any) -> Any:
    hint = _without_none(hint)
    if isinstance(value, list) and get_origin(hint) is np.ndarray:
        (dtype,) = get_args(get_args(hint)[1])
        return np.array(value, dtype).view(NumberList)  # null becomes NaN
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        return hint.model_validate(value)
    return value
