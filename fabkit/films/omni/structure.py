"""The filter (B′A′)ᴺ (A′B′)ᴺ (B″A″)ᴺ (A″B″)ᴺ in air, after Cui et al. 2008.

A is the high-index material and B the low-index one. The primed layers form the upper *half*, and are f
quarter-waves thick at the design frequency ω₀. The double-primed layers form the lower half, and are 2 − f
quarter-waves thick. At ω₀ and normal incidence each layer of one half and its partner in the other make a
half wave, so the reflections of the halves cancel and T = 1, however well each reflects alone. Frequencies
are in units of ω₀.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Bools, Floats

MIN_REFLECTANCE = 0.995
"""The lowest R that counts as reflecting. It is the publication's criterion."""
ANGLES_DEG = np.arange(90.0)
"""The angles of incidence that are tested: every whole degree from 0 to 89, as in the publication."""


@dataclass(frozen=True)
class Filter:
    """One design. `f` is the upper half's layer thickness in quarter-waves, and `periods` is N."""

    n_high: float
    n_low: float
    f: float
    periods: int

    @property
    def halves(self) -> tuple[float, float]:
        """The thickness of the layers in quarter-waves, in the upper half and in the lower."""
        return self.f, 2 - self.f

    @property
    def parts(self) -> dict[str, float | None]:
        """The argument `half` of `transmittance`, for the whole filter and its thin and thick halves."""
        return {"whole": None, "thin": min(self.halves), "thick": max(self.halves)}

    @property
    def is_high(self) -> Bools:
        """Which of the 8N layers are of A, from the top down."""
        return np.tile([False, True] * self.periods + [True, False] * self.periods, 2)

    @property
    def index(self) -> Floats:
        """The index of each layer, from the top down."""
        return np.where(self.is_high, self.n_high, self.n_low).astype(float)

    @property
    def quarter_waves(self) -> Floats:
        """The optical thickness of each layer, in quarter-waves at ω₀."""
        return np.repeat(self.halves, 4 * self.periods).astype(float)

    def thickness_nm(self, wavelength_nm: float) -> Floats:
        """Return the physical thickness of each layer in nm, if ω₀ corresponds to this vacuum wavelength."""
        return self.quarter_waves * wavelength_nm / (4 * self.index)

    def transmittance(self, frequency: Floats, angle_deg: Floats, half: float | None = None) -> Floats:
        """Return T = 1 − R for s and p, of shape (2, angles, frequencies).

        It is that of the whole filter, or of one half alone if `half` is one of `halves`.
        """
        from fabkit.films.omni.kernel import transmittance

        halves = np.array(self.halves if half is None else (half,), float)
        frequency, cosines = np.array(frequency, float), np.cos(np.radians(angle_deg))
        return transmittance(float(self.n_high), float(self.n_low), halves, self.periods, frequency, cosines)
