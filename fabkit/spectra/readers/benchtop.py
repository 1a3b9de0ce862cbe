"""Text exports of PerkinElmer, Cary, Shimadzu, JASCO, Thorlabs and Yokogawa instruments.

Each pattern in capitals recognises one format. Every reader takes the file's `name`, for messages, and its
decoded `text`.
"""

import re
from dataclasses import replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.tables import text_tables
from fabkit.core.tables.rows import split_cells
from fabkit.core.units import RAMAN_SHIFT, to_nm
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.quantities import infer_curve, named_quantity, with_stated_quantity
from fabkit.spectra.readers import plain
from fabkit.spectra.readers.common import (
    check_count,
    check_size,
    damaged_file_error,
    header_value,
    leading_number,
    read_data_block,
    require_match,
    stem,
)

PERKINELMER = re.compile(r"\APE\s[A-Z]{2}\s.*(?:ASCII|PEDS)")
PERKINELMER_CSV = re.compile(r"\A(?:.*\n){0,2}(?:nm|cm-1)[,;\t] ?(?:A|%T|%R)[ ,;\t]*\n")
CARY = re.compile(r"\A(?:[^,;\n]+[,;][,;])+\n(?:Wave(?:length|number) \(.{2,5}\)[,;][^,;\n]+[,;])+\n")
SHIMADZU = re.compile(r"(?m)^\"?Wavelength nm\.\"?[,;\t ]")
JASCO = re.compile(r"(?ms)\A\"?TITLE\b(?=.*^\"?XUNITS\b)")
THORLABS = re.compile(r"\A#?Thorlabs FTS|\A(?:.*\n){0,2}#?\[SpectrumHeader\]")

_TRACE_DATA = r"(?im)^[ \t,;\"']*\[TRACE[ \t\"]+DATA\].*\n"
YOKOGAWA = re.compile(rf"{_TRACE_DATA}|^[\"',;]{{0,4}}CTRWL[\"' ]{{0,4}}[,;\t]")
_YOKOGAWA_SCALES = {"LOG": "power (dBm)", "LIN": "power (mW)"}


def read_perkinelmer(name: str, text: str) -> SpectrumFile:
    """Return the spectrum in an ASC file.

    The lines after #GR hold the two units, a scale and an offset, the first x, the step and the point count.
    """
    graph, data = (re.search(rf"(?m)^#{mark}[ \t]*\n", text) for mark in ("GR", "DATA"))
    settings = text[graph.end() : data.start()].split("\n", 8) if graph and data else []
    if data is None or len(settings) < 8:
        raise damaged_file_error(name, "it lacks its #GR or #DATA part")
    table = read_data_block(name, text, data.end())
    check_count(name, len(table), leading_number(settings[6]))
    y_label = {"A": "absorbance"}.get(settings[1].strip(), settings[1])
    spectrum = infer_curve(stem(name), table.numbers(0), table.numbers(1, blanks=True), settings[0], y_label)
    return SpectrumFile("PerkinElmer ASC", [spectrum], table.skip_notes)


def read_export(format_name: str, name: str, text: str) -> SpectrumFile:
    """Return the spectra of an instrument's plain table, whose numbers have no thousands separators."""
    return plain.read_tables(format_name, text_tables(name, text, grouping=False), name)


