"""The normal-vector factorization of η = 1/ε, also known as anisotropic subpixel smoothing.

At an interface, the normal component of D and the tangential component of E are continuous. So the normal
component of D is multiplied by ⟨1/ε⟩ and the tangential one by 1/⟨ε⟩, where ⟨ ⟩ averages over about one grid
step (Kottke, Farjadpour and Johnson, Phys. Rev. E 77, 036611). Both averages come from the exact Fourier
coefficients. The tensor is built at each point from two positive numbers, so it is positive definite, and no
spurious band can arise.

The averaging filter is a sharpened Gaussian, exp(−x) (1 + s x) with x = (|G| step / width)².
A sharpening s = 1 would cancel the Gaussian's blur to second order in G. Here G is in units of 2π/a, the
grid's step is in periods a, and the width is `_FILTER_WIDTH`. A table is an array of Fourier coefficients
with G = 0 in the middle.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtr

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.cell import Cell
from fabkit.geometry.fourier import MaxOrders, Medium, coefficients, max_orders_for, table_indices
from fabkit.solvers.numerics.convolution import GridShape

_FILTER_WIDTH = 0.35
"""The 1/e half-width of the averaging filter's Gaussian, in cycles per grid step.

A narrower filter blurs the interfaces more, and a wider one passes more beyond the Nyquist frequency of 0.5,
where it is aliased. The value is a heuristic compromise.
"""
_MAX_SHARPENING = 0.9
"""The largest fraction of the filter's blur that the sharpening undoes.

