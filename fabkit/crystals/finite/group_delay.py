"""The group delays of a two-port, from the derivative of its S-matrix at each frequency by itself."""

import numpy as np

from fabkit.core.arrays import Complexes, Floats
from fabkit.crystals.finite.two_port import Scattering

_STEPS = (1e-9, 1e-11, 1e-13, 1e-15)
"""The relative steps of the central difference, which are tried in turn. The first is long enough for the
rounding error of a short device, and the last resolves the highest Q that is listed."""
_MAX_CHANGE = 3e-3
"""The largest change of ln t over an accepted step. The relative error is then under 1e-5."""


def phase_slopes(scattering: Scattering, frequencies: Complexes) -> Floats:
    """Return d(arg S)/df, (n, 2, 2), at frequencies f = a/λ. It is NaN where an element of S vanishes."""
    slopes, pending = np.full((len(frequencies), 2, 2), np.nan), np.arange(len(frequencies))
    for step in _STEPS:
        below, above = (frequencies[pending] + sign * step * frequencies[pending].real for sign in (-1, 1))
        before, after = scattering(below), scattering(above)
        is_defined = np.minimum(np.abs(before), np.abs(after)) > 1e-290
        changes = np.log(np.where(is_defined, after, 1) / np.where(is_defined, before, 1))
        slopes[pending] = np.where(is_defined, changes.imag, np.nan) / (above - below).real[:, None, None]
        if not len(pending := pending[np.abs(changes[:, 1, 0]) > _MAX_CHANGE]):
            break
    return slopes
