"""A reflector's design problem, and the wavelengths on which a profile is judged."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.films.design.target import TargetCurve
from fabkit.films.graded import Family, GradedFilm
from fabkit.materials.indices import common_range_nm, index_of
from fabkit.spec.material import Material

_MARGIN = 0.25  # of the band's width in wavenumber, on each side
_LEAST_MARGIN = 0.08  # of its middle wavenumber
_SHOWN = 1.1
_LEAST_POINTS = 200


@dataclass(frozen=True)
class ReflectorProblem:
    """Find `layer_count` indices within limits, for layers of equal optical path, that reflect `wanted`."""

    wanted: TargetCurve
    family: Family
    layer_count: int
    layer_optical_nm: float
    index_min: float
    index_max: float
    ambient: Material = 1.0
    substrate: Material = 1.0

    @property
    def optical_thickness_nm(self) -> float:
        return self.layer_count * self.layer_optical_nm

    @property
    def index_mean(self) -> float:
        return (self.index_min + self.index_max) / 2

    def graded(self, index: Floats) -> GradedFilm:
        return GradedFilm(self.family, index, self.layer_optical_nm / index)

    def mean_index(self, wavelength_nm: Floats) -> Complexes:
        """n + ik of the film halfway between its limits."""
        return self.family.indices(np.array([self.index_mean]), wavelength_nm)[0]

    def spatial_frequency(self, wavelength_nm: Floats) -> Floats:
        """Waves for each nm of the optical path, which is measured at the reference wavelength."""
        return self.mean_index(wavelength_nm).real / self.index_mean / wavelength_nm

    def media(self, wavelength_nm: Floats) -> tuple[Floats, Complexes]:
        return index_of(self.ambient, wavelength_nm).real, index_of(self.substrate, wavelength_nm)

    @cached_property
    def surroundings_nm(self) -> tuple[float, float]:
        """The band and the margin beside it that the design keeps dark."""
        short, long = self.wanted.band_nm
        margin = max(_MARGIN * (1 / short - 1 / long), _LEAST_MARGIN * 2 / (short + long))
        return self._within_tables(1 / (1 / short + margin), 1 / max(1 / long - margin, 0.75 / long))

    @cached_property
    def shown_nm(self) -> tuple[float, float]:
        """Wider again, so that a spectrum shows what the design does not control."""
        short, long = self.surroundings_nm
        return self._within_tables(short / _SHOWN, long * _SHOWN)

    def _within_tables(self, short_nm: float, long_nm: float) -> tuple[float, float]:
        low, high = common_range_nm((self.ambient, self.substrate, self.family.porous or 1.0))
        return min(self.wanted.band_nm[0], max(short_nm, low)), max(
            self.wanted.band_nm[1], min(long_nm, high)
        )

    def fringes(self, short_nm: float, long_nm: float) -> float:
        """How many fringes of the whole film would span this range, if all were as close as its closest."""
        wavenumber = np.linspace(1 / long_nm, 1 / short_nm, 9)
        steps = np.abs(np.diff(self.spatial_frequency(1 / wavenumber)))
        return float(2 * self.optical_thickness_nm * steps.max() * len(steps))

    def wavelengths(self, short_nm: float, long_nm: float, per_fringe: float) -> Floats:
        """The middles of equal steps in wavelength, with `per_fringe` to the closest fringe."""
        count = max(_LEAST_POINTS, round(per_fringe * self.fringes(short_nm, long_nm) * long_nm / short_nm))
        return short_nm + (np.arange(count) + 0.5) * ((long_nm - short_nm) / count)

    @cached_property
    def scoring_nm(self) -> Floats:
        """Where `rms` is measured: across the band, finer than the fringes, and off the optimiser's grid."""
        return self.wavelengths(*self.wanted.band_nm, per_fringe=8)
