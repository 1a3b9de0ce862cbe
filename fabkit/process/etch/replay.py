"""From currents in time to the film that they leave."""

import numpy as np

from fabkit.core.arrays import Floats, Ints
from fabkit.materials.mixing import least_porosity
from fabkit.process.etch.calibration import Calibration
from fabkit.process.etch.steps import Steps, cut, edges, middles
from fabkit.process.film import GradedFilm

_LEVEL_PER_SLICE = 1e-4  # a long step under drift is a gradient, which slices this fine stand for


def slices(calibration: Calibration, steps: Steps) -> tuple[Floats, Floats, Ints]:
    """The level and thickness of each slice of the film, and the etching step that made it.

    The currents must lie within the calibration.
    """
    etching = steps.etching
    thickness = np.diff(calibration.depth(edges(etching.duration_s * calibration.rate(etching.current))))
    step = np.arange(len(etching))
    if calibration.level_drift:
        longest = max(_LEVEL_PER_SLICE / abs(calibration.level_drift), thickness.sum() / 20_000)
        thickness, step = cut(thickness, longest)
    return calibration.level(etching.current[step], middles(thickness)), thickness, step


def replay(calibration: Calibration, steps: Steps) -> GradedFilm:
    """The finished film. Breaks and lift-off add nothing to it."""
    level, thickness, _ = slices(calibration, steps)
    process = calibration.process
    possible = (least_porosity(process.oxidized), 1.0) if process.by_porosity else (1.0, np.inf)
    return GradedFilm(calibration.film, calibration.index_of(level.clip(*possible)), thickness)
