"""The rule checks on a periodic array of pixels, quick enough to steer a search.

They measure as the checks on the written polygons do, and keep a grid step or two in hand for rounding,
so that a cell that passes here passes there.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.masks.process import Lithography

_HAIR = 1e-6


@dataclass(frozen=True, eq=False)
class PixelRules:
    """Patterns of five pixels that may occur nowhere in the cell.

    Attributes:
        offsets: (patterns, 5, 2), from any pixel, wrapped into (n1, n2).
        tones: (patterns, 5), True for solid. A pattern is a fault when all five pixels match.
    """

    offsets: Ints
    tones: Bools

    def faults(self, solid: Bools) -> int:
        """How many narrow places and corner contacts the cell `solid` (n1, n2) has."""
        moved = sliding_window_view(np.tile(solid, (2, 2)), solid.shape)
        return sum(
            int((moved[tuple(offsets.T)] == tones[:, None, None]).all(axis=0).sum())
            for offsets, tones in zip(self.offsets, self.tones, strict=True)
        )

    def passes(self, solid: Bools) -> bool:
        return self.faults(solid) == 0


def pixel_rules(
    vectors: Floats, shape: tuple[int, int], period_nm: float, process: Lithography | None
) -> PixelRules:
    """The rules of `process` for cells of `shape` pixels along the lattice `vectors`, at this period.

    With no process, only corner contacts are faults.
    """
    corners = [(0, 0), (1, 1), (1, 0), (0, 1), (0, 0)]
    patterns = [(corners, [tone, tone, not tone, not tone, tone]) for tone in (True, False)]
    if process is not None:
        steps = vectors * period_nm / process.mask.grid_nm / np.array(shape)[:, None]
        for tone, axis in product((True, False), (0, 1)):
            for offsets in _narrow_offsets(steps[[axis, 1 - axis]], process, tone, max(shape)):
                pixels = [offset if axis == 0 else offset[::-1] for offset in offsets]
                patterns.append((pixels, [not tone, tone, tone, not tone, tone]))
    places, tones = map(np.array, zip(*patterns, strict=True))
    return PixelRules(places % shape, tones)


def _narrow_offsets(
    steps: Floats, process: Lithography, solid: bool, most: int
) -> list[list[tuple[int, int]]]:
    """Pixels [along the edges, across them] of each pair of parallel pixel edges that are too close.

    They are the two pixels at the lower edge, the two at the upper edge, and one under the middle of the
    shortest span: a span that runs through the other tone is no width of this one.
    """
    mask = process.mask
    limit = process.least("solid" if solid else "air")
    if limit == 0:
        return []
    growth = mask.bias_nm / mask.grid_nm * (1 if solid == (mask.draw == "solid") else -1)
    along, across = steps
    length, slant = float(np.linalg.norm(along)), float(along @ across / (along @ along))
    height = float(abs(np.linalg.det(steps))) / length
    found = []
    for rise in range(1, min(math.ceil((limit + 3 * abs(growth) + 2) / height), most) + 1):
        spread = min(math.ceil((limit + 3 * abs(growth) + 2) / length) + 1, most)
        for run in range(round(-rise * slant) - spread, round(-rise * slant) + spread + 1):
            lead = run + rise * slant  # of the upper edge over the lower, in edge lengths
            aside = max(abs(lead) - 1, 0) * length
            # Corners, which bound a diagonal span, move by up to √2 of the bias and of the rounding.
            change = 2 * growth * (math.sqrt(2) if aside and growth < 0 else 1) - (
                math.sqrt(2) if aside else 1
            )
            if math.hypot(aside, rise * height) + change >= limit:
                continue
            middle = np.array([(1 + run) / 2, rise / 2])
            under = {
                tuple(np.floor(middle + hair).astype(int).tolist())
                for hair in product((-_HAIR, _HAIR), repeat=2)
            }
            found += [[(0, -1), (0, 0), (run, rise - 1), (run, rise), pixel] for pixel in sorted(under)]
    return found
