"""What the errors of one etch do to its film."""

from dataclasses import dataclass, replace

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.etch.steps import middles
from fabkit.films.graded import GradedFilm
from fabkit.spec.base import unchecked_copy
from fabkit.spec.process import Scatter

ERRORS = ("rate", "porosity", "index", "drift", "timing_s")
"""The order of a vector of errors. All but the last are one number for a whole etch."""

WIDEST = 5.0
"""Draws are held to this many standard deviations."""

_LEAST_FACTOR = 0.01


def deviations(given: Scatter, measured: Scatter | None) -> Floats:
    """The standard deviations. Porosity and index say the same thing, so either overrides both."""
    default = measured or Scatter()
    if given.porosity is not None or given.index is not None:
        default = unchecked_copy(default, porosity=None, index=None)
    chosen = (given if getattr(given, name) is not None else default for name in ERRORS)
    return np.array([getattr(source, name) or 0.0 for source, name in zip(chosen, ERRORS, strict=True)])


@dataclass(frozen=True)
class Distortion:
    """Each layer's index becomes gain · n + offset, and its thickness stretch · d."""

    gain: Floats
    offset: Floats
    stretch: Floats


@dataclass(frozen=True)
class Sensitivity:
    """For each layer, its share of the way down, and dn/dporosity.

    Errors in the index are those of the dry film. With filled pores, n = `filled_gain` · (n_dry − 1) +
    `filled_base` near each layer's own porosity.
    """

    position: Floats
    index_per_porosity: Floats
    filled_gain: Floats | float = 1.0
    filled_base: Floats | float = 1.0

    def distortion(self, errors: Floats) -> Distortion:
        """For the first four `ERRORS`. Drift scales the rate and n − 1 alike, as depletion does."""
        rate, porosity, index, drift = errors[:4]
        gain = np.maximum(1 + drift * self.position, _LEAST_FACTOR)
        offset = (1 - gain) * self.filled_base + index * self.filled_gain + porosity * self.index_per_porosity
        return Distortion(gain, offset, max(1 + rate, _LEAST_FACTOR) * gain)

    def index_margin(self, sigma: Floats, index_max: float) -> float:
        """How far an index can stray."""
        return float(WIDEST * (sigma[1:4] @ [abs(self.index_per_porosity).max(), 1, index_max - 1]))


def sensitivity_of(graded: GradedFilm) -> Sensitivity:
    family, position = graded.family, middles(graded.thickness_nm) / graded.thickness_nm.sum()
    if family.porous is None:
        return Sensitivity(position, np.zeros_like(graded.index))
    porosity, nudge = graded.level, 1e-6
    slope = (family.index(porosity + nudge) - family.index(porosity)) / nudge
    if family.porous.pores == "air":
        return Sensitivity(position, slope)
    dry = replace(family, porous=unchecked_copy(family.porous, pores="air"))
    gain = slope * nudge / (dry.index(porosity + nudge) - dry.index(porosity))
    return Sensitivity(position, slope, gain, graded.index - gain * (dry.index(porosity) - 1))
