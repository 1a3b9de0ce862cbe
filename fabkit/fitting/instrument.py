"""What a spectrometer makes of a sample: an average over its line shape and over its cone of angles."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy import sparse

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.films.sample import Sample
from fabkit.spec.material import Material

MAX_CONE_DEG = 80
MAX_FINE_WAVELENGTHS = 200_000
MAX_CONE_ANGLES = 100
TOLERANCE = 2e-4
"""The change in R or T below which a finer sampling counts as the same."""

_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
_REACH = 4.5  # standard deviations; the tails beyond hold 7e-6 of the light
_GROWTH = 1.7  # no whole number, so that successive grids do not alias the same fringes
_MAX_WEIGHTS = 4_000_000
_MAX_SOLVED = 4_000_000  # wavelengths × angles × polarisations


@dataclass(frozen=True)
class Setup:
    """How a spectrum was taken."""

    angle_deg: float = 0.0
    polarization: str = "unpolarized"
    resolution_nm: float = 0.0
    """The full width at half maximum of a Gaussian line shape."""
    cone_deg: float = 0.0
    """The half-angle of an evenly filled cone around the beam's axis."""
    medium: Material | None = None
    ambient: Material | None = None


@dataclass(frozen=True, eq=False)
class Probe:
    """The wavelengths and angles to solve for a measurement, and the weights that join them."""

    setup: Setup
    quantity: str
    wavelength_nm: Floats
    tables_nm: tuple[float, float]
    """The wavelengths at which the sample's materials are known."""
    per_sigma: float = 1.0
    """Wavelengths solved in each standard deviation of the line shape."""
    angle_count: int = 2

    def read(self, sample: Sample) -> Floats:
        """R or T at the measured wavelengths."""
        fine_nm, blur = self._line_shape
        if blur is not None:  # the line shape's tails may reach past the end of a material's table
            fine_nm = fine_nm.clip(*self.tables_nm)
        angle_deg, weights = self._cone
        spectrum = sum(
            weight @ getattr(sample.respond(fine_nm, angle_deg, light), self.quantity)
            for light, weight in weights.items()
        )
        return np.asarray(spectrum if blur is None else blur @ spectrum)

    @property
    def size(self) -> tuple[int, int]:
        """The wavelengths that are solved, and the angles times the polarisations."""
        return len(self._line_shape[0]), len(self._cone[0]) * len(self._cone[1])

    @cached_property
    def _line_shape(self) -> tuple[Floats, sparse.csr_array | None]:
        """The trapezoid rule, on those points of one even grid that lie near a measured wavelength."""
        if not self.setup.resolution_nm:
            return self.wavelength_nm, None
        step = self.setup.resolution_nm / _FWHM_PER_SIGMA / self.per_sigma
        half = int(np.ceil(_REACH * self.per_sigma))
        centres = self.wavelength_nm / step
        slots = np.rint(centres).astype(np.int64)[:, None] + np.arange(-half, half + 1)
        weights = np.exp(-0.5 * ((slots - centres[:, None]) / self.per_sigma) ** 2)
        weights /= weights.sum(axis=1, keepdims=True)
        used, columns = np.unique(slots, return_inverse=True)
        starts = np.arange(len(centres) + 1) * slots.shape[1]
        return used * step, sparse.csr_array((weights.ravel(), columns.ravel(), starts))

    @cached_property
    def _cone(self) -> tuple[Floats, dict[str, Floats]]:
        setup = self.setup
        if setup.cone_deg:
            return cone_rule(abs(setup.angle_deg), setup.cone_deg, setup.polarization, self.angle_count)
        lights = (
            "s" if setup.angle_deg == 0 else {"unpolarized": "sp"}.get(setup.polarization, setup.polarization)
        )
        return np.array([setup.angle_deg]), {light: np.array([1 / len(lights)]) for light in lights}


def cone_rule(
    axis_deg: float, half_deg: float, polarization: str, count: int
) -> tuple[Floats, dict[str, Floats]]:
    """`count` angles of incidence, and weights for s and p light at each, that average over a cone.

    A ray's R depends only on its cos θ and on its shares of s and p. So the cone's many rays reduce to
    weights on the polynomial that interpolates R at a few Chebyshev nodes in cos θ.
    """
    axis, half = np.radians([axis_deg, half_deg])
    nodes, shares = legendre.leggauss(count + 8)
    along = (1 + np.cos(half) + nodes * (1 - np.cos(half)))[:, None] / 2
    turn = np.pi * (np.arange(2 * count + 32) + 0.5) / (2 * count + 32)
    across = np.sqrt(1 - along**2)
    x = along * np.sin(axis) + across * np.cos(turn) * np.cos(axis)
    y = across * np.sin(turn)
    cosine = along * np.cos(axis) - across * np.cos(turn) * np.sin(axis)
    # A lens turns the polariser's field with the ray; s is the part of it along (−y, x, 0).
    tilt = y / (1 + along)
    s_share = ((x + tilt * y * np.sin(axis)) ** 2 + 1e-100) / (x**2 + y**2 + 2e-100)
    s_share = {"s": s_share, "p": 1 - s_share}.get(polarization, np.full_like(x, 0.5))

    low, high = np.cos(axis + half), np.cos(max(axis - half, 0))
    span = max(high - low, 1e-12)
    basis = chebyshev.chebvander((2 * (cosine - low) / span - 1).clip(-1, 1), count - 1)
    points = chebyshev.chebpts1(count)
    ray_weight = shares[:, None] / (2 * len(turn))
    weights = {
        light: np.linalg.solve(
            chebyshev.chebvander(points, count - 1).T, np.tensordot(share * ray_weight, basis)
        )
        for light, share in (("s", s_share), ("p", 1 - s_share))
    }
    return np.degrees(np.arccos(np.minimum(low + span * (points + 1) / 2, 1))), weights


def settled(probe: Probe, sample: Sample) -> tuple[Probe, bool]:
    """The probe sampled finely enough for this film, and whether that was possible within the limits."""
    setup = probe.setup
    if not (setup.resolution_nm or setup.cone_deg):
        return probe, True
    if not _affordable(probe):
        raise InputError(
            f"--resolution or --cone with {len(probe.wavelength_nm):,} measured points is over the limit of "
            f"{MAX_FINE_WAVELENGTHS:,} simulated wavelengths. Narrow --range, or leave them out."
        )
    reading = probe.read(sample)
    while True:
        finer = [replace(probe, per_sigma=probe.per_sigma * _GROWTH)] if setup.resolution_nm else []
        finer += [replace(probe, angle_count=round(probe.angle_count * _GROWTH))] if setup.cone_deg else []
        for trial in finer:
            if not _affordable(trial):
                return probe, False
            closer = trial.read(sample)
            if np.abs(closer - reading).max() > TOLERANCE:
                probe, reading = trial, closer
                break
        else:
            return probe, True


def _affordable(probe: Probe) -> bool:
    weights = len(probe.wavelength_nm) * (2 * _REACH * probe.per_sigma + 1) * bool(probe.setup.resolution_nm)
    if probe.angle_count > MAX_CONE_ANGLES or weights > _MAX_WEIGHTS:
        return False
    wavelengths, rays = probe.size
    return (not weights or wavelengths <= MAX_FINE_WAVELENGTHS) and wavelengths * rays <= _MAX_SOLVED
