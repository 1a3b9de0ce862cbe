"""Layers that each take the same time to etch, for a source with one delay for all its steps."""

import numpy as np
from scipy.interpolate import CubicSpline

from fabkit.core.arrays import Floats
from fabkit.etch.calibration import Calibration
from fabkit.etch.steps import edges, middles
from fabkit.films.design.refine import Pullback, ThicknessOfIndex

_NODES = 1025
_DRIFT_PASSES = 16  # a layer depends only on those above it, so the error falls as a factorial


def equal_times(
    calibration: Calibration, step_s: float, index_min: float, index_max: float
) -> ThicknessOfIndex:
    """Layer i advances the undrifted depth by w_i = step · rate₀(level_i − b·m_i), where m_i is its middle.

    Under drift the m_i depend on the w_i in turn; both that and its adjoint are solved by iteration.
    """
    nodes = np.linspace(index_min, index_max, _NODES)
    level_of = CubicSpline(nodes, calibration.family.level(nodes))
    ends = np.sort(calibration.level(np.array(calibration.process.current_range)))
    levels = np.linspace(ends[0], ends[1], _NODES)
    advance = CubicSpline(levels, step_s * calibration.rate(calibration.current(levels)))
    a, b = calibration.drift.rate_per_nm, calibration.drift.level_per_nm
    passes = _DRIFT_PASSES if b else 1

    def thickness_of_index(index: Floats) -> tuple[Floats, Pullback]:
        level, thickness = level_of(index), np.zeros_like(index)
        for _ in range(passes):
            at_top = (level - b * middles(thickness)).clip(*ends)
            depth = calibration.drift.depth(edges(advance(at_top)))
            thickness = np.diff(depth)
        slope = advance(at_top, 1)

        def pull_back(by_thickness: Floats) -> Floats:
            by_level = np.zeros_like(index)
            for _ in range(passes):
                by_middle = -b * by_level
                by_bottom = -np.diff(by_thickness, append=0) + (by_middle + np.append(by_middle[1:], 0)) / 2
                by_level = slope * np.cumsum((by_bottom * (1 + a * depth[1:]))[::-1])[::-1]
            return np.asarray(by_level * level_of(index, 1))

        return thickness, pull_back

    return thickness_of_index
