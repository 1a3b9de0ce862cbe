"""The Maxwell operator T(ω) = C† η C + L(ω) of a film in a supercell, with claddings that may radiate.

A mode is a solution of T(ω) x = 0. For each plane wave, with the in-plane wave vector q, the unknowns x are
two sets of polynomials through the film: s, for the component of D along ŝ = ẑ × q̂, and h, for that of H.
They give the displacement field D = C x = s ŝ − h′ q̂ + i q h ẑ, and η is the smoothed tensor 1/ε. The local
term L does not couple plane waves. It is −ω² S⁻¹ on s, and Σ (χ/ε) h(interface) − ω² on h, where

    S = ∫ (u′v′ + q² u v) dz + Σ χ u v

is the Helmholtz operator between the polynomials u and v. The sums run over the film's interfaces, and
χ = √(q² − ε ω²) is the decay constant in the cladding of permittivity ε beyond each. The coefficients χ and
χ/ε of these boundary terms are called admittances.

Inside the light cone χ = −i √(ε ω² − q²), so T is complex, and symmetric between standing waves. A 2D crystal
is the same problem with one constant polynomial and no claddings. Wavenumbers and admittances are in units of
2π/a, frequencies are a/λ, and fields have the shape (fields, polynomials, plane waves), with s before h.

The band gap exists for one polarisation, TE-like or TM-like, and "the other polarisation" is the one without
it. Each wavenumber of an `Axis` has two basis functions F and F′, such as a cosine and a sine, which are
called its families 0 and 1.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.solvers.numerics.linalg import Fields, match_precision, to_single_precision
from fabkit.solvers.permittivity.layered import DepthSampling, combine_depths, invert_tensor, tensor_product
from fabkit.solvers.slab.defects.axes import Axis, transform_2d
from fabkit.solvers.slab.defects.supercell import DefectStructure, Supercell
from fabkit.solvers.slab.depth import DepthBasis, FilmPolynomials, depth_basis
from fabkit.solvers.slab.film import CladFilm
from fabkit.solvers.slab.operator import displacement_adjoint, displacement_field, helmholtz_solve

FAMILIES = (0, 1), (1, 0), (1, 1)
"""For Dx, Dy and Dz, which basis function of an `Axis` it has along x and along y: 0 for F, and 1 for F′."""

ABSORBER_THICKNESS = 3.5
"""The thickness in periods of the absorber for the other polarisation, at the supercell's boundary.

It is a heuristic: a thinner absorber reflects more, and a thicker one reaches into the mode itself.
"""
_ABSORBER_STRENGTH = 0.8
"""The absorber's greatest Im ε / Re ε. A weaker absorber transmits light, and a stronger one reflects it."""
_GUIDING_LAYER = 0.5
"""The thickness, in periods, above which the absorber also acts on a uniform layer of low index.

Under an L3 cavity, thicker oxide carries radiation to the supercell's boundary, and Q then scatters between
boundary conditions by a factor of three. Absorbing in thinner layers would only damp the mode's own tail.
"""

_MIN_DECAY_RATIO = 0.35
"""The least |χ|/ω that is used in the denominator of dχ/dω² = −ε Re χ / (2 |χ|²), in the mass matrix.

That derivative diverges on the light line, where a cavity has almost no energy. The value is a heuristic: a
smaller one lets such grazing waves dominate the mass matrix, and a larger one alters it for more waves.
"""


@dataclass(frozen=True, eq=False)
class WaveBlocks:
    """An operator that acts on each plane wave separately, and does not couple s to h.

    Each array has the shape (polynomials, polynomials, plane waves).
    """

    s: Fields
    h: Fields

    def __call__(self, fields: Fields, waves: Fields | slice = slice(None)) -> Fields:
        """Return the operator applied to `fields`, whose last axis holds the plane waves numbered `waves`."""
        result, start = np.zeros(fields.shape, np.result_type(fields, self.s, self.h)), 0
        for block in (self.s[..., waves], self.h[..., waves]):
            rows = slice(start, start + len(block))
            for column in range(len(block)):
                result[:, rows] += block[:, column] * fields[:, start + column, None]
            start = rows.stop
        return result


