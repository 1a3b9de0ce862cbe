"""A guided mode's Hz (TE-like) or Ez (TM-like), anywhere in the film and its claddings.

For each wave, Hz ∝ q S⁻¹ s and Dz ∝ q h in the film, and both fall as exp(−χ |z|) outside it.
"""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.errors import InputError
from fabkit.solvers.slab.bands import AT_GAMMA, SlabBands
from fabkit.solvers.slab.convergence import SlabProblem

_POINTS_AT_ONCE = 512


@dataclass(frozen=True, eq=False)
class SlabField:
    """One mode. Lengths are in periods, and z = 0 is the film's middle.

    Attributes:
        film: (polynomials, waves), the amplitudes within the film.
        faces, decays: (2, waves), the amplitudes just above and just below it, and their χ.
    """

    frequency: float
    problem: SlabProblem
    k_point: Floats
    magnetic: bool
    film: Complexes
    faces: Complexes
    decays: Floats

    def at(self, points: Floats, z: Floats) -> Complexes:
        """(points, z), on one arbitrary scale."""
        depth, plane, medium = self.problem.depth, self.problem.plane, self.problem.layout.medium
        half, heights = depth.s.depth / 2, 2 * np.pi * np.asarray(z, dtype=float)
        inside = (depth.s if self.magnetic else depth.h).at(np.clip(heights, -half, half)).T @ self.film
        side, distance = (heights < 0).astype(int), np.maximum(np.abs(heights) - half, 0)[:, None]
        outside = self.faces[side] * np.exp(-self.decays[side] * distance)
        amplitudes = plane.to_fourier(np.where(distance > 0, outside, inside))

        places, weights = points - medium.origin, np.ones(len(points))
        if (stretch := plane.stretch) is not None:
            places[:, 1] = np.interp(places[:, 1], stretch.y, stretch.u)
            weights = np.interp(places[:, 1], stretch.u, stretch.r)
        waves = plane.indices @ medium.cell.reciprocal + self.k_point
        blocks = np.array_split(places, 1 + len(places) // _POINTS_AT_ONCE)
        field = np.vstack([np.exp(2j * np.pi * block @ waves.T) @ amplitudes.T for block in blocks])
        return field * weights[:, None]


def slab_field(bands: SlabBands, k_point: Floats, band: int) -> SlabField:
    """The field of a band, counted from 1, at a Cartesian k-point."""
    problem, layout = bands.problem, bands.layout
    near = layout.first_zone_images(k_point[None])[0]
    modes = None if np.hypot(*near) < AT_GAMMA else bands.selected(near, problem.solve(near, None, 1e-6)[0])
    if modes is None or band > len(modes.frequencies):
        raise InputError(
            f"{bands.polarization} band {band} has no field at that k-point, where it is not under the "
            "light line. Choose a lower band, or a k-point nearer the zone's edge."
        )
    operator, depth, magnetic = problem.at(near), problem.depth, bands.polarization == "TE"
    row = slice(band - 1, band)
    fields, admittances = modes.vectors[row], operator.admittances(modes.frequencies[row])
    electric, h = operator.split(operator.mass(fields, admittances))
    film = operator.q * (electric if magnetic else h)[0].astype(complex)
    faces = (depth.s if magnetic else depth.h).at(np.array([0.5, -0.5]) * depth.s.depth).T @ film
    if not magnetic:
        faces /= np.array([[layout.film.above], [layout.film.below]])
        vectors = np.concatenate([np.zeros((2, len(operator.q))), film])
        film = problem.plane.eta(vectors[None], 1)[0, 2:]
    decays = np.broadcast_to(admittances[0][0], faces.shape)
    listed = float(bands.frequencies(k_point[None])[0, band - 1])
    frequency = float(modes.frequencies[band - 1]) if np.isnan(listed) else listed
    return SlabField(frequency, problem, near, magnetic, film, faces, decays)
