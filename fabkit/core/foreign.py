"""Recognising unsupported file formats by their signatures, so that the error can name the format."""

import re

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile

_EXPORT = "Export the numbers from its program as text or CSV."
# The signatures of gzip, bzip2, xz, 7-Zip, RAR, Zstandard and tar, in that order.
_ARCHIVES = rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar[\x00 ]"
_FORMATS = (
    (rb"%PDF-", "a PDF document", _EXPORT),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\x00|MM\x00\*|BM....\x00{4}", "a picture", _EXPORT),
    (_ARCHIVES, "an archive", "Unpack it first."),
    (
        rb"\xd0\xcf\x11\xe0",
        "an old Office file, such as .xls, or Shimadzu's .spc or JASCO's .jws",
        "Save it from its program as .xlsx, text or CSV.",
    ),
    (rb"\x89HDF\r\n", "an HDF5 file", _EXPORT),
    (rb"\x93NUMPY", "a NumPy array", "Save it with numpy.savetxt."),
    (rb"SQLite format 3\x00", "an SQLite database", _EXPORT),
    (rb"CPYU?A \d", "an Origin project", _EXPORT),
    (rb"TDSm.\x00", "a LabVIEW TDMS file", _EXPORT),
    (rb"WDF1.\x00", "a Renishaw WiRE file", _EXPORT),
    (rb"L~S ", "a JASCO binary file", _EXPORT),
    (rb".Varian UV-VIS", "a Cary binary file", _EXPORT),
    (rb"Spectral Exte File", "an OMNIC series", "Save its spectra as .spa or .spg files, or as CSV."),
    (
        rb"PEPE(?!2D constant interval|.{40}\x78\x00).{0,46}\x00",
        "a PerkinElmer image or other data set",
        _EXPORT,
    ),
    (rb"PE [A-Z]{2} [^\n]{0,60}BINARY", "an old PerkinElmer binary file", _EXPORT),
    (rb"\{\\rtf", "a document in rich text", "Save it as plain text."),
    (rb"PK\x03\x04.{26}mimetypeapplication/vnd\.oasis", "an OpenDocument file", "Save it as .xlsx or CSV."),
)
"""For each format: a pattern without capturing groups for its first bytes, its description, and advice."""
_SIGNATURES = re.compile(b"|".join(b"(%s)" % pattern for pattern, _, _ in _FORMATS), re.DOTALL)


def refuse_foreign(file: InputFile) -> None:
    """Raise `InputError` if the file has a known format that fabkit does not read.

    Without this check, such a file would be reported as a damaged table.
    """
    if (match := _SIGNATURES.match(file.data)) and match.lastindex:
        _, description, advice = _FORMATS[match.lastindex - 1]
        raise InputError(f"{file.name} is {description}, a format that fabkit does not read. {advice}")
