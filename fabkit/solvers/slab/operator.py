"""Maxwell's equations in a patterned film, T(k, ω) x = 0, with exact claddings.

For each wave q = k + G, with unit vectors q̂ along it and ŝ = ẑ × q̂, the unknowns x are two polynomials
in z: s, the ŝ part of D, and h, with H·ŝ = −iω h. Then D = C x = s ŝ − h′ q̂ + i q h ẑ has no divergence, and

    T = C† η C + [ −ω² S⁻¹ on s;  Σ Yp h(face) h(face) − ω² on h ],
    S = ∫ (u′v′ + q² u v) dz + Σ Ys u(face) v(face).

The sums run over the faces. In a uniform cladding the admittances are Ys = χ = √(q² − ε ω²) and Yp = χ/ε.
The electric field's ŝ part is ω² S⁻¹ s. Only C† η C couples the waves, and only the rest depends on ω.

Fields are (fields, polynomials, waves), with those of s before those of h. The factor i of Dz is left out,
so that with an inversion centre they are real. Every product keeps the precision of its fields.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.numerics.linalg import Fields, batch_slices, match_precision
from fabkit.solvers.slab.film import DepthBasis, Polynomials
from fabkit.solvers.slab.plane import PlaneBasis, TensorProduct

Admittances = tuple[Fields, Fields]
"""Ys and Yp, each (fields or 1, faces, waves)."""

_ENTRIES_AT_ONCE = 60_000


@dataclass(frozen=True, eq=False)
class SlabOperator:
    """T at one Cartesian k-point, other than Γ."""

    plane: PlaneBasis
    depth: DepthBasis
    k_point: Floats

    @cached_property
    def q(self) -> Floats:
        return np.hypot(*(self.plane.waves + self.k_point).T)

    @cached_property
    def unit(self) -> Floats:
        """q̂, as (2, waves)."""
        return np.ascontiguousarray((self.plane.waves + self.k_point).T) / self.q

    def split(self, fields: Fields) -> tuple[Fields, Fields]:
        """s and h."""
        return fields[:, : len(self.depth.s)], fields[:, len(self.depth.s) :]

    def stiffness(self, fields: Fields) -> Fields:
        """C† η C x."""
        return self._sandwich(self.plane.eta, fields)

    def admittances(self, frequencies: Floats) -> Admittances:
        """Those of uniform claddings, at real frequencies up to the light line."""
        epsilon = self.depth.claddings[:, None]
        decay = np.sqrt(np.maximum(self.q**2 - epsilon * frequencies[:, None, None] ** 2, 0))
        return decay, decay / epsilon

    def mass(self, fields: Fields, admittances: Admittances) -> Fields:
        """What −ω² multiplies: S⁻¹ s and h."""
        s, h = self.split(fields)
        return np.concatenate([helmholtz_solve(self.depth.s, self.q, admittances[0], s), h], axis=1)

    def boundary(self, fields: Fields, admittances: Admittances) -> Fields:
        """The claddings' term in the rows of h."""
        (s, h), faces = self.split(fields), match_precision(fields, self.depth.h.faces)
        flux = match_precision(fields, admittances[1]) * (faces @ h)
        return np.concatenate([np.zeros_like(s), faces.T @ flux], axis=1)

    def apply(self, fields: Fields, frequencies: Fields, ceiling: float = np.inf) -> Fields:
        """T x, with a frequency for each field."""
        return self.stiffness(fields) + self.local(fields, frequencies, ceiling)

    def local(self, fields: Fields, frequencies: Fields, ceiling: float = np.inf) -> Fields:
        """The part of T x that depends on ω, in which each wave is alone."""
        admittances = self.admittances(np.minimum(frequencies, ceiling))
        inertia = match_precision(fields, frequencies[:, None, None] ** 2) * self.mass(fields, admittances)
        return self.boundary(fields, admittances) - inertia

    def precondition(self, residuals: Fields) -> Fields:
        """Roughly T(k, 0)⁻¹ r, as N⁻¹ (C† ε C + e² B) N⁻¹, with N = C†C + e B and B the claddings' term.

        That is exact in a uniform film of ε = e, and as good as MPB's preconditioner for short waves.
        """
        static, typical = self._static, self.plane.mean_epsilon

        def solve(fields: Fields) -> Fields:
            s, h = self.split(fields)
            return np.concatenate([s, helmholtz_solve(self.depth.h, self.q, typical * static[1], h)], axis=1)

        inner = solve(residuals)
        return solve(self._sandwich(self.plane.epsilon, inner) + typical**2 * self.boundary(inner, static))

    @cached_property
    def _static(self) -> Admittances:
        """Half-way between those at ω = 0 and at the light line."""
        return self.admittances(self.q[:1] * 0.85 / self.depth.film.cladding_index)

    def _sandwich(self, product: TensorProduct, fields: Fields) -> Fields:
        result = np.empty_like(fields)
        for rows in batch_slices(len(fields), max(1, _ENTRIES_AT_ONCE // fields[0].size)):
            displacement = displacement_of(self.depth, self.q, self.unit, fields[rows])
            result[rows] = adjoint_of(self.depth, self.q, self.unit, product(displacement, len(self.depth.s)))
        return result


def displacement_of(depth: DepthBasis, q: Fields, unit: Fields, fields: Fields) -> Fields:
    """C x, for waves of length `q` along `unit` (2, waves)."""
    s, h, (x, y) = fields[:, : len(depth.s)], fields[:, len(depth.s) :], match_precision(fields, unit)
    slope = match_precision(fields, depth.slope) @ h
    return np.concatenate([-y * s - x * slope, x * s - y * slope, match_precision(fields, q) * h], axis=1)


def adjoint_of(depth: DepthBasis, q: Fields, unit: Fields, vectors: Fields) -> Fields:
    """C† E, likewise."""
    count, (x, y) = len(depth.s), match_precision(vectors, unit)
    ex, ey, ez = vectors[:, :count], vectors[:, count : 2 * count], vectors[:, 2 * count :]
    h = match_precision(vectors, q) * ez - match_precision(vectors, depth.slope.T) @ (x * ex + y * ey)
    return np.concatenate([x * ey - y * ex, h], axis=1)


def helmholtz_solve(polynomials: Polynomials, q: Floats, admittances: Fields, sources: Fields) -> Fields:
    """Invert ∫ (u′v′ + q² u v) dz + Σ Y u v for each wave: a diagonal, and Sherman–Morrison for each face."""
    diagonal = 1 / (polynomials.stiffness[:, None] + q**2)
    result = sources * match_precision(sources, diagonal)
    responses = [face[None, :, None] * diagonal for face in polynomials.faces]
    for index, face in enumerate(polynomials.faces):
        response, admittance = responses[index], admittances[:, index]
        weighted = response * (admittance / (1 + admittance * (face @ response)))[:, None]
        on_face = match_precision(sources, face) @ result
        result = result - match_precision(sources, weighted) * on_face[:, None]
        for later in range(index + 1, len(responses)):
            responses[later] = responses[later] - weighted * (face @ responses[later])[:, None]
    return result
