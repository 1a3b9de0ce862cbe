"""The transmittance of the lossless filter, in decimal arithmetic with as many digits as its window needs.

The filter is four Bragg mirrors of N periods each (see `structure`), and its *window* is its transmission
peak at the design frequency ω₀. At N = 10 the window is 1.5e-14 ω₀ wide, which is about a hundred times the
spacing of double-precision numbers, and terms of 1e18 cancel in its matrix. Here the frequency and the
products are therefore long decimals, and only the result, 1/T, is an ordinary float. Characteristic matrices
[[a, ib], [ic, d]] are held as (a, b, c, d), as in kernel.py.
"""

import math
from collections.abc import Callable, Sequence
from decimal import Context, Decimal, localcontext
from functools import cache, reduce

from fabkit.core.arrays import Floats
from fabkit.films.omni.structure import Filter

Matrix = tuple[Decimal, Decimal, Decimal, Decimal]

InverseT = Callable[[Sequence[float]], float]
"""A function that returns 1/T at the frequency, in units of ω₀, that is the exact sum of the given floats."""

SPARE_DIGITS = 24
"""The digits kept beyond those lost to cancellation: the 16 of a double, and a margin for rounding."""
_HALVINGS = 7
"""An angle is halved this many times, which reduces 12 rad to under 0.1 rad for the Taylor series."""


def growth_decades(design: Filter, angle_deg: float = 0.0) -> float:
    """Return an upper estimate of log₁₀ of the factor by which the field grows through the 4N periods.

    Each period contributes a factor of at most about n_high / (n_low cos θ_low), where θ_low is the angle in
    the low-index layers. The denominator is floored at 1/4, since it can vanish near grazing incidence.
    """
    q_low = math.sqrt(design.n_low**2 - math.sin(math.radians(angle_deg)) ** 2)
    return 4 * design.periods * math.log10(design.n_high * min(1 / q_low, 4.0))


def inverse_transmittance(
    design: Filter, angle_deg: float = 0.0, p: bool = False, scales: Floats | None = None
) -> InverseT:
    """Return 1/T as a function of frequency, for p polarisation if `p` is true and otherwise for s.

    `scales` holds a factor on each of the 8N layer thicknesses, from the top down.
    """
    digits = SPARE_DIGITS + math.ceil(growth_decades(design, angle_deg))
    context = Context(prec=digits, traps=[])
    with localcontext(context):
        sine_squared = Decimal(math.sin(math.radians(angle_deg))) ** 2
        materials = []
        for n in (Decimal(design.n_low), Decimal(design.n_high)):
            q = (n * n - sine_squared).sqrt()
            admittance = (q / (n * n) if p else q) / (1 - sine_squared).sqrt()
            materials.append((_pi(digits) / 2 * q / n, admittance))
        halves = Decimal(design.f), 2 - Decimal(design.f)
        if scales is None:
            layers = [(half * phase, y) for half in halves for phase, y in materials]
        else:
            layers = []
            for i, (is_high, scale) in enumerate(zip(design.is_high.tolist(), scales.tolist(), strict=True)):
                phase, y = materials[is_high]
                layers.append((halves[2 * i // len(scales)] * Decimal(scale) * phase, y))

    def at(terms: Sequence[float]) -> float:
        with localcontext(context):
            frequency = sum(map(Decimal, terms))
            matrices = [_layer(phase * frequency, y, digits) for phase, y in layers]
            if scales is None:
                matrices = [_half(_product(*pair), design.periods) for pair in (matrices[:2], matrices[2:])]
            a, b, c, d = reduce(_product, matrices)
            return float(1 + ((a - d) ** 2 + (b - c) ** 2) / 4)

    return at


def _product(left: Matrix, right: Matrix) -> Matrix:
    (a, b, c, d), (e, f, g, h) = left, right
    return a * e - b * g, a * f + b * h, c * e + d * g, d * h - c * f


def _half(period: Matrix, count: int) -> Matrix:
    """Return the matrix of `count` periods, by Chebyshev's recurrence, followed by their mirror image."""
    a, b, c, d = period
    trace, u, before = a + d, Decimal(1), Decimal(0)
    for _ in range(count - 1):
        u, before = trace * u - before, u
    a, b, c, d = u * a - before, u * b, u * c, u * d - before
    return _product((a, b, c, d), (d, b, c, a))


def _layer(phase: Decimal, admittance: Decimal, digits: int) -> Matrix:
    """Return the characteristic matrix of a layer with this phase thickness and relative admittance."""
    cosine, sine = _cos_sin(phase, digits)
    return cosine, sine / admittance, sine * admittance, cosine


def _cos_sin(x: Decimal, digits: int) -> tuple[Decimal, Decimal]:
    """Return cos x and sin x for |x| < 12, from the Taylor series at x/128 and the double-angle formulas."""
    x /= 2**_HALVINGS
    square, cosine, sine = x * x, Decimal(0), Decimal(0)
    for even, odd in _taylor(digits):
        cosine, sine = even - square * cosine, odd - square * sine
    sine *= x
    for _ in range(_HALVINGS):
        cosine, sine = (cosine - sine) * (cosine + sine), (sine + sine) * cosine
    return cosine, sine


@cache
def _taylor(digits: int) -> list[tuple[Decimal, Decimal]]:
    """Return 1/n! and 1/(n+1)! for even n, highest first, as far as 0.1ⁿ/n! matters to so many digits."""
    orders = [n for n in range(0, digits, 2) if math.factorial(n) < 10 ** (digits - n)]
    divide = Context(prec=digits, traps=[]).divide
    return [(divide(1, math.factorial(n)), divide(1, math.factorial(n + 1))) for n in reversed(orders)]


@cache
def _pi(digits: int) -> Decimal:
    """Return π by the iteration x + sin x, which triples the number of correct digits at each step."""
    with localcontext(Context(prec=digits + 5, traps=[])):
        pi = Decimal(math.pi)
        for _ in range(3):
            pi += _cos_sin(pi, digits + 5)[1]
        return pi
