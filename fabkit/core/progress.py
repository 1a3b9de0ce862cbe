"""Progress reports of long computations. Nothing is shown unless the command line installs a display.

A stage is one piece of announced work, and stages may nest. Count a stage's work in units of about equal
cost, because the remaining time is extrapolated linearly from them.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic

from fabkit.core.threads import Answer, Item

Update = Callable[[float, str], None]
"""A callback that takes the amount of work done so far, and a short remark such as the best score."""

_WARMUP_S = 1.0
"""Work that is done this early may have been replayed from a checkpoint, so it is left out of the estimated
rate once there is later work. The value is a heuristic: replay is fast, but not instantaneous.
"""


@dataclass(eq=False)
class Stage:
    """The state of one piece of work in progress. `progress` describes the first four fields."""

    label: str
    total: float
    may_end_early: bool
    in_parts: bool
    start_time: float
    done: float = 0.0
    remark: str = ""
    early_progress: tuple[float, float] = (0.0, 0.0)
    """The stage's age in seconds and the amount done, at its last update within the warm-up time."""
    parent: "tuple[Stage, float] | None" = None
    """The enclosing stage of which this is one unit, and the amount that it had done when this one began."""

    @property
    def fraction_done(self) -> float:
        """The fraction of the work that is done, from 0 to 1."""
        return min(self.done / self.total, 1.0) if self.total else 1.0

    def update(self, done: float, remark: str) -> None:
        """Record the amount done, and pass it on to the parent stage if there is one."""
        self.done, self.remark, age = done, remark, monotonic() - self.start_time
        if age < _WARMUP_S:
            self.early_progress = age, done
        if self.parent:
            self.parent[0].update(self.parent[1] + self.fraction_done, remark)

    def seconds_left(self) -> float | None:
        """Return the remaining time at the mean rate so far, or None if nothing or everything is done."""
        done = self.done
        start_age, done_at_start = self.early_progress if done > self.early_progress[1] else (0.0, 0.0)
        if not done_at_start < done < self.total:
            return None
        return (monotonic() - self.start_time - start_age) * (self.total - done) / (done - done_at_start)


display: ContextVar[list[Stage] | None] = ContextVar("display", default=None)
"""The active stages, outermost first, or None if no display is installed."""


@contextmanager
def progress(
    label: str, total: float, *, may_end_early: bool = False, in_parts: bool = False
) -> Iterator[Update]:
    """Announce a stage of `total` units of work, and yield its update function, which any thread may call.

    With `may_end_early`, the total is only an upper bound. With `in_parts`, each unit is one nested stage,
    whose fractional progress also advances this one.
    """
    stage = Stage(label, total, may_end_early, in_parts, monotonic())
    stages = display.get()
    if stages is None:
        stages = []
    if stages and stages[-1].in_parts:
        stage.parent = stages[-1], stages[-1].done
    stages.append(stage)
    try:
        yield stage.update
    finally:
        stages.remove(stage)


def tracked(label: str, items: Collection[Item], *, in_parts: bool = False) -> Iterator[Item]:
    """Yield the items while reporting progress, for a loop that spends about the same time on each."""
    with progress(label, len(items), in_parts=in_parts) as update:
        for done, item in enumerate(items, start=1):
            yield item
            update(done, "")


def tracked_map(
    label: str,
    function: Callable[[Item], Answer],
    items: Sequence[Item],
    mapper: Callable[[Callable[[Item], Answer], Sequence[Item]], Iterable[Answer]],
) -> list[Answer]:
    """Return `list(mapper(function, items))`, reporting progress as each call ends, in whichever thread."""
    done = itertools.count(1)
    with progress(label, len(items)) as update:

        def call_and_count(item: Item) -> Answer:
            answer = function(item)
            update(next(done), "")
            return answer

        return list(mapper(call_and_count, items))
