"""Checkpoints: a journal of finished tasks, from which a search or a sweep resumes.

A search decides everything from its seed and from its tasks' results. So it needs no saved state: run
again, it asks for the same tasks, gets the recorded answers at once, and carries on where they end.
A release that changes what a stage's results mean renames the stage, or gives the spec an edition, and so
computes them again.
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
MAX_CHECKPOINT_BYTES = 500_000_000
SAVE_EVERY_S = 1.0
SAVING_SHARE = 0.03
"""A large journal is saved less often, so that saving takes at most this share of the time."""

_START_AFRESH = "Delete it to start afresh, or choose another output folder."


@dataclass(frozen=True)
class Resources:
    """Where the work runs. None of this changes a result."""

    workers: int | None = None
    scheduler: str | None = None
    checkpoint: Path | None = None


def fingerprint(value: Any) -> str:
    """A digest of a spec or a task. Files count by their bytes, so a folder can be moved."""
    return _digest(json.dumps(json_value(value), sort_keys=True))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:24]


class Journal:
    """A parallel map that remembers, for the length of a `with` block. With no `path`, nothing is saved."""

    def __init__(self, spec: BaseModel, path: Path | None, pool: Pool, edition: str = "") -> None:
        self._edition = edition
        self._path = path
        self._pool = pool
        self._spec = fingerprint(spec)
        self._entries = _read(path, self._spec) if path is not None and path.exists() else {}
        self._absent = [place for place in (path, *path.parents) if not place.exists()] if path else []
        self._saved = len(self._entries)
        self._next_save = -math.inf
        spent = max((json.loads(entry)[0] for entry in self._entries.values()), default=0.0)
        self._began = time.monotonic() - spent
        self.seconds = 0.0
        """The run's age when the latest result was computed. It replays too, so a time budget resumes."""

    def __enter__(self) -> "Journal":
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with suppress(OSError):  # a failure here would hide the result, or the error, that is on its way
            if not isinstance(error, InputError):
                self._save()
            elif self._absent:  # bad input leaves the folder untouched
                self._absent[0].unlink()
                for folder in self._absent[1:]:
                    folder.rmdir()

    def map(
        self, stage: str, function: Callable[[Item], Any], items: Sequence[Item], batch: int = 1
    ) -> Generator[Any, None, None]:
        """Like `Pool.map`, but results come as a `json_value`, and no item of a stage is run twice.

        `stage` names the function, with any arguments bound to it that the spec does not fix.
        """
        keys = [fingerprint((stage + self._edition, item)) for item in items]
        missing = {key: item for key, item in zip(keys, items, strict=True) if key not in self._entries}
        with closing(self._pool.map(function, list(missing.values()), batch)) as fresh:
            for key in keys:
                if key not in self._entries:
                    result = json_value(next(fresh))
                    self._entries[key] = json.dumps([round(time.monotonic() - self._began, 3), result])
                    if time.monotonic() >= self._next_save:
                        self._save()
                age, result = json.loads(self._entries[key])
                self.seconds = max(self.seconds, age)
                yield result

    def _save(self) -> None:
        if self._path is None or self._saved == len(self._entries):
            return
        began = time.monotonic()
        tasks = _join(self._entries)
        head = {
            "format_version": FORMAT_VERSION,
            "version": __version__,
            "spec": self._spec,
            "checksum": _digest(tasks),
        }
        self._path.parent.mkdir(parents=True, exist_ok=True)
        write_atomic(self._path, f'{json.dumps(head)[:-1]}, "tasks": {{\n{tasks}\n}}}}\n'.encode())
        self._saved = len(self._entries)
        self._next_save = began + max(SAVE_EVERY_S, (time.monotonic() - began) / SAVING_SHARE)


def _join(entries: Mapping[str, str]) -> str:
    return ",\n".join(f'"{key}": {entry}' for key, entry in sorted(entries.items()))


def _read(path: Path, spec: str) -> dict[str, str]:
    """Each task's `[age in seconds, result]` as JSON text, by the task's fingerprint."""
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
    if stored.get("checksum") != _digest(_join(entries)):
        raise damaged
    if stored["spec"] != spec:
        raise InputError(
            f"The checkpoint {path} belongs to another spec, or a file that the spec names has changed. "
            f"{_START_AFRESH}"
        )
    return entries


@contextmanager
def journal_for(
    spec: BaseModel, resources: Resources, head_start_s: float = 0.0, edition: str = ""
) -> Iterator[Journal]:
    """A journal on the workers that `resources` name. See `Pool` for the head start."""
    pool = Pool(resources.workers, resources.scheduler, head_start_s)
    with pool, Journal(spec, resources.checkpoint, pool, edition) as journal:
        yield journal
