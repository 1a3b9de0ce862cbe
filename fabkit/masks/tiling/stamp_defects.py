"""Drawing cavities and waveguides into a field of whole holes or rods.

The field is first laid out without the modified sites. Their holes are then put back, each as a *stamp*: the
biased and snapped polygons of one site. If the holes are the drawn tone, the stamps are simply placed. In an
*inverted* field, which consists of tiles from which the stamps are subtracted, the affected tiles are
redrawn. Lengths are in grid steps.
"""

import math
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby, pairwise

import shapely
from shapely import Geometry

from fabkit.core.errors import InputError
from fabkit.core.memo import memo
from fabkit.geometry.defects import SiteChange
from fabkit.geometry.planar import Box, edges_of, pad_box, polygons_of, snap_to_grid, translate, union_of
from fabkit.masks.pattern.cutting import best_cut
from fabkit.masks.tiling.defects import FieldDefects
from fabkit.masks.tiling.field import FAR_COLUMN, Field, Placement, indices_between, split_range
from fabkit.masks.tiling.stamp import StampTiling, merge_runs


@dataclass(frozen=True)
class _HoleRun:
    """`count` equal stamps in a row from the site (`column`, `row`) on, the first translated to (x, y)."""

    stamp: Geometry
    column: int
    row: int
    x: int
    y: int
    count: int = 1

    @property
    def first_hole(self) -> Geometry:
        return translate(self.stamp, (self.x, self.y))


