"""Timing, memory and Markdown tables."""

import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence


def best_time(function: Callable[[], object], repeats: int = 5) -> float:
    """The shortest wall time of several calls, in seconds."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return min(times)


def peak_memory_mb(code: str) -> float:
    """The peak resident memory of a fresh Python that runs `code`, on Linux.

    getrusage would not do: a child starts with its parent's peak.
    """
    probe = "\nprint(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
    done = subprocess.run([sys.executable, "-c", code + probe], check=True, capture_output=True, text=True)
    return int(done.stdout.split()[-1]) * 1024 / 1e6


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)
