"""Which of a cavity's modes is the main one, and in what order of priority the others follow.

In a 2D lattice the main mode has the longest wavelength, apart from shallow band-edge states. Shifted holes
can bind such states several periods away from the cavity itself, with as small a mode volume, so they are
told apart by the fraction of their energy in the cavity's *core*. In a nanobeam the main mode has the
smallest volume, because a taper that raises modes from the lower band edge puts the higher-order modes at
longer wavelengths.
"""

import numpy as np

from fabkit.core.arrays import Bools, Floats, Ints
from fabkit.solvers.numerics.linalg import Fields
from fabkit.solvers.slab.defects.observables import energy_density
from fabkit.solvers.slab.defects.operator import SupercellOperator

_CORE_RADIUS = 2.0
"""The core is the region within this many periods of the removed holes, or else of the defect's centre."""
_SHALLOW_RATIO = 0.4
"""A mode is shallow if its energy in the core is under this fraction of the most localised mode's.

Among L3, L7, H1 and H0 cavities, the ratio was at least 0.46 for the cavity's own modes, and at most 0.14 for
states that the shifted holes bind.
"""


def localizations(operator: SupercellOperator, fields: Fields) -> Floats:
    """Return the fraction of each field's energy in the core or, in a nanobeam, its peak energy density."""
    geometry, densities = operator.structure.geometry, energy_density(operator, fields)
    if operator.structure.is_beam:
        return np.asarray(densities.max(axis=(1, 2)))
    removed = [geometry.position(*site) for site, change in geometry.changes.items() if not change.scale]
    x, y = (axis.positions for axis in operator.axes)
    in_core = [
        np.hypot(x - at_x, y[:, None] - at_y) < _CORE_RADIUS for at_x, at_y in removed or np.zeros((1, 2))
    ]
    return np.asarray((densities * np.any(in_core, axis=0)).mean(axis=(1, 2)))


def is_shallow(localizations: Floats) -> Bools:
    """Return whether each of the modes of a cavity in a 2D lattice is a shallow band-edge state."""
    return localizations < _SHALLOW_RATIO * localizations.max(initial=0)


def priority_order(is_beam: bool, frequencies: Floats, localizations: Floats) -> Ints:
    """Return the indices of a cavity's modes, with the main mode first and the shallow states last.

    In a nanobeam, `localizations` may be any measure that falls as the mode volume rises.
    """
    if is_beam:
        return np.argsort(-localizations, kind="stable")
    return np.lexsort((frequencies, is_shallow(localizations)))
