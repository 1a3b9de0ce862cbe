"""Text exports of PerkinElmer, Cary, Shimadzu, JASCO and Thorlabs instruments."""

import re
from dataclasses import replace

from fabkit.core.errors import InputError
from fabkit.core.tables import text_tables
from fabkit.core.tables.rows import split
from fabkit.core.units import RAMAN_SHIFT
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
    stem,
)

PERKINELMER = re.compile(r"\APE\s[A-Z]{2}\s.*(?:ASCII|PEDS)")
PERKINELMER_CSV = re.compile(r"\A(?:.*\n){0,2}(?:nm|cm-1)[,;\t] ?(?:A|%T|%R)[ ,;\t]*\n")
CARY = re.compile(r"\A(?:[^,;\n]+[,;][,;])+\n(?:Wave(?:length|number) \(.{2,5}\)[,;][^,;\n]+[,;])+\n")
SHIMADZU = re.compile(r"(?m)^\"?Wavelength nm\.\"?[,;\t ]")
JASCO = re.compile(r"(?ms)\A\"?TITLE\b(?=.*^\"?XUNITS\b)")
THORLABS = re.compile(r"\A#?Thorlabs FTS|\A(?:.*\n){0,2}#?\[SpectrumHeader\]")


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
    return SpectrumFile("PerkinElmer ASC", [spectrum], table.passed_over)


def read_export(format_name: str, name: str, text: str) -> SpectrumFile:
    """Return the spectra of an instrument's plain table, in which no mark ever groups thousands."""
    return plain.read_tables(format_name, text_tables(name, text, grouping=False), name)


def read_cary(name: str, text: str) -> SpectrumFile:
    """Return the spectra of a Cary CSV: a row of names, a pair of columns for each, then their settings."""
    start = len(text) - len(text.lstrip())
    first_line = text[start:].partition("\n")[0]
    names = [cell.strip() for cell in split(first_line, ";" if first_line.endswith(";") else ",")[::2]]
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
    return SpectrumFile(parsed.format, spectra, table.passed_over)


def read_jasco(name: str, text: str) -> SpectrumFile:
    """Return the spectra after a JASCO file's XYDATA line. R and T are in percent, though not labelled so."""
    data = re.search(r"(?m)^\"?XYDATA.*\n", text)
    if data is None:
        raise damaged_file_error(name, "it has no XYDATA line")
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
    return SpectrumFile(f"JASCO CSV{instrument}", spectra, table.passed_over)


def read_thorlabs(name: str, text: str) -> SpectrumFile:
    """Return the traces of a Thorlabs CSV. Each has lines of `#Key;value`, then [Data] and its numbers."""
    # A trace costs far more to read than a column does, so each counts as a hundred spectra.
    check_size(name, 100 * text.count("[Data]"), 0)
    spectra: list[Curve] = []
    notes: list[str] = []
    start = 0
    for data in re.finditer(r"(?m)^#?\[Data\].*\n", text):
        header = text[start : data.start()]
        end = re.compile(r"(?m)^#?\[|^#Thorlabs").search(text, data.end())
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
        notes += table.passed_over
    if not spectra:
        raise damaged_file_error(name, "it has no [Data] line")
    return SpectrumFile("Thorlabs CSV", spectra, tuple(notes))
