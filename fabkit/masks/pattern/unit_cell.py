"""A crystal of two materials as one periodic region of solid, rotated so that its rows run along x.

A *periodic region* is a region in the unit square of lattice coordinates, as in `fabkit.geometry.periodic`.
"""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.geometry import periodic
from fabkit.geometry.cell import Cell, EllipticRegion, Region, rotation_matrix
from fabkit.geometry.motif import anchor_of, row_basis, wrapped_region
from fabkit.geometry.planar import transform
from fabkit.masks.pattern.lattice import GridLattice, snap_lattice
from fabkit.spec.mask import Tone

MAX_CORNERS = 20_000
"""The limit on the vertices of the finished unit cell, which bounds the time of the design-rule checks."""
MAX_WRAPPED_CORNERS = 200_000
"""The limit on the vertices that wrapping the shapes into the cell handles, counted once per cell spanned."""
SAGITTA = 0.25
"""The greatest distance between a chord and its arc, in grid steps.

A finer curve would be lost in rounding.
"""


@dataclass(frozen=True, eq=False)
class Pattern:
    """The unit cell that a mask shows, before it is biased and its polygons are snapped to the grid.

    Attributes:
        vectors: the lattice vectors as rows, in periods. The first lies along +x, and the second points up.
        solid: the periodic region of the material of higher ε.
        anchor: the centre of the features of the site at the origin, in lattice coordinates.
        rotation: the angle by which the crystal was rotated anticlockwise, in radians.
        epsilons: the permittivities of air and of solid.
        from_pixels: whether the cell was given as pixels, rather than as shapes.
        period: the period in grid steps, for which the curves are resolved.
        lattice: the lattice at that period, snapped to the grid.
    """

    vectors: Floats
    solid: Geometry
    anchor: Floats
    rotation: float
    epsilons: tuple[float, float]
    from_pixels: bool
    period: int
    lattice: GridLattice

    @property
    def strain(self) -> float:
        """The largest relative stretch or shear that snapping the lattice to the grid causes."""
        deformation = np.linalg.solve(self.vectors * self.period, self.lattice.vectors)
        return float(np.abs(deformation - np.eye(2)).max())

    def region(self, tone: Tone) -> Geometry:
        """Return the periodic region of the solid or of the air."""
        return self.solid if tone == "solid" else periodic.complement(self.solid)


def two_materials(cell: Cell) -> tuple[float, float]:
    """Return the ε of air and of solid. Raises InputError unless the cell has exactly two materials."""
    if len(cell.epsilons) != 2:
        listed = ", ".join(f"{epsilon:g}" for epsilon in cell.epsilons[:6])
        raise InputError(
            f"mask: a mask shows two materials, solid and air, and this cell has {len(cell.epsilons)} "
            f"(ε = {listed}). Use two permittivities, or remove [mask]."
        )
    return cell.epsilons[0], cell.epsilons[1]


def pattern_of(cell: Cell, period: int, along_a1: bool) -> Pattern:
    """Return the pattern of a cell, with curves fine enough for a `period` in grid steps.

    The crystal keeps its orientation if a1, a2 or a1 ± a2 lies along x. Otherwise, and always with
    `along_a1`, it is rotated until a1 does.
    """
    epsilons = two_materials(cell)
    basis, rotation = row_basis(cell.vectors, along_a1)
    outlines = [transform(mask_polygon(shape, period), np.linalg.inv(basis)) for shape in cell.shapes]
    _check_corners(sum(map(_wrapped_corners, outlines)), MAX_WRAPPED_CORNERS)
    solid = wrapped_region(cell, basis, epsilons[1], outlines)
    if not 1e-9 < solid.area < 1 - 1e-9:
        raise InputError(
            "mask: one material fills the whole cell, so there is nothing to draw. Check the shapes."
        )
    _check_corners(int(shapely.get_num_coordinates(solid)), MAX_CORNERS)
    vectors = basis @ rotation_matrix(rotation).T
    vectors[0, 1] = 0
    anchor = anchor_of(cell, basis, outlines)
    lattice = snap_lattice(vectors * period)
    return Pattern(vectors, solid, anchor, rotation, epsilons, cell.pixels is not None, period, lattice)


def _check_corners(corners: int, limit: int) -> None:
    if corners > limit:
        raise InputError(f"mask: the cell has {corners:,} corners, over the limit of {limit:,}. Simplify it.")


def _wrapped_corners(outline: Geometry) -> int:
    """Return the vertices of an outline in lattice coordinates, times the number of cells that it spans."""
    left, bottom, right, top = outline.bounds
    return math.ceil(right - left) * math.ceil(top - bottom) * int(shapely.get_num_coordinates(outline))


def mask_polygon(shape: Region, period: float) -> Geometry:
    """Return a shape as a polygon in periods, with curves fine enough for a `period` in grid steps.

    A circle of radius r needs π √(r / 2s) vertices for a sagitta s. The count is rounded up to a multiple of
    12, which keeps the square and hexagonal symmetries, and lies between 24 and 192, which needs no
    fracturing.
    """
    if not isinstance(shape, EllipticRegion):
        return shapely.Polygon(shape.vertices, shape.holes)
    count = math.pi * math.sqrt(max(shape.radii) * period / (2 * SAGITTA))
    return shapely.Polygon(shape.outline(12 * min(max(math.ceil(count / 12), 2), 16)))
