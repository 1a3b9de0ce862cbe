"""A grating: one row of whole lines along x."""

import math
from collections.abc import Hashable
from itertools import pairwise

import numpy as np
import shapely
from shapely import Geometry

from fabkit.geometry import torus
from fabkit.geometry.planar import (
    Box,
    moved,
    nearest_step,
    padded,
    united,
)
from fabkit.masks.field import Field, FieldOutline, Placement
from fabkit.masks.lattice import Rows

Span = tuple[float, float]


def spans_along(region: Geometry, line: Geometry, axis: int) -> list[Span]:
    """Where a line along `axis` lies in a region, in rising order."""
    pieces = [part for part in shapely.get_parts(region.intersection(line)) if part.length > 0]
    parts = shapely.get_parts(shapely.line_merge(shapely.MultiLineString(pieces)))
    return sorted((box[axis], box[axis + 2]) for box in shapely.bounds(parts).tolist())


def as_piece(key: Hashable) -> Geometry:
    """For a field whose keys are the pieces themselves."""
    assert isinstance(key, Geometry)
    return key


class GratingTiling:
    """Whole lines, each one polygon as high as the field. `drawn` is the periodic region, with its bias."""

    def __init__(self, drawn: Geometry, lattice: Rows) -> None:
        self.lattice = lattice
        pitch, window = lattice.pitch, (-2 * lattice.pitch, -1, 2 * lattice.pitch, 1)
        middle = shapely.LineString([(window[0], 0.5), (window[2], 0.5)])
        spans = nearest_step(spans_along(torus.unrolled(drawn, lattice.vectors, window), middle, 0)).tolist()
        # The tile begins in the widest space, so that the field ends on whole lines.
        spaces = [(one[1], other[0]) for one, other in pairwise(spans) if -pitch <= one[1] < 0]
        self.left = int(sum(max(spaces, key=lambda space: space[1] - space[0])) // 2)
        self.lines = [(low, high) for low, high in spans if self.left <= low < self.left + pitch]
        self.is_erased = any(low == high for low, high in (*spaces, *self.lines))

    def tile(self, bottom: float, top: float) -> Geometry:
        return shapely.MultiPolygon([shapely.box(low, bottom, high, top) for low, high in self.lines])

    def bulk(self, window: Box) -> Geometry:
        """The written region around `window`, were the field endless."""
        _, bottom, _, top = np.rint(padded(window, self.lattice.pitch))
        return repeated(self.tile(bottom, top), self.lattice.pitch, window)

    def field(self, outline: FieldOutline) -> Field:
        pitch, bottom = self.lattice.pitch, -(outline.height // 2)
        count, top = outline.width // pitch, bottom + outline.height
        x = -(count // 2) * pitch
        frame = (self.left + x, bottom, self.left + x + count * pitch, top)
        return Field(
            self.lattice, as_piece, (Placement(self.tile(bottom, top), (x, 0), count, 1),), frame, count
        )


def repeated(tile: Geometry, pitch: int, window: Box) -> Geometry:
    left, _, right, _ = tile.bounds
    steps = range(math.floor((window[0] - right) / pitch) - 1, math.ceil((window[2] - left) / pitch) + 2)
    return shapely.simplify(united(moved(tile, (step * pitch, 0)) for step in steps), 1e-6)
