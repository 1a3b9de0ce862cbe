"""The wanted reflectance as a function of wavelength."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats

_SHAPE_POINTS = 2001


@dataclass(frozen=True)
class TargetCurve:
    """R at ascending wavelengths, joined by straight lines, and zero outside them."""

    wavelength_nm: Floats
    reflectance: Floats

    @property
    def band_nm(self) -> tuple[float, float]:
        return float(self.wavelength_nm[0]), float(self.wavelength_nm[-1])

    def at(self, wavelength_nm: Floats) -> Floats:
        return np.asarray(np.interp(wavelength_nm, self.wavelength_nm, self.reflectance, 0, 0))

    def between(self, low_nm: float, high_nm: float) -> "TargetCurve":
        grid = np.unique(self.wavelength_nm.clip(low_nm, high_nm))
        return TargetCurve(grid, self.at(grid))


def shaped(shape: str, from_nm: float, peak_nm: float, to_nm: float, peak: float) -> TargetCurve:
    """A built-in shape. Each side is scaled to its own width, so the peak need not be in the middle."""
    offset = np.linspace(-1, 1, _SHAPE_POINTS)
    offset = offset[((offset >= 0) | (peak_nm > from_nm)) & ((offset <= 0) | (peak_nm < to_nm))]
    heights = {
        "triangle": 1 - abs(offset),
        "parabola": 1 - offset**2,
        "gaussian": np.exp(-4.5 * offset**2),
        "flat": np.ones_like(offset),
    }
    return TargetCurve(np.interp(offset, [-1, 0, 1], [from_nm, peak_nm, to_nm]), peak * heights[shape])
