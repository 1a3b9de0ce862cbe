"""The compiled S-matrix of a row of uniform grating sections.

In each section the envelopes of the forward and the backward wave obey dA/dx = iδA + iκB and
dB/dx = −iδB − iκ*A. With γ = √(|κ|² − δ²), a length L then has

    t = 1/D,    r_left = iκ* S/D,    r_right = iκ S/D,    D = cosh γL − iδ S,    S = sinh(γL) / γ.

Sections are joined by the Redheffer star product, which cannot overflow however long the grating is.
"""

import cmath

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.core.compiled import kernel

_SERIES_LIMIT = 0.01
"""The |γL|² below which cosh and sinh come from five terms of their series, which are exact to rounding."""


@kernel
def cascade(detunings: Complexes, slopes: Floats, offsets: Floats, couplings: Complexes) -> Complexes:
    """Return the envelopes' S-matrices (n, 2, 2) at `detunings` (n,) from some reference frequency.

    Section j has δL = `slopes[j]` × detuning + `offsets[j]`, and κL = `couplings[j]`.
    """
    matrices = np.empty((len(detunings), 2, 2), dtype=np.complex128)
    for i, detuning in enumerate(detunings):
        left, right, through = 0j, 0j, 1 + 0j
        for j, kappa in enumerate(couplings):
            delta = slopes[j] * detuning + offsets[j]
            z = kappa.real**2 + kappa.imag**2 - delta * delta
            if abs(z.real) + abs(z.imag) < _SERIES_LIMIT:
                scale = 1 + 0j
                cosh = 1 + z * (1 / 2 + z * (1 / 24 + z * (1 / 720 + z * (1 / 40320))))
                sinh = 1 + z * (1 / 6 + z * (1 / 120 + z * (1 / 5040 + z * (1 / 362880))))
            else:  # Every term is multiplied by exp(−γL), whose magnitude is at most 1.
                gamma = cmath.sqrt(z)
                scale = cmath.exp(-gamma)
                cosh, sinh = (1 + scale * scale) / 2, (1 - scale * scale) / (2 * gamma)
            backward = 1j * kappa.conjugate() * sinh
            denominator = cosh - 1j * delta * sinh - right * backward
            # The denominator rounds to zero only at a resonance between two perfect mirrors.
            inverse = 1 / denominator if denominator != 0 else 1 + 0j
            left += through * through * backward * inverse
            through *= scale * inverse
            right = (1j * kappa * sinh + (cosh + 1j * delta * sinh) * right) * inverse
        matrices[i, 0, 0], matrices[i, 1, 1] = left, right
        matrices[i, 0, 1] = matrices[i, 1, 0] = through
    return matrices
