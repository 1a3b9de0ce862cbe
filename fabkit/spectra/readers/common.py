"""What the readers share: limits, refusals, settings in a header, and blocks of numbers."""

import math
import re
from dataclasses import replace
from pathlib import PurePath

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.tables import Table, text_tables
from fabkit.core.units import plain
from fabkit.spectra.curve import MAX_POINTS, MAX_SPECTRA, Counts, Curve
from fabkit.spectra.meaning import stated

_DARK = re.compile(r"(?<![a-z])(?:dark|dunkel)(?![a-z])")
_REFERENCE = re.compile(r"(?<![a-z])(?:ref|referen[cz]e?|white)(?![a-z])")


def stem(name: str) -> str:
    return PurePath(name).stem


def check_size(name: str, spectra: int, points: int) -> None:
    if spectra > MAX_SPECTRA or points > MAX_POINTS:
        raise InputError(
            f"{name} is damaged, or is past the limit of {MAX_SPECTRA:,} spectra or {MAX_POINTS:,} points. "
            "Export only the spectra that are needed."
        )


def damaged(name: str, cause: str) -> InputError:
    return InputError(f"{name} is cut short or damaged: {cause}. Export or copy it again.")


def check_count(name: str, found: int, declared: float | None) -> None:
    if declared is not None and found != declared:
        raise damaged(name, f"it holds {found:,} points, but its header says {declared:,.10g}")


def number(text: str | None) -> float | None:
    """The number that a header's value starts with, with a decimal point or comma."""
    match = re.match(r"\s*([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)", (text or "")[:100])
    value = float(match[1].replace(",", ".")) if match else math.nan
    return value if math.isfinite(value) else None


def setting(header: str, key: str) -> str:
    """The value in the line that starts with `key` (a pattern) and a separator; empty if there is none."""
    match = re.search(rf"(?im)^[#\" ]{{0,4}}(?:{key})\"?[,;\t=:](.*)$", header[:50_000])
    return match[1].strip(' \t,;"') if match else ""


def block(name: str, text: str, start: int, end: int | None = None) -> Table:
    """The numbers that an instrument wrote in `text[start:end]`."""
    if not re.search(r"\d", text[start:end]):
        raise damaged(name, "no numbers follow its header")
    first, *others = text_tables(name, text[start:end], text.count("\n", 0, start) + 1, grouping=False)
    if others:
        raise InputError(f"{others[0].where(0)}: a second table starts here. Keep one in the file.")
    if len(first.columns) < 2:
        raise damaged(name, "it has only one column of numbers")
    return first


def recorded(counts: Floats | None) -> Floats | None:
    """None for a dark or reference scan that was never taken, which programs store as zeros."""
    return counts if counts is not None and np.nan_to_num(counts).any() else None


def link_scans(spectra: list[Curve], *, are_counts: bool = False) -> list[Curve]:
    """Attach the scans named as dark and reference to the raw samples that stand beside them."""
    darks = [spectrum for spectrum in spectra if _DARK.search(plain(spectrum.name))]
    references = [spectrum for spectrum in spectra if _REFERENCE.search(plain(spectrum.name))]
    scans = darks + references
    if not scans or len(darks) > 1 or len(references) > 1 or len(scans) >= len(spectra):
        return spectra
    if not (are_counts or all(scan.quantity == "counts" for scan in references or darks)):
        return spectra
    dark, reference = (recorded(found[0].y) if found else None for found in (darks, references))
    linked = []
    for spectrum in spectra:
        raw = are_counts or spectrum.quantity in ("counts", "unknown")
        if spectrum in scans:
            spectrum = replace(stated(spectrum, "counts", "other"), auxiliary=True)
        elif raw and all(np.array_equal(scan.x, spectrum.x) for scan in scans):
            spectrum = replace(
                stated(spectrum, "counts", "other"), counts=Counts(spectrum.y, dark, reference)
            )
        linked.append(spectrum)
    return linked
