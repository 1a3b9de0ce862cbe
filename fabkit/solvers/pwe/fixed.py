"""A crystal in a basis of fixed size, as the publications solve it. A converged solve supplies its error."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import fft, linalg

from fabkit.core.arrays import Complexes, Floats, Ints
from fabkit.core.progress import tracked, tracked_map
from fabkit.core.threads import thread_map
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fourier import Medium, coefficients, reach_of, table_indices
from fabkit.geometry.symmetry import Operation
from fabkit.geometry.zone import zone_corners, zone_middles
from fabkit.solvers.numerics.convolution import convolution_matrix, matrix_product
from fabkit.solvers.numerics.extrapolation import relative_changes
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.pwe.basis import GridShape, circular_basis, grid_basis, grid_shape
from fabkit.solvers.pwe.convergence import Solution
from fabkit.solvers.pwe.crystal import DEFAULT_ACCURACY, Crystal, solve_crystal
from fabkit.solvers.pwe.eigen import lowest_modes
from fabkit.solvers.pwe.extrema import Extremum, ZoneSurvey
from fabkit.solvers.pwe.mirrors import Reflection, fold_with_mirrors, reflection
from fabkit.solvers.pwe.operators import Eigenproblem, te_problem, tm_problem
from fabkit.solvers.pwe.reduced import ReducedBands, anchor_points, reduce_solution, to_frequencies
from fabkit.solvers.pwe.smoothing import smoothed_tensor

Rule = Literal["normal-vector", "inverse", "direct"]

_PANEL = 16  # columns that LAPACK reduces at a time
_TOLERANCE = 5e-5
_THREADED_WAVES = 1000
"""Larger matrices are solved one at a time, so that memory does not grow with the cores."""


@dataclass(frozen=True, eq=False)
class Expansion:
    """What the matrices of one polarisation are made from, for any basis of up to about `waves` waves.

    Attributes:
        tables: of 1/ε or ε as the rule needs, or of ηxx, ηxy and ηyy on `grid`.
    """

    medium: Medium
    polarization: Polarization
    rule: Rule
    waves: int
    tables: tuple[Complexes, ...]
    grid: GridShape | None = None

    def basis(self, k_point: Floats | None = None) -> Ints:
        """The waves around −k, which share the symmetry of k."""
        if self.grid is None:
            return circular_basis(self.medium.cell, self.waves, k_point)
        return grid_basis(self.medium.cell, self.grid, k_point)


def expansion_of(medium: Medium, polarization: Polarization, rule: Rule, waves: int) -> Expansion:
    cell = medium.cell
    if rule != "normal-vector" or polarization == "TM":
        radius = np.linalg.norm(circular_basis(cell, waves) @ cell.reciprocal, axis=1).max()
        margin = np.linalg.norm(zone_corners(cell.reciprocal), axis=1).max()
        table = coefficients(medium, reach_of(cell.vectors, 2 * (radius + margin)))[rule == "direct"]
        return Expansion(medium, polarization, rule, waves, (table,))
    grid = grid_shape(cell, waves)
    radius = np.linalg.norm(zone_corners(cell.reciprocal * np.array(grid)[:, None]), axis=1).max()
    reach = reach_of(cell.vectors, 2 * radius)
    tensor = smoothed_tensor(medium, grid)
    parts = (tensor.mean + tensor.skew.real, tensor.skew.imag, tensor.mean - tensor.skew.real)
    places = tuple(np.moveaxis(table_indices(reach) % grid, -1, 0))
    tables = tuple(fft.fft2(part, norm="forward")[places] for part in parts)
    return Expansion(medium, polarization, rule, waves, tables, grid)


def fixed_problem(expansion: Expansion, indices: Ints) -> Eigenproblem:
    """The same equations in one basis for every k, as the reduced basis needs them."""
    medium = expansion.medium
    if expansion.grid is not None:
        return te_problem(medium, indices, smoothed_tensor(medium, expansion.grid))
    if expansion.polarization == "TM" and expansion.rule != "direct":
        return tm_problem(medium, indices)
    matrix = convolution_matrix(expansion.tables[0], indices, medium.real)
    inverse = np.linalg.inv(matrix)
    eta, epsilon = map(matrix_product, (matrix, inverse) if expansion.rule == "direct" else (inverse, matrix))
    if expansion.polarization == "TM":
        return Eigenproblem(medium, indices, epsilon=epsilon)
    return Eigenproblem(medium, indices, eta, epsilon)


def full_solve(
    expansion: Expansion, indices: Ints, k_point: Floats, count: int, mirror: Operation | None = None
) -> tuple[Floats, Ints]:
    """The lowest eigenvalues (a/λ)² and their parities, which are 0 unless `mirror` splits the problem."""
    cell = expansion.medium.cell
    halves = _Halves(len(indices), None)
    if mirror is not None and _keeps_grid(expansion, mirror):
        image = reflection(cell, mirror, indices, k_point)
        if (image.partners >= 0).all():
            halves = _Halves(len(indices), image)
    q = indices @ cell.reciprocal + k_point
    entries = [halves.entries(table, indices, expansion.medium.real) for table in expansion.tables]
    lengths = np.hypot(*q[halves.first].T)

    if expansion.polarization == "TM" and expansion.rule != "direct":
        blocks = zip(halves.kept, halves.blocks(entries[0]), strict=True)
        matrices = [_standard(np.diag(lengths[kept] ** 2), mass) for kept, mass in blocks]
    else:
        if expansion.polarization == "TM":
            stiffness = entries[0] * np.outer(lengths, lengths)
        elif expansion.grid is not None:
            x, y = q[halves.first].T[..., None]
            column_x, column_y = np.moveaxis(q[halves.columns], -1, 0)[:, :, None]
            xx, xy, yy = entries
            stiffness = (x * xx + y * xy) * column_x + (x * xy + y * yy) * column_y
        else:
            eta = entries[0] if expansion.rule == "direct" else halves.inverse(entries[0])
            stiffness = eta * (q[halves.first] @ q[halves.columns].transpose(0, 2, 1))
        matrices = halves.blocks(stiffness)
    values, block = _lowest(matrices, count)
    return values, (1 - 2 * block) * (len(matrices) - 1)


class _Halves:
    """Pairs each wave with its mirror image, so that only half the rows of a matrix are ever formed.

    A matrix is held as its entries P among the first waves of the pairs, and Q between those and the
    images. The even block is P + Q, and the odd one P − Q. A wave on the mirror is its own image, and
    belongs to one block only. Without a mirror, P is all there is.
    """

    def __init__(self, size: int, image: Reflection | None) -> None:
        self.image = image
        self.first = np.arange(size)
        self.columns = self.first[None]
        self.kept = [slice(None)]
        if image is not None:
            alone = image.partners == self.first
            even = np.flatnonzero(alone & (image.phases.real > 0))
            pairs = np.flatnonzero(image.partners > self.first)
            odd = np.flatnonzero(alone & (image.phases.real < 0))
            self.first = np.concatenate([even, pairs, odd])
            self.columns = np.array([self.first, image.partners[self.first]])
            self.kept = [slice(len(even) + len(pairs)), slice(len(even), None)]
            self.alone = np.flatnonzero(alone[self.first])

    def entries(self, table: Complexes, indices: Ints, real: bool) -> Fields:
        """P, and Q if there is one, of the matrix c(G − G′)."""
        places = indices @ (table.shape[1], 1)
        flat = (table.real if real else table).ravel()
        entries = flat[(places[self.first] + flat.size // 2)[:, None] - places[self.columns][:, None]]
        if self.image is not None:
            entries = entries.astype(np.result_type(entries, self.image.phases), copy=False)
            entries[1] *= self.image.phases[self.columns[1]]
        return entries

    def blocks(self, entries: Fields) -> list[Fields]:
        if self.image is None:
            return [entries[0]]
        sums = self._weighted(_sum_and_difference(entries), math.sqrt(0.5))
        return [part[kept, kept] for part, kept in zip(sums, self.kept, strict=True)]

    def inverse(self, entries: Fields) -> Fields:
        """P and Q of the inverse matrix."""
        if self.image is None:
            return linalg.inv(entries[0], check_finite=False)[None]
        sums = np.zeros_like(entries)
        for part, block, kept in zip(sums, self.blocks(entries), self.kept, strict=True):
            part[kept, kept] = linalg.inv(block, check_finite=False) / 2
        return _sum_and_difference(self._weighted(sums, math.sqrt(2)))

    def _weighted(self, sums: Fields, weight: float) -> Fields:
        """Scale the rows and columns of the waves on the mirror, which P ± Q counts twice."""
        sums[:, self.alone] *= weight
        sums[:, :, self.alone] *= weight
        return sums


def _sum_and_difference(pair: Fields) -> Fields:
    result = np.empty_like(pair)
    np.add(pair[0], pair[1], out=result[0])
    np.subtract(pair[0], pair[1], out=result[1])
    return result


def _keeps_grid(expansion: Expansion, mirror: Operation) -> bool:
    if expansion.grid is None:
        return True
    steps = expansion.medium.cell.vectors / np.array(expansion.grid)[:, None]
    moved = np.vstack([steps @ mirror.rotation.T, mirror.shift]) @ np.linalg.inv(steps)
    return bool(np.abs(moved - np.rint(moved)).max() < 1e-5)


def _standard(stiffness: Fields, mass: Fields) -> Fields:
    """L⁻¹ A L⁻†, where B = L L†, in its upper triangle. It has the eigenvalues of A u = λ B u."""
    (reduce,) = linalg.get_lapack_funcs(["hegst" if np.iscomplexobj(mass) else "sygst"], [mass])
    return np.asarray(reduce(stiffness, linalg.cholesky(mass, check_finite=False))[0])


def _lowest(blocks: list[Fields], count: int) -> tuple[Floats, Ints]:
    """The lowest eigenvalues of a block-diagonal Hermitian matrix, and the block that each belongs to.

    The blocks are made tridiagonal one by one and then searched together, so none is asked for eigenvalues
    that another would undercut.
    """
    name = "hetrd" if np.iscomplexobj(blocks[0]) else "sytrd"
    (reduce,) = linalg.get_lapack_funcs([name], blocks[:1])
    reduced = [reduce(block, lwork=_PANEL * len(block))[1:3] for block in blocks]
    diagonal = np.concatenate([own for own, _ in reduced])
    beside = np.concatenate([np.append(own, 0) for _, own in reduced])[:-1]
    found, values, piece, ends, _ = linalg.lapack.dstebz(diagonal, beside, 2, 0, 0, 1, count, 0, "E")
    return values[:found], (ends[piece[:found] - 1] > len(blocks[0])).astype(np.int64)


@dataclass(frozen=True, eq=False)
class FixedBands(ReducedBands):
    """Listed k-points are solved in full, each in the waves of least |k + G|, which share its symmetry."""

    expansion: Expansion

    def listed(self, k_points: Floats, directions: Floats | None = None) -> tuple[Floats, Ints]:
        folded, choices = fold_with_mirrors(self, k_points, directions)

        def solve(row: int) -> tuple[Floats, Ints]:
            indices = self.expansion.basis(folded[row])
            mirror = self.symmetry.mirrors[choices[row]] if choices[row] >= 0 else None
            return full_solve(self.expansion, indices, folded[row], len(self.errors), mirror)

        each = thread_map if self.expansion.waves <= _THREADED_WAVES else map
        values, parities = zip(*tracked_map("k-points", solve, range(len(folded)), each), strict=True)
        return to_frequencies(np.array(values), folded), np.array(parities)


class FixedSurvey(ZoneSurvey[ReducedBands]):
    """The reduced basis only locates the edges. Full solves, there and at the zone's corners, give them."""

    def splitting(self, band: int) -> float:
        return 0.0

    def _locate(self, band: int) -> tuple[Extremum, Extremum]:
        top, bottom = super()._locate(band)
        k_points = np.array([top.k_point, bottom.k_point])
        (at_top, at_bottom), _ = self.trace(k_points, k_points)
        return Extremum.of(at_top[band - 1], k_points[0]), Extremum.of(at_bottom[band], k_points[1])


