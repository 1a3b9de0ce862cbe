"""Text exports of PerkinElmer, Cary, Shimadzu, JASCO and Thorlabs instruments."""

import re
from dataclasses import replace

from fabkit.core.errors import InputError
from fabkit.core.tables import text_tables
from fabkit.core.tables.rows import split
from fabkit.core.units import RAMAN_SHIFT
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.meaning import describe, quantity_in, stated
from fabkit.spectra.readers import plain
from fabkit.spectra.readers.common import (
    block,
    check_count,
    check_size,
    damaged,
    number,
    setting,
    stem,
)

PERKINELMER = re.compile(r"\APE\s[A-Z]{2}\s.*(?:ASCII|PEDS)")
PERKINELMER_CSV = re.compile(r"\A(?:.*\n){0,2}(?:nm|cm-1)[,;\t] ?(?:A|%T|%R)[ ,;\t]*\n")
CARY = re.compile(r"\A(?:[^,;\n]+[,;][,;])+\n(?:Wave(?:length|number) \(.{2,5}\)[,;][^,;\n]+[,;])+\n")
SHIMADZU = re.compile(r"(?m)^\"?Wavelength nm\.\"?[,;\t ]")
JASCO = re.compile(r"(?ms)\A\"?TITLE\b(?=.*^\"?XUNITS\b)")
THORLABS = re.compile(r"\A#?Thorlabs FTS|\A(?:.*\n){0,2}#?\[SpectrumHeader\]")


def read_perkinelmer(name: str, text: str) -> SpectrumFile:
    """After #GR come the two units, a scale and an offset, the first x, the step and the number of points."""
    graph, data = (re.search(rf"(?m)^#{mark}[ \t]*\n", text) for mark in ("GR", "DATA"))
    settings = text[graph.end() : data.start()].split("\n", 8) if graph and data else []
    if data is None or len(settings) < 8:
        raise damaged(name, "it lacks its #GR or #DATA part")
    table = block(name, text, data.end())
    check_count(name, len(table), number(settings[6]))
    y_label = {"A": "absorbance"}.get(settings[1].strip(), settings[1])
    spectrum = describe(stem(name), table.numbers(0), table.numbers(1, blanks=True), settings[0], y_label)
    return SpectrumFile("PerkinElmer ASC", [spectrum], table.passed_over)


def read_perkinelmer_csv(name: str, text: str) -> SpectrumFile:
    return plain.read_tables("PerkinElmer CSV", text_tables(name, text, grouping=False), name)


def read_shimadzu(name: str, text: str) -> SpectrumFile:
    return plain.read_tables("Shimadzu UVProbe text", text_tables(name, text, grouping=False), name)


def read_cary(name: str, text: str) -> SpectrumFile:
    """A row of names, a pair of columns for each sample, and then each sample's settings under its name."""
    start = len(text) - len(text.lstrip())
    first_line = text[start:].partition("\n")[0]
    names = [cell.strip() for cell in split(first_line, ";" if first_line.endswith(";") else ",")[::2]]
    footer = re.search(rf"\n[,; ]{{0,999}}\n{re.escape(names[0])}[,; ]*\n", text)
    table = block(name, text, start + len(first_line) + 1, footer.start() + 1 if footer else None)
    found = plain.read_tables("Cary CSV", [table], name)
    filled = [place // 2 for place in range(1, len(table.columns), 2) if any(table.text(place))]
    if len(filled) != len(found.spectra) or max(filled, default=0) >= len(names):
        raise damaged(name, "its names and columns do not pair up")
    spectra = [
        replace(spectrum, name=names[place], auxiliary=names[place].startswith("Baseline"))
        for place, spectrum in zip(filled, found.spectra, strict=True)
    ]
    return SpectrumFile(found.format, spectra, table.passed_over)


def read_jasco(name: str, text: str) -> SpectrumFile:
    """Settings, XYDATA, the numbers, and more settings. R and T are in percent, although not labelled so."""
    data = re.search(r"(?m)^\"?XYDATA.*\n", text)
    if data is None:
        raise damaged(name, "it has no XYDATA line")
    header = text[: data.start()]
    footer = re.compile(r"(?m)^\"?(?:\[|#####)").search(text, data.end())
    table = block(name, text, data.end(), footer.start() if footer else None)
    check_count(name, len(table), number(setting(header, "NPOINTS")))
    kind = setting(header, "DATA TYPE").upper()
    x_label = setting(header, "XUNITS")
    x_label = RAMAN_SHIFT if "RAMAN" in kind and "CM" in x_label.upper() else x_label
    spectra = []
    for place in range(1, len(table.columns)):
        label = setting(header, "YUNITS" if place == 1 else f"Y{place}UNITS")
        if place > 1 and not label:
            raise InputError(f"{name} has more columns than its header names. Export it with tabs.")
        title = label if place > 1 else setting(header, "TITLE") or stem(name)
        y = table.numbers(place, blanks=True)
        if quantity_in(label) in ("reflectance", "transmittance"):
            label += " (%)"
        elif label.upper() == "INTENSITY":
            label = "counts"
        spectra.append(describe(title, table.numbers(0), y, x_label, label))
    instrument = " (FTIR)" if "INFRARED" in kind else " (Raman)" if "RAMAN" in kind else ""
    return SpectrumFile(f"JASCO CSV{instrument}", spectra, table.passed_over)


def read_thorlabs(name: str, text: str) -> SpectrumFile:
    """For each trace, lines of `#Key;value`, then [Data]. The file ends with [EndOfFile]."""
    check_size(name, 100 * text.count("[Data]"), 0)
    spectra: list[Curve] = []
    notes: list[str] = []
    start = 0
    for data in re.finditer(r"(?m)^#?\[Data\].*\n", text):
        header = text[start : data.start()]
        end = re.compile(r"(?m)^#?\[|^#Thorlabs").search(text, data.end())
        start = end.start() if end else len(text)
        table = block(name, text, data.end(), start)
        check_count(name, len(table), number(setting(header, "Length")))
        label = f"{setting(header, 'Type')} {setting(header, 'YAxisUnit')}"
        if decibels := re.search(r"(?i)db(m(?!\w*norm))?", label):
            label = f"{setting(header, 'Type')} ({'dBm' if decibels[1] else 'dB'})"
        elif "log" in label.lower():
            label = "logarithmic"
        elif quantity_in(label) == "unknown" and "percent" not in label:
            label = "counts"
        title, x_label = setting(header, "Name") or stem(name), setting(header, "XAxisUnit")
        spectrum = describe(title, table.numbers(0), table.numbers(1, blanks=True), x_label, label)
        spectra.append(stated(spectrum, "unknown", "other") if label == "logarithmic" else spectrum)
        notes += table.passed_over
    if not spectra:
        raise damaged(name, "it has no [Data] line")
    return SpectrumFile("Thorlabs CSV", spectra, tuple(notes))
