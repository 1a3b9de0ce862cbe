"""A field cut from the endless crystal along the sides of its cells."""

import math
from collections.abc import Hashable

import numpy as np
import shapely
from shapely import Geometry

from fabkit.process.mask import torus
from fabkit.process.mask.cutting import best_cut
from fabkit.process.mask.field import Field, Outline, Placement, Run, placed, row_groups
from fabkit.process.mask.geometry import Box, edges_of, moved, padded, snapped
from fabkit.process.mask.lattice import Rows

_SAMPLE_ROWS = 4


class CutTiling:
    """One rectangular tile for each row of the supercell. It serves any pattern, stripes too.

    The tiles of a square or triangular lattice stand in straight columns. Those of an oblique one
    follow their sites, so that all are cut at the same place in the pattern.
    """

    def __init__(self, drawn: Geometry, lattice: Rows) -> None:
        self.lattice = lattice
        self._drawn = drawn
        self._tiles: dict[Hashable, Geometry] = {}
        self.room_needed = pitch, height = lattice.pitch, lattice.height
        around = self._patch(0, (-pitch, -height, pitch, height))
        self._bottom = best_cut(*edges_of(around)[:2], 1, -height + 1, 0)
        strip = (-pitch, self._bottom, pitch, self._bottom + height)
        samples = [edges_of(self._patch(row, strip)) for row in range(min(lattice.cycle, _SAMPLE_ROWS))]
        starts, ends = (np.concatenate([sample[end] for sample in samples]) for end in (0, 1))
        self._left = best_cut(starts, ends, 0, -pitch + 1, 0)

    def _origin(self, row: int) -> int:
        return self.lattice.shift(row) if self.lattice.cycle > 2 else 0

    def _patch(self, row: int, box: Box) -> Geometry:
        """The exact pattern around `box`, as seen from the origin of `row`."""
        x, y = self._origin(row), row * self.lattice.height
        window = padded((box[0] + x, box[1] + y, box[2] + x, box[3] + y), self.lattice.span / 4)
        return moved(torus.unrolled(self._drawn, self.lattice.vectors, window), (-x, -y))

    def piece(self, key: Hashable) -> Geometry:
        """The tile of the rows that are `key` modulo the cycle."""
        if key not in self._tiles:
            assert isinstance(key, int)
            box = (
                self._left,
                self._bottom,
                self._left + self.lattice.pitch,
                self._bottom + self.lattice.height,
            )
            self._tiles[key] = snapped(self._patch(key, box).intersection(shapely.box(*box)))
        return self._tiles[key]

    def bulk(self, window: Box) -> Geometry:
        """The written region around `window`, were the field endless."""
        lattice = self.lattice
        left, bottom, right, top = padded(window, 2 * lattice.span)
        placements = []
        for row in lattice.rows(bottom, top):
            first = math.floor(left / lattice.pitch)
            origin = (self._origin(row) + first * lattice.pitch, row * lattice.height)
            placements.append(
                Placement(row % lattice.cycle, origin, math.ceil(right / lattice.pitch) - first + 1, 1)
            )
        return Field(lattice, self.piece, tuple(placements), window, 0).written(window)

    def field(self, outline: Outline) -> Field:
        """All the whole tiles that fit in `outline`."""
        pitch, height, cycle = self.lattice.pitch, self.lattice.height, self.lattice.cycle
        columns, count = outline.width // pitch, outline.height // height
        rows = range(-(count // 2), count - count // 2)
        left, bottom = self._left - columns // 2 * pitch, self._bottom + rows.start * height
        frame = (left, bottom, left + columns * pitch, bottom + count * height)

        def runs(row: int) -> list[Run]:
            below = (row - rows.start - count / 2) * height
            half = outline.half_chord(below, below + height)
            middle = left + columns * pitch / 2 - self._origin(row) - self._left
            first, stop = math.ceil((middle - half) / pitch), math.floor((middle + half) / pitch)
            return [(row % cycle, self._origin(row) + first * pitch, stop - first)] if stop > first else []

        placements = placed(self.lattice, row_groups(rows, cycle, outline), runs)
        if outline.circular or cycle > 2:
            x, y = (frame[0] + frame[2]) // 2, (frame[1] + frame[3]) // 2
            frame = outline.around(x, y)
        sites = sum(placement.columns * placement.rows for placement in placements)
        return Field(self.lattice, self.piece, placements, frame, sites)
