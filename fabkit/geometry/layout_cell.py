"""Extracting a unit cell from a layout file, which holds either that one cell or a whole field of them.

Lengths are in nm, unless a docstring says otherwise.
"""

from collections.abc import Sequence

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError, prefixed
from fabkit.core.files import read_input
from fabkit.geometry import periodic, planar
from fabkit.geometry.cell import PolygonRegion
from fabkit.geometry.layout_file import LayoutLayer, read_layer
from fabkit.geometry.motif import regions_of
from fabkit.geometry.planar import Box, overlay, pad_box, polygonal_part, simplify, transform, translate
from fabkit.geometry.zone import shortest_vectors
from fabkit.spec.shapes import MAX_LENGTH, LayoutShape

MAX_CELL_VERTICES = 20_000
"""The limit on the vertices of one unit cell, which bounds the time of its Fourier transform."""
_MAX_SINGLE_CELL_SPAN = 2.2
"""A drawing that spans no more unit cells than this is taken to be one cell, and a larger one to be a field.

The shapes of one cell may overlap their periodic images, so the limit is well above 1. A field must span a
little over two cells for `_extract_cell` to verify that it repeats.
"""
_COLLINEAR_NM = 1e-3
"""A vertex this near to a straight edge is dropped. The distance is far below any lithography grid."""
_CENTRED_SQUARE = shapely.box(-0.5, -0.5, 0.5, 0.5)


def layout_regions(
    shape: LayoutShape, vectors: Floats, period_nm: float, is_beam: bool, epsilon: float
) -> tuple[PolygonRegion, ...]:
    """Return the polygons of a layout shape in periods, for a file that is drawn at a
    period of `period_nm`.
    """
    file = read_input(shape.file)
    layer = read_layer(file, shape.cell, shape.layer)
    with prefixed(file.name):
        region = _unit_cell(layer, shape.origin_um, vectors * period_nm, is_beam)
        if (count := shapely.get_num_coordinates(region)) > MAX_CELL_VERTICES:
            raise InputError(
                f"one cell has {count:,} vertices, over the limit of {MAX_CELL_VERTICES:,}. Simplify it."
            )
    return regions_of(translate(transform(region, np.eye(2) / period_nm), shape.center), epsilon)


def _unit_cell(
    layer: LayoutLayer, origin_um: Sequence[float] | None, vectors: Floats, is_beam: bool
) -> Geometry:
    """Return the polygons of one unit cell, measured from `origin_um` or from an origin that is chosen here.

    A single cell that does not touch its periodic images is returned as drawn. Otherwise the result is the
    whole holes or rods nearest to the origin or, if the pattern is connected, its part in the cell centred on
    the origin. The file's grid sets the tolerance of all comparisons, but counts as at most 0.5% of the
    period, so that a coarse grid does not hide real features.
    """
    period = float(np.linalg.norm(vectors[0]))
    vectors = np.diag([period, 2 * MAX_LENGTH * period]) if is_beam else shortest_vectors(vectors)
    bounds, grid_nm = np.reshape(layer.bounds, (2, 2)), min(layer.grid_nm, 0.005 * period)
    cell_size = np.abs(vectors).sum(axis=0)
    is_field = bool((bounds[1] - bounds[0] > _MAX_SINGLE_CELL_SPAN * cell_size).any())
    # The file's own origin serves if it lies a cell's size inside a field, or that near to a single cell.
    slack = -cell_size if is_field else cell_size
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
        drawn = _merge_polygons(layer, pad_box(layer.bounds, 1), origin)
        if drawn.area < 1e-6 * period**2:
            raise InputError(f"its polygons are specks at a period of {period:g} nm. Check the file's units.")
        if not _touches_images(drawn, vectors, grid_nm):
            return drawn
        region = periodic.wrap(transform(drawn, np.linalg.inv(vectors)))
    else:
        region = _extract_cell(layer, origin, vectors, is_beam, grid_nm)
    # Rounding to the file's grid leaves slits between a polygon and its periodic image. A morphological
    # closing removes those up to two grid steps wide, and the padding keeps its border effects outside.
    window = pad_box(transform(_CENTRED_SQUARE, vectors).bounds, 6 * grid_nm)
    patch = periodic.unroll(region, vectors, window)
    closed = patch.buffer(grid_nm, join_style="mitre").buffer(-grid_nm, join_style="mitre")
    closed = simplify(closed, _COLLINEAR_NM)
    clipped = overlay(shapely.intersection, transform(closed, np.linalg.inv(vectors)), _CENTRED_SQUARE)
    if clipped.area > 1 - 1e-6:
        raise InputError(
            f"its polygons fill the whole cell at a period of {period:g} nm. Check the layer and the period."
        )
    islands = periodic.gather_islands(periodic.wrap(clipped), np.zeros(2))
    return transform(clipped if islands is None else islands, vectors)