def read_cary(name: str, text: str) -> SpectrumFile:
    """Return the spectra of a Cary CSV: a row of names, a pair of columns for each, then their settings."""
    start = len(text) - len(text.lstrip())
    first_line = text[start:].partition("\n")[0]
    names = [cell.strip() for cell in split_cells(first_line, ";" if first_line.endswith(";") else ",")[::2]]
    footer = re.search(rf"\n[,; ]{{0,999}}\n{re.escape(names[0])}[,; ]*\n", text)
    table = read_data_block(name, text, start + len(first_line) + 1, footer.start() + 1 if footer else None)
    parsed = plain.read_tables("Cary CSV", [table], name)
    filled = [index // 2 for index in range(1, len(table.columns), 2) if any(table.text(index))]
    if len(filled) != len(parsed.spectra) or max(filled, default=0) >= len(names):
        raise damaged_file_error(name, "its names and columns do not pair up")
    spectra = [
        replace(spectrum, name=names[index], auxiliary=names[index].startswith("Baseline"))
        for index, spectrum in zip(filled, parsed.spectra, strict=True)
    ]
    return SpectrumFile(parsed.format, spectra, table.skip_notes)


def read_jasco(name: str, text: str) -> SpectrumFile:
    """Return the spectra after a JASCO file's XYDATA line. R and T are in percent, though not labelled so."""
    data = require_match(name, r"(?m)^\"?XYDATA.*\n", text, "it has no XYDATA line")
    header = text[: data.start()]
    footer = re.compile(r"(?m)^\"?(?:\[|#####)").search(text, data.end())
    table = read_data_block(name, text, data.end(), footer.start() if footer else None)
    check_count(name, len(table), leading_number(header_value(header, "NPOINTS")))
    kind = header_value(header, "DATA TYPE").upper()
    x_label = header_value(header, "XUNITS")
    x_label = RAMAN_SHIFT if "RAMAN" in kind and "CM" in x_label.upper() else x_label
    spectra = []
    for index in range(1, len(table.columns)):
        label = header_value(header, "YUNITS" if index == 1 else f"Y{index}UNITS")
        if index > 1 and not label:
            raise InputError(f"{name} has more columns than its header names. Export it with tabs.")
        title = label if index > 1 else header_value(header, "TITLE") or stem(name)
        y = table.numbers(index, blanks=True)
        if named_quantity(label) in ("reflectance", "transmittance"):
            label += " (%)"
        elif label.upper() == "INTENSITY":
            label = "counts"
        spectra.append(infer_curve(title, table.numbers(0), y, x_label, label))
    instrument = " (FTIR)" if "INFRARED" in kind else " (Raman)" if "RAMAN" in kind else ""
    return SpectrumFile(f"JASCO CSV{instrument}", spectra, table.skip_notes)


def read_thorlabs(name: str, text: str) -> SpectrumFile:
    """Return the traces of a Thorlabs CSV. Each has lines of `#Key;value`, then [Data] and its numbers.

    A trace on a logarithmic scale other than dB has an unknown quantity, and one that names neither a
    quantity nor percent is taken as detector counts.
    """
    # A trace costs far more to read than a column does, so each counts as a hundred spectra.
    check_size(name, 100 * text.count("[Data]"), 0)
    spectra: list[Curve] = []
    notes: list[str] = []
    start = 0
    for data in re.finditer(r'(?m)^"?#?\[Data\].*\n', text):
        header = text[start : data.start()]
        end = re.compile(r'(?m)^"?#?\[|^"?#Thorlabs').search(text, data.end())
        start = end.start() if end else len(text)
        table = read_data_block(name, text, data.end(), start)
        check_count(name, len(table), leading_number(header_value(header, "Length")))
        label = f"{header_value(header, 'Type')} {header_value(header, 'YAxisUnit')}"
        if decibels := re.search(r"(?i)db(m(?!\w*norm))?", label):
            label = f"{header_value(header, 'Type')} ({'dBm' if decibels[1] else 'dB'})"
        elif "log" in label.lower():
            label = "logarithmic"
        elif named_quantity(label) == "unknown" and "percent" not in label:
            label = "counts"
        title, x_label = header_value(header, "Name") or stem(name), header_value(header, "XAxisUnit")
        spectrum = infer_curve(title, table.numbers(0), table.numbers(1, blanks=True), x_label, label)
        spectra.append(with_stated_quantity(spectrum, "unknown") if label == "logarithmic" else spectrum)
        notes += table.skip_notes
    if not spectra:
        raise damaged_file_error(name, "it has no [Data] line")
    return SpectrumFile("Thorlabs CSV", spectra, tuple(notes))


def read_yokogawa(name: str, text: str) -> SpectrumFile:
    """Return the traces in a CSV file of a Yokogawa optical spectrum analyser (the AQ6370 family).

    The file holds settings, the line [TRACE DATA], and a pair of columns for each trace.
    Levels are saved as the screen shows them: dBm on a log scale, which LSCL gives in dB per division, and mW
    on a linear one, which has a base level BASL instead. With WLFREQ 1 the axis may be in THz.

    A file of all traces has a section of settings for each, such as [TRACE B], and headings such as
    TrB(LEVEL)[LIN] that give its letter and its scale. Its axes are wavelengths even in frequency mode.
    """
    data = require_match(name, _TRACE_DATA, text, "it has no [TRACE DATA] line")
    header = re.sub(r"(?m)^[ \t,;]+| {1,40}(?=[,;])|(?<=[,;])[,;]+", "", text[: data.start()][:50_000])
    table = read_data_block(name, text, data.end())
    pairs = range(0, len(table.columns), 2)
    if len(table.columns) % 2:
        raise InputError(f"{name} has {len(table.columns)} columns, but each trace is a pair. Save it again.")
    spectra = []
    for index in pairs:
        x_heading, y_heading = table.headings[index : index + 2]
        letter = re.match(r"(?i)Tr(?:ace)? ?([A-G])\b", y_heading)
        section = re.search(rf"(?is)\[TRACE {letter[1]}\](.*?)(?:\n\W*\[|\Z)", header) if letter else None
        settings = f"{section[1]}\n" if section else header
        x, y = (table.numbers(column, blanks=len(pairs) > 1 or column > 0) for column in (index, index + 1))
        x, y = x[~np.isnan(x)], y[~np.isnan(x)]
        if len(pairs) == 1 or section:  # A sampling of 0 is automatic.
            check_count(name, x.size, leading_number(header_value(settings, "SMPL")) or None)
        if x.size:
            title = (
                letter[1].upper() if letter else stem(name) if len(pairs) == 1 else f"trace {index // 2 + 1}"
            )
            is_wavelength = "(WL)" in x_heading.upper() and x.min() >= 350
            x_label = "nm" if is_wavelength else _yokogawa_x_label(settings, x)
            scale = re.search(r"\[(LOG|LIN)", y_heading.upper())
            y_label = _YOKOGAWA_SCALES[scale[1]] if scale else _yokogawa_y_label(settings, y)
            spectra.append(infer_curve(title, x, y, x_label, y_label))
    return SpectrumFile("Yokogawa OSA", spectra, table.skip_notes)


def _yokogawa_x_label(header: str, x: Floats) -> str:
    """Return the label of a Yokogawa trace's axis.

    In wavelength mode the axis is in nm, unless it stays below 100, when the unit is left to be inferred. In
    frequency mode (WLFREQ 1), values below 350 are THz and values above 860 are nm. Those in between may be
    either, since 350 THz is about 860 nm, and get no unit unless the header's start and stop wavelengths
    match them as THz to 1%.
    """
    mode = leading_number(header_value(header, "WLFREQ"))
    if not mode:
        return "wavelength" if x.max() < 100 else "nm"
    ends = [leading_number(header_value(header, key)) for key in ("START WL", "STOP WL")]
    if mode == 1 and x.max() < 350:
        return "THz"
    if all(ends) and np.allclose(np.sort(np.array(ends)), to_nm(np.array([x.max(), x.min()]), "THz"), 0.01):
        return "THz"
    return "nm" if mode == 1 and x.min() > 860 else "frequency"


def _yokogawa_y_label(header: str, y: Floats) -> str:
    """Return the label of a Yokogawa trace's levels, without a unit if header and values disagree on it.

    Levels in dBm must be mostly negative or exceed 1 in magnitude, and levels in mW must not be mostly
    negative.
    """
    is_log = bool(leading_number(header_value(header, "LSCL")))
    negative = np.mean(y < -1e-3) > 0.5
    if is_log and (negative or np.nanmax(np.abs(y), initial=0) > 1):
        return "power (dBm)"
    is_linear = not is_log and (header_value(header, "BASL") or header_value(header, "LSCL"))
    return "power (mW)" if is_linear and not negative else "power"
