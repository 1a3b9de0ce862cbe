"""A field of whole holes or rods, of which none is cut by the border and any can be left out.

A *stamp* is the polygons of the holes or rods of one site, biased and snapped to the grid. If the other tone
is drawn, the tiling is *inverted*: it consists of rectangular *tiles*, one for each site, from which the
stamps are subtracted. Lengths are in grid steps.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.memo import memo
from fabkit.geometry import planar
from fabkit.geometry.planar import Box, Span, hole_counts, pad_box, translate
from fabkit.masks.pattern.bias import offset_region
from fabkit.masks.pattern.cutting import best_cut
from fabkit.masks.pattern.lattice import GridLattice
from fabkit.masks.pattern.lithography import Lithography
from fabkit.masks.pattern.snapping import drop_short_edges, snap_preserving_area
from fabkit.masks.tiling.field import FAR_COLUMN, Field, Run, Tiling, row_groups, split_range

_MIN_MARGIN = 0.05
"""The smallest margin between a stamp and the border of the field, as a fraction of a site's shorter side.

It applies when the design rules ask for less. The value is a heuristic: a smaller one leaves slivers along
the border of an inverted field, and a larger one loses sites.
"""

Occupied = Callable[[int], list[range]]
"""A function that returns the runs of columns in a row that hold a stamp."""

Positions = tuple[tuple[int, int], ...]
Tile = tuple[Box, Positions]
"""The key of a tile: its box and the positions of the stamps subtracted from it, relative to its own site."""


class StampTiling(Tiling):
    """Stamps at the lattice sites or, if `inverted`, all of the field except the stamps.

    `features` are one site's holes or rods, before their edges are moved outward by `bias`. In an inverted
    field, the tiles near the border or a defect lack some of their stamps, and tiles with equal keys share a
    piece. The stamp's own key is None.

    Attributes:
        bounds: the bounding box of the stamp.
        margin: the smallest distance between a stamp and the border of the field.
        min_field_size: the width and height of a field that holds one stamp.
    """

    def __init__(
        self, features: Geometry, bias: float, inverted: bool, lattice: GridLattice, process: Lithography
    ) -> None:
        super().__init__(lattice, process)
        self._features, self._bias, self.inverted = features, bias, inverted
        biased = offset_region(drop_short_edges(features), bias)
        self.stamp = snap_preserving_area(biased)
        if not shapely.dwithin(planar.polygons_of(biased), self.stamp, 1).all():
            raise self._coarse_grid_error()
        left, bottom, right, top = map(int, self.stamp.bounds)
        self.bounds = left, bottom, right, top
        self.centre = (left + right) // 2, (bottom + top) // 2
        self.piece_extent = max(map(abs, self.bounds))
        rule = min(process.larger_rule, lattice.site_size)
        self.margin = math.ceil(max(rule, _MIN_MARGIN * min(lattice.pitch, lattice.row_height)))
        self.min_field_size = right - left + 2 * self.margin, top - bottom + 2 * self.margin

    def is_isolated(self) -> bool:
        """Return whether the stamp neither overlaps nor shares an edge with any of its copies, in any row."""
        lattice, (left, bottom, right, top) = self.lattice, self.bounds
        offsets = set()
        for row in range(lattice.supercell_rows):
            x = lattice.row_offset(row)
            for rise in lattice.rows(0, top - bottom):
                for column in lattice.columns(row + rise, x + left - right, x + right - left):
                    offsets.add((lattice.site(column, row + rise)[0] - x, rise * lattice.row_height))
        copies = (translate(self.stamp, offset) for offset in offsets - {(0, 0)})
        return all(self.stamp.intersection(copy).length == 0 for copy in copies)

    def scaled_stamp(self, scale: float) -> Geometry | None:
        """Return the stamp of features scaled about their centroid, or None if the bias or
        grid erases one.
        """
        centroid = shapely.get_coordinates(self._features.centroid)[0]
        centred = translate(self._features, -centroid)
        scaled = translate(planar.transform(centred, scale * np.eye(2)), centroid)
        stamp = snap_preserving_area(offset_region(drop_short_edges(scaled), self._bias))
        return stamp if hole_counts(stamp) == hole_counts(self.stamp) else None

    @cached_property
    def _bottom(self) -> int:
        """The y of a tile's lower side, relative to its site."""
        (x, y), pitch, height = self.centre, self.lattice.pitch, self.lattice.row_height
        return self._best_seam((x - pitch, y - height, x + pitch, y + height), 1)

    @cached_property
    def _left(self) -> int:
        """The x of a tile's left side, relative to its site."""
        x, pitch, height = self.centre[0], self.lattice.pitch, self.lattice.row_height
        return self._best_seam((x - pitch, self._bottom, x + pitch, self._bottom + height), 0)

    def _best_seam(self, box: Box, axis: int) -> int:
        """Return the best cut through the stamps in `box`, between its low side on `axis` and the centre."""
        if not self.inverted:
            return 0
        starts, ends, _ = planar.edges_of(self.stamp)
        origins = (self.lattice.site(0, row) for row in range(self.lattice.supercell_rows))
        offsets = {site[axis] for origin in origins for site in self._stamps_in(box, origin, _all_columns)}
        shifts = np.reshape(sorted(offsets), (-1, 1, 1)) * np.eye(2)[axis]
        edges = (starts + shifts).reshape(-1, 2), (ends + shifts).reshape(-1, 2)
        return best_cut(*edges, axis, int(box[axis]), self.centre[axis] - 1)

    def _stamps_in(self, box: Box, origin: tuple[int, int], occupied: Occupied) -> Positions:
        """Return the positions of the stamps that may overlap `box`. Both are relative to `origin`."""
        (x, y), (left, bottom, right, top) = origin, self.bounds
        return tuple(
            (self.lattice.site(column, row)[0] - x, row * self.lattice.row_height - y)
            for row in self.lattice.rows(y + box[1] - top + 1, y + box[3] - bottom - 1)
            for column in self.lattice.columns(row, x + box[0] - right + 1, x + box[2] - left - 1)
            if any(column in run for run in occupied(row))
        )

    def _draw_piece(self, key: Tile | None) -> Geometry:
        if key is None:
            return self.stamp
        box, positions = key
        holes = planar.union_of(translate(self.stamp, position) for position in positions)
        return planar.snap_to_grid(shapely.box(*box).difference(holes))

    def _bulk_piece(self, row: int) -> tuple[Tile | None, int]:
        lattice, site = self.lattice, self.lattice.site(0, row)
        box = (self._left, self._bottom, self._left + lattice.pitch, self._bottom + lattice.row_height)
        key = (box, self._stamps_in(box, site, _all_columns)) if self.inverted else None
        return key, site[0]

    def _whole_tiles(self, row: int, left: float, right: float) -> range:
        """Return the columns of a row whose tiles lie between two values of x."""
        return self.lattice.columns(row, left - self._left, right - self._left - self.lattice.pitch)

    def _tile_rows(self, bottom: float, top: float) -> range:
        """Return the rows whose tiles overlap the interval between two values of y."""
        return self.lattice.rows(bottom - self._bottom - self.lattice.row_height + 1, top - self._bottom - 1)

    def _runs(self, row: int, strip: Box | None, occupied: Occupied) -> list[Run]:
        """Return the runs of one row.

        Tiles fill the box `strip`, and the first and last extend to its ends.
        """
        lattice, pitch = self.lattice, self.lattice.pitch
        if not self.inverted:
            return [(None, lattice.site(run.start, row)[0], len(run)) for run in occupied(row)]
        if strip is None:
            return []
        columns = self._whole_tiles(row, strip[0], strip[2]) or range(1)

        def tile(column: int) -> Tile:
            x, y = lattice.site(column, row)
            left = strip[0] - x if column == columns[0] else self._left
            right = strip[2] - x if column == columns[-1] else self._left + pitch
            box = (left, strip[1] - y, right, strip[3] - y)
            return box, self._stamps_in(box, (x, y), occupied)

        # The tile can change only near the first or last stamp of a run in this row or a nearby one.
        stops = {columns.start, columns.start + 1, columns.stop - 1, columns.stop}
        for nearby_row in lattice.rows(strip[1] - self.bounds[3], strip[3] - self.bounds[1]):
            for end in (end for run in occupied(nearby_row) for end in (run.start - 1, run.stop)):
                x = lattice.site(end, nearby_row)[0] - self._left
                affected = lattice.columns(row, x + self.bounds[0] - pitch, x + self.bounds[2] + pitch)
                stops.update(column for column in affected if column in columns)
        stretches = pairwise(sorted(stops))
        return merge_runs([(tile(i), lattice.site(i, row)[0], stop - i) for i, stop in stretches])

    def field(self, omitted: Mapping[int, list[int] | None], single: set[int], inset: int) -> Field:
        """Return the field of all the sites whose stamps keep their margin inside the outline.

        Args:
            omitted: for some rows, the columns that are left out, or None for the whole row.
            single: the rows that must share no array with another row.
            inset: how far the top and the bottom of the outline are each moved inward.
        """
        outline = replace(self.outline, height=self.outline.height - 2 * inset)
        lattice, height = self.lattice, self.lattice.row_height
        left, bottom, right, top = pad_box(self.bounds, self.margin)
        x, y = self.centre
        if not omitted and not outline.circular:
            x += _centring_shift(outline.width - (right - left), lattice.pitch)
            y += _centring_shift(outline.height - (top - bottom), height)
        frame = outline.box_around(x, y)
        # A first or last row of tiles that would be thinner than the margin is merged into its neighbour.
        tile_rows = self._tile_rows(frame[1] + self.margin, frame[3] - self.margin) or range(1)
        rows = tile_rows if self.inverted else lattice.rows(frame[1] - bottom, frame[3] - top)

        @memo
        def strip(row: int) -> Box | None:
            """Return the box that the tiles of a row fill, or None if the row has no tile."""
            low = row * height + self._bottom
            if not outline.circular:
                high = frame[3] if row == tile_rows[-1] else low + height
                return frame[0], frame[1] if row == tile_rows[0] else low, frame[2], high
            half_width = outline.half_chord(low - y, low + height - y)
            columns = self._whole_tiles(row, x - half_width, x + half_width)
            start = lattice.site(columns.start, row)[0] + self._left
            return (start, low, start + len(columns) * lattice.pitch, low + height) if columns else None

        def x_span(row: int) -> Span:
            """Return the interval of x that a row's stamps and margins may occupy.

            It is reversed if empty.
            """
            low, high = row * height + bottom, row * height + top
            if not outline.circular:
                return (frame[0], frame[2]) if frame[1] <= low and high <= frame[3] else (0, -1)
            if not self.inverted:
                half_width = outline.half_chord(low - y, high - y)
                return x - half_width, x + half_width
            boxes = [strip(nearby_row) or (0, 0, -1, 0) for nearby_row in self._tile_rows(low, high)]
            return max(box[0] for box in boxes), min(box[2] for box in boxes)

        def columns_inside(row: int) -> range:
            start, stop = x_span(row)
            return lattice.columns(row, start - left, stop - right)

        @memo
        def occupied(row: int) -> list[range]:
            missing = omitted.get(row, ())
            return [] if missing is None else split_range(columns_inside(row), missing)

        # A missing stamp changes the tiles of the rows around it, up to this many away.
        depth = math.ceil((top - bottom) / height) + 2
        steps = range(-depth, depth + 1) if self.inverted else [0]
        irregular = [row + step for row in (rows.start, rows.stop, *omitted) for step in steps]
        groups = row_groups(rows, lattice.supercell_rows, outline.circular, [*irregular, *single])
        placements = self._place_rows(groups, lambda row: self._runs(row, strip(row), occupied))
        beyond = [*range(rows.start - depth, rows.start), *range(rows.stop, rows.stop + depth)]
        counted = [*groups, *((row, 1) for row in beyond)]
        sites = sum(repeats * len(run) for row, repeats in counted for run in occupied(row))
        return Field(lattice, self.piece, placements, frame, sites, columns_inside)


def merge_runs(runs: list[Run]) -> list[Run]:
    """Return the consecutive runs of a row, with neighbours that have equal keys merged."""
    groups = [list(group) for _, group in groupby(runs, key=lambda run: run[0])]
    return [(group[0][0], group[0][1], sum(count for *_, count in group)) for group in groups]


def _all_columns(row: int) -> list[range]:
    """Return the occupied columns of a row of the infinite crystal."""
    return [range(-FAR_COLUMN, FAR_COLUMN)]


def _centring_shift(length: float, spacing: int) -> int:
    """Return half the spacing if an even number of sites fits into `length`, and otherwise 0."""
    return spacing // 2 if length // spacing % 2 else 0
