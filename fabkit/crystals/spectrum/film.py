"""The scattering solver's patterned film for a lattice spec, with complex and dispersive materials.

The film is illuminated from the medium above it, the ambient. A complex refractive index is n + ik. The edge
error is the distance by which fabrication moves every sidewall, and is positive if it adds solid.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError, error_context
from fabkit.geometry.fourier import medium_of
from fabkit.geometry.from_spec import fabricated_cell_of
from fabkit.geometry.symmetry import find_symmetry
from fabkit.materials.indices import common_range_nm, constant_index, index_of, permittivity
from fabkit.solvers.scattering.structure import PatternedFilm, Permittivities
from fabkit.spec.base import unchecked_copy
from fabkit.spec.lattice import LatticeSpec, Slab
from fabkit.spec.material import Free, Material, Porous, value_of

_MAX_AMBIENT_EXTINCTION = 0.01
"""The largest k of the medium of incidence, which is then neglected. It admits weakly absorbing liquids,
whereas R is not defined in a strong absorber.
"""
_RANKING_WAVELENGTH_NM = 1000.0
"""The wavelength at which materials are ordered by permittivity. The choice is arbitrary, but is fixed so
that the order does not depend on the spectrum's range.
"""

KeyedMaterial = tuple[str, Material]
"""The key of a material in the spec, for error messages, and the material itself."""


@dataclass(frozen=True)
class FilmMaterials:
    """The materials of a patterned film and of the media around it.

    `regions` holds the background, and then each shape or the solid pixels. `above` is the medium of
    incidence, and `below` lists the uniform layers under the film, ending with the substrate.
    """

    regions: tuple[KeyedMaterial, ...]
    above: KeyedMaterial
    below: tuple[KeyedMaterial, ...]
    dry: "FilmMaterials | None" = None
    """The materials before immersion, or None if the film is not immersed."""

    @property
    def materials(self) -> list[Material]:
        """All the materials: those of the regions, the medium above, and those below."""
        return [material for _, material in (*self.regions, self.above, *self.below)]

    @cached_property
    def ranks(self) -> list[int]:
        """The rank of each region's material among the distinct ones, from 0 for the lowest permittivity.

        An edge error grows the region of higher rank at each interface. An immersed film keeps its dry ranks,
        since a liquid of high index does not become the solid.
        """
        if self.dry:
            return self.dry.ranks
        materials = [material for _, material in self.regions]
        distinct = [material for index, material in enumerate(materials) if material not in materials[:index]]
        distinct.sort(key=_ranking_epsilon)
        return [distinct.index(material) for material in materials]

    @cached_property
    def distinct(self) -> list[Material]:
        """The distinct materials of the pattern, in order of rank."""
        return [self.regions[self.ranks.index(rank)][1] for rank in range(max(self.ranks) + 1)]

    def permittivities(self, wavelength_nm: Floats) -> Permittivities:
        """Return the permittivities at each wavelength.

        Those of the pattern are complex, with shape (wavelengths, ranks), and so are those of the media
        below, with shape (wavelengths, layers + 1). That of the ambient is real, since its absorption is
        neglected.
        """
        above = index_of(self.above[1], wavelength_nm).real
        pattern, below = (
            np.column_stack([index_of(material, wavelength_nm) ** 2 for material in materials])
            for materials in (self.distinct, [material for _, material in self.below])
        )
        return Permittivities(pattern, above**2, below)

    def check(self, wavelength_nm: Floats) -> None:
        """Raise InputError if a material cannot be used at these wavelengths.

        That is so if it has no data there, if it is the ambient and absorbs, or if it is a metal (Re ε ≤ 0)
        in a film that is patterned.
        """

        def index(keyed: KeyedMaterial) -> Complexes:
            with error_context(keyed[0]):
                return index_of(keyed[1], wavelength_nm)

        for keyed in self.below:
            index(keyed)
        ambient = index(self.above)
        if ambient.imag.max() > _MAX_AMBIENT_EXTINCTION or ambient.real.min() <= 0:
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
        """Return the materials after immersion in `medium`, with light incident from `ambient`.

        `medium` fills the pores of porous materials, and replaces every material of index 1. The medium of
        incidence becomes `ambient`, or `medium` if `ambient` is None. If both are None, nothing changes.
        """

        def immerse(keyed: KeyedMaterial) -> KeyedMaterial:
            key, material = keyed
            if medium is None:
                return keyed
            if isinstance(material, Porous):
                return key, unchecked_copy(material, pores=medium)
            return (key, medium) if constant_index(material) == 1 else keyed

        above = next(choice for choice in (ambient, medium, self.above[1]) if choice is not None)
        regions, below = tuple(map(immerse, self.regions)), tuple(map(immerse, self.below))
        return FilmMaterials(regions, (self.above[0], above), below, dry=self.dry or self)


def _ranking_epsilon(material: Material) -> float:
    """Return the ε by which a material is ranked, at the nearest wavelength for which it has data."""
    return permittivity(material, np.clip(_RANKING_WAVELENGTH_NM, *common_range_nm([material])))


def _checked_slab(spec: LatticeSpec) -> Slab:
    """Return the spec's slab, or raise InputError if its reflectance and transmittance cannot be computed.

    That is so without a slab, for a single nanobeam, and if a layer under the film is incoherent.
    """
    if spec.slab is None:
        raise InputError("spectrum: light from above needs a film. Add [slab] with thickness_nm.")
    if spec.periodicity == "beam":
        raise InputError(
            "spectrum: a beam is alone in y, so it has no R or T for a plane wave from above. Remove "
            "[spectrum], or give an array of beams as a lattice with two vectors."
        )
    for index, layer in enumerate(spec.slab.below):
        if not layer.coherent:
            raise InputError(
                f"slab.below.{index}: a layer under a patterned film must be coherent, since diffracted "
                "light is trapped in a wafer. Make the wafer the lower cladding, as in "
                'cladding = [1, "Si"]; that leaves out only the light that returns from its back.'
            )
    return spec.slab


def film_materials(spec: LatticeSpec) -> FilmMaterials:
    """Return the spec's materials. A region that is given by an ε gets the constant index √ε."""

    def region(key: str, material: Material | None, epsilon: float | Free | None) -> KeyedMaterial:
        return key, value_of(epsilon or 1.0) ** 0.5 if material is None else material

    slab = _checked_slab(spec)
    regions = [region("background", spec.background, spec.background_epsilon)]
    for index, shape in enumerate(spec.shapes):
        regions.append(region(f"shapes.{index}.material", shape.material, shape.epsilon))
    if spec.pixels is not None:
        regions.append(region("pixels.material", spec.pixels.material, spec.pixels.epsilon))
    above, substrate = slab.outer_media
    layers = [(f"slab.below.{n}.material", layer.material) for n, layer in enumerate(slab.below)]
    return FilmMaterials(tuple(regions), ("slab.cladding", above), (*layers, ("slab.cladding", substrate)))


def patterned_film(spec: LatticeSpec, period_nm: float, materials: FilmMaterials) -> PatternedFilm:
    """Return the scattering solver's input for the spec at this period.

    The geometry identifies materials by their ε, so each region's ε is replaced by a label: its rank plus 1.
    The solver looks up the true permittivities at each wavelength.
    """
    slab, labels = _checked_slab(spec), [rank + 1.0 for rank in materials.ranks]
    labelled = unchecked_copy(
        spec,
        background=None,
        background_epsilon=labels[0],
        shapes=tuple(
            unchecked_copy(shape, material=None, epsilon=label)
            for shape, label in zip(spec.shapes, labels[1:], strict=False)
        ),
        pixels=spec.pixels and unchecked_copy(spec.pixels, material=None, epsilon=labels[-1]),
    )
    medium, _ = find_symmetry(medium_of(fabricated_cell_of(labelled, period_nm, wavelength_nm=period_nm)))
    return PatternedFilm(
        medium,
        spec.periodicity == "grating",
        period_nm,
        value_of(slab.thickness_nm),
        np.array([value_of(layer.thickness_nm) for layer in slab.below], float),
        materials.permittivities,
    )
