"""A field of whole holes or rods, of which defects move and resize some.

The field is first laid out with the altered sites left out. Their holes are then put back: as stamps of their
own or, in the other tone, by redrawing the tiles that they reach into.
"""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import shapely
from shapely import Geometry

from fabkit.core.errors import InputError
from fabkit.core.memo import memo
from fabkit.geometry.defects import SiteChange
from fabkit.geometry.planar import Box, edges_of, moved, padded, polygons_of, snapped, united
from fabkit.masks.alterations import Alterations
from fabkit.masks.cutting import best_cut
from fabkit.masks.field import Field, FieldOutline, Placement, carved, without
from fabkit.masks.stamp_tiling import StampTiling

Resized = Callable[[float], Geometry]
"""The stamp at a multiple of its size, biased and on the grid. It is empty if the bias or grid erases it."""


@dataclass(frozen=True)
class _Holes:
    """Equal stamps side by side in a row, from the site `column` on, the first of them moved to (x, y)."""

    stamp: Geometry
    column: int
    row: int
    x: int
    y: int
    count: int = 1

    @property
    def first(self) -> Geometry:
        return moved(self.stamp, (self.x, self.y))


def altered_field(
    tiling: StampTiling, outline: FieldOutline, changes: Alterations, resized: Resized
) -> Field:
    """The field with all its defects. It keeps its size, so a wider waveguide may cost it a row."""
    return _Alterer(tiling, outline, changes, memo(resized)).field()


