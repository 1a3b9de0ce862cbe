"""The position and the width of a transmission line, however narrow it is.

However sharp T is, 1/T is smooth: near a Lorentzian line it is the parabola (1 + (Δω/γ)²) / T_peak. Newton's
method therefore finds the line from its far wings. Frequencies are in units of ω₀. To resolve steps below
double precision, a frequency is held as a tuple of floats that stands for their exact sum.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fabkit.core.numerics import parabola_vertex
from fabkit.films.omni.precise import InverseT

MAX_STEPS = 200
"""The most Newton steps. A Lorentzian takes about five, and a flat-topped line six for each power of ten."""


@dataclass(frozen=True)
class NarrowLine:
    """A peak of T, whose `centre` is a sum of floats."""

    centre: tuple[float, ...]
    peak: float
    """T at the centre."""
    half_width: float
    """γ, from the curvature at the centre: the half-width at half maximum, if the line is a Lorentzian."""

    @property
    def frequency(self) -> float:
        """The centre, rounded to double precision."""
        return math.fsum(self.centre)


def locate_line(inverse_t: InverseT, guess: float, spacing: float) -> NarrowLine | None:
    """Return the peak of T near `guess`, or None if there is none within 50 times `spacing`.

    `spacing` is a step over which 1/T is still close to a parabola. The iteration has converged when it moves
    by under 1% of the half-width, with samples that lie within 20% of it.
    """
    centre: tuple[float, ...] = (guess,)
    step = spacing
    for _ in range(MAX_STEPS):
        below, middle, above = (inverse_t((*centre, offset)) for offset in (-step, 0.0, step))
        curvature = ((below - middle) + (above - middle)) / 2
        if not math.isfinite(curvature):
            return None
        if curvature <= 0:  # between the two peaks of a doublet, or on a slope: walk downhill
            shift, step = math.copysign(2 * step, below - above), min(2 * step, spacing)
        else:
            offset, lowest = parabola_vertex(below, middle, above)
            shift = offset * step
            scale = math.sqrt(middle / curvature) * step  # γ at the centre; in the wings, the distance to it
            if abs(shift) < 0.01 * scale and step < 0.2 * scale:
                return NarrowLine((*centre, shift), 1 / lowest, scale)
            step = min(spacing, 2 * step, 0.1 * max(scale, abs(shift)))
        centre = (*centre, shift)
        if abs(math.fsum(centre) - guess) > 50 * spacing:
            return None
    return None


def full_width(inverse_t: InverseT, line: NarrowLine, transmittance: float) -> float | None:
    """Return the full width of a line at the level `transmittance`, or None if T does not fall so far.

    The Lorentzian's width is used if T at both its ends confirms it to about 0.1%. Otherwise they are sought.
    """
    guess = line.half_width * math.sqrt(line.peak / transmittance - 1)
    ratios = [inverse_t((*line.centre, offset)) * transmittance for offset in (-guess, guess)]
    if all(abs(ratio - 1) < 1e-3 * (1 - transmittance / line.peak) for ratio in ratios):
        return 2 * guess
    return width_at_level(inverse_t, line.centre, transmittance, min(guess, 1e-3) / 1000)


def width_at_level(
    inverse_t: InverseT, centre: tuple[float, ...], level: float, start: float
) -> float | None:
    """Return the distance between the nearest frequencies on either side of `centre` where T is `level`.

    The search widens from the detuning `start`, and gives None if it passes ω₀/2.
    """
    lower = first_crossing(lambda x: inverse_t((*centre, -x)) * level, start, 0.5)
    upper = first_crossing(lambda x: inverse_t((*centre, x)) * level, start, 0.5)
    return None if lower is None or upper is None else lower + upper


def first_crossing(ratio: Callable[[float], float], start: float, stop: float) -> float | None:
    """Return the smallest x up to `stop` at which `ratio` has risen to 1, or None if there is none.

    The bracket grows from `start`, by at most a factor of 3 and 1% of `stop` at a time, so as not to jump a
    crossing.
    """
    from scipy.optimize import brentq

    inner, outer = 0.0, start
    while ratio(outer) < 1:
        if outer == stop:
            return None
        inner, outer = outer, min(3 * outer, outer + stop / 100, stop)
    return float(brentq(lambda x: math.log(ratio(x)), inner, outer, xtol=1e-300, rtol=1e-9))


locate = locate_line  # ALIAS
