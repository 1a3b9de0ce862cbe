"""JCAMP-DX: records of the form `##LABEL=value`, in blocks that run from ##TITLE to ##END and may nest."""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.tables.rows import split_lines
from fabkit.core.units import RAMAN_SHIFT, axis_unit
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import describe, level, stated
from fabkit.spectra.readers import plain
from fabkit.spectra.readers.common import check_count, check_size, damaged, link_scans, number, stem

SIGNATURE = re.compile(r"(?i)\A(?:\$\$.*\n)*## ?(?:TITLE|JCAMP.?DX) *=")

_TABLES = ("XYDATA", "XYPOINTS")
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


@dataclass
class _Record:
    value: str
    lines: Lines


_Block = dict[str, _Record]


def read(name: str, text: str) -> SpectrumFile:
    # Shimadzu's infrared program borrows a few labels, and puts a plain table below them.
    if not re.search(r"(?i)## ?(?:JCAMP|XY|END|NPOINTS)", text):
        return plain.read(name, text)
    blocks = list(_blocks(name, text))
    curves = [block for block in blocks if any(label in block for label in _TABLES)]
    if not curves:
        raise InputError(
            f"{name} has no XYDATA or XYPOINTS; peak tables and NTUPLES are not read. Export the whole curve."
        )
    spectra: list[Curve] = []
    points = 0
    for block in curves:
        check_size(name, len(curves), points + int(number(_value(block, "NPOINTS")) or 0))
        spectra.append(_spectrum(name, block))
        points += spectra[-1].x.size
    others = sum(_value(block, "DATATYPE").upper() != "LINK" for block in blocks) - len(curves)
    notes = [f"Passed over {others} block(s) that hold no curve."] if others > 0 else []

    # SpectraSuite labels the sample's counts with the mode that was on the screen.
    suite = "SPECTRASUITE" in _value(curves[0], "TITLE").upper()
    if suite and (len(spectra) == 3 or level(spectra[0].y) > 1000):
        spectra = link_scans([stated(spectrum, "counts", "other") for spectrum in spectra], are_counts=True)
        notes.append("SpectraSuite exports detector counts, whatever ##YUNITS says.")
    details = ["SpectraSuite"] if suite else []
    details += [f"{len(curves)} blocks"] if len(curves) > 1 else []
    details += filter(None, [compression(curves[0]["XYDATA"].lines)] if "XYDATA" in curves[0] else [])
    return SpectrumFile(f"JCAMP-DX ({', '.join(details)})" if details else "JCAMP-DX", spectra, tuple(notes))


def _blocks(name: str, text: str) -> Iterator[_Block]:
    check_size(name, text.count("##") // 20, 0)
    opened: list[_Block] = []
    record = _Record("", [])
    for line, whole in enumerate(split_lines(name, text), 1):
        content = whole.partition("$$")[0].strip()
        if not content.startswith("##"):
            if content:
                record.lines.append((line, content))
            continue
        label, _, value = content[2:].partition("=")
        label = re.sub(r"[\s/_-]", "", label).upper()
        record = _Record(value.strip(), [])
        if label == "END":
            if opened:
                yield opened.pop()
            continue
        if not opened or (label == "TITLE" and label in opened[-1]):
            opened.append({})
        if label in _TABLES and label in opened[-1]:
            raise damaged(name, f"line {line} starts a second table in one block")
        opened[-1][label] = record
    if any("TITLE" in block or "NPOINTS" in block for block in opened):
        raise damaged(name, "a block has no ##END")


def _value(block: _Block, label: str) -> str:
    return block[label].value if label in block else ""


def _spectrum(name: str, block: _Block) -> Curve:
    x, y = _curve(name, block)
    x_label, y_label = _value(block, "XUNITS"), _value(block, "YUNITS")
    if "RAMAN" in _value(block, "DATATYPE").upper() and axis_unit(x_label) == "1/cm":
        x_label = RAMAN_SHIFT
    title = _value(block, "TITLE") or stem(name)
    return describe(title, x, y, x_label, "absorbance" if y_label == "A" else y_label)


def _curve(name: str, block: _Block) -> tuple[Floats, Floats]:
    table = next(block[label] for label in _TABLES if label in block)
    count, first, last = (number(_value(block, label)) for label in ("NPOINTS", "FIRSTX", "LASTX"))
    x_factor, y_factor = (number(_value(block, label)) or 1.0 for label in ("XFACTOR", "YFACTOR"))
    commas = any(
        re.search(r"\d,\d", _value(block, label)) for label in ("FIRSTX", "LASTX", "FIRSTY", "YFACTOR")
    )
    if "++" not in table.value:
        x, y = _pairs(name, table.lines, count, commas)
        check_count(name, x.size, count)
        return x * x_factor, y * y_factor
    if count is None or first is None or last is None:
        raise damaged(name, "it lacks ##NPOINTS, ##FIRSTX or ##LASTX")
    y = ordinates(name, table.lines, count, commas)
    check_count(name, y.size, count)
    return np.linspace(first, last, y.size), y * y_factor


def compression(lines: Lines) -> str:
    """SQZ, SQZDUP or DIFDUP; empty for plain numbers, in which E is an exponent."""
    text = "\n".join(content for _, content in lines)
    repeats = "DUP" if re.search(r"[S-Zs]", text) else ""
    if re.search(r"[%J-Rj-r]", text):
        return "DIFDUP"
    unbroken = re.search(r"[Ee]", text) and not re.search(r"[ \t,+-]", text)
    return f"SQZ{repeats}" if repeats or unbroken or re.search(r"[@A-DF-Ia-df-i]", text) else ""


def _pairs(name: str, lines: Lines, count: float | None, commas: bool) -> tuple[Floats, Floats]:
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
