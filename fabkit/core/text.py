"""A user's text: decoded, whichever program and country it was saved in, and made safe to show."""

import codecs
import re

from fabkit.core.errors import InputError
from fabkit.core.files import InputFile
from fabkit.core.foreign import refuse_foreign

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_WORD_OF_HIGH_BYTES = re.compile(rb"[\x80-\xff]{3}|(?:[\x81-\x9f][\x40-\xfc]){3}")
_KANA = re.compile(r"[\u3041-\u30fc]{2}")
_MAX_CONTROLS = 1_000
_SAMPLE_BYTES = 65_536


def decode_text(file: InputFile) -> str:
    """The file's text, without a byte-order mark and with every line ending in a line feed alone."""
    refuse_foreign(file)
    try:
        text = _decode(file.data)
    except UnicodeDecodeError as error:
        if error.end == len(error.object) and not _CONTROL.search(
            error.object[: error.start].decode(error.encoding)
        ):
            raise InputError(f"{file.name} is cut short inside a character. Copy or save it again.") from None
        raise _not_text(file) from None
    # Old programs end a file with Ctrl-Z, or pad it with zeros.
    text = text.lstrip("\ufeff").rstrip("\x00\x1a")
    # Some programs pad a name with zeros, but no text is full of them.
    allowed = min(_MAX_CONTROLS, len(text) // 50)
    text, controls = _CONTROL.subn(lambda match: " " if match[0] == "\x00" else "\ufffd", text, allowed + 1)
    if controls > allowed:
        raise _not_text(file)
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def excerpt(text: str, length: int = 60) -> str:
    """Some of a user's text, quoted on one line for a message."""
    line = " ".join(text[: 8 * length].split())
    return repr(line if len(line) <= length else f"{line[: length - 1]}…")


def _not_text(file: InputFile) -> InputError:
    return InputError(
        f"{file.name} is in a binary format that fabkit does not read here. Export or save it as UTF-8 text."
    )


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None) or _wide_encoding(data)
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        if encoding not in (None, "utf-8"):
            raise
    data = data.removeprefix(codecs.BOM_UTF8)
    return data.decode(_code_page(data), errors="replace")


def _wide_encoding(data: bytes) -> str | None:
    """UTF-16 or UTF-32 without a mark, told by where the zero bytes of Latin characters fall."""
    head = data[:_SAMPLE_BYTES].rstrip(b"\x00")
    zeros = tuple(head[place::4].count(0) > len(head) / 8 for place in range(4))
    patterns: dict[tuple[bool, ...], str] = {
        (False, True, False, True): "utf-16-le",
        (True, False, True, False): "utf-16-be",
        (False, True, True, True): "utf-32-le",
        (True, True, True, False): "utf-32-be",
    }
    return patterns.get(zeros)


def _code_page(data: bytes) -> str:
    """The likeliest legacy encoding. Digits are the same in all, so only names depend on it."""
    ends = data[:_SAMPLE_BYTES].splitlines() + data[_SAMPLE_BYTES:][-_SAMPLE_BYTES:].splitlines()
    sample = b"\n".join(line for line in ends if not line.isascii())
    # Statistics say nothing about a lone µ, ° or é; other scripts come in whole words.
    if not _WORD_OF_HIGH_BYTES.search(sample):
        return "cp1252"
    japanese = sample.decode("cp932", errors="replace")
    if "\ufffd" not in japanese and _KANA.search(japanese):
        return "cp932"
    from charset_normalizer import from_bytes

    best = from_bytes(sample, cp_isolation=_CODE_PAGES).best()
    return best.encoding if best else "cp1252"


def printable(text: str) -> str:
    """Text with "?" for each character that could steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]", "?", text)
