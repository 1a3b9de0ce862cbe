"""Writing a run's folder: all of it or none, and never over a file that fabkit did not write."""

import json
import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile, read_input
from fabkit.report.lock import locked
from fabkit.report.staging import Content, is_inside, recover, swap

RESULT = "result.json"
RESULT_FORMAT = 1
INPUTS = "inputs"
_MAX_RESULT_BYTES = 200_000_000

_reserved: ContextVar[tuple[Path, ...]] = ContextVar("reserved", default=())


def read_result(folder: Path) -> tuple[dict[str, Any], InputFile]:
    """The result.json that an earlier run left in `folder`: its keys, and the file."""
    file = read_input(folder / RESULT, _MAX_RESULT_BYTES)
    try:
        result = json.loads(file.data)
        version, names = result["format_version"], result["files"]
        sound = (
            isinstance(version, int) and isinstance(names, list) and all(isinstance(n, str) for n in names)
        )
    except (ValueError, KeyError, TypeError, RecursionError):
        sound = False
    if not sound:
        raise InputError(f"{folder / RESULT} is damaged or was not written by fabkit. Use another folder.")
    if version > RESULT_FORMAT:
        raise InputError(f"{folder / RESULT} was written by a newer fabkit. Upgrade, or use another folder.")
    return dict(result), file


def owned_files(folder: Path) -> set[str]:
    """The files of an earlier run that are still there, and so may be replaced or removed."""
    if not os.path.lexists(folder / RESULT):
        return set()
    listed = {name for name in read_result(folder)[0]["files"] if is_inside(folder, name)}
    return {name for name in listed if (folder / name).is_symlink() or (folder / name).is_file()} | {RESULT}


def _check_place(folder: Path) -> None:
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Choose another place for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is read-only. Choose another place for the output.")


def check_folder(folder: Path, names: Collection[str], inputs: Collection[Path]) -> set[str]:
    """Refuse a folder where writing `names` would lose something. Returns the files that may go."""
    owned = owned_files(folder)
    sources = {path.resolve() for path in inputs}
    for name in sorted(owned):
        if (folder / name).resolve() in sources and not (name.startswith(f"{INPUTS}/") and name in names):
            raise InputError(
                f"{folder / name} is an input, and writing to {folder} would replace the run that it "
                "belongs to. Choose another output folder."
            )
    for name in names:
        target = folder / name
        blocked = os.path.lexists(target.parent) and not (target.parent.is_dir() and is_inside(folder, name))
        if blocked or (name not in owned and os.path.lexists(target)):
            raise InputError(
                f"{target.parent if blocked else target} is in the way, and fabkit did not write it. "
                "Move it, or choose another output folder."
            )
    return owned


@contextmanager
def reserved(folder: Path) -> Iterator[None]:
    """Keep other runs out of `folder`, and clear up after a killed one. The holder may reserve it again.

    A folder that is made for the purpose goes again if it stays empty.
    """
    _check_place(folder)
    place = folder.resolve()
    if place in _reserved.get():
        yield
        return
    absent = [path for path in (place, *place.parents) if not path.exists()]
    token = _reserved.set((*_reserved.get(), place))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            recover(folder)
            yield
    finally:
        _reserved.reset(token)
        for path in absent:
            with suppress(OSError):
                path.rmdir()


def write_folder(folder: Path, files: Mapping[str, Content], inputs: Collection[Path]) -> None:
    """Swap an earlier run's files for `files`. After an error or an interrupt the folder is as it was."""
    with reserved(folder):
        stale = sorted(check_folder(folder, files, inputs))
        # In this order, whatever is in the folder is listed by the result.json beside it, even after a kill.
        new = {name: files[name] for name in sorted(files, key=RESULT.__ne__)}
        swap(folder, sorted(stale, key=RESULT.__eq__), new)
