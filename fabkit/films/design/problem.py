"""A reflector's design problem, and the wavelengths on which a profile is evaluated.

Depth is measured as optical path at the reference wavelength. A wavelength λ at an angle θ in the film is
reflected by the index modulation whose *spatial frequency* is σ = cos θ/λ, corrected for dispersion. The
*fringes* are the Fabry–Pérot fringes of the whole film, which are the finest features of its spectrum.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Complexes, Floats
from fabkit.films.design.target import Illumination, TargetCurve
from fabkit.films.graded import GradedFilm, MaterialFamily
from fabkit.materials.indices import common_range_nm, index_of
from fabkit.spec.material import Material

_GUARD_FRACTION = 0.25
"""The guard band on each side of a target, in which R is held low, as a fraction of its width in wavenumber.
It is a heuristic: a wider one suppresses more side lobes, but costs wavelengths and accuracy in the band.
"""
_MIN_GUARD_FRACTION = 0.08
"""The narrowest guard band, as a fraction of the central wavenumber, so that a narrow target also has one."""
_PLOT_MARGIN = 1.1
"""The factor in wavelength by which the default spectrum extends past the guard bands."""
_MIN_POINTS = 200
"""The fewest wavelengths on which a range is evaluated, for films so thin that they have few fringes."""
_MAX_POINTS_FOR_LINES = 50_000
"""The most wavelengths that are spent on resolving a target's narrow lines, which bounds the time to score
it.
"""

Band = tuple[float, float]
"""The shortest and the longest wavelength of a range, in nm."""


def enclosing_band(bands: Iterable[Band]) -> Band:
    """Return the narrowest range that contains all the bands."""
    shorts, longs = zip(*bands, strict=True)
    return min(shorts), max(longs)


@dataclass(frozen=True)
class ReflectorProblem:
    """The task of finding `layer_count` indices between the limits, so that the film meets `targets`."""

    targets: tuple[TargetCurve, ...]
    family: MaterialFamily
    layer_count: int
    layer_optical_nm: float
    """The optical thickness of every layer, at the family's reference wavelength."""
    index_min: float
    index_max: float
    ambient: Material = 1.0
    substrate: Material = 1.0
    quiet_nm: Band | None = None
    """A range in which R must stay low wherever no target applies."""

    @property
    def optical_thickness_nm(self) -> float:
        return self.layer_count * self.layer_optical_nm

    @property
    def index_mean(self) -> float:
        return (self.index_min + self.index_max) / 2

    @property
    def band_nm(self) -> Band:
        """The range from the shortest wavelength of any target to the longest."""
        return enclosing_band(target.band_nm for target in self.targets)

    @property
    def lights(self) -> list[Illumination]:
        """The distinct illuminations of the targets."""
        return list(dict.fromkeys(target.light.canonical for target in self.targets))

    @property
    def is_antireflection(self) -> bool:
        return all(target.is_antireflection for target in self.targets)

    @property
    def shares(self) -> Floats:
        """The targets' weights, normalised to a sum of 1."""
        weights = np.array([target.weight for target in self.targets])
        return np.asarray(weights / weights.sum())

    def graded(self, index: Floats) -> GradedFilm:
        """Return the film whose layers have these indices, and equal optical thicknesses."""
        return GradedFilm(self.family, index, self.layer_optical_nm / index)

    def mean_index(self, wavelength_nm: Floats) -> Complexes:
        """Return n + ik at each wavelength, for the material halfway between the index limits."""
        return self.family.indices(np.array([self.index_mean]), wavelength_nm)[0]

    def media(self, wavelength_nm: Floats) -> tuple[Floats, Complexes]:
        """Return the ambient's real index and the substrate's n + ik, at each wavelength."""
        return index_of(self.ambient, wavelength_nm).real, index_of(self.substrate, wavelength_nm)

    def normal_index(
        self, index: Floats | Complexes, wavelength_nm: Floats, light: Illumination
    ) -> Complexes:
        """Return n cos θ in a medium of this index, which is imaginary past the critical angle."""
        if not light.angle_deg:
            return np.asarray(index, complex)
        tangential = index_of(self.ambient, wavelength_nm).real * np.sin(np.radians(light.angle_deg))
        return np.asarray(np.sqrt(index**2 - tangential**2 + 0j))

    def spatial_frequency(self, wavelength_nm: Floats, light: Illumination) -> Floats:
        """Return σ in 1/nm: the wavelengths along the normal in the mean material, per nm of optical path."""
        normal = self.normal_index(self.mean_index(wavelength_nm), wavelength_nm, light)
        return normal.real / self.index_mean / wavelength_nm

    def is_controlled_by(
        self,
        targets: Iterable[TargetCurve],
        wavelength_nm: Floats,
        light: Illumination,
        widening: float = 1.0,
    ) -> Bools:
        """Return at which wavelengths these targets determine R under the illumination `light`.

        They do wherever the light meets the spatial frequencies of their bands, each widened at both ends by
        the factor `widening`. An antireflection target uses no periodic modulation, and so controls only its
        own illumination.
        """
        controlled = np.zeros(len(wavelength_nm), bool)
        for target in targets:
            band, tested = np.array(target.band_nm), wavelength_nm
            if abs(target.light.angle_deg) != light.angle_deg:
                band = self.spatial_frequency(np.linspace(*target.band_nm, 9), target.light)
                tested = self.spatial_frequency(wavelength_nm, light)
            if target.light.canonical == light or not target.is_antireflection:
                controlled |= (tested >= band.min() / widening) & (tested <= band.max() * widening)
        return controlled

    def guarded_band_nm(self, target: TargetCurve) -> Band:
        """Return a target's band with its guard bands. The long end is extended by at most a third."""
        short, long = target.band_nm
        margin = max(_GUARD_FRACTION * (1 / short - 1 / long), _MIN_GUARD_FRACTION * 2 / (short + long))
        return self._within_tables(1 / (1 / short + margin), 1 / max(1 / long - margin, 0.75 / long))

    @property
    def plotted_band_nm(self) -> Band:
        """The default range of the spectrum, which shows a little of what the design does not control.

        It includes all the guard bands and any `quiet_nm`.
        """
        short, long = enclosing_band(map(self.guarded_band_nm, self.targets))
        widened = self._within_tables(short / _PLOT_MARGIN, long * _PLOT_MARGIN)
        return enclosing_band([widened, self.quiet_nm or self.band_nm])

    def _within_tables(self, short_nm: float, long_nm: float) -> Band:
        """Return the range clipped to the materials' data, but never narrower than `band_nm`."""
        low, high = common_range_nm((self.ambient, self.substrate, self.family.porous or 1.0))
        return min(self.band_nm[0], max(short_nm, low)), max(self.band_nm[1], min(long_nm, high))

    def fringe_count(self, short_nm: float, long_nm: float) -> float:
        """Return the number of fringes in a range, if all were as close in wavenumber as the closest.

        This holds at normal incidence, and oblique incidence only spreads them.
        """
        wavenumber = np.linspace(1 / long_nm, 1 / short_nm, 9)
        steps = np.abs(np.diff(self.spatial_frequency(1 / wavenumber, Illumination())))
        return float(2 * self.optical_thickness_nm * steps.max() * len(steps))

    def wavelengths(self, short_nm: float, long_nm: float, per_fringe: float, min_count: int = 0) -> Floats:
        """Return the midpoints of equal wavelength steps, with `per_fringe` in the narrowest fringe."""
        resolving = round(per_fringe * self.fringe_count(short_nm, long_nm) * long_nm / short_nm)
        count = max(_MIN_POINTS, min_count, resolving)
        return short_nm + (np.arange(count) + 0.5) * ((long_nm - short_nm) / count)

    def scoring_nm(self, target: TargetCurve) -> Floats:
        """Return the wavelengths at which a target's RMS error is measured.

        They resolve the fringes and the target's lines, and differ from those that the optimiser uses.
        """
        short, long = target.band_nm
        min_count = min(round((long - short) / target.detail_nm), _MAX_POINTS_FOR_LINES)
        return self.wavelengths(short, long, per_fringe=8, min_count=min_count)


hull = enclosing_band  # ALIAS
