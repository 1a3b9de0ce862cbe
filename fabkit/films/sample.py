"""A film between its media, as it lies in the spectrometer."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.films.layers import Between, Items, Period, PlainLayer, count_layers, written_layers
from fabkit.films.optics import film_response, stack_parts, table_rows
from fabkit.materials.blend import Grade, tabulate
from fabkit.materials.indices import porous_indices, rayleigh_k, tables_in
from fabkit.materials.mixing import least_porosity
from fabkit.solvers.tmm.structure import Layers, Part, Response
from fabkit.spec.light import FilmSpec
from fabkit.spec.material import MAX_WAVELENGTH_NM, MIN_WAVELENGTH_NM, Material, Porous, Rayleigh, value_of

_LAYERS_IN_A_SQUARING = 400  # the solver raises longer repeats to their power, at about this cost
_LEVEL_GRID = 0.05
_PROFILE_ROWS = 1000


@dataclass(frozen=True, eq=False)
class Profile:
    """Many layers of one family. A level is a porosity or, with no family, an index without dispersion."""

    family: Porous | None
    level: Floats
    thickness_nm: Floats
    rayleigh: Rayleigh | None = None

    @property
    def possible(self) -> tuple[float, float]:
        """The levels that exist at all."""
        return (least_porosity(value_of(self.family.oxidized)), 1.0) if self.family else (1.0, np.inf)

    def layers(self, wavelength_nm: Floats) -> Layers:
        """A fit changes the levels a little at a time, so one table over a rounded span serves many calls."""
        if self.family is None and self.rayleigh is None:
            return Layers(self.level, self.thickness_nm)
        ends = np.floor(np.array([self.level.min(), self.level.max()]) / _LEVEL_GRID + [-0.5, 1.5])
        low, high = (_LEVEL_GRID * ends).clip(*self.possible).tolist()
        clear = _grade(self.family, low, high, np.asarray(wavelength_nm, float).tobytes())
        lossy = replace(clear, table=clear.table + 1j * rayleigh_k(self.rayleigh, wavelength_nm))
        return Layers(lossy.blend(self.level), self.thickness_nm)


@lru_cache(maxsize=8)
def _grade(family: Porous | None, low: float, high: float, wavelengths: bytes) -> Grade:
    wavelength_nm = np.frombuffer(wavelengths)
    if family is None:
        return Grade(low, high, np.linspace(low, high, 4)[:, None] + 0j * wavelength_nm)
    return tabulate(lambda porosity: porous_indices(family, porosity, wavelength_nm), low, high)


@dataclass(frozen=True)
class Sample:
    media: FilmSpec
    """Only its ambient and substrate count."""
    layers: Items = ()
    profile: Profile | None = None
    """It lies on top of `layers`."""

    def respond(self, wavelength_nm: Floats, angle_deg: Floats, polarization: str) -> Response:
        def parts(stretch_nm: Floats) -> tuple[Part, ...]:
            top = (self.profile.layers(stretch_nm),) if self.profile else ()
            return (*top, *stack_parts(self.layers, stretch_nm))

        rows = table_rows(self.layers) + _PROFILE_ROWS * bool(self.profile)
        return film_response(self.media, parts, wavelength_nm, angle_deg, polarization, rows)

    @property
    def crossings(self) -> int:
        """About how many layers the solver crosses at each wavelength and angle."""
        written = sum(1 for _ in written_layers(self.layers))
        repeated = min(count_layers(self.layers), 2 * written + _LAYERS_IN_A_SQUARING)
        return repeated + (len(self.profile.level) if self.profile else 0)

    @property
    def materials(self) -> list[Material]:
        materials = [
            self.media.ambient,
            self.media.substrate,
            (self.profile and self.profile.family) or "air",
        ]
        for material in (layer.material for layer in written_layers(self.layers)):
            materials += (material.low, material.high) if isinstance(material, Between) else (material,)
        return materials

    @property
    def range_nm(self) -> tuple[float, float]:
        """Where all its materials are known."""
        spans = {table.range_nm for material in self.materials for table in tables_in(material)}
        shortest, longest = zip((MIN_WAVELENGTH_NM, MAX_WAVELENGTH_NM), *spans, strict=True)
        return max(shortest), min(longest)


def placed(sample: Sample, medium: Material | None, ambient: Material | None) -> Sample:
    """The sample soaked in `medium`, which fills its pores and surrounds it, and lit from `ambient`."""
    if medium is None and ambient is None:
        return sample
    changes = {"ambient": medium if ambient is None else ambient}
    if medium is not None:
        profile = sample.profile
        if profile and profile.family:
            profile = replace(profile, family=profile.family.model_copy(update={"pores": medium}))
        sample = replace(sample, layers=_soaked(sample.layers, medium), profile=profile)
        if sample.media.substrate in (1.0, "air"):  # a free-standing film has the liquid on both sides
            changes["substrate"] = medium
    return replace(sample, media=sample.media.model_copy(update=changes))


def _soaked(items: Items, medium: Material) -> Items:
    def fill(material: Material) -> Material:
        return material.model_copy(update={"pores": medium}) if isinstance(material, Porous) else material

    def soak(item: PlainLayer | Period) -> PlainLayer | Period:
        if isinstance(item, Period):
            return Period(item.count, _soaked(item.items, medium))
        dry = item.material
        wet = Between(fill(dry.low), fill(dry.high), dry.share) if isinstance(dry, Between) else fill(dry)
        return replace(item, material=wet)

    return tuple(map(soak, items))
