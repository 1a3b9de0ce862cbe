"""The parallel map, which yields ordered results from local worker processes or from a Dask cluster.

The mapped function must be defined at module level (or be a `functools.partial` of such a function), and
its items must be plain data. It runs with one BLAS thread everywhere, so its result does not depend on
where it runs.
"""

import logging
import os
import pkgutil
import signal
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager, suppress
from typing import Any

from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.threads import Answer, Item, serially, single_blas_thread
from fabkit.core.version import __version__

MAX_WORKERS = 256
"""The largest number of local processes. It guards against a mistyped count."""
MAX_WORKER_DEATHS = 3
"""After this many worker deaths while one task is awaited, that task is taken to be the cause.

Three allows for one accident, one ordinary retry, and a last attempt in which the task runs alone.
"""
TASKS_AHEAD = 8
"""The number of tasks submitted per worker, so that one slow task does not leave the other workers idle.

A longer queue wastes more work when the caller stops early. The value is a heuristic, and affects no result.
"""

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
"""The environment variables that set the number of threads of the common BLAS libraries."""

Job = Callable[[], list[Any]]
"""A task: a picklable callable without arguments, which returns a list of results."""

CONNECT_TIMEOUT_S = 5.0
"""How long connecting or disconnecting may take. A mistyped address is reported after this time."""
NO_WORKERS_TIMEOUT_S = 60.0
"""How long a cluster may have no workers before the run gives up. It leaves time for them to restart."""
POLL_INTERVAL_S = 1.0
"""How often the workers are counted again while tasks are running."""

_RESUME_ADVICE = "The same command resumes the run."


class Pool:
    """Worker processes for the duration of a `with` block. Local workers start when they are first needed.

    `workers` defaults to the number of cores, and 1 means this process. `scheduler` is the address of a Dask
    cluster to use instead. If neither is given, a map runs in this process until `serial_time_s` seconds have
    passed and at least as many are estimated to remain, so a short map starts no workers.
    """

    def __init__(
        self, workers: int | None = None, scheduler: str | None = None, serial_time_s: float = 0.0
    ) -> None:
        if workers is not None and not 1 <= workers <= MAX_WORKERS:
            raise InputError(f"workers is {workers}. Give a number from 1 to {MAX_WORKERS}.")
        if workers is not None and scheduler is not None:
            raise InputError(
                f"A cluster brings its own workers. Give {option('workers')} or {option('scheduler')}, not "
                "both."
            )
        self._serial_time_s = serial_time_s if workers is None and scheduler is None else 0.0
        self._backend = _LocalProcesses(workers) if scheduler is None else Cluster(scheduler)

    def __enter__(self) -> "Pool":
        return self

    def __exit__(self, *exception: object) -> None:
        self._backend.close()

    def map(
        self, function: Callable[[Item], Answer], items: Sequence[Item], batch: int = 1
    ) -> Generator[Answer, None, None]:
        """Yield `function(item)` for each item, in order, as the results arrive. The caller may stop early.

        A task holds up to `batch` items. If its worker dies, the task is run again.
        """
        done, item_time, start_time = 0, 0.0, time.monotonic()
        while done < len(items):
            if min(time.monotonic() - start_time, item_time * (len(items) - done)) >= self._serial_time_s:
                break
            item_start = time.monotonic()
            with _reproducible_blas():
                result = function(items[done])
            done, item_time = done + 1, time.monotonic() - item_start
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
        with _reproducible_blas(), serially():
            return [self.function(item) for item in self.items]

    def __str__(self) -> str:
        """Return the name under which Dask lists the task."""
        return "fabkit"


@contextmanager
def _reproducible_blas() -> Iterator[None]:
    """Limit the BLAS libraries of both NumPy and SciPy to one thread, so that sums have a fixed order."""
    if any(os.environ.get(name) != "1" for name in THREAD_VARIABLES):
        import scipy.linalg  # noqa: F401  (it brings a BLAS of its own, which must be loaded to be limited)

    with single_blas_thread():
        yield


def _count_cores() -> int:
    from joblib import cpu_count  # it respects CPU affinity and a container's quota

    return min(int(cpu_count()), MAX_WORKERS)


