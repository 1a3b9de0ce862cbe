"""A spectrum on a uniform grid of the wavenumber k = 1/λ, where fringes are almost evenly spaced.

The "lamp" is the smooth spectrum of the source and the detector that multiplies the fringes. A "count" is the
number of fringes across the grid, and the interference order is 2nL/λ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft

from fabkit.core.arrays import Floats
from fabkit.spectra.noise import remove_spikes

MIN_FRINGES = 2.4
"""Fewer fringes than this cannot be told from the shape of the lamp. The limit is a heuristic."""
MAX_COEFFICIENTS = 6
"""The most coefficients for an interference order or for a fringe amplitude. More would follow stronger
dispersion, but would add noise to the phase.
"""

_MIN_BINS = 256
"""The smallest grid, which keeps about ten bins for each degree of the lamp's polynomial."""
_MAX_BINS = 16_384
"""The largest grid on which fringes are first looked for. It bounds the time, and allows 4,096 fringes."""
_OSCILLATOR_NM = 310.0
"""The resonance wavelength of the dispersion model. Silicon's index is nearly that of one oscillator at 4 eV.
"""
_MAX_DEGREE = 24
"""The highest degree of the lamp's polynomial. A higher one would follow finer structure, but cost time."""
_LAMP_CYCLES = 8
"""Fourier components with fewer cycles across the grid may be the lamp's, and do not set the grid's size."""


@dataclass(frozen=True, eq=False)
class WavenumberGrid:
    """`size` equal bins of 1/λ between two wavelengths, by ascending wavenumber."""

    range_nm: tuple[float, float]
    size: int

    @property
    def span(self) -> float:
        """The range of wavenumbers in 1/nm. A film has 2n_gL × span fringes on the grid."""
        return 1 / self.range_nm[0] - 1 / self.range_nm[1]

    @cached_property
    def edges(self) -> Floats:
        """The wavenumbers of the bins' boundaries, in 1/nm."""
        return np.linspace(1 / self.range_nm[1], 1 / self.range_nm[0], self.size + 1)

    @cached_property
    def k(self) -> Floats:
        """The wavenumbers of the bins' centres, in 1/nm."""
        return (self.edges[1:] + self.edges[:-1]) / 2

    @cached_property
    def window(self) -> Floats:
        """The Hann window."""
        return np.sin(np.pi * (np.arange(self.size) + 0.5) / self.size) ** 2

    @cached_property
    def legendre(self) -> Floats:
        """The Legendre polynomials over the grid, with shape (`_MAX_DEGREE` + 1, size)."""
        return np.ascontiguousarray(legvander(2 * (self.k - self.k.mean()) / self.span, _MAX_DEGREE).T)

    @cached_property
    def oscillator(self) -> Floats:
        """The term that a dispersion n − n∞ ∝ k² / (1 − k²/k₀²) adds to the order, in an arbitrary unit."""
        reduced = self.k * min(_OSCILLATOR_NM, 0.8 * self.range_nm[0])
        return reduced**3 / (1 - reduced**2)

    @cached_property
    def order_basis(self) -> Floats:
        """The basis functions of the interference order, with shape (`MAX_COEFFICIENTS`, size).

        They are 1, k, the oscillator and higher powers, made orthogonal under the window. The second rises by
        1 along the grid, so its coefficient counts the fringes.
        """
        root_weight = np.sqrt(self.window / self.window.sum())
        rows = np.array([*self.legendre[:2], self.oscillator, *self.legendre[3:MAX_COEFFICIENTS]])
        orthonormal, triangle = np.linalg.qr((rows * root_weight).T)
        basis = (orthonormal * np.sign(np.diag(triangle))).T / root_weight
        return np.array([rows[0], rows[1] / 2, *basis[2:]])

    def resample(self, wavelength_nm: Floats, values: Floats) -> Floats:
        """Return the mean of a spectrum in each bin, after removing spikes. The wavelengths must ascend."""
        k, y = 1 / wavelength_nm[::-1], remove_spikes(values)[::-1]
        area = np.concatenate([[0], np.cumsum(np.diff(k) * (y[1:] + y[:-1]) / 2)])
        # This is the exact integral of the linear interpolant, which is constant beyond its ends.
        inside = self.edges.clip(k[0], k[-1])
        below, at_edge = (np.searchsorted(k, inside, "right") - 1), np.interp(inside, k, y)
        total = area[below] + (inside - k[below]) * (y[below] + at_edge) / 2 + (self.edges - inside) * at_edge
        return np.diff(total) * (self.size / self.span)

    def remove_lamp(self, intensity: Floats, degree: int) -> tuple[Floats, Floats]:
        """Return the modulation, intensity / lamp − 1, and the weights for fitting it.

        The logarithm of the lamp is a polynomial of this degree. The weights are the window, reduced where
        the lamp falls towards 30% of the mean intensity and below.
        """
        mean, std = intensity.mean(), intensity.std()
        if mean < std / 2:  # An offset has been subtracted, so one is restored.
            intensity, mean = intensity + (3 * std - mean), 3 * std
        if not std > 1e-12 * mean:
            return np.zeros(self.size), self.window
        intensity, rows = intensity / mean, self.legendre[: degree + 1]
        norms = (2 * np.arange(degree + 1) + 1) / self.size
        # A polynomial fits the lamp's logarithm best. The second pass undoes the bias from dark fringes.
        lamp = np.exp((norms * (rows @ np.log(np.maximum(intensity, 0.02)))) @ rows)
        lamp *= np.exp((norms * (rows @ np.log(np.maximum(intensity / lamp, 0.5)))) @ rows)
        lamp *= (intensity / lamp) @ self.window / self.window.sum()
        return intensity / lamp - 1, self.window * lamp / (lamp + 0.3)


def make_grid(range_nm: tuple[float, float], wavelength_nm: Floats, values: Floats) -> WavenumberGrid:
    """Return a grid with at least six bins per fringe of this spectrum, which leaves room for harmonics.

    The densest fringes are the last Fourier component above 30% of the highest and six times the median.
    """
    fine = WavenumberGrid(range_nm, int(np.clip(2 * len(values), _MIN_BINS, _MAX_BINS)))
    modulation, weight = fine.remove_lamp(fine.resample(wavelength_nm, values), lamp_degree(MIN_FRINGES))
    amplitude = np.abs(fft.rfft(modulation * weight))[_LAMP_CYCLES : fine.size // 4]
    strong = _LAMP_CYCLES + np.flatnonzero(amplitude > max(0.3 * amplitude.max(), 6 * np.median(amplitude)))
    return WavenumberGrid(range_nm, fft.next_fast_len(max(_MIN_BINS, 6 * int(strong.max(initial=0)))))


def lamp_degree(count: float) -> int:
    """Return the degree of a polynomial that can follow the lamp, but not this number of fringes."""
    return int(min(max(count, 3), _MAX_DEGREE))
