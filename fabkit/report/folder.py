"""Writing a run's folder: all of it or none, and never over a file that fabkit did not write."""

import json
import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from fabkit.core.columns import csv_pieces
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile, read_input
from fabkit.report.lock import locked
from fabkit.report.presentation import Presentation
from fabkit.report.staging import Content, is_inside, recover, swap
from fabkit.spec.base import Spec
from fabkit.spec.documents import input_files

RESULT = "result.json"
RESULT_FORMAT = 1
PAGE = "report.html"
INPUTS = "inputs"
_RECORDS = {"recipe.csv", "mask.gds"}
_MAX_RESULT_BYTES = 200_000_000

_reserved: ContextVar[tuple[Path, ...]] = ContextVar("reserved", default=())


def read_result(folder: Path) -> tuple[dict[str, Any], InputFile]:
    """The result.json that an earlier run left in `folder`: its keys, and the file."""
    file = read_input(folder / RESULT, _MAX_RESULT_BYTES)
    try:
        result = json.loads(file.data)
        version, names = result["format_version"], result["files"]
        lists_names = isinstance(names, list) and all(isinstance(name, str) for name in names)
        sound = isinstance(version, int) and lists_names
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


def copy_names(spec: Spec | None, inputs: Iterable[InputFile] = ()) -> dict[InputFile, str]:
    """Where in a run's folder each input's copy goes. Names are distinct even where case is ignored."""
    names: dict[InputFile, str] = {}
    source = [spec._source] if spec and spec._source else []
    for file in dict.fromkeys((*source, *input_files(spec), *inputs)):
        name, count = f"{INPUTS}/{file.name}", 1
        while name.casefold() in map(str.casefold, names.values()):
            count += 1
            name = f"{INPUTS}/{file.path.stem}-{count}{file.path.suffix}"
        names[file] = name
    return names


def _copies_to_write(folder: Path, names: dict[InputFile, str]) -> dict[str, bytes]:
    """A user's own file that already lies where its copy would go stays theirs: it is not listed."""
    owned = owned_files(folder)
    return {
        name: file.data
        for file, name in names.items()
        if name in owned or (folder / name).resolve() != file.path.resolve()
    }


@contextmanager
def output_folder(
    folder: Path, spec: Spec | None, inputs: Iterable[InputFile] = (), *, rerun: bool = False
) -> Iterator[None]:
    """Hold a folder for the work in the block, or refuse it at once if it is unusable or in use.

    Only a `rerun` may replace a recipe or a mask.
    """
    with reserved(folder):
        if not rerun and (records := _RECORDS & owned_files(folder)):
            raise InputError(
                f"{folder} holds a run's {min(records)}, which this would remove. "
                "Choose another output folder."
            )
        names = copy_names(spec, inputs)
        check_folder(folder, [RESULT, PAGE, *_copies_to_write(folder, names)], [file.path for file in names])
        yield


def folder_files(
    folder: Path, title: str, presentation: Presentation, copies: dict[InputFile, str]
) -> dict[str, Content]:
    """All that a folder gets besides result.json, by file name. Tables are formatted as they are written."""
    from fabkit.report.page import render_page

    files: dict[str, Content] = {
        f"{name}.csv": csv_pieces(columns) for name, columns in presentation.tables.items()
    }
    files |= presentation.files()
    files |= render_page(PAGE, title, presentation, list(files))
    return {**files, **_copies_to_write(folder, copies)}
