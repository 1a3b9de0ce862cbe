"""The stop band of a nanobeam or a grating, from the two modes that bound it at the edge of the zone.

The width of a weak grating's stop band is the small difference of two frequencies, whose discretization
errors nearly cancel. It can therefore be resolved far below the accuracy of either, but it needs a tighter
eigensolver and its own test of convergence. Both modes are solved again at the zone edge alone, on the same
sequence of grids as in `convergence`, until their difference has converged.

Frequencies are a/λ, k is in units of 2π/a, and bands are numbered from 1. A width is a gap–midgap ratio.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.fourier import coefficients, table_indices
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.pwe.convergence import BASIS_GROWTH
from fabkit.solvers.pwe.gaps import Gap, gap_midgap_ratio
from fabkit.solvers.slab.bands import SlabBands, label_modes
from fabkit.solvers.slab.convergence import SlabProblem, initial_basis_size, max_basis_size
from fabkit.solvers.slab.eigen import GUARD_MODES, RitzModes
from fabkit.solvers.slab.plane import plane_basis

ZONE_EDGE = 0.5
"""The kx of the edge of the Brillouin zone, at which the first-order Bragg condition holds."""
AXIAL_ZONE_EDGE = np.array([[ZONE_EDGE, 0.0]])
"""The k-point at the zone edge of a nanobeam or a grating, in units of 2π/a."""
RESOLUTION = 2e-6
"""The eigensolver's relative tolerance, and so the least error of a width. It is 0.003 nm at 1,550 nm.

Single precision splits the degenerate pair of a uniform strip by up to a quarter of this.
"""

_WEAK_GRATING = 0.05
"""The width below which the splitting at the zone edge is a stop band even if higher-order modes cross it.

So weak a grating couples only modes that are phase-matched, and the fundamental mode is reflected whatever
else the waveguide carries. The limit is a convention, at four times the width of a strong sidewall grating.
"""
_NARROW_WIDTH = 5e-4
"""A narrower gap is refined only to the error that is allowed at this width, which saves the finest grids.
By default that is 0.03 nm at 1,550 nm, far below the scatter between neighbouring gratings on a chip."""
MIN_GRIDS = 4
"""The fewest grids that are solved. The first three cannot resolve 10 nm teeth, and may agree by chance."""
_GRID_RATIO = math.sqrt(BASIS_GROWTH)
"""The ratio of the steps of consecutive grids."""


@dataclass(frozen=True, eq=False)
class BraggPair:
    """One of the `bands` at the zone edge, and the next band of the same parity under y → −y.

    Attributes:
        parity: the parity of Hz (TE) or Ez (TM), or 0 if the structure has no such mirror.
        rank: the number of guided bands of that parity below the pair.
        count: the number of modes, of any parity and polarization, that must be solved to include the pair.
        frequencies: the a/λ of the two modes at the zone edge, to the accuracy of the bands.
    """

    bands: SlabBands
    parity: int
    rank: int
    count: int
    frequencies: Floats

    @property
    def is_weak(self) -> bool:
        """Whether the splitting of the pair is that of a weak grating."""
        return gap_midgap_ratio(*self.frequencies.tolist()) < _WEAK_GRATING

    def solve(self, problem: SlabProblem, kx: float, guess: Fields | None) -> tuple[Floats, Fields]:
        """Return the pair's a/λ, which are NaN unless both modes are guided, and the fields of all modes."""
        pair, fields = self.modes(problem, kx, guess)
        return pair.frequencies if len(pair.frequencies) == 2 else np.full(2, np.nan), fields

    def modes(
        self, problem: SlabProblem, kx: float, guess: Fields | None, tolerance: float = RESOLUTION
    ) -> tuple[RitzModes, Fields]:
        """Return those modes of the pair that are guided, and the fields of all modes."""
        k_point = np.array([kx, 0.0])
        modes, _ = problem.solve(k_point, guess, tolerance)
        labels, is_te = label_modes(problem, k_point, modes), self.bands.polarization == "TE"
        selected = modes.guided & (labels.te == is_te)
        if self.parity:  # The labels hold the parity of E, which is opposite to that of Hz.
            selected &= labels.parities[0] == (-self.parity if is_te else self.parity)
        rows = np.flatnonzero(selected)[self.rank : self.rank + 2]
        pair = RitzModes(
            modes.frequencies[rows], modes.cutoff_offsets[rows], modes.vectors[rows], modes.guided_limit
        )
        return pair, modes.vectors

    @property
    def detuning(self) -> float:
        """The distance δk from the zone edge at which `group_index` solves the pair."""
        return float(np.clip(2 * np.ptp(self.frequencies), 0.002, 0.01))

    def group_index(self) -> float:
        """Return the group index of the underlying waveguide, or NaN if the bands do not determine it.

        Coupled-mode theory gives the half-splitting S of the pair at a distance δk from the zone edge as
        S² = S₀² + (δk / n_g)² (Yariv, IEEE J. Quantum Electron. 9, 919, 1973). Group-velocity dispersion
        shifts both bands alike, and cancels. δk is chosen so that the two terms are comparable, between
        0.002, where the eigensolver's error is 0.1% of S, and 0.01, beyond which other bands may interfere.
        """
        problem = replace(self.bands.problem, count=self.count)
        detuning, half_splittings = self.detuning, []
        for kx in (ZONE_EDGE, ZONE_EDGE - detuning):
            guess = self.bands.reduced.modes(np.array([kx, 0.0]), GUARD_MODES, full_basis=True).vectors
            half_splittings.append(np.ptp(self.solve(problem, kx, guess)[0]) / 2)
        increase = half_splittings[1] ** 2 - half_splittings[0] ** 2
        return detuning / math.sqrt(increase) if increase > 0 else math.nan

    def converged_width(self, tolerance: float) -> tuple[float, float]:
        """Return the width and its estimated error, after refining until that is `tolerance` times the width.

        Teeth that are finer than the grid converge irregularly, and only to first order in its step. So the
        error is the sum of the changes still to come at that order, predicted from each of the last two
        changes, whichever gives more. The error of the polynomials in z is measured on the second grid.
        Refinement also ends at the largest basis. The width is NaN if the pair is not guided on some grid.
        """
        problem = replace(self.bands.problem, count=self.count)
        layout = problem.layout
        size = initial_basis_size(layout.medium.cell, self.count, layout.periodicity)
        max_size = max_basis_size(self.count, problem.depth.size, layout.periodicity)
        widths: list[float] = []
        fields, depth_error = None, 0.0
        while True:
            coarser, problem = problem, replace(problem, plane=plane_basis(layout, size))
            guess = None if fields is None else problem.transfer_fields(fields, coarser)
            pair, fields = self.solve(problem, ZONE_EDGE, guess)
            widths.append(gap_midgap_ratio(*pair.tolist()))
            if len(widths) == 2:
                finer = problem.with_higher_degree(2)
                pair, _ = self.solve(finer, ZONE_EDGE, finer.transfer_fields(fields, problem))
                depth_error = abs(gap_midgap_ratio(*pair.tolist()) - widths[-1])
            size *= _GRID_RATIO if layout.periodicity == "grating" else BASIS_GROWTH
            if len(widths) < 2 or (len(widths) < MIN_GRIDS and size <= max_size):
                continue
            changes = np.abs(np.diff(widths[-3:]))[::-1]
            grid_error = float((changes / _GRID_RATIO ** np.arange(len(changes))).max()) / (_GRID_RATIO - 1)
            if not grid_error > tolerance * max(widths[-1], _NARROW_WIDTH) or size > max_size:
                return widths[-1], math.hypot(grid_error, depth_error) + RESOLUTION


