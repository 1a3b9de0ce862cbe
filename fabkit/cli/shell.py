"""What all commands share: options, printing, and exit codes."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, NoReturn

import typer

from fabkit.cli.meter import progress_shown
from fabkit.core.errors import InputError
from fabkit.core.options import flag_of
from fabkit.core.text import printable
from fabkit.report.readouts import counted, headline_rows

if TYPE_CHECKING:
    from fabkit.report.result import Result

FAILURE, BAD_INPUT, UNFIT, INTERRUPTED = 1, 2, 3, 130

Output = Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="The folder to write.")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON, and nothing else.")]


_SHORT_FLAGS = {
    "range_nm": "range",
    "angle_deg": "angle",
    "azimuth_deg": "azimuth",
    "cone_deg": "cone",
    "interval_s": "interval",
    "resolution_nm": "resolution",
}


def flag(keyword: str) -> str:
    """The flag for a keyword of the Python functions."""
    return f"--{_SHORT_FLAGS.get(keyword, keyword).replace('_', '-')}"


def value_option(metavar: str, help_text: str, *flags: str) -> Any:
    """Return the declaration of an option whose value appears as `metavar` in the help.

    Without `flags`, typer derives the flag from the name of the command's parameter.
    """
    return typer.Option(*flags, metavar=metavar, help=help_text, show_default=False)


def say(text: str, *, err: bool = False) -> None:
    """Print text that may hold a user's, without letting it steer the terminal."""
    typer.echo(printable(text), err=err)


def _stop(code: int, message: str) -> NoReturn:
    say(message, err=True)
    raise typer.Exit(code)


@contextmanager
def guarded() -> Iterator[None]:
    """Run a command's work with progress shown, and turn any failure into one message and an exit code."""
    naming = flag_of.set(flag)
    try:
        with progress_shown():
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
        flag_of.reset(naming)


def finish(result: "Result", output: Path, as_json: bool) -> None:
    """Print a result, and exit with 3 if it is unfit to fabricate. Notes get one line between them."""
    if as_json:
        typer.echo(json.dumps(result, allow_nan=False))
    else:
        shown, page = result._origin.presentation, output / "report.html"
        say(shown.verdict)
        rows = headline_rows(shown.headline)
        width = max((len(name) for name, _ in rows), default=0)
        for name, text in rows:
            say(f"  {name:<{width}}  {text}")
        for notice in shown.serious_notices:
            say(f"{notice.level.capitalize()} ({notice.code}): {notice.message}", err=True)
        if notes := [notice.code for notice in shown.notes]:
            say(f"{counted(len(notes), 'note')} in the report: {', '.join(dict.fromkeys(notes))}", err=True)
        say(f"Wrote {page if page.exists() else output}")
    if result["status"] == "unfit":
        _stop(UNFIT, "Unfit to fabricate: the warnings in the report say why.")