def _merge_polygons(layer: LayoutLayer, window: Box, origin: Floats) -> Geometry:
    """Return the union of the layer's polygons that may overlap `window`, measured from `origin`."""
    polygons = [shapely.Polygon(points - origin) for points in layer.polygons(window)]
    if not polygons:
        return shapely.MultiPolygon()
    parts = [polygonal_part(part) for part in shapely.make_valid(polygons, method="structure")]
    return simplify(overlay(shapely.union_all, parts), _COLLINEAR_NM)


def _touches_images(drawn: Geometry, vectors: Floats, grid_nm: float) -> bool:
    """Return whether a drawing comes within two grid steps of its periodic images up to three cells away."""
    indices = ((i, j) for i in range(4) for j in range(-3, 4) if (i, j) > (0, 0))
    return any(drawn.dwithin(translate(drawn, pair @ vectors), 2 * grid_nm) for pair in indices)


def _extract_cell(
    layer: LayoutLayer, origin: Floats, vectors: Floats, is_beam: bool, grid_nm: float
) -> Geometry:
    """Return the unit cell around `origin` in a field of cells, as a periodic region in lattice coordinates.

    Raises InputError unless the two cells half a lattice vector to either side agree, apart from slivers up
    to two grid steps wide. A nanobeam is tested along x only.
    """
    extent = 1.01 * np.abs(vectors).sum(axis=0) * (1, 0.5 if is_beam else 1)
    left, bottom, right, top = np.concatenate([origin - extent, origin + extent]).tolist()
    window = left, bottom, right, top
    outline = shapely.Polygon(planar.corners_of(window) - origin)
    patch = polygonal_part(_merge_polygons(layer, window, origin).intersection(outline))

    def cell_at(offset: Floats) -> Geometry:
        """Return the polygons of the cell centred on `offset`, moved to the origin."""
        return polygonal_part(translate(patch, -offset).intersection(transform(_CENTRED_SQUARE, vectors)))

    cell = cell_at(np.zeros(2))
    pairs = ((cell_at(-vector / 2), cell_at(vector / 2)) for vector in vectors[: 1 if is_beam else 2])
    drawn_pairs = (pair for pair in pairs if pair[0].area + pair[1].area)
    mismatches = (overlay(shapely.symmetric_difference, *pair) for pair in drawn_pairs)
    if cell.is_empty or not all(mismatch.buffer(-grid_nm).is_empty for mismatch in mismatches):
        width, height = planar.box_size(layer.bounds) / 1000
        raise InputError(
            f"its polygons span {width:.4g} × {height:.4g} µm, which is more than one cell, and they do not "
            f"repeat with this lattice and a period of {np.linalg.norm(vectors[0]):g} nm around "
            f"({origin[0] / 1000:g}, {origin[1] / 1000:g}) µm. Check the lattice and the period, name the "
            "unit cell with `cell`, or give origin_um inside a regular part of the crystal."
        )
    return periodic.wrap(transform(cell, np.linalg.inv(vectors)))
