"""A cell's gap as the screening solvers see it, and how each pixel would move its edges."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.crystals.pixels.problem import Below, GapEdges, PixelProblem
from fabkit.geometry.cell import Polarization
from fabkit.solvers.pwe.batched import Amplitudes, plane_waves
from fabkit.solvers.pwe.screening import Raster, screen_of

K_POINTS = {
    "triangular": np.array([(0, 0), (9, 0), (0, 9), (9, 9), (12, 6), (11, 4), (11, 7), (-4, 7)]) / 18,
    "square": np.array([(0, 0), (2, 0), (0, 2), (2, 2), (2, 1), (1, 2), (1, 1), (1, -1)]) / 4,
}
"""Γ, every M and K (or X and M), and the places between them where a cell of low symmetry has its edges."""
INNER_K_POINTS = {
    "triangular": np.array([(2, 1), (1, 2), (-1, 1), (2, 0), (0, 2), (2, 2)]) / 6,
    "square": np.array([(2, 0), (0, 2), (1, 3), (3, -1)]) / 8,
}
"""Added from the third band up, whose edges often lie inside the zone."""

_WARM, _COLD = 3e-3, 3e-4
_NEAR = 0.1
"""A frequency further than this share from the gap is not followed."""


@dataclass(frozen=True, eq=False)
class ScreenedModes(GapEdges):
    """The modes of one cell, which may be grey.

    Attributes:
        logs: for each polarisation, ln(a/λ) as (k-points, modes).
    """

    grey: Floats
    logs: Mapping[Polarization, Floats]
    fields: Mapping[Polarization, Amplitudes]
    ceiling: float
    lower: float
    upper: float


@dataclass(frozen=True, eq=False)
class Edges:
    """The frequencies next to a gap, as ln(a/λ), and their change with each pixel.

    Attributes:
        logs: (edges,), of which the first `lower_count` lie under the gap.
        changes: (edges, size, size). Only sums over opposite pixels have a meaning.
    """

    logs: Floats
    changes: Floats
    lower_count: int

    def softened(self, logs: Floats, softness: float) -> Floats:
        """The gap in `logs` (edges, ...), with each edge blurred so that the runners-up count too."""
        lower, upper = logs[: self.lower_count], logs[self.lower_count :]
        return -_soft_maximum(-upper, softness) - _soft_maximum(lower, softness)

    def gradient(self, softness: float) -> Floats:
        """Of the softened gap, as (size, size)."""
        lower, upper = self.logs[: self.lower_count], self.logs[self.lower_count :]
        down, up = np.exp((lower - lower.max()) / softness), np.exp((upper.min() - upper) / softness)
        return np.tensordot(np.concatenate([-down / down.sum(), up / up.sum()]), self.changes, 1)


def _soft_maximum(values: Floats, softness: float) -> Floats:
    top = values.max(axis=0)
    return top + softness * np.log(np.exp((values - top) / softness).sum(axis=0))


class Scorer:
    """Scores cells for one gap. A pixel's grey g, from 0 to 1, stands for the permittivity ε^g.

    `known` gives a cell's verified edges, as `Candidate.edges`. Their k-points are watched too, and the first
    cell that is read must be that one: its errors are taken off all later readings.
    """

    def __init__(
        self,
        problem: PixelProblem,
        raster: Raster,
        below: Below,
        middle: float,
        known: Mapping[Polarization, list[list[float]]] | None = None,
    ) -> None:
        self.problem, self.below, self._known = problem, below, known
        self.epsilons = problem.epsilons(middle)
        self.evaluations = 0
        self._corrections: dict[Polarization, Floats] = {}
        self._screens = {}
        for name, band in below.items():
            k_points = K_POINTS[problem.lattice]
            if band >= 3:
                k_points = np.vstack([k_points, INNER_K_POINTS[problem.lattice]])
            if known:
                k_points = np.vstack([k_points, _new_points(np.array(known[name])[:, 1:], k_points)])
            self._screens[name] = screen_of(raster, name, k_points, band + 1)

    def read(self, grey: Floats, start: ScreenedModes | None = None) -> ScreenedModes:
        """Solve a cell, starting from the modes of a similar one if there is one."""
        self.evaluations += 1
        logs, fields = {}, {}
        for name, screen in self._screens.items():
            band = self.below[name]
            guess = start.fields[name] if start else plane_waves(screen.lengths, band + 1)
            values, fields[name] = screen.solve(self.epsilons[name] ** grey, guess, _WARM if start else _COLD)
            logs[name] = np.log(np.maximum(values, 1e-6)) / 2
            if self._known and name not in self._corrections:
                seen = logs[name][:, band - 1].max(), logs[name][:, band].min()
                errors = np.log(np.array(self._known[name])[:, 0]) - seen
                self._corrections[name] = np.repeat(errors, (band, values.shape[1] - band))
            logs[name] += self._corrections.get(name, 0.0)
        lower = math.exp(max(logs[name][:, band - 1].max() for name, band in self.below.items()))
        upper = math.exp(min(logs[name][:, band].min() for name, band in self.below.items()))
        return ScreenedModes(
            grey, logs, fields, self.problem.ceiling, lower, min(upper, self.problem.ceiling)
        )

    def slopes(self, reading: ScreenedModes) -> Edges:
        """The edges, with their derivatives by each pixel's grey."""
        factors = {name: value**reading.grey * math.log(value) for name, value in self.epsilons.items()}
        return self._edges(reading, factors)

    def flips(self, reading: ScreenedModes) -> Edges:
        """The edges of a cell without greys, with the change that flipping each pixel would make.

        In TE a flipped pixel alters its own field, by (η + S)/(η′ + S) as any small inclusion does. η and η′
        are its 1/ε before and after, and S, that of its surroundings, is near their geometric mean.
        """
        grey, factors = reading.grey, {}
        for name, value in self.epsilons.items():
            before, after = value**grey, value ** (1 - grey)
            factors[name] = after - before
            if name == "TE":
                around = grey + sum(np.roll(grey, step, axis) for step in (1, -1) for axis in (0, 1))
                surroundings = 0.75 * value ** (-around / 5)
                factors[name] *= before / after * (1 / before + surroundings) / (1 / after + surroundings)
        return self._edges(reading, factors)

    def _edges(self, reading: ScreenedModes, factors: Mapping[Polarization, Floats]) -> Edges:
        """`factors` turn derivatives by ε into the changes that are wanted."""
        sides: tuple[list[tuple[Floats, Floats]], ...] = ([], [])
        for name, screen in self._screens.items():
            logs = reading.logs[name]
            slopes = screen.slopes(self.epsilons[name] ** reading.grey, reading.fields[name])
            under = np.arange(logs.shape[1]) < self.below[name]
            lower = under & (logs > math.log(reading.lower) - _NEAR)
            upper = ~under & (logs < math.log(reading.upper) + _NEAR)
            for side, near in zip(sides, (lower, upper), strict=True):
                scale = np.exp(-2 * logs[near])[:, None, None] / 2
                side.append((logs[near], slopes[near] * scale * factors[name]))
        if reading.ceiling < math.inf:
            sides[1].append((np.log([reading.ceiling]), np.zeros((1, *reading.grey.shape))))
        logs, changes = map(np.concatenate, zip(*sides[0], *sides[1], strict=True))
        return Edges(logs, changes, sum(len(part) for part, _ in sides[0]))


def _new_points(wanted: Floats, k_points: Floats) -> Floats:
    """Those of `wanted` that are not among ±`k_points`, nor next to one."""
    apart = wanted[:, None] - np.vstack([k_points, -k_points])
    return wanted[np.abs(apart - np.rint(apart)).max(axis=2).min(axis=1) > 0.01]
