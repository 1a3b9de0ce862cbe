"""Checkpoints: a journal of finished tasks, from which a search or a sweep resumes.

A search is determined by its seed and by the results of its tasks, so none of its state is saved. When it
is run again, it requests the same tasks, receives the recorded results at once, and continues from where
they end.

Tasks are grouped in named stages. A release that changes the meaning of a stage's results must rename the
stage or change the spec's `edition`, a suffix of every stage name, so that the results are recomputed.
"""

import hashlib
import json
import math
import time
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from fabkit.core.errors import InputError
from fabkit.core.files import read_input, write_atomic
from fabkit.core.json_values import json_value
from fabkit.core.parallel import Pool
from fabkit.core.threads import Item
from fabkit.core.version import __version__

FORMAT_VERSION = 1
"""The version of the checkpoint's file format."""
MAX_CHECKPOINT_BYTES = 500_000_000
"""The size of the largest checkpoint that is read. It bounds memory use."""
MIN_SAVE_INTERVAL_S = 1.0
"""The shortest time between two saves. A longer one writes less often, but a crash loses more work."""
MAX_SAVING_FRACTION = 0.03
"""A large journal is saved less often, so that saving takes at most this fraction of the run time."""

_START_AFRESH = "Delete it to start afresh, or choose another output folder."


@dataclass(frozen=True)
class Resources:
    """Where a computation runs, where it is checkpointed, and what it starts from."""

    workers: int | None = None
    """The number of local processes, or None for one per core."""
    scheduler: str | None = None
    """The address of a Dask scheduler to use instead of local processes."""
    checkpoint: Path | None = None
    """The path of the checkpoint file, or None to keep no checkpoint."""
    start: Any = None
    """What the solver takes from the solution of a similar spec, or None to start afresh."""


def fingerprint(value: Any) -> str:
    """Return a hash of a spec or a task. A file is hashed by its contents, so its folder can be moved."""
    return _digest(json.dumps(json_value(value), sort_keys=True))


def _digest(text: str) -> str:
    """Return the first 96 bits of the text's SHA-256 hash, in hexadecimal."""
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class Journal:
    """A parallel map that records its results in the checkpoint at `path`. Use it in a `with` block.

    If `path` is None, the results are kept only in memory. The checkpoint is saved periodically and at the
    end of the block. If the block raises `InputError`, there is no final save, and a checkpoint or folder
    that this journal created is removed.
    """

    def __init__(self, spec: BaseModel, path: Path | None, pool: Pool, edition: str = "") -> None:
        self._edition = edition
        self._path = path
        self._pool = pool
        self._spec_fingerprint = fingerprint(spec)
        self._entries = _read_entries(path, self._spec_fingerprint) if path and path.exists() else {}
        self._created_paths = [part for part in (path, *path.parents) if not part.exists()] if path else []
        self._saved_count = len(self._entries)
        self._next_save_time = -math.inf
        elapsed = max((json.loads(entry)[0] for entry in self._entries.values()), default=0.0)
        self._start_time = time.monotonic() - elapsed
        self.seconds = 0.0
        """The run time in seconds at the latest result yielded, including the time of earlier runs."""

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with suppress(OSError):  # a failure to save must not hide the result or the original error
            if not isinstance(error, InputError):
                self._save()
            elif self._created_paths:  # bad input leaves the folder untouched
                self._created_paths[0].unlink()
                for folder in self._created_paths[1:]:
                    folder.rmdir()

    def map(
        self, stage: str, function: Callable[[Item], Any], items: Sequence[Item], batch: int = 1
    ) -> Generator[Any, None, None]:
        """Yield `json_value(function(item))` for each item in order, computing only what is not recorded.

        `stage` must identify the function, together with any arguments bound to it that the spec does not
        fix. `batch` is passed to `Pool.map`.
        """
        keys = [fingerprint((stage + self._edition, item)) for item in items]
        missing = {key: item for key, item in zip(keys, items, strict=True) if key not in self._entries}
        with closing(self._pool.map(function, list(missing.values()), batch)) as new_results:
            for key in keys:
                if key not in self._entries:
                    result = json_value(next(new_results))
                    self._entries[key] = json.dumps([round(time.monotonic() - self._start_time, 3), result])
                    if time.monotonic() >= self._next_save_time:
                        self._save()
                elapsed, result = json.loads(self._entries[key])
                self.seconds = max(self.seconds, elapsed)
                yield result

    def _save(self) -> None:
        """Write the checkpoint atomically if it has new entries, and schedule the next save."""
        if self._path is None or self._saved_count == len(self._entries):
            return
        start_time = time.monotonic()
        tasks = _format_entries(self._entries)
        header = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "spec": self._spec_fingerprint,
            "checksum": _digest(tasks),
        }
        self._path.parent.mkdir(parents=True, exist_ok=True)
        # The header's closing brace is dropped, so that the tasks become its last member.
        write_atomic(self._path, f'{json.dumps(header)[:-1]}, "tasks": {{\n{tasks}\n}}}}\n'.encode())
        self._saved_count = len(self._entries)
        save_duration = time.monotonic() - start_time
        self._next_save_time = start_time + max(MIN_SAVE_INTERVAL_S, save_duration / MAX_SAVING_FRACTION)


def _format_entries(entries: Mapping[str, str]) -> str:
    """Return the entries as the members of a JSON object, sorted and with one on each line."""
    return ",\n".join(f'"{key}": {entry}' for key, entry in sorted(entries.items()))


def _read_entries(path: Path, spec_fingerprint: str) -> dict[str, str]:
    """Return each task's `[elapsed seconds, result]` as JSON text, keyed by the task's fingerprint.

    Raises `InputError` if the checkpoint is damaged, has a newer format or belongs to another spec.
    """
    damaged = InputError(f"The checkpoint {path} is damaged. {_START_AFRESH}")
    data = read_input(path, MAX_CHECKPOINT_BYTES).data
    try:
        stored = json.loads(data)
        is_newer = stored["format_version"] > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise damaged from None
    if is_newer:
        raise InputError(f"The checkpoint {path} is from a newer fabkit. Upgrade fabkit to resume from it.")
    if not isinstance(stored.get("tasks"), dict) or not {"version", "spec"} <= stored.keys():
        raise damaged
    entries = {key: json.dumps(entry) for key, entry in stored["tasks"].items()}
    if stored.get("checksum") != _digest(_format_entries(entries)):
        raise damaged
    if stored["spec"] != spec_fingerprint:
        raise InputError(
            f"The checkpoint {path} belongs to another spec, or a file that the spec names has changed. "
            f"{_START_AFRESH}"
        )
    return entries


@contextmanager
def journal_for(
    spec: BaseModel, resources: Resources, serial_time_s: float = 0.0, edition: str = ""
) -> Iterator[Journal]:
    """Yield a journal that runs on the workers that `resources` names. `Pool` explains `serial_time_s`."""
    pool = Pool(resources.workers, resources.scheduler, serial_time_s)
    with pool, Journal(spec, resources.checkpoint, pool, edition) as journal:
        yield journal
