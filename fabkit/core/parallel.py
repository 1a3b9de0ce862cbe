"""The one parallel map: ordered results from local worker processes or from a Dask cluster.

A task is a module-level function (or a `functools.partial` of one) and plain data. It runs with one
BLAS thread wherever it lands, so that its result does not depend on where that is.
"""

import os
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from typing import Any

from fabkit.core.cluster import Cluster, Job
from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.threads import Answer, Item, serially, single_blas_thread

MAX_WORKERS = 256
MAX_LOSSES = 3
"""A task that is under way at this many deaths of a worker is taken to be their cause."""
TASKS_AHEAD = 8
"""Tasks handed out for each worker, so that one slow task does not leave the others idle."""

ONE_THREAD = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


class Pool:
    """Workers for the length of a `with` block. Local ones start when first needed.

    `workers` defaults to all cores, and 1 means this process. With that default, a map stays in this
    process until `head_start_s` seconds have passed and as many remain, so a short one starts no workers.
    """

    def __init__(
        self, workers: int | None = None, scheduler: str | None = None, head_start_s: float = 0.0
    ) -> None:
        if workers is not None and not 1 <= workers <= MAX_WORKERS:
            raise InputError(f"workers is {workers}. Give a number from 1 to {MAX_WORKERS}.")
        if workers is not None and scheduler is not None:
            raise InputError(
                f"A cluster brings its own workers. Give {option('workers')} or {option('scheduler')}, not "
                "both."
            )
        self._head_start_s = head_start_s if workers is None and scheduler is None else 0.0
        self._backend = (
            _Processes(workers or _count_cores()) if scheduler is None else Cluster(scheduler, TASKS_AHEAD)
        )

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *exception: object) -> None:
        self._backend.close()

    def map(
        self, function: Callable[[Item], Answer], items: Sequence[Item], batch: int = 1
    ) -> Generator[Answer, None, None]:
        """Yield `function(item)` for each item, in order, as it arrives. The caller may stop early.

        Items travel up to `batch` at a time. A task whose worker is lost runs again.
        """
        done, pace, began = 0, 0.0, time.monotonic()
        while done < len(items):
            if min(time.monotonic() - began, pace * (len(items) - done)) >= self._head_start_s:
                break
            before = time.monotonic()
            with _repeatable_sums():
                result = function(items[done])
            done, pace = done + 1, time.monotonic() - before
            yield result
        if done == len(items):
            return
        batch = max(1, min(batch, (len(items) - done) // self._backend.size))
        tasks = [_Batch(function, items[start : start + batch]) for start in range(done, len(items), batch)]
        with closing(self._backend.run(tasks)) as batches:
            for results in batches:
                yield from results


class _Batch:
    """A function and some of its items, as one callable that a worker runs on a single core.

    It is an opaque object because Dask would search plain arguments for its own keys and futures.
    """

    def __init__(self, function: Callable[[Any], Any], items: Sequence[Any]) -> None:
        self.function = function
        self.items = items

    def __call__(self) -> list[Any]:
        with _repeatable_sums(), serially():
            return [self.function(item) for item in self.items]

    def __str__(self) -> str:
        """Return the name under which Dask lists the task."""
        return "fabkit"


@contextmanager
def _repeatable_sums() -> Iterator[None]:
    if any(os.environ.get(name) != "1" for name in ONE_THREAD):
        import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be limited)

    with single_blas_thread():
        yield


def _count_cores() -> int:
    from joblib import cpu_count  # heeds affinity and a container's quota

    return min(int(cpu_count()), MAX_WORKERS)


class _Processes:
    """Spawned workers from joblib's loky, which never imports the user's script again."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._executor: Any = None
        self._started = 0
        self._lifeline: tuple[Any, ...] = ()

    def run(self, tasks: Sequence[Job]) -> Generator[list[Any], None, None]:
        if self.size == 1 or (len(tasks) == 1 and self._executor is None):
            yield from (task() for task in tasks)
            return
        from joblib.externals.loky import BrokenProcessPool

        futures: deque[Any] = deque()
        done = losses = 0
        try:
            while done < len(tasks):
                try:
                    self._start(min(self.size, len(tasks)))
                    # After repeated losses the task runs alone, which also gives it all the memory.
                    ahead = 1 if losses >= MAX_LOSSES - 1 else TASKS_AHEAD * self.size
                    for task in tasks[done + len(futures) : done + ahead]:
                        with _interrupts_held():
                            futures.append(self._executor.submit(task))
                    results = futures.popleft().result()
                except BrokenProcessPool as error:
                    futures.clear()
                    self.close()
                    losses += 1
                    if losses == MAX_LOSSES:
                        raise ChildProcessError(
                            f"A worker process died {losses} times on the same task, most likely for want of "
                            f"memory. Make the job smaller, or run it with {option('workers', 1)} to see "
                            "the cause."
                        ) from error
                    continue
                done, losses = done + 1, 0
                yield results
        finally:
            if futures:
                self.close()

    def _start(self, count: int) -> None:
        if count <= self._started:
            return
        from multiprocessing import Pipe, resource_tracker

        from joblib.externals.loky import ProcessPoolExecutor

        self.close()
        if os.name == "posix":
            resource_tracker.ensure_running()  # started later, it would lift the hold on interrupts
        # loky replaces a worker whose memory has grown, which loses nothing.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs were given", UserWarning)
        self._lifeline = Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(
            count,
            initializer=_prepare_worker,
            initargs=self._lifeline[:1],
            env=dict.fromkeys((*ONE_THREAD, "PYTHONSAFEPATH"), "1"),
        )
        self._started = count

    def close(self) -> None:
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        for end in self._lifeline:
            end.close()
        self._executor, self._started, self._lifeline = None, 0, ()


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Put off Ctrl-C. Workers spawned meanwhile inherit the hold, so only their parent ever answers it."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _prepare_worker(lifeline: Any) -> None:
    """The parent holds the other end of `lifeline`, so the pipe ends however the parent does."""

    def leave_with_parent() -> None:
        with suppress(EOFError, OSError):
            lifeline.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=leave_with_parent, daemon=True).start()
