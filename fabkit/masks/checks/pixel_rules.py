"""The design-rule checks on a periodic array of pixels, fast enough to steer a search.

They measure as the checks on the drawn polygons do, but allow a grid step or two for rounding, so that a cell
that passes here also passes there.

A cell is a boolean array of shape (n1, n2), with its axes along the two lattice vectors. It is True for
*solid*, the material of higher permittivity, and False for air; these are the two *tones*. A *corner contact*
is a 2 × 2 checkerboard of pixels. The *bias* is the distance by which drawn edges move outward. A *grid step*
is the mask's address unit, `mask.grid_nm`.
"""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.masks.pattern.lithography import Lithography, solid_per_bias

_NUDGE = 1e-6
"""The displacement, in pixels, that moves a point on a pixel's border into each pixel that it touches."""


@dataclass(frozen=True, eq=False)
class PixelRules:
    """The patterns of five pixels that must occur nowhere in a cell.

    Attributes:
        offsets: (patterns, 5, 2), the indices of the five pixels relative to any pixel, modulo (n1, n2).
        tones: (patterns, 5), True for solid. A pattern is a violation where all five pixels match.
    """

    offsets: Ints
    tones: Bools

    def count_violations(self, solid: Bools) -> int:
        """Return how often the forbidden patterns occur in `solid`. One narrow place may match several."""
        shifted = sliding_window_view(np.tile(solid, (2, 2)), solid.shape)
        return sum(
            int((shifted[tuple(offsets.T)] == tones[:, None, None]).all(axis=0).sum())
            for offsets, tones in zip(self.offsets, self.tones, strict=True)
        )

    def passes(self, solid: Bools) -> bool:
        return self.count_violations(solid) == 0


def pixel_rules(
    vectors: Floats, shape: tuple[int, int], period_nm: float, process: Lithography | None
) -> PixelRules:
    """Return the rules of `process` for cells of `shape` pixels along the lattice `vectors`, at one period.

    `vectors` holds the lattice vectors as rows, in periods. Without a process, only corner contacts are
    violations. Their patterns have four pixels, and repeat the first to make up five.
    """
    corners = [(0, 0), (1, 1), (1, 0), (0, 1), (0, 0)]
    patterns = [(corners, [tone, tone, not tone, not tone, tone]) for tone in (True, False)]
    if process is not None:
        steps = vectors * period_nm / process.mask.grid_nm / np.array(shape)[:, None]
        for tone, axis in product((True, False), (0, 1)):
            for offsets in _narrow_offsets(steps[[axis, 1 - axis]], process, tone, max(shape)):
                pixels = [offset if axis == 0 else offset[::-1] for offset in offsets]
                patterns.append((pixels, [not tone, tone, tone, not tone, tone]))
    all_offsets, tones = map(np.array, zip(*patterns, strict=True))
    return PixelRules(all_offsets % shape, tones)


def _narrow_offsets(
    steps: Floats, process: Lithography, solid: bool, max_pixels: int
) -> list[list[tuple[int, int]]]:
    """Return the five-pixel pattern of each pair of parallel pixel edges that enclose too narrow a width.

    The rows of `steps` are a pixel's sides along and across those edges, in grid steps, and pixels are
    indexed in that order. `solid` says which tone is measured. A pattern lists the two pixels at the lower
    edge, the two at the upper edge, and one under the midpoint of the shortest span between them. The last is
    needed because a span that runs through the other tone does not measure a width of this one. No offset is
    sought farther than `max_pixels`.
    """
    mask = process.mask
    limit = process.min_size("solid" if solid else "air")
    if limit == 0:
        return []
    growth = mask.bias_nm / mask.grid_nm * solid_per_bias(mask) * (1 if solid else -1)
    along, across = steps
    length, slant = float(np.linalg.norm(along)), float(along @ across / (along @ along))
    height = float(abs(np.linalg.det(steps))) / length
    patterns = []
    # The search radius allows for the bias and for rounding, each of which moves both edges.
    radius = limit + 3 * abs(growth) + 2
    spread = min(math.ceil(radius / length) + 1, max_pixels)
    for rise in range(1, min(math.ceil(radius / height), max_pixels) + 1):
        for run in range(round(-rise * slant) - spread, round(-rise * slant) + spread + 1):
            lead = run + rise * slant  # The offset of the upper edge along the lower, in edge lengths.
            lateral_gap = max(abs(lead) - 1, 0) * length
            # The corners that bound a diagonal distance move by up to √2 times the bias and the rounding.
            rounding = math.sqrt(2) if lateral_gap else 1
            change = 2 * growth * (rounding if growth < 0 else 1) - rounding
            if math.hypot(lateral_gap, rise * height) + change >= limit:
                continue
            middle = np.array([(1 + run) / 2, rise / 2])
            nudged = middle + np.array(list(product((-_NUDGE, _NUDGE), repeat=2)))
            midpoint_pixels = {(i, j) for i, j in np.floor(nudged).astype(int).tolist()}
            edge_pixels = [(0, -1), (0, 0), (run, rise - 1), (run, rise)]
            patterns += [[*edge_pixels, pixel] for pixel in sorted(midpoint_pixels)]
    return patterns
