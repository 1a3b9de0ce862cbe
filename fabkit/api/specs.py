"""Checking, solving and running a spec of any kind."""

import os
from collections.abc import Mapping
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

from fabkit.core.errors import InputError
from fabkit.core.threads import single_blas_thread
from fabkit.report.outcome import Options, Outcome
from fabkit.report.publish import check_output, publish
from fabkit.report.result import Result, build_result
from fabkit.spec.base import Spec
from fabkit.spec.documents import plain_data
from fabkit.spec.load import load, parse

CHECKPOINT = "checkpoint.json"

SpecLike = Spec | Mapping[str, Any] | str | os.PathLike[str]


def _job(spec: Spec) -> ModuleType:
    """The module with this spec's `check` and `solve`. Only the one that is needed is loaded."""
    homes = {
        "lattice": "crystals.lattice",
        "pixel-search": "crystals.pixels.pixel_search",
        "omni-filter": "films.omni.filter",
    }
    return import_module(
        "fabkit." + ("api.sweep" if spec.sweep else homes.get(spec.kind, f"api.{spec.kind}"))
    )


def _as_spec(spec: SpecLike) -> Spec:
    if isinstance(spec, Spec):
        return spec
    if isinstance(spec, Mapping):
        return parse(spec)
    if isinstance(spec, str | os.PathLike):
        return load(spec)
    raise InputError(f"Expected a spec, a dictionary or a path, not {type(spec).__name__}.")


def check(spec: Spec) -> None:
    """Raise `InputError` for all that can be known to be wrong without solving."""
    _job(spec).check(spec)


def checked(path: Path) -> Result:
    """Load and check a spec; the result holds it with its defaults filled in."""
    spec = load(path)
    check(spec)
    return build_result(Outcome(), plain_data(spec))


def compute(spec: Spec, options: Options) -> Outcome:
    check(spec)
    with single_blas_thread():
        outcome: Outcome = _job(spec).solve(spec, options)
    return outcome


def solve(spec: SpecLike, *, workers: int | None = None, scheduler: str | None = None) -> Result:
    """Design and simulate what `spec` asks for, and write no files.

    `spec` is what `load` returns, a dictionary with the same keys, or a path. Searches and sweeps use
    `workers` local processes (all cores by default), or the Dask `scheduler` at that address.
    """
    loaded = _as_spec(spec)
    return build_result(compute(loaded, Options(workers, scheduler)), plain_data(loaded))


def run(
    spec: SpecLike,
    directory: str | os.PathLike[str],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Solve `spec`, and write the report, the result and all exports to `directory`."""
    loaded, folder = _as_spec(spec), Path(directory)
    check_output(folder, loaded, rerun=True)
    checkpoint = folder / CHECKPOINT
    result = publish(compute(loaded, Options(workers, scheduler, checkpoint)), folder, loaded.title, loaded)
    if loaded.sweep or hasattr(loaded, "budget"):
        checkpoint.unlink(missing_ok=True)
    return result
