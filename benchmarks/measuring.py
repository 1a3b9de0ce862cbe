"""Timing, memory and Markdown tables."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TypeVar

Answer = TypeVar("Answer")


def timed(function: Callable[[], Answer], repeats: int = 5) -> tuple[float, Answer]:
    """The median wall time of several calls in seconds, and what the last one gave."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        answer = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), answer


def median_time(function: Callable[[], object], repeats: int = 5) -> float:
    return timed(function, repeats)[0]


def own_peak_mb() -> float:
    """Peak resident memory, on Linux. getrusage would not do: a child starts with its parent's peak."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6


def in_fresh_python(code: str) -> str:
    """The last line that `code` prints."""
    done = subprocess.run([sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True)
    return done.stdout.splitlines()[-1]


def peak_memory_mb(code: str) -> float:
    """The peak resident memory of a fresh Python that runs `code`."""
    return float(in_fresh_python(f"{code}\nfrom {__name__} import own_peak_mb\nprint(own_peak_mb())"))


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
