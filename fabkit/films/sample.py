"""A film between its media, as comparing and fitting see it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.graded import GradedFilm
from fabkit.films.layers import (
    Between,
    Items,
    PlainLayer,
    count_layers,
    count_solved_layers,
    map_layers,
    spell_out,
    written_layers,
    written_materials,
)
from fabkit.films.optics import film_response, spread_solves, stack_parts, table_rows
from fabkit.fitting.model import Model, Power, Rays
from fabkit.materials.indices import common_range_nm
from fabkit.search.parameters import free_parameters, with_values
from fabkit.solvers.tmm.response import ROUGH_FACE_CROSSINGS
from fabkit.solvers.tmm.structure import Part, Response
from fabkit.spec.base import unchecked_copy
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import Material, Porous
from fabkit.spec.stack import StackSpec

_LAYERS_IN_A_SQUARING = 400  # the solver raises longer repeats to their power, at about this cost
_GRADED_ROWS = 1000


@dataclass(frozen=True)
class FilmSample:
    """See `fitting.model.Sample`."""

    media: FilmSpec
    """Only its ambient, its substrate and a stack's spread count."""
    layers: Items = ()
    graded: GradedFilm | None = None
    """It lies on top of `layers`."""

    isotropic = True

    def parts(self, wavelength_nm: Floats) -> tuple[Part, ...]:
        top = (self.graded.cached_layers(wavelength_nm),) if self.graded else ()
        return (*top, *stack_parts(self.layers, wavelength_nm, self.media.substrate))

    def response(self, wavelength_nm: Floats, angle_deg: Floats, polarization: str) -> Response:
        rows = table_rows(self.layers) + _GRADED_ROWS * bool(self.graded)
        return film_response(self.media, self.parts, wavelength_nm, angle_deg, polarization, rows)

    def respond(self, wavelength_nm: Floats, rays: Rays, quantity: Power) -> Floats:
        powers = (
            field[:, None] ** 2 * getattr(self.response(wavelength_nm, rays.angle_deg, light), quantity)
            for light, field in (("s", rays.s), ("p", rays.p))
            if field.any()
        )
        return np.asarray(sum(powers))

    @property
    def cost(self) -> int:
        solved = count_solved_layers(self.layers)
        repeated = min(count_layers(self.layers), 2 * solved + _LAYERS_IN_A_SQUARING)
        rough = 2 * ROUGH_FACE_CROSSINGS * sum(bool(one.roughness_nm) for one in written_layers(self.layers))
        once = repeated + rough + (len(self.graded.blurred.index) if self.graded else 0)
        return once * spread_solves(self.media)

    @property
    def materials(self) -> list[Material]:
        porous = self.graded.family.soaked if self.graded else None
        return [self.media.ambient, self.media.substrate, porous or "air", *written_materials(self.layers)]

    @property
    def range_nm(self) -> tuple[float, float]:
        return common_range_nm(self.materials)

    def immersed(self, medium: Material | None, ambient: Material | None) -> "FilmSample":
        """`medium` fills the pores, and surrounds the film."""
        if medium is None:
            return (
                self if ambient is None else replace(self, media=unchecked_copy(self.media, ambient=ambient))
            )
        # A free-standing film has the liquid on both sides.
        substrate = medium if self.media.substrate in (1.0, "air") else self.media.substrate
        media = unchecked_copy(
            self.media, ambient=medium if ambient is None else ambient, substrate=substrate
        )
        return replace(self.refilled(lambda _: medium), media=media)

    def refilled(self, filling: Callable[[Material], Material]) -> "FilmSample":
        """With `filling` of what each layer's pores hold in their place."""
        graded = self.graded
        if graded and (porous := graded.family.soaked):
            graded = replace(graded, family=replace(graded.family, liquid=filling(porous.pores)))
        return replace(self, layers=_soaked(self.layers, filling), graded=graded)


def stack_model(spec: StackSpec) -> Model:
    """A stack as a function of its free numbers."""
    parameters = [
        replace(one, may_vanish=one.low == 0 and one.paths[0].endswith(("roughness_nm", "thickness_spread")))
        for one in free_parameters(spec)
    ]

    def sample(values: Sequence[float]) -> FilmSample:
        varied = with_values(spec, parameters, values)
        return FilmSample(varied, spell_out(varied.layers))

    return Model(parameters, sample)


def _soaked(items: Items, filling: Callable[[Material], Material]) -> Items:
    def fill(material: Material) -> Material:
        if isinstance(material, Porous):
            return unchecked_copy(material, pores=filling(material.pores))
        return material

    def soak(item: PlainLayer) -> PlainLayer:
        dry = item.material
        wet = Between(fill(dry.low), fill(dry.high), dry.share) if isinstance(dry, Between) else fill(dry)
        return replace(item, material=wet)

    return map_layers(items, soak)
