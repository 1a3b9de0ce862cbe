"""Small numerical formulas that several packages use, and that NumPy and SciPy do not provide."""

from typing import TypeVar

from fabkit.core.arrays import Floats

Samples = TypeVar("Samples", float, Floats)


def parabola_vertex(left: Samples, middle: Samples, right: Samples) -> tuple[Samples, Samples]:
    """Return the position and the value of the vertex of the parabola through three equally spaced samples.

    The position is measured from the middle sample, in units of the spacing. The samples must not be
    collinear. Arrays are treated element by element.
    """
    left_rise, right_rise = left - middle, right - middle
    offset = (left_rise - right_rise) / (2 * (left_rise + right_rise))
    return offset, middle - offset * (left_rise - right_rise) / 4
