"""A cavity's mode freed of its supercell.

Each mode is solved with periodic and antiperiodic walls along each side. The mean of those complex
frequencies is that of the cavity alone, to first order in its coupling to its images. Their radiation
interferes, so that one wall alone gives a Q that is up to 30% off.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Bools, Floats
from fabkit.solvers.slab.defects.anchor import is_bound
from fabkit.solvers.slab.defects.iteration import SupercellModes
from fabkit.solvers.slab.defects.setting import RESOLUTIONS, Setting, Window

Q_ACCURACY = 0.2
"""The supercell and the grid grow while either leaves more than this error in a high Q."""
_HIGH_Q = 2000
_MOST_GROWTHS = 2
_OUTSIDE = 0.015
"""A mode that the coarsest grid puts this far outside the gap is given up."""
_LEAST_LOSS, LEAST_TRUSTED = 1e-10, 1e-8
"""Single precision tells no smaller loss, and makes one under the second uncertain by a factor."""


@dataclass(frozen=True, eq=False)
class Walls:
    """A cluster's modes in one supercell, between each kind of walls. The antiperiodic ones come first."""

    setting: Setting
    modes: list[SupercellModes]

    @property
    def frequencies(self) -> Floats:
        return np.array([each.frequencies.real for each in self.modes])

    @property
    def losses(self) -> Floats:
        return np.array([each.losses for each in self.modes])

    @property
    def loss(self) -> Floats:
        return np.asarray(np.maximum(self.losses.mean(axis=0), _LEAST_LOSS))

    @property
    def frequency_errors(self) -> Floats:
        """The mean leaves the second order in the coupling, which is taken as a quarter of the first."""
        return np.asarray(np.ptp(np.log(self.frequencies), axis=0) / 4)

    @property
    def loss_errors(self) -> Floats:
        """The next images are twice as far, and interfere less than half as much."""
        return np.asarray(self.losses.std(axis=0) / self.loss / 2)


def is_high(losses: Floats) -> Bools:
    """Whether a Q is high enough to be worth refining, and not so high that nothing could reach it."""
    return (losses < 1 / _HIGH_Q) & (losses > LEAST_TRUSTED)


def in_supercell(setting: Setting, modes: SupercellModes, window: Window, accuracy: float) -> Walls | None:
    """Those of a group of modes that are bound, on the coarsest grid, in a supercell that is large enough."""
    leaky, frequency = setting.structure.film is not None, float(modes.frequencies[0].real)
    for growth in range(_MOST_GROWTHS + 1):
        inside = np.abs(np.log(modes.frequencies.real / np.clip(modes.frequencies.real, *window))) < _OUTSIDE
        if not (inside & (bound := is_bound(modes))).any():
            return None
        walls = between_walls(setting, modes[bound])
        bound = np.all([is_bound(each) for each in walls.modes], axis=0)
        is_rough = (walls.loss_errors > Q_ACCURACY) & is_high(walls.loss)
        if bound.all() and walls.frequency_errors.max() <= accuracy / 2 and not is_rough.any():
            break
        # A band state is bound by antiperiodic walls alone. A shallow mode gets one more try.
        larger = setting.larger()
        if growth == (_MOST_GROWTHS if bound.any() else 1) or not replace(
            larger, resolution=RESOLUTIONS[1]
        ).fits(frequency):
            break
        setting, modes = larger, larger.follow(walls.modes[0], leaky)
    return Walls(setting, [each[bound] for each in walls.modes]) if bound.any() else None


def between_walls(setting: Setting, modes: SupercellModes) -> Walls:
    """`modes`, which lie between antiperiodic walls, solved again with every other choice of walls."""
    phases = itertools.product(*((0.5, 0.0) if axis in setting.bounded else (0.5,) for axis in (0, 1)))
    leaky = setting.structure.film is not None
    others = [replace(setting, phases=(x, y)).follow(modes, leaky) for x, y in list(phases)[1:]]
    return Walls(setting, [modes, *others])


def loss_of(modes: SupercellModes) -> Floats:
    """1/Q of each mode, but no less than single precision can tell."""
    return np.asarray(np.maximum(modes.losses, _LEAST_LOSS))
