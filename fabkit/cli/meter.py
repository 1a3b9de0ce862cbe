"""Displaying progress on stderr: as a bar on a terminal, or as an occasional line in a log.

A *stage* is one piece of work that `fabkit.core.progress` has announced. Stages nest, and are listed with the
outermost first. An *estimate* is a stage's remaining time. A separate thread updates the display, so the
elapsed time advances even during a long step.
"""

import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from time import monotonic

from fabkit.core.progress import Stage, display
from fabkit.core.text import printable

FIRST_LINE_S = 3.0
"""The time before the first line in a log, so that a short command prints none."""
_NEXT_LINE_S = 10.0
"""The shortest regular interval between lines of a log.

In a long run, the interval is a twentieth of the elapsed time, up to a minute, to keep the log short.
"""
_TICK_S = 0.25
"""How often the display looks at the stages."""
_MIN_STAGE_AGE_S = 0.5
"""A younger stage is not shown, since it has no estimate yet and may end before it can be read."""


@contextmanager
def show_progress() -> Iterator[None]:
    """Display the progress of the stages that are announced within the block."""
    stages: list[Stage] = []
    finished = threading.Event()
    show = _show_bar if sys.stderr.isatty() else _show_lines

    def watch() -> None:
        with suppress(OSError, ValueError):  # a closed stderr must not end the work
            show(stages, finished)

    token, watcher = display.set(stages), threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        finished.set()
        display.reset(token)
        watcher.join()


def _show_bar(stages: list[Stage], finished: threading.Event) -> None:
    """Update a progress bar until `finished` is set. It appears only if the work lasts a second."""
    start_time = monotonic()
    if finished.wait(2 * _MIN_STAGE_AGE_S):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    columns = BarColumn(12), TextColumn("{task.description}", markup=False)
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("", total=1)
        while not finished.is_set():
            visible = _visible_stages(stages)
            line = status_line(visible, monotonic() - start_time)
            bar.update(task, completed=visible[0].fraction_done if visible else 0, description=line)
            finished.wait(_TICK_S)


def _show_lines(stages: list[Stage], finished: threading.Event) -> None:
    """Print status lines until `finished` is set.

    A line without an estimate of the remaining time is delayed by `FIRST_LINE_S`. If there is still none, the
    line is printed, and another follows as soon as there is an estimate.
    """
    start_time, due, owes_estimate = monotonic(), FIRST_LINE_S, False
    while not finished.wait(_TICK_S):
        age, visible = monotonic() - start_time, _visible_stages(stages)
        has_estimate = any(stage.seconds_left() is not None for stage in visible)
        if (owes_estimate or age >= due) if has_estimate else age >= due + FIRST_LINE_S:
            print(status_line(visible, age), file=sys.stderr, flush=True)
            due, owes_estimate = age + max(_NEXT_LINE_S, min(age / 20, 60)), not has_estimate


def _visible_stages(stages: list[Stage]) -> list[Stage]:
    """Return the stages that are old enough to show, from a copy of the list, which other threads change."""
    return [stage for stage in stages.copy() if monotonic() - stage.start_time >= _MIN_STAGE_AGE_S]


def status_line(stages: Sequence[Stage], age_s: float) -> str:
    """Return the elapsed time and the stages, from the outermost to the first that has an estimate."""
    parts = []
    for stage in stages:
        parts.append(f"{stage.label}: {stage.fraction_done:.0%} {stage.remark}".rstrip())
        if (left := stage.seconds_left()) is not None:
            parts[-1] += f", {'up to' if stage.may_end_early else 'about'} {_format_estimate(left)} left"
            break
    minutes, seconds = divmod(int(age_s), 60)
    return printable(f"[{minutes}:{seconds:02}] {'; '.join(parts) or 'Working'}")


def _format_estimate(seconds: float) -> str:
    """Return a rough time in seconds, minutes or hours, changing unit at 100 s and at 100 min."""
    if seconds < 100:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 6000 else f"{seconds / 3600:,.1f} h"
