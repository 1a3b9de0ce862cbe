"""Instruments' files and plain tables as spectra. The reader is chosen by what a file holds."""

from fabkit.spectra.readers.choose import parse_spectrum, read_spectrum

__all__ = ["parse_spectrum", "read_spectrum"]
