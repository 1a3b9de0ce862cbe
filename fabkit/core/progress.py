"""Progress of long work. It is silent unless the command line installs a display.

Count work in units of about equal cost, since the time left is extrapolated from them. Stages may nest.
"""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from time import monotonic

from fabkit.core.threads import Answer, Item

Update = Callable[[float, str], None]
"""Takes the amount done so far, and a short remark such as the best score."""

_SETTLING_S = 1.0
"""What is done this early may have come from a checkpoint, and sets no pace once there is more."""


@dataclass(eq=False)
class Stage:
    """Work under way. See `progress`."""

    label: str
    total: float
    may_end_early: bool
    in_parts: bool
    began: float
    done: float = 0.0
    remark: str = ""
    head_start: tuple[float, float] = (0.0, 0.0)
    """The stage's age in seconds, and the amount done, at its last early update."""
    whole: "tuple[Stage, float] | None" = None
    """The stage of which this is one part, and what that had done before."""

    @property
    def share(self) -> float:
        return min(self.done / self.total, 1.0) if self.total else 1.0

    def update(self, done: float, remark: str) -> None:
        self.done, self.remark, age = done, remark, monotonic() - self.began
        if age < _SETTLING_S:
            self.head_start = age, done
        if self.whole:
            self.whole[0].update(self.whole[1] + self.share, remark)

    def seconds_left(self) -> float | None:
        """At the pace so far. None until something is done, and once all is."""
        done = self.done
        since, before = self.head_start if done > self.head_start[1] else (0.0, 0.0)
        if not before < done < self.total:
            return None
        return (monotonic() - self.began - since) * (self.total - done) / (done - before)


display: ContextVar[list[Stage] | None] = ContextVar("display", default=None)
"""The stages that a display shows, from the outermost in."""


@contextmanager
def progress(
    label: str, total: float, *, may_end_early: bool = False, in_parts: bool = False
) -> Iterator[Update]:
    """Announce work of size `total`, and yield the function that reports on it, from any thread.

    If it `may_end_early`, the total is only an upper bound. If it is `in_parts`, each unit of it is one inner
    stage, whose progress then counts as its own.
    """
    stage = Stage(label, total, may_end_early, in_parts, monotonic())
    stages = display.get()
    if stages is None:
        stages = []
    if stages and stages[-1].in_parts:
        stage.whole = stages[-1], stages[-1].done
    stages.append(stage)
    try:
        yield stage.update
    finally:
        stages.remove(stage)


def tracked(label: str, items: Collection[Item], *, in_parts: bool = False) -> Iterator[Item]:
    """The items, for a loop that spends about as long on each."""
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
    """`mapper(function, items)`, counting each call as it ends, in whichever thread."""
    done = itertools.count(1)
    with progress(label, len(items)) as update:

        def counted(item: Item) -> Answer:
            answer = function(item)
            update(next(done), "")
            return answer

        return list(mapper(counted, items))
