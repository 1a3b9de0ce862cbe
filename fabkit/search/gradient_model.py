"""The interface between a design optimiser and a solver that has analytic gradients."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Protocol

from fabkit.core.arrays import Floats


class LostModeError(Exception):
    """The mode that is being followed does not exist at a trial design, or cannot be identified there."""


@dataclass(frozen=True, eq=False)
class Evaluation:
    """Some numbers of a design's summary, and their derivatives with respect to its free parameters.

    Attributes:
        values: the numbers, by their keys in the summary.
        gradients: the derivatives of each number, with one entry for each parameter.
        state: the solution, from which the model starts the evaluation of a nearby design.
        predict: if the model has a surrogate objective, its estimate at other values of the parameters.
        warm_start: the `Resources.start` that makes a converged solve of this design follow the same mode.
    """

    values: Mapping[str, float]
    gradients: Mapping[str, Floats]
    state: Any = None
    predict: Callable[[Floats], float] | None = None
    warm_start: Any = None


class GradientModel(Protocol):
    """A solver at a fixed discretisation, so that its results are smooth functions of the parameters."""

    def evaluate(self, values: Floats, nearby: Evaluation | None) -> Evaluation:
        """Solve the design with these values of the parameters, following the mode of a `nearby` design.

        `LostModeError` is raised if that mode cannot be followed, and InputError if the design is invalid.
        """
        ...
