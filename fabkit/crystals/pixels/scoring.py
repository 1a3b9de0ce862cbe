"""A cell's gap according to the fast screening solvers, and the sensitivity of its edges to each pixel.

The screening solvers are approximate 2D plane-wave solvers that sample only a few k-points. A cell is an
array `grey` of shape (size, size), in which a value g from 0 to 1 stands for the permittivity ε^g, where ε is
that of the solid. Frequencies are handled as ln(a/λ), so that a difference is close to a relative gap width.
`below` maps each polarisation of the gap to the number of the band under it, counted from 1.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.pixels.problem import Below, GapEdges, PixelProblem
from fabkit.geometry.cell import Polarization
from fabkit.solvers.pwe.screening import Amplitudes, PixelRaster, initial_fields, screening_solver

K_POINTS = {
    "triangular": np.array([(0, 0), (9, 0), (0, 9), (9, 9), (12, 6), (11, 4), (11, 7), (-4, 7)]) / 18,
    "square": np.array([(0, 0), (2, 0), (0, 2), (2, 2), (2, 1), (1, 2), (1, 1), (1, -1)]) / 4,
}
"""The k-points that are screened, in the reciprocal basis: Γ, every M and K (or X and M), and the points
between them at which a cell of low symmetry tends to have its band edges.
"""
INNER_K_POINTS = {
    "triangular": np.array([(2, 1), (1, 2), (-1, 1), (2, 0), (0, 2), (2, 2)]) / 6,
    "square": np.array([(2, 0), (0, 2), (1, 3), (3, -1)]) / 8,
}
"""These are added for gaps above the third or a higher band, whose edges often lie inside the zone."""

_WARM_TOLERANCE = 3e-3
"""The eigensolver's tolerance when it starts from the modes of a similar cell. It is loose for speed, since
the scores only steer the search and the best cells are verified.
"""
_COLD_TOLERANCE = 3e-4
"""The tolerance when it starts from plane waves. Later solves build on this one, so it is tighter."""
_EDGE_WINDOW = 0.1
"""Modes further than this from the gap, in ln(a/λ), are ignored when changes are ranked. The value is a
heuristic: a wider window costs time, and a narrower one misses modes that a change moves into the gap.
"""


@dataclass(frozen=True, eq=False)
class ScreenedModes(GapEdges):
    """The modes of the cell `grey` at the screened k-points, and the edges of its gap.

    Attributes:
        log_frequencies: ln(a/λ) for each polarisation, (k-points, modes).
        fields: the modes' plane-wave amplitudes, from which the solve of a similar cell can start.
    """

    grey: Floats
    log_frequencies: Mapping[Polarization, Floats]
    fields: Mapping[Polarization, Amplitudes]
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class EdgeModes:
    """The modes next to a gap, and how each pixel changes their frequencies.

    Attributes:
        log_frequencies: ln(a/λ), (modes,). The first `lower_count` lie below the gap.
        changes: the change in ln(a/λ), (modes, size, size). Only sums over pixels that inversion exchanges
            are meaningful.
    """

    log_frequencies: Floats
    changes: Floats
    lower_count: int

    def soft_width(self, trial: Floats, softness: float) -> Floats:
        """Return the gap's width in ln(a/λ) for `trial` values (modes, ...) of `log_frequencies`.

        Each edge is a soft maximum, so modes within about `softness` of it count too.
        """
        lower, upper = trial[: self.lower_count], trial[self.lower_count :]
        return -_soft_maximum(-upper, softness) - _soft_maximum(lower, softness)

    def gradient(self, softness: float) -> Floats:
        """Return the gradient of `soft_width` with respect to the pixels, (size, size)."""
        lower, upper = self.log_frequencies[: self.lower_count], self.log_frequencies[self.lower_count :]
        below, above = np.exp((lower - lower.max()) / softness), np.exp((upper.min() - upper) / softness)
        return np.tensordot(np.concatenate([-below / below.sum(), above / above.sum()]), self.changes, 1)


def _soft_maximum(values: Floats, softness: float) -> Floats:
    """Return the log-sum-exp s · ln Σ exp(v / s) along the first axis, where s is `softness`."""
    top = values.max(axis=0)
    return top + softness * np.log(np.exp((values - top) / softness).sum(axis=0))


class GapScorer:
    """Solves a sequence of similar cells for one gap, whose mid-gap frequency a/λ is near `middle`.

    `verified_edges` are one cell's converged band edges, as [[lower, k1, k2], [upper, k1, k2]] for each
    polarisation. Their k-points are then screened too. That cell must be the first to be solved, and the
    screening error that it shows is subtracted from all results. `evaluations` counts the cells that have
    been solved.
    """

    def __init__(
        self,
        problem: PixelProblem,
        raster: PixelRaster,
        below: Below,
        middle: float,
        verified_edges: Mapping[Polarization, list[list[float]]] | None = None,
    ) -> None:
        self.problem, self.below, self._verified_edges = problem, below, verified_edges
        self.epsilons = problem.epsilons(middle)
        self.evaluations = 0
        self._corrections: dict[Polarization, Floats] = {}
        self._screens = {}
        for name, band in below.items():
            k_points = K_POINTS[problem.lattice]
            if band >= 3:
                k_points = np.vstack([k_points, INNER_K_POINTS[problem.lattice]])
            if verified_edges:
                k_points = _add_k_points(k_points, np.array(verified_edges[name])[:, 1:])
            self._screens[name] = screening_solver(raster, name, k_points, band + 1)

    def solve(self, grey: Floats, start: ScreenedModes | None = None) -> ScreenedModes:
        """Return the modes of a cell, starting from those of a similar one if `start` is given.

        In a slab, the gap's upper edge is limited to the light line, `problem.max_frequency`.
        """
        self.evaluations += 1
        logs, fields = {}, {}
        for name, screen in self._screens.items():
            band = self.below[name]
            guess = start.fields[name] if start else initial_fields(screen.wavenumbers, band + 1)
            tolerance = _WARM_TOLERANCE if start else _COLD_TOLERANCE
            eigenvalues, fields[name] = screen.solve(self.epsilons[name] ** grey, guess, tolerance)
            logs[name] = np.log(np.maximum(eigenvalues, 1e-6)) / 2  # The eigenvalues are (a/λ)², and 0 at Γ.
            if self._verified_edges and name not in self._corrections:
                screened = logs[name][:, band - 1].max(), logs[name][:, band].min()
                errors = np.log(np.array(self._verified_edges[name])[:, 0]) - screened
                self._corrections[name] = np.repeat(errors, (band, eigenvalues.shape[1] - band))
            logs[name] += self._corrections.get(name, 0.0)
        lower = math.exp(max(logs[name][:, band - 1].max() for name, band in self.below.items()))
        upper = math.exp(min(logs[name][:, band].min() for name, band in self.below.items()))
        return ScreenedModes(grey, logs, fields, lower, min(upper, self.problem.max_frequency))

    def slopes(self, modes: ScreenedModes) -> EdgeModes:
        """Return the modes next to the gap, with ∂ln(a/λ)/∂g for the grey value g of each pixel."""
        factors = {name: epsilon**modes.grey * math.log(epsilon) for name, epsilon in self.epsilons.items()}
        return self._edge_modes(modes, factors)

    def flips(self, modes: ScreenedModes) -> EdgeModes:
        """Return the modes next to a binary cell's gap, with the change that flipping each pixel would make.

        The change is ∂ln(a/λ)/∂ε times the change of ε, from ε₁ to ε₂. In TE it is also multiplied by (ε₁/ε₂)
        · (1/ε₁ + S)/(1/ε₂ + S), the local-field factor of a small inclusion, since a flipped pixel alters its
        own electric field. S stands for the pixel's surroundings, and is taken empirically as 0.75 times the
        geometric mean of 1/ε over the pixel and its four neighbours.
        """
        grey, factors = modes.grey, {}
        for name, epsilon in self.epsilons.items():
            before, after = epsilon**grey, epsilon ** (1 - grey)
            factors[name] = after - before
            if name == "TE":
                solid_count = grey + sum(np.roll(grey, step, axis) for step in (1, -1) for axis in (0, 1))
                surroundings = 0.75 * epsilon ** (-solid_count / 5)
                factors[name] *= before / after * (1 / before + surroundings) / (1 / after + surroundings)
        return self._edge_modes(modes, factors)

    def _edge_modes(self, modes: ScreenedModes, factors: Mapping[Polarization, Floats]) -> EdgeModes:
        """Return the modes next to the gap, with ∂ln(a/λ)/∂ε of each pixel multiplied by its `factors`.

        The solver differentiates its eigenvalue (a/λ)², so its derivatives are divided by 2 (a/λ)². A slab's
        light line is included as an upper edge that no pixel can move.
        """
        sides: tuple[list[tuple[Floats, Floats]], ...] = ([], [])
        for name, screen in self._screens.items():
            logs = modes.log_frequencies[name]
            slopes = screen.pixel_derivatives(self.epsilons[name] ** modes.grey, modes.fields[name])
            is_below = np.arange(logs.shape[1]) < self.below[name]
            lower = is_below & (logs > math.log(modes.lower) - _EDGE_WINDOW)
            upper = ~is_below & (logs < math.log(modes.upper) + _EDGE_WINDOW)
            for side, near in zip(sides, (lower, upper), strict=True):
                scale = np.exp(-2 * logs[near])[:, None, None] / 2
                side.append((logs[near], slopes[near] * scale * factors[name]))
        if self.problem.max_frequency < math.inf:
            sides[1].append((np.log([self.problem.max_frequency]), np.zeros((1, *modes.grey.shape))))
        logs, changes = map(np.concatenate, zip(*sides[0], *sides[1], strict=True))
        return EdgeModes(logs, changes, sum(len(part) for part, _ in sides[0]))


def _add_k_points(k_points: Floats, wanted: Floats) -> Floats:
    """Return `k_points`, followed by those of `wanted` that are not already equivalent to one of them.

    Two k-points are equivalent if, up to their sign and a reciprocal lattice vector, both of their
    coordinates in the reciprocal basis agree to 0.01.
    """
    offsets = wanted[:, None] - np.vstack([k_points, -k_points])
    is_new = np.abs(offsets - np.rint(offsets)).max(axis=2).min(axis=1) > 0.01
    return np.vstack([k_points, wanted[is_new]])
