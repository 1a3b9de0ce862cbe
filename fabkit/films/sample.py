"""A film between its ambient and its substrate, as a `Sample` that can be compared and fitted.

The *thickness spread* is the relative standard deviation of the film's thickness over the illuminated spot. A
*ray* is one incident plane wave, with field amplitudes s and p. Work is counted in *layer crossings*:
transfer-matrix steps through one layer, for one wavelength and one ray.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.blur import broaden_spectrum
from fabkit.films.graded import GradedFilm
from fabkit.films.layers import (
    IndexMixture,
    LayerTree,
    PlainLayer,
    count_layers,
    count_solved_layers,
    expand_layers,
    map_layers,
    written_layers,
    written_materials,
)
from fabkit.films.optics import (
    build_stack,
    film_response,
    medium_index,
    solves_per_spectrum,
    stack_parts,
    table_rows,
)
from fabkit.fitting.model import Model, Power, Rays
from fabkit.materials.indices import common_range_nm
from fabkit.search.parameters import free_parameters, with_values
from fabkit.solvers.tmm.structure import (
    ROUGH_INTERFACE_COST,
    Incoherent,
    Layers,
    Medium,
    Part,
    Repeat,
    Response,
    RoughInterface,
    Stack,
)
from fabkit.spec.base import unchecked_copy
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Material, Porous
from fabkit.spec.stack import StackSpec

_MATRIX_POWER_CROSSINGS = 400
"""The rough cost, in layer crossings, of raising a repeated group's matrix to its power."""
_GRADED_TABLE_ROWS = 1000
"""A generous allowance for the rows of a graded film's index table, used only to limit a solve's memory."""


@dataclass(frozen=True)
class FilmSample:
    """A film of discrete layers, a graded film, or both. It implements `fitting.model.Sample`."""

    media: FilmSpec
    """The spec that gives the ambient, the substrate and any thickness spread. Its layers are ignored."""
    layers: LayerTree = ()
    graded: GradedFilm | None = None
    """A graded film that lies on top of `layers`."""
    surface_roughness_nm: float = 0.0
    """The RMS roughness of the interface between the ambient and the film."""
    roughness_nm: float = 0.0
    """The RMS roughness of the film's lower interface: that of `graded` if there is one, or of `layers`."""
    resolution_nm: float = 0.0
    """The FWHM of a fitted Gaussian line shape, which `respond` applies on the given wavelengths."""

    isotropic = True

    def parts(self, wavelength_nm: Floats) -> tuple[Part, ...]:
        """Return the layers as the solver takes them, with their indices at these wavelengths."""
        top = (self.graded.cached_layers(wavelength_nm),) if self.graded else ()
        parts: list[Part] = [*top, *stack_parts(self.layers, wavelength_nm, self.media.substrate)]
        interfaces = (1 if self.graded else len(parts), self.roughness_nm), (0, self.surface_roughness_nm)
        for position, rms_nm in interfaces:
            if rms_nm:
                above = _outer_index(
                    parts[position - 1] if position else self.media.ambient, -1, wavelength_nm
                )
                below = _outer_index([*parts, self.media.substrate][position], 0, wavelength_nm)
                parts.insert(position, RoughInterface(above, below, rms_nm))
        return tuple(parts)

    def stack(self, wavelength_nm: Floats) -> Stack:
        """Return the solver's stack, which is the `parts` between the ambient and the substrate."""
        return build_stack(self.media, self.parts(wavelength_nm), wavelength_nm)

    def response(self, wavelength_nm: Floats, angle_deg: Floats, polarization: str) -> Response:
        """Return the solver's response to one polarisation, with arrays of shape (angles, wavelengths)."""
        rows = table_rows(self.layers) + _GRADED_TABLE_ROWS * bool(self.graded)
        return film_response(self.media, self.parts, wavelength_nm, angle_deg, polarization, rows)

    def respond(self, wavelength_nm: Floats, rays: Rays, quantity: Power) -> Floats:
        """Return R or T, of shape (rays, wavelengths), as the sum of each ray's s and p powers."""
        powers = (
            field[:, None] ** 2 * getattr(self.response(wavelength_nm, rays.angle_deg, name), quantity)
            for name, field in (("s", rays.s), ("p", rays.p))
            if field.any()
        )
        power = np.asarray(sum(powers))
        if not self.resolution_nm:
            return power
        return np.array([broaden_spectrum(wavelength_nm, row, self.resolution_nm) for row in power])

    @property
    def cost(self) -> int:
        """The estimated work for one wavelength and ray, in transfer-matrix steps through one layer."""
        solved = count_solved_layers(self.layers)
        repeated = min(count_layers(self.layers), 2 * solved + _MATRIX_POWER_CROSSINGS)
        rough = 2 * ROUGH_INTERFACE_COST * sum(bool(one.roughness_nm) for one in written_layers(self.layers))
        once = repeated + rough + (len(self.graded.blurred.index) if self.graded else 0)
        return once * solves_per_spectrum(self.media)

    @property
    def materials(self) -> list[Material]:
        """All the materials of the film and its media, with repetitions."""
        porous = self.graded.family.filled_porous if self.graded else None
        return [self.media.ambient, self.media.substrate, porous or "air", *written_materials(self.layers)]

    @property
    def range_nm(self) -> tuple[float, float]:
        """The shortest and the longest wavelength at which all the materials have data."""
        return common_range_nm(self.materials)

    def immersed(self, medium: Material | None, ambient: Material | None) -> "FilmSample":
        """Return the film with `medium` in its pores and around it, illuminated from `ambient` if given.

        If the substrate is air, the film is free-standing, and `medium` replaces the substrate too. An
        argument that is None changes nothing.
        """
        if medium is None and ambient is None:
            return self
        if medium is None:
            return replace(self, media=unchecked_copy(self.media, ambient=ambient))
        # A free-standing film has the liquid on both sides.
        substrate = medium if self.media.substrate in (1.0, "air") else self.media.substrate
        ambient = medium if ambient is None else ambient
        media = unchecked_copy(self.media, ambient=ambient, substrate=substrate)
        return replace(self.with_pore_filling(lambda _: medium), media=media)

    def with_pore_filling(self, filling: Callable[[Material], Material]) -> "FilmSample":
        """Return the film with the contents of each layer's pores replaced by `filling(contents)`."""
        graded = self.graded
        if graded and (porous := graded.family.filled_porous):
            graded = replace(graded, family=replace(graded.family, liquid=filling(porous.pores)))
        return replace(self, layers=_fill_pores(self.layers, filling), graded=graded)


