"""What `compare` and `fit` are given: a spec, a result, or the folder of a run, a replay or a fit."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from fabkit.api.kinds import KINDS
from fabkit.api.load import SpecLike, as_spec, load, parse
from fabkit.api.results import ReplayResult, SpecResult
from fabkit.core.errors import InputError, Notice
from fabkit.report.folder import RESULT, read_result
from fabkit.report.result import Result
from fabkit.spec.base import Spec, unchecked_copy

FITTED = "fitted.toml"
STEPS = "steps.csv"
"""A replay's currents and times. Its spec has the process, the media and the light, but no layers."""
_SWEEP = "holds a sweep, not one design. Run the point that you made, and give that."


@dataclass(frozen=True)
class GivenSpec:
    spec: Spec
    source: str
    """What messages call it."""
    keys: Mapping[str, Any] = field(default_factory=dict)
    """Those of its result, if it has been solved."""
    solution: Any = None
    folder: Path | None = None
    notices: Sequence[Notice] = ()

    @property
    def is_replay(self) -> bool:
        return STEPS in self.keys.get("files", ())


def open_spec(given: SpecLike) -> GivenSpec:
    """Quick: nothing is solved yet."""
    if isinstance(given, Result):
        return _solved(given)
    if isinstance(given, str | os.PathLike):
        path = Path(given)
        folder = path.parent if path.name == RESULT else path
        opened = _finished_run(folder) if folder.is_dir() else GivenSpec(load(path), str(path))
    else:
        opened = GivenSpec(as_spec(given), "The spec")
    if opened.spec.sweep:
        notice = Notice(
            "sweep-ignored", "The spec's sweep is left aside; its keys keep their written values."
        )
        opened = GivenSpec(unchecked_copy(opened.spec, sweep=()), opened.source, notices=[notice])
    if not opened.is_replay:
        KINDS[opened.spec.kind].stages().check(opened.spec)
    return opened


def _solved(result: Result) -> GivenSpec:
    origin = result._origin
    if not isinstance(result, SpecResult | ReplayResult) or origin.spec is None:
        raise InputError(
            "This result holds no design. Give a spec, a fit's `fitted`, or a result of `solve` or `replay`."
        )
    if origin.spec.sweep:
        raise InputError(f"This result {_SWEEP}")
    return GivenSpec(origin.spec, "This result", result, origin.solution)


def _finished_run(folder: Path) -> GivenSpec:
    if not (folder / RESULT).exists():
        raise InputError(f"{folder} has no {RESULT}. Give a spec, or a folder that `fabkit run` wrote.")
    result, file = read_result(folder)
    if FITTED in result["files"]:
        return GivenSpec(load(folder / FITTED), str(folder / FITTED))
    if result.get("spec") is None and "total_time_s" in result:
        raise InputError(f"{folder} is a replay with no record of its process. Replay it again.")
    if not isinstance(result.get("spec"), dict) or "measurements" in result:
        raise InputError(f"{folder} holds no design. Give a spec, or a folder that `fabkit run` wrote.")
    spec = parse({"name": folder.resolve().name[:100], **result["spec"]}, file)
    if spec.sweep:
        raise InputError(f"{folder} {_SWEEP}")
    return GivenSpec(spec, str(folder), result, folder=folder)
