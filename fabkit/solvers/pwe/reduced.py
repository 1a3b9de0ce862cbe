"""A reduced basis: the modes at a few k-points span those of the whole irreducible zone.

A(k) is quadratic in k, so six small matrices give the bands anywhere (Hussein, Proc. R. Soc. A 465, 2825).
The basis is tested at the k-points furthest from those that it was built on, and enriched until it passes.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.core.progress import progress, tracked
from fabkit.geometry.fourier import Medium
from fabkit.geometry.symmetry import Symmetry
from fabkit.geometry.zone import fold, zone_corners
from fabkit.solvers.numerics.linalg import (
    Fields,
    canonical_orthogonalization,
    overlap_matrix,
    to_double_precision,
    to_single_precision,
)
from fabkit.solvers.numerics.reduced_basis import (
    PROBE_SAFETY_FACTOR,
    BasisProbe,
    enrich_basis,
    farthest_point_sample,
    probe_candidates,
)
from fabkit.solvers.pwe.convergence import Solution
from fabkit.solvers.pwe.eigen import frequency_errors, lowest_modes, with_spares
from fabkit.solvers.pwe.mirrors import fold_with_mirrors, merged, reflection
from fabkit.solvers.pwe.operators import Eigenproblem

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
    tolerance: float

    MAX_ROUNDS: ClassVar[int] = 6
    RETESTS_PROBES: ClassVar[bool] = True

    @property
    def medium(self) -> Medium:
        return self.problem.medium

    @property
    def plane_waves(self) -> int:
        return len(self.problem.indices)

    @property
    def corners(self) -> Floats:
        return zone_corners(self.medium.cell.reciprocal, self.symmetry.rotations)

    def folded(self, k_points: Floats) -> tuple[Floats, Floats]:
        return fold(k_points, self.medium.cell.reciprocal, self.symmetry.rotations)

    def frequencies(self, k_points: Floats) -> Floats:
        """(k-points, bands). Equivalent k-points are solved once."""
        folded, _ = self.folded(k_points)
        _, first, copies = np.unique(folded.round(11) @ (1, 1j), return_index=True, return_inverse=True)
        return self.frequencies_in_wedge(folded[first])[copies]

    def frequencies_in_wedge(self, k_points: Floats) -> Floats:
        """The same, for k-points that are already folded."""
        return to_frequencies(_eigenvalues(self.pencil, k_points, len(self.errors)), k_points)

    def listed(self, k_points: Floats, directions: Floats | None = None) -> tuple[Floats, Ints]:
        """Frequencies and parities: +1 even, −1 odd, 0 where k has no mirror.

        Given the `directions` in which a path runs, each k-point is split by the mirror along it.
        """
        cell, count = self.medium.cell, len(self.errors)
        folded, choices = fold_with_mirrors(self, k_points, directions)
        rotations = np.array([*(mirror.rotation for mirror in self.symmetry.mirrors), np.eye(2)])
        moves = np.rint((np.einsum("nij,nj->ni", rotations[choices], folded) - folded) @ cell.vectors.T)
        lines: dict[tuple[int, ...], list[int]] = {}
        for row, line in enumerate(np.column_stack([choices, moves]).astype(int).tolist()):
            lines.setdefault(tuple(line), []).append(row)

        values, parities = np.empty((len(folded), count)), np.zeros((len(folded), count), dtype=np.int64)
        fields = to_single_precision(self.fields)
        weighted = self.problem.mass(fields).conj() if choices.max() >= 0 else fields
        for (choice, *_), rows in tracked("Lines of k-points", lines.items(), in_parts=len(lines) == 1):
            if choice < 0:
                values[rows] = _eigenvalues(self.pencil, folded[rows], count)
                continue
            image = reflection(cell, self.symmetry.mirrors[choice], self.problem.indices, folded[rows[0]])
            mirrored = np.take(fields, image.partners, axis=1) * to_single_precision(image.phases)
            overlaps = weighted @ mirrored.T
            signs, vectors = np.linalg.eigh(to_double_precision(overlaps))
            blocks = vectors[:, signs > 0], vectors[:, signs <= 0]
            pencils = (block.conj().T @ self.pencil @ block for block in blocks)
            even, odd = (_eigenvalues(pencil, folded[rows], count) for pencil in pencils)
            values[rows], parities[rows] = merged(even, odd, count)
        return to_frequencies(values, folded), parities

    def group_velocities(self, k_points: Floats, directions: Floats) -> Floats:
        """∇ω in units of c, (k-points, bands, 2), by the Hellmann–Feynman theorem.

        Where bands meet it has no single value, so it is taken a tiny step along `directions`.
        """
        folded, turns = self.folded(k_points + 1e-5 * directions)
        count = len(self.errors)
        velocities = np.empty((len(folded), count, 2))
        for row, (x, y) in enumerate(tracked("Group velocities", folded)):
            values, vectors = np.linalg.eigh(pencil_matrices(self.pencil, np.array([[x, y]]))[0])
            values, vectors = values[:count], vectors[:, :count]
            slopes = np.tensordot([[0, 1, 0, 2 * x, y, 0], [0, 0, 1, 0, x, 2 * y]], self.pencil, 1)
            gradients = (vectors.conj() * (slopes @ vectors)).sum(axis=1).real.T
            velocities[row] = gradients @ turns[row] / (2 * np.sqrt(np.maximum(values, 1e-30)))[:, None]
        return velocities

    def add_snapshots(self, snapshots: Fields) -> "ReducedBands":
        fields = _extended(self.problem, self.fields, snapshots)
        return replace(self, fields=fields, pencil=self.problem.pencil(fields, self.pencil))

    def probe(self, k_points: Floats) -> Iterator[BasisProbe]:
        problem, count, corners = self.problem, len(self.errors), self.corners
        near_gamma = corners[np.hypot(*corners.T).argmax()] / 30
        fields = to_single_precision(self.fields)
        for k_point in (*k_points, near_gamma):
            values, vectors = np.linalg.eigh(pencil_matrices(self.pencil, k_point[None])[0])
            guess = to_single_precision(vectors[:, : with_spares(count)].T) @ fields
            residuals = problem.stiffness(k_point, guess[:count])
            residuals -= to_single_precision(values[:count, None]) * problem.mass(guess[:count])
            corrections = problem.precondition(k_point, residuals)
            errors = frequency_errors(values[: len(guess)], residuals, corrections, np.arange(count))
            error, snapshots = PROBE_SAFETY_FACTOR * errors.max(), None
            if error > self.tolerance:
                snapshots = lowest_modes(problem, k_point, guess, count, self.tolerance / 4).fields
            yield BasisProbe(k_point, error, snapshots)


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
    return farthest_point_sample(corners.mean(axis=0)[None] / 6, corners, len(corners), spacing)


def reduce_solution(solution: Solution, symmetry: Symmetry, tolerance: float) -> ReducedBands:
    problem = solution.problem
    uniform = (problem.indices == 0).all(axis=1)[None].astype(float if problem.medium.real else complex)
    fields = _extended(problem, uniform[:0], uniform)
    bands = ReducedBands(problem, symmetry, fields, np.empty((6, 0, 0)), solution.errors, tolerance)
    snapshots = [modes.fields for modes in solution.modes]
    candidates = probe_candidates(bands.corners, scales=(0.5,))
    with progress("Covering the zone", bands.MAX_ROUNDS, may_end_early=True) as update:
        bands, error = enrich_basis(bands, snapshots, solution.k_points, candidates, update)
    return replace(bands, errors=solution.errors + error)


def _extended(problem: Eigenproblem, basis: Fields, fields: Fields) -> Fields:
    """A B-orthonormal basis, with what is new in `fields` appended."""
    fields = fields.astype(basis.dtype)
    weighted = problem.mass(fields)
    for _ in range(2):
        fields = fields - (weighted @ basis.conj().T) @ basis
        weighted = problem.mass(fields)
        mixing = canonical_orthogonalization(overlap_matrix(fields, weighted), 1e-8)
        fields, weighted = mixing @ fields, mixing @ weighted
    return np.vstack([basis, fields])


def pencil_matrices(pencil: Fields, k_points: Floats) -> Fields:
    x, y = k_points.T
    powers = np.array([np.ones_like(x), x, y, x * x, x * y, y * y]).T
    return (powers @ pencil.reshape(6, -1)).reshape(len(k_points), *pencil.shape[1:])


def _eigenvalues(pencil: Fields, k_points: Floats, count: int) -> Floats:
    step = max(1, _ENTRIES_AT_ONCE // max(1, pencil[0].size))
    batches = (k_points[start : start + step] for start in tracked("k-points", range(0, len(k_points), step)))
    return np.vstack([np.linalg.eigvalsh(pencil_matrices(pencil, batch))[:, :count] for batch in batches])
