"""A reduced basis: the modes at a few k-points span those of the whole irreducible zone.

A(k) is quadratic in k, so six small matrices give the bands anywhere (Hussein, Proc. R. Soc. A 465, 2825).
The basis is tested at the k-points furthest from those that it was built on, and enriched until it passes.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.progress import progress, tracked
from fabkit.geometry.fourier import Medium
from fabkit.geometry.symmetry import Symmetry
from fabkit.geometry.zone import fold, zone_corners
from fabkit.solvers.pwe.convergence import Solution
from fabkit.solvers.pwe.eigen import lowest_modes, residual_errors, with_spares
from fabkit.solvers.pwe.mirrors import merged, mirror_choices, reflection
from fabkit.solvers.pwe.operators import Eigenproblem, Fields, in_single_precision

_MAX_ROUNDS = 6
_PROBES = 3
_UNSEEN = 1.5
"""How much worse the basis may be between the probes than at them."""
_ENTRIES_AT_ONCE = 1_000_000


@dataclass(frozen=True, eq=False)
class ReducedBands:
    """The bands of one polarisation at any Cartesian k-point.

    Attributes:
        fields: the B-orthonormal reduced basis, (size, waves).
        pencil: (6, size, size); see `Eigenproblem.pencil`.
        errors: each band's estimated relative error.
    """

    problem: Eigenproblem
    symmetry: Symmetry
    fields: Fields
    pencil: Fields
    errors: Floats

    @property
    def medium(self) -> Medium:
        return self.problem.medium

    @property
    def plane_waves(self) -> int:
        return len(self.problem.indices)

    def folded(self, k_points: Floats) -> tuple[Floats, Floats]:
        return fold(k_points, self.problem.medium.cell.reciprocal, self.symmetry.rotations)

    def frequencies(self, k_points: Floats) -> Floats:
        """(k-points, bands). Equivalent k-points are solved once."""
        folded, _ = self.folded(k_points)
        _, first, copies = np.unique(folded.round(11) @ (1, 1j), return_index=True, return_inverse=True)
        return self.frequencies_in_wedge(folded[first])[copies]

    def frequencies_in_wedge(self, k_points: Floats) -> Floats:
        """The same, for k-points that are already folded."""
        return to_frequencies(_eigenvalues(self.pencil, k_points, len(self.errors)), k_points)

    def mirror_choices(self, k_points: Floats, directions: Floats | None) -> tuple[Floats, Ints]:
        """The folded k-points, and the index of each one's mirror, or −1. No directions means no mirrors."""
        folded, turns = self.folded(k_points)
        if directions is None:
            return folded, np.full(len(folded), -1)
        turned = np.einsum("nij,nj->ni", turns, directions)
        return folded, mirror_choices(self.problem.medium.cell, self.symmetry.mirrors, folded, turned)

    def listed(self, k_points: Floats, directions: Floats | None = None) -> tuple[Floats, Ints]:
        """Frequencies and parities: +1 even, −1 odd, 0 where k has no mirror.

        Given the `directions` in which a path runs, each k-point is split by the mirror along it.
        """
        cell, count = self.problem.medium.cell, len(self.errors)
        folded, choices = self.mirror_choices(k_points, directions)
        rotations = np.array([*(mirror.rotation for mirror in self.symmetry.mirrors), np.eye(2)])
        moves = np.rint((np.einsum("nij,nj->ni", rotations[choices], folded) - folded) @ cell.vectors.T)
        lines: dict[tuple[int, ...], list[int]] = {}
        for row, line in enumerate(np.column_stack([choices, moves]).astype(int).tolist()):
            lines.setdefault(tuple(line), []).append(row)

        values, parities = np.empty((len(folded), count)), np.zeros((len(folded), count), dtype=np.int64)
        fields = in_single_precision(self.fields)
        weighted = self.problem.mass(fields).conj() if choices.max() >= 0 else fields
        for (choice, *_), rows in tracked("Lines of k-points", lines.items(), in_parts=len(lines) == 1):
            if choice < 0:
                values[rows] = _eigenvalues(self.pencil, folded[rows], count)
                continue
            image = reflection(cell, self.symmetry.mirrors[choice], self.problem.indices, folded[rows[0]])
            mirrored = np.take(fields, image.partners, axis=1) * in_single_precision(image.phases)
            overlaps = weighted @ mirrored.T
            signs, vectors = np.linalg.eigh(overlaps.astype(np.result_type(overlaps, np.float64)))
            even, odd = (
                _eigenvalues(part.conj().T @ self.pencil @ part, folded[rows], count)
                for part in (vectors[:, signs > 0], vectors[:, signs <= 0])
            )
            values[rows], parities[rows] = merged(even, odd, count)
        return to_frequencies(values, folded), parities

    def group_velocities(self, k_points: Floats, directions: Floats) -> Floats:
        """∇ω in units of c, (k-points, bands, 2), by the Hellmann–Feynman theorem.

        Where bands meet it has no single value, so it is taken a tiny step along `directions`.
        """
        folded, turns = self.folded(k_points + 1e-5 * directions)
        velocities = np.empty((len(folded), len(self.errors), 2))
        for velocity, (x, y), turn in zip(
            tracked("Group velocities", velocities), folded, turns, strict=True
        ):
            values, vectors = np.linalg.eigh(pencil_matrices(self.pencil, np.array([[x, y]]))[0])
            values, vectors = values[: len(self.errors)], vectors[:, : len(self.errors)]
            slopes = np.tensordot([[0, 1, 0, 2 * x, y, 0], [0, 0, 1, 0, x, 2 * y]], self.pencil, 1)
            gradients = (vectors.conj() * (slopes @ vectors)).sum(axis=1).real.T
            velocity[:] = gradients @ turn / (2 * np.sqrt(np.maximum(values, 1e-30)))[:, None]
        return velocities


