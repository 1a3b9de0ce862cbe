"""Turning pydantic's findings into one message that names the key and the fix."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fabkit.core.errors import suggest

_TO_ADD: dict[tuple[int | str, ...], str] = {
    ("spectrum",): "[spectrum] with wavelength_nm = {start = 400, stop = 1000, points = 601}",
    ("mask", "draw"): 'draw = "air" if the polygons are etched away, or draw = "solid" if they stay',
}
_WORDING = {
    "greater_than": "must be above {gt:,.10g}",
    "greater_than_equal": "must be {ge:,.10g} or more",
    "less_than": "must be below {lt:,.10g}",
    "less_than_equal": "must be {le:,.10g} or less",
    "finite_number": "must be a finite number",
    "float_type": "must be a number, without quotes or a unit",
    "int_type": "must be a whole number, without quotes",
    "bool_type": "must be true or false",
    "bool_parsing": "must be true or false",
    "string_type": "must be text in quotes",
    "model_type": "must be a table of keys",
    "model_attributes_type": "must be a table of keys",
    "tuple_type": "must be a list (for tables, use [[double brackets]])",
    "literal_error": "must be {expected}",
    "enum": "must be {expected}",
}


def explain(error: ValidationError, data: Any, *parents: str) -> str:
    """The first fault of `data`, as `path.to.key: what is wrong`."""
    findings = error.errors(include_url=False)
    finding = next((item for item in findings if item["type"] == "unknown_key"), findings[0])
    keys = [*parents, *_keys(finding, data)]
    return f"{'.'.join(keys)}: {_describe(finding)}" if keys else _describe(finding)


def _keys(finding: ErrorDetails, data: Any) -> list[str]:
    """The location as the user wrote it, without the tags that pydantic adds for unions."""
    keys = []
    for step in finding["loc"]:
        in_table = isinstance(data, Mapping) and step in data
        in_list = isinstance(data, list | tuple) and isinstance(step, int) and step < len(data)
        if in_table or in_list:
            keys.append(str(step))
            data = data[step]
    if finding["type"] == "missing":
        keys.append(str(finding["loc"][-1]))
    elif finding["type"] == "unknown_key":
        keys.append(finding["ctx"]["key"])
    return keys


def _unit_advice(finding: ErrorDetails) -> str:
    """The usual reasons for a number that is far too large."""
    key = next((str(step) for step in finding["loc"][::-1] if not str(step).startswith("<")), "")
    bounds = finding.get("ctx", {})
    most = bounds.get("le", bounds.get("lt"))
    if most == 1 and key in ("peak", "porosity", "max_porosity", "oxidized", "max_rms", "reflectance"):
        return "Give a fraction: 90% is 0.9."
    if most is not None and key in ("radius", "side", "width", "height"):
        return f"This is in periods; for nanometres, use {key}_nm."
    return ""


def _describe(finding: ErrorDetails) -> str:
    kind, context = finding["type"], finding.get("ctx", {})
    if kind == "missing":
        return f"this is required. Add {_TO_ADD.get(finding['loc'], 'it')}."
    if kind == "too_long":
        return f"holds more than the limit of {context['max_length']:,} entries. Shorten it."
    if kind == "too_short":
        return f"needs at least {context['min_length']} entries, and has {context['actual_length']}."
    if kind == "recursion_loop":
        return "is nested too deeply. Flatten it."
    if kind == "union_tag_invalid":
        choices: Sequence[str] = [tag.strip(" '<>") for tag in context["expected_tags"].split(",")]
        return f"{context['tag'].strip('<>')!r} is not known. {suggest(context['tag'], choices)}"
    if kind == "union_tag_not_found":
        return f"the key {context['discriminator']} is required. Add it."
    if kind == "float_type" and isinstance(finding["input"], complex):
        return f"must be a real number, not {finding['input']}. Only a material's index may be complex."
    if kind in _WORDING:
        shown = repr(finding["input"])
        shown = shown if len(shown) <= 60 else f"{shown[:57]}..."
        wrong = f"{_WORDING[kind].format(**context)}, not {shown}."
        return f"{wrong} {_unit_advice(finding)}".strip()
    return finding["msg"].removeprefix("Value error, ")
