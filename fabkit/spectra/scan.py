"""The chosen spectrum of a file while it is prepared: no point leaves it without a notice."""

from dataclasses import dataclass, field

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.core.tables.table import bare
from fabkit.core.text import excerpt
from fabkit.core.units import AXIS_UNITS, RAMAN_SHIFT, to_nm
from fabkit.spec.material import MAX_WAVELENGTH_NM, MIN_WAVELENGTH_NM
from fabkit.spectra.choices import TRACK_THEM, Ambiguous, Choices, Span
from fabkit.spectra.curve import Curve, SpectrumFile
from fabkit.spectra.power import linearised

_LISTED_NAMES = 12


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


def merge_repeats(wavelength_nm: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Ascending wavelengths, each once, with the mean of its values."""
    if np.all(wavelength_nm[1:] > wavelength_nm[:-1]):
        return wavelength_nm, values
    grid, places, repeats = np.unique(wavelength_nm, return_inverse=True, return_counts=True)
    return grid, np.asarray(np.bincount(places, values) / repeats, float)


def select(name: str, spectra: list[Curve], choices: Choices) -> tuple[Curve, str | None]:
    """The spectrum to use, and a sentence that says so if the choice was not the user's."""
    if all(spectrum.x_unit == RAMAN_SHIFT for spectrum in spectra):
        raise InputError(
            f"{name} is a Raman spectrum: its axis is a shift from the laser line, not a wavelength. "
            "Give a reflectance or transmittance spectrum."
        )
    if choices.column is not None:
        return _named(name, spectra, choices.column), None
    if len(spectra) == 1:
        return spectra[0], None
    candidates = [spectrum for spectrum in spectra if not spectrum.auxiliary] or spectra
    # Counts beside a result are the scans that it was worked out from.
    results = [spectrum for spectrum in candidates if spectrum.quantity != "counts"]
    if any(spectrum.quantity != "unknown" for spectrum in results):
        candidates = results
    wanted = [spectrum for spectrum in candidates if spectrum.quantity == (choices.quantity or "reflectance")]
    # One column of each quantity is one sample; two of any, or one that is not labelled, may be several.
    labelled = [spectrum.quantity for spectrum in candidates if spectrum.quantity != "unknown"]
    exact = [spectrum for spectrum in wanted if spectrum.name in ("R", "T")]
    if len(wanted) == 1 and len(set(labelled)) == len(candidates):
        candidates = wanted
    elif len(exact) == 1:
        candidates = _with_rivals(exact[0], wanted)
    elif len(wanted) == len(candidates) > 1 and all(_agree(wanted[0], other) for other in wanted[1:]):
        candidates = wanted[:1]
    if len(candidates) > 1:
        raise Ambiguous(
            f"{name} holds {len(spectra):,} spectra: {_listing(spectra)}.",
            f"Choose one with {option('column')}, by its name or number. {TRACK_THEM}",
        )
    others = [excerpt(spectrum.name, 40) for spectrum in spectra if spectrum is not candidates[0]]
    unused = ", ".join(others[:_LISTED_NAMES] + ["…"] * (len(others) > _LISTED_NAMES))
    (used,) = candidates
    return used, f"Of its {len(spectra):,} spectra, {excerpt(used.name)} is used, and not {unused}."


def _with_rivals(chosen: Curve, others: list[Curve]) -> list[Curve]:
    """A column R, and any such as R (%) or Reflectance that claims to be the same and is not."""
    twins = [one for one in others if bare(one.name) in (bare(chosen.name), chosen.quantity)]
    return [one for one in twins if one is chosen or not _agree(chosen, one)]


def _agree(first: Curve, second: Curve) -> bool:
    """Whether two columns are one curve, perhaps as fractions and in percent."""
    scales = [{"fraction": 1.0, "percent": 0.01}.get(one.y_unit, np.nan) for one in (first, second)]
    return (
        np.array_equal(first.x, second.x)
        and not np.isnan(scales).any()
        and np.allclose(
            first.y * scales[0],
            second.y * scales[1],
            rtol=0,
            atol=5.1e-4 * (scales[0] != scales[1]),
            equal_nan=True,
        )
    )


def _named(name: str, spectra: list[Curve], column: str) -> Curve:
    typed = " ".join(column.split())
    for matches in (
        [spectrum for spectrum in spectra if spectrum.name == typed],
        [spectrum for spectrum in spectra if spectrum.name.casefold() == typed.casefold()],
        [spectrum for number, spectrum in enumerate(spectra, 1) if str(number) == typed],
    ):
        if len(matches) == 1:
            return matches[0]
    raise InputError(
        f"{name} has no spectrum {excerpt(column)}. {option('column')} takes one of: {_listing(spectra)}."
    )


def _listing(spectra: list[Curve]) -> str:
    names = [f"{number} {excerpt(one.name, 40)}" for number, one in enumerate(spectra[:_LISTED_NAMES], 1)]
    return ", ".join(names + ["…"] * (len(spectra) > _LISTED_NAMES))


def axis_nm(name: str, spectrum: Curve, x_unit: str | None, within: Span | None) -> tuple[Floats, str | None]:
    """The axis in nm, in file order, and a sentence if its unit is not the one that the file states."""
    x, own = spectrum.x, spectrum.x_unit
    if x_unit is not None and own != RAMAN_SHIFT:
        agrees = own in (x_unit, "unknown") or spectrum.likely_x_unit is not None
        return to_nm(x, x_unit), None if agrees else f"Its axis says {own}, and is read in {x_unit} as asked."
    if own != "unknown":
        return to_nm(x, spectrum.likely_x_unit or own), spectrum.inferred.get("x_unit")
    if "x_unit" in spectrum.inferred and within and _can_only_be_nm(x, within.nm):
        return x, f"The axis, from {x.min():g} to {x.max():g}, is taken to be in nm, like {within.name}."
    raise Ambiguous(
        f"{name} does not state the unit of its axis, which runs from {x.min():g} to {x.max():g}.",
        f"Give {option('x_unit')}: {', '.join(AXIS_UNITS)}.",
    )


def _can_only_be_nm(x: Floats, within_nm: tuple[float, float]) -> bool:
    """Whether the axis has the very ends of the range, or falls inside it in nm and in no other unit."""
    low, high = within_nm
    if np.allclose([x.min(), x.max()], within_nm, rtol=0.02):
        return True
    covers = {unit: bool(np.any((to_nm(x, unit) >= low) & (to_nm(x, unit) <= high))) for unit in AXIS_UNITS}
    return covers.pop("nm") and not any(covers.values())
