"""The process file that a calibration writes. A checksum shows whether it has been edited since."""

import hashlib
import os
from pathlib import Path

from fabkit.core.errors import InputError
from fabkit.core.files import read_input
from fabkit.core.options import option
from fabkit.spec.documents import toml_bytes
from fabkit.spec.process import Process

_STAMP = "# Written by `fabkit calibrate`, which will not replace this file once you edit it. Checksum: "


def report_folder(output: Path) -> Path:
    return output.with_name(f"{output.stem}-report")


def stamped(process: Process) -> bytes:
    document = toml_bytes(process)
    return _stamp(document) + document


def _stamp(document: bytes) -> bytes:
    return f"{_STAMP}{hashlib.sha256(document).hexdigest()[:12]}\n".encode()


def check_replaceable(output: Path) -> None:
    """Only an empty file may go, or one that is still as `calibrate` wrote it."""
    if output.suffix.lower() != ".toml" or output.is_dir():
        raise InputError(
            f"{option('output')} {output} must name a process file that ends in .toml, such as my-cell.toml."
        )
    if not os.path.lexists(output):
        return
    if output.is_file() and not output.is_symlink():
        first, newline, rest = read_input(output).data.replace(b"\r\n", b"\n").partition(b"\n")
        if first + newline in (b"", _stamp(rest)):
            return
    raise InputError(
        f"{output} is in the way: `fabkit calibrate` did not write it, or it has been edited since. Choose "
        f"another name; {option('process')} {output} carries its other settings over."
    )
