"""From the flags of `compare`, `fit` and `calibrate` to spectra, each with the way it was taken."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import TypeVar

import numpy as np

from fabkit.api.typed import typed_material
from fabkit.core.errors import InputError, Notice, suggest
from fabkit.core.files import InputFile, read_input
from fabkit.core.text import excerpt
from fabkit.films.optics import ambient_index
from fabkit.films.sample import Sample, placed
from fabkit.films.spectrum import light_of, table_notices
from fabkit.fitting.fit import Observation
from fabkit.fitting.instrument import MAX_CONE_DEG, Setup
from fabkit.materials.indices import index_of
from fabkit.solvers.tmm.response import POLARIZATIONS
from fabkit.spec.documents import input_files
from fabkit.spec.light import Spectrum
from fabkit.spec.material import Porous
from fabkit.spectra.choices import Choices, parse_choices
from fabkit.spectra.prepare import prepare

MAX_MEASUREMENTS = 50
MAX_MEASURED_POINTS = 500_000
MIN_RESOLUTION_NM = 1e-4

Value = TypeVar("Value")


@dataclass(frozen=True)
class Flags:
    """As typed. A list holds one value for all spectra, or one for each."""

    quantity: Sequence[str] | None = None
    x_unit: str | None = None
    y_unit: str | None = None
    column: Sequence[str] | None = None
    dark: Sequence[Path] | None = None
    reference: Sequence[Path] | None = None
    reference_material: str | None = None
    range_nm: str | None = None
    angle: Sequence[float] | None = None
    polarization: Sequence[str] | None = None
    resolution: float = 0.0
    cone: float = 0.0
    medium: Sequence[str] | None = None
    ambient: Sequence[str] | None = None


@dataclass(frozen=True)
class Reading:
    """A measured file, and all that the user said about it."""

    file: InputFile
    choices: Choices
    setup: Setup

    @property
    def files(self) -> list[InputFile]:
        return [self.file, *self.choices.files, *input_files((self.setup.medium, self.setup.ambient))]


def check_count(count: int, most: int = MAX_MEASUREMENTS) -> None:
    if count > most:
        raise InputError(f"{count:,} spectra are over the limit of {most}. Take fewer at a time.")


def open_readings(paths: Sequence[Path], flags: Flags, light: Spectrum) -> list[Reading]:
    """One for each file or, with one file, for each --column."""
    paths = list(paths) * len(flags.column or [0]) if len(paths) == 1 else paths
    check_count(len(paths))
    files = {path: read_input(path) for path in paths}
    return readings_of([files[path] for path in paths], flags, light)


def readings_of(files: Sequence[InputFile], flags: Flags, light: Spectrum) -> list[Reading]:
    for field in fields(flags):
        values = getattr(flags, field.name)
        if isinstance(values, list | tuple) and len(values) not in (0, 1, len(files)):
            raise InputError(
                f"--{field.name} is given {len(values)} times, and the number of spectra is {len(files)}. "
                "Give it once for all, or once for each in their order."
            )
    return [
        Reading(file, _choices(flags, place), _setup(flags, place, light)) for place, file in enumerate(files)
    ]


def observe(
    readings: Sequence[Reading], sample: Sample, within_nm: tuple[float, float]
) -> tuple[list[Observation], list[Notice]]:
    """The spectra inside `within_nm`, and all that was inferred in reading them."""
    observations: list[Observation] = []
    notices: list[Notice] = []
    for reading in readings:
        setup = reading.setup
        lit = placed(sample, setup.medium, setup.ambient)
        middle_nm = np.array([sum(reading.choices.range_nm or within_nm) / 2]).clip(*lit.range_nm)
        measured = prepare(
            reading.file,
            reading.choices,
            within_nm=within_nm,
            angle_deg=setup.angle_deg,
            polarization=setup.polarization,
            ambient=float(index_of(lit.media.ambient, middle_nm)[0].real),
        )
        ambient_index(lit.media.ambient, measured.wavelength_nm)
        if setup.resolution_nm > measured.wavelength_nm[0] / 4:
            raise InputError(
                f"--resolution {setup.resolution_nm:g} is over a quarter of the shortest wavelength. Give "
                "the width of the line shape in nm."
            )
        observations.append(Observation(measured, setup))
        if sum(len(one.measurement.values) for one in observations) > MAX_MEASURED_POINTS:
            raise InputError(
                f"The spectra have over {MAX_MEASURED_POINTS:,} points, the limit. Narrow --range."
            )
        notices += (*measured.notices, *table_notices(lit.materials))
        if setup.medium not in (None, "air", 1.0) and not any(
            isinstance(one, Porous) for one in lit.materials
        ):
            message = "No layer is given by its porosity, so --medium surrounds the film and fills no pores."
            notices.append(Notice("no-pores", message))
    return observations, list(dict.fromkeys(notices))


def range_of(light: Spectrum) -> tuple[float, float]:
    wavelengths, _ = light_of(light)
    if wavelengths.min() == wavelengths.max():
        raise InputError(
            "spectrum.wavelength_nm: one wavelength is no range. Give the range of the measurement."
        )
    return float(wavelengths.min()), float(wavelengths.max())


def _pick(values: Sequence[Value] | None, place: int) -> Value | None:
    return values[place % len(values)] if values else None


def _choices(flags: Flags, place: int) -> Choices:
    return parse_choices(
        quantity=_pick(flags.quantity, place),
        x_unit=flags.x_unit,
        y_unit=flags.y_unit,
        column=_pick(flags.column, place),
        dark=_pick(flags.dark, place),
        reference=_pick(flags.reference, place),
        reference_material=flags.reference_material,
        range_nm=flags.range_nm,
    )


def _setup(flags: Flags, place: int, light: Spectrum) -> Setup:
    angle = _pick(flags.angle, place)
    if angle is None:
        angle, *others = np.unique(np.abs(light_of(light)[1])).tolist()
        if others:
            raise InputError("The spec has several angles. Say which was measured, with --angle.")
    if not 0 <= flags.cone <= MAX_CONE_DEG:
        raise InputError(f"--cone must be between 0 and {MAX_CONE_DEG} degrees, not {flags.cone:g}.")
    if not abs(angle) + flags.cone < 90:
        raise InputError(
            f"An angle of {angle:g}° with a cone of {flags.cone:g}° reaches 90°. Check --angle and --cone."
        )
    if flags.resolution and not flags.resolution >= MIN_RESOLUTION_NM:
        raise InputError(
            f"--resolution must be 0, or at least {MIN_RESOLUTION_NM:g} nm, not {flags.resolution:g}."
        )

    polarization = (_pick(flags.polarization, place) or "").lower().replace("ised", "ized")
    if not polarization:
        if angle and len(set(light.polarization)) > 1:
            raise InputError(
                "The spec has several polarisations. Say which was measured, with --polarization."
            )
        polarization = light.polarization[0]
    if polarization not in POLARIZATIONS:
        raise InputError(
            f"--polarization {excerpt(polarization)} is not known. {suggest(polarization, POLARIZATIONS)}"
        )
    medium, ambient = (
        None if text is None else typed_material(flag, text)
        for flag, text in (
            ("--medium", _pick(flags.medium, place)),
            ("--ambient", _pick(flags.ambient, place)),
        )
    )
    return Setup(angle, polarization, flags.resolution, flags.cone, medium, ambient)
