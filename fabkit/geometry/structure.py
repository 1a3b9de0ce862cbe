"""The `Structure` of a lattice: a patterned layer among uniform ones, with regions labelled by material.

The band, defect and scattering solvers, the fits and the mask all derive their geometry from it. A *label* is
the number of a material, counted from 1. The materials of the pattern come first, in ascending order of
refractive index, and the last of those is the *solid*. A material has one label wherever it occurs, and its
permittivity is looked up only when a solver needs it.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from fabkit.core.errors import error_context
from fabkit.geometry.cell import Cell
from fabkit.geometry.fabrication import Fabrication, fabricate
from fabkit.materials.indices import permittivity
from fabkit.spec.lattice import Periodicity
from fabkit.spec.material import Material

NEGLIGIBLE_NM = 0.01
"""A layer that is thinner than this is left out, and a sidewall that leans by less counts as vertical.

It is a twentieth of an atomic spacing, and moves a frequency by under 1e-5. Keeping such a layer or slope
would only slow the solvers and spoil the conditioning of their equations.
"""


@dataclass(frozen=True)
class StructureMaterial:
    """A material, with the first key that names it in the spec.

    If the spec gives a permittivity in place of a material, that is `epsilon`, and `material` is its root.
    """

    key: str
    material: Material
    epsilon: float | None = None

    def permittivity(self, wavelength_nm: float) -> float:
        """Return the lossless ε at a wavelength. Raise InputError if the material has no data there."""
        with error_context(self.key):
            return self.epsilon or permittivity(self.material, wavelength_nm)


@dataclass(frozen=True)
class UniformLayer:
    """An unpatterned layer, with its material's label and its key in the spec. It may be infinitely thick.

    `roughness_nm` is the RMS height of its lower interface, and `coherent` is that of the spec's layer.
    """

    label: int
    thickness_nm: float
    key: str
    roughness_nm: float = 0.0
    coherent: bool = True


@dataclass(frozen=True)
class SlabProfile:
    """The vertical profile of a slab: its film, the etch, and the layers on each side.

    Attributes:
        above, below: the layers on each side, from the film outward. The last is semi-infinite.
        etch_depth_nm: the depth of a partial etch, or infinity if the film is etched through.
        sidewall_angle_deg: the angle from vertical, which is positive if the solid widens downward.
    """

    thickness_nm: float
    above: tuple[UniformLayer, ...]
    below: tuple[UniformLayer, ...]
    etch_depth_nm: float = math.inf
    sidewall_angle_deg: float = 0.0

    @property
    def patterned_nm(self) -> float:
        """The thickness of the patterned layer, which is the etched part of the film."""
        return min(self.etch_depth_nm, self.thickness_nm)

    @property
    def slope(self) -> float:
        """The distance by which the solid grows at each sidewall, per unit of depth."""
        slope = math.tan(math.radians(self.sidewall_angle_deg))
        return slope if abs(slope) * self.patterned_nm > NEGLIGIBLE_NM else 0.0


@dataclass(frozen=True, eq=False)
class Structure:
    """A lattice as it is drawn, and the process that fabricates it.

    Attributes:
        materials: the material of each label.
        drawing: the unit cell as drawn, in periods. Its regions hold labels in place of permittivities.
        solid: the label of the pattern's highest-index material, of which a partly etched film consists.
        period_nm: the period, or None if the lattice has no physical scale.
        reference_nm: the wavelength near which the device is used, at which its materials were ordered.
        slab: the vertical profile, or None for a 2D crystal.
        blur_nm, edge_error_nm: the lithography blur and the edge error, which `Fabrication` defines.
    """

    materials: Mapping[int, StructureMaterial]
    drawing: Cell
    solid: int
    periodicity: Periodicity
    period_nm: float | None
    reference_nm: float
    slab: SlabProfile | None = None
    blur_nm: float = 0.0
    edge_error_nm: float = 0.0

    @property
    def fabrication(self) -> Fabrication:
        """The blur and the edge error in periods. Both are zero if the period is unknown."""
        period_nm = self.period_nm or math.inf
        return Fabrication(self.blur_nm / period_nm, self.edge_error_nm / period_nm)

    @cached_property
    def pattern(self) -> Cell:
        """The fabricated unit cell at the top of the film, with labels in place of permittivities."""
        return fabricate(self.drawing, self.fabrication)

    @property
    def layers(self) -> tuple[tuple[UniformLayer, ...], tuple[UniformLayer, ...]]:
        """The uniform layers above and below the patterned one, each from the pattern outward.

        The unetched part of the film is the first layer below. Layers of negligible thickness are left out.
        """
        assert self.slab is not None
        unetched_nm = self.slab.thickness_nm - self.slab.patterned_nm
        sides = self.slab.above, (UniformLayer(self.solid, unetched_nm, "slab"), *self.slab.below)
        above, below = (tuple(one for one in side if one.thickness_nm > NEGLIGIBLE_NM) for side in sides)
        return above, below

    def drawn_cell(self, wavelength_nm: float) -> Cell:
        """Return the unit cell as drawn, with the lossless ε of each material at a wavelength."""
        return self.with_permittivities(self.drawing, wavelength_nm)

    def fabricated_cell(self, wavelength_nm: float) -> Cell:
        """Return the fabricated unit cell at the top of the film, with each lossless ε at a wavelength."""
        return self.with_permittivities(self.pattern, wavelength_nm)

    def with_permittivities(self, labelled: Cell, wavelength_nm: float) -> Cell:
        """Return a cell of labels with each replaced by its material's lossless ε at a wavelength."""
        labels = {labelled.background, *labelled.epsilons}
        return labelled.with_epsilons({n: self.materials[int(n)].permittivity(wavelength_nm) for n in labels})

    def with_thicker_film(self, extra_nm: float) -> "Structure":
        """Return the structure with a film that is thicker by `extra_nm`. A partial etch keeps its depth."""
        if self.slab is None or not extra_nm:
            return self
        return replace(self, slab=replace(self.slab, thickness_nm=self.slab.thickness_nm + extra_nm))

    def with_scaled_permittivity(self, label: int, factor: float, wavelength_nm: float) -> "Structure":
        """Return the structure with one material's ε fixed at `factor` times its value at a wavelength."""
        old = self.materials[label]
        epsilon = factor * old.permittivity(wavelength_nm)
        new = StructureMaterial(old.key, math.sqrt(epsilon), epsilon)
        scaled = replace(self, materials={**self.materials, label: new})
        vars(scaled)["pattern"] = self.pattern  # The labelled pattern is the same, and may be costly.
        return scaled