def solve_fixed(
    cells: Mapping[Polarization, Cell], count: int, rule: Rule, waves: int, accuracy: float = DEFAULT_ACCURACY
) -> Crystal[ReducedBands]:
    """Like `solve_crystal`, in about `waves` plane waves. `accuracy` only judges the outcome."""
    surveys: dict[Polarization, ZoneSurvey] = {}
    for polarization, converged in solve_crystal(cells, count, accuracy).bands.items():
        medium, symmetry = converged.problem.medium, converged.symmetry
        expansion = expansion_of(medium, polarization, rule, waves)
        problem = fixed_problem(expansion, expansion.basis())
        anchors = anchor_points(medium.cell.reciprocal, symmetry)
        k_points = tracked(f"{polarization} modes", anchors)
        modes = [lowest_modes(problem, k_point, None, count, _TOLERANCE / 4) for k_point in k_points]
        reduced = reduce_solution(Solution(problem, anchors, modes, np.zeros(count)), symmetry, _TOLERANCE)
        bands = FixedBands(**vars(reduced), expansion=expansion)
        surveys[polarization] = FixedSurvey(bands, _TOLERANCE)
        corners = np.vstack([np.zeros(2), bands.corners, zone_middles(medium.cell.reciprocal)[:3]])
        frequencies, _ = surveys[polarization].trace(corners, corners)
        bands.errors[:] = relative_changes(frequencies, converged.frequencies(corners)) + converged.errors
    return Crystal(surveys, accuracy)
