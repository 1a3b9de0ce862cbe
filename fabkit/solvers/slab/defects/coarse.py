"""The coarse model: a dense eigenproblem on the supercell's plane waves of small wavenumber.

The full problem, which is defined in `operator`, is Maxwell's equations for a patterned film,

    T(ω) x = C† η C x + L(ω) x = 0,        T(ω) ≈ C† η C + L − (ω² − ω0²) M  near a frequency ω0.

For each plane wave, of in-plane wavenumber q, the unknowns x are the coefficients of two sets of polynomials
through the film: s for the component of D transverse to the wave vector, and h for that of H. The operator C
converts them to the displacement field D, η is the smoothed tensor 1/ε, and C† η C is called the stiffness.
The local term L contains the claddings' boundary conditions and does not couple plane waves, and
M = −∂L/∂ω² is the mass matrix. Frequencies ω are a/λ and wavenumbers are in units of 2π/a, for the period a.

The coarse model keeps only the plane waves below a cutoff in q. Each has one vertical profile, or a few,
which are modes of the unpatterned film, as in a guided-mode expansion. Between those plane waves η is the
inverse of the matrix of ε (the inverse rule), which is close to what remains of η once the large wavenumbers
are eliminated. The model's frequencies are a few per cent off. It finds all the modes at once, and it
preconditions the full problem, which is ill-conditioned by the hundreds of Bloch modes on both sides of the
band gap.

The band gap exists for one polarisation, TE-like or TM-like. Without a mirror plane in z a mode leaks along
the film in the other polarisation, which an absorbing layer at the supercell's boundary removes. That layer
is the `absorber`, a complex factor on η.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from fabkit.core.arrays import Floats, Ints
from fabkit.solvers.numerics.linalg import Fields, to_single_precision
from fabkit.solvers.permittivity.layered import ComponentMatrices, combine_depths
from fabkit.solvers.slab.defects.operator import FAMILIES, SupercellOperator, WaveBlocks
from fabkit.solvers.slab.defects.supercell import DefectStructure
from fabkit.solvers.slab.depth import DepthBasis
from fabkit.solvers.slab.operator import displacement_field

_CUTOFF = 1.6
"""The model's default cutoff in q is this multiple of max(1, n a/λ), where n is the film's highest index.

The cost grows as its sixth power. This value gives frequencies within about 4%, and the search for modes
raises the cutoff where that proves too inaccurate.
"""
_HIGHER_MODE_LIMIT = 1.25
"""Any mode of the uniform film is used as a profile if its frequency is below this multiple of ω0.

The margin is a heuristic. It admits the modes that could resonate with the defect, and a wider one adds
unknowns.
"""
_SHIFT_DAMPING = 0.08
"""The imaginary part of the preconditioner's shift, as a fraction of ω0².

