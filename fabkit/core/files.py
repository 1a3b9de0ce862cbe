"""Reading a user's file once and within a size limit, and writing a file atomically."""

import os
import secrets
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path

from fabkit.core.errors import InputError

MAX_FILE_BYTES = 50_000_000
"""The default limit on an input file. It bounds memory use, since inputs are held whole."""
DRAFT_PATTERN = ".fabkit-*.tmp"
"""Matches the temporary file that remains if the process is killed during `write_atomic`."""
_CHUNK_BYTES = 1 << 17
"""The size of each read from an input file."""


class InputFile:
    """The path and bytes of a file at the time it was read. Workers and the output folder get these bytes.

    This is not a dataclass, because pydantic would convert one to a dictionary when it dumps a spec.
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
    """Return the contents of a file that the user named, or raise `InputError` if it cannot be read.

    An `InputFile` is returned as it is.
    """
    if isinstance(path, InputFile):
        return path
    location = Path(path)
    try:
        if location.is_dir():
            raise InputError(f"{location} is a folder. Name a file.")
        with location.open("rb") as stream:
            chunks = iter(partial(stream.read, _CHUNK_BYTES), b"")  # one large read would allocate it all
            data = b"".join(islice(chunks, 1 + max_bytes // _CHUNK_BYTES))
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
    """Return a new random name for a hidden temporary file or folder."""
    return f".fabkit-{secrets.token_hex(6)}"


def write_synced(path: Path, data: bytes | Iterable[bytes]) -> None:
    """Create the file `path` and flush it to disk, so that a full disk raises an error here and not later."""
    with path.open("xb") as stream:
        stream.writelines([data] if isinstance(data, bytes) else data)
        stream.flush()
        os.fsync(stream.fileno())


def write_atomic(path: Path, data: bytes) -> None:
    """Replace the file `path` in one step. After any failure, the earlier file is unchanged."""
    draft = path.with_name(f"{hidden_name()}.tmp")
    try:
        write_synced(draft, data)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def bundled_folder(folder: str) -> Path:
    """Return the path of the `examples` or `recipes` folder that is distributed with fabkit.

    It lies inside the package in a wheel, and beside the package in a checkout.
    """
    package = Path(__file__).resolve().parents[1]
    return package / folder if (package / folder).is_dir() else package.parent / folder
