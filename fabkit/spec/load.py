"""From a file or a mapping to the spec of the right kind."""

import os
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from pydantic.json_schema import models_json_schema

from fabkit.core.errors import InputError, suggest
from fabkit.core.files import InputFile, read_input
from fabkit.spec.base import Spec
from fabkit.spec.documents import read_document, validate
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.omni_filter import OmniFilterSpec
from fabkit.spec.pixel_search import PixelSearchSpec
from fabkit.spec.reflector import ReflectorSpec
from fabkit.spec.stack import StackSpec

KINDS: dict[str, type[Spec]] = {
    "stack": StackSpec,
    "reflector": ReflectorSpec,
    "lattice": LatticeSpec,
    "pixel-search": PixelSearchSpec,
    "omni-filter": OmniFilterSpec,
}


def load(path: str | os.PathLike[str]) -> Spec:
    """Read a TOML or JSON spec, and the files that it names. Raises `InputError` if it is not valid."""
    file = read_input(path)
    return parse(read_document(file), file)


def parse(data: Mapping[str, Any], source: InputFile | None = None) -> Spec:
    """The spec that `data` describes."""
    prefix = f"{source.name}: " if source else ""
    kind = data.get("kind")
    if kind is None:
        for key in get_close_matches("kind", [str(key) for key in data], n=1) or data.keys() & {
            "Kind",
            "KIND",
        }:
            raise InputError(f"{prefix}{key}: unknown key. Did you mean 'kind'?")
        raise InputError(f"{prefix}kind: this is required, above the first [table]. {suggest('', KINDS)}")
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"{prefix}kind: {kind!r} is not known. {suggest(str(kind), KINDS)}")
    # Editors find the schema of a JSON file through this key.
    spec = validate(KINDS[kind], {key: value for key, value in data.items() if key != "$schema"}, source)
    spec._source = source
    return spec


def schema() -> dict[str, Any]:
    """The JSON Schema of every kind of spec."""
    references, definitions = models_json_schema([(model, "validation") for model in KINDS.values()])
    for reference in references.values():
        model = definitions["$defs"][reference["$ref"].rpartition("/")[2]]
        model["properties"]["$schema"] = {"type": "string"}
        model["required"] = sorted({"kind", *model.get("required", ())})
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "fabkit spec",
        "oneOf": list(references.values()),
        **definitions,
    }
