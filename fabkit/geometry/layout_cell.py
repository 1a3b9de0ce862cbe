"""A unit cell from a layout file, which holds either that one cell or a whole field of them."""

from collections.abc import Sequence

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, prefixed
from fabkit.core.files import read_input
from fabkit.geometry import torus
from fabkit.geometry.cell import PolygonRegion
from fabkit.geometry.layout_file import LayoutLayer, read_layer
from fabkit.geometry.motif import gathered, regions_of
from fabkit.geometry.planar import Box, areal, corners_of, mapped, moved, overlaid, padded, straightened
from fabkit.geometry.zone import shortest_vectors
from fabkit.spec.shapes import MAX_LENGTH, LayoutShape

MAX_CELL_VERTICES = 20_000
_ONE_CELL = 2.2
"""A drawing that spans no more cells than this is one cell, whose shapes may overlap their repeats."""
_CENTRED = shapely.box(-0.5, -0.5, 0.5, 0.5)


def layout_regions(
    shape: LayoutShape, vectors: Floats, period_nm: float, is_beam: bool, epsilon: float
) -> tuple[PolygonRegion, ...]:
    """The shape's polygons in periods, for a file that is drawn at `period_nm`."""
    file = read_input(shape.file)
    layer = read_layer(file, shape.cell, shape.layer)
    with prefixed(file.name):
        region = _unit_cell(layer, shape.origin_um, vectors * period_nm, is_beam)
        if (count := shapely.get_num_coordinates(region)) > MAX_CELL_VERTICES:
            raise InputError(
                f"one cell has {count:,} vertices, over the limit of {MAX_CELL_VERTICES:,}. Simplify it."
            )
    return regions_of(moved(mapped(region, np.eye(2) / period_nm), shape.center), epsilon)


def _unit_cell(
    layer: LayoutLayer, origin_um: Sequence[float] | None, vectors: Floats, is_beam: bool
) -> Geometry:
    """One cell's polygons, in nm from the origin."""
    period = float(np.linalg.norm(vectors[0]))
    vectors = np.diag([period, 2 * MAX_LENGTH * period]) if is_beam else shortest_vectors(vectors)
    bounds, step = np.reshape(layer.bounds, (2, 2)), min(layer.grid_nm, 0.005 * period)
    cell_size = np.abs(vectors).sum(axis=0)
    is_field = bool((bounds[1] - bounds[0] > _ONE_CELL * cell_size).any())
    slack = np.array([-1, 1 if is_beam else -1]) * cell_size if is_field else cell_size
    if is_beam:
        slack[1] = period
    if origin_um is not None:
        origin = 1000 * np.array(origin_um)
    else:
        origin = np.where((bounds[0] - slack <= 0) & (bounds[1] + slack >= 0), 0, bounds.mean(axis=0))
    if not is_field:
        if np.abs(bounds - origin).max() > MAX_LENGTH * period:
            raise InputError(
                f"its polygons lie over {MAX_LENGTH:g} periods from origin_um. Correct or remove it."
            )
        drawn = _united(layer, padded(layer.bounds, 1), origin)
        if drawn.area < 1e-6 * period**2:
            raise InputError(f"its polygons are specks at a period of {period:g} nm. Check the file's units.")
        if not _meets_its_repeats(drawn, vectors, step):
            return drawn
        region = torus.wrapped(mapped(drawn, np.linalg.inv(vectors)))
    else:
        region = _cut_out(layer, origin, vectors, is_beam, step)
    # Rounding to the file's grid leaves hairlines where a polygon meets its repeat.
    window = padded(mapped(_CENTRED, vectors).bounds, 6 * step)
    closed = (
        torus.unrolled(region, vectors, window)
        .buffer(step, join_style="mitre")
        .buffer(-step, join_style="mitre")
    )
    one = overlaid(shapely.intersection, mapped(straightened(closed, 1e-3), np.linalg.inv(vectors)), _CENTRED)
    if one.area > 1 - 1e-6:
        raise InputError(
            f"its polygons fill the whole cell at a period of {period:g} nm. Check the layer and the period."
        )
    pieces = torus.pieces_of(torus.wrapped(one))
    return mapped(one if pieces.endless else gathered(pieces.islands, np.zeros(2)), vectors)


def _united(layer: LayoutLayer, window: Box, origin: Floats) -> Geometry:
    polygons = [shapely.Polygon(points - origin) for points in layer.polygons(window)]
    if not polygons:
        return shapely.MultiPolygon()
    parts = [areal(part) for part in shapely.make_valid(polygons, method="structure")]
    return straightened(overlaid(shapely.union_all, parts), 1e-3)


def _meets_its_repeats(drawn: Geometry, vectors: Floats, step: float) -> bool:
    steps = ((i, j) for i in range(4) for j in range(-3, 4) if (i, j) > (0, 0))
    return any(drawn.dwithin(moved(drawn, pair @ vectors), 2 * step) for pair in steps)


def _cut_out(layer: LayoutLayer, origin: Floats, vectors: Floats, is_beam: bool, step: float) -> Geometry:
    """The cell around `origin` as a periodic region, once it is seen to repeat there."""
    reach = 1.01 * np.abs(vectors).sum(axis=0) * (1, 0.5 if is_beam else 1)
    left, bottom, right, top = np.concatenate([origin - reach, origin + reach]).tolist()
    patch = _united(layer, (left, bottom, right, top), origin)
    patch = areal(patch.intersection(shapely.Polygon(corners_of((left, bottom, right, top)) - origin)))

    def cell_at(offset: Floats) -> Geometry:
        return areal(moved(patch, -offset).intersection(mapped(_CENTRED, vectors)))

    cell = cell_at(np.zeros(2))
    pairs = ((cell_at(-vector / 2), cell_at(vector / 2)) for vector in vectors[: 1 if is_beam else 2])
    differences = (
        overlaid(shapely.symmetric_difference, *pair) for pair in pairs if pair[0].area + pair[1].area
    )
    if cell.is_empty or not all(difference.buffer(-step).is_empty for difference in differences):
        width, height = np.ptp(np.reshape(layer.bounds, (2, 2)), axis=0) / 1000
        raise InputError(
            f"its polygons span {width:.4g} × {height:.4g} µm, which is more than one cell, and they do not "
            f"repeat with this lattice and a period of {np.linalg.norm(vectors[0]):g} nm around "
            f"({origin[0] / 1000:g}, {origin[1] / 1000:g}) µm. Check the lattice and the period, name the "
            "unit cell with `cell`, or give origin_um inside a regular part of the crystal."
        )
    return torus.wrapped(mapped(cell, np.linalg.inv(vectors)))
