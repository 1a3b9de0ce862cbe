"""A reflector's design problem, and the wavelengths on which a profile is judged."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.films.design.target import Illumination, TargetCurve
from fabkit.films.graded import Family, GradedFilm
from fabkit.materials.indices import common_range_nm, index_of
from fabkit.spec.material import Material

_MARGIN = 0.25  # of the band's width in wavenumber, on each side
_LEAST_MARGIN = 0.08  # of its middle wavenumber
_SHOWN = 1.1
_LEAST_POINTS = 200
_MOST_POINTS_FOR_LINES = 50_000

Band = tuple[float, float]
"""The short and the long end, in nm."""


def hull(bands: Iterable[Band]) -> Band:
    shorts, longs = zip(*bands, strict=True)
    return min(shorts), max(longs)


@dataclass(frozen=True)
class ReflectorProblem:
    """Find `layer_count` indices within limits, for layers of equal optical path, that meet `targets`."""

    targets: tuple[TargetCurve, ...]
    family: Family
    layer_count: int
    layer_optical_nm: float
    index_min: float
    index_max: float
    ambient: Material = 1.0
    substrate: Material = 1.0
    quiet_nm: Band | None = None

    @property
    def optical_thickness_nm(self) -> float:
        return self.layer_count * self.layer_optical_nm

    @property
    def index_mean(self) -> float:
        return (self.index_min + self.index_max) / 2

    @property
    def band_nm(self) -> Band:
        """From the shortest wavelength of any target to the longest."""
        return hull(target.band_nm for target in self.targets)

    @property
    def lights(self) -> list[Illumination]:
        """The targets' lights, each once."""
        return list(dict.fromkeys(target.light.canonical for target in self.targets))

    @property
    def is_antireflection(self) -> bool:
        return all(target.is_antireflection for target in self.targets)

    @property
    def shares(self) -> Floats:
        """The targets' weights, scaled to add up to 1."""
        weights = np.array([target.weight for target in self.targets])
        return np.asarray(weights / weights.sum())

    def graded(self, index: Floats) -> GradedFilm:
        return GradedFilm(self.family, index, self.layer_optical_nm / index)

    def mean_index(self, wavelength_nm: Floats) -> Complexes:
        """n + ik of the film halfway between its limits."""
        return self.family.indices(np.array([self.index_mean]), wavelength_nm)[0]

    def media(self, wavelength_nm: Floats) -> tuple[Floats, Complexes]:
        return index_of(self.ambient, wavelength_nm).real, index_of(self.substrate, wavelength_nm)

    def normal_index(
        self, index: Floats | Complexes, wavelength_nm: Floats, light: Illumination
    ) -> Complexes:
        """n cos θ in a medium of this index, by Snell's law. It is imaginary past the critical angle."""
        if not light.angle_deg:
            return np.asarray(index, complex)
        along = index_of(self.ambient, wavelength_nm).real * np.sin(np.radians(light.angle_deg))
        return np.asarray(np.sqrt(index**2 - along**2 + 0j))

    def spatial_frequency(self, wavelength_nm: Floats, light: Illumination) -> Floats:
        """Waves for each nm of the optical path, which is measured at the reference wavelength."""
        normal = self.normal_index(self.mean_index(wavelength_nm), wavelength_nm, light)
        return normal.real / self.index_mean / wavelength_nm

    def claimed(
        self, targets: Iterable[TargetCurve], wavelength_nm: Floats, light: Illumination, skirt: float = 1.0
    ) -> Bools:
        """Where these targets have a say in `light`: wherever it meets the periods that their bands use.

        Each band is first widened at both ends by the factor `skirt`. Antireflection uses no periods, and so
        claims only its own light.
        """
        claimed = np.zeros(len(wavelength_nm), bool)
        for target in targets:
            own, found = np.array(target.band_nm), wavelength_nm
            if abs(target.light.angle_deg) != light.angle_deg:
                own = self.spatial_frequency(np.linspace(*target.band_nm, 9), target.light)
                found = self.spatial_frequency(wavelength_nm, light)
            if target.light.canonical == light or not target.is_antireflection:
                claimed |= (found >= own.min() / skirt) & (found <= own.max() * skirt)
        return claimed

    def surroundings_nm(self, target: TargetCurve) -> Band:
        """A target's band, and the margin beside it that the design keeps dark."""
        short, long = target.band_nm
        margin = max(_MARGIN * (1 / short - 1 / long), _LEAST_MARGIN * 2 / (short + long))
        return self._within_tables(1 / (1 / short + margin), 1 / max(1 / long - margin, 0.75 / long))

    @property
    def shown_nm(self) -> Band:
        """Wider again, so that a spectrum shows what the design does not control; and any quiet range."""
        short, long = hull(map(self.surroundings_nm, self.targets))
        return hull([self._within_tables(short / _SHOWN, long * _SHOWN), self.quiet_nm or self.band_nm])

    def _within_tables(self, short_nm: float, long_nm: float) -> Band:
        low, high = common_range_nm((self.ambient, self.substrate, self.family.porous or 1.0))
        return min(self.band_nm[0], max(short_nm, low)), max(self.band_nm[1], min(long_nm, high))

    def fringes(self, short_nm: float, long_nm: float) -> float:
        """How many fringes of the whole film would span this range, if all were as close as its closest.

        That is at normal incidence: a tilt only spreads them.
        """
        wavenumber = np.linspace(1 / long_nm, 1 / short_nm, 9)
        steps = np.abs(np.diff(self.spatial_frequency(1 / wavenumber, Illumination())))
        return float(2 * self.optical_thickness_nm * steps.max() * len(steps))

    def wavelengths(self, short_nm: float, long_nm: float, per_fringe: float, least: int = 0) -> Floats:
        """The middles of equal steps in wavelength, with `per_fringe` to the closest fringe."""
        resolving = round(per_fringe * self.fringes(short_nm, long_nm) * long_nm / short_nm)
        count = max(_LEAST_POINTS, least, resolving)
        return short_nm + (np.arange(count) + 0.5) * ((long_nm - short_nm) / count)

    def scoring_nm(self, target: TargetCurve) -> Floats:
        """Where `rms` is measured: across the band, finer than the fringes, and off the optimiser's grid."""
        short, long = target.band_nm
        least = min(round((long - short) / target.detail_nm), _MOST_POINTS_FOR_LINES)
        return self.wavelengths(short, long, per_fringe=8, least=least)
