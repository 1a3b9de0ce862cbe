"""Fields that are cut out of the infinite pattern in whole periods. Lengths are in grid steps.

A crystal is cut along the sides of its cells, and a one-dimensional grating between its lines.

A *field* is one finite patch of the pattern, and a *tile* is the drawn polygons within a rectangle of one
pitch by one row height. The *supercell* is the smallest rectangle in which the rows repeat. A *periodic
region* is one unit cell of the pattern in lattice coordinates, and the *bias* is the outward offset of its
edges. To *snap* is to round to the grid. A *grid step* is the mask's address unit, `mask.grid_nm`.
"""

import math
from itertools import pairwise

import numpy as np
import shapely
from shapely import Geometry

from fabkit.geometry import periodic, planar
from fabkit.geometry.planar import Box, edges_of, overlay, pad_box, snap_to_grid, translate
from fabkit.masks.pattern.grid_polygons import best_cut, drop_short_edges
from fabkit.masks.pattern.lithography import Lithography
from fabkit.masks.pattern.unit_cell import GridLattice
from fabkit.masks.tiling.field import Field, Placement, Run, Tiling, row_groups


class CutTiling(Tiling):
    """One rectangular tile for each row of the supercell, keyed by that row. It can draw any pattern.

    `drawn` is the periodic region that is drawn, with its bias. The tiles of a square or triangular lattice
    stand in straight columns. In an oblique lattice each row is cut where that distorts it least, so the
    sides of the field are ragged.
    """

    def __init__(self, drawn: Geometry, lattice: GridLattice, process: Lithography) -> None:
        super().__init__(lattice, process)
        self.min_field_size = lattice.pitch, lattice.row_height
        height, count = lattice.row_height, lattice.supercell_rows
        starts, ends, _ = edges_of(self._patch(drawn, 0, -height))
        self._bottom = best_cut(starts, ends, 1, -height + 1, 0)
        self._patches = [self._patch(drawn, row, self._bottom) for row in range(count)]
        edges = [edges_of(patch)[:2] for patch in self._patches]
        if count <= 2:  # All rows share one cut, which is chosen for all their edges.
            edges = [tuple(np.concatenate(edges, axis=1))] * count
        self._lefts = [best_cut(starts, ends, 0, -lattice.pitch + 1, 0) for starts, ends in edges]
        if not 0 < self.piece(0).area < lattice.pitch * height:
            raise self._coarse_grid_error()

    def _patch(self, drawn: Geometry, row: int, bottom: int) -> Geometry:
        """Return the unsnapped pattern around one row, translated to row 0.

        The patch spans a pitch to each side of x = 0, and one row's height from `bottom` above the row. A
        margin of a fifth of a site keeps its own border away from the cuts.
        """
        pitch, height = self.lattice.pitch, self.lattice.row_height
        y = row * height
        window = pad_box((-pitch, y + bottom, pitch, y + bottom + height), min(pitch, height) / 5)
        return translate(drop_short_edges(periodic.unroll(drawn, self.lattice.vectors, window)), (0, -y))

    def _draw_piece(self, key: int) -> Geometry:
        left, bottom = self._lefts[key], self._bottom
        box = shapely.box(left, bottom, left + self.lattice.pitch, bottom + self.lattice.row_height)
        return snap_to_grid(overlay(shapely.intersection, self._patches[key], box))

    def _bulk_piece(self, row: int) -> tuple[int, int]:
        return row % self.lattice.supercell_rows, 0

    def field(self) -> Field:
        """Return the field of all the whole tiles that fit within the outline."""
        outline, period = self.outline, self.lattice.supercell_rows
        pitch, height = self.lattice.pitch, self.lattice.row_height
        columns, rows = (
            planar.centred_range(outline.width // pitch),
            planar.centred_range(outline.height // height),
        )
        left, bottom = self._lefts[0] + columns.start * pitch, self._bottom + rows.start * height
        frame = (left, bottom, left + len(columns) * pitch, bottom + len(rows) * height)

        def runs(row: int) -> list[Run]:
            """Return the tiles of a row that fit within the outline, as (key, x of the first, count)."""
            y = (row - rows.start - len(rows) / 2) * height
            half_width = outline.half_chord(y, y + height)
            x = left + len(columns) * pitch / 2 - self._lefts[row % period]
            first, stop = math.ceil((x - half_width) / pitch), math.floor((x + half_width) / pitch)
            return [(row % period, first * pitch, stop - first)] if stop > first else []

        placements = self._place_rows(row_groups(rows, period, outline.circular), runs)
        if outline.circular or period > 2:
            frame = outline.box_around((frame[0] + frame[2]) // 2, (frame[1] + frame[3]) // 2)
        sites = sum(placement.columns * placement.rows for placement in placements)
        return Field(self.lattice, self.piece, placements, frame, sites)


class GratingTiling(Tiling):
    """Whole lines, each a rectangle as high as the field. `drawn` is the periodic region, with its bias."""

    def __init__(self, drawn: Geometry, lattice: GridLattice, process: Lithography) -> None:
        super().__init__(lattice, process)
        pitch = lattice.pitch
        patch = periodic.unroll(drawn, lattice.vectors, (-2 * pitch, -1, 2 * pitch, 1))
        lines = planar.round_to_grid(
            planar.spans_along(patch, [(-2 * pitch, 0.5), (2 * pitch, 0.5)], 0)
        ).tolist()
        # The tile begins in the middle of the widest space, so that the field ends on whole lines.
        spaces = [(before[1], after[0]) for before, after in pairwise(lines) if -pitch <= before[1] < 0]
        self._left = int(sum(max(spaces, key=lambda space: space[1] - space[0])) // 2)
        self._lines = [(low, high) for low, high in lines if self._left <= low < self._left + pitch]
        if any(low == high for low, high in (*spaces, *self._lines)):
            raise self._coarse_grid_error()

    def tile(self, bottom: float, top: float) -> Geometry:
        """Return the lines of one period, between two values of y."""
        return shapely.MultiPolygon([shapely.box(low, bottom, high, top) for low, high in self._lines])

    def bulk(self, window: Box) -> Geometry:
        _, bottom, _, top = np.rint(pad_box(window, self.lattice.pitch))
        return planar.repeat_along_x(self.tile(bottom, top), self.lattice.pitch, window)

    def field(self) -> Field:
        """Return the field of all the whole periods that fit within the outline."""
        pitch = self.lattice.pitch
        _, bottom, _, top = self.outline.box_around(0, 0)
        count = self.outline.width // pitch
        x = -(count // 2) * pitch
        frame = (self._left + x, bottom, self._left + x + count * pitch, top)
        placement = Placement(self.tile(bottom, top), (x, 0), count)
        return Field(self.lattice, self.piece, [placement], frame, count)