class _LocalProcesses:
    """Up to `size` local workers, spawned by joblib's loky, which does not re-import the user's script.

    If `size` is None, there is one for each core.
    """

    def __init__(self, size: int | None) -> None:
        self.size = size or _count_cores()
        self._executor: Any = None
        self._worker_count = 0
        self._parent_pipe: tuple[Any, ...] = ()

    def run(self, tasks: Sequence[Job]) -> Generator[list[Any], None, None]:
        """Yield the result of each task in order, restarting the workers if one of them dies."""
        if self.size == 1 or (len(tasks) == 1 and self._executor is None):
            yield from (task() for task in tasks)
            return
        from joblib.externals.loky import BrokenProcessPool

        futures: deque[Any] = deque()
        done = deaths = 0
        try:
            while done < len(tasks):
                try:
                    self._ensure_workers(min(self.size, len(tasks)))
                    # On its last attempt the task runs alone, which also gives it all the memory.
                    queue_length = 1 if deaths >= MAX_WORKER_DEATHS - 1 else TASKS_AHEAD * self.size
                    for task in tasks[done + len(futures) : done + queue_length]:
                        with _defer_interrupts():
                            futures.append(self._executor.submit(task))
                    results = futures.popleft().result()
                except BrokenProcessPool as error:
                    futures.clear()
                    self.close()
                    deaths += 1
                    if deaths == MAX_WORKER_DEATHS:
                        raise ChildProcessError(
                            f"A worker process died {deaths} times on the same task, most likely for want of "
                            f"memory. Make the job smaller, or run it with {option('workers', 1)} to see "
                            "the cause."
                        ) from error
                    continue
                done, deaths = done + 1, 0
                yield results
        finally:
            if futures:
                self.close()

    def _ensure_workers(self, count: int) -> None:
        """Start `count` workers in place of the present ones, unless at least that many are running."""
        if count <= self._worker_count:
            return
        from multiprocessing import Pipe, resource_tracker

        from joblib.externals.loky import ProcessPoolExecutor

        self.close()
        if os.name == "posix":
            resource_tracker.ensure_running()  # started later, it would unblock SIGINT
        # loky replaces a worker whose memory has grown, which loses nothing.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs were given", UserWarning)
        self._parent_pipe = Pipe(duplex=False)
        self._executor = ProcessPoolExecutor(
            count,
            initializer=_prepare_worker,
            initargs=self._parent_pipe[:1],
            env=dict.fromkeys((*THREAD_VARIABLES, "PYTHONSAFEPATH"), "1"),
        )
        self._worker_count = count

    def close(self) -> None:
        """Kill the workers, and drop their unfinished tasks."""
        if self._executor is not None:
            self._executor.shutdown(kill_workers=True)
        for end in self._parent_pipe:
            end.close()
        self._executor, self._worker_count, self._parent_pipe = None, 0, ()


@contextmanager
def _defer_interrupts() -> Iterator[None]:
    """Block SIGINT (Ctrl-C) until the block ends.

    Workers that are spawned meanwhile inherit the signal mask, so only their parent responds to an interrupt.
    """
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    previous_mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous_mask)


def _prepare_worker(parent_pipe: Any) -> None:
    """Make this worker ignore Ctrl-C, and exit as soon as its parent does.

    The parent holds the other end of `parent_pipe`, so the pipe closes however the parent ends.
    """

    def exit_with_parent() -> None:
        with suppress(EOFError, OSError):
            parent_pipe.recv_bytes()
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()


