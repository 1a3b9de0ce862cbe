"""Maxwell's equations in a patterned film, T(k, ω) x = 0, with exact boundary conditions for the claddings.

For each plane wave q = k + G, with unit vectors q̂ along it and ŝ = ẑ × q̂, the unknowns x are two
polynomials in z: s, the ŝ component of D, and h, with H·ŝ = −iω h. Then D = C x = s ŝ − h′ q̂ + i q h ẑ has
no divergence, and with η = 1/ε,

    T = C† η C + [ −ω² S⁻¹ on s;  Σ Yp h(interface) h(interface) − ω² on h ],
    S = ∫ (u′v′ + q² u v) dz + Σ Ys u(interface) v(interface).

A prime is d/dz, u and v are any two of the polynomials of s, and the sums run over the film's interfaces. A
uniform cladding has the admittances Ys = χ = √(q² − ε ω²) and Yp = χ/ε. The ŝ component of E is ω² S⁻¹ s.
Only C† η C couples the plane waves, and only the rest depends on ω. Wavevectors are in units of 2π/a, and ω
is a/λ.

Fields are arrays (fields, polynomials, plane waves), with the polynomials of s before those of h. The factor
i of Dz is left out, so that they are real if the cell has an inversion centre. Every operator keeps the
floating-point precision of the fields that it is given. As in finite elements, C† η C is called the stiffness
operator, and x → (S⁻¹ s, h) the mass operator. A mode has unit mass if x† (S⁻¹ s, h) = 1.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.numerics.linalg import Fields, batch_slices, flatten_fields, match_precision
from fabkit.solvers.slab.depth import DepthBasis, FilmPolynomials
from fabkit.solvers.slab.plane import PlaneBasis

Admittances = tuple[Fields, Fields]
"""The claddings' admittances Ys and Yp, each (fields or 1, interfaces, plane waves)."""

_BATCH_ENTRIES = 60_000
"""The number of amplitudes that are transformed together, few enough to stay in the processor's cache."""


