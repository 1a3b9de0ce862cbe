"""The spectrum that stacks and reflectors both report."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, Notice
from fabkit.core.progress import tracked
from fabkit.films.optics import Parts, ambient_index, film_response
from fabkit.materials.indices import doping_notices, index_of, is_opaque, table_notices
from fabkit.solvers.tmm.structure import Incoherent, Response
from fabkit.spec.base import sample_values
from fabkit.spec.light import FilmSpec, Spectrum

MAX_CROSSINGS = 2e11
"""Layers × wavelengths × angles × polarisations: some minutes of work."""


def light_of(spectrum: Spectrum) -> tuple[Floats, Floats]:
    """The wavelengths and the angles."""
    return sample_values(spectrum.wavelength_nm), sample_values(spectrum.angle_deg)


def check_media(spec: FilmSpec, wavelength_nm: Floats) -> None:
    for key in ("ambient", "substrate"):
        try:
            index_of(getattr(spec, key), wavelength_nm)
        except InputError as error:
            raise InputError(f"{key}: {error}") from None
    ambient_index(spec.ambient, wavelength_nm)


def check_work(spectrum: Spectrum, layers: int) -> None:
    wavelengths, angles = light_of(spectrum)
    crossings = layers * len(wavelengths) * len(angles) * len(spectrum.polarization)
    if crossings > MAX_CROSSINGS:
        raise InputError(
            f"spectrum: layers × wavelengths × angles × polarisations is {crossings:.2g}, over the limit of "
            f"{MAX_CROSSINGS:.0g}. Use fewer points, or repeat groups with no incoherent layer in them."
        )


@dataclass(frozen=True, eq=False)
class FilmSpectrum:
    light: Spectrum
    responses: Mapping[str, Response]
    """For each of the light's polarisations; and for s and p, if it asks for amplitudes."""
    notices: Sequence[Notice]
    on_opaque_substrate: bool = False

    @property
    def R(self) -> Floats:
        """Of shape (polarisations, angles, wavelengths)."""
        return np.array([self.responses[name].R for name in dict.fromkeys(self.light.polarization)])

    def rms_from(self, other: "FilmSpectrum") -> float:
        return float(np.sqrt(np.mean((self.R - other.R).ravel() ** 2)))


def solve_spectrum(spec: FilmSpec, light: Spectrum, parts: Parts, table_rows: int = 1000) -> FilmSpectrum:
    """R and T of a film between the spec's media."""
    wavelengths, angles = light_of(light)
    responses: dict[str, Response] = {}
    wanted = dict.fromkeys((*light.polarization, *("sp" if light.amplitudes else ())))
    for name in tracked("Computing the spectrum", wanted, in_parts=True):
        responses[name] = film_response(spec, parts, wavelengths, angles, name, table_rows)
    notices = table_notices([spec.ambient, spec.substrate]) + _gain(wavelengths, parts, responses.values())
    notices += doping_notices([spec.substrate], wavelengths)
    return FilmSpectrum(
        light, responses, notices, is_opaque(index_of(spec.substrate, wavelengths), wavelengths)
    )


def _gain(wavelength_nm: Floats, parts: Parts, responses: Iterable[Response]) -> list[Notice]:
    """No passive film gives back more light than it gets; where the numbers do, say why."""
    excess = np.max([-solved.A.min(axis=0) for solved in responses], axis=0)
    if excess.max() <= 1e-6:
        return []
    worst = wavelength_nm[[excess.argmax()]]
    if excess.max() > 1e-4 and any(isinstance(part, Incoherent) for part in parts(worst)):
        raise InputError(
            f"layers: R + T would exceed 1 at {worst[0]:g} nm. A layer with coherent = false is so thin and "
            "lossy, or so far past its critical angle, that it has no fringes to average. Make it coherent."
        )
    message = (
        f"R + T exceeds 1 by {excess.max():.1g} at {worst[0]:.9g} nm, and R and T are that uncertain there: "
        "a resonance is too narrow for double precision, or an incoherent layer is too thin."
    )
    return [Notice("energy-not-conserved", message)]
