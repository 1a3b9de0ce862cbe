"""How a slab repeats in its plane: its medium, its symmetry, its zone and its light line."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fourier import Medium, medium_of
from fabkit.geometry.regions import outline_of
from fabkit.geometry.symmetry import Operation, Symmetry, centred
from fabkit.geometry.zone import fold, nearest_images, zone_corners
from fabkit.solvers.pwe.reduced import anchor_points
from fabkit.solvers.slab.film import CladFilm

Periodicity = Literal["crystal", "grating", "beam"]
"""Periodic along both lattice vectors; along x and uniform in y; or along x and alone in y."""

BEAM_PAD = 0.75
"""The width of the stretched strip on each side of a beam, in periods before it is stretched."""
BEAM_MARGIN = 5e-4
"""A beam's mode must lie this share under the light line. A shallower one is wider than any supercell."""

_FLIP_Y = np.diag([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class SlabLayout:
    """A patterned film. A beam's medium is its supercell, with the origin on the beam's axis."""

    medium: Medium
    symmetry: Symmetry
    film: CladFilm
    periodicity: Periodicity

    @property
    def corners(self) -> Floats:
        """Those of the irreducible zone."""
        if self.periodicity == "crystal":
            return zone_corners(self.medium.cell.reciprocal, self.symmetry.rotations)
        return np.array([[0.0, 0.0], [0.5, 0.0]])

    @property
    def anchors(self) -> Floats:
        """Where convergence is judged. Little is guided near Γ, so the innermost lies half-way out."""
        if self.periodicity != "crystal":
            return np.array([[0.5, 0.0], [0.35, 0.0]])
        points = anchor_points(self.medium.cell.reciprocal, self.symmetry)
        return np.vstack([points[1:][np.hypot(*points[1:].T) > 1e-9], 5 * points[0]])

    def first_zone_images(self, k_points: Floats) -> Floats:
        if self.periodicity == "crystal":
            return nearest_images(k_points, self.medium.cell.reciprocal)[0]
        x, y = k_points.T
        return np.column_stack([x - np.rint(x), y * (self.periodicity == "grating")])

    def folded(self, k_points: Floats) -> tuple[Floats, Floats]:
        """Each k-point's equivalent in the irreducible zone, and the rotation to it. A beam has no ky."""
        if self.periodicity == "crystal":
            return fold(k_points, self.medium.cell.reciprocal, self.symmetry.rotations)
        near = self.first_zone_images(k_points)
        return np.abs(near), np.where(near < 0, -1.0, 1.0)[:, None] * np.eye(2)

    def light_line(self, k_point: Floats, sector: Polarization | None) -> float:
        """The a/λ at which the continuum starts, at a folded k-point. A beam leaks into its film too."""
        k = float(np.hypot(*k_point))
        if self.periodicity == "beam":
            return self.film.lowest_frequency(self.medium.cell.background, k, sector or "TE")
        return k / self.film.cladding_index

    def ceiling(self, k_point: Floats, sector: Polarization | None) -> float:
        """The highest a/λ that counts as guided."""
        return self.light_line(k_point, sector) * (1 - BEAM_MARGIN * (self.periodicity == "beam"))


def layout_of(cell: Cell, film: CladFilm, periodicity: Periodicity) -> SlabLayout:
    if periodicity == "crystal":
        return SlabLayout(*centred(medium_of(cell)), film, periodicity)
    axis = 0.0
    if periodicity == "beam":
        cell, axis = supercell(cell)
    medium, symmetry = centred(medium_of(cell))
    center = np.array([symmetry.center[0], axis])
    mirrors = tuple(
        Operation(_FLIP_Y, np.zeros(2)) for each in symmetry.mirrors if np.allclose(each.rotation, _FLIP_Y)
    )
    turns = np.array([turn for turn in symmetry.rotations if abs(turn[0, 1]) < 1e-9])
    symmetry = Symmetry(turns, mirrors, center, 2 if symmetry.inversion else 1, symmetry.reflects)
    return SlabLayout(replace(medium, origin=center), symmetry, film, periodicity)


def supercell(cell: Cell) -> tuple[Cell, float]:
    """A beam's cell with room for the strips beside it, and the y of its axis."""
    y = np.concatenate([outline_of(shape)[:, 1] for shape in cell.shapes] or [np.zeros(1)])
    width = np.ptp(y) + 2 * BEAM_PAD
    return replace(cell, vectors=np.diag([1.0, width])), float(y.max() + y.min()) / 2