The model misplaces the band edges by a few per cent. With a real shift it would resonate with Bloch modes
that the full problem does not have, and a mode near the edge of the gap would fail to converge. Half this
value doubles the steps for such a mode, and a larger one slows all the others.
"""


@dataclass(frozen=True, eq=False)
class CoarseModel:
    """The coarse basis Z, each of whose columns is one plane wave with one vertical profile.

    Attributes:
        operator: the full problem T(ω).
        retained: the positions, in the operator's list, of the plane waves within the cutoff. The matrix of ε
            is inverted on all of them, even on those that have no profile because their basis function
            vanishes.
        waves: the position of each unknown's plane wave in that same list.
        profiles: each unknown's coefficients of the polynomials, with shape (unknowns, polynomials).
    """

    operator: SupercellOperator
    retained: Ints
    waves: Ints
    profiles: Floats

    def restrict(self, fields: Fields) -> Fields:
        """Return Zᵀ x for fields x of the full basis, with shape (fields, unknowns)."""
        return np.asarray((self._prolongation.T @ fields.reshape(len(fields), -1).T).T)

    def prolong(self, vectors: Fields) -> Fields:
        """Return the fields Z v in the full basis, for `vectors` of shape (fields, unknowns)."""
        fields = (self._prolongation @ vectors.T).T.reshape(len(vectors), *self.operator.exists.shape)
        return np.ascontiguousarray(fields, dtype=np.complex64)

    def modes(self, frequency: float, window: tuple[float, float]) -> tuple[Floats, Fields]:
        """Return the ascending frequencies in the range `window`, and their vectors as (modes, unknowns).

        They solve Zᵀ (C† η C + L) Z v = (ω² − ω0²) Zᵀ M Z v, which is T linearised about ω0 = `frequency`. To
        make this problem Hermitian, the absorber is left out and the radiation condition is replaced by an
        evanescent one: each cladding's decay constant χ = √(q² − ε ω0²) is replaced by the real number
        max(|χ|, ω0/2).
        """
        local, mass = map(self._project_blocks, self.operator.linearize(frequency, closed=True))
        # The rows of `epsilon` are εxx, εyy, εxy and εzz, so this takes εzz for all three components of D.
        stiffness = self._inverse_rule(self.operator.epsilon[[3, 3, 3]], None)
        matrix, mass = stiffness + local, mass.real
        matrix = matrix if self.operator.axes[0].travelling else matrix.real
        limits = tuple(np.square(window) - frequency**2)
        shifts, vectors = linalg.eigh(matrix, mass, check_finite=False, subset_by_value=limits)
        return np.sqrt(frequency**2 + shifts), vectors.T

    def preconditioner(
        self, local: WaveBlocks, mass: WaveBlocks, modes: Fields, frequency: float
    ) -> Callable[[Fields], Fields]:
        """Return a function that approximates T⁻¹ outside the span of the fields `modes`.

        `local` and `mass` are L and M at ω0 = `frequency`. The model's own matrix is
        Tc = Zᵀ (C† η C + L − σ M) Z, where the real part of the shift σ is the mean Rayleigh quotient of
        those modes, or zero if there are none. Tc is bordered with the constraint that the solution be
        M-orthogonal to them.
        """
        matrix, weights = self._stiffness + self._project_blocks(local), self._project_blocks(mass)
        matrix = matrix - complex(0, _SHIFT_DAMPING * frequency**2) * weights
        if not len(modes):
            return self._two_level(matrix)
        vectors = self.restrict(modes)
        duals = self.operator.dual(vectors)
        left, right = duals @ weights, weights @ vectors.T
        shift = float(np.trace(np.linalg.solve(duals @ right, duals @ matrix @ vectors.T)).real) / len(modes)
        corner = np.zeros((len(modes), len(modes)), left.dtype)
        return self._two_level(np.block([[matrix - shift * weights, right], [left, corner]]))

    def driven_preconditioner(self, local: WaveBlocks) -> Callable[[Fields], Fields]:
        """Return a function that approximates T⁻¹ at the real frequency whose local term L is `local`."""
        return self._two_level(self._stiffness + self._project_blocks(local))

    def _two_level(self, matrix: Fields) -> Callable[[Fields], Fields]:
        """Return the preconditioner for the model's matrix Tc, which may be bordered with constraints.

        Let P ≈ T(0)⁻¹ be the operator's static (zero-frequency) preconditioner, and Pc = Zᵀ P Z. The function
        is P + P Z Pc⁻¹ (Tc⁻¹ − Pc) Pc⁻¹ Zᵀ P. This is block elimination of the large wavenumbers, with this
        model as the Schur complement.
        """
        operator, static = self.operator, self._static_inverse
        factors = linalg.lu_factor(matrix, check_finite=False)

        def precondition(residuals: Fields) -> Fields:
            first = operator.precondition(residuals)
            sources = static @ self.restrict(first).T
            padded = np.pad(sources, ((0, len(matrix) - len(sources)), (0, 0))).astype(np.complex64)
            answers = linalg.lu_solve(factors, padded, check_finite=False)[: len(sources)]
            return first + operator.precondition(self.prolong((static @ answers - sources).T))

        return precondition

    @cached_property
    def _prolongation(self) -> sparse.csc_array:
        """The sparse matrix Z, from the model's unknowns to a flattened field."""
        size, count = self.operator.exists.shape
        rows = (np.arange(size) * count + self.waves[:, None]).ravel()
        starts = size * np.arange(len(self.waves) + 1)
        return sparse.csc_array((self.profiles.ravel(), rows, starts), (size * count, len(self.waves)))

    @cached_property
    def _stiffness(self) -> Fields:
        """The model's C† η C for preconditioning, which includes the absorber.

        It uses εxx, εyy and εzz for Dx, Dy and Dz. `modes` uses εzz for all three instead, which orders the
        modes better but preconditions worse. Since z is parallel to every sidewall, εzz is the arithmetic
        mean of ε around each grid point.
        """
        # Row 2 of `epsilon` is εxy, which is left out.
        return self._inverse_rule(self.operator.epsilon[[0, 1, 3]], self.operator.absorber)

    def _inverse_rule(self, epsilons: Floats, absorber: Fields | None) -> Fields:
        """Return the model's C† η C, with η for each component of D taken as the inverse of the matrix of ε.

        `epsilons` holds the patterned layer's ε on the grid for Dx, Dy and Dz, with shape (3, y, x). If an
        `absorber` (y, x) is given, ε is divided by it for the polarisation that has no band gap. A basis
        function that vanishes gets a 1 on the diagonal, which keeps the matrix invertible.
        """
        operator, waves, slots = self.operator, self.retained, np.searchsorted(self.retained, self.waves)

        def eta(epsilon: Fields, families: tuple[int, int]) -> Fields:
            exists = np.outer(*(axis.exists[i] for axis, i in zip(operator.axes, families, strict=True)))
            matrix = self._product_matrix(epsilon, waves, families, families)
            matrix += np.diag((~exists.ravel()[waves]).astype(np.float32))
            return np.asarray(linalg.inv(matrix, check_finite=False)[np.ix_(slots, slots)])

        parts = self._displacements(self.profiles)
        total = self._uniform_layers(parts, operator.sampling.uniform_eta)
        samples, others = (
            _combine(rows, parts) for rows in (operator.sampling.to_samples, operator.absorbed_parts)
        )
        for sample, other, values, families in zip(samples, others, epsilons, FAMILIES, strict=True):
            if sample.any():
                lossless = eta(values, families)
                total = total + lossless * (sample.T @ sample)
                if absorber is not None and other.any():
                    total = total + (eta(values / absorber, families) - lossless) * (other.T @ other)
        return np.asarray(total)

    @cached_property
    def _static_inverse(self) -> Fields:
        """The inverse of Pc = Zᵀ P Z, where P ≈ T(0)⁻¹ is the operator's zero-frequency preconditioner.

        As in `SupercellOperator.precondition`, P = N⁻¹ (C† ε C + e² B) N⁻¹, where N⁻¹ is the operator's
        `normal_inverse` and e² B is its `static_boundary`. The sum runs over εxx, εyy, εxy and εzz, each with
        the pair of components of D that it couples.
        """
        operator = self.operator
        profiles = operator.normal_inverse(self.profiles.T[None], self.waves)[0].T
        parts, total = self._displacements(profiles), self._project_blocks(operator.static_boundary, profiles)
        total = total + self._uniform_layers(parts, operator.sampling.uniform_epsilon)
        parts = _combine(operator.sampling.to_samples, parts)
        for epsilon, (a, b) in zip(operator.epsilon, ((0, 0), (1, 1), (0, 1), (2, 2)), strict=True):
            if parts[a].any():
                through_film = parts[a].T @ parts[b]
                term = self._product_matrix(epsilon, self.waves, FAMILIES[a], FAMILIES[b]) * through_film
                total = total + (term if a == b else term + operator.axes[0].dual(term.T))
        return np.asarray(linalg.inv(total, check_finite=False), dtype=np.complex64)

    def _displacements(self, profiles: Fields) -> list[Fields]:
        """Return the x, y and z components of each unknown's D, each with shape (polynomials, unknowns)."""
        operator = self.operator
        q, q_unit = operator.q[self.waves], operator.q_unit[:, self.waves]
        displacement = displacement_field(operator.depth, q, q_unit, profiles.T[None])
        return [part[0] for part in operator.components(displacement)]

    def _uniform_layers(self, parts: list[Fields], matrices: ComponentMatrices) -> Fields | float:
        """Return the uniform layers' term in the matrix of η or ε, given as `matrices`, between fields D."""
        if not self.operator.depth.film.uniform_layers:
            return 0.0
        products = np.vstack(parts).T @ np.vstack(_combine(matrices, parts))
        return np.asarray(products * (self.waves[:, None] == self.waves))

    def _project_blocks(self, blocks: WaveBlocks, profiles: Fields | None = None) -> Fields:
        """Return the matrix Zᵀ A Z of an operator A, given as `blocks`, that does not couple plane waves.

        If `profiles` are given, they replace the model's own in Z.
        """
        profiles = self.profiles if profiles is None else profiles
        products = blocks(profiles.T[None], self.waves)[0]
        rows, columns = np.nonzero(self.waves[:, None] == self.waves)
        matrix = np.zeros((len(profiles),) * 2, dtype=products.dtype)
        matrix[rows, columns] = (profiles[rows] * products.T[columns]).sum(axis=1)
        return matrix

    def _product_matrix(
        self, values: Fields, waves: Ints, left: tuple[int, int], right: tuple[int, int]
    ) -> Fields:
        """Return the matrix of multiplication by a function on the grid, between the plane waves `waves`.

        `values` has the shape (y, x). Each wavenumber of an axis has two basis functions, such as a cosine
        and a sine, which are called its families 0 and 1. `left` gives the families along x and y for the
        rows, and `right` those for the columns; `FAMILIES` lists them for Dx, Dy and Dz. Plane waves that
        radiate from a nanobeam use the modes of the perfectly matched layer (PML) along y instead. The sums
        over x and y are separable, so they are taken once for each pair of distinct wavenumbers.
        """
        pairs, entries = [], []
        (x, y), radiating = self.operator.axes, self.operator.radiating
        x_index, y_index = np.divmod(waves, len(y.wavenumbers))
        functions = [x.on_grid, y.on_grid]
        if radiating.any():
            functions[1] = np.concatenate([y.on_grid, y.on_grid @ y.pml_modes[1]], axis=2)
            y_index = y_index + len(y.wavenumbers) * radiating[x_index]
        for axis, table, index, i, j in zip((x, y), functions, (x_index, y_index), left, right, strict=True):
            used, slot = np.unique(index, return_inverse=True)
            first, second = to_single_precision(table[[i, j]].swapaxes(1, 2)[:, used])
            pairs.append(axis.products(first, second).reshape(len(used) ** 2, -1))
            entries.append(slot[:, None] * len(used) + slot)
        table = pairs[0] @ to_single_precision(values.T) @ pairs[1].T
        return np.take(table, entries[0] * table.shape[1] + entries[1])


