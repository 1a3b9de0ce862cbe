"""The result that Python callers get and result.json holds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fabkit.core.plain import plain
from fabkit.core.version import __version__
from fabkit.report.folder import RESULT_FORMAT
from fabkit.report.outcome import Outcome


class Record(dict[str, Any]):
    """A dictionary whose keys are attributes too, so `result.gaps.TE[0].lower` reads as in the manual."""

    def __getattr__(self, name: str) -> Any:
        try:
            return self[name]
        except KeyError:
            raise AttributeError(f"no {name!r} here; the keys are {', '.join(self)}") from None


class Result(Record):
    """The keys of result.json. Each CSV table is an attribute as well, with an array for each column."""

    def __getattr__(self, name: str) -> Any:
        tables = vars(self).get("_tables", {})
        if name in tables and name not in self:
            return Record({heading: np.asarray(column) for heading, column in tables[name].items()})
        return super().__getattr__(name)


def build_result(outcome: Outcome, spec: Mapping[str, Any] | None, files: Sequence[str] = ()) -> Result:
    """`spec` is the resolved spec as plain data, for the jobs that have one."""
    fields = {
        "format_version": RESULT_FORMAT,
        "status": outcome.status,
        "version": __version__,
        "seed": (spec or {}).get("seed"),
        "warnings": outcome.warnings,
        "summary": outcome.headline,
        **outcome.data,
        "files": files,
        "spec": spec,
    }
    result = Result(plain(fields, Record))
    vars(result)["_tables"] = outcome.tables
    return result
