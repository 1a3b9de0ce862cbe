"""The discretization error of band frequencies, by Richardson extrapolation from a sequence of growing bases.

The error is assumed to fall as N^(−p), where N is the number of plane waves along one side of the basis (the
square root of their total), and p is the order of convergence.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import brentq

from fabkit.core.arrays import Floats

_MIN_ORDER = 0.6
"""The lowest order of convergence that is assumed, even if the frequencies change more than they did before.

The extrapolated error diverges as the order tends to zero, so one irregular step would otherwise force the
largest basis. The value is a heuristic, a little below the order of the slowest geometry (0.8).
"""
_CORNER_CONTACT_SLACK = 5
"""The multiple of the requested error that a large basis may keep where pixels touch only at a corner.

Such a cell cannot be fabricated, and converges so slowly that it would reach the largest basis every time.
The factor is a compromise between time and accuracy, and the error that remains is reported.
"""


@dataclass(eq=False)
class ConvergenceHistory:
    """The frequencies that each basis of a growing sequence gave at the same k-points.

    Attributes:
        max_order: the highest order of convergence that the geometry allows.
        sizes: the number of plane waves in each basis.
        frequencies: for each basis, an array (k-points, bands).
    """

    max_order: float
    sizes: list[int] = field(default_factory=list)
    frequencies: list[Floats] = field(default_factory=list)

    def append(self, size: int, frequencies: Floats) -> None:
        """Record the frequencies (k-points, bands) that a basis of `size` plane waves gave."""
        self.sizes.append(size)
        self.frequencies.append(frequencies)

    def errors(self, iteration_error: float = 0.0) -> Floats:
        """Return each band's relative error in the last basis, or 1 if only one basis has been solved.

        The error is the sum of all the changes still to come, Δ / (ρ^p − 1), plus the eigensolver's
        `iteration_error`. Here Δ is the band's relative change between the last two bases, and ρ is the ratio
        of their N. The order p is fitted to the last three bases, and is `max_order` if there are only two.
        One band's change can be small by chance, so none is taken to be less than half of the largest.
        """
        if len(self.sizes) == 1:
            return np.ones(self.frequencies[0].shape[1])
        sides = np.sqrt(self.sizes[-3:])
        changes = relative_changes(*self.frequencies[-2:])
        order = self._observed_order(sides, changes.max()) if len(sides) == 3 else self.max_order
        error_reduction = (sides[-1] / sides[-2]) ** order
        return np.maximum(changes, changes.max() / 2) / (error_reduction - 1) + iteration_error

    def acceptable_error(self, accuracy: float, corner_contacts: bool) -> float:
        """Return the estimated error at which refinement may stop, for a requested relative `accuracy`.

        Two bases cannot measure the order of convergence, so they must beat the accuracy by a safety factor
        of 4. `corner_contacts` says that pixels touch at a corner and that the basis is already large, in
        which case `_CORNER_CONTACT_SLACK` times the accuracy is accepted.
        """
        if corner_contacts:
            return _CORNER_CONTACT_SLACK * accuracy
        return accuracy if len(self.sizes) > 2 else accuracy / 4

    def _observed_order(self, sides: Floats, last_change: float) -> float:
        """Return the order, within its limits, that explains the ratio of the last two changes.

        `sides` holds N of the last three bases, and `last_change` is the largest relative change between the
        last two.
        """
        previous_change = relative_changes(*self.frequencies[-3:-1]).max()

        def overprediction(order: float) -> float:
            """Return the last change as this order predicts it, minus the observed change."""
            previous_step, last_step = -np.diff(sides**-order)
            return float(previous_change * last_step / previous_step - last_change)

        if overprediction(_MIN_ORDER) <= 0:
            return _MIN_ORDER
        if overprediction(self.max_order) >= 0:
            return self.max_order
        return brentq(overprediction, _MIN_ORDER, self.max_order, xtol=0.01)


def relative_changes(before: Floats, after: Floats) -> Floats:
    """Return each band's largest relative change between two arrays of frequencies (k-points, bands).

    Frequencies below 0.5% of the highest are ignored, because the first band vanishes at Γ.
    """
    return (np.abs(before - after) / np.maximum(after, 1e-30) * (after > 5e-3 * after.max())).max(axis=0)
