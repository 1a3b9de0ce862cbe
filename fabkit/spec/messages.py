"""Converting pydantic's validation errors to one message that names the key and the remedy."""

from collections.abc import Mapping, Sequence
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fabkit.core.errors import suggest

_REQUIRED_KEY_EXAMPLES: dict[tuple[int | str, ...], str] = {
    ("spectrum",): "[spectrum] with wavelength_nm = {start = 400, stop = 1000, points = 601}",
    ("mask", "draw"): 'draw = "air" if the polygons are etched away, or draw = "solid" if they stay',
}
"""What to tell the user to add when the key at one of these paths is missing."""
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
"""The message template for each of pydantic's error types, filled from the error's context."""


def explain(error: ValidationError, data: Any, *parents: str) -> str:
    """Return one of the validation errors of `data` as "path.to.key: problem".

    `parents` are the keys that lead to `data`, and are put at the start of the path. An unknown key is
    reported if there is one, since a misspelt key also causes a missing one. Otherwise the first error is.
    """
    details = error.errors(include_url=False)
    detail = next((item for item in details if item["type"] == "unknown_key"), details[0])
    keys = [*parents, *_key_path(detail, data)]
    return f"{'.'.join(keys)}: {_describe_problem(detail)}" if keys else _describe_problem(detail)


def _key_path(detail: ErrorDetails, data: Any) -> list[str]:
    """Return an error's location as the keys that the user wrote, without pydantic's tags for unions."""
    keys = []
    for step in detail["loc"]:
        in_table = isinstance(data, Mapping) and step in data
        in_list = isinstance(data, list | tuple) and isinstance(step, int) and step < len(data)
        if in_table or in_list:
            keys.append(str(step))
            data = data[step]
    if detail["type"] == "missing":
        keys.append(str(detail["loc"][-1]))
    elif detail["type"] == "unknown_key":
        keys.append(detail["ctx"]["key"])
    return keys


def _unit_advice(detail: ErrorDetails) -> str:
    """Return a hint if an out-of-range number may be in percent or nanometres, or else an empty string."""
    key = next((str(step) for step in detail["loc"][::-1] if not str(step).startswith("<")), "")
    bounds = detail.get("ctx", {})
    upper_bound = bounds.get("le", bounds.get("lt"))
    if upper_bound == 1 and key in ("peak", "porosity", "max_porosity", "oxidized", "max_rms", "reflectance"):
        return "Give a fraction: 90% is 0.9."
    if upper_bound is not None and key in ("radius", "side", "width", "height", "mean_width", "corrugation"):
        return f"This is in periods; for nanometres, use {key}_nm."
    return ""


def _describe_problem(detail: ErrorDetails) -> str:
    """Return the text that follows the key in the message for one validation error."""
    kind, context = detail["type"], detail.get("ctx", {})
    if kind == "missing":
        return f"this is required. Add {_REQUIRED_KEY_EXAMPLES.get(detail['loc'], 'it')}."
    if kind == "too_long":
        return f"holds more than the limit of {context['max_length']:,} entries. Shorten it."
    if kind == "too_short":
        return f"needs at least {context['min_length']} entries, and has {context['actual_length']}."
    if kind == "recursion_loop":
        return "is nested too deeply. Flatten it."
    if kind == "union_tag_invalid":
        choices: Sequence[str] = [tag.strip(" '<>") for tag in context["expected_tags"].split(",")]
        choices = [tag for tag in choices if tag != "currentrugate"]  # this is written as form = "rugate"
        return f"{context['tag'].strip('<>')!r} is not known. {suggest(context['tag'], choices)}"
    if kind == "union_tag_not_found":
        return f"the key {context['discriminator']} is required. Add it."
    if kind == "float_type" and isinstance(detail["input"], complex):
        return f"must be a real number, not {detail['input']}. Only a material's index may be complex."
    if kind in _WORDING:
        quoted = repr(detail["input"])
        quoted = quoted if len(quoted) <= 60 else f"{quoted[:57]}..."
        problem = f"{_WORDING[kind].format(**context)}, not {quoted}."
        return f"{problem} {_unit_advice(detail)}".strip()
    return detail["msg"].removeprefix("Value error, ")
