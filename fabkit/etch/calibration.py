"""What a current gives at a depth: a level, which is the porosity or else the index, and a rate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.etch.steps import edges
from fabkit.films.graded import Family
from fabkit.materials.indices import doping_notices, is_silicon, table_notices
from fabkit.spec.base import unchecked_copy
from fabkit.spec.documents import load_recipe
from fabkit.spec.etch import AnyProcess
from fabkit.spec.material import Dense, Material, Porous
from fabkit.spec.process import Drift, Process

_NODES_PER_ROW = 64


@dataclass(frozen=True)
class DriftLaw:
    rate_per_nm: float = 0.0
    """a."""
    level_per_nm: float = 0.0
    """b."""

    @classmethod
    def of(cls, drift: Drift | None) -> "DriftLaw":
        if drift is None:
            return cls()
        level_shift = drift.porosity_shift + drift.index_shift
        return cls().plus(drift.rate_factor - 1, level_shift, 1000 * drift.depth_um)

    def plus(self, rate_change: float, level_change: float, depth_nm: float) -> "DriftLaw":
        """With further drift, which at this depth amounts to a share of the rate and a shift of the level."""
        rate_per_nm = self.rate_per_nm + rate_change / depth_nm
        return DriftLaw(rate_per_nm, self.level_per_nm + level_change / depth_nm)

    def level(self, top_level: Floats, depth_nm: Floats | float) -> Floats:
        return np.asarray(top_level + self.level_per_nm * depth_nm)

    def depth(self, undrifted_nm: Floats) -> Floats:
        """z from u."""
        a = self.rate_per_nm
        return np.expm1(np.minimum(a * undrifted_nm, 50)) / a if a else undrifted_nm

    def undrifted(self, depth_nm: Floats) -> Floats:
        """u from z. Past the depth at which the rate has fallen to nothing, it stays finite."""
        a = self.rate_per_nm
        return np.log1p(np.maximum(a * depth_nm, 1e-9 - 1)) / a if a else depth_nm


def load_process(reference: AnyProcess) -> Process:
    """A user's process file, or the built-in process of that name."""
    return load_recipe(Process, reference, "etch")


def is_wafer(material: Material, process: Process) -> bool:
    """Whether this is what the process etches, doping apart."""
    host = process.host or "Si"
    return material == host or (is_silicon(material) and is_silicon(host))


@dataclass(frozen=True)
class Calibration:
    """A process's curves. Its indices are those of the finished film at `reference_nm`."""

    process: Process
    reference_nm: float
    pores: Dense = "air"

    @cached_property
    def family(self) -> Family:
        process = self.process
        porous = None
        if process.by_porosity and process.mixing:
            host, oxidized = process.host or "Si", process.oxidized
            porous = Porous(
                porosity=1.0, mixing=process.mixing, host=host, pores=self.pores, oxidized=oxidized
            )
        return Family(self.reference_nm, porous, process.rayleigh, blur_nm=process.blur_nm)

    def host_notices(self, wavelength_nm: Floats) -> list[Notice]:
        """What was inferred in reading the host's table, and whether its doping is missing here."""
        film = [self.family.porous or "air"]
        return table_notices(film) + doping_notices(film, wavelength_nm)

    def with_process(self, **changes: Any) -> "Calibration":
        return replace(self, process=unchecked_copy(self.process, **changes))

    @cached_property
    def _curves(self) -> tuple[Any, Any]:
        from scipy.interpolate import PchipInterpolator

        rows = self.process.calibration
        currents = [row.current_density_ma_cm2 for row in rows]
        return (
            PchipInterpolator(currents, [row.level for row in rows], extrapolate=False),
            PchipInterpolator(currents, [row.rate_nm_s for row in rows], extrapolate=False),
        )

    @cached_property
    def drift(self) -> DriftLaw:
        return DriftLaw.of(self.process.drift)

    def level(self, current: Floats, depth_nm: Floats | float = 0.0) -> Floats:
        """NaN outside the calibration."""
        return self.drift.level(self._curves[0](current), depth_nm)

    def rate(self, current: Floats) -> Floats:
        """rate₀ in nm/s; NaN outside the calibration."""
        return np.asarray(self._curves[1](current))

    @cached_property
    def _inverse(self) -> tuple[Floats, Floats]:
        """Ascending levels at the top, and their currents, over the process's range."""
        knots = self._curves[0].x
        fine = np.interp(np.arange(0, len(knots), 1 / _NODES_PER_ROW), np.arange(len(knots)), knots)
        current = np.unique(fine.clip(*self.process.current_range))
        level = self.level(current)
        return (level, current) if level[0] < level[-1] else (level[::-1], current[::-1])

    def current(self, level: Floats, depth_nm: Floats | float = 0.0) -> Floats:
        """The inverse of `level`, held to the process's range."""
        wanted = self.drift.level(level, -depth_nm)
        guess = current = np.interp(wanted, *self._inverse)
        for _ in range(4):  # each pass gains two digits or more
            current = current + guess - np.interp(self.level(current), *self._inverse)
            current = current.clip(*self.process.current_range)
        return np.asarray(current)

    def reach(self, depth_nm: Floats) -> tuple[Floats, Floats]:
        """The least and greatest level at each depth."""
        low, high = (self.drift.level(self._inverse[0][end], depth_nm) for end in (0, -1))
        return low.clip(*self.family.level_range), high.clip(*self.family.level_range)

    def index_of(self, level: Floats) -> Floats:
        return self.family.index(level.clip(*self.family.level_range))

    def level_of(self, index: Floats) -> Floats:
        min_index, max_index = self.family.index_range
        return np.where((index >= min_index) & (index <= max_index), self.family.level(index), np.nan)

    def thickness_nm(self, current: Floats, duration_s: Floats | float) -> Floats:
        return np.diff(self.drift.depth(edges(duration_s * self.rate(current))))

    def duration_s(self, current: Floats, thickness_nm: Floats) -> Floats:
        return np.diff(self.drift.undrifted(edges(thickness_nm))) / self.rate(current)
