"""The designs that an optimiser tries, which are recorded in a checkpoint so that it can resume.

A *figure* is one number of a summary. The checkpoint holds each design's figures and gradients, but not the
solver's fields. After a resumption, the model therefore follows its mode once more from the first design to
the current one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fabkit.core.arrays import Floats
from fabkit.core.checkpoint import Journal
from fabkit.core.errors import InputError
from fabkit.search.finite_differences import LazyGradients, required_figures
from fabkit.search.gradient_model import Evaluation, GradientModel, LostModeError

_SAME_MODE_TOLERANCE = 0.02
"""A design that is solved again has found the same mode if all its figures agree within this fraction."""


@dataclass(eq=False)
class Trial:
    """One design that was tried, starting from the solution of its `parent`.

    `figures` is empty if the design is invalid or has lost its mode, and `failure` then gives the reason.
    """

    values: Floats
    parent: "Trial | None"
    figures: dict[str, float]
    failure: str = ""
    is_mode_lost: bool = False
    is_accepted: bool = False
    has_cheap_gradients: bool = False
    evaluation: Evaluation | None = None
    """The model's solution, if it is still in memory."""


class Trials:
    """Evaluates a model for some figures, and lists all the designs that were tried in `history`."""

    def __init__(self, model: GradientModel, keys: Sequence[str], journal: Journal) -> None:
        self._model, self._keys, self.journal = model, keys, journal
        self.history: list[Trial] = []

    def evaluate(self, values: Floats, parent: Trial | None) -> Trial:
        """Return the trial of a design. Solutions other than its own and its parent's are released."""
        trial = Trial(values, parent, {})

        def solve(_: object) -> dict[str, Any]:
            nearby = self.solution(parent) if parent else None
            try:
                trial.evaluation = evaluation = self._model.evaluate(values, nearby)
                is_cheap = not isinstance(evaluation.gradients, LazyGradients)
                return {
                    "figures": required_figures(evaluation.values, self._keys),
                    "has_cheap_gradients": is_cheap,
                }
            except (InputError, LostModeError) as error:
                return {"failure": str(error), "is_mode_lost": isinstance(error, LostModeError)}

        vars(trial).update(*self.journal.map("design", solve, [(len(self.history), values)]))
        for earlier in self.history:
            earlier.evaluation = earlier.evaluation if earlier is parent else None
        self.history.append(trial)
        return trial

    def gradients(self, trial: Trial) -> dict[str, Floats]:
        """Return the gradient of each figure at a valid design. An undefined derivative counts as zero."""

        def solve(_: object) -> dict[str, Floats]:
            return {key: self.solution(trial).gradients[key] for key in self._keys}

        (gradients,) = self.journal.map("gradient", solve, [(self.history.index(trial), trial.values)])
        return {key: np.nan_to_num(np.array(gradient, float)) for key, gradient in gradients.items()}

    def warm_start(self, trial: Trial) -> Any:
        """Return the `Evaluation.warm_start` of a valid trial. Finite differences give none."""
        return self.solution(trial).warm_start if trial.has_cheap_gradients or trial.evaluation else None

    def solution(self, trial: Trial) -> Evaluation:
        """Return the model's solution of a valid trial, which is solved again if it is not in memory."""
        if trial.evaluation is None:
            path = [trial]
            while path[-1].evaluation is None and path[-1].parent is not None:
                path.append(path[-1].parent)
            first = path[-1].evaluation or self._model.evaluate(path[-1].values, None)
            trial.evaluation = self._follow(first, path[-2::-1]) if len(path) > 1 else first
        return trial.evaluation

    def _follow(self, start: Evaluation, path: Sequence[Trial]) -> Evaluation:
        """Return the solution at the end of a path of designs, in one step if that keeps the mode."""
        end = path[-1]
        if len(path) == 1:
            return self._model.evaluate(end.values, start)
        try:
            found = self._model.evaluate(end.values, start)
            recorded = end.figures.items()
            if all(
                math.isclose(found.values[key], old, rel_tol=_SAME_MODE_TOLERANCE) for key, old in recorded
            ):
                return found
        except LostModeError:
            pass
        half = len(path) // 2
        return self._follow(self._follow(start, path[:half]), path[half:])
