"""A field of whole holes or rods: none is cut by the border, and any site can be left out."""

import math
from collections.abc import Callable, Collection, Hashable, Mapping
from itertools import groupby, pairwise

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.memo import memo
from fabkit.geometry.planar import Box, edges_of, moved, padded, snapped, united
from fabkit.masks.cutting import best_cut
from fabkit.masks.field import Field, FieldOutline, Run, placed, row_groups, without
from fabkit.masks.lattice import Rows

Occupied = Callable[[int], list[range]]
"""The columns of a row that hold a stamp."""

Tile = tuple[Box, tuple[tuple[int, int], ...]]
"""A box, and the sites whose stamps are taken out of it, both relative to the tile's own site."""

Gaps = Mapping[int, Collection[int] | None]
"""For some rows, the columns that are left out, or None for all."""


class StampTiling:
    """Stamps at the lattice sites or, if `inverted`, all of the field but the stamps.

    An inverted field is built of rectangular tiles, one a site. Tiles near the border or a defect lack
    some of their stamps; those that come out alike are one piece.
    """

    def __init__(self, stamp: Geometry, lattice: Rows, inverted: bool, margin: int) -> None:
        self.stamp, self.lattice, self.inverted = stamp, lattice, inverted
        left, bottom, right, top = map(int, stamp.bounds)
        self.bounds, self.margin = (left, bottom, right, top), margin
        self.middle = (left + right) // 2, (bottom + top) // 2
        self.room_needed = right - left + 2 * margin, top - bottom + 2 * margin
        self._pieces: dict[Hashable, Geometry] = {}
        self._left, self._bottom = self._seams() if inverted else (0, 0)

    def _seams(self) -> tuple[int, int]:
        """The lower left corner of a tile that holds its stamp's middle, where the cuts do least harm."""
        lattice, (x, y) = self.lattice, self.middle
        starts, ends, _ = edges_of(self.stamp)

        def cut(box: Box, axis: int) -> int:
            origins = (lattice.site(0, row) for row in range(lattice.cycle))
            steps = {site[axis] for origin in origins for site in self._stamps_in(box, origin, _everywhere)}
            shifts = np.reshape(sorted(steps), (-1, 1, 1)) * np.eye(2)[axis]
            edges = (starts + shifts).reshape(-1, 2), (ends + shifts).reshape(-1, 2)
            return best_cut(*edges, axis, int(box[axis]), self.middle[axis] - 1)

        bottom = cut((x - lattice.pitch, y - lattice.height, x + lattice.pitch, y + lattice.height), 1)
        return cut((x - lattice.pitch, bottom, x + lattice.pitch, bottom + lattice.height), 0), bottom

    def _stamps_in(
        self, box: Box, origin: tuple[int, int], occupied: Occupied
    ) -> tuple[tuple[int, int], ...]:
        """The occupied sites whose stamps may reach into `box`. Both are relative to `origin`."""
        (x, y), (left, bottom, right, top) = origin, self.bounds
        return tuple(
            (self.lattice.site(column, row)[0] - x, row * self.lattice.height - y)
            for row in self.lattice.rows(y + box[1] - top + 1, y + box[3] - bottom - 1)
            for column in self.lattice.columns(row, x + box[0] - right + 1, x + box[2] - left - 1)
            if any(column in run for run in occupied(row))
        )

    def piece(self, key: Hashable) -> Geometry:
        """The stamp for the key None, and else the tile that the key describes."""
        if not isinstance(key, tuple):
            return self.stamp
        if key not in self._pieces:
            box, sites = key
            holes = united(moved(self.stamp, site) for site in sites)
            self._pieces[key] = snapped(shapely.box(*box).difference(holes))
        return self._pieces[key]

    def _runs(self, row: int, strip: Box | None, occupied: Occupied) -> list[Run]:
        """The pieces of one row. The first and last tile reach out to the ends of `strip`."""
        lattice, pitch = self.lattice, self.lattice.pitch
        if not self.inverted:
            return [(None, lattice.site(run.start, row)[0], len(run)) for run in occupied(row)]
        if strip is None:
            return []
        columns = lattice.columns(row, strip[0] - self._left, strip[2] - self._left - pitch) or range(1)

        def tile(column: int) -> Tile:
            x, y = lattice.site(column, row)
            left = strip[0] - x if column == columns[0] else self._left
            right = strip[2] - x if column == columns[-1] else self._left + pitch
            box = (left, strip[1] - y, right, strip[3] - y)
            return box, self._stamps_in(box, (x, y), occupied)

        # Tiles change only where the first or last stamp of a run in a nearby row comes into reach.
        stops = {columns.start, columns.start + 1, columns.stop - 1, columns.stop}
        for near in lattice.rows(strip[1] - self.bounds[3], strip[3] - self.bounds[1]):
            for end in (end for run in occupied(near) for end in (run.start - 1, run.stop)):
                x = lattice.site(end, near)[0] - self._left
                reached = lattice.columns(row, x + self.bounds[0] - pitch, x + self.bounds[2] + pitch)
                stops.update(column for column in reached if column in columns)
        stretches = [(tile(start), start, stop) for start, stop in pairwise(sorted(stops))]
        alike = [list(group) for _, group in groupby(stretches, key=lambda stretch: stretch[0])]
        return [(run[0][0], lattice.site(run[0][1], row)[0], run[-1][2] - run[0][1]) for run in alike]

    def _strip(self, row: int, left: float, right: float) -> Box:
        """The whole tiles of `row` that lie between two values of x."""
        columns = self.lattice.columns(row, left - self._left, right - self._left - self.lattice.pitch)
        (x, y), width = self.lattice.site(columns.start, row), len(columns) * self.lattice.pitch
        return (
            x + self._left,
            y + self._bottom,
            x + self._left + width,
            y + self._bottom + self.lattice.height,
        )

    def bulk(self, window: Box) -> Geometry:
        """The written region around `window`, were the field endless."""
        lattice = self.lattice
        left, bottom, right, top = padded(window, 2 * lattice.span)

        def occupied(row: int) -> list[range]:
            return [lattice.columns(row, left - self.bounds[2], right - self.bounds[0])]

        groups = [(row, 1) for row in lattice.rows(bottom - self.bounds[3], top - self.bounds[1])]
        placements = placed(
            lattice,
            groups,
            lambda row: self._runs(
                row, self._strip(row, left, right), _everywhere if self.inverted else occupied
            ),
        )
        return Field(lattice, self.piece, placements, window, 0).written(window)

    def field(self, outline: FieldOutline, gaps: Gaps, alone: Collection[int] = ()) -> Field:
        """All the sites whose stamps keep their margin inside `outline`, but for the gaps.

        The rows `alone` share no array with another row.
        """
        lattice, height = self.lattice, self.lattice.height
        left, bottom, right, top = padded(self.bounds, self.margin)
        x, y = self.middle
        if not gaps and not outline.circular:  # an even number of columns or rows may fit better
            x += _half_step(outline.width - (right - left), lattice.pitch)
            y += _half_step(outline.height - (top - bottom), height)
        frame = outline.around(x, y)
        # A first or last strip that would be thinner than the margin joins its neighbour.
        inner = padded(frame, -self.margin)
        tiled = lattice.rows(inner[1] - self._bottom - height + 1, inner[3] - self._bottom - 1) or range(1)
        rows = tiled if self.inverted else lattice.rows(frame[1] - bottom, frame[3] - top)

        @memo
        def strip(row: int) -> Box | None:
            low = row * height + self._bottom
            if outline.circular:
                half = outline.half_chord(low - y, low + height - y)
                box = self._strip(row, x - half, x + half)
                return box if box[2] > box[0] else None
            return (
                frame[0],
                frame[1] if row == tiled[0] else low,
                frame[2],
                frame[3] if row == tiled[-1] else low + height,
            )

        def room(row: int) -> tuple[float, float]:
            low, high = row * height + bottom, row * height + top
            if not outline.circular:
                return (frame[0], frame[2]) if frame[1] <= low and high <= frame[3] else (0, -1)
            if not self.inverted:
                half = outline.half_chord(low - y, high - y)
                return x - half, x + half
            boxes = [
                strip(near) or (0, 0, -1, 0)
                for near in lattice.rows(low - self._bottom - height + 1, high - self._bottom - 1)
            ]
            return max(box[0] for box in boxes), min(box[2] for box in boxes)

        def fitting(row: int) -> range:
            start, stop = room(row)
            return lattice.columns(row, start - left, stop - right)

        @memo
        def occupied(row: int) -> list[range]:
            missing = gaps.get(row, ())
            return [] if missing is None else without(fitting(row), missing)

        reach = math.ceil((top - bottom) / height) + 2
        irregular = (rows.start, rows.stop, *gaps)
        apart = [
            row + step for row in irregular for step in (range(-reach, reach + 1) if self.inverted else [0])
        ]
        groups = row_groups(rows, lattice.cycle, outline, [*apart, *alone])
        placements = placed(lattice, groups, lambda row: self._runs(row, strip(row), occupied))
        beyond = [*range(rows.start - reach, rows.start), *range(rows.stop, rows.stop + reach)]
        counted = [*groups, *((row, 1) for row in beyond)]
        sites = sum(repeats * len(run) for row, repeats in counted for run in occupied(row))
        return Field(lattice, self.piece, placements, frame, sites, fitting)


def _everywhere(row: int) -> list[range]:
    return [range(-(2**40), 2**40)]


def _half_step(room: float, step: int) -> int:
    return step // 2 if room // step % 2 else 0