def to_frequencies(values: Floats, k_points: Floats) -> Floats:
    """Roots of the eigenvalues (k-points, bands). The first at Γ is zero, without its rounding error."""
    frequencies = np.sqrt(np.maximum(values, 0))
    frequencies[np.hypot(*k_points.T) < 1e-12, 0] = 0
    return frequencies


def anchor_points(reciprocal: Floats, symmetry: Symmetry) -> Floats:
    """Where to solve in full: the corners of the irreducible zone that are not close to another.

    A point beside Γ stands for it, since that also shows the field's form at long wavelengths.
    """
    corners = zone_corners(reciprocal, symmetry.rotations)
    spacing = 0.2 * np.sqrt(abs(np.linalg.det(reciprocal)))
    return spread_out(corners.mean(axis=0)[None] / 6, corners, len(corners), spacing)


def reduce_solution(solution: Solution, symmetry: Symmetry, tolerance: float) -> ReducedBands:
    """A basis whose frequencies are within `tolerance` of those of the solution's own problem."""
    problem, count = solution.problem, len(solution.errors)
    corners = zone_corners(problem.medium.cell.reciprocal, symmetry.rotations)
    middles = (corners[:, None] + corners).reshape(-1, 2) / 2
    candidates = np.vstack([middles, (middles + corners.mean(axis=0)) / 2, middles / 2])
    uniform = (problem.indices == 0).all(axis=1)[None].astype(float if problem.medium.real else complex)
    anchors = solution.k_points
    fields = _extended(problem, uniform[:0], uniform)
    additions = [modes.fields for modes in solution.modes]
    pencil = np.empty((6, 0, 0))
    near_gamma = corners[np.hypot(*corners.T).argmax()] / 30
    with progress("Covering the zone", _MAX_ROUNDS, may_end_early=True) as update:
        for round_ in range(_MAX_ROUNDS):
            fields = _extended(problem, fields, np.vstack(additions))
            pencil, single = problem.pencil(fields, pencil), in_single_precision(fields)
            probes = spread_out(anchors, candidates, _PROBES, 0)[len(anchors) :]
            additions, worst = [], 0.0
            for place, probe in enumerate((*probes, near_gamma), start=1):
                update(round_ + place / (_PROBES + 2), f"{len(fields)} fields")
                values, vectors = np.linalg.eigh(pencil_matrices(pencil, probe[None])[0])
                guess = in_single_precision(vectors[:, : with_spares(count)].T) @ single
                residuals = problem.stiffness(probe, guess[:count])
                residuals -= in_single_precision(values[:count, None]) * problem.mass(guess[:count])
                corrections = problem.precondition(probe, residuals)
                error = (
                    _UNSEEN
                    * residual_errors(values[: len(guess)], residuals, corrections, np.arange(count)).max()
                )
                worst = max(worst, error)
                if error > tolerance:
                    additions.append(lowest_modes(problem, probe, guess, count, tolerance / 4).fields)
                    anchors = np.vstack([anchors, probe])
            if not additions:
                break
    return ReducedBands(problem, symmetry, fields, pencil, solution.errors + worst)


def _extended(problem: Eigenproblem, basis: Fields, fields: Fields) -> Fields:
    """A B-orthonormal basis, with what is new in `fields` appended."""
    fields = fields.astype(basis.dtype)
    weighted = problem.mass(fields)
    for _ in range(2):
        fields = fields - (weighted @ basis.conj().T) @ basis
        weighted = problem.mass(fields)
        weights, directions = np.linalg.eigh(fields.conj() @ weighted.T)
        mixing = (directions[:, weights > 1e-8] / np.sqrt(weights[weights > 1e-8])).T
        fields, weighted = mixing @ fields, mixing @ weighted
    return np.vstack([basis, fields])


def spread_out(points: Floats, candidates: Floats, count: int, spacing: float) -> Floats:
    """`points`, and up to `count` candidates, each the furthest from all before, and over `spacing` away."""
    for _ in range(count):
        distances = np.linalg.norm(candidates[:, None] - points, axis=2).min(axis=1).round(9)
        if distances.max() > spacing:
            points = np.vstack([points, candidates[distances.argmax()]])
    return points


def pencil_matrices(pencil: Fields, k_points: Floats) -> Fields:
    x, y = k_points.T
    powers = np.array([np.ones_like(x), x, y, x * x, x * y, y * y]).T
    return (powers @ pencil.reshape(6, -1)).reshape(len(k_points), *pencil.shape[1:])


def _eigenvalues(pencil: Fields, k_points: Floats, count: int) -> Floats:
    step = max(1, _ENTRIES_AT_ONCE // max(1, pencil[0].size))
    batches = (k_points[start : start + step] for start in tracked("k-points", range(0, len(k_points), step)))
    return np.vstack([np.linalg.eigvalsh(pencil_matrices(pencil, batch))[:, :count] for batch in batches])
