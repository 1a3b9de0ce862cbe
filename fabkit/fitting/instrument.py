"""What a spectrometer makes of a sample: an average over its line shape and over its cone of angles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.fitting.cone import cone_rays, cone_rule, polarised
from fabkit.fitting.model import Power, Rays, Sample, Samples
from fabkit.spec.material import Material
from fabkit.spectra.prepare import MeasuredSpectrum

MAX_CONE_DEG = 80
MIN_RESOLUTION_NM = 1e-4
MAX_FINE_WAVELENGTHS = 200_000
MAX_CONE_ANGLES = 100
TOLERANCE = 2e-4
"""The change in R or T below which a finer sampling counts as the same."""

_PATTERNED_TOLERANCE = 2e-3  # about a patterned film's own error; its rays are dear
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
    azimuth_deg: float = 0.0
    """Of the plane of incidence, from +x."""

    def __post_init__(self) -> None:
        angle, cone, resolution = self.angle_deg, self.cone_deg, self.resolution_nm
        if not 0 <= cone <= MAX_CONE_DEG:
            raise InputError(
                f"{option('cone_deg')} must be between 0 and {MAX_CONE_DEG} degrees, not {cone:g}."
            )
        if not abs(self.azimuth_deg) <= 360:
            raise InputError(
                f"{option('azimuth_deg')} must lie within ±360 degrees, not {self.azimuth_deg:g}."
            )
        if not abs(angle) + cone < 90:
            raise InputError(
                f"An angle of {angle:g}° with a cone of {cone:g}° reaches 90°. "
                f"Check {option('angle_deg')} and {option('cone_deg')}."
            )
        if resolution and not resolution >= MIN_RESOLUTION_NM:
            raise InputError(
                f"{option('resolution_nm')} must be 0, or at least {MIN_RESOLUTION_NM:g} nm, not "
                f"{resolution:g}."
            )


@dataclass(frozen=True, eq=False)
class Quadrature:
    """The wavelengths and angles to solve for a measurement, and the weights that join them."""

    setup: Setup
    quantity: Power
    wavelength_nm: Floats
    tables_nm: tuple[float, float]
    """The wavelengths at which the sample's materials are known."""
    isotropic: bool
    per_sigma: float = 1.0
    """Wavelengths solved in each standard deviation of the line shape."""
    angle_count: int = 2

    def read(self, sample: Sample) -> Floats:
        """R or T at the measured wavelengths."""
        fine_nm, blur = self._line_shape
        if blur is not None:  # the line shape's tails may reach past the end of a material's table
            fine_nm = fine_nm.clip(*self.tables_nm)
        spectrum = sum(weights @ sample.respond(fine_nm, rays, self.quantity) for rays, weights in self._cone)
        return np.asarray(spectrum if blur is None else blur @ spectrum)

    @property
    def size(self) -> tuple[int, int]:
        """The wavelengths that are solved, and the angles times the polarisations."""
        return len(self._line_shape[0]), sum(len(weights) for _, weights in self._cone)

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
    def _cone(self) -> list[tuple[Rays, Floats]]:
        """For each polarisation, its rays and their weights."""
        setup = self.setup
        lights = {"unpolarized": "sp"}.get(setup.polarization, setup.polarization)
        if setup.cone_deg and not self.isotropic:
            cones = [
                cone_rays(setup.angle_deg, setup.azimuth_deg, setup.cone_deg, light, self.angle_count)
                for light in lights
            ]
            return [(rays, weights / len(lights)) for rays, weights in cones]
        if setup.cone_deg:
            axis_deg = abs(setup.angle_deg)
            angle_deg, shares = cone_rule(axis_deg, setup.cone_deg, setup.polarization, self.angle_count)
        else:
            lights = "s" if self.isotropic and setup.angle_deg == 0 else lights
            angle_deg = np.array([setup.angle_deg])
            shares = {light: np.array([1 / len(lights)]) for light in lights}
        return [(polarised(angle_deg, light, setup.azimuth_deg), share) for light, share in shares.items()]


@dataclass(frozen=True, eq=False)
class Observation:
    """A measured spectrum, and how it was taken."""

    measurement: MeasuredSpectrum
    setup: Setup
    device: int = 0
    """Which of several samples it was taken of."""
    baseline: bool = False
    """Whether its values have an unknown smooth gain and offset, as raw counts do."""

    def place(self, samples: Samples) -> Sample:
        sample = samples[self.device] if isinstance(samples, Sequence) else samples
        return sample.immersed(self.setup.medium, self.setup.ambient)

    def quadrature(self, sample: Samples) -> tuple[Quadrature, bool]:
        """The way to simulate this measurement of `sample`, and whether its averages have converged."""
        lit, measured = self.place(sample), self.measurement
        coarse = Quadrature(
            self.setup, measured.quantity, measured.wavelength_nm, lit.range_nm, lit.isotropic
        )
        return settled(coarse, lit)


def settled(quadrature: Quadrature, sample: Sample) -> tuple[Quadrature, bool]:
    """The quadrature made fine enough for this sample, and whether that was possible within the limits."""
    setup = quadrature.setup
    if not (setup.resolution_nm or setup.cone_deg):
        return quadrature, True
    if not _affordable(quadrature):
        raise InputError(
            f"{option('resolution_nm')} or {option('cone_deg')} with {len(quadrature.wavelength_nm):,} "
            f"measured points is over the limit of {MAX_FINE_WAVELENGTHS:,} simulated wavelengths. Narrow "
            f"{option('range_nm')}, or leave them out."
        )
    reading = quadrature.read(sample)
    while True:
        finer = [replace(quadrature, per_sigma=quadrature.per_sigma * _GROWTH)] if setup.resolution_nm else []
        finer += (
            [replace(quadrature, angle_count=round(quadrature.angle_count * _GROWTH))]
            if setup.cone_deg
            else []
        )
        for trial in finer:
            if not _affordable(trial):
                return quadrature, False
            closer = trial.read(sample)
            if np.abs(closer - reading).max() > (TOLERANCE if sample.isotropic else _PATTERNED_TOLERANCE):
                quadrature, reading = trial, closer
                break
        else:
            return quadrature, True


def _affordable(quadrature: Quadrature) -> bool:
    weights = (
        len(quadrature.wavelength_nm)
        * (2 * _REACH * quadrature.per_sigma + 1)
        * bool(quadrature.setup.resolution_nm)
    )
    if quadrature.angle_count > MAX_CONE_ANGLES or weights > _MAX_WEIGHTS:
        return False
    wavelengths, rays = quadrature.size
    return (not weights or wavelengths <= MAX_FINE_WAVELENGTHS) and wavelengths * rays <= _MAX_SOLVED
