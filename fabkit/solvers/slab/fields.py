"""The profile of a guided mode's Hz (TE-like) or Ez (TM-like), anywhere in the film and its claddings.

For each plane wave of wavenumber q = |k + G|, the solver's unknowns s(z) and h(z) are the in-plane components
of D and of H perpendicular to k + G, as defined in `operator`. In the film, Dz ∝ q h and Hz ∝ q S⁻¹ s, where
S = q² − d²/dz² with the claddings' boundary conditions. Both are continuous at the interfaces, and decay
beyond them at the rate χ = √(q² − ε ω²). Wavevectors are in units of 2π/a, and ω is a/λ.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError
from fabkit.solvers.slab.bands import GAMMA_RADIUS, SlabBands
from fabkit.solvers.slab.convergence import SlabProblem

_BATCH_POINTS = 512
"""The number of points at which the plane waves are evaluated together, which bounds the memory."""


@dataclass(frozen=True, eq=False)
class SlabField:
    """The field of one mode. Lengths are in periods, and z = 0 is the film's midplane.

    Attributes:
        frequency: the mode's a/λ.
        k_point: its Cartesian wavevector, in the first Brillouin zone.
        is_magnetic: whether the field is Hz. Otherwise it is Ez.
        film: (polynomials, plane waves), the amplitudes within the film, as coefficients of its polynomials
            in z.
        claddings: (2, plane waves), the amplitudes just above and just below the film.
        decays: (2, plane waves), their decay constants χ, in units of 2π/a.
    """

    frequency: float
    problem: SlabProblem
    k_point: Floats
    is_magnetic: bool
    film: Complexes
    claddings: Complexes
    decays: Floats

    def at(self, points: Floats, z: Floats) -> Complexes:
        """Return the unnormalized field (points, heights) at Cartesian `points` (n, 2) and heights `z`.

        The field includes the Bloch phase. For a nanobeam, y is mapped to the stretched coordinate u of
        `plane`, and the factor r(u) = √(du/dy) restores the physical field.
        """
        depth, plane, medium = self.problem.depth, self.problem.plane, self.problem.layout.medium
        half_depth, heights = depth.s.depth / 2, 2 * np.pi * np.asarray(z, dtype=float)
        polynomials = depth.s if self.is_magnetic else depth.h
        inside = polynomials.at(np.clip(heights, -half_depth, half_depth)).T @ self.film
        side, distance = (heights < 0).astype(int), np.maximum(np.abs(heights) - half_depth, 0)[:, None]
        outside = self.claddings[side] * np.exp(-self.decays[side] * distance)
        amplitudes = plane.to_fourier(np.where(distance > 0, outside, inside))

        positions, stretch_factors = points - medium.origin, np.ones(len(points))
        if (stretch := plane.stretch) is not None:
            positions[:, 1] = np.interp(positions[:, 1], stretch.y, stretch.u)
            stretch_factors = np.interp(positions[:, 1], stretch.u, stretch.r)
        wavevectors = plane.indices @ medium.cell.reciprocal + self.k_point
        blocks = np.array_split(positions, 1 + len(positions) // _BATCH_POINTS)
        field = np.vstack([np.exp(2j * np.pi * block @ wavevectors.T) @ amplitudes.T for block in blocks])
        return field * stretch_factors[:, None]


def slab_field(bands: SlabBands, k_point: Floats, band: int) -> SlabField:
    """Return the field of a band (from 1) at a Cartesian k-point. Raise InputError if it is not guided.

    The mode is solved in the full basis, to a frequency tolerance of 1e-6. Its frequency is taken from
    `bands` where that has one, so that it agrees with the band diagram.
    """
    problem, layout = bands.problem, bands.layout
    first_zone_k = layout.first_zone_images(k_point[None])[0]
    modes = None
    if np.hypot(*first_zone_k) >= GAMMA_RADIUS:
        modes = bands.select_modes(first_zone_k, problem.solve(first_zone_k, None, 1e-6)[0])
    if modes is None or band > len(modes.frequencies):
        raise InputError(
            f"{bands.polarization} band {band} has no field at that k-point, where it is not under the "
            "light line. Choose a lower band, or a k-point nearer the zone's edge."
        )
    operator, depth, is_magnetic = problem.at(first_zone_k), problem.depth, bands.polarization == "TE"
    row = slice(band - 1, band)
    fields, admittances = modes.vectors[row], operator.admittances(modes.frequencies[row])
    electric, h = operator.split(operator.mass(fields, admittances))
    in_film = operator.q * (electric if is_magnetic else h)[0].astype(complex)
    polynomials = depth.s if is_magnetic else depth.h
    at_interfaces = polynomials.at(np.array([0.5, -0.5]) * polynomials.depth).T @ in_film
    if not is_magnetic:
        at_interfaces /= np.array([[layout.film.above], [layout.film.below]])
        vectors = np.concatenate([np.zeros((2, len(operator.q))), in_film])
        in_film = problem.plane.eta(vectors[None], 1)[0, 2:]
    decays = np.broadcast_to(admittances[0][0], at_interfaces.shape)
    band_frequency = float(bands.frequencies(k_point[None])[0, band - 1])
    frequency = float(modes.frequencies[band - 1]) if np.isnan(band_frequency) else band_frequency
    return SlabField(frequency, problem, first_zone_k, is_magnetic, in_film, at_interfaces, decays)
