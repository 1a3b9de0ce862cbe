"""Tasks for the tests of the parallel map. Workers import this module, so it stays light."""

import os
import time
from pathlib import Path


def square(number):
    return number * number


def slow_square(number):
    time.sleep(0.02 * (3 - number % 4))  # later tasks finish first
    return number * number


def blas_threads(_):
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_info

    return os.getpid(), {library["num_threads"] for library in threadpool_info()}


def die_once(marker, function, item):
    """The first process to get here with the marker file present dies without a word."""
    try:
        Path(marker).unlink()
    except FileNotFoundError:
        return function(item)
    os._exit(9)


def die(_):
    os._exit(9)


def sleep_in(folder):
    (Path(folder) / str(os.getpid())).touch()
    time.sleep(600)


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)
