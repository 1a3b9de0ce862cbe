"""From a lattice spec to the scattering solver's film, with each region's complex, dispersive index."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError, prefixed
from fabkit.geometry.fourier import medium_of
from fabkit.geometry.from_spec import made_cell_of
from fabkit.geometry.symmetry import centred
from fabkit.materials.indices import common_range_nm, constant_index, index_of, permittivity
from fabkit.solvers.scattering.structure import PatternedFilm, Permittivities
from fabkit.spec.base import unchecked_copy
from fabkit.spec.lattice import LatticeSpec, Slab
from fabkit.spec.material import Free, Material, Porous, value_of

_AMBIENT_LOSS = 0.01  # a liquid's trace of k is dropped; R has no meaning in a real absorber
_RANKED_NM = 1000.0

Keyed = tuple[str, Material]
"""A material, and the key of the spec that gives it."""


@dataclass(frozen=True)
class FilmMaterials:
    """`regions` are the background, then each shape or the solid pixels. `below` ends in the substrate."""

    regions: tuple[Keyed, ...]
    above: Keyed
    below: tuple[Keyed, ...]
    dry: "FilmMaterials | None" = None
    """The same before they were immersed."""

    @property
    def materials(self) -> list[Material]:
        return [material for _, material in (*self.regions, self.above, *self.below)]

    @cached_property
    def ranks(self) -> list[int]:
        """Each region's place among the pattern's materials. An edge error grows the higher of two.

        They rank by their index when dry, since a liquid does not become the solid by being denser.
        """
        if self.dry:
            return self.dry.ranks
        materials = [material for _, material in self.regions]
        once = [material for place, material in enumerate(materials) if material not in materials[:place]]
        once.sort(key=lambda one: permittivity(one, np.clip(_RANKED_NM, *common_range_nm([one]))))
        return [once.index(material) for material in materials]

    @cached_property
    def distinct(self) -> list[Material]:
        """The material of each rank."""
        return [self.regions[self.ranks.index(rank)][1] for rank in range(max(self.ranks) + 1)]

    def permittivities(self, wavelength_nm: Floats) -> Permittivities:
        above = index_of(self.above[1], wavelength_nm).real
        pattern, below = (
            np.column_stack([index_of(material, wavelength_nm) ** 2 for material in materials])
            for materials in (self.distinct, [material for _, material in self.below])
        )
        return Permittivities(pattern, above**2, below)

    def check(self, wavelength_nm: Floats) -> None:
        """Refuse materials that are not known at these wavelengths, or that the solver can't take."""

        def index(keyed: Keyed) -> Complexes:
            with prefixed(keyed[0]):
                return index_of(keyed[1], wavelength_nm)

        for keyed in self.below:
            index(keyed)
        ambient = index(self.above)
        if ambient.imag.max() > _AMBIENT_LOSS or ambient.real.min() <= 0:
            raise InputError(
                f"{self.above[0]}: the medium above absorbs (k reaches {ambient.imag.max():.3g}), and R has "
                "no meaning in an absorber. Give a real index."
            )
        for keyed in self.regions:
            metallic = (index(keyed) ** 2).real <= 0
            if metallic.any() and len(self.distinct) > 1:
                raise InputError(
                    f"{keyed[0]}: at {wavelength_nm[metallic.argmax()]:g} nm it is a metal (k ≥ n), and "
                    "plane waves do not converge on a metal's corners. Use a dielectric, or other "
                    "wavelengths. Metals may lie under the film, in slab.below or as the lower cladding."
                )

    def immersed(self, medium: Material | None, ambient: Material | None) -> "FilmMaterials":
        """`medium` replaces the upper cladding and all air that it can reach, and fills pores."""

        def soaked(keyed: Keyed) -> Keyed:
            key, material = keyed
            if medium is None:
                return keyed
            if isinstance(material, Porous):
                return key, unchecked_copy(material, pores=medium)
            return (key, medium) if constant_index(material) == 1 else keyed

        above = next(one for one in (ambient, medium, self.above[1]) if one is not None)
        return replace(
            self,
            regions=tuple(map(soaked, self.regions)),
            above=(self.above[0], above),
            below=tuple(map(soaked, self.below)),
            dry=self.dry or self,
        )


def slab_of(spec: LatticeSpec) -> Slab:
    """The spec's slab, unless light from above can't be solved on it."""
    if spec.slab is None:
        raise InputError("spectrum: light from above needs a film. Add [slab] with thickness_nm.")
    if spec.periodicity == "beam":
        raise InputError(
            "spectrum: a beam is alone in y, so it has no R or T for a plane wave from above. Remove "
            "[spectrum], or give an array of beams as a lattice with two vectors."
        )
    for place, layer in enumerate(spec.slab.below):
        if not layer.coherent:
            raise InputError(
                f"slab.below.{place}: a layer under a patterned film must be coherent, since diffracted "
                "light is trapped in a wafer. Make the wafer the lower cladding, as in "
                'cladding = [1, "Si"]; that leaves out only the light that returns from its back.'
            )
    return spec.slab


def film_materials(spec: LatticeSpec) -> FilmMaterials:
    def region(key: str, material: Material | None, epsilon: float | Free | None) -> Keyed:
        return key, value_of(epsilon or 1.0) ** 0.5 if material is None else material

    slab = slab_of(spec)
    regions = [region("background", spec.background, spec.background_epsilon)]
    regions += [
        region(f"shapes.{n}.material", one.material, one.epsilon) for n, one in enumerate(spec.shapes)
    ]
    if spec.pixels is not None:
        regions.append(region("pixels.material", spec.pixels.material, spec.pixels.epsilon))
    above, substrate = slab.outer_media
    layers = [(f"slab.below.{n}.material", layer.material) for n, layer in enumerate(slab.below)]
    return FilmMaterials(tuple(regions), ("slab.cladding", above), (*layers, ("slab.cladding", substrate)))


def patterned_film(spec: LatticeSpec, period_nm: float, materials: FilmMaterials) -> PatternedFilm:
    slab, numbers = slab_of(spec), [rank + 1.0 for rank in materials.ranks]
    numbered = unchecked_copy(
        spec,
        background=None,
        background_epsilon=numbers[0],
        shapes=tuple(
            unchecked_copy(shape, material=None, epsilon=number)
            for shape, number in zip(spec.shapes, numbers[1:], strict=False)
        ),
        pixels=spec.pixels and unchecked_copy(spec.pixels, material=None, epsilon=numbers[-1]),
    )
    medium, _ = centred(medium_of(made_cell_of(numbered, period_nm, wavelength_nm=period_nm)))
    return PatternedFilm(
        medium,
        spec.periodicity == "grating",
        period_nm,
        value_of(slab.thickness_nm),
        np.array([value_of(layer.thickness_nm) for layer in slab.below], float),
        materials.permittivities,
    )
