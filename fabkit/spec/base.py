"""The base of every model, and the kinds of value that specs share."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Discriminator,
    Field,
    PlainSerializer,
    PlainValidator,
    PrivateAttr,
    SerializationInfo,
    Tag,
    ValidationInfo,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import PydanticCustomError

from fabkit.core.arrays import Floats
from fabkit.core.errors import suggest
from fabkit.core.files import InputFile, read_input

MAX_SAMPLES = 200_000

Number = Annotated[float, Field(strict=True)]
Positive = Annotated[float, Field(strict=True, gt=0)]
NonNegative = Annotated[float, Field(strict=True, ge=0)]
Fraction = Annotated[float, Field(strict=True, ge=0, le=1)]
Count = Annotated[int, Field(strict=True, ge=1)]
Seed = Annotated[int, Field(strict=True, ge=0, lt=2**63)]
Flag = Annotated[bool, Field(strict=True)]
Name = Annotated[str, Field(max_length=500)]


def _is_whole(value: Any) -> bool:
    return isinstance(value, np.integer) or (
        isinstance(value, float) and value.is_integer() and abs(value) < 2**53
    )


class SpecModel(BaseModel):
    """A frozen table of a spec. The string under each field is its entry in the schema and the manual."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, data: Any) -> Any:
        if isinstance(data, Mapping):
            keys = [field.alias or name for name, field in cls.model_fields.items()]
            for key in data:
                if key not in keys:
                    context = {"key": str(key), "advice": suggest(str(key), keys)}
                    raise PydanticCustomError("unknown_key", "unknown key. {advice}", context)
            # Programs that write JSON often write a count as 9.0.
            return {key: int(value) if _is_whole(value) else value for key, value in data.items()}
        return data


class Stored(SpecModel):
    """The top of a file that users keep."""

    format_version: Literal[1] = 1
    """The version of this file's format."""

    @model_validator(mode="before")
    @classmethod
    def _readable(cls, data: Any) -> Any:
        version = data.get("format_version") if isinstance(data, Mapping) else None
        if isinstance(version, int) and version > 1:
            raise ValueError(f"format_version is {version}, and this fabkit reads 1. Upgrade fabkit.")
        return data


def _read_file(value: Any, info: ValidationInfo) -> InputFile:
    if isinstance(value, InputFile):
        return value
    if not isinstance(value, str | Path):
        raise ValueError("expected the path of a file, in quotes.")
    folder = (info.context or {}).get("folder", Path())
    path = folder / value
    if "\\" in str(value) and not path.exists():  # a spec that came from Windows
        path = folder / str(value).replace("\\", "/")
    return read_input(path)


def _read_recipe(value: Any, info: ValidationInfo) -> InputFile | str:
    if isinstance(value, str) and not value.lower().endswith(".toml"):
        return value
    return _read_file(value, info)


def _write_file(value: InputFile | str, info: SerializationInfo) -> Any:
    if isinstance(value, str) or not info.mode_is_json():
        return value
    return (info.context or {}).get("copies", {}).get(value.path, str(value.path))


_WRITTEN = PlainSerializer(_write_file)
_TEXT = WithJsonSchema({"type": "string"})

File = Annotated[InputFile, PlainValidator(_read_file), _WRITTEN, _TEXT]
"""A path relative to the spec. The file is read when the spec is loaded."""

Recipe = Annotated[InputFile | str, PlainValidator(_read_recipe), _WRITTEN, _TEXT]
"""A process or rule set: a path if it ends in .toml, else the name of a built-in one."""


class Range(SpecModel):
    """Evenly spaced values, ends included."""

    start: Number
    """The first value."""
    stop: Number
    """The last value."""
    points: Annotated[Count, Field(le=MAX_SAMPLES)]
    """How many values."""

    @model_validator(mode="after")
    def _has_both_ends(self) -> Self:
        if self.points == 1 and self.start != self.stop:
            raise ValueError("one point cannot hold both start and stop. Raise points, or give a list.")
        return self


def _form_of_samples(value: Any) -> str:
    if isinstance(value, Mapping | Range):
        return "<range>"
    return "<list>" if isinstance(value, list | tuple) else "<number>"


Samples = Annotated[
    Annotated[Range, Tag("<range>")]
    | Annotated[tuple[Number, ...], Field(min_length=1, max_length=MAX_SAMPLES), Tag("<list>")]
    | Annotated[Number, Tag("<number>")],
    Discriminator(_form_of_samples),
]


def sample_values(samples: Range | tuple[float, ...] | float) -> Floats:
    """The values that a range, a list or a single number stands for."""
    if isinstance(samples, Range):
        return np.linspace(samples.start, samples.stop, samples.points)
    return np.atleast_1d(np.asarray(samples, dtype=float))


class Sweep(SpecModel):
    """One axis of a sweep."""

    key: str
    """The numeric key to vary, as a path such as `shapes.0.radius`."""
    values: Samples
    """The values that it takes."""


class Spec(Stored):
    """What every kind of spec holds."""

    kind: str
    """What to solve."""
    name: Name | None = None
    """The design's name in reports, scripts and masks. The default is the file's name."""
    sweep: Annotated[tuple[Sweep, ...], Field(max_length=2)] = ()
    """One or two keys to vary; the run then gives a table with a row for each point."""

    _source: InputFile | None = PrivateAttr(default=None)

    @property
    def title(self) -> str:
        return self.name or (self._source.path.stem if self._source else self.kind)
