"""The stop band of a finite grating as it is measured: its depth, and its edges at half power."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.optimize import brentq

from fabkit.core.arrays import Complexes, Floats

_GRID_POINTS = 2001
"""The wavelengths on which the minimum of T and the first crossings of half power are sought."""
_ZOOMS, _ZOOM_POINTS = 3, 257
"""How often, and how finely, the last quarter before a crossing is sampled again. The side lobes of a long
grating are so narrow that a grid may step over the first few."""
_OPAQUE = 1e-3
"""Where |t| is below this fraction of its value at half power, a wavelength lies in the stop band."""
_MIN_AMPLITUDE = 1e-300
"""The least |t| that is told from zero, which is a depth of 6,000 dB."""


@dataclass(frozen=True)
class Rejection:
    """The deepest dip of the transmission within a range of wavelengths.

    Attributes:
        deepest_nm, depth_db: the wavelength of the least T, and −10 log₁₀ T there.
        R_max: the highest reflectance.
        edges_nm: the nearest wavelengths on each side at which T is half that of the straight waveguide, or
            None if the dip is too shallow or the range too narrow to have both.
    """

    deepest_nm: float
    depth_db: float
    R_max: float
    edges_nm: tuple[float, float] | None

    @property
    def width_nm(self) -> float | None:
        return self.edges_nm[1] - self.edges_nm[0] if self.edges_nm else None

    @property
    def center_nm(self) -> float | None:
        return sum(self.edges_nm) / 2 if self.edges_nm else None


def find_rejection(
    s_matrix: Callable[[Floats], Complexes], span_nm: tuple[float, float], bragg_nm: Floats, passband: float
) -> Rejection:
    """Return the deepest dip within `span_nm`.

    `bragg_nm` are more wavelengths to sample, where a dip may be narrower than the grid. `passband` is the T
    of a straight waveguide of the same length.
    """
    grid = np.union1d(np.linspace(*span_nm, _GRID_POINTS), np.clip(bragg_nm, *span_nm))
    matrices = s_matrix(grid)
    amplitudes, level = np.abs(matrices[:, 1, 0]), math.sqrt(passband / 2)
    lowest = np.flatnonzero(amplitudes <= max(amplitudes.min(), _MIN_AMPLITUDE))
    deepest = int(lowest[len(lowest) // 2])  # The t of a very long grating underflows over a range.

    def amplitude(wavelength_nm: Floats) -> Floats:
        return np.abs(s_matrix(np.atleast_1d(wavelength_nm))[:, 1, 0])

    def edge(outward: slice) -> float | None:
        points, values = grid[outward], amplitudes[outward]
        if not (first := int(np.argmax(values > level))):
            return None
        inside_nm = points[3 * first // 4]
        for _ in range(_ZOOMS):
            if len(opaque := np.flatnonzero(values[:first] < _OPAQUE * level)):
                inside_nm = points[opaque[-1]]
            points = np.linspace(inside_nm, points[first], _ZOOM_POINTS)
            values = amplitude(points)
            first = int(np.argmax(values > level))
        return float(brentq(lambda one: amplitude(one)[0] - level, points[first - 1], points[first]))

    short_nm, long_nm = edge(slice(deepest, None, -1)), edge(slice(deepest, None))
    return Rejection(
        float(grid[deepest]),
        abs(20 * math.log10(max(amplitudes[deepest], _MIN_AMPLITUDE))),
        float(np.abs(matrices[:, 0, 0]).max() ** 2),
        (short_nm, long_nm) if short_nm and long_nm else None,
    )
