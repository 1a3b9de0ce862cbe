"""The fabrication model, which turns a drawn pattern into the fabricated one. Lengths are in periods."""

from dataclasses import dataclass

from fabkit.geometry.blur import blur_cell
from fabkit.geometry.cell import Cell
from fabkit.geometry.offset import offset_cell

__all__ = ["Fabrication", "fabricate", "offset_cell"]


@dataclass(frozen=True)
class Fabrication:
    """The effects of lithography and etching on a pattern, at the top of the film.

    Attributes:
        blur: the standard deviation of the Gaussian with which the drawn solid is convolved. The result is
            cut at one half.
        edge_error: the distance by which every edge of the solid then moves outward.
    """

    blur: float = 0.0
    edge_error: float = 0.0


def fabricate(cell: Cell, fabrication: Fabrication) -> Cell:
    """Return the drawn `cell` as it is fabricated: blurred, and then offset by the edge error.

    Both steps act on the solid that the shapes make, which is the material of the higher value, so equivalent
    drawings give equal results. With more than two materials, they act on each level set.
    """
    return offset_cell(blur_cell(cell, fabrication.blur), fabrication.edge_error)
