"""Graded films: one family of materials, each member named by its index at a reference wavelength."""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError
from fabkit.films.blur import Blur, blur_for
from fabkit.materials.blend import Blend, Grade, tabulate
from fabkit.materials.indices import porous_indices, rayleigh_k
from fabkit.materials.mixing import least_porosity
from fabkit.solvers.tmm.structure import Layers
from fabkit.spec.base import unchecked_copy
from fabkit.spec.material import Material, Porous, Rayleigh, value_of

_ROUND_SPAN = 0.1


@dataclass(frozen=True)
class Family:
    """`porous` at any porosity (its own is ignored); or, without it, indices that have no dispersion.

    A member's *level* is its porosity, or else its index.
    """

    reference_nm: float
    porous: Porous | None = None
    rayleigh: Rayleigh | None = None
    liquid: Material | None = None
    """What has soaked into the pores since. A member keeps the index that it had before as its name."""
    blur_nm: float = 0.0
    """The standard deviation of the Gaussian that grades every step between members, in a film of them."""

    @property
    def is_nondispersive(self) -> bool:
        return self.porous is None and self.rayleigh is None

    @property
    def soaked(self) -> Porous | None:
        """`porous` as it is now."""
        return (
            self.porous
            if self.porous is None or self.liquid is None
            else unchecked_copy(self.porous, pores=self.liquid)
        )

    @property
    def level_name(self) -> str:
        return "porosity" if self.porous else "index"

    @property
    def level_range(self) -> tuple[float, float]:
        """The levels that exist at all: any oxide must fit in the pores."""
        return (least_porosity(value_of(self.porous.oxidized)), 1.0) if self.porous else (1.0, np.inf)

    @property
    def index_range(self) -> tuple[float, float]:
        """The indices of those levels."""
        if self.porous is None:
            return self.level_range
        index, _ = _index_curve(self.porous, self.reference_nm)
        return index[0], index[-1]

    def index(self, level: Floats) -> Floats:
        """The real index at the reference wavelength."""
        if self.porous is None:
            return level
        return porous_indices(self.porous, level, np.array([self.reference_nm]))[:, 0].real

    def level(self, index: Floats) -> Floats:
        """The inverse of `index`. A porosity is held to its range."""
        if self.porous is None:
            return index
        curve = _index_curve(self.porous, self.reference_nm)
        porosity = np.interp(index, *curve)
        for _ in range(2):  # each pass gains three or four digits
            porosity += np.interp(index, *curve) - np.interp(self.index(porosity), *curve)
            porosity = porosity.clip(*self.level_range)
        return np.asarray(porosity)

    def indices(self, index: Floats, wavelength_nm: Floats) -> Complexes:
        """n + ik of a few members, of shape (members, wavelengths)."""
        porous = self.soaked
        plain = porous_indices(porous, self.level(index), wavelength_nm) if porous else index[:, None]
        return np.asarray(plain + 1j * rayleigh_k(self.rayleigh, wavelength_nm))

    def grade(self, low: float, high: float, wavelength_nm: Floats) -> Grade | None:
        """A table for `graded_layers`, to keep while many profiles are solved. None without dispersion."""
        if self.is_nondispersive:
            return None
        least, most = self.index_range
        low, high = max(low - 1e-6, least), min(high + 1e-6, most)
        return tabulate(lambda index: self.indices(index, wavelength_nm), low, high)


@lru_cache(maxsize=32)
def _index_curve(porous: Porous, reference_nm: float) -> tuple[Floats, Floats]:
    """Ascending indices, and their porosities."""
    family = Family(reference_nm, porous)
    porosity = np.linspace(*family.level_range[::-1], 2049)
    index = family.index(porosity)
    steps = np.diff(index)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise InputError(
            f"At {reference_nm:g} nm an index does not fix this film's porosity, since its host is "
            "too absorbing there. Set reference_wavelength_nm to where it is clearer, such as 1500."
        )
    return (index, porosity) if steps[0] > 0 else (index[::-1], porosity[::-1])


def graded_layers(grade: Grade | None, index: Floats, thickness_nm: Floats) -> Layers:
    indices: Floats | Blend = index if grade is None else grade.blend(index)
    return Layers(indices, thickness_nm)


@dataclass(frozen=True, eq=False)
class GradedFilm:
    """Layers of one family from the top down, each with its index at the reference wavelength.

    They are the layers as asked for. Light sees the `blurred` film, and `layers` gives that.
    """

    family: Family
    index: Floats
    thickness_nm: Floats

    @property
    def level(self) -> Floats:
        return self.family.level(self.index)

    @property
    def depth_um(self) -> float:
        return float(self.thickness_nm.sum() / 1000)

    @cached_property
    def blur(self) -> Blur | None:
        """The family's blur, on sublayers that suit this film and those near it."""
        family = self.family
        if not family.blur_nm:
            return None
        curve = _index_curve(family.porous, family.reference_nm) if family.porous else None
        return blur_for(self.index, self.thickness_nm, family.blur_nm, family.reference_nm, curve)

    @cached_property
    def blurred(self) -> "GradedFilm":
        """The film as sublayers, of a family that has no blur left to apply."""
        index, thickness_nm = self.index, self.thickness_nm
        if self.blur:
            index, thickness_nm, _ = self.blur(index, thickness_nm)
        return GradedFilm(replace(self.family, blur_nm=0.0), index, thickness_nm)

    def layers(self, wavelength_nm: Floats) -> Layers:
        grade = self.family.grade(self.index.min(), self.index.max(), wavelength_nm)
        return graded_layers(grade, self.blurred.index, self.blurred.thickness_nm)

    def cached_layers(self, wavelength_nm: Floats) -> Layers:
        """The same, for a fit. It changes the film a little at a time, so one table serves many calls."""
        if self.family.is_nondispersive:
            return self.layers(wavelength_nm)
        ends = np.floor(np.array([self.index.min(), self.index.max()]) / _ROUND_SPAN + [-0.5, 1.5])
        low, high = (_ROUND_SPAN * ends).clip(*self.family.index_range).tolist()
        clear = _grade(
            replace(self.blurred.family, rayleigh=None), low, high, np.asarray(wavelength_nm, float).tobytes()
        )
        lossy = replace(clear, table=clear.table + 1j * rayleigh_k(self.family.rayleigh, wavelength_nm))
        return graded_layers(lossy, self.blurred.index, self.blurred.thickness_nm)


@lru_cache(maxsize=8)
def _grade(family: Family, low: float, high: float, wavelengths: bytes) -> Grade:
    return tabulate(lambda index: family.indices(index, np.frombuffer(wavelengths)), low, high)
