"""The guided bands of one polarization of a slab at any k-point, and the labels that sort modes into them.

A band is NaN where it is not guided. Without a mirror plane in z, one problem holds both polarizations, and
each mode is labelled TE-like or TM-like by its magnetic energy. Modes also have parities under vertical
mirror planes.

K-points are Cartesian, in units of 2π/a, and a folded one lies in the irreducible zone. For each plane wave,
a mode's unknowns s(z) and h(z) are the components of D and of H along ŝ, the in-plane unit vector
perpendicular to k + G (see `operator`). The full basis is that of all the plane waves, and the reduced basis
consists of its modes at a few k-points (see `reduced`). The anchors are the k-points at which the errors were
estimated. Bands are numbered from 1.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.core.progress import tracked_map
from fabkit.core.threads import Answer
from fabkit.geometry.cell import POLARIZATIONS, Cell, Polarization
from fabkit.geometry.fourier import Medium
from fabkit.geometry.symmetry import Symmetry, SymmetryOperation
from fabkit.solvers.numerics.linalg import inner_products, match_precision
from fabkit.solvers.pwe.mirrors import fold_with_mirrors, reflection
from fabkit.solvers.slab.convergence import SlabProblem
from fabkit.solvers.slab.derivatives import group_velocities, log_derivatives, perturbed_problem
from fabkit.solvers.slab.eigen import GUARD_MODES, RitzModes
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.layout import SlabLayout
from fabkit.solvers.slab.reduced import ReducedSlab

_MIXING_THRESHOLD = 0.25
"""The fraction of the other polarization or parity above which a mode counts as mixed by an anticrossing.

It lies half-way between a pure mode (0) and complete mixing (0.5). It is also how far from 1 the fractions of
a mixed pair may sum.
"""
GAMMA_RADIUS = 1e-4
"""The |k| below which no mode is solved, because the equations are singular at Γ.

There a band without a cutoff lies on the light line to 1e-6, and no other band is guided.
"""
_FIELD_TOLERANCE = 1e-6
"""The frequency tolerance of a solve in the full basis. A field's error is about its square root, 1e-3."""
_DERIVATIVE_TOLERANCE = 1e-4
"""The looser tolerance for energy fractions. They only scale small corrections, so a 1% error is enough."""


@dataclass(frozen=True, eq=False)
class ModeLabels:
    """The modes at one k-point, without their fields.

    Attributes:
        frequencies: the a/λ of each mode.
        cutoff_offsets: the relative distance from cutoff of `RitzModes`, which is negative for a guided mode.
        te: whether each mode is TE-like.
        parities: the parities ±1 of E under each mirror that leaves k invariant, by the mirror's index.
    """

    frequencies: Floats
    cutoff_offsets: Floats
    te: Bools
    parities: dict[int, Ints]


