"""Dictionaries of JSON values whose keys can also be read as typed attributes."""

from collections.abc import Mapping
from functools import cache
from numbers import Real
from types import UnionType
from typing import TYPE_CHECKING, Any, Union, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel


class Record(dict[str, Any]):
    """A dictionary whose keys are also read-only attributes. A subclass declares them as annotations.

    Indexing gives the value that result.json holds, and the attribute gives the declared type, such as an
    array for a list of numbers. A key that is absent is not an attribute either. If a key is a Python
    keyword, its attribute ends in an underscore.
    """

    if not TYPE_CHECKING:  # type checkers then accept only the declared attributes

        def __getattr__(self, name: str) -> Any:
            key = name.removesuffix("_")
            if key not in self:
                raise AttributeError(f"no {name!r} here; there are {', '.join(self._attribute_names())}")
            return _to_declared_type(self[key], declared_types(type(self)).get(key))

        def __setattr__(self, name: str, value: Any) -> None:
            if name.removesuffix("_") in declared_types(type(self)):
                raise AttributeError(f"a result is frozen, so {name!r} cannot be set")
            super().__setattr__(name, value)

    def _attribute_names(self) -> list[str]:
        """Return the names of the data that can be read as attributes."""
        return list(self)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *(name for name in self._attribute_names() if name.isidentifier())]


class OpenRecord(Record):
    """A record whose keys depend on the spec, so that type checkers accept any attribute."""

    if TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any: ...


class NumberList(np.ndarray):
    """An array that also behaves like the list which result.json holds.

    It can be compared with a list, is true unless it is empty, and has `index` and `count`. Arithmetic on it
    gives plain arrays.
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


def column_array(column: Any) -> NDArray[Any]:
    """Return a table's column as an array. In a column of numbers, None becomes NaN."""
    array = np.asarray(column)
    is_numeric = array.dtype == object and all(isinstance(cell, Real | None) for cell in array.flat)
    return array.astype(float) if is_numeric and array.size else array


@cache
def declared_types(record: type[Record]) -> dict[str, Any]:
    """Return the type that a record class declares for each of its keys."""
    hints = get_type_hints(record)
    return {name.removesuffix("_"): hint for name, hint in hints.items() if not name.startswith("_")}


def to_records(value: Any, hint: Any) -> Any:
    """Return JSON data with each dictionary converted to the record class that the type `hint` declares.

    A dictionary without a declared class becomes an `OpenRecord`.
    """
    hint = _without_none(hint)
    if isinstance(value, Mapping):
        record = hint if isinstance(hint, type) and issubclass(hint, Record) else OpenRecord
        types = declared_types(record)
        return record({key: to_records(entry, types.get(key)) for key, entry in value.items()})
    if isinstance(value, list) and any(isinstance(entry, Mapping) for entry in value):
        return [to_records(entry, get_args(hint)[0] if get_origin(hint) is list else None) for entry in value]
    return value


def _without_none(hint: Any) -> Any:
    """Return the first member of a union, such as `X` for `X | None`. Any other type hint is unchanged."""
    return get_args(hint)[0] if get_origin(hint) in (Union, UnionType) else hint


def _to_declared_type(value: Any, hint: Any) -> Any:
    """Return a JSON value as an array or a pydantic model if `hint` declares one, and otherwise unchanged."""
    hint = _without_none(hint)
    if isinstance(value, list) and get_origin(hint) is np.ndarray:
        (dtype,) = get_args(get_args(hint)[1])
        return np.array(value, dtype).view(NumberList)  # null becomes NaN
    if isinstance(hint, type) and issubclass(hint, BaseModel):
        return hint.model_validate(value)
    return value
