"""The shared thread pool for work that releases the GIL, and the limit on BLAS threads.

The GIL is Python's global interpreter lock, and BLAS is the linear-algebra library under NumPy and SciPy. A
task is *abandoned* once the `thread_map` that started it has ended with an error or an interrupt.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Answer = TypeVar("Answer")


class _ProcessState:
    """The pool, the threads that are running a task, and the active limits on BLAS threads."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool: ThreadPoolExecutor | None = None
        self.busy_threads: set[int] = set()
        self.blas_limit_count = 0
        self.blas_limits = ExitStack()


class _ThreadState(threading.local):
    """The state that each thread keeps for itself."""

    is_serial = False
    """Whether `thread_map` runs its tasks in this thread instead of in the pool."""
    abandoned: threading.Event | None = None
    """In a thread of the pool, the event that is set when the current task's result is no longer awaited."""


_state = _ProcessState()
_this_thread = _ThreadState()

if hasattr(os, "register_at_fork"):  # a child inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=lambda: _ProcessState.__init__(_state))


def core_count() -> int:
    """Return the number of cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas_controller(scipy_loaded: bool) -> ThreadpoolController:
    """Return the controller of the loaded BLAS libraries. It is cached, as finding them takes milliseconds.

    SciPy brings a BLAS of its own, so `scipy_loaded` is a cache key that forces a second search.
    """
    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, so that small matrices run faster and sums do not depend on the core count.

    The limit applies to the whole process, and is lifted when the last of any concurrent blocks ends.
    """
    with _state.lock:
        controller = _blas_controller("scipy.linalg" in sys.modules)
        _state.blas_limits.enter_context(controller.limit(limits=1, user_api="blas"))
        _state.blas_limit_count += 1
    try:
        yield
    finally:
        with _state.lock:
            _state.blas_limit_count -= 1
            if not _state.blas_limit_count:
                _state.blas_limits.close()


@contextmanager
def serially() -> Iterator[None]:
    """Run the block on one core: `thread_map` becomes a plain loop, and BLAS uses one thread."""
    was_serial = _this_thread.is_serial
    _this_thread.is_serial = True
    try:
        with single_blas_thread():
            yield
    finally:
        _this_thread.is_serial = was_serial


def thread_map(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """Return `[function(item) for item in items]`, computed on all cores with one BLAS thread each.

    Inside `serially` or another `thread_map`, this is a plain loop. An interrupt is raised at once, and a
    task's error as soon as the tasks before it have finished. Tasks that have not begun are then dropped, and
    running tasks end at their next call of `stop_if_abandoned`.
    """
    tasks = list(items)
    if _this_thread.is_serial:
        return [function(task) for task in tasks]
    with single_blas_thread():
        if len(tasks) < 2 or core_count() == 1:
            return [function(task) for task in tasks]
        with _state.lock:
            if _state.pool is None:
                _state.pool = ThreadPoolExecutor(core_count(), "fabkit")
        abandoned = threading.Event()

        def work(task: Item) -> Answer:
            _this_thread.is_serial = True  # a nested map must not wait for the pool that it occupies
            _this_thread.abandoned = abandoned
            _state.busy_threads.add(threading.get_ident())
            try:
                stop_if_abandoned()
                return function(task)
            finally:
                _state.busy_threads.discard(threading.get_ident())

        try:
            return list(_state.pool.map(work, tasks))
        finally:
            abandoned.set()


def stop_if_abandoned() -> None:
    """Raise `CancelledError` if this thread's task is abandoned. Long loops call this at every step."""
    if _this_thread.abandoned and _this_thread.abandoned.is_set():
        raise CancelledError


def threads_are_working() -> bool:
    """Return whether a task is still running in the pool. Python would wait for it before exiting."""
    return bool(_state.busy_threads)
