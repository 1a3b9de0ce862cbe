"""The filter (B′A′)ᴺ (A′B′)ᴺ (B″A″)ᴺ (A″B″)ᴺ in air, after Cui et al. 2008.

A is the high index and B the low. Primed layers are f quarter-waves thick at ω₀, and double-primed ones
g = 2 − f. At ω₀ and normal incidence each layer of one half and its partner in the other make a half wave,
so the halves undo each other and T = 1, however well each reflects alone. Frequencies are in units of ω₀.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Floats

REFLECTING = 0.995
"""The least R that counts as reflecting."""
ANGLES_DEG = np.arange(90.0)


@dataclass(frozen=True)
class Filter:
    n_high: float
    n_low: float
    f: float
    periods: int

    @property
    def halves(self) -> tuple[float, float]:
        """The layers' thickness in quarter-waves, in the upper half and in the lower."""
        return self.f, 2 - self.f

    @property
    def parts(self) -> dict[str, float | None]:
        """What `transmittance` takes as `half`, for each part."""
        return {"whole": None, "thin": min(self.halves), "thick": max(self.halves)}

    @property
    def is_high(self) -> Bools:
        """Which of the 8N layers are of A, from the top down."""
        return np.tile([False, True] * self.periods + [True, False] * self.periods, 2)

    @property
    def index(self) -> Floats:
        return np.where(self.is_high, self.n_high, self.n_low).astype(float)

    @property
    def quarter_waves(self) -> Floats:
        return np.repeat(self.halves, 4 * self.periods).astype(float)

    def thickness_nm(self, wavelength_nm: float) -> Floats:
        return self.quarter_waves * wavelength_nm / (4 * self.index)

    def transmittance(self, frequency: Floats, angle_deg: Floats, half: float | None = None) -> Floats:
        """T = 1 − R, shape (2, angles, frequencies) for s and p, of the whole or of one of `halves` alone."""
        from fabkit.films.omni.kernel import transmittance

        halves = np.array(self.halves if half is None else (half,), float)
        frequency, cosines = np.array(frequency, float), np.cos(np.radians(angle_deg))
        return transmittance(float(self.n_high), float(self.n_low), halves, self.periods, frequency, cosines)