class Cluster:
    """A connection to a Dask scheduler. Dask itself reruns the tasks of a worker that is lost.

    At most `TASKS_AHEAD` tasks per worker thread are submitted at any time.
    """

    def __init__(self, address: str) -> None:
        self._address = address
        self._client = _connect(address)
        try:
            self._wait_for_workers()
            self._check_versions()
        except OSError as error:
            self.close()
            raise InputError(str(error)) from None
        except BaseException:
            self.close()
            raise

    @property
    def size(self) -> int:
        """The number of tasks that can run at once."""
        return max(1, self._count_threads())

    def run(self, tasks: Sequence[Job]) -> Generator[list[Any], None, None]:
        """Yield the result of each task, in the order of the tasks."""
        futures: deque[Any] = deque()  # Dask cancels a task once nothing refers to its future
        queue_length, counted_at = TASKS_AHEAD * self.size, time.monotonic()
        for done in range(len(tasks)):
            if time.monotonic() - counted_at > POLL_INTERVAL_S:  # workers may have joined
                queue_length, counted_at = TASKS_AHEAD * self.size, time.monotonic()
            for task in tasks[done + len(futures) : done + queue_length]:
                self._check_connection()
                futures.append(self._client.submit(task, pure=False))
            yield self._await_result(futures.popleft())

    def close(self) -> None:
        """Disconnect from the scheduler, which cancels the unfinished tasks."""
        logger = logging.getLogger("distributed.client")  # it logs a traceback if the scheduler is gone
        was_disabled, logger.disabled = logger.disabled, True
        try:
            with suppress(OSError):
                self._client.close(timeout=CONNECT_TIMEOUT_S)
        finally:
            logger.disabled = was_disabled

    def _await_result(self, future: Any) -> list[Any]:
        """Return a future's result, checking while it is pending that the cluster still has workers."""
        from distributed import KilledWorker

        while True:
            try:
                return list(future.result(timeout=POLL_INTERVAL_S))
            except TimeoutError:
                if future.status == "error":
                    future.result()
                self._wait_for_workers()
            except KilledWorker:
                raise ChildProcessError(
                    "Several of the cluster's workers died on the same task, most likely for want of memory. "
                    f"Raise their memory limit. {_RESUME_ADVICE}"
                ) from None
            except CancelledError:
                raise self._lost_scheduler_error() from None

    def _lost_scheduler_error(self) -> ConnectionError:
        return ConnectionError(f"The scheduler at {self._address} was lost. Start it again. {_RESUME_ADVICE}")

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise self._lost_scheduler_error()

    def _count_threads(self) -> int:
        """Return the total number of threads of the cluster's workers."""
        self._check_connection()
        try:
            return int(sum(self._client.nthreads().values()))
        except (OSError, CancelledError):
            raise self._lost_scheduler_error() from None

    def _wait_for_workers(self) -> None:
        """Block until the cluster has a worker, or raise `ConnectionError` after the timeout."""
        deadline = time.monotonic() + NO_WORKERS_TIMEOUT_S
        while not self._count_threads():
            if time.monotonic() > deadline:
                raise ConnectionError(
                    f"The scheduler at {self._address} has had no workers for {NO_WORKERS_TIMEOUT_S:g} s. "
                    f"Start some with `dask worker {self._address}`, then give the same command again."
                )
            time.sleep(0.1)

    def _check_versions(self) -> None:
        """Raise `InputError` unless the scheduler and all workers run this release of fabkit.

        Another release might score a design differently, and nothing would reveal it.
        """
        version_query = (pkgutil.resolve_name, "fabkit.core.version:__version__")
        answers = self._client.run(*version_query, on_error="return")
        versions = {f"worker {name}": answer for name, answer in answers.items()}
        try:
            versions["scheduler"] = self._client.run_on_scheduler(*version_query)
        except ImportError as error:
            versions["scheduler"] = error
        for machine, version in versions.items():
            if version != __version__ and not isinstance(version, OSError):  # OSError: it has just left
                found = f"fabkit {version}" if isinstance(version, str) else "no fabkit"
                raise InputError(
                    f"The cluster's {machine} has {found}. "
                    f"Install fabkit-photonics[cluster]=={__version__} on every machine of the cluster."
                )


def _connect(address: str) -> Any:
    """Return a Dask client for the scheduler at `address`, or raise `InputError` if none answers."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            f"{option('scheduler')} needs Dask, which is not installed. Install fabkit-photonics[cluster], "
            f"or leave {option('scheduler')} out to use this machine's cores."
        ) from None
    advice = "Give the address that `dask scheduler` prints, such as tcp://127.0.0.1:8786."
    host, _, port = address.split("://")[-1].rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 65536:
        raise InputError(f"{address!r} is not a scheduler's address. {advice}")
    try:
        return Client(address, timeout=CONNECT_TIMEOUT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError):
        raise InputError(
            f"No Dask scheduler answers at {address}. Check that it is running. {advice}"
        ) from None
