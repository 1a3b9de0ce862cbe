"""Conversion of arrays, dataclasses and specs to JSON data, for results and checkpoints."""

import dataclasses
import hashlib
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import BaseModel

from fabkit.core.files import InputFile


def json_value(value: Any) -> Any:
    """Return `value` as JSON data.

    Arrays become lists, NaN and infinity become None, and an input file becomes the SHA-256 digest of its
    bytes. Mappings, dataclasses and pydantic models become dictionaries. A model omits the keys that have
    their default values, so adding a key to a spec class does not change the hash by which a checkpoint
    identifies an existing spec.
    """
    if isinstance(value, np.ndarray | np.generic):
        if value.dtype.kind == "f" and np.isfinite(value).all():
            return value.tolist()
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, str | int):
        return value
    if isinstance(value, list | tuple):
        return [json_value(entry) for entry in value]
    if isinstance(value, InputFile):
        return hashlib.sha256(value.data).hexdigest()
    if isinstance(value, BaseModel):
        value = {key: entry for key, entry in value if entry != type(value).model_fields[key].default}
    elif not isinstance(value, Mapping):
        value = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    return {str(key): json_value(entry) for key, entry in value.items()}
