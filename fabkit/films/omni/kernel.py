"""The lossless filter (B′A′)ᴺ (A′B′)ᴺ (B″A″)ᴺ (A″B″)ᴺ in air: a compiled closed form for its transmittance.

A is the high-index material and B the low-index one. The primed layers form the upper *half* of the filter,
and the double-primed layers the lower; all the layers of a half have the same optical thickness. A lossless
layer's characteristic matrix is [[cos δ, i sin δ / Y], [i Y sin δ, cos δ]], with the phase thickness δ and
the admittance Y relative to air. Products keep the form [[a, ib], [ic, d]], so four real numbers hold one.
With x half the trace of a period P, and U the Chebyshev polynomials of the second kind,

    Pᴺ = U(N−1, x) P − U(N−2, x) I.

Reversing a stack swaps a and d, so one half of the filter, Pᴺ and then its mirror image, is
[[ad − bc, 2i ab], [2i cd, ad − bc]]. In air, 1/T = 1 + ((a − d)² + (b − c)²) / 4.
"""

import math

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.compiled import kernel
from fabkit.solvers.tmm.kernels import cos_sin

BLOCK = 128
"""The number of frequencies computed together. The work array then takes 15 kB, and fits the L1 cache."""

# Rows of one flat work array. At fixed offsets the compiler can see that they do not overlap, and vectorises.
_COS_A, _SIN_A, _COS_B, _SIN_B, _TRACE, _U, _U_BEFORE, _MATRICES = range(0, 8 * BLOCK, BLOCK)
_SIZE = _MATRICES + 8 * BLOCK


@kernel
def transmittance(
    n_high: float, n_low: float, halves: Floats, periods: int, frequency: Floats, cosines: Floats
) -> Floats:
    """Return T for s and p, of shape (2, angles, frequencies).

    `halves` holds the layer thickness in quarter-waves of each of one or two halves, `frequency` is in units
    of the design frequency ω₀, and `cosines` are those of the angles of incidence.
    """
    result = np.empty((2, len(cosines), len(frequency)))
    work = np.empty(_SIZE)
    for angle, cosine in enumerate(cosines):
        # q is n cos θ in a layer, and the phases below are in units of π at ω₀.
        q_a, q_b = math.sqrt(n_high**2 - 1 + cosine**2), math.sqrt(n_low**2 - 1 + cosine**2)
        for start in range(0, len(frequency), BLOCK):
            block = frequency[start : start + BLOCK]
            count = len(block)
            for row in range(8):  # a, b, c, d for s and then p: the identity
                for w in range(count):
                    work[_MATRICES + row * BLOCK + w] = row % 4 in (0, 3)
            for quarter_waves in halves:
                phase_a, phase_b = quarter_waves * q_a / (2 * n_high), quarter_waves * q_b / (2 * n_low)
                for w in range(count):
                    work[_COS_A + w], work[_SIN_A + w] = cos_sin(phase_a * block[w])
                    work[_COS_B + w], work[_SIN_B + w] = cos_sin(phase_b * block[w])
                _add_half(work, 0, count, periods, q_a / cosine, q_b / cosine)
                _add_half(work, 1, count, periods, q_a / (cosine * n_high**2), q_b / (cosine * n_low**2))
            for p in range(2):
                matrix, out = work[_MATRICES + 4 * p * BLOCK :], result[p, angle, start:]
                for w in range(count):
                    a, b, c, d = matrix[w], matrix[BLOCK + w], matrix[2 * BLOCK + w], matrix[3 * BLOCK + w]
                    out[w] = 4 / (4 + (a - d) ** 2 + (b - c) ** 2)
    return result


@kernel
def _add_half(work: Floats, p: int, count: int, periods: int, y_a: float, y_b: float) -> None:
    """Multiply the matrices in `work` for s (`p` = 0) or p (`p` = 1) in place by that of (BA)ᴺ(AB)ᴺ.

    `count` is the number of frequencies in use, and `y_a` and `y_b` are the layers' relative admittances.
    """
    z_a, z_b = 1 / y_a, 1 / y_b
    contrast = y_a * z_b + y_b * z_a
    for w in range(count):
        cosines, sines = work[_COS_A + w] * work[_COS_B + w], work[_SIN_A + w] * work[_SIN_B + w]
        work[_TRACE + w], work[_U + w], work[_U_BEFORE + w] = 2 * cosines - contrast * sines, 1.0, 0.0
    for _ in range(periods - 1):
        for w in range(count):
            u = work[_U + w]
            work[_U + w], work[_U_BEFORE + w] = work[_TRACE + w] * u - work[_U_BEFORE + w], u
    matrix = work[_MATRICES + 4 * p * BLOCK :]
    for w in range(count):
        cos_a, sin_a, cos_b, sin_b = work[_COS_A + w], work[_SIN_A + w], work[_COS_B + w], work[_SIN_B + w]
        u, before = work[_U + w], work[_U_BEFORE + w]
        a = u * (cos_a * cos_b - y_a * z_b * sin_a * sin_b) - before
        b = u * (z_a * sin_a * cos_b + z_b * sin_b * cos_a)
        c = u * (y_a * sin_a * cos_b + y_b * sin_b * cos_a)
        d = u * (cos_a * cos_b - y_b * z_a * sin_a * sin_b) - before
        diagonal, upper, lower = a * d - b * c, 2 * a * b, 2 * c * d
        a, b, c, d = matrix[w], matrix[BLOCK + w], matrix[2 * BLOCK + w], matrix[3 * BLOCK + w]
        matrix[w], matrix[BLOCK + w] = a * diagonal - b * lower, a * upper + b * diagonal
        matrix[2 * BLOCK + w], matrix[3 * BLOCK + w] = c * diagonal + d * lower, d * diagonal - c * upper