@dataclass(frozen=True, eq=False)
class SlabOperator:
    """The operator T at one Cartesian k-point, which must not be Γ, where q̂ is undefined."""

    plane: PlaneBasis
    depth: DepthBasis
    k_point: Floats

    @cached_property
    def q(self) -> Floats:
        """|k + G| of each plane wave."""
        return np.hypot(*(self.plane.g_vectors + self.k_point).T)

    @cached_property
    def q_hat(self) -> Floats:
        """The unit vectors q̂, as (2, plane waves)."""
        return np.ascontiguousarray((self.plane.g_vectors + self.k_point).T) / self.q

    def split(self, fields: Fields) -> tuple[Fields, Fields]:
        """Return views of the s part and the h part of the fields."""
        return fields[:, : len(self.depth.s)], fields[:, len(self.depth.s) :]

    def stiffness(self, fields: Fields) -> Fields:
        """Return C† η C x for each field x."""
        return self._curl_product_curl(fields, inverse=False)

    def admittances(self, frequencies: Floats) -> Admittances:
        """Return the claddings' admittances at each real frequency, with χ = 0 above the light line."""
        epsilon = self.depth.claddings[:, None]
        decay = np.sqrt(np.maximum(self.q**2 - epsilon * frequencies[:, None, None] ** 2, 0))
        return decay, decay / epsilon

    def mass(self, fields: Fields, admittances: Admittances) -> Fields:
        """Return (S⁻¹ s, h), the part of T x that −ω² multiplies."""
        s, h = self.split(fields)
        return np.concatenate([helmholtz_solve(self.depth.s, self.q, admittances[0], s), h], axis=1)

    def cladding_term(self, fields: Fields, admittances: Admittances) -> Fields:
        """Return the boundary term of T x, Σ Yp h(interface) v(interface) for each polynomial v of h.

        It is zero in the rows of s.
        """
        (s, h), interface_values = self.split(fields), match_precision(fields, self.depth.h.interface_values)
        flux = match_precision(fields, admittances[1]) * (interface_values @ h)
        return np.concatenate([np.zeros_like(s), interface_values.T @ flux], axis=1)

    def apply(self, fields: Fields, frequencies: Fields, guided_limit: float = np.inf) -> Fields:
        """Return T x for each field x, at its own frequency a/λ.

        The claddings' admittances are evaluated at no more than `guided_limit`, the highest a/λ that counts
        as guided.
        """
        return self.stiffness(fields) + self.dispersive_part(fields, frequencies, guided_limit)

    def dispersive_part(self, fields: Fields, frequencies: Fields, guided_limit: float = np.inf) -> Fields:
        """Return the part of `apply` that depends on ω, which does not couple the plane waves."""
        admittances = self.admittances(np.minimum(frequencies, guided_limit))
        mass_term = match_precision(fields, frequencies[:, None, None] ** 2) * self.mass(fields, admittances)
        return self.cladding_term(fields, admittances) - mass_term

    def precondition(self, residuals: Fields) -> Fields:
        """Return an approximation to T(k, 0)⁻¹ r for each residual r.

        It is N⁻¹ (C† ε C + e² B) N⁻¹ r, where N = C†C + e B, B is the cladding term, and e is the mean
        permittivity. That is exact in a uniform film, and at large |G| it is as good as the preconditioner of
        MIT Photonic Bands (MPB).
        """
        admittances, mean_epsilon = self._typical_admittances, self.plane.mean_epsilon

        def solve(fields: Fields) -> Fields:
            """Return N⁻¹ applied to the fields. N is the identity on s."""
            s, h = self.split(fields)
            h_solved = helmholtz_solve(self.depth.h, self.q, mean_epsilon * admittances[1], h)
            return np.concatenate([s, h_solved], axis=1)

        inner = solve(residuals)
        bulk_term = self._curl_product_curl(inner, inverse=True)
        return solve(bulk_term + mean_epsilon**2 * self.cladding_term(inner, admittances))

    def residual_errors(self, residuals: Fields, frequencies: Floats) -> tuple[Fields, Floats]:
        """Return the preconditioned residuals T(0)⁻¹ r, and the relative frequency errors.

        Each error is r† T(0)⁻¹ r / (2ω²). The residuals r = T x must belong to modes of unit mass.
        """
        corrections = self.precondition(residuals)
        energies = np.vecdot(flatten_fields(residuals), flatten_fields(corrections))
        return corrections, np.abs(energies) / (2 * frequencies**2)

    @cached_property
    def _typical_admittances(self) -> Admittances:
        """The admittances at 0.85 of the light line, where χ of G = 0 is about half its static value."""
        return self.admittances(self.q[:1] * 0.85 / self.depth.film.cladding_index)

    def _curl_product_curl(self, fields: Fields, inverse: bool) -> Fields:
        """Return C† η C x for each field x, or C† ε C x if `inverse`, in batches that fit the cache."""
        result = np.empty_like(fields)
        for rows in batch_slices(len(fields), max(1, _BATCH_ENTRIES // fields[0].size)):
            displacement = displacement_field(self.depth, self.q, self.q_hat, fields[rows])
            vectors = self.plane.multiply(self.depth, displacement, inverse)
            result[rows] = displacement_adjoint(self.depth, self.q, self.q_hat, vectors)
        return result


def displacement_field(depth: DepthBasis, q: Fields, q_hat: Fields, fields: Fields) -> Fields:
    """Return D = C x, for plane waves of wavenumber `q` along the unit vectors `q_hat` (2, plane waves).

    The result is an array (fields, components, plane waves). Its components are Dx and Dy in the polynomials
    of s, followed by Dz/i in those of h.
    """
    s, h, (x, y) = fields[:, : len(depth.s)], fields[:, len(depth.s) :], match_precision(fields, q_hat)
    dh_dz = match_precision(fields, depth.d_dz) @ h
    return np.concatenate([-y * s - x * dh_dz, x * s - y * dh_dz, match_precision(fields, q) * h], axis=1)


def displacement_adjoint(depth: DepthBasis, q: Fields, q_hat: Fields, vectors: Fields) -> Fields:
    """Return C† E, as (s, h), for vector fields E laid out like the result of `displacement_field`."""
    count, (x, y) = len(depth.s), match_precision(vectors, q_hat)
    ex, ey, ez = vectors[:, :count], vectors[:, count : 2 * count], vectors[:, 2 * count :]
    h = match_precision(vectors, q) * ez - match_precision(vectors, depth.d_dz.T) @ (x * ex + y * ey)
    return np.concatenate([x * ey - y * ex, h], axis=1)


def helmholtz_solve(polynomials: FilmPolynomials, q: Floats, admittances: Fields, sources: Fields) -> Fields:
    """Return S⁻¹ applied to the fields `sources`, for S = ∫ (u′v′ + q² u v) dz + Σ Y u v.

    `admittances` Y is (fields or 1, interfaces, plane waves). The integral is diagonal in these polynomials,
    and each interface adds a term of rank one, which the Sherman–Morrison formula inverts.
    """
    diagonal = 1 / (polynomials.stiffness[:, None] + q**2)
    result = sources * match_precision(sources, diagonal)
    responses = [interface[None, :, None] * diagonal for interface in polynomials.interface_values]
    for index, interface in enumerate(polynomials.interface_values):
        response, admittance = responses[index], admittances[:, index]
        update = response * (admittance / (1 + admittance * (interface @ response)))[:, None]
        trace = match_precision(sources, interface) @ result
        result = result - match_precision(sources, update) * trace[:, None]
        for later in range(index + 1, len(responses)):
            responses[later] = responses[later] - update * (interface @ responses[later])[:, None]
    return result