def _combine(matrices: ComponentMatrices, parts: list[Fields]) -> list[Fields]:
    """Return the components (polynomials, unknowns) of D, with `matrices` applied to their polynomials."""
    return [part[0] for part in combine_depths(matrices, [part[None] for part in parts])]


def coarse_cutoff(structure: DefectStructure, frequency: float) -> float:
    """Return the model's default plane-wave cutoff near `frequency` (a/λ), in units of 2π/a."""
    return _CUTOFF * max(1.0, frequency * structure.core_epsilon**0.5)


def coarse_model(
    operator: SupercellOperator, frequency: float, cutoff_factor: float, fundamental_only: bool = False
) -> CoarseModel:
    """Return the coarse model near `frequency`, with `cutoff_factor` times the default plane-wave cutoff.

    The profiles are modes of the film with its highest-index material in place of the pattern, and with the
    claddings' decay constants fixed at χ = √|q² − ε ω²| for that frequency. The fundamental mode of the band
    gap's polarisation is always included. Other modes are included as `_HIGHER_MODE_LIMIT` allows, unless
    `fundamental_only` is set.
    """
    depth, structure = operator.depth, operator.structure
    epsilon, q = structure.epsilons[-1], np.abs(operator.q)
    retained = np.flatnonzero(q <= cutoff_factor * coarse_cutoff(structure, frequency))
    decays = np.sqrt(np.abs(q[retained] ** 2 - depth.claddings[:, None] * frequency**2))
    limit = 0.0 if fundamental_only else _HIGHER_MODE_LIMIT * frequency
    waves, profiles = [], []
    for name, polynomials, start in (("TE", depth.s, 0), ("TM", depth.h, len(depth.s))):
        squares, vectors = _film_modes(depth, name, epsilon, q[retained], decays)
        kept = squares < limit**2
        kept[:, :1] |= name == structure.polarization
        wave, order = np.nonzero(kept & operator.exists[start : start + len(polynomials), retained].T)
        waves.append(retained[wave])
        padding = start, depth.size - start - len(polynomials)
        profiles.append(np.pad(vectors[wave, :, order], ((0, 0), padding)))
    return CoarseModel(operator, retained, np.concatenate(waves), to_single_precision(np.vstack(profiles)))


