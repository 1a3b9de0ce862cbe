"""Readers of instruments' files and plain tables. `dispatch` chooses one from the content of a file.

Each format has a signature, a regular expression that recognises it, and a function that returns a
`SpectrumFile`. Readers of text take the file's name, for messages, and its decoded text.
"""

from fabkit.spectra.readers.dispatch import parse_spectrum, read_spectrum

__all__ = ["parse_spectrum", "read_spectrum"]
