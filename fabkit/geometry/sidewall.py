"""One period of a sidewall Bragg grating, as a straight strip with teeth. Lengths are in periods."""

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


def _tooth_profile(profile: str, duty_cycle: float) -> tuple[Floats, Floats]:
    """Return the x of a tooth's vertices from right to left, and their heights in units of the amplitude.

    Linear interpolation of N samples lowers a sinusoid's fundamental by sinc²(1/N). The samples are raised by
    that factor, so the polygon has the coupling coefficient of the exact curve.
    """
    if profile == "rectangular":
        return np.array([duty_cycle, -duty_cycle]) / 2, np.ones(2)
    x = 0.5 - (np.arange(SINUSOID_VERTICES) + 0.5) / SINUSOID_VERTICES
    return x, np.cos(2 * np.pi * x) / np.sinc(1 / SINUSOID_VERTICES) ** 2
