import io
import sys
import time

import pytest

from fabkit.cli import meter
from fabkit.cli.meter import show_progress, status_line
from fabkit.core.progress import display, progress, tracked


@pytest.fixture
def clock(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("fabkit.core.progress.monotonic", lambda: now[0])
    token = display.set([])
    yield now
    display.reset(token)


def test_the_estimate_is_that_of_the_outermost_stage_with_a_pace(clock):
    with progress("Sweeping", 40) as outer, progress("Bands", 10, may_end_early=True) as inner:
        clock[0] = 4
        inner(2, "TE\x1b")
        assert status_line(display.get(), 64) == "[1:04] Sweeping: 0%; Bands: 20% TE?, up to 16 s left"
        clock[0] = 20
        outer(1, "")
        assert status_line(display.get(), 20) == "[0:20] Sweeping: 2%, about 13 min left"
    assert status_line(display.get(), 21) == "[0:21] Working"


def test_points_from_a_checkpoint_set_no_pace(clock):
    for point in tracked("Sweeping", range(1000)):
        if point == 902:
            assert status_line(display.get(), 0).endswith("90%, about 2.7 h left")
        clock[0] += 100 * (point >= 900)
    assert display.get() == []


@pytest.mark.parametrize("is_terminal", [False, True])
def test_a_step_that_reports_nothing_is_not_silent(monkeypatch, is_terminal):
    stream = io.StringIO()
    stream.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    for name in ("FIRST_LINE_S", "_TICK_S", "_MIN_STAGE_AGE_S"):
        monkeypatch.setattr(meter, name, 0.01)
    with show_progress(), progress("Solving", 2) as update:
        for awaited in ("Solving: 0%", "Solving: 50%, about"):
            for _ in range(3000):
                if awaited in stream.getvalue():
                    break
                time.sleep(0.01)
            assert awaited in stream.getvalue()
            update(1, "")
