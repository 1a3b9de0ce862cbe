"""Showing progress: a bar on a terminal, and a line every few seconds in a log.

A thread of its own keeps the time, so a long step that reports nothing is not silent either.
"""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from time import monotonic

from fabkit.core.progress import Stage, display
from fabkit.core.text import printable

FIRST_LINE_S = 3.0
_NEXT_LINE_S = 10.0
_TICK_S = 0.25
_BRIEF_S = 0.5
"""A stage younger than this has no pace yet, and may be over before it is read."""


@contextmanager
def progress_shown() -> Iterator[None]:
    """Show the stages of the block's work on stderr."""
    stages: list[Stage] = []
    over = threading.Event()
    show = _on_terminal if sys.stderr.isatty() else _in_log

    def watch() -> None:
        with suppress(OSError, ValueError):  # a closed stderr must not end the work
            show(stages, over)

    token, watcher = display.set(stages), threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        over.set()
        display.reset(token)
        watcher.join()


def _on_terminal(stages: list[Stage], over: threading.Event) -> None:
    began = monotonic()
    if over.wait(2 * _BRIEF_S):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(12), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)
        while not over.is_set():
            shown = _settled(stages)
            line = status_line(shown, monotonic() - began)
            bar.update(task, completed=shown[0].share if shown else 0, description=line)
            over.wait(_TICK_S)


def _in_log(stages: list[Stage], over: threading.Event) -> None:
    """A line that would have no estimate waits a little for one, and is followed up as soon as there is."""
    began, due, is_owed = monotonic(), FIRST_LINE_S, False
    while not over.wait(_TICK_S):
        age, shown = monotonic() - began, _settled(stages)
        has_estimate = any(stage.seconds_left() is not None for stage in shown)
        if (is_owed or age >= due) if has_estimate else age >= due + FIRST_LINE_S:
            print(status_line(shown, age), file=sys.stderr, flush=True)
            due, is_owed = age + max(_NEXT_LINE_S, min(age / 20, 60)), not has_estimate


def _settled(stages: list[Stage]) -> list[Stage]:
    return [stage for stage in stages.copy() if monotonic() - stage.began >= _BRIEF_S]


def status_line(stages: Sequence[Stage], age_s: float) -> str:
    """The time so far, and the stages from the outermost down to the first that has an estimate."""
    parts = []
    for stage in stages:
        parts.append(f"{stage.label}: {stage.share:.0%} {stage.remark}".rstrip())
        if (left := stage.seconds_left()) is not None:
            parts[-1] += f", {'up to' if stage.may_end_early else 'about'} {_duration(left)} left"
            break
    minutes, seconds = divmod(int(age_s), 60)
    return printable(f"[{minutes}:{seconds:02}] {'; '.join(parts) or 'Working'}")


def _duration(seconds: float) -> str:
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
