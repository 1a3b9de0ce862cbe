"""The options of `compare` and `fit` that say which device of a chip each spectrum is of."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated

import typer

Devices = Annotated[
    list[Path] | None,
    typer.Option(
        "--device",
        metavar="SPEC",
        help="For several devices of one chip: the spec of each spectrum after the first.",
    ),
]
FieldLabels = Annotated[
    list[str] | None,
    typer.Option(
        "--field", metavar="LABEL", help="The field of a mask's matrix. Once, or once for each spectrum."
    ),
]


def specs_of(spec: Path, devices: Sequence[Path] | None) -> list[Path]:
    """A path that is named twice is one object, and so one design."""
    named: dict[Path, Path] = {}
    return [named.setdefault(path, path) for path in (spec, *(devices or ()))]
