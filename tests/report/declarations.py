"""Whether a result holds what its classes declare."""

from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin

import numpy as np

from fabkit.api.results import OptimizedResult
from fabkit.api.specs.design_models import summary_patterns
from fabkit.report.records import OpenRecord, Record, declared_types
from fabkit.report.result import Result
from fabkit.search.goal import matches_any


def undeclared(value, hint, path="result"):
    """The paths of all keys and tables that are not declared, or are not of their declared type."""
    if get_origin(hint) in (Union, UnionType):
        if value is None:
            return
        hint = get_args(hint)[0]
    if isinstance(value, Record) and not isinstance(value, OpenRecord):
        known = declared_types(type(value)) | ({"values": list[float]} if "values" in value else {})
        for key in {*value, *(value.tables if isinstance(value, Result) else ())}:
            if key not in known:
                yield f"{path}.{key}"
            elif key != "spec":
                yield from undeclared(getattr(value, key), known[key], f"{path}.{key}")
    elif get_origin(hint) is list and isinstance(value, list):
        for entry in value:
            yield from undeclared(entry, get_args(hint)[0], f"{path}[]")
    elif get_origin(hint) is Literal:
        yield from [path] * (value not in get_args(hint))
    elif hint is not Any and not isinstance(
        value, (int, float) if hint is float else get_origin(hint) or hint
    ):
        yield f"{path} is {type(value).__name__}"
    elif isinstance(value, np.ndarray) and value.dtype.kind == "U":
        yield from [f"{path} is text"] * (get_args(get_args(hint)[1])[0] is not np.str_)


def unlisted_figures(result):
    """The numbers in a stack's or a lattice's summary that `[optimize]` would refuse as unknown."""
    if not isinstance(result, OptimizedResult) or "sweep" in result:
        return []
    patterns = [*summary_patterns(result._origin.spec), "evaluations", "objective_before"]
    numbers = [key for key, value in result["summary"].items() if isinstance(value, int | float)]
    return [key for key in numbers if not matches_any(key, patterns)]
