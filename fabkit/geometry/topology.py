"""The topology of a periodic pattern, which changes when a feature vanishes, merges or is cut in two."""

from typing import NamedTuple

from shapely import Geometry

from fabkit.geometry import periodic
from fabkit.geometry.cell import Cell
from fabkit.geometry.level_sets import level_sets


class ComponentCounts(NamedTuple):
    """The numbers of connected components per unit cell, of a solid and of its complement.

    Parts that share only a point are not connected. A nanobeam's cell repeats along y as any other does, so
    the cladding on both sides of the beam is one unbounded component.

    Attributes:
        islands, holes: the finite components of the solid, and those of its complement.
        unbounded_solids, unbounded_voids: the components that extend through the crystal, such as a membrane,
            a beam or a grating's line, and likewise a cladding or a groove.
    """

    islands: int
    unbounded_solids: int
    holes: int
    unbounded_voids: int


def region_counts(region: Geometry) -> ComponentCounts:
    """Return the numbers of components of a periodic region, which is the solid, and of its complement."""
    solid, void = periodic.components_of(region), periodic.components_of(periodic.complement(region))
    return ComponentCounts(len(solid.islands), solid.unbounded_count, len(void.islands), void.unbounded_count)


def component_counts(cell: Cell, levels: tuple[float, ...] | None = None) -> dict[float, ComponentCounts]:
    """Return the numbers of components of the level set {value ≥ v}, for each v of `levels`.

    By default the levels are the cell's values but the lowest. To compare a fabricated cell with its drawing,
    pass the drawing's levels, because a material may have vanished.
    """
    counts = {}
    for level in cell.epsilons[1:] if levels is None else levels:
        sets = level_sets(cell.with_epsilons({value: float(value >= level) for value in cell.epsilons}))
        region = next(iter(sets.regions.values()), periodic.complement(periodic.UNIT_SQUARE))
        counts[level] = region_counts(periodic.complement(region) if sets.background else region)
    return counts