def label_modes(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> ModeLabels:
    """Return the polarization and parities of `modes`, whose fields are in the basis of `problem`."""
    layout, parities = problem.layout, {}
    if mirrors := layout.symmetry.mirrors:
        rotations = np.array([mirror.rotation for mirror in mirrors])
        shifts = (rotations @ k_point - k_point) @ layout.medium.cell.vectors.T
        mismatches = np.abs(shifts - np.rint(shifts) * (layout.periodicity == "crystal")).max(axis=1)
        for index in np.flatnonzero(mismatches < 1e-9).tolist():
            parities[index] = electric_parities(problem, k_point, modes, mirrors[index])
    return ModeLabels(modes.frequencies, modes.cutoff_offsets, is_te_like(problem, k_point, modes), parities)


def is_te_like(problem: SlabProblem, k_point: Floats, modes: RitzModes) -> Bools:
    """Return whether most of each mode's magnetic energy lies in the TE-like part, with even s and odd h."""
    depth = problem.depth
    if depth.sector is not None:
        return np.full(len(modes.frequencies), depth.sector == "TE")
    operator = problem.at(k_point)
    admittances = operator.admittances(modes.cladding_frequencies)
    projectors = (
        block_diag(*(rows.T @ rows for rows in depth.polarization_part(name))) for name in POLARIZATIONS
    )
    parts = [match_precision(modes.vectors, projector) @ modes.vectors for projector in projectors]
    te, tm = (inner_products(part, operator.mass(part, admittances)) for part in parts)
    return classify_by_majority(te / (te + tm))


def electric_parities(
    problem: SlabProblem, k_point: Floats, modes: RitzModes, mirror: SymmetryOperation
) -> Ints:
    """Return +1 for each mode whose vector E the mirror leaves unchanged, and −1 for each that it reverses.

    A mirror reverses ŝ, so s changes sign relative to h.
    """
    image = reflection(problem.layout.medium.cell, mirror, problem.plane.indices, k_point)
    signs = np.repeat([-1, 1], [len(problem.depth.s), len(problem.depth.h)])[:, None]
    fields = modes.vectors
    mirrored = np.take(fields, image.partners, axis=-1) * (signs * image.phases)
    even_fractions = (1 + inner_products(fields, mirrored) / inner_products(fields, fields)) / 2
    return np.where(classify_by_majority(even_fractions), 1, -1)


def classify_by_majority(fractions: Floats) -> Bools:
    """Return whether each mode belongs to a class (a polarization or a parity), given its fraction in it.

    A mode belongs to the class if its fraction exceeds a half. The exception is a pair of adjacent modes that
    an anticrossing has mixed, of which only the one with the larger fraction belongs. Both fractions could be
    just over a half, and the class would then have a band too many at that k-point, which would close its
    gap.
    """
    chosen = fractions > 0.5
    mixed = np.abs(fractions - 0.5) < 0.5 - _MIXING_THRESHOLD
    first = 0
    while first < len(fractions) - 1:
        pair = fractions[first : first + 2]
        if mixed[first : first + 2].all() and abs(pair.sum() - 1) < _MIXING_THRESHOLD:
            chosen[first : first + 2] = np.arange(2) == pair.argmax()
            first += 1
        first += 1
    return chosen


@dataclass(frozen=True, eq=False)
class SlabBands:
    """The guided bands of one polarization of a slab. It implements `pwe.extrema.BandSurfaces`.

    Attributes:
        count: the number of bands.
        parity: if ±1, only modes of that parity under y → −y are kept, on the axis of a nanobeam or a
            grating.
        label_cache: the labelled modes at each folded k-point solved so far. Without a mirror plane in z, TE
            and TM share it.
    """

    reduced: ReducedSlab
    polarization: Polarization
    count: int
    parity: int = 0
    label_cache: dict[tuple[float, ...], ModeLabels] = field(default_factory=dict, repr=False)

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
        """The number of plane waves in the full basis."""
        return len(self.problem.plane)

    @cached_property
    def errors(self) -> Floats:
        """Each band's estimated relative error. A band that is guided at no anchor gets the largest."""
        errors, mode_errors = np.zeros(self.count), self.reduced.errors
        for labels in self._labels_at(self.layout.anchors):
            rows = self._band_rows(labels)
            rows = rows[(labels.cutoff_offsets[rows] < 0) & (rows < len(mode_errors))]
            errors[: len(rows)] = np.maximum(errors[: len(rows)], mode_errors[rows])
        return np.where(errors > 0, errors, errors.max() or mode_errors.max())

    def fold(self, k_points: Floats) -> tuple[Floats, Floats]:
        """Return the k-points mapped into the irreducible zone (n, 2), and the rotations used (n, 2, 2)."""
        return self.layout.fold(k_points)

    def light_line(self, k_points: Floats) -> Floats:
        """Return the light line's a/λ at each k-point. The film beside a nanobeam may lower it."""
        folded, _ = self.fold(k_points)
        return np.array([self.layout.light_line(k, self.problem.depth.sector) for k in folded])

    def frequencies(self, k_points: Floats) -> Floats:
        """Return a/λ as an array (k-points, bands). Equivalent k-points are solved only once."""
        return self.frequencies_at_folded(self.fold(k_points)[0])

    def frequencies_at_folded(self, k_points: Floats) -> Floats:
        """Return a/λ as an array (k-points, bands), at k-points that are already in the irreducible zone.

        A band is NaN where it is not guided. A first band without a cutoff is put on the light line wherever
        it is guided too weakly to be resolved.
        """
        table = np.full((len(k_points), self.count), np.nan)
        for row, k_point, labels in zip(table, k_points, self._labels_at(k_points), strict=True):
            rows = self._guided_rows(labels)
            row[: len(rows)] = labels.frequencies[rows]
            if not len(rows) and self._on_light_line(k_point):
                row[0] = self.layout.light_line(k_point, self.problem.depth.sector)
        return table

    def cutoff_offsets(self, k_points: Floats) -> Floats:
        """Return an array (k-points, bands) that is negative where a band is guided, and 0 at cutoff.

        See `RitzModes.cutoff_offsets`. A band that is too high to have been solved gets 1.
        """
        table = np.ones((len(k_points), self.count))
        for row, labels in zip(table, self._labels_at(self.fold(k_points)[0]), strict=True):
            rows = self._band_rows(labels)
            row[: len(rows)] = labels.cutoff_offsets[rows]
        return table

    def frequencies_and_parities(self, k_points: Floats, directions: Floats | None) -> tuple[Floats, Ints]:
        """Return a/λ and the parities, each as an array (k-points, bands).

        The parity is that of Hz (TE) or Ez (TM) under the mirror along `directions`. It is 0 where there is
        no mirror, or the band is not guided.
        """
        folded, choices = fold_with_mirrors(self, k_points, directions)
        frequencies = self.frequencies_at_folded(folded)
        parities = np.zeros(frequencies.shape, dtype=np.int64)
        for row, choice, labels in zip(parities, choices, self._labels_at(folded), strict=True):
            row[0] = choice >= 0  # a band that lies on the light line is the fundamental one, and is even
            if choice in labels.parities:
                rows = self._guided_rows(labels)
                row[: len(rows)] = self._parity_sign * labels.parities[choice][rows]
        return frequencies, parities * ~np.isnan(frequencies)

    def group_velocities(self, k_points: Floats, directions: Floats) -> Floats:
        """Return ∇ω in units of c, as (k-points, bands, 2).

        The gradient is undefined where bands are degenerate, so it is taken a step of 1e-5 along
        `directions`.
        """
        folded, rotations = self.fold(k_points + 1e-5 * directions)

        def solve(k_point: Floats) -> Floats:
            velocities, modes = np.full((self.count, 2), np.nan), self.modes(k_point)
            if len(modes.frequencies):
                velocities[: len(modes.frequencies)] = group_velocities(self.problem, k_point, modes)
            elif k_point.any() and self._on_light_line(k_point):
                velocities[0] = k_point / np.hypot(*k_point) / self.layout.film.cladding_index
            return velocities

        return np.array(self._map("Group velocities", solve, list(folded))) @ rotations

    def derivatives(self, k_points: Floats, changed: Sequence[tuple[Cell, CladFilm]], step: float) -> Floats:
        """Return ∂ln ω/∂p at a fixed k for some parameters p, as (parameters, k-points, bands).

        `changed` holds the cell and the film after a small `step` in each parameter, which must keep the
        symmetry. A derivative is NaN where the band is not guided. A band on the light line has half its
        energy in each cladding.
        """
        problem, film = self.problem, self.layout.film
        others = [perturbed_problem(problem, *pair) for pair in changed]
        ratios = np.array([other.above * other.below for _, other in changed]) / (film.above * film.below)

        def solve(k_point: Floats) -> Floats:
            table = np.full((len(others), self.count), np.nan)
            modes = self.modes(k_point, _DERIVATIVE_TOLERANCE)
            if len(modes.frequencies):
                table[:, : len(modes.frequencies)] = log_derivatives(problem, others, step, k_point, modes)
            elif self._on_light_line(k_point):
                table[:, 0] = -np.log(ratios) / (4 * step)
            return table

        return np.stack(self._map("Derivatives", solve, list(self.fold(k_points)[0])), axis=1)

    def modes(self, k_point: Floats, tolerance: float = _FIELD_TOLERANCE) -> RitzModes:
        """Return these bands' guided modes at a folded k-point, with fields from the full basis."""
        if np.hypot(*k_point) < GAMMA_RADIUS:
            return RitzModes(np.empty(0), np.empty(0), np.empty(0), 0.0)
        guess = None
        if not self._off_axis(k_point):
            guess = self.reduced.modes(k_point, GUARD_MODES, full_basis=True).vectors
        return self.select_modes(k_point, self.problem.solve(k_point, guess, tolerance)[0])

    def select_modes(self, k_point: Floats, modes: RitzModes) -> RitzModes:
        """Return those of the problem's `modes` that are guided and belong to these bands."""
        rows = self._guided_rows(label_modes(self.problem, k_point, modes))
        return RitzModes(
            modes.frequencies[rows], modes.cutoff_offsets[rows], modes.vectors[rows], modes.guided_limit
        )

    @property
    def _parity_sign(self) -> int:
        """The parity of Hz (TE) or Ez (TM) relative to that of E. A mirror that preserves E reverses Hz."""
        return -1 if self.polarization == "TE" else 1

    def _band_rows(self, labels: ModeLabels) -> Ints:
        """Return the indices of the modes that form these bands, in order, whether or not they are guided.

        A guided mode beyond the problem's `count` is left out, because its frequency has not been converged.
        """
        selected = labels.te if self.polarization == "TE" else ~labels.te
        # Mirror 0 is y → −y, the only mirror that a nanobeam or a grating keeps.
        if self.parity and 0 in labels.parities:
            selected = selected & (self._parity_sign * labels.parities[0] == self.parity)
        rows = np.flatnonzero(selected)
        return rows[(rows < self.problem.count) | (labels.cutoff_offsets[rows] >= 0)][: self.count]

    def _guided_rows(self, labels: ModeLabels) -> Ints:
        """Return the indices of the guided modes that belong to these bands."""
        rows = self._band_rows(labels)
        return rows[labels.cutoff_offsets[rows] < 0]

    def _on_light_line(self, k_point: Floats) -> bool:
        """Return whether a first band that was not found is guided, but too near the light line to resolve.

        That needs a band without a cutoff: the fundamental mode of a nanobeam in a uniform cladding, or near
        Γ that of a film with a mirror plane in z.
        """
        film, cell = self.layout.film, self.medium.cell
        if not film.symmetric or self.parity < 0:
            return False
        if self.layout.periodicity == "beam":
            is_uniform = all(layer.epsilon == film.above for layer in film.stack(cell.background))
            return is_uniform and cell.epsilons[0] == cell.background
        near = np.array([[10 * GAMMA_RADIUS, 0.0]])
        return bool(np.hypot(*k_point) < GAMMA_RADIUS and self.cutoff_offsets(near)[0, 0] < 0)

    def _labels_at(self, k_points: Floats) -> list[ModeLabels]:
        """Return the labelled modes at each folded k-point, solving those that are not in the cache.

        Two guard modes are kept beyond the guided ones, so that a band's cutoff can be bracketed from both
        sides.
        """
        keys = list(map(tuple, (k_points.round(11) + 0.0).tolist()))
        new = {key: k for key, k in zip(keys, k_points, strict=True) if key not in self.label_cache}

        def solve(k_point: Floats) -> ModeLabels:
            if np.hypot(*k_point) < GAMMA_RADIUS:
                return ModeLabels(np.empty(0), np.empty(0), np.empty(0, dtype=bool), {})
            if self._off_axis(k_point):
                modes, _ = self.problem.solve(k_point, None, _FIELD_TOLERANCE)
                return label_modes(self.problem, k_point, modes)
            return label_modes(self.reduced.inner, k_point, self.reduced.modes(k_point, 2))

        self.label_cache.update(zip(new, self._map("Guided bands", solve, list(new.values())), strict=True))
        return [self.label_cache[key] for key in keys]

    def _off_axis(self, k_point: Floats) -> bool:
        """Return whether this is a grating at ky ≠ 0, which its reduced basis does not cover."""
        return self.layout.periodicity == "grating" and bool(k_point[1])

    def _map(self, label: str, function: Callable[[Floats], Answer], k_points: list[Floats]) -> list[Answer]:
        """Return `function` of each k-point, reporting the progress under `label`."""
        return tracked_map(label, function, k_points, self.problem.map) if k_points else []
