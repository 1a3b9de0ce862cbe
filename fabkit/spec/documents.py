"""TOML and JSON files to models, and back."""

import json
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from fabkit.core.errors import InputError, suggest
from fabkit.core.files import InputFile, read_input, shipped
from fabkit.core.text import decode_text
from fabkit.spec.base import AnyModel, Recipe
from fabkit.spec.messages import explain

MAX_DOCUMENT_BYTES = 10_000_000


def read_document(file: InputFile) -> dict[str, Any]:
    """The keys of a TOML or JSON file."""
    if len(file.data) > MAX_DOCUMENT_BYTES:
        raise InputError(
            f"{file.name} is over the limit of {MAX_DOCUMENT_BYTES / 1e6:g} MB. Use repeat groups."
        )
    text = decode_text(file)
    is_json = text.lstrip().startswith("{") or file.path.suffix.lower() == ".json"
    try:
        document = json.loads(text, object_pairs_hook=_unique_keys) if is_json else tomllib.loads(text)
        if not isinstance(document, dict):
            raise ValueError("it must be one object, in braces")
        return document
    except RecursionError:
        raise InputError(f"{file.name} is nested too deeply. Flatten it.") from None
    except ValueError as error:
        advice = _syntax_advice(text, str(error))
        language = "JSON" if is_json else "TOML"
        raise InputError(f"{file.name} is not valid {language}: {error}. {advice}") from None


def _unique_keys(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if key in table:
            raise ValueError(f"the key {key!r} is given twice")
        table[key] = value
    return table


def _syntax_advice(text: str, complaint: str) -> str:
    if not re.search("[={]", text):
        return "It holds no keys, so it is no spec: check the order of the arguments."
    number = re.search(r"line (\d+)", complaint)
    line = "".join(text.split("\n")[int(number[1]) - 1 :][:1]) if number else ""
    if re.search("[“”‘’„]", line):
        return 'Replace the curly quotes with straight ones (").'
    if re.search("[\u00a0\u200b\u2212\u2013]", line):
        return "Retype that line: it holds a pasted space or dash that only looks like the plain one."
    if "\\" in line:
        return "Write paths with / between folders."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write decimals with a point."
    return "Correct that line." if number else "Correct the file."


def validate(model: type[AnyModel], data: Any, source: InputFile | None = None) -> AnyModel:
    """`data` as a model. Paths in it are relative to `source`, or else to the working folder."""
    try:
        return model.model_validate(data, context={"folder": source.path.parent if source else Path()})
    except ValidationError as error:
        raise InputError(f"{f'{source.name}: ' if source else ''}{explain(error, data)}") from None


def load_model(model: type[AnyModel], file: InputFile) -> AnyModel:
    return validate(model, read_document(file), file)


def load_recipe(model: type[AnyModel], reference: AnyModel | Recipe, folder: str) -> AnyModel:
    """A user's process or rule set, or the built-in one of that name in `recipes/<folder>`."""
    if isinstance(reference, BaseModel):
        return reference
    if not isinstance(reference, str):
        return load_model(model, read_input(reference))
    built_in = {path.stem: path for path in sorted((shipped("recipes") / folder).glob("*.toml"))}
    if reference not in built_in:
        raise InputError(
            f"{reference!r} is not among the built-in {folder} recipes. {suggest(reference, built_in)} "
            "The name of a file of your own must end in .toml."
        )
    return load_model(model, read_input(built_in[reference]))


def input_files(value: Any) -> Iterator[InputFile]:
    """Every file that a model refers to."""
    if isinstance(value, InputFile):
        yield value
    elif isinstance(value, BaseModel):
        for _, member in value:
            yield from input_files(member)
    elif isinstance(value, tuple):
        for member in value:
            if not isinstance(member, float):
                yield from input_files(member)


def plain_data(model: BaseModel, copies: Mapping[InputFile, str] | None = None) -> dict[str, Any]:
    """A model with its defaults filled in, as JSON data. `copies` renames the files that it refers to."""
    return model.model_dump(mode="json", by_alias=True, exclude_none=True, context={"copies": copies or {}})


def toml_bytes(model: BaseModel, copies: Mapping[InputFile, str] | None = None) -> bytes:
    """A model as a file that loads again."""
    data = {key: value for key, value in plain_data(model, copies).items() if value != []}
    return tomli_w.dumps(data).encode()
