"""A beam: one row of tiles along x, redrawn around its cavities."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby, pairwise

import numpy as np
import shapely
from shapely import Geometry

from fabkit.core.arrays import Floats
from fabkit.core.errors import InputError
from fabkit.geometry.motif import Motif, transformed
from fabkit.geometry.planar import (
    Box,
    flipped,
    mapped,
    moved,
    overlaid,
    padded,
    polygons_of,
    snapped,
    symmetrised,
    topology,
    united,
)
from fabkit.masks.alterations import Alterations
from fabkit.masks.bias import sized
from fabkit.masks.field import Field, FieldOutline, Placement, too_small
from fabkit.masks.lattice import Rows
from fabkit.masks.line_tiling import Span, as_piece, repeated, spans_along
from fabkit.masks.pattern import outline_at
from fabkit.masks.stamp import stamp_of, tidied


@dataclass(frozen=True, eq=False)
class BeamTiling:
    """One beam, with a plain lead at each end. All lengths are in grid steps.

    Attributes:
        solid: the beam, with its bias but off the grid, for some periods around x = 0.
        growth: how far the bias moves the solid's edges outward.
        heights: the lowest and highest y of the trenches if air is drawn, and else None.
        middle: the site at column 0.
        axis: the y of the beam's mirror line, if it has one.
        rule: how much solid must lie between an end and the nearest hole.
    """

    solid: Geometry
    lattice: Rows
    growth: float
    heights: Span | None
    middle: tuple[int, int]
    axis: float | None
    rule: float

    @cached_property
    def _seam(self) -> tuple[int, float]:
        """The x at which column 0 begins, and the distance from there to the nearest corner.

        It is the middle of the longest stretch of unbroken solid, where a waveguide can join the beam.
        """
        pitch, xs = self.lattice.pitch, np.unique(shapely.get_coordinates(self.solid)[:, 0].round(3))
        stretches = [(a, b) for a, b in pairwise(xs) if -pitch <= (a + b) / 2 - self.middle[0] + 0.25 < 0]

        def rank(stretch: Span) -> tuple[bool, bool, int, float]:
            spans = _section(self.solid, sum(stretch) / 2)
            return (
                bool(spans),
                len(spans) == 1,
                round(stretch[1] - stretch[0]),
                float(np.diff(spans or [(0, 0)]).sum()),
            )

        low, high = max(stretches, key=rank, default=(self.middle[0] - pitch, self.middle[0]))
        return math.floor((low + high) / 2 + 1e-3), (high - low) / 2 - 1

    @cached_property
    def end(self) -> list[Span]:
        """The solid across either end."""
        return _section(self.solid_tile, self._seam[0])

    def _clipped(self, solid: Geometry, left: float, right: float) -> Geometry:
        """A stretch of beam on the grid. It keeps its mirror, without which even and odd modes would mix."""
        exact, axis = _between(tidied(solid), left, right), self.axis
        if axis is None:
            return stamp_of(exact)
        # Halves round away from the axis.
        centred = shapely.transform(
            moved(exact, (0, -axis)), lambda at: at + np.sign(at.round(2)) * (0, 0.01)
        )
        drawn = stamp_of(centred)
        if has_mirror(centred, 0) and not drawn.is_empty:
            drawn = snapped(symmetrised(drawn, 1, 0))
        return moved(drawn, (0, round(axis)))

    @cached_property
    def solid_tile(self) -> Geometry:
        return self._clipped(self.solid, self._seam[0], self._seam[0] + self.lattice.pitch)

    @property
    def is_erased(self) -> bool:
        """Whether the grid closes a hole, or cuts the beam."""
        exact = _between(self.solid, self._seam[0], self._seam[0] + self.lattice.pitch)
        return topology(self.solid_tile) != topology(exact) or not self.end

    def _drawn(self, solid: Geometry, left: float, right: float) -> Geometry:
        if self.heights is None:
            return solid
        return shapely.normalize(
            united([shapely.box(left, self.heights[0], right, self.heights[1]).difference(solid)])
        )

    @cached_property
    def tile(self) -> Geometry:
        return self._drawn(self.solid_tile, self._seam[0], self._seam[0] + self.lattice.pitch)

    def bulk(self, window: Box) -> Geometry:
        """The written region around `window`, were the beam endless."""
        return repeated(self.tile, self.lattice.pitch, window)

    def one_period(self, change: Callable[[Geometry], Geometry], reach: float) -> Geometry:
        """One period of the solid on the grid, after a change that looks no farther than `reach`."""
        left, pitch = self._seam[0], self.lattice.pitch
        solid = change(repeated(self.solid_tile, pitch, (left - reach, 0, left + pitch + reach, 0)))
        if not solid.is_empty and self.axis is not None:
            solid = symmetrised(solid, 1, round(self.axis))
        return solid if solid.is_empty else _between(solid, left, left + pitch)

    def field(self, length: int, changes: Alterations, grid_nm: float) -> Field:
        """A beam of this length, with as many periods as fit and the same number on each side of a cavity."""
        pitch, (seam, clear) = self.lattice.pitch, self._seam
        ends = 2 * math.ceil(max(self.rule - clear, 0)) + 2 * round(changes.slide(2**40))
        count = (length - ends) // pitch
        if changes.defects and count % 2 == bool(changes.defects[0].geometry.offset):
            count -= 1
        _, bottom, _, top = map(int, self.tile.bounds)
        if count < 1:
            raise too_small(FieldOutline(length, top - bottom), (pitch + ends, top - bottom), grid_nm)
        columns = range(-(count // 2), count - count // 2)
        for defect in changes.defects:
            defect.check_enclosed(lambda row: columns)

        def start(column: int) -> int:
            return seam + column * pitch + round(changes.slide(column))

        near = {column + step for column, _ in changes.sites for step in range(-3, 4)}
        stops = {columns.start, columns.stop, *(at for column in near for at in (column, column + 1))}
        stretches = pairwise(sorted(stop for stop in stops if columns.start <= stop <= columns.stop))
        placements, altered = [], []
        for is_altered, group in groupby(stretches, key=lambda stretch: stretch[0] in near):
            found = list(group)
            first, stop = found[0][0], found[-1][1]
            if not is_altered:
                placements.append(Placement(self.tile, (start(first) - seam, 0), stop - first, 1))
                continue
            left, right = start(first), start(stop - 1) + pitch
            solid = self._clipped(self._altered(range(first - 2, stop + 2), changes), left, right)
            placements.append(Placement(self._drawn(solid, left, right), (0, 0), 1, 1))
            altered.append(solid.bounds)
            if self.heights is None:
                bottom, top = min(bottom, int(solid.bounds[1])), max(top, int(solid.bounds[3]))
        left, right = start(columns.start), start(columns.stop - 1) + pitch
        outer = left - (length - right + left) // 2
        for low, high in ((outer, left), (right, outer + length)):
            if high > low:
                # A short lead joins the tile beside it, so as to be no sliver.
                lead = self._drawn(united(shapely.box(low, a, high, b) for a, b in self.end), low, high)
                placements = _joined(placements, lead, pitch, at_start=high == left)
        sites = count - sum(change.scale == 0 for change in changes.sites.values())
        frame = (outer, bottom, outer + length, top)
        return Field(
            self.lattice, as_piece, tuple(placements), frame, sites, lambda row: columns, tuple(altered)
        )

    def _altered(self, columns: range, changes: Alterations) -> Geometry:
        """The biased solid of some columns, painted hole by hole."""
        motif, pitch = changes.defects[0].geometry.motif, self.lattice.pitch
        holes = {}
        for column in columns:
            change = changes.change(column, 0)
            slide = changes.slide(column) if (column, 0) in changes.sites else round(changes.slide(column))
            if change.scale > 0:
                holes[column] = (
                    motif.center + np.array([column * pitch + slide + change.x, change.y]) / pitch,
                    change.scale,
                )
        slack = abs(changes.slide(2**40)) + sum(abs(step) for _, step in changes.tapers) + 3 * pitch
        window = columns.start * pitch - slack + self.middle[0], columns.stop * pitch + slack + self.middle[0]
        exact = _painted(motif, list(holes.values()), pitch, window)
        solid = sized(tidied(exact), self.growth)
        outlines = [moved(mapped(motif.outline, scale * np.eye(2)), at) for at, scale in holes.values()]
        are_apart = len(polygons_of(united(outlines))) == len(holes) * len(polygons_of(motif.outline))
        if not are_apart or topology(stamp_of(solid)) != topology(exact):
            raise InputError(
                f"{changes.key_near(columns[len(columns) // 2], 0)}: on the mask, an altered hole overlaps "
                "another or the beam's wall, or is erased. Use less bias, milder shifts or scales, or move "
                "the defects apart."
            )
        return solid


def _painted(motif: Motif, holes: list[tuple[Floats, float]], period: int, window: Span) -> Geometry:
    layers = []
    for strip in motif.strips:
        heights = (strip.vertices[:, 1] + motif.center[1]) * period
        layers.append((shapely.box(window[0], heights.min(), window[1], heights.max()), strip.epsilon))
    for shape in motif.shapes:
        copies = united(outline_at(transformed(shape, at, scale), period) for at, scale in holes)
        layers.append((mapped(copies, period * np.eye(2)), shape.epsilon))
    solid = shapely.MultiPolygon()
    for region, epsilon in layers:
        solid = overlaid(shapely.union if epsilon > motif.host else shapely.difference, solid, region)
    return solid


def _between(solid: Geometry, left: float, right: float) -> Geometry:
    _, bottom, _, top = padded(solid.bounds, 1)
    return overlaid(shapely.intersection, solid, shapely.box(left, bottom, right, top))


def _section(solid: Geometry, x: float) -> list[Span]:
    _, bottom, _, top = padded(solid.bounds, 1)
    return spans_along(solid, shapely.LineString([(x, bottom), (x, top)]), 1)


def has_mirror(solid: Geometry, y: float) -> bool:
    """Whether a region is symmetric about a height, to far better than a grid step."""
    return bool(
        overlaid(shapely.symmetric_difference, solid, flipped(solid, 1, y)).area < 0.01 * solid.length
    )


def _joined(placements: list[Placement], lead: Geometry, pitch: int, at_start: bool) -> list[Placement]:
    """The placements, from left to right, with a lead joined to the first or last tile."""
    run = placements[0 if at_start else -1]
    x, rest = run.origin[0], run.columns - 1
    tile = moved(as_piece(run.key), (x if at_start else x + rest * pitch, 0))
    end = Placement(shapely.simplify(united([tile, lead]), 1e-6), (0, 0), 1, 1)
    others = [Placement(run.key, (x + at_start * pitch, 0), rest, 1)] if rest else []
    return [end, *others, *placements[1:]] if at_start else [*placements[:-1], *others, end]
