"""One polarisation's guided bands at any k-point. A band is NaN where it is not guided."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.core.progress import tracked_map
from fabkit.geometry.cell import Polarization
from fabkit.geometry.fourier import Medium
from fabkit.geometry.symmetry import Operation, Symmetry
from fabkit.solvers.numerics.linalg import Output, inner_products
from fabkit.solvers.pwe.mirrors import fold_with_mirrors, reflection
from fabkit.solvers.slab.convergence import SlabProblem
from fabkit.solvers.slab.derivatives import LogDerivatives, group_velocities, log_derivatives, perturbations
from fabkit.solvers.slab.eigen import RitzModes
from fabkit.solvers.slab.layout import SlabLayout
from fabkit.solvers.slab.reduced import ReducedSlab

_MIXED = 0.25
"""A mode whose smaller part is above this is one of a pair that an anticrossing has mixed."""
AT_GAMMA = 1e-4
"""Closer to Γ than this, a band without a cut-off lies on the light line to 1e-6, and no other is guided."""
_POLISHED = 1e-6
_ROUGH = 1e-4  # enough for shares of energy, which only scale small corrections


@dataclass(frozen=True, eq=False)
class Levels:
    """The modes at one k-point without their fields. `parities` has an entry for each mirror that keeps k."""

    frequencies: Floats
    cutoffs: Floats
    te: Bools
    parities: dict[int, Ints]


def labelled(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Levels:
    layout, parities = problem.layout, {}
    if mirrors := layout.symmetry.mirrors:
        rotations = np.array([mirror.rotation for mirror in mirrors])
        moves = (rotations @ k_point - k_point) @ layout.medium.cell.vectors.T
        misses = np.abs(moves - np.rint(moves) * (layout.periodicity == "crystal")).max(axis=1)
        for index in np.flatnonzero(misses < 1e-9).tolist():
            parities[index] = electric_parities(problem, k_point, modes, mirrors[index])
    return Levels(modes.frequencies, modes.cutoffs, te_like(problem, k_point, modes), parities)


def te_like(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Bools:
    """Whether the larger part of each mode's magnetic energy has even s and odd h."""
    depth = problem.depth
    if depth.sector is not None:
        return np.full(len(modes.frequencies), depth.sector == "TE")
    operator = problem.at(k_point)
    admittances = operator.admittances(modes.clipped)
    even = np.concatenate([depth.s.even, ~depth.h.even])[:, None]
    parts = modes.vectors * even, modes.vectors * ~even
    te, tm = (inner_products(part, operator.mass(part, admittances)) for part in parts)
    return larger_part(te / (te + tm))


def electric_parities(problem: SlabProblem, k_point: Floats, modes: RitzModes, mirror: Operation) -> Ints:
    """+1 where the mirror leaves the vector E as it is, and −1 where it reverses it. It reverses ŝ."""
    image = reflection(problem.layout.medium.cell, mirror, problem.plane.indices, k_point)
    signs = np.repeat([-1, 1], [len(problem.depth.s), len(problem.depth.h)])[:, None]
    fields = modes.vectors
    mirrored = np.take(fields, image.partners, axis=-1) * (signs * image.phases)
    even_fractions = (1 + inner_products(fields, mirrored) / inner_products(fields, fields)) / 2
    return np.where(larger_part(even_fractions), 1, -1)


def larger_part(shares: Floats) -> Bools:
    """Whether each share is over a half, except that two mixed neighbours go one to each side.

    Where two modes mix half and half, both shares may be just over a half. One kind would then have a
    band too many at that k-point, which would close its gap.
    """
    chosen = shares > 0.5
    mixed = np.abs(shares - 0.5) < 0.5 - _MIXED
    first = 0
    while first < len(shares) - 1:
        pair = shares[first : first + 2]
        if mixed[first : first + 2].all() and abs(pair.sum() - 1) < _MIXED:
            chosen[first : first + 2] = np.arange(2) == pair.argmax()
            first += 1
        first += 1
    return chosen


