"""One pool of threads for work that releases the GIL."""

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


class _State:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.pool: ThreadPoolExecutor | None = None
        self.working: set[int] = set()
        self.blas_users = 0
        self.blas_limits = ExitStack()


class _ThreadState(threading.local):
    is_serial = False
    abandoned: threading.Event | None = None


_state = _State()
_this_thread = _ThreadState()

if hasattr(os, "register_at_fork"):  # a child inherits the pool, but none of its threads
    os.register_at_fork(after_in_child=lambda: _State.__init__(_state))


def core_count() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _controller(scipy_loaded: bool) -> ThreadpoolController:
    """Finding the libraries takes milliseconds. scipy brings its own, so look again once it is there."""
    return ThreadpoolController()


@contextmanager
def single_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: small matrices run faster, and sums do not depend on the core count."""
    with _state.lock:
        controller = _controller("scipy.linalg" in sys.modules)
        _state.blas_limits.enter_context(controller.limit(limits=1, user_api="blas"))
        _state.blas_users += 1
    try:
        yield
    finally:
        with _state.lock:
            _state.blas_users -= 1
            if not _state.blas_users:
                _state.blas_limits.close()


@contextmanager
def serially() -> Iterator[None]:
    """Keep this thread's work on one core for the length of the block."""
    before = _this_thread.is_serial
    _this_thread.is_serial = True
    try:
        with single_blas_thread():
            yield
    finally:
        _this_thread.is_serial = before


def thread_map(function: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """`[function(item) for item in items]`, on all cores.

    An error or an interrupt is raised at once. Tasks that have not begun are dropped, and those under way end
    at their next `stop_if_abandoned`.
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
            _state.working.add(threading.get_ident())
            try:
                stop_if_abandoned()
                return function(task)
            finally:
                _state.working.discard(threading.get_ident())

        try:
            return list(_state.pool.map(work, tasks))
        finally:
            abandoned.set()


def stop_if_abandoned() -> None:
    """End a task of `thread_map` that nobody waits for any more. A long loop calls this at each step."""
    if _this_thread.abandoned and _this_thread.abandoned.is_set():
        raise CancelledError


def threads_are_working() -> bool:
    """Whether a task is under way. Python would wait for it before it exits."""
    return bool(_state.working)
