"""Reading a user's file once, within bounds, and writing one whole or not at all."""

import os
import secrets
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path

from fabkit.core.errors import InputError

MAX_FILE_BYTES = 50_000_000
DRAFTS = ".fabkit-*.tmp"
"""What a kill during `write_atomic` leaves."""
_PIECE = 1 << 17


class InputFile:
    """A file as it was when read: workers get its bytes, and a run's folder gets an exact copy.

    This is no dataclass, because pydantic would take one apart when it dumps a spec.
    """

    def __init__(self, path: Path, data: bytes) -> None:
        self.path = path
        self.data = data

    @property
    def name(self) -> str:
        return self.path.name

    def __eq__(self, other: object) -> bool:
        return isinstance(other, InputFile) and (self.path, self.data) == (other.path, other.data)

    def __hash__(self) -> int:
        return hash((self.path, self.data))

    def __repr__(self) -> str:
        return f"InputFile({str(self.path)!r})"


def read_input(path: str | os.PathLike[str] | InputFile, max_bytes: int = MAX_FILE_BYTES) -> InputFile:
    """Read a file that the user named, unless it has been read."""
    if isinstance(path, InputFile):
        return path
    location = Path(path)
    try:
        if location.is_dir():
            raise InputError(f"{location} is a folder. Name a file.")
        with location.open("rb") as stream:
            pieces = iter(partial(stream.read, _PIECE), b"")  # one read would reserve the whole limit
            data = b"".join(islice(pieces, 1 + max_bytes // _PIECE))
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError(f"{location} does not exist. Check the name and the folder.") from None
    except (OSError, ValueError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"{location} cannot be read ({cause}). Check its name and permissions.") from None
    if len(data) > max_bytes:
        raise InputError(
            f"{location} is larger than the limit of {max_bytes / 1e6:g} MB. Save a smaller part."
        )
    return InputFile(location.absolute(), data)


def hidden_name() -> str:
    """A fresh name for something that is being written."""
    return f".fabkit-{secrets.token_hex(6)}"


def write_synced(path: Path, data: bytes | Iterable[bytes]) -> None:
    """Create `path` and push it to the disk, so that a full disk shows here and not later."""
    with path.open("xb") as stream:
        stream.writelines([data] if isinstance(data, bytes) else data)
        stream.flush()
        os.fsync(stream.fileno())


def write_atomic(path: Path, data: bytes) -> None:
    """Replace `path` in one step; after any failure it is as it was."""
    draft = path.with_name(f"{hidden_name()}.tmp")
    try:
        write_synced(draft, data)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def shipped(folder: str) -> Path:
    """The `examples` or `recipes` folder: inside the package in a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
