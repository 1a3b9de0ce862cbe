"""Replacing a folder's files under a lock, and rolling back a replacement that was interrupted.

The lock allows only one run at a time to write to a folder. It is an operating-system file lock, so it is
released however its process ends. On a file system without locks, a file that names the holder's process
serves instead, and a later run on the same machine takes it over if that process has died.

A *stage* is a hidden folder inside the output folder. It holds the new files as `new-0`, `new-1`, …, and
receives the earlier ones as `old-0`, `old-1`, …. A manifest with the real names of both is written to it
before any file moves, so that the next run can recover from a kill.
"""

import json
import os
import re
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path, PurePosixPath

from fabkit.core.errors import InputError
from fabkit.core.files import DRAFT_PATTERN, hidden_name, replacing, write_synced

_LOCK_FILE, _SOFT_LOCK_FILE = ".fabkit-lock", ".fabkit-holder"
_LOCK_TIMEOUT_S = 0.1
"""How long to wait for the lock. It is just enough for a second attempt after taking over a stale lock."""

Content = bytes | Iterable[bytes]
"""The bytes of a file, whole or in chunks."""

_MANIFEST = "moves.json"


@contextmanager
def lock_folder(folder: Path) -> Iterator[None]:
    """Lock an existing folder, or raise `InputError` if another run holds it. No lock file is left behind."""
    from filelock import FileLock, SoftFileLock, Timeout

    warnings.filterwarnings("ignore", "flock not supported")  # filelock then falls back to a soft lock
    path = folder / _LOCK_FILE
    with ExitStack() as held:
        try:
            try:
                held.enter_context(FileLock(path, _LOCK_TIMEOUT_S, mode=0o666))  # a lab's folders are shared
                held.callback(_remove, path)  # while held, so that another run's lock is never removed
            except Timeout:
                raise
            except OSError:
                _remove(path)
                path = folder / _SOFT_LOCK_FILE
                held.enter_context(SoftFileLock(path, _LOCK_TIMEOUT_S))
        except Timeout:
            names_holder = os.path.isfile(path) and os.path.getsize(path) > 0
            raise InputError(
                f"Another fabkit run is writing to {folder}. Wait for it, or choose another output folder."
                + f" If that run was killed on another machine, delete {path}." * names_holder
            ) from None
        yield


def _remove(path: Path) -> None:
    """Delete a file if possible. On Windows an open lock file remains until filelock releases it."""
    with suppress(OSError):
        path.unlink()


def is_inside(folder: Path, name: str) -> bool:
    """Return whether the relative path `name` stays inside `folder` when its parents' links are followed."""
    parts = PurePosixPath(name).parts
    if not parts or ".." in parts or "\0" in name or Path(name).is_absolute():
        return False
    return (folder / name).parent.resolve().is_relative_to(folder.resolve())


def swap_files(folder: Path, old: Sequence[str], new: Mapping[str, Content]) -> None:
    """Move the `old` files out and the `new` ones in, each in order, or else leave the folder unchanged.

    The caller must hold the folder's lock.
    """
    # Not `mkdtemp`: on Windows its files stay readable by their owner alone, wherever they are moved.
    stage = folder / hidden_name()
    try:
        stage.mkdir()
        for number, content in enumerate(new.values()):
            write_synced(stage / f"new-{number}", content)
        write_synced(stage / _MANIFEST, json.dumps({"old": list(old), "new": list(new)}).encode())
        for number, name in enumerate(old):
            with replacing(folder / name):
                os.replace(folder / name, stage / f"old-{number}")
        for number, name in enumerate(new):
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            with replacing(folder / name):
                os.replace(stage / f"new-{number}", folder / name)
    except BaseException:
        _roll_back(stage, *_read_manifest(stage))
        raise
    for finished in _find_stages(folder):
        _discard(finished)
    _remove_empty_parents(folder, old)


def recover_folder(folder: Path) -> None:
    """Complete or roll back the replacements of killed runs, and delete their temporary files.

    The caller must hold the folder's lock.
    """
    for stage in _find_stages(folder):
        old, new = _read_manifest(stage)
        if new and not any(stage.glob("new-*")):  # every file had arrived
            _discard(stage)
        else:
            _roll_back(stage, old, new)
    for draft in folder.glob(DRAFT_PATTERN):
        _remove(draft)


def _find_stages(folder: Path) -> list[Path]:
    """Return the stages in `folder`. A folder with any other contents is the user's, whatever its name."""
    return [
        path
        for path in folder.glob(".fabkit-*")
        if not path.is_symlink()
        and path.is_dir()
        and os.access(path, os.R_OK | os.W_OK | os.X_OK)
        and all(re.fullmatch(rf"(old|new)-\d+|{_MANIFEST}", name) for name in os.listdir(path))
    ]


def _read_manifest(stage: Path) -> tuple[list[str], list[str]]:
    """Return the names of a stage's old files and of its new ones.

    Both lists are empty if the manifest is missing or incomplete, in which case no file has been moved yet.
    They are also empty if it names a file outside the output folder, which must never be touched.
    """
    with suppress(OSError, ValueError, KeyError, TypeError, RecursionError):
        names = json.loads((stage / _MANIFEST).read_bytes())
        old, new = list(names["old"]), list(names["new"])
        if all(is_inside(stage.parent, name) for name in old + new):
            return old, new
    return [], []


def _roll_back(stage: Path, old: Sequence[str], new: Sequence[str]) -> None:
    """Move the new files back into the stage and the old ones back into the folder, and discard the stage.

    If an old file cannot be restored, the stage is kept until a later run succeeds in replacing the folder.
    """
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
    """Delete a stage in an order that `recover_folder` reads correctly after a kill at any point.

    The old files go first, then the manifest, and the new files last.
    """
    for path in (*stage.glob("old-*"), stage / _MANIFEST):
        _remove(path)
    shutil.rmtree(stage, ignore_errors=True)


def _remove_empty_parents(folder: Path, names: Iterable[str]) -> None:
    """Remove those subfolders on the paths `names` that are empty, deepest first."""
    for parent in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()
