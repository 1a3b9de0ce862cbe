"""`fabkit.Measurement`: a spectrum from arrays or from a file, with all that the user says about it."""

import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from pathlib import Path
from typing import Any, Self, TypedDict, Unpack

import numpy as np
from numpy.typing import ArrayLike

from fabkit.api.arguments import FilePath, Limits, check_one_file, material_of, number_of, range_of, word_of
from fabkit.api.arrays import real_array
from fabkit.api.measurement_words import POLARIZATIONS, QUANTITIES, heading_of, x_unit_named, y_unit_named
from fabkit.core.arrays import Floats
from fabkit.core.columns import csv_bytes
from fabkit.core.errors import InputError, suggest
from fabkit.core.files import InputFile, read_input
from fabkit.core.options import option
from fabkit.core.text import excerpt
from fabkit.fitting.instrument import Setup
from fabkit.spec.documents import input_files
from fabkit.spec.material import BUILT_IN, Dense, built_in_name
from fabkit.spectra.choices import Ambiguous, Choices, Span
from fabkit.spectra.curve import SpectrumFile, from_arrays
from fabkit.spectra.level import MeasuredLevel, prepare_level
from fabkit.spectra.meaning import y_unit_of
from fabkit.spectra.power import LOSS, POWER_UNITS
from fabkit.spectra.prepare import MeasuredSpectrum, prepare
from fabkit.spectra.readers import parse_spectrum

_parsed = lru_cache(maxsize=4)(parse_spectrum)  # many measurements share one file, or one reference


class Conditions(TypedDict, total=False):
    """How a spectrum was taken. The angles and the polarisation default to the spec's."""

    angle_deg: float | None
    azimuth_deg: float | None
    polarization: str | None
    resolution_nm: float
    cone_deg: float
    medium: Dense | FilePath | None
    ambient: Dense | FilePath | None
    range_nm: Limits | None
    y_unit: str | None
    dark: FilePath | ArrayLike | None
    reference: FilePath | ArrayLike | None
    reference_material: FilePath | None


class FileOptions(Conditions, total=False):
    """Also, what a file does not say of itself."""

    quantity: str | None
    column: str | int | None
    x_unit: str | None


