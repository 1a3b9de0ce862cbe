"""The calibration curves of an anodisation: the level and the etch rate at a current density and a depth.

The *level* is the quantity that the process is calibrated in: the porosity, or else the refractive index. As
the HF in the pores depletes, both drift linearly with the depth z. At a current density j,

    level = level₀(j) + b·z        dz/dt = rate₀(j) · (1 + a·z)

Here level₀ and rate₀ are the calibrated values at the surface, and a and b are the drift coefficients. The
*undrifted depth* u = ∫ rate₀ dt is the depth that the etch would reach without drift. Integrating the rate
gives z = (exp(a·u) − 1)/a. Current densities are in mA/cm², and depths in nm.

If the drift depends on the current, a and b are both multiplied by a *weight* that is linear in level₀.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import exprel

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.etch.steps import boundaries
from fabkit.films.graded import MaterialFamily
from fabkit.materials.indices import doping_notices, is_silicon, table_notices
from fabkit.spec.base import unchecked_copy
from fabkit.spec.documents import load_recipe
from fabkit.spec.etch import AnyProcess
from fabkit.spec.material import Dense, Material, Porous
from fabkit.spec.process import Process

_NODES_PER_ROW = 64
"""Nodes of the inverse table between two calibration rows.

With 64, each correction in `Calibration.current_density_for` gains two digits or more; a coarser table would
need more corrections.
"""


@dataclass(frozen=True)
class DriftLaw:
    """The linear drift of the etch rate and of the level with depth. The default is no drift."""

    rate_per_nm: float = 0.0
    """The coefficient a: the relative change of the etch rate per nm of depth."""
    level_per_nm: float = 0.0
    """The coefficient b: the change of the level per nm of depth."""
    current_dependence: float = 0.0
    """The change of the weight between the two `end_levels`. The weight is 1 midway between them."""
    end_levels: tuple[float, float] = field(default=(0.0, 1.0), compare=False)

    @classmethod
    def of(cls, process: Process | None) -> "DriftLaw":
        """Return the law that a process's `[drift]` table describes, or no drift without one."""
        if process is None:
            return cls()
        law, drift = (
            cls(end_levels=(process.calibration[0].level, process.calibration[-1].level)),
            process.drift,
        )
        if drift is None:
            return law
        level_shift = drift.porosity_shift + drift.index_shift
        return law.with_added_drift(
            drift.rate_factor - 1, level_shift, 1000 * drift.depth_um, drift.current_dependence or 0.0
        )

    def with_added_drift(
        self, rate_change: float, level_change: float, depth_nm: float, dependence: float = 0.0
    ) -> "DriftLaw":
        """Return this law plus a drift that reaches a relative rate change and a level change at a depth."""
        return DriftLaw(
            self.rate_per_nm + rate_change / depth_nm,
            self.level_per_nm + level_change / depth_nm,
            self.current_dependence + dependence,
            self.end_levels,
        )

    def weight(self, surface_level: Floats | float) -> Floats:
        """Return the factor on both drifts, for a current density that gives `surface_level`."""
        first, last = self.end_levels
        return np.asarray(1 + self.current_dependence * ((surface_level - first) / (last - first) - 0.5))

    def level(self, surface_level: Floats, depth_nm: Floats | float) -> Floats:
        """Return the level at a depth, for a current density that gives `surface_level` at the surface."""
        return np.asarray(surface_level + self.level_per_nm * depth_nm * self.weight(surface_level))

    def surface_level(self, level: Floats, depth_nm: Floats | float) -> Floats:
        """Return the surface level of the current density that gives `level` at a depth."""
        shift, intercept = self.level_per_nm * depth_nm, self.weight(0.0)
        return np.asarray((level - shift * intercept) / (1 + shift * (self.weight(1.0) - intercept)))

    def thickness(self, surface_level: Floats, undrifted_nm: Floats) -> Floats:
        """Return the thickness of consecutive steps from the surface down, given those without drift.

        A step takes the depth from z to z·exp(a·u) + (exp(a·u) − 1)/a, which cumulative sums solve.
        """
        if not self.current_dependence:
            return np.diff(self.depth(boundaries(undrifted_nm)))
        exponent = (self.rate_per_nm * self.weight(surface_level) * undrifted_nm).clip(-50, 50)
        growth = np.exp(np.cumsum(exponent).clip(-50, 50))
        return np.diff(growth * np.cumsum(undrifted_nm * exprel(exponent) / growth), prepend=0)

    def undrifted_thickness(self, surface_level: Floats, thickness_nm: Floats) -> Floats:
        """Return the inverse of `thickness`, which is kept finite where the etch would stall."""
        depth_nm = boundaries(thickness_nm)
        if not self.current_dependence:
            return np.diff(self.undrifted_depth(depth_nm))
        a = self.rate_per_nm * self.weight(surface_level)
        top, bottom = (np.maximum(1 + a * z, 1e-9) for z in (depth_nm[:-1], depth_nm[1:]))
        return np.asarray(thickness_nm / top / exprel(np.log(bottom / top)))

    def depth(self, undrifted_nm: Floats) -> Floats:
        """Return the depth z for an undrifted depth u. The exponent is capped at 50 to prevent overflow."""
        a = self.rate_per_nm
        return np.expm1(np.minimum(a * undrifted_nm, 50)) / a if a else undrifted_nm

    def undrifted_depth(self, depth_nm: Floats) -> Floats:
        """Return the undrifted depth u = ln(1 + a·z)/a for a depth z.

        The result is kept finite beyond the depth at which the etch rate falls to zero.
        """
        a = self.rate_per_nm
        return np.log1p(np.maximum(a * depth_nm, 1e-9 - 1)) / a if a else depth_nm


