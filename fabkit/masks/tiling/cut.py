"""A field cut from the endless crystal along the sides of its cells."""

import math
from collections.abc import Hashable

import numpy as np
import shapely
from shapely import Geometry

from fabkit.geometry import torus
from fabkit.geometry.planar import Box, edges_of, moved, overlaid, padded, snapped
from fabkit.masks.cutting import best_cut
from fabkit.masks.field import Field, FieldOutline, Placement, Run, placed, row_groups
from fabkit.masks.lattice import Rows
from fabkit.masks.stamp import tidied


class CutTiling:
    """One rectangular tile for each row of the supercell. It serves any pattern, stripes too.

    The tiles of a square or triangular lattice stand in straight columns. Those of an oblique one are each
    cut where it suits their own row, so the field's sides are ragged.
    """

    def __init__(self, drawn: Geometry, lattice: Rows) -> None:
        self.lattice = lattice
        self.room_needed = lattice.pitch, lattice.height
        self._drawn = drawn
        self._tiles: dict[Hashable, Geometry] = {}
        starts, ends, _ = edges_of(self._patch(0, -lattice.height, 0))
        self._bottom = best_cut(starts, ends, 1, -lattice.height + 1, 0)
        self._strips = [
            self._patch(row, self._bottom, self._bottom + lattice.height) for row in range(lattice.cycle)
        ]
        edges = [edges_of(strip) for strip in self._strips]
        self._lefts = []
        for sharing in [edges] * lattice.cycle if lattice.cycle <= 2 else [[own] for own in edges]:
            starts, ends = np.concatenate([both[:2] for both in sharing], axis=1)
            self._lefts.append(best_cut(starts, ends, 0, -lattice.pitch + 1, 0))

    def _patch(self, row: int, bottom: int, top: int) -> Geometry:
        """The exact pattern within a pitch of x = 0, between two heights above `row`, moved down to row 0."""
        lattice, y = self.lattice, row * self.lattice.height
        window = padded((-lattice.pitch, bottom + y, lattice.pitch, top + y), min(self.room_needed) / 5)
        return moved(tidied(torus.unrolled(self._drawn, lattice.vectors, window)), (0, -y))

    def piece(self, key: Hashable) -> Geometry:
        """The tile of the rows that are `key` modulo the cycle."""
        if key not in self._tiles:
            assert isinstance(key, int)
            left, (width, height) = self._lefts[key], self.room_needed
            box = shapely.box(left, self._bottom, left + width, self._bottom + height)
            self._tiles[key] = snapped(overlaid(shapely.intersection, self._strips[key], box))
        return self._tiles[key]

    def bulk(self, window: Box) -> Geometry:
        """The written region around `window`, were the field endless."""
        lattice = self.lattice
        left, bottom, right, top = padded(window, 2 * lattice.span)
        placements = []
        for row in lattice.rows(bottom, top):
            first = math.floor(left / lattice.pitch)
            origin = (first * lattice.pitch, row * lattice.height)
            placements.append(
                Placement(row % lattice.cycle, origin, math.ceil(right / lattice.pitch) - first + 1, 1)
            )
        return Field(lattice, self.piece, tuple(placements), window, 0).written(window)

    def field(self, outline: FieldOutline) -> Field:
        """All the whole tiles that fit in `outline`."""
        pitch, height, cycle = self.lattice.pitch, self.lattice.height, self.lattice.cycle
        columns, count = outline.width // pitch, outline.height // height
        rows = range(-(count // 2), count - count // 2)
        left, bottom = self._lefts[0] - columns // 2 * pitch, self._bottom + rows.start * height
        frame = (left, bottom, left + columns * pitch, bottom + count * height)

        def runs(row: int) -> list[Run]:
            below = (row - rows.start - count / 2) * height
            half = outline.half_chord(below, below + height)
            middle = left + columns * pitch / 2 - self._lefts[row % cycle]
            first, stop = math.ceil((middle - half) / pitch), math.floor((middle + half) / pitch)
            return [(row % cycle, first * pitch, stop - first)] if stop > first else []

        placements = placed(self.lattice, row_groups(rows, cycle, outline), runs)
        if outline.circular or cycle > 2:
            x, y = (frame[0] + frame[2]) // 2, (frame[1] + frame[3]) // 2
            frame = outline.around(x, y)
        sites = sum(placement.columns * placement.rows for placement in placements)
        return Field(self.lattice, self.piece, placements, frame, sites)
