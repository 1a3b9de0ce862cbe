"""The numbers in a JCAMP-DX table, plain or compressed.

In the compressed forms a letter stands for a number's sign and first digit, and says what the number is:
a value (SQZ), a difference from the value before (DIF), or how often the last item occurs (DUP).
"""

import math
import re

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.spectra.readers.common import check_size, damaged

Lines = list[tuple[int, str]]
"""Each line's number in the file, and its text."""

_SQZ = dict(
    zip("@ABCDEFGHIabcdefghi", [*"0123456789", *(f"-{digit}" for digit in range(1, 10))], strict=True)
)
_DIF = dict(zip("%JKLMNOPQRjklmnopqr", _SQZ.values(), strict=True))
_DUP = dict(zip("STUVWXYZs", "123456789", strict=True))
_DIGITS = r"[-+]?(?:\d+\.?\d*|\.\d+)"
_PLAIN_ITEM = re.compile(rf"{_DIGITS}(?:[eE][-+]?\d+)?|[^\s,;]")
_COMPRESSED_ITEM = re.compile(rf"[@%A-Za-s]\d*\.?\d*|{_DIGITS}|[^\s,;]")
_DECIMAL_COMMA = re.compile(r"(?<=\d),(?=\d)")


def compression(lines: Lines) -> str:
    """SQZ, SQZDUP or DIFDUP; empty for plain numbers, in which E is an exponent."""
    text = "\n".join(content for _, content in lines)
    repeats = "DUP" if re.search(r"[S-Zs]", text) else ""
    if re.search(r"[%J-Rj-r]", text):
        return "DIFDUP"
    unbroken = re.search(r"[Ee]", text) and not re.search(r"[ \t,+-]", text)
    return f"SQZ{repeats}" if repeats or unbroken or re.search(r"[@A-DF-Ia-df-i]", text) else ""


def pairs(name: str, lines: Lines, count: float | None, commas: bool) -> tuple[Floats, Floats]:
    """The x and y of an (XY..XY) table. A comma may be a decimal mark, a separator, or both in one line."""
    check_size(name, 1, sum(len(content) for _, content in lines) // 10)
    readings = []
    for decimal in (commas, not commas):
        values = [
            _float(name, line, item)
            for line, content in lines
            for item in _PLAIN_ITEM.findall(_DECIMAL_COMMA.sub(".", content) if decimal else content)
        ]
        readings.append(values)
        if count is None or len(values) == 2 * count:
            break
    else:
        values = readings[0]
    if len(values) % 2:
        raise damaged(name, "an x has no y")
    return np.array(values[::2]), np.array(values[1::2])


def ordinates(name: str, lines: Lines, count: float, commas: bool) -> Floats:
    """The y of an (X++(Y..Y)) table, in which each line starts with an x."""
    pattern = _COMPRESSED_ITEM if compression(lines) else _PLAIN_ITEM
    # Where commas stand between digits and spaces separate the numbers, the commas are decimal marks.
    commas = commas or any(
        re.search(r"^[^.]*\d,\d+ +[-+\d]|^[^.,]+ +-?\d+,\d+$", text[:200]) for _, text in lines[:9]
    )
    values: list[float] = []
    ends_in_difference = False
    failed_check = None
    for line, content in lines:
        check_size(name, 1, len(content))
        items = pattern.findall(_DECIMAL_COMMA.sub(".", content) if commas else content)[1:]
        if not items:
            continue
        if line == lines[-1][0] and len(items) == 1 and 0 < len(values) == count:
            # A lone check may follow any last line. Some programs write a zero in its place.
            (check,), _ = _expand(name, line, items, 1)
            if check and not math.isclose(check, values[-1], abs_tol=1e-6):
                raise damaged(name, f"line {line} does not repeat the value that ends the line before")
            break
        found, next_checks = _expand(name, line, items, count + 1 - len(values))
        # After a line that ends in a difference, the next starts with the same point again, as a check.
        if ends_in_difference and math.isclose(found[0], values[-1], abs_tol=1e-6):
            del found[0]
        elif ends_in_difference:
            failed_check = failed_check or line
        values += found
        ends_in_difference = next_checks
        if len(values) > count:
            break
    # Some programs write no checks at all; then the count comes out right.
    if failed_check and len(values) != count:
        raise damaged(name, f"line {failed_check} does not start with the value that ends the line before")
    if len(values) > count:
        raise damaged(name, f"it holds more than the {count:,.10g} points that its header says")
    return np.array(values)


def _expand(name: str, line: int, items: list[str], room: float) -> tuple[list[float], bool]:
    """One line's values, and whether the last came from a difference."""
    values: list[float] = []
    step = None
    for item in items:
        letter, rest = item[0], item[1:]
        if letter in _DUP and values:
            times = _float(name, line, _DUP[letter] + rest)
            if len(values) + times - 1 > room:
                raise damaged(name, f"line {line} holds more points than the header says")
            last = values[-1]
            values += [last + (step or 0) * repeat for repeat in range(1, int(times))]
        elif letter in _DIF and values:
            step = _float(name, line, _DIF[letter] + rest)
            values.append(values[-1] + step)
        else:
            step = None
            values.append(_float(name, line, _SQZ[letter] + rest if letter in _SQZ else item))
    return values, step is not None


def _float(name: str, line: int, item: str) -> float:
    try:
        return math.nan if item == "?" else float(item)
    except ValueError:
        raise damaged(name, f"line {line} holds {item[:20]!r} where a number belongs") from None
