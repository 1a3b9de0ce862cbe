"""Regions that repeat with a lattice, held as their part of the unit square in lattice coordinates."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry.planar import (
    Box,
    areal,
    corners_of,
    edges_of,
    mapped,
    moved,
    polygons_of,
    straightened,
)

PRECISION = 2.0**-36
"""Coordinates are multiples of this power of two, so that moving by whole cells is exact and seams close."""

UNIT_SQUARE = shapely.box(0, 0, 1, 1)
_NOISE = 64 * PRECISION

Links = list[list[tuple[int, complex]]]
"""For each part of a cell, the parts that it adjoins in other cells, and the step there as i + j·1j."""


def _cells(box: Box) -> list[tuple[int, int]]:
    """The cells that a box in lattice coordinates reaches into."""
    columns = range(math.floor(box[0]), math.ceil(box[2]))
    return list(product(columns, range(math.floor(box[1]), math.ceil(box[3]))))


def _united(regions: list[Geometry]) -> Geometry:
    return areal(shapely.set_precision(shapely.union_all(regions, grid_size=PRECISION), 0))


def clipped(region: Geometry) -> Geometry:
    """The part of a region that lies in the unit square."""
    return areal(shapely.set_precision(shapely.intersection(region, UNIT_SQUARE, grid_size=PRECISION), 0))


def wrapped(region: Geometry) -> Geometry:
    """The periodic region that all the translates of `region` cover."""
    exact = shapely.set_precision(region, PRECISION)
    if exact.is_empty:
        return areal(exact)
    return _united([clipped(moved(exact, (-i, -j))) for i, j in _cells(exact.bounds)])


def painted(region: Geometry, paint: Geometry, covers: bool) -> Geometry:
    """`region` with `paint` added to it, or else taken from it."""
    operation = shapely.union if covers else shapely.difference
    return areal(shapely.set_precision(operation(region, paint, grid_size=PRECISION), 0))


def complement(region: Geometry) -> Geometry:
    return painted(UNIT_SQUARE, region, covers=False)


def unrolled(region: Geometry, vectors: Floats, window: Box) -> Geometry:
    """The periodic region in Cartesian coordinates, with no seams: exact within `window`, and cut beyond."""
    corners = corners_of(window) @ np.linalg.inv(vectors)
    first = np.floor(corners.min(axis=0))
    reach = shapely.box(*(corners.min(axis=0) - first - 0.01), *(corners.max(axis=0) - first + 0.01))
    copies = [areal(shapely.intersection(moved(region, cell), reach)) for cell in _cells(reach.bounds)]
    return mapped(moved(straightened(_united(copies), _NOISE), first), vectors)


@dataclass(frozen=True)
class Pieces:
    """The connected pieces of a periodic region. Pieces that share only a point are apart."""

    islands: tuple[Geometry, ...]
    """One whole copy of each piece that is finite."""
    endless: int
    """How many pieces run on through the crystal."""


def pieces_of(region: Geometry) -> Pieces:
    parts = polygons_of(region)
    pieces = list(walk_pieces(_links(parts)))
    islands = tuple(
        straightened(
            _united([moved(parts[part], (cell.real, cell.imag)) for part, cell in cells.items()]), _NOISE
        )
        for cells, finite in pieces
        if finite
    )
    return Pieces(islands, len(pieces) - len(islands))


def walk_pieces(links: Links) -> Iterator[tuple[dict[int, complex], bool]]:
    """Follow parts from cell to cell. Gives each piece's parts with their cells, and whether it is finite.

    A piece that meets one of its parts again in another cell is endless.
    """
    seen: set[int] = set()
    for root in range(len(links)):
        if root in seen:
            continue
        cells, waiting, finite = {root: 0j}, [root], True
        while waiting:
            part = waiting.pop()
            for neighbour, step in links[part]:
                if neighbour not in cells:
                    cells[neighbour] = cells[part] + step
                    waiting.append(neighbour)
                finite &= cells[neighbour] == cells[part] + step
        seen.update(cells)
        yield cells, finite


def _links(parts: list[shapely.Polygon]) -> Links:
    links: Links = [[] for _ in parts]
    edges = {index: edges_of(part)[:2] for index, part in enumerate(parts) if {0, 1} & set(part.bounds)}

    def spans(axis: int, side: int) -> Iterator[tuple[int, float, float]]:
        for index, (starts, ends) in edges.items():
            on_side = (starts[:, axis] == side) & (ends[:, axis] == side)
            for start, end in zip(starts[on_side, 1 - axis], ends[on_side, 1 - axis], strict=True):
                yield index, min(start, end), max(start, end)

    for axis, step in enumerate([1, 1j]):
        for (first, low, high), (second, other_low, other_high) in product(spans(axis, 1), spans(axis, 0)):
            if min(high, other_high) - max(low, other_low) > _NOISE:
                links[first].append((second, step))
                links[second].append((first, -step))
    return links