class Measurement:
    """A measured spectrum, and how it was taken.

    `values` are fractions at `wavelength_nm`, in any order; NaN marks an undefined point. With a `reference`
    they are counts. `y_unit` says otherwise: "percent", "counts", "dB", "dB-loss", "dBm", "mW" or "W".
    `quantity` is "reflectance", "transmittance" or "absorbance"; if it is left out, a loss is one of
    transmitted light, and all else is reflectance. See `Conditions`.
    """

    def __init__(
        self,
        wavelength_nm: ArrayLike,
        values: ArrayLike,
        quantity: str | None = None,
        *,
        name: str = "measurement",
        **conditions: Unpack[Conditions],
    ) -> None:
        _check_keywords(conditions, [*Conditions.__annotations__, "name"])
        self._sources: list[InputFile | SpectrumFile] = []
        axis = real_array("wavelength_nm", wavelength_nm, least=0)
        unit = None if conditions.get("y_unit") is None else y_unit_named(str(conditions["y_unit"]))
        self._is_power = unit in POWER_UNITS
        self._file = self._listed(str(name), "values", axis, values)
        default = "transmittance" if unit == LOSS else "reflectance"
        self._describe({**conditions, "quantity": default if quantity is None else quantity})
        choices, y = self._choices, self._file.spectra[0].y
        if choices.y_unit is None and choices.quantity != "absorbance" and y_unit_of(y)[0] == "dB":
            raise InputError(
                f"values go down to {np.nanmin(y):.3g}, and look like decibels. Give "
                f"{option('y_unit', 'dB')}, or {option('y_unit', 'dBm')} for a power."
            )
        as_given = not (choices.y_unit or choices.reference or choices.quantity == "absorbance")
        if as_given and y_unit_of(y)[0] != "fraction":
            raise InputError(
                f"values reach {np.nanmax(y):.3g}, so they are no fractions. Give "
                f"{option('y_unit', 'percent')} or another unit, or a {option('reference')} for counts. "
                f"Counts without one take {option('y_unit', 'counts')}, and can be tracked, or fitted with "
                f"{option('baseline', True)}."
            )
        self.wavelength_nm  # noqa: B018 (what is wrong with the arrays is raised here)

    @classmethod
    def read(cls, path: FilePath, **options: Unpack[FileOptions]) -> Self:
        """Any file that `fabkit spectrum` reads. See `FileOptions`."""
        _check_keywords(options, list(FileOptions.__annotations__))
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"Expected a measurement or the path of one, not {type(path).__name__}.")
        check_one_file(path)
        measurement = cls.__new__(cls)
        measurement._sources = []
        measurement._file = measurement._opened(path)
        measurement._describe(options)
        return measurement

    @classmethod
    def _described(cls, options: Mapping[str, Any]) -> Self:
        """No spectrum yet, only how those of a series were taken. See `_holding`."""
        _check_keywords(options, list(FileOptions.__annotations__))
        measurement = cls.__new__(cls)
        measurement._sources = []
        measurement._describe(options)
        return measurement

    def _holding(self, file: SpectrumFile) -> Self:
        """A file's only spectrum, taken as this one was."""
        measurement = copy(self)
        measurement._file, measurement._choices = file, replace(self._choices, column=None)
        return measurement

    def _under(self, other: "Measurement") -> Self:
        """This measurement, with all that the other one states."""
        measurement = copy(self)
        vars(measurement).pop("_spectrum", None)
        stated = {key: value for key, value in vars(other._choices).items() if value is not None}
        measurement._choices, measurement._stated = (
            replace(self._choices, **stated),
            self._stated | other._stated,
        )
        measurement._setup = Setup(**measurement._stated)
        return measurement

    @property
    def name(self) -> str:
        return self._file.name

    @property
    def wavelength_nm(self) -> Floats:
        """Ascending, without the points that are undefined or out of range."""
        try:
            return self._spectrum.wavelength_nm.copy()
        except Ambiguous:
            return self._level().wavelength_nm

    @property
    def level_db(self) -> Floats:
        """The light in dB at `wavelength_nm`, after any dark and reference scans. It needs neither."""
        try:
            values = self._spectrum.values
        except Ambiguous:
            return self._level().level_db
        if values.min() > 0:
            return 10 * np.log10(values)
        level = prepare_level(from_arrays(self.name, self._spectrum.wavelength_nm, values))
        return level.level_db

    @property
    def values(self) -> Floats:
        """R or T as a fraction, after any dark and reference scans."""
        return self._spectrum.values.copy()

    @property
    def quantity(self) -> str:
        return "reflectance" if self._spectrum.quantity == "R" else "transmittance"

    def __repr__(self) -> str:
        return f"<Measurement {self.name!r}>"

    @cached_property
    def _spectrum(self) -> MeasuredSpectrum:
        """With no spec to say otherwise, a reference mirror is taken to be lit from air."""
        return prepare(
            self._file, self._choices, angle_deg=self._setup.angle_deg, polarization=self._setup.polarization
        )

    def _level(self, within: Span | None = None) -> MeasuredLevel:
        """As light sent along a chip, whatever its quantity."""
        return prepare_level(self._file, self._choices, within=within)

    def _inputs(self) -> Iterator[InputFile]:
        """The files that a result's folder gets copies of. Arrays become tables."""
        for source in self._sources:
            if isinstance(source, InputFile):
                yield source
                continue
            (curve,), stem = source.spectra, re.sub(r"[^\w-]+", "-", source.name)[:80]
            heading = heading_of(self._choices)
            yield InputFile(
                Path("(arrays)", f"{stem}.csv"), csv_bytes({"wavelength_nm": curve.x, heading: curve.y})
            )
        yield from input_files((self._setup.medium, self._setup.ambient))

    def _opened(self, path: FilePath) -> SpectrumFile:
        self._sources.append(file := read_input(path))
        return _parsed(file)

    def _listed(self, name: str, keyword: str, axis: Floats, values: Any) -> SpectrumFile:
        y = real_array(keyword, values)
        if axis.ndim != 1 or y.shape != axis.shape or np.isfinite(y).sum() < 2:
            raise InputError(
                f"{keyword} has shape {y.shape}, and the wavelengths {axis.shape}. Give two lists of one "
                "length, with two or more defined points."
            )
        listed = from_arrays(name, axis.copy(), np.where(np.isfinite(y), y, np.nan))
        if self._is_power:
            (curve,) = listed.spectra
            listed = replace(listed, spectra=[replace(curve, y_unit="other", inferred={"y_unit": ""})])
        self._sources.append(listed)
        return listed

    def _scan(self, keyword: str, given: Any) -> SpectrumFile:
        """A dark or reference scan: a file, or values on this measurement's own axis."""
        if isinstance(given, str | os.PathLike):
            return self._opened(given)
        if not self._sources or isinstance(self._sources[0], InputFile):
            raise InputError(f"{option(keyword)} must be a file, as the measurement is. Give its path.")
        return self._listed(f"{self.name}-{keyword}", keyword, self._file.spectra[0].x, given)

    def _mirror(self, material: FilePath) -> str | SpectrumFile:
        typed, mirrors = str(material), [name for name in BUILT_IN if name != "air"]
        if (name := built_in_name(typed)) in mirrors:
            return str(name)
        if re.search(r"[./\\]", typed) or (len(typed) < 200 and Path(typed).is_file()):
            return self._opened(typed)
        raise InputError(
            f"{option('reference_material')} {excerpt(typed)} is neither a built-in material nor a "
            f"certificate file. {suggest(typed, mirrors)}"
        )

    def _describe(self, options: Mapping[str, Any]) -> None:
        given = {keyword: value for keyword, value in options.items() if value is not None}

        def checked(checks: Mapping[str, Callable[[Any], Any]]) -> dict[str, Any]:
            return {keyword: check(given[keyword]) for keyword, check in checks.items() if keyword in given}

        self._choices = Choices(
            **checked(
                {
                    "quantity": partial(word_of, "quantity", spellings=QUANTITIES),
                    "x_unit": x_unit_named,
                    "y_unit": y_unit_named,
                    "column": str,
                    "dark": partial(self._scan, "dark"),
                    "reference": partial(self._scan, "reference"),
                    "reference_material": self._mirror,
                    "range_nm": range_of,
                }
            )
        )
        self._stated = checked(
            {
                key: partial(number_of, key)
                for key in ("angle_deg", "azimuth_deg", "resolution_nm", "cone_deg")
            }
            | {"polarization": partial(word_of, "polarization", spellings=POLARIZATIONS)}
            | {key: partial(material_of, key) for key in ("medium", "ambient")}
        )
        self._setup = Setup(**self._stated)


def _check_keywords(given: Iterable[str], known: Sequence[str]) -> None:
    for keyword in given:
        if keyword not in known:
            raise InputError(f"{keyword}: unknown keyword. {suggest(keyword, known)}")


Measurements = Measurement | FilePath | Iterable[Measurement | FilePath]


def as_list(measurements: Measurements) -> list[Any]:
    """Measurements and paths. One may stand for a list."""
    given: Any = measurements
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    for one in listed:
        if not isinstance(one, Measurement | str | os.PathLike):
            raise InputError(f"Expected a measurement or the path of one, not {type(one).__name__}.")
    return listed


def as_measurements(measurements: Measurements) -> list[Measurement]:
    return [one if isinstance(one, Measurement) else Measurement.read(one) for one in as_list(measurements)]
