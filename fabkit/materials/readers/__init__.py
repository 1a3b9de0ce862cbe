"""Users' files of optical constants. A file's format is told by its content."""

from fabkit.core.archive import is_zip
from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.tables import read_table
from fabkit.core.text import decode_text
from fabkit.materials.readers.columns import read_columns
from fabkit.materials.readers.curves import OpticalConstants
from fabkit.materials.readers.refractiveindex import read_yaml
from fabkit.materials.readers.sopra import read_sopra
from fabkit.materials.readers.woollam import read_woollam

__all__ = ["OpticalConstants", "read_constants"]


def read_constants(file: InputFile) -> OpticalConstants:
    if file.data.startswith(b"MATLAB ") and b"\x00" in file.data[:256]:
        raise InputError(f"{file.name} is a MATLAB file, which is not read as a material. Save it as CSV.")
    if not is_zip(file):
        text = decode_text(file)
        for reader in (read_yaml, read_sopra, read_woollam):
            if constants := reader(file.name, text):
                return constants
    return read_columns(read_table(file))
