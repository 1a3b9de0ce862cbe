"""The outlines of a structure's materials, as drawn and at any depth of the fabricated film.

A *periodic region* is stored in lattice coordinates, as in `fabkit.geometry.periodic`, and an *island* is one
of its finite components, such as a hole or a rod. Cells hold labels in place of permittivities.
"""

import math
from dataclasses import replace

import numpy as np
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import periodic
from fabkit.geometry.cell import Cell
from fabkit.geometry.fabrication import offset_cell
from fabkit.geometry.motif import polygon_of, wrapped_region
from fabkit.geometry.planar import transform, translate
from fabkit.geometry.structure import Structure

_SEAM_OVERLAP = 1e-7
"""Each shape is grown by this fraction of the cell, so that rounding leaves no slit where it meets its own
periodic image. It is far above the precision of lattice coordinates, and far below any physical length."""


def cell_at_depth(structure: Structure, depth_nm: float) -> Cell:
    """Return the fabricated unit cell at a depth below the top of the film."""
    growth_nm = structure.slab.slope * depth_nm if structure.slab else 0.0
    if not (growth_nm and structure.period_nm):
        return structure.pattern
    return offset_cell(structure.pattern, growth_nm / structure.period_nm)


def region_from(cell: Cell, label: float, vectors: Floats | None = None) -> Geometry:
    """Return the periodic region that the material `label` and those of higher index fill together.

    `vectors` replaces the cell's own, which for a nanobeam merely enclose its shapes.
    """
    cell = cell if vectors is None else replace(cell, vectors=vectors)
    binary = cell.with_epsilons({n: float(n >= label) for n in (cell.background, *cell.epsilons)})
    outlines = [transform(polygon_of(shape), cell.reciprocal.T) for shape in cell.shapes]
    grown = [outline.buffer(_SEAM_OVERLAP, join_style="mitre") for outline in outlines]
    return wrapped_region(binary, cell.vectors, 1.0, grown)


def islands_of(region: Geometry, cell: Cell) -> list[Geometry]:
    """Return the islands of a periodic region in periods, each in the unit cell, and the largest first."""
    anchor = np.full(2, 0.0 if cell.pixels is None else 0.5)
    islands = sorted(periodic.components_of(region).islands, key=lambda island: -round(island.area, 9))
    return [
        transform(translate(island, -periodic.cell_index(island, anchor)), cell.vectors) for island in islands
    ]


def equal_area_diameter(feature: Geometry) -> float:
    """Return the diameter of the circle that has the area of a feature."""
    return 2 * math.sqrt(feature.area / math.pi)
