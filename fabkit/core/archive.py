"""Unpacking the zip files that workbooks and some spectra are, within bounds."""

import io
import zipfile
import zlib

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile

MAX_UNPACKED_BYTES = 50_000_000
MAX_MEMBERS = 2_000
# Tables of numbers shrink about tenfold. Only filler shrinks a hundredfold.
_MAX_RATIO = 100
_SLACK_BYTES = 2_000_000


def is_zip(file: InputFile) -> bool:
    return file.data.startswith(b"PK\x03\x04")


def unpack(file: InputFile) -> dict[str, bytes]:
    """Every member of a zip file, by name."""
    limit = min(MAX_UNPACKED_BYTES, _SLACK_BYTES + _MAX_RATIO * len(file.data))
    oversized = InputError(
        f"{file.name} unpacks to more than {limit / 1e6:.3g} MB or {MAX_MEMBERS:,} parts, "
        "the limit for a compressed file of its size. Save the data as CSV."
    )
    if file.data.count(b"PK\x01\x02") > MAX_MEMBERS:
        raise oversized
    try:
        with zipfile.ZipFile(io.BytesIO(file.data)) as archive:
            members = archive.infolist()
            # A part that does not shrink at all must not buy room for one that is filler.
            filler = sum(max(member.file_size - _MAX_RATIO * member.compress_size, 0) for member in members)
            if sum(member.file_size for member in members) > limit:
                raise oversized
            if filler > _SLACK_BYTES:
                raise InputError(
                    f"{file.name} has a part that unpacks to more than {_MAX_RATIO} times its size, the "
                    "limit. Save the data as CSV."
                )
            return {member.filename: _read(archive, member) for member in members}
    except InputError:
        raise
    except (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, ValueError, OverflowError):
        raise InputError(f"{file.name} is a damaged or locked zip file. Save or copy it again.") from None


def _read(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> bytes:
    # The other methods cannot be stopped at the size that the member declares.
    if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise zipfile.BadZipFile
    with archive.open(member) as stream:
        data = stream.read(member.file_size + 1)
    # Entities let a small XML file grow without bound, and no instrument or spreadsheet writes them.
    if b"<!ENTITY" in data.replace(b"\x00", b""):
        raise zipfile.BadZipFile
    return data
