"""Swapping a folder's files by renaming, and undoing a swap that an error or a kill cut short.

A stage is a hidden folder inside the run's. It holds the new files as `new-0`, `new-1` …, takes the earlier
ones as `old-0`, `old-1` …, and lists the names of both before anything moves.
"""

import json
import os
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path, PurePosixPath

from fabkit.core.files import DRAFTS, hidden_name, write_synced

Content = bytes | Iterable[bytes]
"""A file, whole or in pieces."""

_LISTING = "moves.json"


def is_inside(folder: Path, name: str) -> bool:
    """Whether `name` stays in `folder`, links in its parents followed."""
    parts = PurePosixPath(name).parts
    if not parts or ".." in parts or "\0" in name or Path(name).is_absolute():
        return False
    return (folder / name).parent.resolve().is_relative_to(folder.resolve())


def swap(folder: Path, old: Sequence[str], new: Mapping[str, Content]) -> None:
    """Move the `old` files out and the `new` ones in, each in order. The caller holds the folder's lock."""
    # Not `mkdtemp`: on Windows its files stay readable by their owner alone, wherever they are moved.
    stage = folder / hidden_name()
    try:
        stage.mkdir()
        for number, content in enumerate(new.values()):
            write_synced(stage / f"new-{number}", content)
        write_synced(stage / _LISTING, json.dumps({"old": list(old), "new": list(new)}).encode())
        for number, name in enumerate(old):
            os.replace(folder / name, stage / f"old-{number}")
        for number, name in enumerate(new):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(stage / f"new-{number}", folder / name)
    except BaseException:
        _undo(stage, *_listed(stage))
        raise
    for finished in _stages(folder):
        _discard(finished)
    _remove_empty_parents(folder, old)


def recover(folder: Path) -> None:
    """Clear what killed runs left, and put back the files that they had moved aside. Needs the lock too."""
    for stage in _stages(folder):
        old, new = _listed(stage)
        if new and not any(stage.glob("new-*")):  # every file had arrived
            _discard(stage)
        else:
            _undo(stage, old, new)
    for draft in folder.glob(DRAFTS):
        with suppress(OSError):
            draft.unlink()


def _stages(folder: Path) -> list[Path]:
    """A folder that holds anything else is somebody's own, whatever its name."""
    return [
        path
        for path in folder.glob(".fabkit-*")
        if not path.is_symlink()
        and path.is_dir()
        and os.access(path, os.R_OK | os.W_OK | os.X_OK)
        and all(re.fullmatch(rf"(old|new)-\d+|{_LISTING}", name) for name in os.listdir(path))
    ]


def _listed(stage: Path) -> tuple[list[str], list[str]]:
    """The names of the old and the new files; none if the list is not whole, as nothing has moved then."""
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        names = json.loads((stage / _LISTING).read_bytes())
        old, new = list(names["old"]), list(names["new"])
        if all(is_inside(stage.parent, name) for name in old + new):
            return old, new
    return [], []


def _undo(stage: Path, old: Sequence[str], new: Sequence[str]) -> None:
    """An earlier file that cannot go back stays in the stage, until a run has succeeded in replacing it."""
    folder = stage.parent
    for number, name in reversed(list(enumerate(new))):
        if not os.path.lexists(stage / f"new-{number}") and (folder / name).is_file():
            os.replace(folder / name, stage / f"new-{number}")
    _remove_empty_parents(folder, new)
    for number, name in reversed(list(enumerate(old))):
        if os.path.lexists(stage / f"old-{number}") and not os.path.lexists(folder / name):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            os.replace(stage / f"old-{number}", folder / name)
    if not any(stage.glob("old-*")):
        _discard(stage)


def _discard(stage: Path) -> None:
    """The list goes after the old files and before the new, so a kill meanwhile misleads no `recover`."""
    for path in (*stage.glob("old-*"), stage / _LISTING):
        with suppress(OSError):
            path.unlink()
    shutil.rmtree(stage, ignore_errors=True)


def _remove_empty_parents(folder: Path, names: Iterable[str]) -> None:
    for parent in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()
