"""Measured angle scans: their simulation with the instrument's response, and the dips that they show.

An angle scan is R or T against the angle of incidence, at one wavelength. A *dip* is a minimum of R, or a
maximum of T. The *model's* dips are those of the film alone (see `films.dips`), and a *simulated* dip is how
one appears at the measured angles, with the beam's divergence and the source's linewidth.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from fabkit.core.arrays import Floats
from fabkit.films.dips import AngularDip, dips_between, main_dip
from fabkit.films.sample import FilmSample
from fabkit.fitting.comparison import Comparison
from fabkit.fitting.instrument import Observation, Quadrature, polarized_rays, refine_quadrature
from fabkit.fitting.model import Sample, Samples
from fabkit.materials.indices import index_of
from fabkit.spec.base import unchecked_copy
from fabkit.spectra.noise import moving_average

MAX_DIVERGENCE_DEG = 3
"""The largest half-angle of an angle scan's beam. The mixing of s and p, which is neglected, is then 0.1% at
an angle of incidence of 50°.
"""

_TILTS_PER_ORDER = 4
"""The rays across the beam for each unit of `angle_count`, since a dip may be far narrower than the beam."""
_MIN_SNR, _MIN_DEPTH_FRACTION = 8.0, 0.02
"""A dip's minimum depth, in standard deviations of the smoothed noise and as a fraction of the curve's range.
These heuristics keep out dips of noise, at the cost of missing very shallow resonances.
"""
_TIP_FRACTION = 0.3
"""The minimum of a dip is that of a cubic through the points in this lowest fraction of its depth. A larger
one averages more noise, but follows the asymmetry of a plasmon's dip less well.
"""


@dataclass(frozen=True, eq=False)
class ScanQuadrature(Quadrature):
    """The rays and wavelengths that simulate an angle scan. Its `wavelength_nm` holds one wavelength."""

    angle_deg: Floats = field(kw_only=True)
    """The measured angles of incidence, which are those of the beam's axis."""

    def simulate(self, sample: Sample) -> Floats:
        """Return the R or T that the instrument would record at the measured angles.

        A uniformly filled cone of half-angle c has a semicircular distribution of the tilt x within the plane
        of incidence, which Gauss–Chebyshev quadrature of the second kind integrates. The tilt out of that
        plane is of second order, so its mean square at each x, (c² − x²)/3, stands for it.
        """
        fine_nm, kernel = self._line_shape
        count, half = self._tilt_count, np.radians(self.setup.cone_deg)
        nodes = np.pi * np.arange(1, count + 1)[:, None] / (count + 1)
        in_plane, out_of_plane = half * np.cos(nodes), half * np.sin(nodes) / np.sqrt(3)
        cosine = np.cos(np.radians(self.angle_deg) + in_plane) * np.cos(out_of_plane)
        angle_deg = np.degrees(np.arccos(cosine.clip(0, 1))).ravel()
        powers = [
            sample.respond(
                fine_nm.clip(*self.material_range_nm), polarized_rays(angle_deg, name), self.quantity
            )
            for name in self._polarizations
        ]
        power = np.mean(powers, axis=0).T
        rays = (power if kernel is None else kernel @ power).reshape(cosine.shape)
        return np.asarray(np.average(rays, axis=0, weights=np.sin(nodes[:, 0]) ** 2))

    @property
    def size(self) -> tuple[int, int]:
        """The number of angles that are solved, and the number of wavelengths times polarisations."""
        return len(self.angle_deg) * self._tilt_count, len(self._line_shape[0]) * len(self._polarizations)

    @property
    def _tilt_count(self) -> int:
        return _TILTS_PER_ORDER * self.angle_count if self.setup.cone_deg else 1

    @property
    def _polarizations(self) -> str:
        return "sp" if self.setup.polarization == "unpolarized" else self.setup.polarization


