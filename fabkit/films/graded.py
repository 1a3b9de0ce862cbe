"""Graded films: one family of materials, each member named by its index at a reference wavelength."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError
from fabkit.materials.blend import Blend, Grade, tabulate
from fabkit.materials.indices import porous_indices, rayleigh_k
from fabkit.materials.mixing import least_porosity
from fabkit.solvers.tmm.structure import Layers
from fabkit.spec.material import Porous, Rayleigh, value_of


@dataclass(frozen=True)
class Family:
    """`porous` at any porosity (its own is ignored); or, without it, indices that have no dispersion."""

    reference_nm: float
    porous: Porous | None = None
    rayleigh: Rayleigh | None = None

    @property
    def is_nondispersive(self) -> bool:
        return self.porous is None and self.rayleigh is None

    def index(self, porosity: Floats) -> Floats:
        """The real index at the reference wavelength."""
        if self.porous is None:
            raise TypeError("a film without a mixing rule has no porosity")
        return porous_indices(self.porous, porosity, np.array([self.reference_nm]))[:, 0].real

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """Ascending indices, and their porosities."""
        porosity = np.linspace(1, least_porosity(value_of(self.porous.oxidized) if self.porous else 0), 2049)
        index = self.index(porosity)
        steps = np.diff(index)
        if not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(
                f"At {self.reference_nm:g} nm an index does not fix this film's porosity, since its host is "
                "too absorbing there. Set reference_wavelength_nm to a longer wavelength."
            )
        return (index, porosity) if steps[0] > 0 else (index[::-1], porosity[::-1])

    @property
    def index_range(self) -> tuple[float, float]:
        """What the family can be at all, whatever the process."""
        return (self._curve[0][0], self._curve[0][-1]) if self.porous else (1.0, np.inf)

    def porosity(self, index: Floats) -> Floats:
        """The inverse of `index`, held to `index_range`."""
        porosity = np.interp(index, *self._curve)
        for _ in range(2):  # each pass gains three or four digits
            porosity += np.interp(index, *self._curve) - np.interp(self.index(porosity), *self._curve)
            porosity = porosity.clip(self._curve[1].min(), 1)
        return np.asarray(porosity)

    def indices(self, index: Floats, wavelength_nm: Floats) -> Complexes:
        """n + ik of a few members, of shape (members, wavelengths)."""
        plain = (
            porous_indices(self.porous, self.porosity(index), wavelength_nm)
            if self.porous
            else index[:, None]
        )
        return np.asarray(plain + 1j * rayleigh_k(self.rayleigh, wavelength_nm))

    def grade(self, low: float, high: float, wavelength_nm: Floats) -> Grade | None:
        """A table for `graded_layers`, to keep while many profiles are solved. None without dispersion."""
        if self.is_nondispersive:
            return None
        least, most = self.index_range
        low, high = max(low - 1e-6, least), min(high + 1e-6, most)
        return tabulate(lambda index: self.indices(index, wavelength_nm), low, high)

    def layers(self, index: Floats, thickness_nm: Floats, wavelength_nm: Floats) -> Layers:
        return graded_layers(self.grade(index.min(), index.max(), wavelength_nm), index, thickness_nm)


def graded_layers(grade: Grade | None, index: Floats, thickness_nm: Floats) -> Layers:
    indices: Floats | Blend = index if grade is None else grade.blend(index)
    return Layers(indices, thickness_nm)


@dataclass(frozen=True)
class GradedFilm:
    """Layers of one film from the top down, each with its index at the reference wavelength."""

    film: Family
    index: Floats
    thickness_nm: Floats

    def layers(self, wavelength_nm: Floats) -> Layers:
        return self.film.layers(self.index, self.thickness_nm, wavelength_nm)
