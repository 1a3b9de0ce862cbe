"""What a current gives at a depth: a level, which is the porosity or else the index, and a rate."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.errors import Notice
from fabkit.etch.drift import DriftLaw
from fabkit.films.graded import Family
from fabkit.materials.indices import doping_notices, is_silicon, table_notices
from fabkit.spec.base import unchecked_copy
from fabkit.spec.documents import load_recipe
from fabkit.spec.etch import AnyProcess
from fabkit.spec.material import Dense, Material, Porous
from fabkit.spec.process import Process

_NODES_PER_ROW = 64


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
        if not (process.by_porosity and process.mixing):
            return Family(self.reference_nm, rayleigh=process.rayleigh, blur_nm=process.blur_nm)
        porous = Porous(
            porosity=1.0,
            mixing=process.mixing,
            host=process.host or "Si",
            pores=self.pores,
            oxidized=process.oxidized,
        )
        return Family(self.reference_nm, porous, process.rayleigh, blur_nm=process.blur_nm)

    def host_notices(self, wavelength_nm: Floats) -> list[Notice]:
        """What was inferred in reading the host's table, and whether its doping is missing here."""
        film = [self.family.porous or "air"]
        return table_notices(film) + doping_notices(film, wavelength_nm)

    @property
    def without_drift(self) -> "Calibration":
        return replace(self, process=unchecked_copy(self.process, drift=None))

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