@dataclass(frozen=True, eq=False)
class SlabBands:
    """The `BandSurfaces` of a slab.

    Attributes:
        parity: if ±1, only the modes of that parity in y, along the axis of a beam or a grating.
        solved: what is known at each folded k-point. Between unequal claddings, TE and TM share it.
    """

    reduced: ReducedSlab
    polarization: Polarization
    count: int
    parity: int = 0
    solved: dict[tuple[float, ...], Levels] = field(default_factory=dict, repr=False)

    @property
    def problem(self) -> SlabProblem:
        return self.reduced.problem

    @property
    def layout(self) -> SlabLayout:
        return self.problem.layout

    @property
    def medium(self) -> Medium:
        return self.layout.medium

    @property
    def symmetry(self) -> Symmetry:
        return self.layout.symmetry

    @property
    def plane_waves(self) -> int:
        return len(self.problem.plane)

    @cached_property
    def errors(self) -> Floats:
        """Each band's estimated relative error. A band that is guided at no anchor has the largest."""
        errors, known = np.zeros(self.count), self.reduced.errors
        for levels in self._levels(self.layout.anchors):
            rows = self._rows(levels)
            rows = rows[(levels.cutoffs[rows] < 0) & (rows < len(known))]
            errors[: len(rows)] = np.maximum(errors[: len(rows)], known[rows])
        return np.where(errors > 0, errors, errors.max() or known.max())

    def folded(self, k_points: Floats) -> tuple[Floats, Floats]:
        return self.layout.folded(k_points)

    def light_line(self, k_points: Floats) -> Floats:
        """The a/λ under which a mode is guided. For a beam, its background film may lower it."""
        folded, _ = self.folded(k_points)
        return np.array([self.layout.light_line(k, self.problem.depth.sector) for k in folded])

    def frequencies(self, k_points: Floats) -> Floats:
        """(k-points, bands). Equivalent k-points are solved once."""
        return self.frequencies_in_wedge(self.folded(k_points)[0])

    def frequencies_in_wedge(self, k_points: Floats) -> Floats:
        table = np.full((len(k_points), self.count), np.nan)
        for row, k_point, levels in zip(table, k_points, self._levels(k_points), strict=True):
            rows = self._guided_rows(levels)
            row[: len(rows)] = levels.frequencies[rows]
            if not len(rows) and self._on_light_line(k_point):
                row[0] = self.layout.light_line(k_point, self.problem.depth.sector)
        return table

    def cutoffs(self, k_points: Floats) -> Floats:
        """(k-points, bands), negative where a band is guided, and smooth where it enters the light cone."""
        table = np.ones((len(k_points), self.count))
        for row, levels in zip(table, self._levels(self.folded(k_points)[0]), strict=True):
            rows = self._rows(levels)
            row[: len(rows)] = levels.cutoffs[rows]
        return table

    def listed(self, k_points: Floats, directions: Floats | None = None) -> tuple[Floats, Ints]:
        """Frequencies, and the parity of Hz (TE) or Ez (TM) under the mirror along `directions`, or 0."""
        folded, choices = fold_with_mirrors(self, k_points, directions)
        frequencies = self.frequencies_in_wedge(folded)
        parities = np.zeros(frequencies.shape, dtype=np.int64)
        for row, choice, levels in zip(parities, choices, self._levels(folded), strict=True):
            row[0] = choice >= 0  # a band that lies on the light line is the fundamental one, and is even
            if choice in levels.parities:
                rows = self._guided_rows(levels)
                row[: len(rows)] = self._sign * levels.parities[choice][rows]
        return frequencies, parities * ~np.isnan(frequencies)

    def group_velocities(self, k_points: Floats, directions: Floats) -> Floats:
        """∇ω in units of c, (k-points, bands, 2). Where bands meet, it is taken a step along `directions`."""
        folded, turns = self.folded(k_points + 1e-5 * directions)

        def solve(k_point: Floats) -> Floats:
            velocities, modes = np.full((self.count, 2), np.nan), self.modes(k_point)
            if len(modes.frequencies):
                velocities[: len(modes.frequencies)] = group_velocities(self.problem, k_point, modes)
            elif k_point.any() and self._on_light_line(k_point):
                velocities[0] = k_point / np.hypot(*k_point) / self.layout.film.cladding_index
            return velocities

        return np.array(self._each("Group velocities", solve, list(folded))) @ turns

    def derivatives(self, k_points: Floats) -> LogDerivatives:
        """∂ln ω/∂ln of each ε and of the thickness, each (k-points, bands)."""
        changes = perturbations(self.problem)

        def solve(k_point: Floats) -> Floats:
            table, modes = np.full((len(changes) + 3, self.count), np.nan), self.modes(k_point, _ROUGH)
            if len(modes.frequencies):
                table[:, : len(modes.frequencies)] = log_derivatives(self.problem, changes, k_point, modes)
            elif self._on_light_line(k_point):
                table[:, 0] = [0] * len(changes) + [-0.25, -0.25, 0]
            return table

        tables = self._each("Derivatives", solve, list(self.folded(k_points)[0]))
        *materials, above, below, thickness = np.stack(tables, axis=1)
        return LogDerivatives(dict(zip(changes, materials, strict=True)), above, below, thickness)

    def modes(self, k_point: Floats, tolerance: float = _POLISHED) -> RitzModes:
        """The guided modes with their fields, solved in the whole basis, at a k-point that is folded."""
        if np.hypot(*k_point) < AT_GAMMA:
            return RitzModes(np.empty(0), np.empty(0), np.empty(0), 0.0)
        if self._off_axis(k_point):
            return self.selected(k_point, self.problem.solve(k_point, None, tolerance)[0])
        return self.selected(k_point, self.reduced.polished(k_point, tolerance))

    def selected(self, k_point: Floats, modes: RitzModes) -> RitzModes:
        """Of all the sector's modes, the guided ones of these bands."""
        rows = self._guided_rows(labelled(self.problem, k_point, modes))
        return RitzModes(modes.frequencies[rows], modes.cutoffs[rows], modes.vectors[rows], modes.ceiling)

    @property
    def _sign(self) -> int:
        """A mirror that keeps E keeps Ez, and reverses Hz."""
        return -1 if self.polarization == "TE" else 1

    def _rows(self, levels: Levels) -> Ints:
        own = levels.te if self.polarization == "TE" else ~levels.te
        if self.parity and 0 in levels.parities:
            own = own & (self._sign * levels.parities[0] == self.parity)
        rows = np.flatnonzero(own)
        return rows[(rows < self.problem.count) | (levels.cutoffs[rows] >= 0)][: self.count]

    def _guided_rows(self, levels: Levels) -> Ints:
        rows = self._rows(levels)
        return rows[levels.cutoffs[rows] < 0]

    def _on_light_line(self, k_point: Floats) -> bool:
        """Whether the first band is guided here, but too close under the light line to be solved."""
        film, cell = self.layout.film, self.medium.cell
        if not film.symmetric or self.parity < 0:
            return False
        if self.layout.periodicity == "beam":
            return cell.epsilons[0] == cell.background == film.above
        near = np.array([[10 * AT_GAMMA, 0.0]])
        return bool(np.hypot(*k_point) < AT_GAMMA and self.cutoffs(near)[0, 0] < 0)

    def _levels(self, k_points: Floats) -> list[Levels]:
        keys = list(map(tuple, (k_points.round(11) + 0.0).tolist()))
        new = {key: k for key, k in zip(keys, k_points, strict=True) if key not in self.solved}

        def solve(k_point: Floats) -> Levels:
            if np.hypot(*k_point) < AT_GAMMA:
                return Levels(np.empty(0), np.empty(0), np.empty(0, dtype=bool), {})
            if self._off_axis(k_point):
                return labelled(self.problem, k_point, self.problem.solve(k_point, None, _POLISHED)[0])
            return labelled(self.reduced.inner, k_point, self.reduced.modes(k_point, 2))

        self.solved.update(zip(new, self._each("Guided bands", solve, list(new.values())), strict=True))
        return [self.solved[key] for key in keys]

    def _off_axis(self, k_point: Floats) -> bool:
        """A grating's reduced basis is built for ky = 0."""
        return self.layout.periodicity == "grating" and bool(k_point[1])

    def _each(self, label: str, function: Callable[[Floats], Output], k_points: list[Floats]) -> list[Output]:
        return tracked_map(label, function, k_points, self.problem.map) if k_points else []
