"""JCAMP-DX: records of the form `##LABEL=value`, in blocks that run from ##TITLE to ##END and may nest."""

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
from fabkit.spectra.readers.jcamp_numbers import Lines, compression, ordinates, pairs

SIGNATURE = re.compile(r"(?i)\A(?:\$\$.*\n)*## ?(?:TITLE|JCAMP.?DX) *=")

_TABLES = ("XYDATA", "XYPOINTS")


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
        x, y = pairs(name, table.lines, count, commas)
        check_count(name, x.size, count)
        return x * x_factor, y * y_factor
    if count is None or first is None or last is None:
        raise damaged(name, "it lacks ##NPOINTS, ##FIRSTX or ##LASTX")
    y = ordinates(name, table.lines, count, commas)
    check_count(name, y.size, count)
    return np.linspace(first, last, y.size), y * y_factor
