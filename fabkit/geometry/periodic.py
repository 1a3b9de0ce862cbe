"""Regions that repeat with a lattice.

A *periodic region* is stored as its part of the unit square in lattice coordinates (s1, s2), which stand for
the point s1 a1 + s2 a2. Opposite sides of the square are identified, so a shape that crosses the edge of the
unit cell is stored as several parts. An *island* is a connected component of finite size, such as a hole or a
rod, as opposed to one that extends through the whole crystal.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.geometry import planar
from fabkit.geometry.planar import Box, polygonal_part, simplify, transform, translate

PRECISION = 2.0**-36
"""All lattice coordinates are multiples of this number.

As it is a power of two, a translation by whole cells is exact and the seams between cells close. It leaves 17
bits of a double for the cell index, and is still far below any physical length.
"""

UNIT_SQUARE = shapely.box(0, 0, 1, 1)
_ROUNDING_ERROR = 64 * PRECISION
"""The length, in lattice coordinates, below which an overlap of edges or a bend in one is ignored.

The factor is a safety margin for rounding in successive Boolean operations.
"""

Links = list[list[tuple[int, complex]]]
"""For each part of a periodic region, the parts that adjoin it across the edge of the unit cell.

An entry holds the other part's index, and the step (i, j) to its cell as `complex(i, j)`.
"""

overlay = partial(planar.overlay, precision=PRECISION)
"""Return the result of a Boolean operation, such as `shapely.union`, on regions in lattice coordinates."""


def _cells_touched(box: Box) -> list[tuple[int, int]]:
    """Return the indices of the unit cells that overlap a box in lattice coordinates."""
    columns = range(math.floor(box[0]), math.ceil(box[2]))
    return list(product(columns, range(math.floor(box[1]), math.ceil(box[3]))))


def clip(region: Geometry) -> Geometry:
    """Return the part of a region that lies in the unit square."""
    return overlay(shapely.intersection, region, UNIT_SQUARE)


def wrap(region: Geometry) -> Geometry:
    """Return the periodic region covered by all lattice translations of a region in lattice coordinates."""
    exact = shapely.set_precision(region, PRECISION)
    if exact.is_empty:
        return polygonal_part(exact)
    parts = [clip(translate(exact, (-i, -j))) for i, j in _cells_touched(exact.bounds)]
    return overlay(shapely.union_all, parts)


def complement(region: Geometry) -> Geometry:
    """Return the periodic region that `region` leaves uncovered."""
    return overlay(shapely.difference, UNIT_SQUARE, region)


def unroll(region: Geometry, vectors: Floats, window: Box) -> Geometry:
    """Return a periodic region in Cartesian coordinates, tiled over `window` with its seams closed.

    `vectors` holds a1 and a2 as rows, in the unit of `window`. The result is cut off at least 0.01 cells
    outside the window, so that the cut leaves no false edge inside it.
    """
    corners = planar.corners_of(window) @ np.linalg.inv(vectors)
    first_cell = np.floor(corners.min(axis=0))
    low, high = corners.min(axis=0) - first_cell, corners.max(axis=0) - first_cell
    extent = shapely.box(*(low - 0.01), *(high + 0.01))
    copies = [translate(region, cell).intersection(extent) for cell in _cells_touched(extent.bounds)]
    tiled = overlay(shapely.union_all, [polygonal_part(copy) for copy in copies])
    return transform(translate(simplify(tiled, _ROUNDING_ERROR), first_cell), vectors)


def unroll_cell(region: Geometry, vectors: Floats, margin: float) -> Geometry:
    """Return a periodic region in Cartesian coordinates, over the unit cell's bounding box and a margin.

    `vectors` holds a1 and a2 as rows, in the unit of `margin`.
    """
    return unroll(region, vectors, planar.pad_box(transform(UNIT_SQUARE, vectors).bounds, margin))


@dataclass(frozen=True)
class PeriodicComponents:
    """The connected components of a periodic region. Parts that share only a point are not connected."""

    islands: tuple[Geometry, ...]
    """One whole copy of each finite component, in lattice coordinates."""
    unbounded_count: int
    """The number of components that extend through the whole crystal."""


def components_of(region: Geometry) -> PeriodicComponents:
    """Return the connected components of a periodic region."""
    parts = planar.polygons_of(region)
    components = list(walk_components(_links(parts)))
    islands = tuple(_joined(parts, cells) for cells, is_finite in components if is_finite)
    return PeriodicComponents(islands, len(components) - len(islands))


def whole_components(region: Geometry) -> list[Geometry]:
    """Return one connected copy of each component, near the unit square and in lattice coordinates.

    Of an unbounded component this is one period, which is cut only where it joins its own images.
    """
    parts = planar.polygons_of(region)

    def onto_seams(points: Floats) -> Floats:
        """Undo the simplification of a vertex on the edge of the cell in favour of one just beside it."""
        return np.where(np.abs(points - np.rint(points)) < 2 * _ROUNDING_ERROR, np.rint(points), points)

    pieces = [
        shapely.transform(_joined(parts, cells), onto_seams) for cells, _ in walk_components(_links(parts))
    ]
    return [translate(piece, -cell_index(piece, np.full(2, 0.5))) for piece in pieces if not piece.is_empty]


def _joined(parts: list[shapely.Polygon], cells: dict[int, complex]) -> Geometry:
    """Return the union of the parts of one component, each placed in its unit cell."""
    placed = [translate(parts[part], (cell.real, cell.imag)) for part, cell in cells.items()]
    return simplify(overlay(shapely.union_all, placed), _ROUNDING_ERROR)


def gather_islands(region: Geometry, anchor: Floats) -> Geometry | None:
    """Return one whole copy of each island, the one nearest to `anchor`, all in lattice coordinates.

    Return None if any component of the periodic region is unbounded.
    """
    components = components_of(region)
    if components.unbounded_count:
        return None
    return planar.union_of(translate(island, -cell_index(island, anchor)) for island in components.islands)


def cell_index(island: Geometry, anchor: Floats) -> Floats:
    """Return the index (i, j) of the cell that holds an island's centroid, for cells centred on `anchor`.

    A centroid on the border of two cells, to within 1e-6, is given to the one with the higher index.
    """
    return np.asarray(np.floor(shapely.get_coordinates(island.centroid)[0] - anchor + 0.5 + 1e-6))


def walk_components(links: Links) -> Iterator[tuple[dict[int, complex], bool]]:
    """Yield, for each connected component, the unit cell in which each part lies, and whether it is finite.

    The cells are a dictionary from a part's index to `complex(i, j)`. A depth-first search follows the links
    from cell to cell. A component is unbounded if the search meets one of its parts again in a different
    cell.
    """
    seen: set[int] = set()
    for root in range(len(links)):
        if root in seen:
            continue
        cells, stack, is_finite = {root: 0j}, [root], True
        while stack:
            part = stack.pop()
            for neighbour, step in links[part]:
                if neighbour not in cells:
                    cells[neighbour] = cells[part] + step
                    stack.append(neighbour)
                is_finite &= cells[neighbour] == cells[part] + step
        seen.update(cells)
        yield cells, is_finite


def _links(parts: list[shapely.Polygon]) -> Links:
    """Return the links between parts whose edges overlap on opposite sides of the unit square."""
    links: Links = [[] for _ in parts]
    edges = {index: planar.edges_of(part) for index, part in enumerate(parts) if {0, 1} & set(part.bounds)}

    def spans(axis: int, side: int) -> Iterator[tuple[int, float, float]]:
        """Yield the part's index and the two ends of each edge on which coordinate `axis` equals `side`."""
        for index, (starts, ends, _) in edges.items():
            on_side = (starts[:, axis] == side) & (ends[:, axis] == side)
            for start, end in zip(starts[on_side, 1 - axis], ends[on_side, 1 - axis], strict=True):
                yield index, min(start, end), max(start, end)

    for axis, step in enumerate([1, 1j]):
        for (first, low, high), (second, other_low, other_high) in product(spans(axis, 1), spans(axis, 0)):
            if min(high, other_high) - max(low, other_low) > _ROUNDING_ERROR:
                links[first].append((second, step))
                links[second].append((first, -step))
    return links
