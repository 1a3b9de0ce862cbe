"""Unpacking zip files, such as workbooks and some instruments' spectra, with limits against zip bombs.

A zip bomb is a small archive that unpacks to enough data to exhaust the memory.
"""

import io
import zipfile
import zlib

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile

MAX_UNPACKED_BYTES = 50_000_000
"""The limit on the total unpacked size, which equals the limit on an uncompressed input file."""
MAX_MEMBERS = 2_000
"""The limit on the number of members, which bounds the time spent in reading the zip's directory."""
_MAX_RATIO = 100
"""The limit on the compression ratio. Tables of numbers reach about 10, and only padding reaches 100."""
_SLACK_BYTES = 2_000_000
"""The unpacked size that is allowed beyond that ratio, so that a small file is never refused."""


def is_zip(file: InputFile) -> bool:
    """Return whether the file starts with the signature of a zip file."""
    return file.data.startswith(b"PK\x03\x04")


def unpack(file: InputFile) -> dict[str, bytes]:
    """Return the contents of every member of a zip file, by name, or raise `InputError` if it is unsafe."""
    limit = min(MAX_UNPACKED_BYTES, _SLACK_BYTES + _MAX_RATIO * len(file.data))
    oversized = InputError(
        f"{file.name} unpacks to more than {limit / 1e6:.3g} MB or {MAX_MEMBERS:,} parts, "
        "the limit for a compressed file of its size. Save the data as CSV."
    )
    if file.data.count(b"PK\x01\x02") > MAX_MEMBERS:  # the signature of a directory entry
        raise oversized
    try:
        with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
            members = archive.infolist()
            # The ratio is checked per member too, so that an incompressible one cannot hide a bomb.
            excess = sum(max(member.file_size - _MAX_RATIO * member.compress_size, 0) for member in members)
            if sum(member.file_size for member in members) > limit:
                raise oversized
            if excess > _SLACK_BYTES:
                raise InputError(
                    f"{file.name} has a part that unpacks to more than {_MAX_RATIO} times its size, the "
                    "limit. Save the data as CSV."
                )
            return {member.filename: _read_member(archive, member) for member in members}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError):
        raise InputError(f"{file.name} is a damaged or locked zip file. Save or copy it again.") from None


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    """Return a member's bytes, reading no further than its declared size.

    Raises `zipfile.BadZipFile` if the member is neither stored nor deflated, or if it declares an XML entity.
    """
    # With other compression methods, decompression cannot be stopped at the declared size.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile
    with archive.open(member) as stream:
        data = stream.read(member.file_size + 1)
    # Entities let a small XML file grow without bound, and no instrument or spreadsheet writes them.
    if b"<!ENTITY" in data.replace(b"\x00", b""):
        raise zipfile.BadZipFile
    return data
