"""Running the parallel map's tasks on a Dask cluster that the user started."""

import logging
import pkgutil
import time
from collections import deque
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import Any

from fabkit.core.errors import InputError
from fabkit.core.options import option
from fabkit.core.version import __version__

Job = Callable[[], list[Any]]

CONNECT_S = 5.0
NO_WORKERS_S = 60.0
"""How long a cluster may be without any worker before the run gives up."""
POLL_S = 1.0

_RESUME = "The same command resumes the run."


class Cluster:
    """A connection to a scheduler. Dask itself runs a lost worker's tasks again."""

    def __init__(self, address: str, tasks_ahead: int) -> None:
        self._address = address
        self._tasks_ahead = tasks_ahead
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
        return max(1, self._count_threads())

    def run(self, tasks: Sequence[Job]) -> Generator[list[Any], None, None]:
        futures: deque[Any] = deque()  # Dask cancels a task once nothing refers to its future
        ahead, counted = self._tasks_ahead * self.size, time.monotonic()
        for done in range(len(tasks)):
            if time.monotonic() - counted > POLL_S:  # workers may have joined
                ahead, counted = self._tasks_ahead * self.size, time.monotonic()
            for task in tasks[done + len(futures) : done + ahead]:
                self._check_connection()
                futures.append(self._client.submit(task, pure=False))
            yield self._result(futures.popleft())

    def close(self) -> None:
        logger = logging.getLogger("distributed.client")  # it logs a traceback if the scheduler is gone
        was_disabled, logger.disabled = logger.disabled, True
        try:
            with suppress(OSError):
                self._client.close(timeout=CONNECT_S)
        finally:
            logger.disabled = was_disabled

    def _result(self, future: Any) -> list[Any]:
        from distributed import KilledWorker

        while True:
            try:
                return list(future.result(timeout=POLL_S))
            except TimeoutError:
                if future.status == "error":
                    future.result()
                self._wait_for_workers()
            except KilledWorker:
                raise ChildProcessError(
                    "Several of the cluster's workers died on the same task, most likely for want of memory. "
                    f"Raise their memory limit. {_RESUME}"
                ) from None
            except CancelledError:
                raise self._lost() from None

    def _lost(self) -> ConnectionError:
        return ConnectionError(f"The scheduler at {self._address} was lost. Start it again. {_RESUME}")

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise self._lost()

    def _count_threads(self) -> int:
        self._check_connection()
        try:
            return int(sum(self._client.nthreads().values()))
        except (OSError, CancelledError):
            raise self._lost() from None

    def _wait_for_workers(self) -> None:
        deadline = time.monotonic() + NO_WORKERS_S
        while not self._count_threads():
            if time.monotonic() > deadline:
                raise ConnectionError(
                    f"The scheduler at {self._address} has had no workers for {NO_WORKERS_S:g} s. "
                    f"Start some with `dask worker {self._address}`, then give the same command again."
                )
            time.sleep(0.1)

    def _check_versions(self) -> None:
        """Another release might score a design differently, and nobody would know."""
        question = (pkgutil.resolve_name, "fabkit.core.version:__version__")
        answers = self._client.run(*question, on_error="return")
        versions = {f"worker {name}": answer for name, answer in answers.items()}
        try:
            versions["scheduler"] = self._client.run_on_scheduler(*question)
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
        return Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError, TypeError):
        raise InputError(
            f"No Dask scheduler answers at {address}. Check that it is running. {advice}"
        ) from None
