"""A spectrum over the wavenumber k = 1/λ, where fringes are nearly even, and without its lamp."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft

from fabkit.core.arrays import Floats
from fabkit.spectra.noise import remove_spikes

FEWEST_FRINGES = 2.4
MOST_UNKNOWNS = 6
"""Of an interference order, or of an envelope."""

_FEWEST_BINS, _MOST_BINS = 256, 16_384
_OSCILLATOR_NM = 310.0  # silicon's index is nearly that of one oscillator at 4 eV
_MOST_DEGREE = 24
_LAMP_WAVES = 8


@dataclass(frozen=True, eq=False)
class WavenumberGrid:
    """Equal bins of 1/λ between two wavelengths."""

    range_nm: tuple[float, float]
    size: int

    @property
    def span(self) -> float:
        """In 1/nm. A film has 2n_gL × span fringes on the grid."""
        return 1 / self.range_nm[0] - 1 / self.range_nm[1]

    @cached_property
    def edges(self) -> Floats:
        return np.linspace(1 / self.range_nm[1], 1 / self.range_nm[0], self.size + 1)

    @cached_property
    def k(self) -> Floats:
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def window(self) -> Floats:
        return np.sin(np.pi * (np.arange(self.size) + 0.5) / self.size) ** 2

    @cached_property
    def legendre(self) -> Floats:
        """Of shape (degrees, size)."""
        return np.ascontiguousarray(legvander(2 * (self.k - self.k.mean()) / self.span, _MOST_DEGREE).T)

    @cached_property
    def oscillator(self) -> Floats:
        """What a dispersion n − n∞ ∝ k² ÷ (1 − k²/k₀²) adds to the order, in an arbitrary unit."""
        reduced = self.k * min(_OSCILLATOR_NM, 0.8 * self.range_nm[0])
        return reduced**3 / (1 - reduced**2)

    @cached_property
    def order_basis(self) -> Floats:
        """Rows 1, k, the oscillator and higher powers, orthogonal under the window.

        The second rises by 1 along the grid, so that its coefficient counts the fringes.
        """
        root = np.sqrt(self.window / self.window.sum())
        rows = np.array([*self.legendre[:2], self.oscillator, *self.legendre[3:MOST_UNKNOWNS]])
        orthonormal, triangle = np.linalg.qr((rows * root).T)
        basis = (orthonormal * np.sign(np.diag(triangle))).T / root
        return np.array([rows[0], rows[1] / 2, *basis[2:]])

    def binned(self, wavelength_nm: Floats, values: Floats) -> Floats:
        """The mean of a spectrum in each bin, without lone spikes. The wavelengths ascend."""
        k, y = 1 / wavelength_nm[::-1], remove_spikes(values)[::-1]
        area = np.concatenate([[0], np.cumsum(np.diff(k) * (y[1:] + y[:-1]) / 2)])
        # The exact integral of the line through the points, which goes on level beyond its ends.
        inside = self.edges.clip(k[0], k[-1])
        below, at_edge = (np.searchsorted(k, inside, "right") - 1), np.interp(inside, k, y)
        total = area[below] + (inside - k[below]) * (y[below] + at_edge) / 2 + (self.edges - inside) * at_edge
        return np.diff(total) * (self.size / self.span)

    def ripple(self, light: Floats, degree: int) -> tuple[Floats, Floats]:
        """The light over its smooth level, less 1; and the window, lowered where the lamp is dim."""
        mean, spread = light.mean(), light.std()
        if mean < spread / 2:  # an offset has been taken off
            light, mean = light + (3 * spread - mean), 3 * spread
        if not spread > 1e-12 * mean:
            return np.zeros(self.size), self.window
        light, rows = light / mean, self.legendre[: degree + 1]
        norms = (2 * np.arange(degree + 1) + 1) / self.size
        # A lamp is nearer to a polynomial in its logarithm. The second step undoes the pull of dark fringes.
        level = np.exp((norms * (rows @ np.log(np.maximum(light, 0.02)))) @ rows)
        level *= np.exp((norms * (rows @ np.log(np.maximum(light / level, 0.5)))) @ rows)
        level *= (light / level) @ self.window / self.window.sum()
        return light / level - 1, self.window * level / (level + 0.3)


def grid_for(range_nm: tuple[float, float], wavelength_nm: Floats, values: Floats) -> WavenumberGrid:
    """A grid with room for this spectrum's fringes and their overtones."""
    fine = WavenumberGrid(range_nm, int(np.clip(2 * len(values), _FEWEST_BINS, _MOST_BINS)))
    ripple, weight = fine.ripple(fine.binned(wavelength_nm, values), lamp_degree(FEWEST_FRINGES))
    amplitude = np.abs(fft.rfft(ripple * weight))[_LAMP_WAVES : fine.size // 4]
    strong = _LAMP_WAVES + np.flatnonzero(amplitude > max(0.3 * amplitude.max(), 6 * np.median(amplitude)))
    return WavenumberGrid(range_nm, fft.next_fast_len(max(_FEWEST_BINS, 6 * int(strong.max(initial=0)))))


def lamp_degree(count: float) -> int:
    """Of a polynomial that follows the lamp, and is too stiff to follow this many fringes."""
    return int(min(max(count, 3), _MOST_DEGREE))