class DefectDrawer:
    """Builds the field of a stamp tiling with all its defects, of which there may be none.

    The field keeps its size, so a widened waveguide may cost it a row.

    Attributes:
        modified_rows: the rows whose holes a waveguide moves or resizes.
        redrawn_rows: the rows whose tiles those holes, or a waveguide of modified width, may affect.
        radius: a bound on the distance from a site to any part of its stamp, along x or y.
        base: the field without the modified sites, and before the waveguides move its rows.
    """

    def __init__(self, tiling: StampTiling, defects: FieldDefects) -> None:
        self.tiling, self.lattice, self.defects = tiling, tiling.lattice, defects
        self._scaled_stamp = memo(tiling.scaled_stamp)
        self.modified_rows = {row for row, change in defects.rows.items() if change.scale > 0}
        guide_rows = {*self.modified_rows, *defects.widenings}
        if tiling.outline.circular and guide_rows:
            raise InputError(
                'mask.outline: a W1 with another width, shifts or scales needs outline = "rectangle".'
            )
        changes = [SiteChange(), *defects.rows.values(), *(defects.change(*site) for site in defects.sites)]
        size = max(map(abs, pad_box(tiling.bounds, 1))) + max(self.lattice.site_size, tiling.margin)
        radii = (max(abs(change.x), abs(change.y)) + max(change.scale, 1) * size for change in changes)
        self.radius = max(radii)
        stamp_height = max(tiling.bounds[3] - tiling.bounds[1], self.lattice.row_height)
        y_extent = max(abs(change.y) + max(change.scale, 1) * stamp_height for change in changes)
        depth = math.ceil(y_extent / self.lattice.row_height)
        self.redrawn_rows = {row + step for row in guide_rows for step in range(-depth, depth + 1)}
        omitted = {row: self._modified_columns(row) for _, row in defects.sites} | dict.fromkeys(defects.rows)
        widening = sum(defects.widenings.values())
        self.base = tiling.field(omitted, self.redrawn_rows, inset=widening)
        left, bottom, right, top = self.base.frame
        self.frame = left, bottom - widening, right, top + widening

    def field(self) -> Field:
        """Return the finished field. Raises InputError if a hole overlaps another or leaves the field."""
        defects = self.defects
        for defect in defects.placed:
            defect.check_enclosed(self.base.columns_inside)
        singles = [self._holes_at(*site) for site in defects.sites if defects.change(*site).scale > 0]
        runs = [run for row in sorted(self.modified_rows) for run in self._runs(row)]
        beside_guides = [row + side for row in defects.widenings for side in (-1, 1)]
        shifted = [run for row in beside_guides if row not in defects.rows for run in self._runs(row)]
        # The hole in the middle of a run stands for all of it in the checks.
        checked = singles + [self._holes_at(run.column + run.count // 2, run.row) for run in runs + shifted]
        for hole in checked:
            self._check_clearance(hole)
        placements = []
        for placement in self.base.placements:
            x, y = placement.origin
            row = y // self.lattice.row_height
            if not (self.tiling.inverted and row in self.redrawn_rows):
                placements.append(replace(placement, origin=(x, y + defects.row_shift(row))))
        if self.tiling.inverted:
            placements += [tile for band in self._bands() for tile in self._band_tiles(band)]
            placements = self._subtract_holes(placements, [single.first_hole for single in singles])
        else:
            placements += [Placement(run.stamp, (run.x, run.y), run.count) for run in runs + singles]
        sites = self.base.sites + sum(run.count for run in runs + singles)
        boxes = [hole.first_hole.bounds for hole in checked]
        return replace(self.base, placements=placements, frame=self.frame, sites=sites, defect_boxes=boxes)

    def _modified_columns(self, row: int) -> list[int]:
        """Return the columns of a row that cavities modify."""
        return [column for column, site_row in self.defects.sites if site_row == row]

    def _holes_at(self, column: int, row: int, count: int = 1) -> _HoleRun:
        """Return a run of `count` holes from a site on, all with the displacement and scale of the first."""
        change, (x, y) = self.defects.change(column, row), self.lattice.site(column, row)
        stamp = self.tiling.stamp if change.scale == 1 else self._scaled_stamp(change.scale)
        if stamp is None:
            raise InputError(
                f"{self.defects.nearest(column, row).key}: the bias or the grid erases a hole that is scaled "
                f"by {change.scale:g}. Use less bias, or another scale; 0 leaves it out."
            )
        y += self.defects.row_shift(row)
        return _HoleRun(stamp, column, row, x + round(change.x), y + round(change.y), count)

    def _runs(self, row: int) -> list[_HoleRun]:
        """Return the holes of a row, apart from those that cavities modify."""
        columns = self.base.columns_inside(row)
        if row in self.modified_rows and columns:
            typical = self._holes_at(FAR_COLUMN, row)
            left, _, right, _ = pad_box(typical.stamp.bounds, self.tiling.margin)
            shift = typical.x - self.lattice.site(FAR_COLUMN, row)[0]
            columns = self.lattice.columns(row, self.frame[0] - left - shift, self.frame[2] - right - shift)
        elif row in self.defects.rows:
            return []
        runs = split_range(columns, self._modified_columns(row))
        return [self._holes_at(run.start, row, len(run)) for run in runs]

    def _holes_in(self, box: Box, with_cavities: bool = False) -> Iterator[_HoleRun]:
        """Yield singly each hole that may overlap `box`, leaving out those of cavities unless asked."""
        pitch, margin = self.lattice.pitch, self.radius + sum(map(abs, self.defects.widenings.values()))
        for row in self.lattice.rows(box[1] - margin, box[3] + margin):
            runs = self._runs(row)
            if with_cavities:
                sites = ((column, row) for column in self._modified_columns(row))
                runs += [self._holes_at(*site) for site in sites if self.defects.change(*site).scale > 0]
            for run in runs:
                left, bottom, right, top = run.stamp.bounds
                if run.y + bottom <= box[3] and run.y + top >= box[1]:
                    for i in indices_between(box[0] - right - run.x, box[2] - left - run.x, pitch, run.count):
                        yield replace(run, column=run.column + i, x=run.x + i * pitch, count=1)

    def _check_clearance(self, hole: _HoleRun) -> None:
        """Raise InputError if a hole leaves the field or overlaps another.

        Each defect has been checked alone and without bias, but a second defect or a bias can merge holes.
        """
        shape, defect = hole.first_hole, self.defects.nearest(hole.column, hole.row)
        if not shapely.box(*self.frame).contains_properly(shape):
            raise defect.outside_error()
        for other in self._holes_in(shape.bounds, with_cavities=True):
            is_other = (other.column, other.row) != (hole.column, hole.row)
            if is_other and shape.intersection(other.first_hole).length > 0:
                raise InputError(
                    f"{defect.key}: on the mask, the hole at the field's column {hole.column}, row "
                    f"{hole.row} overlaps the one at column {other.column}, row {other.row}. Use less bias, "
                    "smaller shifts or scales, or move the defects apart."
                )

    def _bands(self) -> Iterator[Box]:
        """Yield the box, as wide as the field, that each group of adjacent redrawn rows fills."""
        y_spans: dict[int, tuple[int, int]] = {}
        for placement in self.base.placements:
            row = placement.origin[1] // self.lattice.row_height
            if row in self.redrawn_rows and isinstance(placement.key, tuple):
                _, bottom, _, top = placement.key[0]
                y = placement.origin[1] + self.defects.row_shift(row)
                y_spans[row] = y + bottom, y + top
        # Adjacent rows have the same difference between their number and their position in the list.
        for _, group in groupby(enumerate(sorted(y_spans)), key=lambda entry: entry[1] - entry[0]):
            rows = [row for _, row in group]
            yield self.frame[0], y_spans[rows[0]][0], self.frame[2], y_spans[rows[-1]][1]

    def _band_tiles(self, band: Box) -> list[Placement]:
        """Return tiles one pitch wide and as high as the band. The first and last extend to the frame."""
        pitch, (left, bottom, right, top) = self.lattice.pitch, map(int, band)
        middle = (left + right) // 2
        nearby = self._holes_in((middle - pitch, bottom, middle + 2 * pitch, top))
        starts, ends, _ = edges_of(union_of(hole.first_hole for hole in nearby))
        seam = best_cut(starts, ends, 0, middle, middle + pitch - 1)
        first, last = math.ceil((left - seam) / pitch) + 1, (right - seam) // pitch - 1
        # The tile can change only within `spread` columns of an end of a run of holes.
        spread = math.ceil(2 * self.radius / pitch)
        rows = {*self.lattice.rows(bottom - 2 * self.radius, top + 2 * self.radius), *self.redrawn_rows}
        runs = [run for row in rows for run in self._runs(row)]
        run_ends = {(run.x - seam) // pitch + end for run in runs for end in (0, run.count)}
        stops = {first, last, *(end + step for end in run_ends for step in range(-spread, spread + 1))}
        cuts = [left, *(seam + stop * pitch for stop in sorted(stops) if first <= stop <= last), right]
        tiles: list[tuple[Hashable, int, int]] = []
        for start, stop in pairwise(cuts):
            width = stop - start if start == left or stop == right else pitch
            box = (start, bottom, start + width, top)
            tile = shapely.box(*box).difference(union_of(hole.first_hole for hole in self._holes_in(box)))
            tiles.append((snap_to_grid(translate(tile, (-start, -bottom))), start, (stop - start) // width))
        return [Placement(tile, (x, bottom), count) for tile, x, count in merge_runs(tiles)]

    def _subtract_holes(self, placements: list[Placement], holes: list[Geometry]) -> list[Placement]:
        """Return the placements with the tiles near `holes` merged into patches, less those holes."""
        taken: list[Geometry] = []
        for hole in holes:
            box = pad_box(hole.bounds, self.tiling.margin)
            parts = [self.base.split(placement, box) for placement in placements]
            placements = [placement for kept, _ in parts for placement in kept]
            taken += [tile for _, tiles in parts for tile in tiles]
        patches = polygons_of(snap_to_grid(union_of(taken).difference(union_of(holes))))
        return placements + [Placement(patch) for patch in patches]
