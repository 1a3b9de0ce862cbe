"""Writing a run's folder: all of it or none, and never over a file that fabkit did not write."""

import json
import os
import shutil
import tempfile
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path, PurePosixPath
from typing import Any

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile, read_input, write_synced

RESULT = "result.json"
RESULT_FORMAT = 1
INPUTS = "inputs"
_MAX_RESULT_BYTES = 200_000_000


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


def is_inside(folder: Path, name: str) -> bool:
    """Whether `name` stays in `folder`, links in its parents followed."""
    parts = PurePosixPath(name).parts
    if not parts or ".." in parts or "\0" in name or Path(name).is_absolute():
        return False
    return (folder / name).parent.resolve().is_relative_to(folder.resolve())


def owned_files(folder: Path) -> set[str]:
    """The files of an earlier run that are still there, and so may be replaced or removed."""
    if not os.path.lexists(folder / RESULT):
        return set()
    listed = {name for name in read_result(folder)[0]["files"] if is_inside(folder, name)}
    return {name for name in listed if (folder / name).is_symlink() or (folder / name).is_file()} | {RESULT}


def check_folder(folder: Path, names: Collection[str], inputs: Collection[Path]) -> set[str]:
    """Refuse a folder where writing `names` would lose something. Returns the files that may go."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Choose another place for the output.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest} is read-only. Choose another place for the output.")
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


def write_folder(folder: Path, files: Mapping[str, bytes], inputs: Collection[Path]) -> None:
    """Swap an earlier run's files for `files`. After an error or an interrupt the folder is as it was."""
    stale = check_folder(folder, files, inputs)
    parents = {parent for name in files for parent in (folder / name).absolute().parents}
    created = sorted(parent for parent in parents if not parent.exists())
    stage: Path | None = None
    moved: list[tuple[Path, Path]] = []
    try:
        for parent in created:
            parent.mkdir(exist_ok=True)
        stage = Path(tempfile.mkdtemp(prefix=".fabkit-", dir=folder))
        # In this order, whatever is in the folder is listed by the result.json beside it, even after a kill.
        moves = [
            (folder / name, stage / f"old-{i}") for i, name in enumerate(sorted(stale, key=RESULT.__eq__))
        ]
        for i, name in enumerate(sorted(files, key=RESULT.__ne__)):
            write_synced(stage / f"new-{i}", files[name])
            moves.append((stage / f"new-{i}", folder / name))
        for source, target in moves:
            moved.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(moved):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise
    finally:
        if stage:
            shutil.rmtree(stage, ignore_errors=True)
        emptied = {(folder / name).parent for name in stale} - {folder}
        for parent in (*emptied, *reversed(created)):
            with suppress(OSError):
                parent.rmdir()
