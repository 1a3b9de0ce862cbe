"""The outline of a sidewall Bragg grating, for one period or a whole device. Lengths are in periods."""

import math
from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.geometry.cell import PolygonRegion
from fabkit.geometry.planar import corners_of
from fabkit.spec.material import value_of
from fabkit.spec.shapes import MIN_LENGTH, SidewallGrating

SINUSOID_VERTICES = 32
"""The vertices in one period of a sinusoidal sidewall, which then deviates by under 0.4% of its amplitude.

More would slow the Fourier transform, and be lost on a mask's grid.
"""


def sidewall_regions(
    shape: SidewallGrating, mean_width: float, corrugation: float, label: float
) -> list[PolygonRegion]:
    """Return the strip of the grating's narrowest width, followed by its teeth, which overlap the strip.

    The width alternates between `mean_width` ± `corrugation`. The upper sidewall is displaced along x by half
    of the misalignment, and the lower one by minus half, which keeps the centre of inversion.
    """
    duty_cycle, shift = value_of(shape.duty_cycle), value_of(shape.misalignment) / 2
    if corrugation < MIN_LENGTH:
        outlines = [corners_of((-0.5, -mean_width / 2, 0.5, mean_width / 2))]
    else:
        x, height = _tooth_profile(shape.profile, duty_cycle)
        half_width = (mean_width + corrugation * (height.min() if shape.profile == "sinusoidal" else -1)) / 2
        wall = np.column_stack([x + shift, (mean_width + corrugation * height) / 2])
        # A misaligned tooth is closed inside the strip, clear of the teeth of the opposite sidewall.
        tooth = np.vstack([wall, np.column_stack([wall[[-1, 0], 0], [half_width / 2] * 2])])
        teeth = [tooth, -tooth] if shift else [np.vstack([wall, -wall])]
        outlines = [corners_of((-0.5, -half_width, 0.5, half_width)), *teeth]
    return [PolygonRegion(outline + shape.center, label) for outline in outlines]


@dataclass(frozen=True)
class Sidewalls:
    """The two walls of a waveguide that consists of one sidewall grating, about the axis y = 0.

    Attributes:
        min_stub: a rectangular tooth or groove that an end of the grating cuts to less than this length is
            replaced by the mean width, so that it breaks no design rule where it meets the lead.
    """

    shape: SidewallGrating
    mean_width: float
    corrugation: float
    min_stub: float

    @property
    def offsets(self) -> list[float]:
        """The x of the middle of a cell's tooth, on the upper wall and on the lower one."""
        shift = value_of(self.shape.misalignment) / 2
        return [math.remainder(self.shape.center[0] + side * shift, 1) for side in (1, -1)]

    def outline(self, edges: Floats, strengths: Floats) -> Floats:
        """Return the vertices (n, 2) of a grating whose cells have these `edges` (N, 2) and `strengths` (N,).

        Each tooth is drawn whole at the strength of its cell, and each groove at the mean strength of the two
        teeth beside it, so that no step is left at the edge of a cell. A spacer lengthens a groove.
        """
        start, end = edges[0, 0], edges[-1, 1]
        edges = np.vstack([(2 * start - edges[0, 1], start), edges, (end, 2 * end - edges[-1, 0])])
        padded = np.pad(strengths, 2, "edge")[:, None]
        u, heights = (
            one[::-1] for one in _tooth_profile(self.shape.profile, value_of(self.shape.duty_cycle))
        )
        is_rectangular, toward_neighbour = self.shape.profile == "rectangular", u
        if is_rectangular:
            u, heights, toward_neighbour = u.repeat(2), np.array([-1, 1, 1, -1]), np.array([-0.5, 0, 0, 0.5])
        neighbours = np.where(toward_neighbour < 0, padded[:-2], padded[2:])
        envelope = padded[1:-1] + np.abs(toward_neighbour) * (neighbours - padded[1:-1])
        y = (self.corrugation / 2 * envelope * heights).ravel()
        walls = []
        for offset in self.offsets:
            x = np.maximum.accumulate((edges[:, :1] + (u + offset + 0.5) * np.diff(edges)).ravel())
            first, stop = np.searchsorted(x, (start + 1e-9, end - 1e-9))
            ends = np.interp((start + 1e-9, end - 1e-9), x, y)
            wall = np.column_stack([[start, *x[first:stop], end], [ends[0], *y[first:stop], ends[1]]])
            for stub in (wall[:2], wall[-2:]) if is_rectangular and len(wall) > 2 else ():
                if stub[1, 0] - stub[0, 0] < self.min_stub:
                    stub[:, 1] = 0
            walls.append(wall + np.array([0, self.mean_width / 2]))
        return np.vstack([walls[1] * (1, -1), walls[0][::-1]])


def _tooth_profile(profile: str, duty_cycle: float) -> tuple[Floats, Floats]:
    """Return the x of a tooth's vertices from right to left, and their heights in units of the amplitude.

    Linear interpolation of N samples lowers a sinusoid's fundamental by sinc²(1/N). The samples are raised by
    that factor, so the polygon has the coupling coefficient of the exact curve.
    """
    if profile == "rectangular":
        return np.array([duty_cycle, -duty_cycle]) / 2, np.ones(2)
    x = 0.5 - (np.arange(SINUSOID_VERTICES) + 0.5) / SINUSOID_VERTICES
    return x, np.cos(2 * np.pi * x) / np.sinc(1 / SINUSOID_VERTICES) ** 2