@dataclass(frozen=True, eq=False)
class SupercellOperator:
    """T(ω) in the basis of two axes and the polynomials of `depth`.

    Attributes:
        wavevectors: q, with shape (plane waves, 2) and y running fastest. It is complex in the basis of the
            perfectly matched layer (PML).
        radiating: which wavenumbers along a nanobeam can radiate. The PML acts only on these, because its
            error on the far stronger evanescent field would swamp a small radiation loss.
        sampling: the depths at which the patterned layer is sampled, and the terms of the uniform layers.
        eta: the tensor of `permittivity.layered` at those depths, with shape (components, depths, y, x).
        absorber: a complex factor (y, x) on η, or None if none is needed. Without a mirror plane in z, a mode
            leaks along the film in the other polarisation, which has no band gap. The factor absorbs the
            `absorbed_parts` of the field near the supercell's boundary.
    """

    structure: DefectStructure
    axes: tuple[Axis, Axis]
    wavevectors: Fields
    depth: DepthBasis
    radiating: Bools
    sampling: DepthSampling
    eta: Floats
    absorber: Fields | None

    @cached_property
    def q(self) -> Fields:
        """The length √(qx² + qy²) of each wave vector, in units of 2π/a."""
        return np.asarray(np.sqrt((self.wavevectors**2).sum(axis=1)))

    @cached_property
    def q_unit(self) -> Fields:
        """The unit vectors q̂, with shape (2, plane waves). For q = 0 it is x̂."""
        is_zero = self.q == 0
        return np.asarray((self.wavevectors.T + np.outer([1, 0], is_zero)) / (self.q + is_zero), order="C")

    @cached_property
    def exists(self) -> Bools:
        """Which unknowns (polynomials, plane waves) take part in the problem.

        Those whose basis function is a sine of zero wavenumber do not, and neither does q = 0 in 2D.
        """
        x, y = (axis.exists for axis in self.axes)
        # At q = 0 the direction q̂ is x̂ by convention, which swaps the family along x.
        at_zero = [np.outer(x[1 - family], y[family]).ravel() for family in (0, 1)]
        elsewhere = [np.outer(x[family], y[family]).ravel() for family in (0, 1)]
        s_and_h = np.where(self.q == 0, at_zero, elsewhere)
        exists = np.repeat(s_and_h, [len(self.depth.s), len(self.depth.h)], axis=0)
        return np.asarray(exists & ((self.q != 0) | (self.structure.film is not None)))

    @cached_property
    def epsilon(self) -> Floats:
        """The patterned layer's εxx, εyy, εxy and εzz, averaged over its depth, with shape (4, y, x)."""
        return np.tensordot(self.sampling.weights, invert_tensor(self.eta)[:4], (0, 1))

    @cached_property
    def absorbed_parts(self) -> tuple[Floats, Floats]:
        """The orthonormal rows that span the part of s, and of h, on which the absorber acts.

        That is the polarisation without a band gap, and all that lies in a thick uniform layer of low index,
        whose own modes have no gap either.
        """
        depth, guides = self.depth, _guiding_layers(self.structure)
        parts = depth.polarization_part("TM" if self.structure.polarization == "TE" else "TE")
        if not guides.any():
            return parts
        spans = []
        for rows, polynomials in zip(parts, (depth.s, depth.h), strict=True):
            values, vectors = np.linalg.eigh(
                rows.T @ rows + polynomials.weighted_overlap(guides.astype(float))
            )
            spans.append(vectors.T[values > 0.5])
        return spans[0], spans[1]

    def components(self, vectors: Fields) -> list[Fields]:
        """Return the x, y and z components of stacked vectors, each as (fields, polynomials, plane waves)."""
        count = len(self.depth.s)
        return [vectors[:, :count], vectors[:, count : 2 * count], vectors[:, 2 * count :]]

    def to_table(self, amplitudes: Fields, family: int) -> Fields:
        """Return amplitudes (..., plane waves) as a table (..., x, y) over the axes' basis functions.

        Amplitudes of the PML's modes are converted to those of the standing waves of that `family` along y.
        """
        table = amplitudes.reshape(*amplitudes.shape[:-1], *(len(axis.wavenumbers) for axis in self.axes))
        if self.radiating.any():
            table = table.copy()
            modes = self.axes[1].pml_modes[1][family]
            table[..., self.radiating, :] = table[..., self.radiating, :] @ modes.T
        return table

    def on_grid(self, fields: Fields) -> list[Fields]:
        """Return D = C x on the grid, as three components of shape (fields, polynomials, y, x)."""
        x, y = self.axes
        displacement = self.components(displacement_field(self.depth, self.q, self.q_unit, fields))
        pairs = zip(displacement, FAMILIES, strict=True)
        return [transform_2d(x.on_grid[i], y.on_grid[j], self.to_table(part, j)) for part, (i, j) in pairs]

    def from_grid(self, parts: list[Fields]) -> Fields:
        """Return C† applied to a vector field whose three components are given on the grid."""
        x, y = self.axes
        vectors = []
        for part, (i, j) in zip(parts, FAMILIES, strict=True):
            table = transform_2d(y.from_grid[j], x.from_grid[i], part)
            if self.radiating.any():
                table[..., self.radiating, :] = table[..., self.radiating, :] @ y.pml_modes[1][j]
            vectors.append(table.reshape(*part.shape[:2], len(self.q)))
        return displacement_adjoint(self.depth, self.q, self.q_unit, np.concatenate(vectors, axis=1))

    def multiply(self, parts: list[Fields], inverse: bool = False) -> list[Fields]:
        """Return η, or ε if `inverse`, times a vector field whose three components are given on the grid."""
        in_pattern = partial(tensor_product, self._tensors[inverse])
        return (
            in_pattern(parts)
            if self.depth.film.is_plain
            else self.sampling.multiply(parts, in_pattern, inverse)
        )

    def stiffness(self, fields: Fields) -> Fields:
        """Return C† η C x, the part of T x that couples the plane waves and does not depend on ω."""
        displacement = self.on_grid(fields)
        electric = self.multiply(displacement)
        if self.absorber is not None:
            s, h = self.absorbed_parts
            absorbed = tensor_product(self._absorber_tensor, combine_depths((s, h), displacement))
            for part, term in zip(electric, combine_depths((s.T, h.T), absorbed), strict=True):
                part += term
        return self.from_grid(electric)

    def precondition(self, residuals: Fields) -> Fields:
        """Return an approximation to T(0)⁻¹ applied to `residuals`.

        It is N⁻¹ (C† ε C + e² B) N⁻¹ with N = C†C + e B, where e is the mean of εzz over the film, and B is
        the claddings' boundary term Σ (χ/ε) h(interface) in the static limit ω = 0. This is exact in a
        uniform film.
        """
        inner = self.normal_inverse(residuals)
        return self.normal_inverse(self.permittivity_product(inner) + self.static_boundary(inner))

    def permittivity_product(self, fields: Fields) -> Fields:
        """Return C† ε C x, which is the stiffness with ε in place of η."""
        return self.from_grid(self.multiply(self.on_grid(fields), inverse=True))

    @cached_property
    def normal_inverse(self) -> WaveBlocks:
        """The factor N⁻¹ = (C†C + e B)⁻¹ of `precondition`, set to zero for unknowns that do not exist."""
        s, h = np.split(self.exists[None], [len(self.depth.s)], axis=1)
        inverse = self._helmholtz_inverse(self.depth.h, self._mean_epsilon * self._static_admittance)
        return _wave_blocks(np.eye(s.shape[1])[..., None] * s, inverse * h)

    @cached_property
    def static_boundary(self) -> WaveBlocks:
        """The term e² B of `precondition`, where B is the claddings' boundary term at ω = 0."""
        count = len(self.depth.s)
        boundary = _interface_term(
            self.depth.h.interface_values, self._mean_epsilon**2 * self._static_admittance
        )
        return _wave_blocks(np.zeros((count, count, len(self.q))), boundary)

    def decay_constants(self, frequency: float) -> Fields:
        """Return χ in the claddings, in units of 2π/a and with shape (interfaces, plane waves).

        A cavity's plane waves are a few samples of a continuum, within which χ has a branch point. Each
        therefore takes the mean of χ over its own interval of q², of width √((qx Δqx)² + (qy Δqy)²) for the
        spacings Δq between wavenumbers. This reduces the scatter of Q between supercells fivefold. A
        waveguide takes χ itself.
        """
        (x, y), excess = self.axes, self.q**2 - self.depth.claddings[:, None] * frequency**2
        if x.travelling:
            return outgoing_sqrt(excess)
        steps = 1 / x.length, 0 if y.pml_thickness else 1 / y.length  # A PML already models the continuum.
        half_range = np.hypot(*(self.wavevectors.real * steps).T) / 2 + 1e-6
        upper, lower = excess + half_range, excess - half_range
        return np.asarray((upper * outgoing_sqrt(upper) - lower * outgoing_sqrt(lower)) / (3 * half_range))

    def linearize(self, frequency: float, closed: bool = False) -> tuple[WaveBlocks, WaveBlocks]:
        """Return L and the mass matrix M in T(ω) ≈ C† η C + L − (ω² − ω0²) M, at ω0 = `frequency`.

        If `closed`, every χ is replaced by the real number max(|χ|, ω0/2), so that no plane wave radiates and
        L is real. The derivative dχ/dω² in M is limited as `_MIN_DECAY_RATIO` describes. A waveguide's modes
        lie below the light line and need the true derivative, so unless `closed` is set, their limit on |χ|/ω
        is only 0.001, which avoids a division by zero.
        """
        s, h, epsilon, square = self.depth.s, self.depth.h, self.depth.claddings[:, None], frequency**2
        decay = self.decay_constants(frequency)
        min_decay = frequency * (_MIN_DECAY_RATIO if closed or not self.axes[0].travelling else 1e-3)
        decay_slope = -epsilon / 2 * decay.real / np.maximum(np.abs(decay), min_decay) ** 2
        if closed:
            decay = np.maximum(np.abs(decay), frequency / 2)
        green = self._helmholtz_inverse(s, decay)
        traces = np.einsum("fi,ijw->fjw", s.interface_values, green)
        s_mass = green - square * np.einsum("fiw,fjw->ijw", traces * decay_slope[:, None], traces)
        identity = np.eye(len(h))[..., None]
        return (
            _wave_blocks(
                -square * green, _interface_term(h.interface_values, decay / epsilon) - square * identity
            ),
            _wave_blocks(s_mass, identity - _interface_term(h.interface_values, decay_slope / epsilon)),
        )

    def dual(self, fields: Fields) -> Fields:
        """Return each field as a flattened row for inner products, conjugated only along a waveguide."""
        return self.axes[0].dual(fields.reshape(len(fields), -1))

    def transfer_from(self, other: "SupercellOperator", fields: Fields) -> Fields:
        """Return fields of the operator `other` in this one's basis, by resampling D on the grid.

        The two may differ in supercell, resolution and Bloch phase, and this one may have a higher degree.
        """
        fields = match_precision(fields, other.depth.embedding(self.depth)) @ fields.astype(np.complex64)
        if self.axes == other.axes and np.array_equal(self.radiating, other.radiating):
            return fields
        x, y = (_resampling_matrix(old, new) for old, new in zip(other.axes, self.axes, strict=True))
        displacement = self.components(displacement_field(self.depth, other.q, other.q_unit, fields))
        pairs = zip(displacement, FAMILIES, strict=True)
        parts = [transform_2d(x[i], y[j], other.to_table(part, j)) for part, (i, j) in pairs]
        return self.normal_inverse(self.from_grid(parts)).astype(np.complex64)

    @cached_property
    def _tensors(self) -> tuple[Fields, Fields]:
        """The tensors η and ε in single precision."""
        return to_single_precision(self.eta), to_single_precision(invert_tensor(self.eta))

    @cached_property
    def _absorber_tensor(self) -> Fields:
        """What the absorber adds to the η of the other polarisation."""
        assert self.absorber is not None
        return to_single_precision((self.absorber - 1) * invert_tensor(self.epsilon))

    @cached_property
    def _mean_epsilon(self) -> float:
        thicknesses, epsilons = zip(*self.depth.film.stack(float(self.epsilon[3].mean())), strict=True)
        return float(np.average(epsilons, weights=thicknesses))

    @cached_property
    def _static_admittance(self) -> Fields:
        """The claddings' χ/ε at ω = 0, kept slightly above zero at q = 0 so that N can be inverted."""
        return np.asarray(np.sqrt(self.q**2 + 1e-4) / self.depth.claddings[:, None])

    def _helmholtz_inverse(self, polynomials: FilmPolynomials, admittances: Fields) -> Fields:
        """Return the inverse of ∫ (u′v′ + q² u v) dz + Σ Y u v for each plane wave, with the admittances Y.

        The `polynomials` are those of s or of h. The shape is (polynomials, polynomials, plane waves).
        """
        identity = np.eye(len(polynomials))[..., None] + np.zeros_like(admittances[0])
        # A constant polynomial at q = 0 has only the interfaces' term, so q is moved off zero for the solve.
        return helmholtz_solve(polynomials, np.where(self.q == 0, 1e-4, self.q), admittances[None], identity)


