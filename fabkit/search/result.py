"""The typed records of an optimisation's result. A *figure* is one number of the summary."""

from fabkit.report.records import OpenRecord, Record


class OptimizedParameter(Record):
    """A free number before and after. `name` is the user's, or else the first of its dotted `paths`."""

    name: str
    paths: list[str]
    before: float
    after: float
    min: float
    max: float


class OptimizedFigure(Record):
    """A figure of the goal: converged before and after, and as the optimiser's own model gave it after."""

    key: str
    before: float
    after: float
    modelled: float
    is_met: bool


class OptimizationRecord(Record):
    """The outcome of `[optimize]`. `stop` is "converged", "budget", "blocked" or "ceiling"."""

    evaluations: int
    stop: str
    figures: list[OptimizedFigure]
    parameters: list[OptimizedParameter]


class OptimizationKeys(Record):
    """The keys and tables that `[optimize]` adds. history.csv has a row for each design that was tried."""

    optimization: OptimizationRecord
    history: OpenRecord
