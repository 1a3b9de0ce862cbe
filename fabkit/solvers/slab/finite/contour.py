"""The basis functions along an unbounded axis: standing waves whose wavenumbers lie on a complex contour.

A Fourier integral over the wavenumber g is replaced by the midpoint rule on a smooth contour g(t), with nodes
at t = ½, 1½, 2½ and so on. The contour leaves the origin at −45°, runs below the real axis with closely
spaced nodes until it has passed every wavenumber that propagates, and then follows the real axis with widely
spaced nodes to the grid's Nyquist limit. The rule converges exponentially, because the integrand is analytic
(Trefethen and Weideman, SIAM Review 56, 385, 2014). Lengths are in periods, and g is in cycles per period.
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from fabkit.core.arrays import Floats
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.slab.defects.axes import Axis

_DEPTH = 0.9
"""The contour's depth below the real axis, times the length of the grid.

A basis function then grows by exp(0.9π) ≈ 17 toward the grid's ends. A deeper contour needs fewer nodes, but
its sums cancel more strongly, which slows the iterative solver.
"""
_NODES_PER_DEPTH = 2.7
"""The contour's depth over the spacing of its first nodes. A pole's error is exp(−2π × 2.7) ≈ 4e-8."""
_MAX_SPACING = 0.05
"""The widest spacing of the first nodes, which resolves weakly guided modes and grazing radiation.

A cavity's loss 1/Q then errs by about 2e-9, and with a spacing of 0.08 by 1e-7.
"""
_TRANSITION = 2.5
"""The standard deviation, in nodes, of the Gaussian step from the close spacing to the wide one."""
_OVERSAMPLING = 1.35
"""The period of the wide spacing's images, over the length of the grid. Nearer images disturb its ends."""


@dataclass(frozen=True, eq=False)
class OpenAxis(Axis):
    """An axis whose grid covers only the scatterer, beyond which the permittivity is constant along it.

    A function on this axis has one value for each grid point, and a last one for the rest of the axis.

    Attributes:
        nodes, weights: the quadrature rule over the positive wavenumbers.
    """

    nodes: Fields = field(default_factory=lambda: np.zeros(0))
    weights: Fields = field(default_factory=lambda: np.zeros(0))

    @cached_property
    def on_grid(self) -> Fields:
        """The values of F and F′ on the grid (2, positions, wavenumbers). The rows are orthonormal."""
        scales = np.sqrt(2 * np.tile(self.weights, 1 if self.parity else 2))
        return np.asarray(self.standing_waves(self.nodes) * scales)

    @cached_property
    def exists(self) -> Fields:
        """Every basis function exists, since no node lies at zero."""
        return np.ones((2, len(self.wavenumbers)), dtype=bool)

    @cached_property
    def wavenumbers(self) -> Fields:
        """The nodes, which are listed twice if the basis holds both parities."""
        return np.tile(self.nodes, 1 if self.parity else 2)

    def standing_waves(self, wavenumbers: Fields) -> Fields:
        """Return F and F′ of any `wavenumbers`, scaled so that a sum over the grid is an integral.

        The shape is (2, positions, waves). Without a mirror, the even waves are followed by the odd ones.
        """
        angles = 2 * np.pi * np.outer(self.positions, wavenumbers)
        even, odd = (np.cos(angles), -np.sin(angles)), (np.sin(angles), np.cos(angles))
        values: Fields = np.concatenate({1: [even], -1: [odd], 0: [even, odd]}[self.parity], axis=-1)
        return np.asarray(values * math.sqrt(self.length / max(len(self.positions), 1)))

    def products(self, first: Fields, second: Fields) -> Fields:
        """Return the integrands on the grid, followed by the integrals over the rest of the axis.

        The latter hold for two functions of one family, which are orthonormal over the whole axis. The parts
        of a tensor that couple different families vanish outside the grid.
        """
        inside = super().products(first, second)
        outside = np.eye(len(first), dtype=inside.dtype) - inside.sum(axis=-1)
        return np.concatenate([inside, outside[..., None]], axis=-1)


def open_axis(
    points: int, resolution: int, parity: int, propagating: float, is_real: bool = False
) -> OpenAxis:
    """Return an axis with an even number of grid `points`, at `resolution` points per period.

    The contour passes below all wavenumbers up to `propagating`. If it `is_real` it stays on the real axis,
    which suits guided modes.
    """
    length = points / resolution
    depth = _DEPTH / (length + 1)
    close, wide = min(depth / _NODES_PER_DEPTH, _MAX_SPACING), 1 / (_OVERSAMPLING * length + 0.5)
    # The step is delayed until the last node's interval ends exactly at the Nyquist limit.
    step = (propagating + depth) / close + 1.5 * _TRANSITION
    count = math.ceil((resolution / 2 + (wide - close) * step) / wide)
    step = (count * wide - resolution / 2) / (wide - close)

    def ramp(t: Floats) -> Floats:
        """Return the integral of the Gaussian step."""
        u = (t - step) / _TRANSITION
        return np.asarray(_TRANSITION * (u * ndtr(u) + np.exp(-(u**2) / 2) / math.sqrt(2 * math.pi)))

    def contour(t: Floats) -> Fields:
        real = close * t + (wide - close) * (ramp(t) - ramp(-t))
        plateau = ndtr((step - t) / _TRANSITION) - ndtr((-step - t) / _TRANSITION)
        return real if is_real else real - 1j * depth * np.tanh(real / depth) * plateau

    t = np.arange(count, dtype=float) + 0.5
    weights = (contour(t + 1e-4) - contour(t - 1e-4)) / 2e-4
    return OpenAxis(length, points, parity, nodes=contour(t), weights=weights)
