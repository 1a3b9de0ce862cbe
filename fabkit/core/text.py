"""Decoding a user's text file, and making user text safe to show in a message."""

import math
import re
from collections.abc import Sequence

from charset_normalizer import CharsetMatch, from_bytes

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.foreign import refuse_foreign

_USUAL_ENCODINGS = ["ascii", "utf_8", "utf_16", "utf_32", "cp1252", "latin_1"]
_IDENTIFYING_WORDS = {
    "cp932": "波長 反射 透過 吸光 損失 試料 測定 μm の ー ン ス ト",
    "gb18030": "波长 反射 透过 透射 吸光 损耗 样品 μm",
    "cp950": "波長 反射 透過 透射 吸光 損失 樣品 μm",
    "cp949": "파장 시료 μm",
    "cp1251": "волны траж ропуск браз нм мкм эВ см-1",
    **dict.fromkeys(["utf_16_le", "utf_16_be", "utf_32_le", "utf_32_be"], "00 0. 0, nm kind"),
}
"""Rarer encodings, each of which is a candidate only for a file that contains one of its words or letters.

They include every word that gives a column its quantity or unit. These encodings cannot always be candidates,
because "µm" and "°C" in cp1252 are valid Chinese and Japanese too, and `charset_normalizer` prefers those.
"""
_END_BYTES = 16_384
"""The bytes at each end of a file that are searched for those words, enough for a header or a footer."""
_MAX_UTF8_CHAOS = 3.0
"""Valid UTF-8 is preferred below this `chaos`, which is `charset_normalizer`'s measure of implausible text.

Text with many symbols scores about 1, whereas UTF-16 that is misread as UTF-8 scores more than 3.5.
"""

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_MAX_CONTROLS = 1_000
_MAX_CONTROL_FRACTION = 0.02
"""Text may have this fraction of control characters, up to `_MAX_CONTROLS`. Random binary data has 11%."""


def decode_text(file: InputFile) -> str:
    """Return the file's text, without a byte-order mark and with every line ending in a line feed alone."""
    refuse_foreign(file)
    ends = file.data[:_END_BYTES] + file.data[_END_BYTES:][-_END_BYTES:]
    encodings = _USUAL_ENCODINGS + [
        encoding
        for encoding, words in _IDENTIFYING_WORDS.items()
        if any(word.encode(encoding) in ends for word in words.split())
    ]
    readings = from_bytes(file.data, steps=1, threshold=math.inf, cp_isolation=encodings)
    # Old programs end a file with Ctrl-Z, or pad it and its names with zeros.
    text = str(max(readings, key=_preference)).lstrip("\ufeff").rstrip("\x00\x1a")
    allowed = min(_MAX_CONTROLS, int(_MAX_CONTROL_FRACTION * len(text)))
    text, controls = _CONTROL.subn(lambda match: " " if match[0] == "\x00" else "\ufffd", text, allowed + 1)
    if controls > allowed:
        raise InputError(
            f"{file.name} is damaged, or is in a binary format that fabkit does not read here. "
            "Export or save it as UTF-8 text."
        )
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _preference(reading: CharsetMatch) -> tuple[bool, bool]:
    """Rank UTF-8 first, then an encoding whose words the file contains. Ties keep the library's order."""
    is_utf8 = reading.encoding in ("ascii", "utf_8") and reading.chaos < _MAX_UTF8_CHAOS
    return is_utf8, reading.encoding in _IDENTIFYING_WORDS


def excerpt(text: str, length: int = 60) -> str:
    """Return the start of a user's text, at most `length` characters, quoted on one line for a message."""
    line = " ".join(text[: 8 * length].split())
    return repr(line if len(line) <= length else f"{line[: length - 1]}…")


def abridged_list(names: Sequence[str], limit: int) -> str:
    """Return the first `limit` names, separated by commas, followed by the number of any others."""
    return ", ".join(names[:limit]) + f" and {len(names) - limit:,} more" * (len(names) > limit)


def printable(text: str) -> str:
    """Return the text with "?" in place of each control character, which a terminal would interpret."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)
