"""The commands that work on specs: run, check, init and schema."""

import json
from pathlib import Path
from typing import Annotated

import typer

from fabkit.cli.shell import JsonFlag, Output, command_context, echo, print_result, value_option

SpecPath = Annotated[Path, typer.Argument(metavar="SPEC", help="A TOML or JSON spec.")]


def run(
    spec: SpecPath,
    output: Output,
    workers: Annotated[
        int | None, typer.Option(min=1, help="Processes for a search or sweep; all cores by default.")
    ] = None,
    scheduler: Annotated[
        str | None, value_option("ADDRESS", "Run a search or sweep on this Dask scheduler.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Design, simulate and export all that a spec asks for."""
    with command_context():
        from fabkit.api import specs

        result = specs.run(spec, output, workers=workers, scheduler=scheduler)
    print_result(result, output, as_json)


def check(spec: SpecPath, as_json: JsonFlag = False) -> None:
    """Validate a spec and the files that it names, without solving it."""
    with command_context():
        from fabkit.api import specs

        checked = specs.check(spec)
    echo(json.dumps(checked) if as_json else f"{spec} is a valid {checked['spec']['kind']} spec.")


def init(
    example: Annotated[str | None, typer.Argument(metavar="[EXAMPLE]", help="The example to copy.")] = None,
    as_json: JsonFlag = False,
) -> None:
    """Copy an example into this folder, or list the examples."""
    with command_context():
        from fabkit.api import examples

        if example is None:
            listed = examples.descriptions()
            width = max(map(len, listed))
            lines = [f"{name:{width}}  {description}" for name, description in listed.items()]
            echo(json.dumps({"examples": listed}) if as_json else "\n".join(lines))
        else:
            copied = [path.as_posix() for path in examples.copy_example(example, Path())]
            echo(json.dumps({"files": copied}) if as_json else "\n".join(f"Wrote {path}" for path in copied))


def schema(as_json: Annotated[bool, typer.Option("--json", hidden=True)] = False) -> None:
    """Print the JSON Schema of specs, for editors."""
    with command_context():
        from fabkit.api import load

        echo(json.dumps(load.schema(), indent=1))
