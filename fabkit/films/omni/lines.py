"""Locating a transmission line of any narrowness, and measuring it.

However sharp T is, 1/T is smooth: near a line it is the parabola (1 + (Δω/γ)²) / T_peak. So Newton's
method finds the line from its far wings. A frequency is a tuple of floats that stands for their exact sum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fabkit.films.omni.precise import Opacity

MAX_STEPS = 200
"""A simple line takes about five. One with a flat top takes six for each power of ten."""


@dataclass(frozen=True)
class Line:
    centre: tuple[float, ...]
    peak: float
    """T at the centre."""
    half_width: float
    """γ, from the curvature at the centre: the half-width at half maximum, if the line is a Lorentzian."""

    @property
    def frequency(self) -> float:
        return math.fsum(self.centre)


def locate(opacity: Opacity, guess: float, spacing: float) -> Line | None:
    """The peak near `guess`, or None. `spacing` is a step over which 1/T is still much like a parabola."""
    centre: tuple[float, ...] = (guess,)
    step = spacing
    for _ in range(MAX_STEPS):
        below, middle, above = (opacity((*centre, offset)) for offset in (-step, 0.0, step))
        bend = (below - 2 * middle + above) / 2
        if not math.isfinite(bend):
            return None
        if bend <= 0:  # between the two peaks of a doublet, or on a slope: walk downhill
            shift, step = math.copysign(2 * step, below - above), min(2 * step, spacing)
        else:
            shift = (below - above) / (4 * bend) * step
            scale = math.sqrt(middle / bend) * step  # γ at the centre; in the wings, the distance to it
            if abs(shift) < 0.01 * scale and step < 0.2 * scale:
                return Line((*centre, shift), 1 / (middle - bend * (shift / step) ** 2), scale)
            step = min(spacing, 2 * step, 0.1 * max(scale, abs(shift)))
        centre = (*centre, shift)
        if abs(math.fsum(centre) - guess) > 50 * spacing:
            return None
    return None


def full_width(opacity: Opacity, line: Line, transmittance: float) -> float | None:
    """The line's width where T has fallen to `transmittance`."""
    guess = line.half_width * math.sqrt(line.peak / transmittance - 1)
    ratios = [opacity((*line.centre, offset)) * transmittance for offset in (-guess, guess)]
    if all(abs(ratio - 1) < 1e-3 * (1 - transmittance / line.peak) for ratio in ratios):
        return 2 * guess
    return span(opacity, line.centre, transmittance, min(guess, 1e-3) / 1000)


def span(opacity: Opacity, centre: tuple[float, ...], transmittance: float, start: float) -> float | None:
    """The distance between the nearest frequencies on either side at which T is `transmittance`."""
    lower = first_crossing(lambda x: opacity((*centre, -x)) * transmittance, start, 0.5)
    upper = first_crossing(lambda x: opacity((*centre, x)) * transmittance, start, 0.5)
    return None if lower is None or upper is None else lower + upper


def first_crossing(ratio: Callable[[float], float], start: float, stop: float) -> float | None:
    """The least x, up to `stop`, at which `ratio` has risen to 1. The search widens from `start`."""
    from scipy.optimize import brentq

    inner, outer = 0.0, start
    while ratio(outer) < 1:
        if outer == stop:
            return None
        inner, outer = outer, min(3 * outer, outer + stop / 100, stop)
    return float(brentq(lambda x: math.log(ratio(x)), inner, outer, xtol=1e-300, rtol=1e-9))
