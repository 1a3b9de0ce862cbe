"""What lies above and below the film, exactly, as an admittance for each wave.

With a = c = 1, a wave of in-plane wave vector q decays as exp(−χ|z|), where χ = √(q² − ε ω²), or
−i √(ε ω² − q²) if it radiates. Its admittance Y is χ for s and −ε ω²/χ for p, and it carries away the
power −Im Y |E|², where E is its field along the face.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.solvers.scattering.structure import Incidence, PatternedFilm, Permittivities

_LEAST_DECAY = 1e-7
"""χ/ω on a Rayleigh anomaly, where Y would be infinite."""


@dataclass(frozen=True, eq=False)
class Claddings:
    """The waves outside the film, at some points of incidence.

    Attributes:
        omega: (points,), 2π a/λ.
        k: (points, 2), the incoming wave vector in the plane.
        along: (points, 2, waves), the unit vectors q̂. For q = 0 it is the plane of incidence.
        field, current: (points, 2 faces, s and p, waves), E and Y E of a wave that leaves each face.
            Neither has poles, though their ratio has one at each mode of the layers below.
        power: of the same shape, what that wave carries into the ambient or the substrate.
    """

    media: Permittivities
    omega: Floats
    k: Floats
    along: Floats
    field: Complexes
    current: Complexes
    power: Floats

    @property
    def admittance(self) -> Complexes:
        return self.current / self.field

    def amplitudes(self, fields: Complexes) -> Complexes:
        """The s and p parts of the waves that leave with these Ex and Ey (points, ..., 2 faces, 2, waves),
        scaled so that their squares are powers."""
        spread = (slice(None), *[None] * (fields.ndim - 4))
        x, y = self.along[:, None, 0][spread], self.along[:, None, 1][spread]
        first, second = fields[..., 0, :], fields[..., 1, :]
        parts = np.stack([x * second - y * first, x * first + y * second], axis=-2)
        return np.asarray(parts * (np.sqrt(self.power) / self.field)[spread])

    @property
    def incoming(self) -> Floats:
        """Ex and Ey of s and of p light of unit power; shape (points, s and p, 2)."""
        x, y = self.along[:, :, 0].T
        return np.moveaxis(np.array([[-y, x], [x, y]]), -1, 0) / np.sqrt(self.power[:, 0, :, :1])

    @property
    def drive(self) -> Complexes:
        """2 Y E of that light: its force on the upper face."""
        return 2 * self.current[:, 0, :, :1] * self.incoming

    def cartesian(self, admittance: Complexes) -> Complexes:
        """Yxx, Yxy and Yyy, of shape (points, 2 faces, 3, waves)."""
        x, y = self.along[:, None, 0], self.along[:, None, 1]
        s, step = admittance[:, :, 0], admittance[:, :, 1] - admittance[:, :, 0]
        return np.stack([s + step * (x * x), step * (x * y), s + step * (y * y)], axis=2)


def surroundings(film: PatternedFilm, waves: Floats, axis: float, light: Incidence) -> Claddings:
    """For `waves` G (waves, 2), in axes whose x lies at the azimuth `axis`."""
    media = film.permittivities(light.wavelength_nm)
    omega = 2 * np.pi * film.period_nm / light.wavelength_nm
    plane = np.column_stack([np.cos(light.azimuth - axis), np.sin(light.azimuth - axis)])
    k = (omega * np.sqrt(media.above) * np.sin(light.angle))[:, None] * plane
    q = k[:, :, None] + waves.T
    squared = q[:, 0] ** 2 + q[:, 1] ** 2
    upright = squared[:, None] < 1e-24
    along = np.where(upright, plane[:, :, None], q / np.sqrt(squared + 1e-300)[:, None])
    along[:, :, 0] = plane

    def medium(epsilon: np.ndarray) -> tuple[Complexes, Complexes]:
        """χ, and Y for s and p."""
        bulk = (epsilon * omega**2)[:, None]
        gap = squared - bulk.real
        if bulk.imag.any():
            decay = -1j * np.sqrt(1j * np.abs(bulk.imag) - gap)
        else:
            decay = np.sqrt(np.abs(gap)) * np.where(gap < 0, -1j, 1)
        least = _LEAST_DECAY * omega[:, None]
        decay = np.where(np.abs(decay) < least, -1j * least, decay)
        return decay, np.stack([decay, -bulk / decay], axis=1)

    above, substrate = medium(media.above)[1], medium(media.below[:, -1])[1]
    field, current, gain = np.ones_like(substrate), substrate, np.ones(substrate.shape)
    for epsilon, thickness in zip(media.below.T[-2::-1], film.below_nm[::-1] / film.period_nm, strict=True):
        decay, own = medium(epsilon)
        depth = decay[:, None] * thickness
        phase, change = np.exp(1j * depth.imag), np.expm1(-2 * depth) / 2
        cosh, sinh = phase * (1 + change), -phase * change  # both over exp(Re χd)
        field, current = cosh * field + sinh / own * current, cosh * current + sinh * own * field
        norm = np.sqrt(np.abs(field) ** 2 + np.abs(current / omega[:, None, None]) ** 2)
        field, current, gain = field / norm, current / norm, gain * np.exp(-depth.real) / norm
    return Claddings(
        media,
        omega,
        k,
        along,
        np.stack([np.ones_like(field), np.where(field == 0, 1e-16, field)], axis=1),
        np.stack([above, current], axis=1),
        np.maximum(np.stack([-above.imag, -substrate.imag * gain**2], axis=1), 0),
    )


def face_currents(tensor: np.ndarray, fields: Complexes) -> Complexes:
    """Y E, for a Cartesian Y (..., 3, waves) and fields (..., 2, waves)."""
    return np.asarray(tensor[..., :2, :] * fields[..., :1, :] + tensor[..., 1:, :] * fields[..., 1:, :])
