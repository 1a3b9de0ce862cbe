"""How a mode's energy dies away into the lattice, and what it loses where the lattice ends."""

from dataclasses import dataclass

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.solvers.slab.defects.operator import SupercellOperator

ESCAPE = 0.25
"""1/Q over the share of energy in the first row that is missing: v/ωa, times a transmission of order 1.

It is set by one case. A shifted L3 with five rows on each side has Q = 30,000, and 47,000 without end.
"""


@dataclass(frozen=True)
class Tail:
    """The share of energy in one row or column on one side is `share` · exp(−`decay` · (d − `distance`)).

    d is that row's distance from the defect's middle, in periods.
    """

    distance: float
    share: float
    decay: float

    def at(self, distance: float) -> float:
        return float(self.share * np.exp(min(-self.decay * (distance - self.distance), -np.log(self.share))))

    def leak(self, distance: float) -> float:
        """1/Q through one side, if the first missing row lies at that distance."""
        return ESCAPE * self.at(distance)

    def reach(self, leak: float) -> float:
        """The distance at which the leak has fallen to this."""
        return float(self.distance + np.log(ESCAPE * self.share / leak) / self.decay)


def tails_of(operator: SupercellOperator, density: Floats) -> tuple[Tail | None, Tail | None]:
    """Along x and y, from an energy density (y, x) of mean 1; None along a waveguide or across a beam."""
    geometry = operator.structure.geometry
    tails: list[Tail | None] = []
    for index, (axis, step) in enumerate(
        zip(operator.axes, (geometry.pitch, geometry.row_height), strict=True)
    ):
        if axis.travelling or axis.matched:
            tails.append(None)
            continue
        inner = geometry.extent[index] + geometry.spread[index]
        room, profile = axis.length / 2 - inner, density.mean(axis=index) * step / axis.length
        # Two periods at a time, over which the beat of a band edge's standing wave averages out.
        near, far = inner + 0.4 * room, inner + 0.8 * room
        shares = [
            max(float(profile[np.abs(np.abs(axis.places) - middle) < step].mean()), 1e-30)
            for middle in (near, far)
        ]
        decay = max(np.log(shares[0] / shares[1]) / (far - near), 0.01)
        tails.append(Tail(far, shares[1] * decay * step / np.sinh(decay * step), decay))
    return tails[0], tails[1]
