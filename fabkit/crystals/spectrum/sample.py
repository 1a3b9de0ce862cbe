"""A patterned film as comparing, fitting and correcting see it: at one fixed truncation."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.spectrum.film import FilmMaterials, film_materials, patterned_film
from fabkit.crystals.spectrum.solve import (
    FilmResonance,
    directions_of,
    light_on,
    resonances_of,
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

_CROSSING_S = 5e-9
_USUAL_WAVELENGTHS = 300


def choose_truncation(
    spec: LatticeSpec, period_nm: float, *, fine: bool = True, span_nm: tuple[float, float] | None = None
) -> Truncation:
    """For this spec and others near it, over `span_nm` or else the range of its `[spectrum]`.

    The fine one is where `solve_spectrum` usually stops. The coarse one has a quarter of its waves.
    """
    light, materials = light_on(spec), film_materials(spec)
    wavelength_nm = sample_values(light.wavelength_nm) if span_nm is None else np.array(span_nm, float)
    materials.check(wavelength_nm)
    film, rays = patterned_film(spec, period_nm, materials), directions_of(light)
    levels = usable_levels(film, wavelength_nm, rays.steepest)
    span = float(wavelength_nm.min()), float(wavelength_nm.max())
    level = min(FINE, levels[-1]) if fine else COARSE
    return truncation_at(film, span, level, patterned=len(materials.regions) > 1)


def resonances_at(spec: LatticeSpec, period_nm: float, truncation: Truncation) -> tuple[FilmResonance, ...]:
    """Those in the range of the spec's `[spectrum]`, at its angles and polarisations."""
    light, materials = light_on(spec), film_materials(spec)
    wavelength_nm = sample_values(light.wavelength_nm)
    ends = np.array([wavelength_nm.min(), wavelength_nm.max()])
    materials.check(ends)
    film = patterned_film(spec, period_nm, materials)
    return resonances_of(light, scatter(film, truncation, ends, directions_of(light), resonances=True).poles)


@dataclass(frozen=True)
class LatticeSample:
    """See `fitting.model.Sample`. Azimuths are from the lattice's +x; the spec's own is not added."""

    spec: LatticeSpec
    period_nm: float
    truncation: Truncation
    soaked: FilmMaterials | None = None
    """In place of the spec's materials."""

    isotropic = False

    @cached_property
    def materials(self) -> FilmMaterials:
        return self.soaked or film_materials(self.spec)

    @cached_property
    def _film(self) -> PatternedFilm:
        return patterned_film(self.spec, self.period_nm, self.materials)

    @property
    def range_nm(self) -> tuple[float, float]:
        return common_range_nm(self.materials.materials)

    @cached_property
    def cost(self) -> float:
        """For a spectrum of some hundred wavelengths, along the first ray of the spec's light."""
        light = light_on(self.spec)
        given = sample_values(light.wavelength_nm).clip(*self.range_nm)
        wavelength_nm = np.linspace(given.min(), given.max(), _USUAL_WAVELENGTHS)
        seconds = work_of(self._film, self.truncation, wavelength_nm, directions_of(light)[np.arange(1)])
        return seconds / _USUAL_WAVELENGTHS / _CROSSING_S

    def respond(self, wavelength_nm: Floats, rays: Rays, quantity: Power) -> Floats:
        self.materials.check(wavelength_nm)
        lights = np.column_stack([rays.s, rays.p]) != 0
        directions = Directions(np.radians(rays.angle_deg), np.radians(rays.azimuth_deg), lights)
        totals = scatter(self._film, self.truncation, wavelength_nm, directions).totals
        weights = np.column_stack([rays.s**2, rays.p**2, 2 * rays.s * rays.p])
        return np.asarray(np.vecdot(totals[:, :, "RT".index(quantity)], weights[:, None]))

    def immersed(self, medium: Material | None, ambient: Material | None) -> "LatticeSample":
        return replace(self, soaked=self.materials.immersed(medium, ambient))
