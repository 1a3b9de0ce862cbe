"""The lock that allows only one run at a time to write to a folder.

It is an operating-system file lock, so it is released however its process ends. On a file system without
locks, a file that names the holder's process serves instead, and a later run on the same machine takes it
over if that process has died.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fabkit.core.errors import InputError

_LOCK_FILE, _SOFT_LOCK_FILE = ".fabkit-lock", ".fabkit-holder"
_LOCK_TIMEOUT_S = 0.1
"""How long to wait for the lock. It is just enough for a second attempt after taking over a stale lock."""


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
    with suppress(OSError):  # Windows cannot remove an open file, so filelock does it there on release
        path.unlink()
