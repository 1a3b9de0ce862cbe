"""How a slab repeats in its plane: its unit cell, its symmetry, its Brillouin zone and its light line.

Lengths are in periods, k-points are Cartesian in units of 2π/a, and frequencies are a/λ. A folded k-point is
one that symmetry has mapped into the irreducible Brillouin zone. A `sector` is the TE-like or the TM-like
modes of a film with a mirror plane in z, or None for all modes.
"""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import Cell, Polarization
from fabkit.geometry.fourier import Medium, medium_of
from fabkit.geometry.regions import outline_of
from fabkit.geometry.symmetry import Symmetry, SymmetryOperation, find_symmetry
from fabkit.geometry.zone import fold_to_irreducible_zone, nearest_images, zone_corners
from fabkit.solvers.pwe.reduced import anchor_points
from fabkit.solvers.slab.film import CladFilm

Periodicity = Literal["crystal", "grating", "beam"]
"""A "crystal" is periodic along both lattice vectors. A "grating" is periodic along x and uniform along y.

A "beam" (a nanobeam) is periodic along x only, and has a finite width in y.
"""

BEAM_PADDING = 0.75
"""The width of the uniform padding on each side of a nanobeam, in periods before the coordinate stretch.

A wider padding takes more plane waves, and a narrower one must be stretched more abruptly (see `plane`). The
width is a heuristic, and the error that it causes is included in the estimated discretization error.
"""
BEAM_LIGHT_LINE_MARGIN = 5e-4
"""The fraction by which a nanobeam's mode must lie below the light line to count as guided.

A mode that is bound more weakly extends over tens of periods, and could not be distinguished from the
discretized continuum of the supercell. A larger margin would discard real modes.
"""

_FLIP_Y = np.diag([1.0, -1.0])


@dataclass(frozen=True, eq=False)
class SlabLayout:
    """A patterned film: the 2D medium in its plane, that medium's symmetry, and its thickness and claddings.

    A nanobeam's medium is its supercell, with the origin on the beam's axis.
    """

    medium: Medium
    symmetry: Symmetry
    film: CladFilm
    periodicity: Periodicity

    @property
    def corners(self) -> Floats:
        """The corners (n, 2) of the irreducible zone, which for a grating or nanobeam lies along kx."""
        if self.periodicity == "crystal":
            return zone_corners(self.medium.cell.reciprocal, self.symmetry.rotations)
        return np.array([[0.0, 0.0], [0.5, 0.0]])

    @property
    def anchors(self) -> Floats:
        """The k-points (n, 2) at which the full problem is solved and its convergence is judged.

        They are the irreducible zone's corners and one interior point. Few modes are guided near Γ, so Γ is
        left out, and the interior point lies well away from it: 5/6 of the way to the irreducible zone's
        centroid, or at kx = 0.35.
        """
        if self.periodicity != "crystal":
            return np.array([[0.5, 0.0], [0.35, 0.0]])
        points = anchor_points(self.medium.cell.reciprocal, self.symmetry)
        # The first of the 2D anchors lies a sixth of the way from Γ to the centroid.
        return np.vstack([points[1:][np.hypot(*points[1:].T) > 1e-9], 5 * points[0]])

    def first_zone_images(self, k_points: Floats) -> Floats:
        """Return each k-point translated into the first Brillouin zone, with ky = 0 for a nanobeam."""
        if self.periodicity == "crystal":
            return nearest_images(k_points, self.medium.cell.reciprocal)[0]
        x, y = k_points.T
        return np.column_stack([x - np.rint(x), y * (self.periodicity == "grating")])

    def fold(self, k_points: Floats) -> tuple[Floats, Floats]:
        """Return the k-points mapped into the irreducible zone (n, 2), and the rotations used (n, 2, 2)."""
        if self.periodicity == "crystal":
            return fold_to_irreducible_zone(k_points, self.medium.cell.reciprocal, self.symmetry.rotations)
        images = self.first_zone_images(k_points)
        return np.abs(images), np.where(images < 0, -1.0, 1.0)[:, None] * np.eye(2)

    def light_line(self, k_point: Floats, sector: Polarization | None) -> float:
        """Return the a/λ at which the continuum of radiation modes begins, at a folded k-point.

        A nanobeam can also leak into the film beside it, whose fundamental mode of that `sector` then sets
        the limit. Without a sector, the fundamental TE mode does.
        """
        k = float(np.hypot(*k_point))
        line = k / self.film.light_line_index
        if self.periodicity == "beam":
            return min(line, self.film.fundamental_frequency(self.medium.cell.background, k, sector or "TE"))
        return line

    def guided_limit(self, k_point: Floats, sector: Polarization | None) -> float:
        """Return the highest a/λ that counts as guided: the light line, less a margin for a nanobeam."""
        return self.light_line(k_point, sector) * (1 - BEAM_LIGHT_LINE_MARGIN * (self.periodicity == "beam"))


def build_layout(cell: Cell, film: CladFilm, periodicity: Periodicity) -> SlabLayout:
    """Return the layout of a cell in a film, with its origin on the cell's most symmetric point.

    A grating or a nanobeam keeps only the symmetries that map the x axis onto itself, and of the mirrors only
    y → −y.
    """
    if periodicity == "crystal":
        return SlabLayout(*find_symmetry(medium_of(cell)), film, periodicity)
    axis = 0.0
    if periodicity == "beam":
        cell, axis = supercell(cell, film)
    medium, symmetry = find_symmetry(medium_of(cell))
    center = np.array([symmetry.center[0], axis])
    flips = [mirror for mirror in symmetry.mirrors if np.allclose(mirror.rotation, _FLIP_Y)]
    mirrors = tuple(SymmetryOperation(_FLIP_Y, np.zeros(2)) for _ in flips)
    rotations = np.array([rotation for rotation in symmetry.rotations if abs(rotation[0, 1]) < 1e-9])
    symmetry = Symmetry(
        rotations, mirrors, center, 2 if symmetry.has_inversion else 1, symmetry.has_reflection
    )
    return SlabLayout(replace(medium, origin=center), symmetry, film, periodicity)


def supercell(cell: Cell, film: CladFilm) -> tuple[Cell, float]:
    """Return a nanobeam's supercell, and the y of the beam's axis in periods.

    The supercell is one period long, and as wide as the beam at its widest, plus `BEAM_PADDING` on each side.
    """
    y = np.concatenate([outline_of(shape)[:, 1] for shape in cell.shapes] or [np.zeros(1)])
    width = np.ptp(y) + 2 * (BEAM_PADDING + max(film.slope, 0) * film.thickness)
    return replace(cell, vectors=np.diag([1.0, width])), float(y.max() + y.min()) / 2
