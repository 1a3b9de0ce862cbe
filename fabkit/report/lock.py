"""One writer for each folder at a time.

The lock is the operating system's, so it ends with its process, however that ends. A file system without
locks gets a file that names its holder's process, and a later run on the same machine takes over a dead one.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from fabkit.core.errors import InputError

_LOCK, _HOLDER = ".fabkit-lock", ".fabkit-holder"
_PATIENCE_S = 0.1
"""Enough for a second try, after taking over from a dead holder."""


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold an existing folder, or raise `InputError` if another run does. No file is left behind."""
    from filelock import FileLock, SoftFileLock, Timeout

    warnings.filterwarnings("ignore", "flock not supported")  # filelock then does as below by itself
    path = folder / _LOCK
    with ExitStack() as held:
        try:
            try:
                held.enter_context(FileLock(path, _PATIENCE_S, mode=0o666))  # a lab's folders are shared
                held.callback(_remove, path)  # while it is held, so that it is never another's that goes
            except Timeout:
                raise
            except OSError:
                _remove(path)
                path = folder / _HOLDER
                held.enter_context(SoftFileLock(path, _PATIENCE_S))
        except Timeout:
            names_holder = os.path.isfile(path) and os.path.getsize(path) > 0
            raise InputError(
                f"Another fabkit run is writing to {folder}. Wait for it, or choose another output folder."
                + f" If that run was killed on another machine, delete {path}." * names_holder
            ) from None
        yield


def _remove(path: Path) -> None:
    with suppress(OSError):  # Windows removes no open file; there, filelock does so on release
        path.unlink()
