"""A dense model of the supercell on its long waves, with one profile through the film for each.

η between those waves is the inverse of the matrix of ε, which is close to what is left of η once the short
waves are eliminated. The model's modes are some per cent off. It finds them all at once, and preconditions
the full problem, whose difficulty is the hundreds of band states on both sides of the gap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.pwe.operators import Fields, in_single_precision
from fabkit.solvers.slab.defects.operator import FAMILIES, SupercellOperator, WaveBlocks
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.solvers.slab.film import Polynomials
from fabkit.solvers.slab.operator import displacement_of

_REACH = 1.6
"""The greatest q that is kept, over the greater of 1 and a plane wave's q in the densest material."""
_OTHERS = 1.25
"""Another mode of the uniform film is kept for the waves at which it lies under this many times the a/λ."""


@dataclass(frozen=True, eq=False)
class CoarseModel:
    """`waves` (unknowns,) and `profiles` (unknowns, polynomials) are the columns Z of its basis.

    E is expanded in the waves `near`, some of which carry no unknown.
    """

    operator: SupercellOperator
    near: Ints
    waves: Ints
    profiles: Floats

    def restricted(self, fields: Fields) -> Fields:
        """Zᵀ x, as (fields, unknowns)."""
        return np.asarray((self._columns.T @ fields.reshape(len(fields), -1).T).T)

    def prolonged(self, vectors: Fields) -> Fields:
        fields = (self._columns @ vectors.T).T.reshape(len(vectors), *self.operator.exists.shape)
        return np.ascontiguousarray(fields, dtype=np.complex64)

    def modes(self, frequency: float, window: tuple[float, float]) -> tuple[Floats, Fields]:
        """The a/λ and vectors of the closed supercell's modes in a window, linearised about `frequency`."""
        local, mass = (self._local(blocks) for blocks in self.operator.linearised(frequency, closed=True))
        stiffness = self._inverse_rule(self.operator.epsilon[[3, 3, 3]], None)
        matrix, mass = stiffness + local, mass.real
        shifts, vectors = linalg.eigh(
            matrix if self.operator.axes[0].travelling else matrix.real,
            mass,
            check_finite=False,
            subset_by_value=tuple(np.square(window) - frequency**2),
        )
        return np.sqrt(frequency**2 + shifts), vectors.T

    def preconditioner(
        self, local: WaveBlocks, mass: WaveBlocks, modes: Fields
    ) -> Callable[[Fields], Fields]:
        """Roughly T⁻¹, off the span of `modes`, about where this model has those modes.

        With P ≈ T(0)⁻¹ and Pc = Zᵀ P Z, it is P + P Z Pc⁻¹ (Tc⁻¹ − Pc) Pc⁻¹ Zᵀ P: block elimination of the
        short waves, with this model as the Schur complement.
        """
        operator, vectors, weights = self.operator, self.restricted(modes), self._local(mass)
        matrix, duals = self._stiffness + self._local(local), operator.dual(vectors)
        left, right = duals @ weights, weights @ vectors.T
        shift = float(np.trace(np.linalg.solve(duals @ right, duals @ matrix @ vectors.T)).real) / len(modes)
        bordered = np.block(
            [[matrix - shift * weights, right], [left, np.zeros((len(modes),) * 2, left.dtype)]]
        )
        factors, static = linalg.lu_factor(bordered, check_finite=False), self._static_inverse

        def precondition(residuals: Fields) -> Fields:
            first = operator.precondition(residuals)
            sources = static @ self.restricted(first).T
            padded = np.pad(sources, ((0, len(modes)), (0, 0))).astype(np.complex64)
            answers = linalg.lu_solve(factors, padded, check_finite=False)[: len(sources)]
            return first + operator.precondition(self.prolonged((static @ answers - sources).T))

        return precondition

    @cached_property
    def _columns(self) -> sparse.csc_array:
        size, count = self.operator.exists.shape
        rows = (np.arange(size) * count + self.waves[:, None]).ravel()
        values = self.profiles.ravel()
        return sparse.csc_array(
            (values, rows, size * np.arange(len(self.waves) + 1)), (size * count, len(self.waves))
        )

    @cached_property
    def _stiffness(self) -> Fields:
        """With ε's own part for each direction. That preconditions better, but ⟨ε⟩ orders modes better."""
        return self._inverse_rule(self.operator.epsilon[[0, 1, 3]], self.operator.absorber)

    def _inverse_rule(self, epsilons: Floats, absorber: Fields | None) -> Fields:
        operator, waves, places = self.operator, self.near, np.searchsorted(self.near, self.waves)
        parts, (s, h), total = self._displacements(self.profiles), operator.other_parity, 0
        for part, values, (i, j), other in zip(parts, epsilons, FAMILIES, (s, s, h), strict=True):
            absent = ~np.outer(operator.axes[0].exists[i], operator.axes[1].exists[j]).ravel()[waves]
            for rows, factor in ((~other, None), (other, absorber)):
                if part[rows].any():
                    epsilon = self._matrix(
                        values / (1.0 if factor is None else factor), waves, (i, j), (i, j)
                    )
                    eta = linalg.inv(epsilon + np.diag(absent.astype(np.float32)), check_finite=False)
                    total = total + eta[np.ix_(places, places)] * (part[rows].T @ part[rows])
        return np.asarray(total)

    @cached_property
    def _static_inverse(self) -> Fields:
        """Pc⁻¹."""
        operator = self.operator
        profiles = operator.normal_inverse(self.profiles.T[None], self.waves)[0].T
        parts, total = self._displacements(profiles), self._local(operator.static_boundary, profiles)
        for epsilon, (a, b) in zip(operator.epsilon, ((0, 0), (1, 1), (0, 1), (2, 2)), strict=True):
            if parts[a].any():
                term = self._matrix(epsilon, self.waves, FAMILIES[a], FAMILIES[b]) * (parts[a].T @ parts[b])
                total = total + (term if a == b else term + operator.axes[0].dual(term.T))
        return np.asarray(linalg.inv(total, check_finite=False), dtype=np.complex64)

    def _displacements(self, profiles: Fields) -> list[Fields]:
        """The x, y and z parts of each unknown's D, each (polynomials, unknowns)."""
        operator = self.operator
        q, unit = operator.q[self.waves], operator.unit[:, self.waves]
        return [
            part[0] for part in operator.parts(displacement_of(operator.depth, q, unit, profiles.T[None]))
        ]

    def _local(self, blocks: WaveBlocks, profiles: Fields | None = None) -> Fields:
        profiles = self.profiles if profiles is None else profiles
        products = blocks(profiles.T[None], self.waves)[0]
        rows, columns = np.nonzero(self.waves[:, None] == self.waves)
        matrix = np.zeros((len(profiles),) * 2, dtype=products.dtype)
        matrix[rows, columns] = (profiles[rows] * products.T[columns]).sum(axis=1)
        return matrix

    def _matrix(self, values: Fields, waves: Ints, left: tuple[int, int], right: tuple[int, int]) -> Fields:
        """The product with `values` (y, x), between two families of these waves."""
        pairs, entries = [], []
        (x, y), radiating = self.operator.axes, self.operator.radiating
        along, across = np.divmod(waves, len(y.numbers))
        functions = [x.on_grid, y.on_grid]
        if radiating.any():
            functions[1] = np.concatenate([y.on_grid, y.on_grid @ y.outgoing[1]], axis=2)
            across = across + len(y.numbers) * radiating[along]
        for axis, table, index, i, j in zip((x, y), functions, (along, across), left, right, strict=True):
            used, place = np.unique(index, return_inverse=True)
            first, second = in_single_precision(table[[i, j]].swapaxes(1, 2)[:, used])
            products = axis.dual(first)[:, None] * second
            pairs.append(products.reshape(len(used) ** 2, -1))
            entries.append(place[:, None] * len(used) + place)
        table = pairs[0] @ in_single_precision(values.T) @ pairs[1].T
        return np.take(table, entries[0] * table.shape[1] + entries[1])