class _Alterer:
    def __init__(
        self, tiling: StampTiling, outline: FieldOutline, changes: Alterations, resized: Resized
    ) -> None:
        self.tiling, self.lattice, self.changes, self.resized = tiling, tiling.lattice, changes, resized
        self.moved_rows = {row for row, change in changes.rows.items() if change.scale > 0}
        if outline.circular and (self.moved_rows or changes.widenings):
            raise InputError(
                'mask.outline: a W1 with another width, shifts or scales needs outline = "rectangle".'
            )
        everything = [SiteChange(), *changes.rows.values(), *(changes.change(*at) for at in changes.sites)]
        size = max(map(abs, padded(tiling.bounds, 1))) + max(self.lattice.span, tiling.margin)
        self.reach = max(max(abs(it.x), abs(it.y)) + max(it.scale, 1) * size for it in everything)
        """No stamp reaches farther from its site, in grid steps."""
        own = max(tiling.bounds[3] - tiling.bounds[1], self.lattice.height)
        depth = math.ceil(max(abs(it.y) + max(it.scale, 1) * own for it in everything) / self.lattice.height)
        self.band_rows = {
            row + step for row in (*self.moved_rows, *changes.widenings) for step in range(-depth, depth + 1)
        }
        self.gaps: dict[int, list[int] | None] = dict.fromkeys(changes.rows)
        for column, row in changes.sites:
            if (columns := self.gaps.setdefault(row, [])) is not None:
                columns.append(column)
        growth = sum(changes.widenings.values())
        self.plain = tiling.field(
            replace(outline, height=outline.height - 2 * growth), self.gaps, self.band_rows
        )
        left, bottom, right, top = self.plain.frame
        self.frame = left, bottom - growth, right, top + growth

    def field(self) -> Field:
        changes, lattice = self.changes, self.lattice
        for defect in changes.defects:
            defect.check_enclosed(self.plain.fitting)
        singles = [self._run(*site) for site in changes.sites if changes.change(*site).scale > 0]
        runs = [run for row in sorted(self.moved_rows) for run in self._runs(row)]
        beside = (
            row + side for row in changes.widenings for side in (-1, 1) if row + side not in changes.rows
        )
        narrowed = [run for row in beside for run in self._runs(row)]
        samples = [self._middle(run) for run in (*runs, *narrowed)]
        for holes in (*singles, *samples):
            self._check_apart(holes)
        placements = [
            replace(it, origin=(it.origin[0], it.origin[1] + changes.lift(it.origin[1] // lattice.height)))
            for it in self.plain.placements
            if not (self.tiling.inverted and it.origin[1] // lattice.height in self.band_rows)
        ]
        if not self.tiling.inverted:
            placements += [Placement(run.stamp, (run.x, run.y), run.count, 1) for run in (*runs, *singles)]
        else:
            placements += [tile for band in self._bands() for tile in self._band_tiles(band)]
            placements = self._punched(placements, [holes.first for holes in singles])
        return replace(
            self.plain,
            piece=self._piece,
            placements=tuple(placements),
            frame=self.frame,
            sites=self.plain.sites + sum(run.count for run in (*runs, *singles)),
            altered=tuple(holes.first.bounds for holes in (*singles, *samples)),
        )

    def _piece(self, key: Hashable) -> Geometry:
        return key if isinstance(key, Geometry) else self.tiling.piece(key)

    def _run(self, column: int, row: int, count: int = 1) -> _Holes:
        change, (x, y) = self.changes.change(column, row), self.lattice.site(column, row)
        stamp = self.tiling.stamp if change.scale == 1 else self.resized(change.scale)
        if stamp.is_empty:
            raise InputError(
                f"{self.changes.key_near(column, row)}: the bias or the grid erases a hole that is scaled by "
                f"{change.scale:g}. Use less bias, or another scale; 0 leaves it out."
            )
        return _Holes(
            stamp, column, row, x + round(change.x), y + self.changes.lift(row) + round(change.y), count
        )

    def _runs(self, row: int) -> list[_Holes]:
        """A row's holes, but for those that are altered singly."""
        columns = self.plain.fitting(row)
        if row in self.moved_rows and columns:
            far = self._run(2**40, row)
            left, _, right, _ = padded(far.stamp.bounds, self.tiling.margin)
            shift = far.x - self.lattice.site(2**40, row)[0]
            columns = self.lattice.columns(row, self.frame[0] - left - shift, self.frame[2] - right - shift)
        elif row in self.changes.rows:
            return []
        gaps = [column for column, own in self.changes.sites if own == row]
        return [self._run(run.start, row, len(run)) for run in without(columns, gaps)]

    def _middle(self, run: _Holes) -> _Holes:
        return self._run(run.column + run.count // 2, run.row)

    def _within(self, box: Box, singles: bool = False) -> Iterator[_Holes]:
        """Each hole that may reach into `box`."""
        lattice, slack = self.lattice, self.reach + sum(map(abs, self.changes.widenings.values()))
        for row in lattice.rows(box[1] - slack, box[3] + slack):
            runs = self._runs(row)
            if singles:
                sites = (site for site in self.changes.sites if site[1] == row)
                runs += [self._run(*site) for site in sites if self.changes.change(*site).scale > 0]
            for run in runs:
                left, bottom, right, top = run.stamp.bounds
                if run.y + bottom <= box[3] and run.y + top >= box[1]:
                    first = max(math.ceil((box[0] - right - run.x) / lattice.pitch), 0)
                    for step in range(
                        first, min(int((box[2] - left - run.x) // lattice.pitch) + 1, run.count)
                    ):
                        yield replace(run, column=run.column + step, x=run.x + step * lattice.pitch, count=1)

    def _check_apart(self, holes: _Holes) -> None:
        """Each defect has been checked alone and unbiased. Two defects, or a bias, can still join holes."""
        shape, key = holes.first, self.changes.key_near(holes.column, holes.row)
        if not shapely.box(*self.frame).contains_properly(shape):
            raise next(defect for defect in self.changes.defects if defect.key == key).outside()
        for other in self._within(shape.bounds, singles=True):
            is_other = (other.column, other.row) != (holes.column, holes.row)
            if is_other and shape.intersection(other.first).length > 0:
                raise InputError(
                    f"{key}: on the mask, the hole at the field's column {holes.column}, row {holes.row} "
                    f"overlaps the one at column {other.column}, row {other.row}. Use less bias, smaller "
                    "shifts or scales, or move the defects apart."
                )

    def _bands(self) -> Iterator[Box]:
        """The boxes, as wide as the field, that adjacent redrawn rows fill."""
        heights: dict[int, tuple[int, int]] = {}
        for placement in self.plain.placements:
            row, key = placement.origin[1] // self.lattice.height, placement.key
            if row in self.band_rows and isinstance(key, tuple):
                y = placement.origin[1] + self.changes.lift(row)
                heights[row] = y + key[0][1], y + key[0][3]
        for _, group in groupby(enumerate(sorted(heights)), key=lambda entry: entry[1] - entry[0]):
            rows = [row for _, row in group]
            yield self.frame[0], heights[rows[0]][0], self.frame[2], heights[rows[-1]][1]

    def _band_tiles(self, band: Box) -> Iterator[Placement]:
        """Tiles a pitch wide and as high as the band. The first and last reach out to the frame."""
        pitch, (left, bottom, right, top) = self.lattice.pitch, map(int, band)
        middle = (left + right) // 2
        nearby = self._within((middle - pitch, bottom, middle + 2 * pitch, top))
        starts, ends, _ = edges_of(united(holes.first for holes in nearby))
        seam = best_cut(starts, ends, 0, middle, middle + pitch - 1)
        first, last = math.ceil((left - seam) / pitch) + 1, (right - seam) // pitch - 1
        # Tiles change only where the end of a run comes into reach.
        span = math.ceil(2 * self.reach / pitch)
        rows = self.lattice.rows(bottom - 2 * self.reach, top + 2 * self.reach)
        runs = [run for row in {*rows, *self.band_rows} for run in self._runs(row)]
        changing = {(run.x - seam) // pitch + end for run in runs for end in (0, run.count)}
        stops = {first, last, *(at + step for at in changing for step in range(-span, span + 1))}
        cuts = [left, *(seam + stop * pitch for stop in sorted(stops) if first <= stop <= last), right]
        tiles = []
        for start, stop in pairwise(cuts):
            width = stop - start if start == left or stop == right else pitch
            box = (start, bottom, start + width, top)
            tile = shapely.box(*box).difference(united(holes.first for holes in self._within(box)))
            tiles.append((snapped(moved(tile, (-start, -bottom))), start, (stop - start) // width))
        for piece, group in groupby(tiles, key=lambda tile: tile[0]):
            alike = list(group)
            yield Placement(piece, (alike[0][1], bottom), sum(count for *_, count in alike), 1)

    def _punched(self, placements: list[Placement], holes: list[Geometry]) -> list[Placement]:
        """The tiles that `holes` reach into are joined, and the holes are taken out of them."""
        taken: list[Geometry] = []
        for hole in holes:
            box = padded(hole.bounds, self.tiling.margin)
            parts = [carved(it, self._piece(it.key), self.lattice, box) for it in placements]
            placements = [it for kept, _ in parts for it in kept]
            taken += [piece for _, pieces in parts for piece in pieces]
        patches = polygons_of(snapped(united(taken).difference(united(holes))))
        return [*placements, *(Placement(patch, (0, 0), 1, 1) for patch in patches)]