def load_process(reference: AnyProcess) -> Process:
    """Return the process given as a table, as a user's file, or by the name of a built-in process."""
    return load_recipe(Process, reference, "etch")


def is_wafer(material: Material, process: Process) -> bool:
    """Return whether the material is the one that the process etches, ignoring differences in doping."""
    host = process.host or "Si"
    return material == host or (is_silicon(material) and is_silicon(host))


@dataclass(frozen=True)
class Calibration:
    """The interpolated calibration curves of a process.

    Refractive indices are those of the finished film at `reference_nm`, with `pores` filling its pores.
    """

    process: Process
    reference_nm: float
    pores: Dense = "air"

    @cached_property
    def family(self) -> MaterialFamily:
        """The one-parameter family of materials that the process makes, which maps a level to an index."""
        process = self.process
        porous = None
        if process.by_porosity and process.mixing:
            porous = Porous(
                porosity=1.0,
                mixing=process.mixing,
                host=process.host or "Si",
                pores=self.pores,
                oxidized=process.oxidized,
                host_correction=process.host_correction,
            )
        return MaterialFamily(self.reference_nm, porous, process.rayleigh, blur_nm=process.blur_nm)

    def host_notices(self, wavelength_nm: Floats) -> list[Notice]:
        """Return notices about the wafer material's n,k table, and about doping that should be stated."""
        film = [self.family.porous or "air"]
        return table_notices(film) + doping_notices(film, wavelength_nm)

    def with_process(self, **changes: Any) -> "Calibration":
        """Return a copy in which these fields of the process are replaced, without validation."""
        return replace(self, process=unchecked_copy(self.process, **changes))

    @cached_property
    def _interpolants(self) -> tuple[Any, Any]:
        """The monotone cubic (PCHIP) interpolants of level₀ and rate₀ against the current density."""
        from scipy.interpolate import PchipInterpolator

        rows = self.process.calibration
        densities = [row.current_density_ma_cm2 for row in rows]
        return (
            PchipInterpolator(densities, [row.level for row in rows], extrapolate=False),
            PchipInterpolator(densities, [row.rate_nm_s for row in rows], extrapolate=False),
        )

    @cached_property
    def drift(self) -> DriftLaw:
        return DriftLaw.of(self.process)

    def level(self, current_density: Floats, depth_nm: Floats | float = 0.0) -> Floats:
        """Return the level at each current density and depth, or NaN outside the calibrated range."""
        return self.drift.level(self._interpolants[0](current_density), depth_nm)

    def rate(self, current_density: Floats) -> Floats:
        """Return the etch rate at the surface in nm/s, or NaN outside the calibrated range."""
        return np.asarray(self._interpolants[1](current_density))

    @cached_property
    def _inverse_table(self) -> tuple[Floats, Floats]:
        """The ascending surface levels and their current densities, over the process's allowed range."""
        knots = self._interpolants[0].x
        fine = np.interp(np.arange(0, len(knots), 1 / _NODES_PER_ROW), np.arange(len(knots)), knots)
        current_density = np.unique(fine.clip(*self.process.current_range))
        level = self.level(current_density)
        return (level, current_density) if level[0] < level[-1] else (level[::-1], current_density[::-1])

    def current_density_for(self, level: Floats, depth_nm: Floats | float = 0.0) -> Floats:
        """Return the current density that gives each level at a depth, clipped to the allowed range.

        The first guess interpolates a table linearly, and fixed-point iteration removes that table's error.
        """
        surface_level = self.drift.surface_level(level, depth_nm)
        first_guess = current_density = np.interp(surface_level, *self._inverse_table)
        for _ in range(4):  # each pass gains two digits or more
            estimate = np.interp(self.level(current_density), *self._inverse_table)
            current_density = (current_density + first_guess - estimate).clip(*self.process.current_range)
        return np.asarray(current_density)

    def level_range(self, depth_nm: Floats) -> tuple[Floats, Floats]:
        """Return the minimum and the maximum level that the process can make at each depth."""
        low, high = (self.drift.level(self._inverse_table[0][end], depth_nm) for end in (0, -1))
        return low.clip(*self.family.level_range), high.clip(*self.family.level_range)

    def index_of(self, level: Floats) -> Floats:
        """Return the real refractive index of each level, after clipping the level to its physical range."""
        return self.family.index(level.clip(*self.family.level_range))

    def level_of(self, index: Floats) -> Floats:
        """Return the level that has each refractive index, or NaN where no level has that index."""
        min_index, max_index = self.family.index_range
        return np.where((index >= min_index) & (index <= max_index), self.family.level(index), np.nan)

    def thickness_nm(self, current_density: Floats, duration_s: Floats | float) -> Floats:
        """Return the thickness that each consecutive step etches, from the surface down, with drift."""
        return self.drift.thickness(self.level(current_density), duration_s * self.rate(current_density))

    def duration_s(self, current_density: Floats, thickness_nm: Floats) -> Floats:
        """Return the times needed to etch consecutive layers, starting at the surface and including drift."""
        undrifted_nm = self.drift.undrifted_thickness(self.level(current_density), thickness_nm)
        return undrifted_nm / self.rate(current_density)
