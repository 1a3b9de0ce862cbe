"""A patterned film as a sample for comparisons, fits and corrections.

These keep one truncation of the plane-wave basis throughout, so that the spectrum is a smooth function of the
parameters.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.spectrum.film import FilmMaterials, film_materials, patterned_film
from fabkit.crystals.spectrum.solve import (
    FilmResonance,
    directions_of,
    excited_resonances,
    required_spectrum,
    usable_levels,
)
from fabkit.fitting.model import Power, Rays
from fabkit.materials.indices import common_range_nm
from fabkit.solvers.scattering.levels import COARSE, FINE, truncation_at, work_of
from fabkit.solvers.scattering.response import scatter
from fabkit.solvers.scattering.structure import PatternedFilm, Truncation
from fabkit.solvers.scattering.windows import Directions
from fabkit.spec.base import sample_values
from fabkit.spec.lattice import LatticeSpec
from fabkit.spec.material import Material

_LAYER_CROSSING_S = 5e-9
"""The unit of `Sample.cost`: the time in seconds that the thin-film solver takes to cross one layer."""
_TYPICAL_WAVELENGTHS = 300
"""The size of the spectrum for which the cost is estimated. Wavelengths share work, so the cost of each
depends on their number.
"""


def choose_truncation(
    spec: LatticeSpec, period_nm: float, *, fine: bool = True, span_nm: tuple[float, float] | None = None
) -> Truncation:
    """Return a truncation for this spec and similar ones, over `span_nm` or the range of its `[spectrum]`.

    The `fine` one is that at which `solve_spectrum` usually converges. The coarse one has a quarter as many
    plane waves.
    """
    light, materials = required_spectrum(spec), film_materials(spec)
    wavelength_nm = sample_values(light.wavelength_nm) if span_nm is None else np.array(span_nm, float)
    materials.check(wavelength_nm)
    film, rays = patterned_film(spec, period_nm, materials), directions_of(light)
    levels = usable_levels(film, wavelength_nm, rays.steepest)
    span = float(wavelength_nm.min()), float(wavelength_nm.max())
    level = min(FINE, levels[-1]) if fine else COARSE
    return truncation_at(film, span, level, patterned=len(materials.regions) > 1)


def resonances_at(spec: LatticeSpec, period_nm: float, truncation: Truncation) -> tuple[FilmResonance, ...]:
    """Return the resonances in the range of the spec's `[spectrum]`, at its angles and polarisations."""
    light, materials = required_spectrum(spec), film_materials(spec)
    wavelength_nm = sample_values(light.wavelength_nm)
    span_nm = np.array([wavelength_nm.min(), wavelength_nm.max()])
    materials.check(span_nm)
    film = patterned_film(spec, period_nm, materials)
    scattering = scatter(film, truncation, span_nm, directions_of(light), resonances=True)
    return excited_resonances(light, scattering.poles)


@dataclass(frozen=True)
class LatticeSample:
    """A patterned film that implements `fitting.model.Sample`.

    The azimuths of rays are measured from the lattice's +x axis, and the spec's own azimuth is not added.
    """

    spec: LatticeSpec
    period_nm: float
    truncation: Truncation
    immersed_materials: FilmMaterials | None = None
    """If given, these replace the spec's materials."""

    isotropic = False

    @cached_property
    def materials(self) -> FilmMaterials:
        return self.immersed_materials or film_materials(self.spec)

    @cached_property
    def _film(self) -> PatternedFilm:
        return patterned_film(self.spec, self.period_nm, self.materials)

    @property
    def range_nm(self) -> tuple[float, float]:
        """The range of wavelengths in which every material has data."""
        return common_range_nm(self.materials.materials)

    @cached_property
    def cost(self) -> float:
        """The work for one wavelength, in layer crossings, along the first ray of the spec's `[spectrum]`."""
        light = required_spectrum(self.spec)
        requested_nm = sample_values(light.wavelength_nm).clip(*self.range_nm)
        wavelength_nm = np.linspace(requested_nm.min(), requested_nm.max(), _TYPICAL_WAVELENGTHS)
        seconds = work_of(self._film, self.truncation, wavelength_nm, directions_of(light)[np.arange(1)])
        return seconds / _TYPICAL_WAVELENGTHS / _LAYER_CROSSING_S

    def respond(self, wavelength_nm: Floats, rays: Rays, quantity: Power) -> Floats:
        """Return R or T, summed over all diffraction orders, with shape (rays, wavelengths)."""
        self.materials.check(wavelength_nm)
        is_incident = np.column_stack([rays.s, rays.p]) != 0
        directions = Directions(np.radians(rays.angle_deg), np.radians(rays.azimuth_deg), is_incident)
        totals = scatter(self._film, self.truncation, wavelength_nm, directions).totals
        weights = np.column_stack([rays.s**2, rays.p**2, 2 * rays.s * rays.p])
        return np.asarray(np.vecdot(totals[:, :, "RT".index(quantity)], weights[:, None]))

    def immersed(self, medium: Material | None, ambient: Material | None) -> "LatticeSample":
        """Return the sample immersed in `medium` and lit from `ambient`. None leaves either as it is."""
        return replace(self, immersed_materials=self.materials.immersed(medium, ambient))
