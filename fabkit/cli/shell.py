"""What all commands share: options, progress bars, printing, and exit codes."""

import json
import os
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from time import monotonic
from typing import Annotated, Any, NoReturn

import typer

from fabkit.core.errors import InputError
from fabkit.core.options import flag_of
from fabkit.core.progress import Update, display
from fabkit.core.words import headline_rows

FAILURE, BAD_INPUT, UNFIT, INTERRUPTED = 1, 2, 3, 130

Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]


_SHORT_FLAGS = {
    "range_nm": "range",
    "angle_deg": "angle",
    "azimuth_deg": "azimuth",
    "cone_deg": "cone",
    "resolution_nm": "resolution",
}


def flag(keyword: str) -> str:
    """The flag for a keyword of the Python functions."""
    return f"--{_SHORT_FLAGS.get(keyword, keyword).replace('_', '-')}"


def say(text: str, *, err: bool = False) -> None:
    """Print text that may hold a user's, without letting it steer the terminal."""
    typer.echo(re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text), err=err)


def _stop(code: int, message: str) -> NoReturn:
    say(message, err=True)
    raise typer.Exit(code)


@contextmanager
def guarded() -> Iterator[None]:
    """Run a command's work with progress shown, and turn any failure into one message and an exit code."""
    token, naming = display.set(_bar if sys.stderr.isatty() else _lines), flag_of.set(flag)
    try:
        yield
    except (typer.Exit, BrokenPipeError):
        raise
    except InputError as error:
        _stop(BAD_INPUT, f"Error: {error}")
    except KeyboardInterrupt:
        _stop(INTERRUPTED, "Interrupted. Nothing is half-written; a search or sweep resumes if run again.")
    except MemoryError:
        _stop(FAILURE, "Error: out of memory. Make the job smaller, or use fewer workers.")
    except (ConnectionError, ChildProcessError) as error:
        _stop(FAILURE, f"Error: {error}")
    except OSError as error:
        cause = error.strerror or str(error)
        _stop(FAILURE, f"Error: {cause}. Nothing is half-written. Check the disk's space and permissions.")
    except Exception as error:
        if os.environ.get("FABKIT_DEBUG"):
            raise
        _stop(FAILURE, f"Error: fabkit failed ({error!r}). Please report this; FABKIT_DEBUG=1 shows where.")
    finally:
        display.reset(token)
        flag_of.reset(naming)


def finish(result: Mapping[str, Any], output: Path, as_json: bool) -> None:
    """Print a result, and exit with 3 if it is unfit to fabricate."""
    if as_json:
        typer.echo(json.dumps(result, allow_nan=False))
    else:
        for label, value in headline_rows(result.get("summary", {})):
            say(f"{label}: {value}")
        for warning in result["warnings"]:
            say(f"Warning ({warning['code']}): {warning['message']}", err=True)
        page = output / "report.html"
        say(f"Wrote {page if page.exists() else output}")
    if result["status"] == "unfit":
        _stop(UNFIT, "Unfit to fabricate: the warnings in the report say why.")


@contextmanager
def _bar(label: str, total: float) -> Iterator[Update]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

    columns = TextColumn("{task.description}", markup=False), BarColumn(), TimeElapsedColumn()
    remarks = TextColumn("{task.fields[remark]}", markup=False)
    with Progress(*columns, remarks, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=total, remark="")
        yield lambda done, remark: bar.update(task, completed=done, remark=remark)


@contextmanager
def _lines(label: str, total: float) -> Iterator[Update]:
    """For logs: a line every few seconds."""
    due = monotonic() + 3

    def update(done: float, remark: str) -> None:
        nonlocal due
        if monotonic() >= due:
            due = monotonic() + 10
            say(f"{label}: {min(done / total, 1) if total else 1:.0%} {remark}", err=True)

    yield update