def coarse_reach(structure: DefectStructure, frequency: float) -> float:
    return _REACH * max(1.0, frequency * structure.epsilons[-1] ** 0.5)


def coarse_model(
    operator: SupercellOperator, frequency: float, richness: float, others: float = _OTHERS
) -> CoarseModel:
    """The profiles are the modes of a uniform film, with its claddings as they are at `frequency`.

    `richness` multiplies the reach of its waves.
    """
    depth, structure = operator.depth, operator.structure
    epsilon, q = structure.epsilons[-1], np.abs(operator.q)
    near = np.flatnonzero(q <= richness * coarse_reach(structure, frequency))
    decays = np.sqrt(np.abs(q[near] ** 2 - depth.claddings[:, None] * frequency**2))
    waves, profiles = [], []
    for name, polynomials, start in (("TE", depth.s, 0), ("TM", depth.h, len(depth.s))):
        admittances = decays if name == "TE" else decays * epsilon / depth.claddings[:, None]
        squares, vectors = _film_modes(polynomials, q[near], admittances)
        kept = squares < epsilon * (others * frequency) ** 2
        kept[:, :1] |= name == structure.polarization
        wave, order = np.nonzero(kept & operator.exists[start : start + len(polynomials), near].T)
        waves.append(near[wave])
        profiles.append(
            np.pad(vectors[wave, :, order], ((0, 0), (start, depth.size - start - len(polynomials))))
        )
    return CoarseModel(operator, near, np.concatenate(waves), in_single_precision(np.concatenate(profiles)))


def _film_modes(polynomials: Polynomials, q: Floats, admittances: Floats) -> tuple[Floats, Floats]:
    """ε ω² (waves, modes), and the modes as columns."""
    faces = polynomials.faces
    matrices = np.einsum("fi,fj,fw->wij", faces, faces, admittances) + np.diag(polynomials.stiffness)
    squares, vectors = np.linalg.eigh(matrices)
    return squares + q[:, None] ** 2, vectors
