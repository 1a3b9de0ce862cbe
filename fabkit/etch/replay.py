"""From currents in time to the film that they leave."""

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.etch.calibration import Calibration
from fabkit.etch.steps import Steps, cut, edges, middles
from fabkit.films.graded import GradedFilm

_LEVEL_PER_SLICE = 1e-4  # a long step under drift is a gradient, which slices this fine stand for
_MOST_SLICES = 5000


def slice_nm(calibration: Calibration, depth_nm: float) -> float:
    """The depth over which a constant current's film counts as uniform."""
    drift = abs(calibration.drift.level_per_nm)
    return max(_LEVEL_PER_SLICE / drift, depth_nm / _MOST_SLICES) if drift else np.inf


def slices(calibration: Calibration, steps: Steps) -> tuple[Floats, Floats, Ints]:
    """The level and thickness of each slice of the film, and the etching step that made it.

    The currents must lie within the calibration.
    """
    etching = steps.etching
    thickness = np.diff(
        calibration.drift.depth(edges(etching.duration_s * calibration.rate(etching.current)))
    )
    thickness, step = cut(thickness, slice_nm(calibration, thickness.sum()))
    return calibration.level(etching.current[step], middles(thickness)), thickness, step


def replay(calibration: Calibration, steps: Steps) -> GradedFilm:
    """The finished film. Breaks and lift-off add nothing to it."""
    level, thickness, _ = slices(calibration, steps)
    return GradedFilm(calibration.family, calibration.index_of(level), thickness)