@dataclass(frozen=True, eq=False)
class ScanObservation(Observation):
    """A measured angle scan of a film, and how it was taken."""

    def immersed_sample(self, samples: Samples) -> FilmSample:
        """Return the film in the media of the measurement.

        If the film lies between a prism and a fluid, which is a transparent substrate of lower index, the
        setup's medium replaces that fluid and fills the pores, and the prism stays.
        """
        assert isinstance(samples, FilmSample)
        medium, ambient = self.setup.medium, self.setup.ambient
        if medium is None:
            return samples.immersed(None, ambient)
        prism, wavelength_nm = ambient or samples.media.ambient, self.measurement.wavelength_nm[:1]
        above, below = (index_of(one, wavelength_nm)[0] for one in (prism, samples.media.substrate))
        if abs(below.real + 100j * below.imag) >= above.real:  # a k above about 0.01 is not a fluid's
            return samples.immersed(medium, ambient)
        film = samples.with_pore_filling(lambda _: medium)
        return replace(film, media=unchecked_copy(film.media, ambient=prism, substrate=medium))

    def quadrature(self, samples: Samples) -> tuple[Quadrature, bool]:
        """Return the quadrature that simulates this scan, and whether it has converged."""
        film, scan = self.immersed_sample(samples), self.measurement
        coarse = ScanQuadrature(
            self.setup, scan.quantity, scan.wavelength_nm[:1], film.range_nm, True, angle_deg=self.angle_deg
        )
        return refine_quadrature(coarse, film)

    def model_dips(self, sample: Samples) -> Sequence[AngularDip]:
        """Return the film's resonant dips within the measured angles."""
        scan, span = self.measurement, self.angle_deg[[0, -1]].tolist()
        light = [float(scan.wavelength_nm[0])], [self.setup.polarization], (span[0], span[1])
        return dips_between(self.immersed_sample(sample), *light).found

    @property
    def angle_deg(self) -> Floats:
        """The measured angles of incidence."""
        assert self.measurement.angle_deg is not None
        return self.measurement.angle_deg

    def sampled_dips(self, values: Floats, width_deg: float) -> list["SampledDip"]:
        """Return the dips that stand out from the noise of `values`, after averaging over `width_deg` / 5."""
        from fabkit.spectra.peaks import (
            find_spectral_peaks,  # It loads scipy.signal, which is slow to import.
        )

        x, curve = self.angle_deg, values if self.measurement.quantity == "R" else -values
        points = int(min(width_deg / 5 / np.median(np.diff(x)), len(x) / 10)) | 1
        dips = []
        for peak in find_spectral_peaks(x, -curve, points, _MIN_SNR, _MIN_DEPTH_FRACTION * np.ptp(curve)):
            is_near = abs(x - peak.wavelength_nm) <= peak.width_nm / 2
            level = -peak.base - (1 - _TIP_FRACTION) * peak.prominence
            tip = np.flatnonzero(is_near & (moving_average(curve, points) <= level))
            window = slice(max(tip[0] - 1, 0), tip[-1] + 2) if len(tip) else slice(0, 0)
            angle = _minimum_deg(x[window], curve[window]) if len(x[window]) >= 3 else peak.wavelength_nm
            dips.append(SampledDip(angle, peak.width_nm, peak.prominence, int(is_near.sum())))
        return dips


def _minimum_deg(angle_deg: Floats, values: Floats) -> float:
    """Return the angle at which a cubic through the points, or a parabola if they are few, is lowest."""
    polynomial = np.polynomial.Polynomial.fit(angle_deg, values, 3 if len(values) > 6 else 2)
    fine, fitted = polynomial.linspace(4001)
    return float(fine[fitted.argmin()])


@dataclass(frozen=True)
class SampledDip:
    """A dip in a sampled scan: the angle of its minimum, its full width at half depth, and that depth."""

    angle_deg: float
    width_deg: float
    depth: float
    points: int
    """The number of measured angles within that width."""


@dataclass(frozen=True)
class DipPair:
    """A dip of the model, as it appears in the simulated and in the measured scan. None marks its absence."""

    measurement: int
    model: AngularDip
    is_main: bool
    simulated: SampledDip | None
    measured: SampledDip | None

    @property
    def simulated_deg(self) -> float:
        """The angle of the simulated dip, or of the model's if the measured angles do not resolve it."""
        return (self.simulated or self.model).angle_deg

    @property
    def shift_deg(self) -> float | None:
        """The measured angle minus the simulated one, or None without a measured dip."""
        return self.measured.angle_deg - self.simulated_deg if self.measured else None


def pair_dips(sample: Samples, comparison: Comparison) -> list[DipPair]:
    """Return a pair for each of the model's dips within each measured scan.

    Both curves are analysed in the same way, so that the bias of sampling cancels. All their dips, fringes
    included, are matched one to one, with the least sum of squared shifts.
    """
    pairs = []
    for number, (scan, curve) in enumerate(zip(comparison.observations, comparison.simulated, strict=True)):
        assert isinstance(scan, ScanObservation)
        models = scan.model_dips(sample)
        if (main := main_dip(models)) is None:
            continue
        expected, observed = (
            scan.sampled_dips(one, main.width_deg) for one in (curve, scan.measurement.values)
        )
        shifts = np.subtract.outer([dip.angle_deg for dip in expected], [dip.angle_deg for dip in observed])
        partners = {expected[i]: observed[j] for i, j in zip(*linear_sum_assignment(shifts**2), strict=True)}
        for model in models:
            near = [dip for dip in expected if abs(dip.angle_deg - model.angle_deg) < dip.width_deg]
            simulated = min(near, key=lambda dip: abs(dip.angle_deg - model.angle_deg), default=None)
            pairs.append(
                DipPair(number, model, model is main, simulated, simulated and partners.get(simulated))
            )
    return pairs
