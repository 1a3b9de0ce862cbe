"""The chosen spectrum of a file while it is prepared: no point leaves it without a notice."""

from dataclasses import dataclass, field

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.spec.material import MAX_WAVELENGTH_NM, MIN_WAVELENGTH_NM
from fabkit.spectra.choices import Choices, Span
from fabkit.spectra.correction import merge_repeats
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.power import linearised
from fabkit.spectra.selection import axis_nm, select


@dataclass
class Scan:
    """The chosen spectrum of one file, the points that are still in use, and what was said about it."""

    name: str
    title: str
    is_plain: bool
    spectrum: Curve
    wavelength_nm: Floats
    kept: Bools
    notices: list[Notice] = field(default_factory=list)
    stated_unit: str = "other"
    """The unit of the file's values, as it states it or as they suggest."""
    unit: str = "other"
    """The unit that they are read in. `spectrum` holds decibels and watts as fractions or mW."""
    is_unit_guessed: bool = False
    is_unit_asked: bool = False

    def tell(self, code: str, sentence: str | None) -> None:
        if sentence:
            self.notices.append(Notice(code, f"{self.name}: {sentence}"))

    def merge(self, wavelength_nm: Floats, values: Floats) -> tuple[Floats, Floats]:
        grid, means = merge_repeats(wavelength_nm, values)
        if repeats := values.size - grid.size:
            scatter = np.abs(values - means[np.searchsorted(grid, wavelength_nm)]).max()
            self.tell(
                "repeated-wavelengths",
                f"{repeats:,} points repeat a wavelength. Each set is averaged, which moves no value "
                f"by more than {scatter:.2g}.",
            )
        return grid, means

    def drop(self, points: Bools, code: str, reason: str) -> None:
        lost = self.wavelength_nm[self.kept & points]
        if lost.size:
            self.kept = self.kept & ~points
            self.tell(code, f"Left out {lost.size:,} of {points.size:,} points, {reason}.")
        if self.kept.sum() < 2:
            raise InputError(
                f"{self.name} has fewer than two usable points: {lost.size:,} are {reason}. "
                "Check the files and the range."
            )


def open_scan(file: SpectrumFile, choices: Choices, within: Span | None) -> Scan:
    return open_linear(open_raw(file, choices, within), choices.y_unit)


def open_linear(scan: Scan, asked: str | None) -> Scan:
    """The scan with its decibels or watts converted. `asked` overrules the file's unit."""
    scan.unit, scan.is_unit_asked = asked or scan.spectrum.y_unit, asked is not None
    scan.is_unit_guessed &= asked is None
    scan.spectrum, said = linearised(scan.name, scan.spectrum, asked)
    for code, sentence in said:
        scan.tell(code, sentence)
    return scan


def open_raw(file: SpectrumFile, choices: Choices, within: Span | None) -> Scan:
    spectrum, chosen = select(file.name, file.spectra, choices)
    wavelength_nm, unit = axis_nm(file.name, spectrum, choices.x_unit, within)
    title = file.name if len(file.spectra) == 1 else f"{file.name}: {spectrum.name}"
    scan = Scan(file.name, title, file.is_plain, spectrum, wavelength_nm, np.ones(wavelength_nm.size, bool))
    scan.stated_unit = spectrum.y_unit
    scan.is_unit_guessed = "y_unit" in spectrum.inferred or (
        spectrum.quantity == "counts" and "quantity" in spectrum.inferred
    )
    for note in file.notes:
        scan.tell("file-read", note)
    scan.tell("spectrum-chosen", chosen)
    scan.tell("x-unit-inferred", unit)
    return scan


def keep_in_range(scan: Scan, choices: Choices, within: Span | None) -> None:
    """Drop the points outside `within` or the user's own range."""
    wavelength_nm = scan.wavelength_nm
    possible = (wavelength_nm >= MIN_WAVELENGTH_NM) & (wavelength_nm <= MAX_WAVELENGTH_NM)
    scan.drop(~possible, "undefined-points", "at no possible wavelength")
    for span in (choices.range_nm and Span(choices.range_nm, option("range_nm")), within):
        if span:
            _keep_within(scan, span)


def _keep_within(scan: Scan, within: Span) -> None:
    limits, which = within.nm, within.name
    wavelength_nm = scan.wavelength_nm
    inside = (wavelength_nm >= limits[0] * (1 - 1e-9)) & (wavelength_nm <= limits[1] * (1 + 1e-9))
    span = f"{which}, {limits[0]:g} to {limits[1]:g} nm"
    if np.sum(inside & scan.kept) < 2:
        left = wavelength_nm[scan.kept]
        raise InputError(
            f"{scan.name} has points from {left.min():g} to {left.max():g} nm, and fewer than two within "
            f"{span}. Change the range, or check {option('x_unit')}."
        )
    scan.drop(~inside, "outside-range", f"outside {span}")
