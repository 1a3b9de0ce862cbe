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
from fabkit.materials.indices import common_range_nm, doping_notices, index_of, table_notices
from fabkit.spec.base import sample_values
from fabkit.spec.light import Spectrum
from fabkit.spec.material import Material, Porous
from fabkit.spectra.choices import TRACK_THEM, Span
from fabkit.spectra.noise import quiet_part
from fabkit.spectra.prepare import MeasuredSpectrum, prepare

MAX_MEASUREMENTS = 50
MAX_MEASURED_POINTS = 500_000
FEWEST_POINTS = 10
DRY = None, "air", 1.0
"""The media that leave a film's pores empty."""


def check_count(count: int, most: int = MAX_MEASUREMENTS) -> None:
    if count > most:
        raise InputError(
            f"{count:,} spectra are over the limit of {most}. Take fewer at a time. {TRACK_THEM}"
        )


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


def setup_of(measurement: Measurement, light: Spectrum, isotropic: bool = True) -> Setup:
    """To an isotropic sample, an angle's sign means nothing, nor does the polarisation at 0°."""
    setup, stated = measurement._setup, measurement._stated
    if "angle_deg" not in stated:
        angles = sample_values(light.angle_deg)
        angle, *others = np.unique(np.abs(angles) if isotropic else angles).tolist()
        if others:
            raise InputError(
                f"The spec has several angles. Say which was measured, with {option('angle_deg')}."
            )
        setup = replace(setup, angle_deg=angle)
    if "polarization" not in stated:
        if (setup.angle_deg or not isotropic) and len(set(light.polarization)) > 1:
            raise InputError(
                f"The spec has several polarisations. Say which was measured, with {option('polarization')}."
            )
        setup = replace(setup, polarization=light.polarization[0])
    return (
        setup
        if isotropic or "azimuth_deg" in stated
        else replace(setup, azimuth_deg=light.azimuth_deg or 0.0)
    )


def observe(
    measurement: Measurement,
    setup: Setup,
    ambient: Material,
    materials: Sequence[Material],
    within: Span,
    baseline: bool = False,
) -> Observation:
    """The spectrum inside `within`, of a sample of these materials. Its notices say what was inferred.

    With a `baseline` it may be on any scale, and it loses its noisy ends unless it has a range of its own.
    """
    choices = measurement._choices
    middle_nm = np.array([sum(choices.range_nm or within.nm) / 2]).clip(*common_range_nm(materials))
    measured = prepare(
        measurement._file,
        choices,
        within=within,
        angle_deg=setup.angle_deg,
        polarization=setup.polarization,
        ambient=float(index_of(ambient, middle_nm)[0].real),
        any_scale=baseline,
    )
    if baseline and not choices.range_nm:
        measured = without_noisy_ends(measured)
    ambient_index(ambient, measured.wavelength_nm)
    if setup.resolution_nm > measured.wavelength_nm[0] / 4:
        raise InputError(
            f"{option('resolution_nm')} {setup.resolution_nm:g} is over a quarter of the shortest "
            "wavelength. Give the width of the line shape in nm."
        )
    notices = (*measured.notices, *table_notices(materials))
    return Observation(replace(measured, notices=notices), setup, baseline=baseline)


def observe_film(
    measurement: Measurement, setup: Setup, sample: FilmSample, within: Span, baseline: bool = False
) -> Observation:
    lit = sample.immersed(setup.medium, setup.ambient)
    observation = observe(measurement, setup, lit.media.ambient, lit.materials, within, baseline)
    measured = observation.measurement
    notices = [*measured.notices, *doping_notices(lit.materials, measured.wavelength_nm)]
    if setup.medium not in DRY and not any(isinstance(one, Porous) for one in lit.materials):
        message = (
            f"No layer is given by its porosity, so {option('medium')} surrounds the film and fills no pores."
        )
        notices.append(Notice("no-pores", message))
    return replace(observation, measurement=replace(measured, notices=tuple(notices)))


def without_noisy_ends(whole: MeasuredSpectrum) -> MeasuredSpectrum:
    """Where a lamp fades, a ratio to it is mostly noise."""
    quiet = quiet_part(whole.values) if len(whole.values) >= FEWEST_POINTS else slice(None)
    kept = replace(whole, wavelength_nm=whole.wavelength_nm[quiet], values=whole.values[quiet])
    if len(kept.values) == len(whole.values):
        return whole
    span = "{:g} to {:g} nm".format(*kept.wavelength_nm[[0, -1]])
    message = (
        f"{whole.name}: only {span} is used, since the rest is noisy. "
        f"Choose for yourself with {option('range_nm')}."
    )
    notices = [notice for notice in whole.notices if notice.code != "outside-zero-to-one"]
    return replace(kept, notices=(*notices, Notice("noisy-ends", message)))


def notices_of(observations: Sequence[Observation]) -> list[Notice]:
    return list(dict.fromkeys(notice for one in observations for notice in one.measurement.notices))
