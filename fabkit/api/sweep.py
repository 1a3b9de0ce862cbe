"""A sweep: the same spec at every value of one or two keys, with a row of its headline for each."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from fabkit.api import specs as api
from fabkit.api.sweep_report import sweep_section
from fabkit.core.checkpoint import Journal
from fabkit.core.errors import InputError, Notice
from fabkit.core.parallel import Pool
from fabkit.core.progress import display, progress
from fabkit.report.blocks import Section
from fabkit.report.outcome import Options, Outcome
from fabkit.spec.base import Spec
from fabkit.spec.variation import Point, describe, spec_at, sweep_points

HEAD_START_S = 2.0
"""About what it costs to start workers. A sweep that is over by then starts none."""

_KEPT = ("gaps", "best")
"""What is kept of each point's result besides its headline: enough for a gap map, or to rebuild a winner."""

Row = dict[str, Any]


def check(spec: Spec) -> None:
    """Check the spec at every point, so that no long sweep fails near its end."""
    points = sweep_points(spec)
    for point in dict.fromkeys((points[0], points[-1], *points)):
        try:
            api.check(spec_at(spec, point))
        except InputError as error:
            raise InputError(f"sweep, at {describe(spec, point)}: {error}") from None


def solve(spec: Spec, options: Options) -> Outcome:
    points = sweep_points(spec)
    rows: list[Row] = []
    is_search = hasattr(spec, "budget")
    with (
        Pool(options.workers, options.scheduler, 0.0 if is_search else HEAD_START_S) as pool,
        Journal(spec, options.checkpoint, pool) as journal,
        progress("Sweeping", len(points)) as update,
    ):
        for row in journal.map("sweep", partial(_solve_point, spec), points, batch=1 + len(points) // 500):
            rows.append(row)
            update(len(rows), f"{len(rows)} of {len(points)} points")
        failed = sum(row["status"] == "failed" for row in rows)
        if failed == len(rows):
            raise InputError(f"sweep, at {describe(spec, points[0])}: {rows[0]['warnings'][0]['message']}")

    keys = [axis.key for axis in spec.sweep]
    table = _table(keys, points, rows)
    headline = {"points": len(rows), "failed": failed, "unfit": table["status"].count("unfit")}
    return Outcome(
        data={
            "sweep": table,
            "points": [{"values": point, **row} for point, row in zip(points, rows, strict=True)],
        },
        headline={name: count for name, count in headline.items() if count},
        notices=_notices(spec, points, rows),
        tables={"sweep": table},
        sections=lambda: (*_gap_maps(spec, keys, points, rows), sweep_section(keys, table)),
    )


def _solve_point(spec: Spec, point: Point) -> Row:
    token = display.set(None)  # the sweep's own progress is the only one shown
    try:
        outcome = api.compute(spec_at(spec, point), Options(workers=1))
    except InputError as error:
        return {"status": "failed", "summary": {}, "warnings": [{"code": "failed", "message": str(error)}]}
    finally:
        display.reset(token)
    return {
        "status": outcome.status,
        "summary": outcome.headline,
        "warnings": outcome.warnings,
        **{key: outcome.data[key] for key in _KEPT if key in outcome.data},
    }


def _table(keys: Sequence[str], points: Sequence[Point], rows: Sequence[Row]) -> dict[str, list[Any]]:
    table: dict[str, list[Any]] = {key: [point[axis] for point in points] for axis, key in enumerate(keys)}
    for name in dict.fromkeys(name for row in rows for name in row["summary"]):
        table.setdefault(name, [row["summary"].get(name) for row in rows])
    table["status"] = [row["status"] for row in rows]
    table["warnings"] = [" ".join(dict.fromkeys(entry["code"] for entry in row["warnings"])) for row in rows]
    return table


def _notices(spec: Spec, points: Sequence[Point], rows: Sequence[Row]) -> list[Notice]:
    """One notice for each code. None is unfit, because a sweep makes nothing to fabricate."""
    found: dict[str, dict[int, str]] = {}
    for position, row in enumerate(rows):
        for warning in row["warnings"]:
            found.setdefault(warning["code"], {}).setdefault(position, warning["message"])
    notices = []
    for code, messages in found.items():
        first, message = next(iter(messages.items()))
        where = f"At {len(messages)} of {len(rows)} points, first at {describe(spec, points[first])}"
        notices.append(Notice(code, f"{where}: {message}"))
    if getattr(spec, "mask", None) or getattr(spec, "etch", None):
        advice = "A sweep writes no mask or recipe. Put the chosen values in the spec, and remove the sweep."
        notices.append(Notice("sweep-exports-nothing", advice))
    return notices


def _gap_maps(
    spec: Spec, keys: Sequence[str], points: Sequence[Point], rows: Sequence[Row]
) -> Sequence[Section]:
    if spec.kind != "lattice":
        return ()
    from fabkit.crystals.lattice import sweep_sections

    return sweep_sections(keys, points, [row if "gaps" in row else None for row in rows])
