"""The fabrication model, which turns a drawn pattern into the fabricated one. Lengths are in periods."""

from dataclasses import dataclass

from fabkit.geometry.cell import Cell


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


def offset_cell(cell: Cell, distance: float) -> Cell:
    """Return the cell with the solid grown by `distance` at every interface, or shrunk if it is negative."""
    from fabkit.geometry.edge_error import offset_edges

    return offset_edges(cell, distance)


def fabricate(cell: Cell, fabrication: Fabrication) -> Cell:
    """Return the drawn `cell` as it is fabricated."""
    return offset_cell(cell, fabrication.edge_error) if fabrication.edge_error else cell
