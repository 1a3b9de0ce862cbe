"""Horizontal slices through a patterned layer with sloped sidewalls. Lengths are in periods."""

from dataclasses import replace

from fabkit.geometry.cell import Cell
from fabkit.geometry.fabrication import offset_cell
from fabkit.geometry.fourier import Medium
from fabkit.geometry.regions import disjoint_regions


def medium_like(medium: Medium, cell: Cell) -> Medium:
    """Return the medium of a slightly different `cell`, with the lattice vectors and origin of `medium`.

    The cell must have the symmetry of the one that it replaces.
    """
    if cell.pixels is None:
        cell = replace(cell, vectors=medium.cell.vectors)
    return Medium(cell, *disjoint_regions(cell), medium.origin, medium.is_real)


def slice_at(medium: Medium, slope: float, depth: float) -> Medium:
    """Return the pattern at `depth` below the top of the layer, where the pattern is `medium`.

    `slope` is the tangent of the sidewall angle, and is positive if the solid widens downward.
    """
    return medium_like(medium, offset_cell(medium.cell, slope * depth)) if slope * depth else medium
