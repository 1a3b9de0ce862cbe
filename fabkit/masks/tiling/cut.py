"""A field that is cut out of the infinite crystal along the sides of its cells. Lengths are in grid steps."""

import math

import numpy as np
import shapely
from shapely import Geometry

from fabkit.geometry import periodic
from fabkit.geometry.planar import centred_range, edges_of, overlay, pad_box, snap_to_grid, translate
from fabkit.masks.pattern.cutting import best_cut
from fabkit.masks.pattern.lattice import GridLattice
from fabkit.masks.pattern.lithography import Lithography
from fabkit.masks.pattern.snapping import drop_short_edges
from fabkit.masks.tiling.field import Field, Run, Tiling, row_groups


class CutTiling(Tiling):
    """One rectangular tile for each row of the supercell, keyed by that row. It can draw any pattern.

    `drawn` is the periodic region that is drawn, with its bias. The tiles of a square or triangular lattice
    stand in straight columns. In an oblique lattice each row is cut where that suits it best, so the sides
    of the field are ragged.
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
        columns, rows = centred_range(outline.width // pitch), centred_range(outline.height // height)
        left, bottom = self._lefts[0] + columns.start * pitch, self._bottom + rows.start * height
        frame = (left, bottom, left + len(columns) * pitch, bottom + len(rows) * height)

        def runs(row: int) -> list[Run]:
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
