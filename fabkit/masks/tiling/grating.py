"""The field of a one-dimensional grating: whole lines that repeat along x. Lengths are in grid steps."""

from itertools import pairwise

import numpy as np
import shapely
from shapely import Geometry

from fabkit.geometry import periodic
from fabkit.geometry.planar import Box, pad_box, repeat_along_x, round_to_grid, spans_along
from fabkit.masks.pattern.lattice import GridLattice
from fabkit.masks.pattern.lithography import Lithography
from fabkit.masks.tiling.field import Field, Placement, Tiling


class GratingTiling(Tiling):
    """Whole lines, each a rectangle as high as the field. `drawn` is the periodic region, with its bias."""

    def __init__(self, drawn: Geometry, lattice: GridLattice, process: Lithography) -> None:
        super().__init__(lattice, process)
        pitch = lattice.pitch
        patch = periodic.unroll(drawn, lattice.vectors, (-2 * pitch, -1, 2 * pitch, 1))
        lines = round_to_grid(spans_along(patch, [(-2 * pitch, 0.5), (2 * pitch, 0.5)], 0)).tolist()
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
        return repeat_along_x(self.tile(bottom, top), self.lattice.pitch, window)

    def field(self) -> Field:
        """Return the field of all the whole periods that fit within the outline."""
        pitch = self.lattice.pitch
        _, bottom, _, top = self.outline.box_around(0, 0)
        count = self.outline.width // pitch
        x = -(count // 2) * pitch
        frame = (self._left + x, bottom, self._left + x + count * pitch, top)
        placement = Placement(self.tile(bottom, top), (x, 0), count)
        return Field(self.lattice, self.piece, [placement], frame, count)