def build_operator(
    supercell: Supercell,
    axes: tuple[Axis, Axis],
    degree: int,
    radiation_cutoff: float,
    like: SupercellOperator | None = None,
) -> SupercellOperator:
    """Return the operator of a supercell on these axes, with polynomials s up to `degree`.

    Beside a nanobeam, the perfectly matched layer (PML) acts on the plane waves whose wavenumber along x is
    below `radiation_cutoff`, in units of 2π/a. `like` is the operator of a slightly different structure,
    whose discretisation in z is kept.
    """
    (x, y), structure = axes, supercell.structure
    film, absorber = structure.film, None
    if film is None:
        depth = _constant_depth_basis(structure)
    else:
        sector = structure.polarization if film.symmetric else None
        depth = depth_basis(
            film, like.depth.sector if like else sector, degree, like.depth.film if like else None
        )
        if depth.sector is None or _guiding_layers(structure).any():
            profile = np.maximum.outer(_absorber_profile(y), _absorber_profile(x))
            absorber = 1 / (1 + 1j * _ABSORBER_STRENGTH * profile)
    radiating = x.wavenumbers < (radiation_cutoff if y.pml_thickness else -np.inf)
    q_y = np.where(radiating[:, None], y.pml_modes[0], y.wavenumbers) if radiating.any() else y.wavenumbers
    wavevectors = np.stack(np.broadcast_arrays(x.wavenumbers[:, None], q_y), axis=-1).reshape(-1, 2)
    sampling = depth.sampling(len(like.sampling.depths) if like else depth.depth_count(x.length / x.points))
    eta = np.stack(
        [supercell.eta((x.points, y.points), z)[:, y.kept, x.kept] for z in sampling.depths], axis=1
    )
    return SupercellOperator(structure, axes, wavevectors, depth, radiating, sampling, eta, absorber)