Undoing all of it would leave the grid's own error, which has the opposite sign. The remaining tenth is a
heuristic allowance that offsets that error.
"""


@dataclass(frozen=True, eq=False)
class PlanarTensor:
    """A symmetric 2 × 2 tensor η at each point of a grid.

    Attributes:
        mean: (ηxx + ηyy) / 2.
        anisotropy: (ηxx − ηyy) / 2 + i ηxy.
    """

    mean: Floats
    anisotropy: Complexes

    def inverse(self) -> "PlanarTensor":
        """Return the inverse of the tensor at each point."""
        determinant = self.mean**2 - np.abs(self.anisotropy) ** 2
        return PlanarTensor(self.mean / determinant, -self.anisotropy / determinant)


@dataclass(frozen=True, eq=False)
class SmoothedAverages:
    """The averages of one pattern over about one step, at each point of a grid.

    Attributes:
        eta_tangential, eta_normal: 1/⟨ε⟩ and ⟨1/ε⟩.
        gradient: ∂ε/∂x + i ∂ε/∂y of the smoothed ε, in arbitrary units.
        blur: the FFT of a Gaussian of half a grid step.
    """

    eta_tangential: Floats
    eta_normal: Floats
    gradient: Complexes
    blur: Floats

    @property
    def normal_squared(self) -> Complexes:
        """(nx + i ny)², where the interface normal n is the direction of ∇ε.

        The square is blurred, so that the opposite normals on the two sides of a thin vein agree. Its modulus
        is below 1 where differently oriented interfaces meet, which makes the tensor isotropic there.
        """
        return self._weighted_mean(self.gradient**2)

    @property
    def outward_normal(self) -> Complexes:
        """The normal nx + i ny out of the higher-index material, blurred likewise."""
        return self._weighted_mean(-self.gradient * np.abs(self.gradient))

    def _weighted_mean(self, weighted: Complexes) -> Complexes:
        """Return the local mean of a unit phasor, which is given times its weight |∇ε|²."""
        total = fft.ifft2(fft.fft2(weighted) * self.blur)
        strength = fft.ifft2(fft.fft2(np.abs(self.gradient) ** 2) * self.blur).real
        return np.asarray(total / (np.maximum(np.abs(total), strength) + 1e-9 * strength.max() + 1e-20))


def inverse_permittivity_tensor(medium: Medium, shape: GridShape) -> PlanarTensor:
    """Return the smoothed 1/ε as it acts on ∇Hz, at the points (i / n1) a1 + (j / n2) a2 from the origin.

    D is ∇Hz rotated by 90°, so the normal component of ∇Hz is multiplied by 1/⟨ε⟩. Fourier coefficients are
    needed up to 1.25 cycles per grid step, where `SmoothingFilter` truncates its filter.
    """
    cell = medium.cell
    step = math.sqrt(cell.area / (shape[0] * shape[1]))
    max_orders = max_orders_for(cell.vectors, 1.25 / step)
    averages = smoothed_averages(medium, shape, step, max_orders)
    tangential, normal = averages.eta_tangential, averages.eta_normal
    return PlanarTensor((tangential + normal) / 2, (tangential - normal) / 2 * averages.normal_squared)


def smoothed_averages(
    medium: Medium, shape: GridShape, step: float, max_orders: MaxOrders
) -> SmoothedAverages:
    """Return the averages of the medium over about one `step`, in periods, on a grid of this `shape`.

    `max_orders` are the highest Fourier orders to use.
    """
    smoothing = SmoothingFilter(medium.cell, shape, step, max_orders)
    return smoothing.averages(smoothing.filtered(*coefficients(medium, max_orders)))


class SmoothingFilter:
    """The smoothing over about one `step` of tables up to `max_orders`, onto a grid of this `shape`.

    The `cell` gives the lattice vectors and the range of ε. Tables and fields may have leading axes. The
    normal is that of ε after a Gaussian blur, whose standard deviation is `gradient_width` steps.
    """

    def __init__(
        self, cell: Cell, shape: GridShape, step: float, max_orders: MaxOrders, gradient_width: float = 0.5
    ) -> None:
        wavevectors = table_indices(max_orders) @ cell.reciprocal * step
        squared = wavevectors[..., 0] ** 2 + wavevectors[..., 1] ** 2
        # Beyond 1.25 cycles per step the filters are below 1e-3. A circular truncation keeps the symmetry.
        squared[squared > 1.25**2] = 100  # large enough that both filters vanish
        self._shape, self._epsilon_min, self._epsilon_max = shape, cell.epsilons[0], cell.epsilons[-1]
        sharpening = _sharpening(self._epsilon_max / self._epsilon_min)
        self._averaging = np.exp(-squared / _FILTER_WIDTH**2) * (1 + sharpening * squared / _FILTER_WIDTH**2)
        gaussian = np.exp(-0.5 * np.pi**2 * squared)  # a Gaussian of half a grid step
        self._gradient = np.exp(-2 * (np.pi * gradient_width) ** 2 * squared) * (wavevectors @ (1j, -1))
        self._blur = _alias_onto_grid(gaussian, shape)

    def filtered(self, epsilon: Complexes, inverse: Complexes) -> Complexes:
        """Return the two fields that are linear in the tables of ε and 1/ε: ⟨ε⟩ + i ⟨1/ε⟩, and ∇ε."""
        spectra = ((epsilon + 1j * inverse) * self._averaging, epsilon * self._gradient)
        return fft.ifft2([_alias_onto_grid(spectrum, self._shape) for spectrum in spectra], norm="forward")

    def averages(self, filtered: Complexes) -> SmoothedAverages:
        """Return the averages, each at least a quarter of its least true value, as the filter overshoots."""
        means, gradient = filtered
        eta_tangential = 1 / np.maximum(means.real, self._epsilon_min / 4)
        eta_normal = np.maximum(means.imag, 1 / (4 * self._epsilon_max))
        return SmoothedAverages(eta_tangential, eta_normal, gradient, self._blur)


def _sharpening(contrast: float) -> float:
    """Return the largest sharpening that keeps both averages well above zero, for a `contrast` εmax / εmin.

    With a sharpening s, the filter's response to a unit step peaks at t = √(1 + 2/s) standard deviations from
    the step. It overshoots there by s t φ(t) / 2 − Φ(−t), where φ and Φ are the standard normal density and
    distribution. The overshoot doubles at a corner, so holding it to 0.375 / (contrast − 1) leaves a quarter
    of the lower value there. The result lies between 0.1 and `_MAX_SHARPENING`.
    """
    fractions = np.linspace(0.1, _MAX_SHARPENING, 33)
    peak = np.sqrt(1 + 2 / fractions)
    overshoot = fractions / 2 * peak * np.exp(-(peak**2) / 2) / math.sqrt(2 * np.pi) - ndtr(-peak)
    return float(np.interp(0.375 / max(contrast - 1, 1), overshoot, fractions))


def _alias_onto_grid(table: np.ndarray, shape: GridShape) -> np.ndarray:
    """Return centred tables (..., M, N) as the FFT-ordered spectra of a grid, with aliased entries summed."""
    for size in shape:
        *batch, count, width = table.shape
        offset = -(count // 2) % size
        padded = np.zeros((*batch, -(-(offset + count) // size) * size, width), dtype=table.dtype)
        padded[..., offset : offset + count, :] = table
        table = padded.reshape(*batch, -1, size, width).sum(axis=-3).swapaxes(-1, -2)
    return table
