"""The uniform media above and below the film, represented exactly by an admittance for each plane wave.

In units where the period a and the speed of light are 1, ω = 2π a/λ and wave vectors are in radians per
period. In a medium of permittivity ε, a plane wave with in-plane wave vector q decays as exp(−χ|z|), where
χ = √(q² − ε ω²), or −i √(ε ω² − q²) if it propagates. Its admittance Y is χ for s polarisation and −ε ω²/χ
for p. It carries away the power −Im Y |E|², where E is its field tangential to the interface. The product Y
E, which is proportional to the tangential H, is called the surface current.

A "point" is one wavelength and direction of incidence. Each plane wave has q = k + G, for the incident wave
vector k and a reciprocal lattice vector G. In arrays, the upper interface comes before the lower, and s
before p.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.solvers.scattering.structure import Incidence, PatternedFilm, Permittivities

_MIN_DECAY = 1e-7
"""The least |χ|/ω. It keeps the p admittance finite on a Rayleigh anomaly, where χ vanishes.

Rounding in q² − ε ω² already makes χ/ω uncertain by about 1e-8.
"""
_MAX_ATTENUATION = 200.0
"""The most nepers by which the layers above attenuate a wave. More could overflow the incident field."""


@dataclass(frozen=True, eq=False)
class Claddings:
    """The plane waves outside the film, at some points of incidence.

    Attributes:
        media: the permittivities at each point.
        omega: 2π a/λ at each point.
        k: the incident wave vector in the plane, with shape (points, 2).
        q_unit: the unit vectors q̂, with shape (points, 2, plane waves). For q = 0, and for the zeroth order,
            q̂ lies along the azimuth of incidence.
        field, current: E and Y E of an outgoing wave, with shape (points, interfaces, s and p, plane waves).
            Both stay finite, whereas their ratio Y diverges at each guided mode of the layers.
        power: the power which that wave carries into the ambient or the substrate, with the same shape.
        transmission: the amplitude of that wave's zeroth order in the ambient, divided by its `field` on the
            upper interface, with shape (points, s and p). It is 1 without layers above.
        incident_field: E on the upper interface of the solution that is a unit incoming wave in the ambient,
            with no outgoing one. The shape is the same, and it too is 1 without layers above.
        ambient_admittance: the zeroth order's Y in the ambient, with the same shape.
    """

    media: Permittivities
    omega: Floats
    k: Floats
    q_unit: Floats
    field: Complexes
    current: Complexes
    power: Floats
    transmission: Complexes
    incident_field: Complexes
    ambient_admittance: Complexes

    @property
    def admittance(self) -> Complexes:
        """Y, with shape (points, interfaces, s and p, plane waves)."""
        return self.current / self.field

    def amplitudes(self, fields: Complexes) -> Complexes:
        """Return the s and p amplitudes of outgoing waves, whose squared magnitudes are their powers.

        `fields` has the shape (points, ..., interfaces, x and y, plane waves). In the result, s and p replace
        x and y.
        """
        expand = (slice(None), *[None] * (fields.ndim - 4))
        x, y = self.q_unit[:, None, 0][expand], self.q_unit[:, None, 1][expand]
        e_x, e_y = fields[..., 0, :], fields[..., 1, :]
        parts = np.stack([x * e_y - y * e_x, x * e_x + y * e_y], axis=-2)
        return np.asarray(parts * (np.sqrt(self.power) / self.field)[expand])

    @property
    def _unit_waves(self) -> Floats:
        """The Ex and Ey of s and p waves of unit power in the ambient, as (points, s and p, x and y)."""
        x, y = self.q_unit[:, :, 0].T
        power = -self.ambient_admittance.imag[..., None]
        return np.asarray(np.moveaxis(np.array([[-y, x], [x, y]]), -1, 0) / np.sqrt(power))

    @property
    def incoming(self) -> Complexes:
        """The Ex and Ey of those waves on the upper interface. The rest of the field there is outgoing."""
        return self.incident_field[..., None] * self._unit_waves

    @property
    def source_term(self) -> Complexes:
        """The source that those waves put on the upper interface, with the same shape.

        It is 2 Y E in the ambient times `transmission`, since the layers conserve the Wronskian of two waves.
        """
        return (2 * self.ambient_admittance * self.transmission)[..., None] * self._unit_waves

    def cartesian(self, admittance: Complexes) -> Complexes:
        """Return Yxx, Yxy and Yyy from the s and p admittances, as (points, interfaces, 3, plane waves)."""
        x, y = self.q_unit[:, None, 0], self.q_unit[:, None, 1]
        s, difference = admittance[:, :, 0], admittance[:, :, 1] - admittance[:, :, 0]
        return np.stack([s + difference * (x * x), difference * (x * y), s + difference * (y * y)], axis=2)


def claddings_at(film: PatternedFilm, wavevectors: Floats, axis: float, incidence: Incidence) -> Claddings:
    """Return the claddings at each point of `incidence`, for the reciprocal lattice vectors `wavevectors`.

    These have the shape (plane waves, 2), are in radians per period, and begin with G = 0. They are given in
    axes whose x lies at the azimuth `axis`, in radians.
    """
    media = film.permittivities(incidence.wavelength_nm)
    omega = 2 * np.pi * film.period_nm / incidence.wavelength_nm
    plane = np.column_stack([np.cos(incidence.azimuth - axis), np.sin(incidence.azimuth - axis)])
    k = (omega * np.sqrt(media.ambient) * np.sin(incidence.angle))[:, None] * plane
    q = k[:, :, None] + wavevectors.T
    squared = q[:, 0] ** 2 + q[:, 1] ** 2
    is_normal = squared[:, None] < 1e-24
    q_unit = np.where(is_normal, plane[:, :, None], q / np.sqrt(squared + 1e-300)[:, None])
    q_unit[:, :, 0] = plane

    ambient, substrate = (_plane_waves(side[:, -1], omega, squared)[1] for side in (media.above, media.below))
    above, below = (
        (epsilon[:, :-1], thickness_nm / film.period_nm)
        for epsilon, thickness_nm in ((media.above, film.above_nm), (media.below, film.below_nm))
    )
    upper = _propagate_inward(*above, omega, squared, ambient, _MAX_ATTENUATION)
    lower = _propagate_inward(*below, omega, squared, substrate, np.inf)
    field, current, amplitude = (np.stack(pair, axis=1) for pair in zip(upper, lower, strict=True))
    field[field == 0] = 1e-16
    power = np.maximum(-np.stack([ambient.imag, substrate.imag], axis=1) * amplitude.real**2, 0)
    incident, _, scale = _propagate_inward(*above, omega, squared[:, :1], -ambient[..., :1], _MAX_ATTENUATION)
    transmission = amplitude[:, 0, :, 0] / field[:, 0, :, 0]
    return Claddings(
        media,
        omega,
        k,
        q_unit,
        field,
        current,
        power,
        transmission,
        (incident / scale)[..., 0],
        ambient[..., 0],
    )


def _plane_waves(epsilon: Complexes, omega: Floats, squared: Floats) -> tuple[Complexes, Complexes]:
    """Return χ (points, plane waves) and Y (points, s and p, plane waves) in a uniform medium, given q²."""
    bulk = (epsilon * omega**2)[:, None]
    excess = squared - bulk.real
    if bulk.imag.any():
        decay = -1j * np.sqrt(1j * np.abs(bulk.imag) - excess)
    else:
        decay = np.sqrt(np.abs(excess)) * np.where(excess < 0, -1j, 1)
    min_decay = _MIN_DECAY * omega[:, None]
    decay = np.where(np.abs(decay) < min_decay, -1j * min_decay, decay)
    return decay, np.stack([decay, -bulk / decay], axis=1)


def _propagate_inward(
    epsilon: Complexes,
    thickness: Floats,
    omega: Floats,
    squared: Floats,
    outer: Complexes,
    max_attenuation: float,
) -> tuple[Complexes, Complexes, Floats]:
    """Carry a wave from the outer medium of one side to the film, by the transfer matrices of the layers.

    `epsilon` (points, layers) and `thickness`, in periods, run from the film outward, and `squared` is q².
    `outer` is the wave's Y outside the layers. Return E and Y E at the film, scaled to a size near 1, and the
    real amplitude outside that gives them. Each has the shape of `outer`: (points, s and p, plane waves).
    """
    field, current, amplitude = np.ones_like(outer), outer, np.ones(outer.shape)
    attenuation = np.zeros(squared[:, None].shape)
    for layer in reversed(range(len(thickness))):
        decay, admittance = _plane_waves(epsilon[:, layer], omega, squared)
        depth = decay[:, None] * thickness[layer]
        phase, change = np.exp(1j * depth.imag), np.expm1(-2 * depth) / 2
        # Both are divided by exp(Re χd), so that a thick or opaque layer cannot overflow.
        cosh, sinh = phase * (1 + change), -phase * change
        inner_field = cosh * field + sinh / admittance * current
        current = cosh * current + sinh * admittance * field
        norm = np.sqrt(np.abs(inner_field) ** 2 + np.abs(current / omega[:, None, None]) ** 2)
        field, current, amplitude = inner_field / norm, current / norm, amplitude / norm
        attenuation += depth.real
    if len(thickness):
        amplitude *= np.exp(-np.minimum(attenuation, max_attenuation))
    return field, current, amplitude


def surface_currents(tensor: np.ndarray, fields: Complexes) -> Complexes:
    """Return Y E, for (Yxx, Yxy, Yyy) as (..., 3, plane waves) and (Ex, Ey) as (..., 2, plane waves)."""
    return np.asarray(tensor[..., :2, :] * fields[..., :1, :] + tensor[..., 1:, :] * fields[..., 1:, :])
