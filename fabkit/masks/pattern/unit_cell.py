"""A crystal of two materials as one periodic region of solid, turned so that its rows run along x."""

import math
from dataclasses import dataclass

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.geometry import torus
from fabkit.geometry.cell import Cell, EllipticRegion, Region, rotation_matrix
from fabkit.geometry.motif import anchor_of, row_basis, wrapped_region
from fabkit.geometry.planar import mapped
from fabkit.spec.mask import Tone

MAX_CORNERS = 20_000
MAX_WRAPPED_CORNERS = 200_000
SAGITTA = 0.25
"""How far a chord may stray from its arc, in grid steps, as long as 192 vertices allow."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """What a mask shows, at no particular size.

    Attributes:
        vectors: (2, 2), in periods. The first lies along +x, and the second points upward.
        solid: the material of higher ε, in the unit square of those vectors.
        anchor: the middle of the features that belong to the site at the origin, in the same coordinates.
        rotation: how far the crystal was turned anticlockwise, in radians.
        epsilons: of air and of solid.
    """

    vectors: Floats
    solid: Geometry
    anchor: Floats
    rotation: float
    epsilons: tuple[float, float]
    from_pixels: bool

    def region(self, tone: Tone) -> Geometry:
        return self.solid if tone == "solid" else torus.complement(self.solid)


def opposite(tone: Tone) -> Tone:
    return "air" if tone == "solid" else "solid"


def two_materials(cell: Cell) -> tuple[float, float]:
    """The ε of air and of solid."""
    if len(cell.epsilons) != 2:
        listed = ", ".join(f"{epsilon:g}" for epsilon in cell.epsilons[:6])
        raise InputError(
            f"mask: a mask shows two materials, solid and air, and this cell has {len(cell.epsilons)} "
            f"(ε = {listed}). Use two permittivities, or remove [mask]."
        )
    return cell.epsilons[0], cell.epsilons[1]


def pattern_of(cell: Cell, period: float, along_first: bool) -> Pattern:
    """The pattern of `cell`, with curves fine enough for a `period` in grid steps.

    It keeps its orientation if a1, a2 or a1 ± a2 lies along x. Otherwise, and always with `along_first`,
    it is turned until a1 does.
    """
    epsilons = two_materials(cell)
    basis, rotation = row_basis(cell.vectors, along_first)
    outlines = [mapped(outline_at(shape, period), np.linalg.inv(basis)) for shape in cell.shapes]
    _limit(sum(map(_wrapped_corners, outlines)), MAX_WRAPPED_CORNERS)
    solid, anchor = wrapped_region(cell, basis, epsilons[1], outlines), anchor_of(cell, basis, outlines)
    if not 1e-9 < solid.area < 1 - 1e-9:
        raise InputError(
            "mask: one material fills the whole cell, so there is nothing to draw. Check the shapes."
        )
    _limit(int(shapely.get_num_coordinates(solid)), MAX_CORNERS)
    vectors = basis @ rotation_matrix(rotation).T
    vectors[0, 1] = 0
    return Pattern(vectors, solid, anchor, rotation, epsilons, cell.pixels is not None)


def _limit(corners: int, limit: int) -> None:
    if corners > limit:
        raise InputError(f"mask: the cell has {corners:,} corners, over the limit of {limit:,}. Simplify it.")


def _wrapped_corners(outline: Geometry) -> int:
    left, bottom, right, top = outline.bounds
    return math.ceil(right - left) * math.ceil(top - bottom) * int(shapely.get_num_coordinates(outline))


def outline_at(shape: Region, period: float) -> Geometry:
    """The shape in periods, with curves fine enough for a `period` in grid steps."""
    if not isinstance(shape, EllipticRegion):
        return shapely.Polygon(shape.vertices, shape.holes)
    count = math.pi * math.sqrt(max(shape.radii) * period / (2 * SAGITTA))
    return shapely.Polygon(shape.outline(12 * min(max(math.ceil(count / 12), 2), 16)))
