"""From measurements to the spectra that are compared, with the spec's light where they state none."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fabkit.api.measurement import Measurement
from fabkit.core.errors import InputError, Notice
from fabkit.core.options import option
from fabkit.films.optics import ambient_index
from fabkit.films.sample import FilmSample
from fabkit.films.spectrum import light_of
from fabkit.fitting.instrument import Observation, Setup
from fabkit.materials.indices import index_of, table_notices
from fabkit.spec.light import Spectrum
from fabkit.spec.material import Porous
from fabkit.spectra.choices import Span
from fabkit.spectra.prepare import prepare

MAX_MEASUREMENTS = 50
MAX_MEASURED_POINTS = 500_000


def check_count(count: int, most: int = MAX_MEASUREMENTS) -> None:
    if count > most:
        raise InputError(f"{count:,} spectra are over the limit of {most}. Take fewer at a time.")


def check_points(observations: Sequence[Observation]) -> None:
    if sum(len(one.measurement.values) for one in observations) > MAX_MEASURED_POINTS:
        raise InputError(
            f"The spectra have over {MAX_MEASURED_POINTS:,} points, the limit. Narrow {option('range_nm')}."
        )


def span_of(light: Spectrum) -> Span:
    wavelengths, _ = light_of(light)
    if wavelengths.min() == wavelengths.max():
        raise InputError(
            "spectrum.wavelength_nm: one wavelength is no range. Give the range of the measurement."
        )
    return Span((float(wavelengths.min()), float(wavelengths.max())))


def setup_of(measurement: Measurement, light: Spectrum) -> Setup:
    setup, stated = measurement._setup, measurement._stated
    if "angle_deg" not in stated:
        angle, *others = np.unique(np.abs(light_of(light)[1])).tolist()
        if others:
            raise InputError(
                f"The spec has several angles. Say which was measured, with {option('angle_deg')}."
            )
        setup = replace(setup, angle_deg=angle)
    if "polarization" not in stated:
        if setup.angle_deg and len(set(light.polarization)) > 1:
            raise InputError(
                f"The spec has several polarisations. Say which was measured, with {option('polarization')}."
            )
        setup = replace(setup, polarization=light.polarization[0])
    return setup


def observe(measurement: Measurement, setup: Setup, sample: FilmSample, within: Span) -> Observation:
    """The spectrum inside `within`. Its notices hold all that was inferred in reading it."""
    lit, choices = sample.immersed(setup.medium, setup.ambient), measurement._choices
    middle_nm = np.array([sum(choices.range_nm or within.nm) / 2]).clip(*lit.range_nm)
    measured = prepare(
        measurement._file,
        choices,
        within=within,
        angle_deg=setup.angle_deg,
        polarization=setup.polarization,
        ambient=float(index_of(lit.media.ambient, middle_nm)[0].real),
    )
    ambient_index(lit.media.ambient, measured.wavelength_nm)
    if setup.resolution_nm > measured.wavelength_nm[0] / 4:
        raise InputError(
            f"{option('resolution_nm')} {setup.resolution_nm:g} is over a quarter of the shortest "
            "wavelength. Give the width of the line shape in nm."
        )
    notices = table_notices(lit.materials)
    if setup.medium not in (None, "air", 1.0) and not any(isinstance(one, Porous) for one in lit.materials):
        message = (
            f"No layer is given by its porosity, so {option('medium')} surrounds the film and fills no pores."
        )
        notices.append(Notice("no-pores", message))
    return Observation(replace(measured, notices=(*measured.notices, *notices)), setup)


def notices_of(observations: Sequence[Observation]) -> list[Notice]:
    return list(dict.fromkeys(notice for one in observations for notice in one.measurement.notices))