def _guiding_layers(structure: DefectStructure) -> Bools:
    """Return whether each layer of the film, from the top down, is a thick uniform one of low index."""
    core = structure.core_epsilon
    layers = structure.film.stack(core) if structure.film else ()
    return np.array([layer.thickness > _GUIDING_LAYER and layer.epsilon < core / 2 for layer in layers], bool)


def _constant_depth_basis(structure: DefectStructure) -> DepthBasis:
    """Return the basis of a 2D problem: a constant s (TE) or h (TM), one period deep, with no interfaces."""
    is_te, whole = structure.polarization == "TE", depth_basis(CladFilm(1.0), "TE", 0)
    constant = replace(whole.s, interface_values=np.zeros((1, 1)))
    empty = replace(
        constant,
        series=(constant.series[0][:0],),
        stiffness=constant.stiffness[:0],
        interface_values=constant.interface_values[:, :0],
    )
    s, h = (constant, empty) if is_te else (empty, constant)
    return DepthBasis(whole.film, structure.polarization, 0, s, h, np.zeros((len(s), len(h))))


def _absorber_profile(axis: Axis) -> Floats:
    """Return the absorber's quadratic profile, from 0 to 1. It is 0 along a waveguide or beside a PML."""
    if axis.travelling or axis.pml_thickness:
        return np.zeros(len(axis.positions))
    return axis.edge_ramp(ABSORBER_THICKNESS) ** 2


