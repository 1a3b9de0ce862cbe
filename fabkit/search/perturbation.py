"""The perturbed designs from which a model with analytic gradients takes its first-order frequency shifts."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.search.parameters import Parameter, with_values
from fabkit.spec.base import AnyModel

_STEP = 4e-3
"""The step in a parameter to each side, as a fraction of its range.

Only the operator is differenced, and nothing is solved again. A longer step would feel the curvature of the
smoothed permittivity, and a shorter one the rounding of single precision and of a blurred outline.
"""


@dataclass(frozen=True, eq=False)
class PerturbedDesigns(Generic[AnyModel]):
    """The `designs` after a small step up in each parameter, followed by those after a step down.

    `spans` holds the difference between the two values of each parameter.
    """

    designs: Sequence[AnyModel]
    spans: Floats

    def differences(self, quantities: Floats) -> Floats:
        """Return the central difference for each parameter, given a row of quantities for each design."""
        return np.asarray(quantities[: len(self.spans)] - quantities[len(self.spans) :])


def perturbed_designs(
    spec: AnyModel, parameters: Sequence[Parameter], values: Floats
) -> PerturbedDesigns[AnyModel]:
    """Return the designs on each side of these values. A step ends at the parameter's bound."""
    low, high = np.transpose([(parameter.low, parameter.high) for parameter in parameters])
    up, down = ((values + sign * np.diag(_STEP * (high - low))).clip(low, high) for sign in (1, -1))
    return PerturbedDesigns(
        [with_values(spec, parameters, row.tolist()) for row in (*up, *down)], np.diag(up - down)
    )