def stack_model(spec: StackSpec) -> Model:
    """Return the model that builds a `FilmSample` from the values of a stack's free parameters.

    A roughness or thickness spread with a lower bound of zero is marked `may_vanish`, so that a fit which
    ends on that bound is not flagged.
    """
    parameters = [
        replace(one, may_vanish=one.low == 0 and one.paths[0].endswith(("roughness_nm", "thickness_spread")))
        for one in free_parameters(spec)
    ]

    def sample(values: Sequence[float]) -> FilmSample:
        varied = with_values(spec, parameters, values)
        return FilmSample(varied, expand_layers(varied.layers))

    return Model(parameters, sample)


def _outer_index(item: Part | Material, end: int, wavelength_nm: Floats) -> Medium:
    """Return the index of a medium, or of the first (`end` = 0) or the last (−1) layer of a plain part."""
    if isinstance(item, Layers):
        return np.asarray(item.pick(np.array([end])).as_blend(len(wavelength_nm)).to_array()[0])
    assert not isinstance(item, Repeat | RoughInterface)
    return item.index if isinstance(item, Incoherent) else medium_index(item, wavelength_nm)


def _fill_pores(items: LayerTree, filling: Callable[[Material], Material]) -> LayerTree:
    """Return the layers with the contents of all their pores replaced by `filling(contents)`."""

    def fill(material: Material) -> Material:
        if isinstance(material, Porous):
            return unchecked_copy(material, pores=filling(material.pores))
        return material

    def fill_layer(layer: PlainLayer) -> PlainLayer:
        dry = layer.material
        if isinstance(dry, IndexMixture):
            return replace(layer, material=IndexMixture(fill(dry.low), fill(dry.high), dry.fraction))
        return replace(layer, material=fill(dry))

    return map_layers(items, fill_layer)
