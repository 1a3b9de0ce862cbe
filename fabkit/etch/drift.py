"""How a constant current's film changes with depth, as the HF depletes.

At current density j and depth z,

    level = level₀(j) + b·z        dz/dt = rate₀(j) · (1 + a·z)

With u = ∫ rate₀ dt, the depth that no drift would give, z = (e^(a·u) − 1)/a.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.spec.process import Drift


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
        return cls().plus(
            drift.rate_factor - 1, drift.porosity_shift + drift.index_shift, 1000 * drift.depth_um
        )

    def plus(self, rate_change: float, level_change: float, depth_nm: float) -> "DriftLaw":
        """With further drift, which at this depth amounts to a share of the rate and a shift of the level."""
        return DriftLaw(
            self.rate_per_nm + rate_change / depth_nm, self.level_per_nm + level_change / depth_nm
        )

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
