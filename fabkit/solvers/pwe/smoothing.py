"""The normal-vector factorisation of 1/ε, for TE.

Across an interface D is continuous, and along it E is. So D normal to it sees ⟨1/ε⟩, and D along it
sees 1/⟨ε⟩, where ⟨ ⟩ averages over about one grid step (Kottke, Farjadpour and Johnson, Phys. Rev. E 77,
036611). Both averages come from the exact Fourier coefficients. The tensor is built point by point from
two positive numbers, so it is positive definite, and no spurious band can arise.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.special import ndtr

from fabkit.core.arrays import Complexes, Floats
from fabkit.geometry.fourier import Medium, Reach, coefficients, reach_of, table_indices
from fabkit.solvers.pwe.basis import GridShape

_CUTOFF = 0.35
"""The width of the averaging filter, in cycles per grid step."""
_SHARPEST = 0.9
"""The share of the filter's blur that is undone. All of it would leave the grid's own error, which is
of the other sign."""


@dataclass(frozen=True, eq=False)
class Tensor:
    """A symmetric tensor η on a grid, which acts on ∇H.

    Attributes:
        mean: (ηxx + ηyy) / 2.
        skew: (ηxx − ηyy) / 2 + i ηxy.
    """

    mean: Floats
    skew: Complexes

    def inverse(self) -> "Tensor":
        determinant = self.mean**2 - np.abs(self.skew) ** 2
        return Tensor(self.mean / determinant, -self.skew / determinant)


def smoothed_tensor(medium: Medium, shape: GridShape) -> Tensor:
    """The factorised 1/ε at the points (i / n1) a1 + (j / n2) a2 from the medium's origin."""
    cell = medium.cell
    step = math.sqrt(cell.area / (shape[0] * shape[1]))
    along, across, direction = smoothed_averages(medium, shape, step, reach_of(cell.vectors, 1.25 / step))
    return Tensor((along + across) / 2, (along - across) / 2 * direction)


def smoothed_averages(
    medium: Medium,
    shape: GridShape,
    step: float,
    reach: Reach,
    tables: tuple[Complexes, Complexes] | None = None,
) -> tuple[Floats, Floats, Complexes]:
    """1/⟨ε⟩, ⟨1/ε⟩ and (nx + i ny)² of the normal, averaged over about one `step`, on the grid.

    `tables` are the coefficients of ε and 1/ε, if they are known.
    """
    cell = medium.cell
    waves = table_indices(reach) @ cell.reciprocal * step
    squared = waves[..., 0] ** 2 + waves[..., 1] ** 2
    squared[squared > 1.25**2] = 100  # a round cut keeps the symmetry
    low, high = cell.epsilons[0], cell.epsilons[-1]
    average = np.exp(-squared / _CUTOFF**2) * (1 + _sharpness(high / low) * squared / _CUTOFF**2)
    blur = np.exp(-0.5 * np.pi**2 * squared)  # a Gaussian of half a grid step

    epsilon, inverse = tables or coefficients(medium, reach)
    means = _on_grid((epsilon + 1j * inverse) * average, shape)
    along = 1 / np.maximum(means.real, low / 4)
    across = np.maximum(means.imag, 1 / (4 * high))

    # The normal n is that of ∇ε. Its doubled angle is blurred, so that both walls of a thin vein agree,
    # and the tensor turns isotropic where walls of several directions meet.
    gradient = _on_grid(epsilon * blur * (waves @ (1j, -1)), shape)
    spread = _aliased(blur, shape)
    doubled = fft.ifft2(fft.fft2(gradient**2) * spread)
    strength = fft.ifft2(fft.fft2(np.abs(gradient) ** 2) * spread).real
    direction = doubled / (np.maximum(np.abs(doubled), strength) + 1e-9 * strength.max() + 1e-20)
    return along, across, direction


def _sharpness(contrast: float) -> float:
    """The most sharpening whose overshoot, doubled as it is at corners, keeps both averages well above 0."""
    shares = np.linspace(0.1, _SHARPEST, 33)
    place = np.sqrt(1 + 2 / shares)
    overshoot = shares / 2 * place * np.exp(-(place**2) / 2) / math.sqrt(2 * np.pi) - ndtr(-place)
    return float(np.interp(0.375 / max(contrast - 1, 1), overshoot, shares))


def _aliased(table: np.ndarray, shape: GridShape) -> np.ndarray:
    """Sum the entries of a table whose waves coincide on a grid."""
    for size in shape:
        lead = -(len(table) // 2) % size
        padded = np.zeros((-(-(lead + len(table)) // size) * size, table.shape[1]), dtype=table.dtype)
        padded[lead : lead + len(table)] = table
        table = padded.reshape(-1, size, table.shape[1]).sum(axis=0).T
    return table


def _on_grid(table: Complexes, shape: GridShape) -> Complexes:
    return fft.ifft2(_aliased(table, shape), norm="forward")