def bragg_pair(bands: SlabBands, band: int) -> BraggPair | None:
    """Return the pair of modes around the gap above `band`, or None unless both are guided at the edge."""
    k_point = np.array([ZONE_EDGE, 0.0])
    (frequencies,), (parities,) = bands.frequencies_and_parities(k_point[None], np.array([[1.0, 0.0]]))
    alike = np.flatnonzero((parities == parities[band - 1]) & np.isfinite(frequencies))
    rank = int((alike < band - 1).sum())
    if len(alike) < rank + 2 or alike[rank] != band - 1:
        return None
    pair = frequencies[alike[rank : rank + 2]]
    # A mode within 1% above the pair is solved too, since it may lie below on another grid.
    count = int((bands.reduced.modes(k_point, GUARD_MODES).frequencies < 1.01 * pair[1]).sum())
    return BraggPair(bands, int(parities[band - 1]), rank, count, pair)


def refine_first_gap(bands: SlabBands, gap: Gap, accuracy: float, keeps_edges: bool = False) -> Gap:
    """Return the `gap` above the first band, with a converged width and with `width_error` set.

    The width may err by 20 times the `accuracy` of a frequency, but by no less than 1% and no more than 10%
    of itself. The gap is returned unchanged if the errors of its edges already ensure that, or if it is not
    set by the zone edge. Its midgap frequency is always kept. With `keeps_edges`, which suits a fixed basis,
    the width is kept too, and its difference from the converged one is added to the error.
    """
    tolerance = float(np.clip(20 * accuracy, 0.01, 0.1))
    if gap.error <= tolerance * gap.relative_width or (pair := bragg_pair(bands, 1)) is None:
        return gap
    lower, upper = pair.frequencies.tolist()
    midgap, k_point = (lower + upper) / 2, (ZONE_EDGE, 0.0)
    is_set_by_pair = np.allclose([gap.lower, gap.upper], pair.frequencies, rtol=accuracy / 10, atol=0)
    if not (is_set_by_pair or (pair.is_weak and pair.group_index() > 0)):
        return gap
    gap = Gap(lower, upper, gap.below, gap.lower_error, gap.upper_error, k_point, k_point)
    if not _has_first_order_coupling(bands):
        return replace(gap, lower=midgap, upper=midgap)
    width, error = pair.converged_width(tolerance)
    if math.isnan(width + error):
        return gap
    if keeps_edges:
        return replace(gap, width_error=error + abs(gap.relative_width - width))
    return replace(gap, lower=midgap * (1 - width / 2), upper=midgap * (1 + width / 2), width_error=error)


def _has_first_order_coupling(bands: SlabBands) -> bool:
    """Return whether ε has a Fourier component of odd order along x, without which the pair is degenerate.

    A uniform strip has none, nor has a cell that holds two equal periods. Components below 1e-7 of the mean ε
    are rounding errors of the geometry.
    """
    orders = (3, 8)
    magnitudes = np.abs(coefficients(bands.medium, orders)[0])
    return bool(magnitudes[table_indices(orders)[..., 0] % 2 == 1].max() > 1e-7 * magnitudes.max())