def _film_modes(
    depth: DepthBasis, name: str, epsilon: float, q: Floats, decays: Floats
) -> tuple[Floats, Floats]:
    """Return ω² and the s (`name` = "TE") or the h of an unpatterned film's modes, at each wavenumber `q`.

    `epsilon` takes the place of the pattern, and `decays` (interfaces, plane waves) holds each cladding's χ.
    For every polynomial v, with sums over the two claddings,

        TE:  ∫ (E′v′ + q² E v) dz + Σ χ E v = ω² ∫ ε E v dz,  and s = ε E,
        TM:  ∫ (h′v′ + q² h v) / ε dz + Σ (χ/ε) h v = ω² ∫ h v dz.

    The results have the shapes (plane waves, modes) and (plane waves, polynomials, modes), in ascending
    order. Each vector has unit length.
    """
    epsilons, q_squared = (
        np.array([layer.epsilon for layer in depth.film.stack(epsilon)]),
        q[:, None, None] ** 2,
    )
    if name == "TE":
        faces, mass = depth.s.interface_values, depth.s.weighted_overlap(epsilons)
        bulk = np.diag(depth.s.stiffness) + q_squared * np.eye(len(mass))
    else:
        faces, mass, decays = (
            depth.h.interface_values,
            np.eye(len(depth.h)),
            decays / depth.claddings[:, None],
        )
        bulk = depth.d_dz.T @ depth.s.weighted_overlap(1 / epsilons) @ depth.d_dz
        bulk = bulk + q_squared * depth.h.weighted_overlap(1 / epsilons)
    factor = np.linalg.cholesky(mass)
    inverse = np.linalg.inv(factor)
    squares, vectors = np.linalg.eigh(
        inverse @ (bulk + np.einsum("fi,fj,fw->wij", faces, faces, decays)) @ inverse.T
    )
    vectors = factor @ vectors
    return squares, vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
