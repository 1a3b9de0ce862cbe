"""What a current gives at a depth.

The *level* is the calibrated quantity: the porosity, or else the index. At current density j and depth z,

    level = level₀(j) + b·z        dz/dt = rate₀(j) · (1 + a·z)

where a and b are the drift. With u = ∫ rate₀ dt, the depth that no drift would give, z = (e^(a·u) − 1)/a.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.files import InputFile
from fabkit.films.graded import Family
from fabkit.materials.mixing import least_porosity
from fabkit.spec.documents import load_recipe
from fabkit.spec.material import Dense, Porous
from fabkit.spec.process import Process

_NODES_PER_ROW = 64


def load_process(reference: InputFile | str) -> Process:
    """A user's process file, or the built-in process of that name."""
    return load_recipe(Process, reference, "etch")


@dataclass(frozen=True)
class Calibration:
    """A process's curves. Its indices are those of the finished film at `reference_nm`."""

    process: Process
    reference_nm: float
    pores: Dense = "air"

    @cached_property
    def film(self) -> Family:
        process = self.process
        if not (process.by_porosity and process.mixing):
            return Family(self.reference_nm, rayleigh=process.rayleigh)
        family = Porous(
            porosity=1.0,
            mixing=process.mixing,
            pores=self.pores,
            oxidized=process.oxidized,
            rayleigh=process.rayleigh,
        )
        return Family(self.reference_nm, family)

    @property
    def without_drift(self) -> "Calibration":
        return replace(self, process=self.process.model_copy(update={"drift": None}))

    @cached_property
    def _curves(self) -> tuple[Any, Any]:
        from scipy.interpolate import PchipInterpolator

        rows = self.process.calibration
        currents = [row.current_density_ma_cm2 for row in rows]
        return (
            PchipInterpolator(currents, [row.level for row in rows], extrapolate=False),
            PchipInterpolator(currents, [row.rate_nm_s for row in rows], extrapolate=False),
        )

    @property
    def rate_drift(self) -> float:
        """a, per nm."""
        drift = self.process.drift
        return (drift.rate_factor - 1) / (1000 * drift.depth_um) if drift else 0.0

    @property
    def level_drift(self) -> float:
        """b, per nm."""
        drift = self.process.drift
        return (drift.porosity_shift + drift.index_shift) / (1000 * drift.depth_um) if drift else 0.0

    def level(self, current: Floats, depth_nm: Floats | float = 0.0) -> Floats:
        """NaN outside the calibration."""
        return np.asarray(self._curves[0](current) + self.level_drift * depth_nm)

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
        wanted = np.asarray(level - self.level_drift * depth_nm)
        guess = current = np.interp(wanted, *self._inverse)
        for _ in range(4):  # each pass gains two digits or more
            current = current + guess - np.interp(self.level(current), *self._inverse)
            current = current.clip(*self.process.current_range)
        return np.asarray(current)

    @property
    def possible(self) -> tuple[float, float]:
        """The levels that a film can have at all: its oxide must fit in its pores."""
        return (least_porosity(self.process.oxidized), 1.0) if self.process.by_porosity else (1.0, np.inf)

    def reach(self, depth_nm: Floats) -> tuple[Floats, Floats]:
        """The least and greatest level at each depth."""
        low, high = (self._inverse[0][end] + self.level_drift * depth_nm for end in (0, -1))
        return low.clip(*self.possible), high.clip(*self.possible)

    def depth(self, undrifted_nm: Floats) -> Floats:
        """z from u."""
        a = self.rate_drift
        return np.expm1(np.minimum(a * undrifted_nm, 50)) / a if a else undrifted_nm

    def undrifted(self, depth_nm: Floats) -> Floats:
        """u from z. Past the depth at which the rate has fallen to nothing, it stays finite."""
        a = self.rate_drift
        return np.log1p(np.maximum(a * depth_nm, 1e-9 - 1)) / a if a else depth_nm

    def index_of(self, level: Floats) -> Floats:
        level = level.clip(*self.possible)
        return self.film.index(level) if self.process.by_porosity else level

    def level_of(self, index: Floats) -> Floats:
        return self.film.porosity(index) if self.process.by_porosity else index