def _wave_blocks(s: Fields, h: Fields) -> WaveBlocks:
    """Return these blocks in single precision, like the fields on which they act."""
    return WaveBlocks(to_single_precision(s), to_single_precision(h))


def outgoing_sqrt(values: Fields) -> Fields:
    """Return the square root on the branch of outgoing waves, which is −i √|z| for z < 0.

    The branch cut lies along the positive imaginary axis, away from the values that the PML's modes give.
    """
    return np.asarray(np.sqrt(1j * values) * np.exp(-0.25j * np.pi))


def _interface_term(faces: Floats, admittances: Fields) -> Fields:
    """Return Σ Y u v over the film's interfaces, with shape (polynomials, polynomials, plane waves).

    `faces` holds the polynomials' values as (interfaces, polynomials), and `admittances` holds Y as
    (interfaces, plane waves).
    """
    return np.asarray(np.einsum("fi,fj->ijf", faces, faces) @ admittances)


def _resampling_matrix(old: Axis, new: Axis) -> Fields:
    """Return the basis functions of `old` on the grid of `new`, with shape (2, positions, wavenumbers).

    A travelling wave keeps its periodic part and takes the new Bloch phase. A standing wave is zero outside
    the old supercell.
    """
    values = old.at(new.positions) / np.sqrt(len(new.positions))
    if new.travelling:
        phases = np.exp(2j * np.pi * (new.bloch_phase - old.bloch_phase) * new.positions / new.length)
        return np.asarray(values * phases[:, None])
    return np.asarray(values * (np.abs(new.positions) < old.length / 2)[:, None])
